//! From items to a [`Module`]: declarations are checked, and names are looked up.

mod api;
mod body;
mod fields;
mod lints;
pub mod module;
mod outcome;
mod relations;
mod shape;
mod values;

pub use api::is_service;
pub use outcome::exclude_each_other;
pub use relations::requests_of;
pub use values::check_value;

use crate::diagnostic::{Diagnostic, Diagnostics, Place, lint};
use crate::limits;
use crate::syntax::ast::{Field, Item, ItemKind, Name};
use module::{Example, Expr, Module, Node, NodeId, Policy, Protection};
use proc_macro2::Span;
use safepar_runtime::outcome::Outcome;
use safepar_runtime::tables::{Api, ApiId, MAX_OUTCOMES, MAX_POLICIES, OutcomeId};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Range;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Meaning {
    Api(ApiId),
    Let(NodeId),
    Outcome(OutcomeId),
    Policy,
}

/// Each has names of its own.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Space {
    Calls,
    Outcomes,
    Policies,
}

struct Resolver<'a> {
    module: Module,
    names: BTreeMap<(Space, &'a str), (Meaning, Option<Place>)>,
    /// Names whose declaration has an error.
    broken: HashSet<&'a str>,
    used: HashSet<Meaning>,
    api_names: Vec<&'a Name>,
    /// Set when a declaration that may affect every policy has an error.
    scope_is_broken: bool,
    diagnostics: &'a mut Diagnostics,
}

pub fn resolve<'a>(items: &'a [Item], diagnostics: &'a mut Diagnostics) -> Module {
    let mut resolver = Resolver {
        module: Module::default(),
        names: BTreeMap::new(),
        broken: HashSet::new(),
        used: HashSet::new(),
        api_names: Vec::new(),
        scope_is_broken: false,
        diagnostics,
    };
    resolver.add(Expr::Sequence(Vec::new()), Span::call_site().into());
    for (name, id) in [("ok", OutcomeId::OK), ("err", OutcomeId::ERR)] {
        resolver.module.outcomes.push(Outcome { name, ..Outcome::default() });
        resolver.names.insert((Space::Outcomes, name), (Meaning::Outcome(id), None));
    }
    let slots: Vec<_> = items.iter().map(|item| resolver.declare(item)).collect();
    resolver.compare_apis();
    resolver.apply_ignores(items);
    resolver.apply_protections(items);
    let nodes: Vec<_> = items.iter().zip(slots).map(|(item, slot)| resolver.define(item, slot)).collect();
    resolver.check_subjects(items);
    shape::check(&mut resolver.module, resolver.diagnostics);
    if resolver.diagnostics.has_errors() {
        // Examples depend on every declaration, so with one wrong they would mislead.
        resolver.module.examples.retain(|_| !resolver.scope_is_broken);
    } else {
        items.iter().zip(nodes).for_each(|(item, nodes)| resolver.lint(item, nodes));
    }
    resolver.module
}

impl<'a> Resolver<'a> {
    fn add(&mut self, expr: Expr, place: Place) -> NodeId {
        self.module.nodes.push(Node { expr, place });
        NodeId(self.module.nodes.len() - 1)
    }

    /// Returns whether the name was free.
    fn bind(&mut self, space: Space, name: &'a Name, meaning: Meaning) -> bool {
        let error = match self.names.get(&(space, &name.text)) {
            None => return self.names.insert((space, &name.text), (meaning, Some(name.place))).is_none(),
            Some((_, None)) => {
                Diagnostic::error(name.place, format!("`{}` is built in, and cannot be declared", name.text))
            }
            Some(&(_, Some(first))) => Diagnostic::error(name.place, format!("`{}` is declared twice", name.text))
                .other(first, "it is first declared here"),
        };
        self.diagnostics.push(error);
        false
    }

    fn is_past_limit(&mut self, name: &'a Name, count: usize, limit: usize, what: &str) -> bool {
        if count >= limit {
            if !self.scope_is_broken {
                self.diagnostics.push(Diagnostic::error(
                    name.place,
                    format!("there are more than {limit} {what}, which is the limit"),
                ));
            }
            self.break_name(name);
        }
        count >= limit
    }

    fn break_name(&mut self, name: &'a Name) {
        self.broken.insert(&name.text);
        self.scope_is_broken = true;
    }

