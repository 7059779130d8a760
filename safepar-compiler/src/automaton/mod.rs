//! From a resolved policy to its SP-VPA: `glushkov`, `view`, the checks in `ambiguity`, `values`, `firsts` and `holes`,
//! `draft`, `minimise`, `lower`, and for the filter `stable` and `late`.

mod ambiguity;
mod costs;
mod draft;
mod firsts;
mod glushkov;
mod holes;
mod late;
mod lower;
mod minimise;
mod positions;
mod siblings;
mod stable;
mod value_holes;
mod values;
mod view;
mod witness;

use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::resolve::module::{self, Module};
use crate::resolve::requests_of;
use crate::{Program, leak, leak_str};
use costs::Costs;
use draft::Draft;
use lower::{lower, perfect_map};
use positions::{Position, TooLarge};
use safepar_runtime::numbering::Fnv;
use safepar_runtime::request::{Segment, Value};
use safepar_runtime::tables::{ApiId, Policy, Rules, split_call_key};
use std::collections::{BTreeMap, BTreeSet, HashSet};

/// Who is to follow the automaton. Words show their forks and joins, so they allow more policies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reader {
    Sidecar,
    Words,
}

/// Source lines, by the ids of a policy's tables before minimisation.
pub struct Lines {
    pub sites: Vec<usize>,
    /// Of the step that comes next, if there is one.
    pub states: Vec<Option<usize>>,
    pub arms: Vec<Vec<usize>>,
}

struct Built {
    minimal: Policy,
    annotated: Policy,
    lines: Lines,
}

/// Policies with an error are reported and left out.
pub fn build(module: &Module, reader: Reader, diagnostics: &mut Diagnostics) -> Program {
    let context = fingerprint_of_declarations(module);
    let (mut minimal, mut annotated, mut lines) = (Vec::<Policy>::new(), Vec::new(), Vec::new());
    for policy in &module.policies {
        match build_policy(module, policy, reader, context, diagnostics) {
            Ok(Some(mut built)) => {
                let policy = &mut built.minimal;
                policy.fingerprint = unused(policy.fingerprint, minimal.iter().map(|other| other.fingerprint));
                policy.crate_fingerprint =
                    unused(policy.crate_fingerprint, minimal.iter().map(|other| other.crate_fingerprint));
                minimal.push(built.minimal);
                annotated.push(built.annotated);
                lines.push(built.lines);
            }
            Ok(None) => {}
            Err(TooLarge(what, limit)) => {
                let error = Diagnostic::error(
                    policy.name.place,
                    format!("`{}` has more than {limit} {what}, which is the limit", policy.name.text),
                );
                diagnostics.push(error.help(
                    "long runs of optional steps, and wildcards among many APIs, cost the most; or split the policy",
                ));
            }
        }
    }
    let protection_lines = module.protections.iter().map(|protection| protection.name.place.line()).collect();
    let (rules, annotated) = rules(module, minimal, annotated);
    holes::never_vouched(module, annotated).into_iter().for_each(|warning| diagnostics.push(warning));
    Program { rules, annotated, lines, protection_lines, examples: Vec::new() }
}

fn unused(mut fingerprint: u32, used: impl Iterator<Item = u32> + Clone) -> u32 {
    while used.clone().any(|other| other == fingerprint) {
        fingerprint = fingerprint.wrapping_add(1);
    }
    fingerprint
}

fn build_policy(
    module: &Module,
    policy: &module::Policy,
    reader: Reader,
    context: Fnv,
    diagnostics: &mut Diagnostics,
) -> Result<Option<Built>, TooLarge> {
    let mut positions = glushkov::positions(module, policy.root)?;
    let views = view::views(&positions)?;
    view::assign_apis(module, &mut positions, &views)?;
    let checked = firsts::check(module, &positions).and_then(|()| values::check(module, &mut positions));
    let Some(keyed) = diagnostics.report(checked) else { return Ok(None) };
    let costs = Costs::new(&positions);
    let mut errors = ambiguity::check(module, &costs, &views, reader);
    if errors.is_empty() && !costs.is_live(0) && reader == Reader::Sidecar {
        let error = Diagnostic::error(policy.name.place, format!("no execution can satisfy `{}`", policy.name.text));
        errors.push(error.help("look for a `never` that cannot be avoided, or recursion with no way to stop; to forbid an API, `protect` it"));
    }
    if !errors.is_empty() {
        errors.into_iter().for_each(|error| diagnostics.push(error));
        return Ok(None);
    }
    let draft = Draft::new(module, &costs, &views, &keyed, reader)?;
    if reader == Reader::Sidecar {
        let of_values = value_holes::find(module, policy.root, &positions);
        let warnings = of_values.into_iter().chain(holes::find(module, policy, &costs, &views));
        warnings.for_each(|warning| diagnostics.push(warning));
    }
    let nodes = minimise::graph(&draft);
    let tables =
        |classes: &[usize]| lower(&draft, &nodes, classes, leak_str(&policy.name.text), policy.may_abort, context);
    let line = |&position: &Position| {
        if let Position::Call(call) = position { positions.calls[call].line } else { positions.place(position).line() }
    };
    let lines = Lines {
        sites: positions.calls.iter().map(|call| call.line).collect(),
        states: positions.points.iter().map(|point| point.next.iter().map(line).min()).collect(),
        arms: positions
            .blocks
            .iter()
            .map(|block| block.arms.iter().map(|arm| module.node(arm.branch).place.line()).collect())
            .collect(),
    };
    let minimal = stable::identify(module, tables(&minimise::classes(&nodes)));
    Ok(Some(Built {
        minimal: Policy { guarded: late::guarded(module, &minimal), ..minimal },
        annotated: tables(&(0..nodes.len()).collect::<Vec<_>>()),
        lines,
    }))
}

