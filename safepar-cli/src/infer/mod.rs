//! `safepar infer`.

mod habits;
mod writer;

use crate::input::{self, Traces};
use crate::output::{Status, count, note};
use anyhow::{Context, Result};
use habits::{Habits, ServiceId};
use safepar_compiler::execution::{Evidence, judge};
use safepar_runtime::monitor::Verdict;
use safepar_runtime::request::ServiceName;
use safepar_runtime::tables::{MAX_POLICIES, Rules};
use safepar_traces::Loaded;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::Write;
use writer::Service;

/// Tried in turn, until the policy is within the compiler's limits.
const DEPTHS: [usize; 5] = [16, 8, 4, 2, 0];

/// The namespaces that each service with spans of its own is seen in.
fn namespaces(loaded: &Loaded) -> HashMap<String, BTreeSet<String>> {
    let mut namespaces = HashMap::<_, BTreeSet<_>>::new();
    for service in loaded.services().into_iter().map(|(name, _)| ServiceName::parse(name.as_bytes(), None)) {
        namespaces.entry(service.name().to_owned()).or_default().extend(service.namespace().map(str::to_owned));
    }
    namespaces
}

/// The shortest `service` that tells this one from the others, or nothing if none is valid.
fn host(spelling: &str, namespaces: &HashMap<String, BTreeSet<String>>) -> String {
    let service = ServiceName::parse(spelling.as_bytes(), None);
    let host = match (service.namespace(), namespaces.get(service.name())) {
        (Some(namespace), seen) if seen.is_none_or(|seen| seen.len() > 1) => format!("{}.{namespace}", service.name()),
        _ => service.name().to_owned(),
    };
    if safepar_compiler::is_service(&host) { host } else { String::new() }
}

/// The services, and those that traces start at, the most frequent first.
fn observe(loaded: &Loaded, rules: &Rules, tolerance: i64) -> (Vec<Service>, Vec<ServiceId>) {
    let namespaces = namespaces(loaded);
    let (mut by_spelling, mut by_host, mut seen) =
        (HashMap::new(), HashMap::new(), Vec::<(String, bool, Habits)>::new());
    let mut roots = BTreeMap::<ServiceId, usize>::new();
    for trace in loaded.traces() {
        let execution = trace.execution(rules, tolerance);
        let mut service_of = Vec::new();
        for call in &execution.calls {
            let spelling = loaded.service(call.detail);
            service_of.push(*by_spelling.entry(spelling).or_insert_with(|| {
                *by_host.entry(host(spelling, &namespaces)).or_insert_with_key(|host| {
                    seen.push((host.clone(), false, Habits::default()));
                    seen.len() - 1
                })
            }));
        }
        for (id, call) in execution.calls.iter().enumerate() {
            let (_, has_sidecar, habits) = &mut seen[service_of[id]];
            *has_sidecar |= call.evidence != Evidence::CallerOnly;
            habits.observe(&execution, id, &service_of);
        }
        // Fragments of a trace start no policy, unless they are all there is.
        let has_true_root = execution.roots.iter().any(|&root| !execution.calls[root].orphan);
        execution
            .roots
            .iter()
            .filter(|&&root| !(has_true_root && execution.calls[root].orphan))
            .for_each(|&root| *roots.entry(service_of[root]).or_default() += 1);
    }
    let service = |(host, has_sidecar, habits): (String, bool, Habits)| Service {
        phases: habits.phases().filter(|_| !host.is_empty()),
        external: !has_sidecar,
        host,
    };
    let services: Vec<_> = seen.into_iter().map(service).collect();
    let mut order: Vec<_> =
        roots.keys().copied().filter(|&root| !services[root].external && !services[root].host.is_empty()).collect();
    order.sort_by_key(|root| std::cmp::Reverse(roots[root]));
    (services, order)
}

struct Inferred {
    text: String,
    rules: &'static Rules,
    /// Of the runs in the traces.
    verdicts: [usize; 4],
    roots: usize,
}

/// `None` if no trace starts at a service.
fn infer(loaded: &Loaded, rules: &Rules, tolerance: i64) -> Result<Option<Inferred>> {
    let (services, roots) = observe(loaded, rules, tolerance);
    if roots.is_empty() {
        return Ok(None);
    }
    let compiled = |depth| {
        let text = writer::write(&services, &roots[..roots.len().min(MAX_POLICIES)], depth);
        safepar_compiler::compile_text(&text).program.map(|program| (text, program.rules))
    };
    let (text, rules) = DEPTHS
        .into_iter()
        .find_map(compiled)
        .context("these traces make a policy beyond the compiler's limits: try fewer")?;
    let mut verdicts = [0; 4];
    loaded
        .traces()
        .flat_map(|trace| judge(rules, &trace.execution(rules, tolerance)))
        .for_each(|run| verdicts[run.verdict as usize] += 1);
    Ok(Some(Inferred { text, rules, verdicts, roots: roots.len() }))
}

pub fn run(traces: &Traces, out: &mut dyn Write) -> Result<Status> {
    let (loaded, tolerance) = (input::load(&traces.paths, &Rules::EMPTY), traces.clocks.tolerance);
    let status = |status| if loaded.problems.is_empty() { status } else { Status::Unusable };
    let Some(mut inferred) = infer(&loaded, &Rules::EMPTY, tolerance)? else {
        note("no trace starts with a call of a named service, so there is nothing to infer");
        return Ok(status(Status::Inconclusive));
    };
    // Declaring a service makes calls of the database and messaging spans that name it, and these are new.
    for _ in 0..4 {
        if inferred.verdicts[Verdict::Violated as usize] > 0 {
            inferred = infer(&loaded, inferred.rules, tolerance)?.unwrap_or(inferred);
        }
    }
    let Inferred { text, verdicts, roots, .. } = inferred;
    if roots > MAX_POLICIES {
        note(format_args!("the traces start at {roots} services: only the {MAX_POLICIES} most frequent get a policy"));
    }
    let seen = Verdict::ALL.into_iter().zip(verdicts).filter(|(_, runs)| *runs > 0);
    let seen: Vec<_> = seen.map(|(verdict, runs)| format!("{runs} {}", verdict.name())).collect();
    writeln!(
        out,
        "// Inferred from {}. Their runs under this policy: {}.",
        count(loaded.traces().count(), "trace"),
        seen.join(", ")
    )?;
    write!(out, "// It allows only what was seen: widen its counts, and add what is rare.\n{text}")?;
    Ok(status(if verdicts[Verdict::Violated as usize] > 0 { Status::Violation } else { Status::Fine }))
}
