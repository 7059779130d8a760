//! From a resolved policy to its SP-VPA: `positions`, `view`, `ambiguity`, `draft`, `minimise`, `lower`, and
//! for the filter `stable` and `late`.

mod ambiguity;
mod costs;
mod draft;
mod late;
mod lower;
mod minimise;
mod positions;
mod stable;
mod view;
mod witness;

use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::resolve::module::{self, Module};
use crate::resolve::specificity;
use crate::{Program, leak, leak_str};
use costs::Costs;
use draft::Draft;
use lower::{lower, perfect_map};
use positions::{Position, Positions, TooLarge};
use safepar_runtime::numbering::Fnv;
use safepar_runtime::tables::{ApiId, Policy, Rules};
use std::collections::BTreeMap;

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
    let protection_lines = module.protections.iter().map(|name| name.place.line()).collect();
    let (rules, annotated) = rules(module, minimal, annotated);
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
    let mut positions = Positions::new(module, policy.root)?;
    let views = view::views(&positions)?;
    view::assign_apis(module, &mut positions, &views)?;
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
    let draft = Draft::new(module, &costs, &views, reader)?;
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
    let minimal = tables(&minimise::classes(&nodes));
    let (fingerprint, stable) = stable::identify(module, &minimal);
    Ok(Some(Built {
        minimal: Policy { fingerprint, stable, guarded: late::guarded(module, &minimal), ..minimal },
        annotated: tables(&(0..nodes.len()).collect::<Vec<_>>()),
        lines,
    }))
}

fn fingerprint_of_declarations(module: &Module) -> Fnv {
    let apis = module.apis.iter().map(|api| {
        let path = api.path.map(|path| (path.segments, path.rest));
        format!("{:?}", (api.service, api.namespace, api.method, path, api.external, api.ignored, api.traces_only))
    });
    let outcomes =
        module.outcomes.iter().map(|outcome| format!("{:?}", (outcome.status, outcome.grpc, outcome.header)));
    apis.chain(outcomes).fold(Fnv::START.field([module.ignore_unnamed.into()]), |hash, text| hash.field(text.bytes()))
}

fn rules(module: &Module, minimal: Vec<Policy>, annotated: Vec<Policy>) -> (&'static Rules, &'static Rules) {
    let mut apis = module.apis.clone();
    let columns: Vec<_> = minimal.iter().map(stable::columns).collect();
    let mut services = BTreeMap::<_, Vec<ApiId>>::new();
    for (id, api) in (0..).map(ApiId).zip(&mut apis) {
        api.root_of = minimal
            .iter()
            .enumerate()
            .fold(0, |set, (index, policy)| set | u64::from(policy.edge(policy.start, id).is_some()) << index);
        api.known_to = columns.iter().enumerate().fold(0, |set, (index, columns)| {
            set | u64::from(columns.get(&id) != columns.get(&ApiId::UNNAMED)) << index
        });
        services.entry(api.service).or_default().push(id);
    }
    services.values_mut().for_each(|ids| ids.sort_by_key(|id| std::cmp::Reverse(specificity(&apis[id.index()]))));
    let services = perfect_map(&services.into_iter().map(|(service, ids)| (service, leak(ids))).collect::<Vec<_>>());
    let (apis, outcomes) = (leak(apis), leak(module.outcomes.clone()));
    let protections = leak(module.protections.iter().map(|name| leak_str(&name.text)));
    let with = |policies| -> &'static Rules {
        let services = safepar_runtime::phf::Map { ..services };
        Box::leak(Box::new(Rules {
            apis,
            services,
            outcomes,
            policies: leak(policies),
            protections,
            ignore_unnamed: module.ignore_unnamed,
            protects_external: apis.iter().any(|api| api.external && api.protection.is_some()),
        }))
    };
    (with(minimal), with(annotated))
}
