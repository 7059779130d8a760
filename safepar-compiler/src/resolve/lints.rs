//! Warnings: what is legal, and probably not what its author meant.

use super::module::{Expr, Label, NodeId};
use super::{Meaning, Resolver, Space};
use crate::diagnostic::Diagnostic;
use crate::diagnostic::lint::{EVADABLE_BOUND, HIDDEN_CALLS, TRACES_ONLY, UNUSED};
use crate::syntax::ast::{Item, ItemKind, Name};
use std::ops::Range;

impl Resolver<'_> {
    pub(super) fn lint(&mut self, item: &Item, nodes: Range<usize>) {
        let mut warnings = Vec::new();
        match &item.kind {
            ItemKind::Apis(names, _) => warnings.extend(
                names.iter().filter_map(|name| self.unused(Space::Calls, name).or_else(|| self.traces_only(name))),
            ),
            ItemKind::Outcome(name, _) => warnings.extend(self.unused(Space::Outcomes, name)),
            ItemKind::Let(name, _) => warnings.extend(self.unused(Space::Calls, name)),
            ItemKind::Ignore(names) => warnings.extend(names.iter().filter_map(|name| self.hidden_calls(name))),
            _ => {}
        }
        warnings.extend(nodes.flat_map(|node| self.evadable_bounds(NodeId(node))));
        warnings.retain(|warning| !item.attributes.allow.iter().any(|allowed| Some(allowed.as_str()) == warning.lint));
        warnings.into_iter().for_each(|warning| self.diagnostics.push(warning));
    }

    fn wildcards(&self) -> impl Iterator<Item = &[safepar_runtime::tables::ApiId]> {
        self.module.nodes.iter().filter_map(|node| {
            if let Expr::Call { label: Label::Except { apis, .. }, .. } = &node.expr { Some(&apis[..]) } else { None }
        })
    }

    fn unused(&self, space: Space, name: &Name) -> Option<Diagnostic> {
        let (meaning, _) = self.names.get(&(space, name.text.as_str()))?;
        // Declaring an API as external tells a wildcard to expect no state from it.
        let serves_wildcards = || {
            matches!(meaning, Meaning::Api(api) if self.module.apis[api.index()].external)
                && self.wildcards().next().is_some()
        };
        (!self.used.contains(meaning) && !name.text.starts_with('_') && !serves_wildcards()).then(|| {
            Diagnostic::warning(UNUSED, name.place, format!("`{}` is never used", name.text))
                .help("remove it, or use it in a policy")
        })
    }

    fn traces_only(&self, name: &Name) -> Option<Diagnostic> {
        let Some(&(Meaning::Api(api), _)) = self.names.get(&(Space::Calls, name.text.as_str())) else { return None };
        let message =
            || format!("only its `span` tells `{}` from another API, so no sidecar can recognise it", name.text);
        self.module.apis[api.index()]
            .traces_only
            .then(|| Diagnostic::warning(TRACES_ONLY, name.place, message()).help("add its `method` or `path`"))
    }

    fn hidden_calls(&self, name: &Name) -> Option<Diagnostic> {
        let excluded = self.module.api_name(*self.wildcards().flatten().next().filter(|_| name.text == "_")?);
        let message = format!("`ignore _` also hides a call of `{excluded}` that goes through an unnamed service");
        Some(Diagnostic::warning(HIDDEN_CALLS, name.place, message).help("ignore the harmless APIs by name"))
    }

    fn evadable_bounds(&self, block: NodeId) -> Vec<Diagnostic> {
        let Expr::Block { arms, open: true, .. } = &self.module.node(block).expr else { return Vec::new() };
        let loophole = |&id: &NodeId| match self.module.node(id).expr {
            Expr::Call { label: Label::Named(ref apis), .. }
                if apis.iter().all(|api| self.module.apis[api.index()].external) =>
            {
                None
            }
            Expr::Call { ref label, body, .. } if !self.module.is_anything(body) => {
                let name = label.named().first().map_or("_", |&api| self.module.api_name(api));
                Some((name, if body == NodeId::EMPTY { "calls anything" } else { "makes other calls than these" }))
            }
            _ => None,
        };
        let warning = |arm: &super::module::Arm| {
            let (name, how) = self.module.reachable([arm.branch], false).iter().rev().find_map(loophole)?;
            let message =
                format!("this upper bound is easy to evade: under `..`, a `{name}` that {how} is not counted");
            let help = format!("remove the `..`, or count every call with `{name} {{ .. }}`");
            Some(Diagnostic::warning(EVADABLE_BOUND, self.module.node(arm.branch).place, message).help(help))
        };
        arms.iter().filter(|arm| arm.bounds.max.is_some()).filter_map(warning).collect()
    }
}