    /// Returns the node that a `let` is to be stored in, so that it can be used before it is defined.
    fn declare(&mut self, item: &'a Item) -> Option<NodeId> {
        match &item.kind {
            ItemKind::Apis(names, fields) => names.iter().for_each(|name| self.declare_api(name, fields)),
            ItemKind::Outcome(name, _)
                if self.is_past_limit(name, self.module.outcomes.len() - 2, MAX_OUTCOMES - 2, "outcomes") => {}
            ItemKind::Outcome(name, fields) => match self.diagnostics.report(outcome::declare(name, fields)) {
                Some(outcome)
                    if self.bind(
                        Space::Outcomes,
                        name,
                        Meaning::Outcome(OutcomeId(self.module.outcomes.len() as u8)),
                    ) =>
                {
                    self.module.outcomes.push(outcome);
                }
                _ => self.break_name(name),
            },
            ItemKind::Let(name, _) => {
                let slot = self.add(Expr::Broken, name.place);
                return self.bind(Space::Calls, name, Meaning::Let(slot)).then_some(slot);
            }
            ItemKind::Policy(name, _) if !self.bind(Space::Policies, name, Meaning::Policy) => {
                self.scope_is_broken = true
            }
            ItemKind::Broken(names) => {
                self.scope_is_broken = true;
                names.iter().for_each(|name| self.break_name(name));
            }
            _ => {}
        }
        None
    }

    fn declare_api(&mut self, name: &'a Name, fields: &[Field]) {
        if self.is_past_limit(name, self.module.apis.len(), limits::APIS, "APIs") {
            return;
        }
        match self.diagnostics.report(api::declare(name, fields)) {
            Some(api) if self.bind(Space::Calls, name, Meaning::Api(ApiId(self.module.apis.len() as u16))) => {
                self.module.apis.push(api);
                self.api_names.push(name);
            }
            _ => self.break_name(name),
        }
    }

    fn compare_apis(&mut self) {
        self.module.wider = vec![Vec::new(); self.module.apis.len()];
        let (mut by_service, mut wildcards) = (BTreeMap::<_, Vec<usize>>::new(), Vec::new());
        for index in 0..self.module.apis.len() {
            let services = self.module.apis[index].services;
            let earlier: BTreeSet<_> = if services.iter().any(|service| service.ending().is_some()) {
                wildcards.push(index);
                (0..index).collect()
            } else {
                services
                    .iter()
                    .filter_map(|service| by_service.get(service.name))
                    .flatten()
                    .chain(&wildcards)
                    .copied()
                    .collect()
            };
            self.scope_is_broken |= !earlier.into_iter().all(|other| self.compare_pair(other, index));
            services.iter().for_each(|service| by_service.entry(service.name).or_default().push(index));
        }
    }

    /// Returns whether the two can be told apart.
    fn compare_pair(&mut self, earlier: usize, later: usize) -> bool {
        let (a, b) = (&self.module.apis[earlier], &self.module.apis[later]);
        match (relations::within(a, b), relations::within(b, a)) {
            (true, false) => self.module.wider[earlier].push(ApiId(later as u16)),
            (false, true) => self.module.wider[later].push(ApiId(earlier as u16)),
            _ if relations::overlap(a, b) => {
                let message =
                    format!("a request can match both `{}` and `{}`, and neither is the more specific", a.name, b.name);
                let error = Diagnostic::error(self.api_names[later].place, message)
                    .other(self.api_names[earlier].place, "this is the other API")
                    .help(
                        "tell them apart by `method`, `path` or a condition, or make one a special case of the other",
                    );
                self.diagnostics.push(error);
                return false;
            }
            _ => {}
        }
        // Only their span names differ, or decide which is the more specific.
        let spanless = [a, b].map(|api| Api { span: None, ..api.clone() });
        if relations::overlap(&spanless[0], &spanless[1])
            && relations::within_for_sidecars(a, b) == relations::within_for_sidecars(b, a)
        {
            for at in [earlier, later] {
                self.module.apis[at].traces_only |= self.module.apis[at].span.is_some();
            }
        }
        true
    }