fn fingerprint_of_declarations(module: &Module) -> Fnv {
    let apis = module.apis.iter().map(|api| {
        let literal = |segment: &Segment| if let Segment::Literal(text) = *segment { Some(text) } else { None };
        let path = api.path.map(|path| (path.segments.iter().map(literal).collect::<Vec<_>>(), path.rest));
        let (service, method) = (api.services[0], api.methods.first());
        let has_suffix = api
            .path
            .iter()
            .flat_map(|path| path.segments)
            .any(|segment| matches!(segment, Segment::Variable(suffix) if !suffix.is_empty()));
        let is_later_form = api.services.len() > 1 || api.methods.len() > 1 || !api.conditions.is_empty() || has_suffix;
        let released = (service.name, service.namespace, method, path, api.external, api.ignored, api.traces_only);
        format!("{released:?}{}", if is_later_form { requests_of(api) } else { String::new() })
    });
    let outcomes =
        module.outcomes.iter().map(|outcome| format!("{:?}", (outcome.status, outcome.grpc, outcome.header)));
    apis.chain(outcomes).fold(Fnv::START.field([module.ignore_unnamed.into()]), |hash, text| hash.field(text.bytes()))
}

/// Each value that a step checks, with its API.
fn mentioned_values(module: &Module, policies: &[Policy]) -> HashSet<(ApiId, Value)> {
    let mut mentioned = HashSet::new();
    for policy in policies {
        for (key, edge) in policy.calls.entries() {
            let api = split_call_key(*key).1;
            for check in policy.ties(*edge).iter().flat_map(|ties| ties.checks) {
                mentioned.extend(module.wider[api.index()].iter().chain([&api]).map(|&api| (api, check.value)));
            }
        }
    }
    mentioned
}

fn rules(module: &Module, minimal: Vec<Policy>, annotated: Vec<Policy>) -> (&'static Rules, &'static Rules) {
    let mut apis = module.apis.clone();
    let columns: Vec<_> = minimal.iter().map(stable::columns).collect();
    let (mut services, mut wildcards) = (BTreeMap::<_, BTreeSet<ApiId>>::new(), BTreeSet::new());
    let mentioned = mentioned_values(module, &minimal);
    for (id, api) in (0..).map(ApiId).zip(&mut apis) {
        api.root_of = minimal
            .iter()
            .enumerate()
            .fold(0, |set, (index, policy)| set | u64::from(policy.edge(policy.start, id).is_some()) << index);
        api.known_to = columns.iter().enumerate().fold(0, |set, (index, columns)| {
            set | u64::from(columns.get(&id) != columns.get(&ApiId::UNNAMED)) << index
        });
        api.values = leak(api.values.iter().copied().filter(|&value| mentioned.contains(&(id, value))));
        for service in api.services {
            if service.ending().is_some() { &mut wildcards } else { services.entry(service.name).or_default() }
                .insert(id);
        }
    }
    let ordered = |ids: &BTreeSet<ApiId>| {
        let mut ids: Vec<_> = ids.union(&wildcards).copied().collect();
        ids.sort_by_cached_key(|&id| std::cmp::Reverse(module.specificity(id)));
        leak(ids)
    };
    let services = perfect_map(&services.iter().map(|(service, ids)| (*service, ordered(ids))).collect::<Vec<_>>());
    let wildcards = ordered(&wildcards);
    let (apis, outcomes) = (leak(apis), leak(module.outcomes.clone()));
    let protections = leak(module.protections.iter().map(|protection| leak_str(&protection.name.text)));
    let with = |policies| -> &'static Rules {
        let services = safepar_runtime::phf::Map { ..services };
        Box::leak(Box::new(Rules {
            apis,
            services,
            wildcards,
            outcomes,
            policies: leak(policies),
            protections,
            ignore_unnamed: module.ignore_unnamed,
            protects_external: apis.iter().any(|api| api.external && api.protection.is_some()),
        }))
    };
    (with(minimal), with(annotated))
}