    fn apply_ignores(&mut self, items: &'a [Item]) {
        for name in
            items.iter().flat_map(|item| if let ItemKind::Ignore(names) = &item.kind { &names[..] } else { &[] })
        {
            if name.text == "_" {
                self.module.ignore_unnamed = true;
            } else if let Some(api) = self.api(name) {
                self.module.apis[api.index()].ignored = true;
            } else {
                self.scope_is_broken = true;
            }
        }
    }

    fn apply_protections(&mut self, items: &'a [Item]) {
        let names = |item: &'a Item| if let ItemKind::Protect(names) = &item.kind { &names[..] } else { &[] };
        for (item, name) in items.iter().flat_map(|item| names(item).iter().map(move |name| (item, name))) {
            let Some(id) = self.visible_api(name) else {
                self.scope_is_broken = true;
                continue;
            };
            let subject = Name { text: format!("protect_{}", name.text), place: name.place };
            if self.module.protections.iter().any(|earlier| earlier.name.text == subject.text) {
                continue;
            }
            let index = u8::try_from(self.module.protections.len()).ok();
            for covered in self.with_narrower(id) {
                let api = &mut self.module.apis[covered.index()];
                if !api.ignored && (covered == id || api.protection.is_none()) {
                    api.protection = index;
                }
            }
            let may_be_unvouched = item.attributes.allow.iter().any(|allowed| allowed == lint::NEVER_VOUCHED);
            self.module.protections.push(Protection { name: subject, api: id, may_be_unvouched });
        }
    }

    /// Excluding or protecting an API covers its special cases, so that declaring one opens no hole.
    fn with_narrower(&self, wide: ApiId) -> Vec<ApiId> {
        [wide].into_iter().chain(self.module.narrower(wide)).collect()
    }

    /// Returns the nodes that the item has added.
    fn define(&mut self, item: &'a Item, slot: Option<NodeId>) -> Range<usize> {
        let first = self.module.nodes.len();
        match &item.kind {
            ItemKind::Let(_, expr) => {
                let node = self.body(expr, false);
                if let Some(slot) = slot {
                    self.module.nodes[slot.0].expr = Expr::Use(node);
                }
            }
            ItemKind::Policy(name, expr) => {
                let root = self.body(expr, false);
                self.module.policies.push(Policy {
                    name: name.clone(),
                    root,
                    may_abort: item.attributes.may_abort.is_some(),
                });
            }
            ItemKind::Example { accept, policy, execution } => {
                let root = self.body(execution, true);
                if self.look_up(Space::Policies, policy).is_some() {
                    self.module.examples.push(Example {
                        accept: *accept,
                        policy: policy.clone(),
                        root,
                        text: execution.to_string().replace(" == 1,", ",").replace(" == 1 }", " }"),
                    });
                }
            }
            _ => {}
        }
        let nodes = first..self.module.nodes.len();
        self.module.allowed.extend(item.attributes.allow.iter().map(|lint| (lint.clone(), nodes.clone())));
        nodes
    }

    fn check_subjects(&mut self, items: &[Item]) {
        let Module { policies, protections, .. } = &self.module;
        let subjects: Vec<_> = policies
            .iter()
            .map(|policy| &policy.name)
            .chain(protections.iter().map(|protection| &protection.name))
            .collect();
        if let Some(extra) = subjects.get(MAX_POLICIES) {
            let message = format!("there are more than {MAX_POLICIES} policies and protected APIs, which is the limit");
            self.diagnostics.push(Diagnostic::error(extra.place, message).help("move some to a crate of their own"));
            self.module.policies.clear();
            self.scope_is_broken = true;
        } else if subjects.is_empty() && !self.diagnostics.has_errors() {
            let last = items
                .iter()
                .rev()
                .find_map(|item| if let ItemKind::Apis(names, _) = &item.kind { names.last() } else { None });
            let error =
                Diagnostic::error(last.map_or(Span::call_site().into(), |name| name.place), "there is no policy here");
            self.diagnostics.push(error.help("declare one: `policy name = root { first; second };`"));
        } else if let Some(clash) =
            policies.iter().find(|policy| protections.iter().any(|subject| subject.name.text == policy.name.text))
        {
            self.diagnostics.push(Diagnostic::error(
                clash.name.place,
                format!("`{}` is the name that a `protect` is reported under", clash.name.text),
            ));
        }
    }
}
