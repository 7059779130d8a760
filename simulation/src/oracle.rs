//! The promise: no valid request is refused, and no invalid one admitted. What is valid is for the judge behind
//! `safepar check` to say.

use crate::mesh::Mesh;
use crate::traffic::{Mishap, Request};
use anyhow::{Context, Result, ensure};
use safepar_runtime::monitor::{Kind, Verdict};
use std::rc::Rc;

/// How often each thing was checked, to show that the checks had something to bite on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub requests: usize,
    /// Valid, on a day with room for them, and so held to the whole promise.
    pub valid: usize,
    pub invalid: usize,
    pub repeated: usize,
    pub crowded: usize,
}

impl Tally {
    pub fn plus(self, other: Self) -> Self {
        Self {
            requests: self.requests + other.requests,
            valid: self.valid + other.valid,
            invalid: self.invalid + other.invalid,
            repeated: self.repeated + other.repeated,
            crowded: self.crowded + other.crowded,
        }
    }
}

pub fn check(mesh: &Mesh, requests: &[Rc<Request>]) -> Result<Tally> {
    let mut tally = Tally::default();
    for request in requests {
        let story = || {
            let calls = request.mishaps.iter().zip(&request.fates).enumerate();
            let calls: String = calls.map(|(id, (mishap, fate))| format!("\n  #{id} {mishap:?} {fate:?}")).collect();
            let logs = request
                .pods
                .borrow()
                .iter()
                .filter_map(|pod| pod.process.log.borrow().last().cloned())
                .collect::<Vec<_>>();
            let calls = format!("{calls}\n  last logged:\n  {}", logs.join("\n  "));
            format!("with max_runs {}, denying: {}\n  {}{calls}", mesh.max_runs, mesh.denies, request.plan.describe(0))
        };
        tally = tally.plus(check_request(mesh, request).with_context(story)?);
    }
    let runs = requests.iter().filter(|request| !request.is_preflight).count() as i64;
    let counted = mesh.metric(".verdict.") - mesh.metric("protect_vault.verdict.");
    // A preflight that finds the pool full cannot be watched, so it is an inconclusive run.
    ensure!((runs..=requests.len() as i64).contains(&counted), "{runs} runs have {counted} verdicts");
    ensure!(mesh.metric("slots_in_use") == 0, "{} slots are still in use", mesh.metric("slots_in_use"));
    Ok(tally)
}

fn check_request(mesh: &Mesh, request: &Request) -> Result<Tally> {
    ensure!(request.leak.borrow().is_none(), "an application has seen {:?}", request.leak.borrow());
    let reply = request.fates[0].reply.borrow();
    let verdict = reply.as_ref().and_then(|reply| reply.get("x-safepar-verdict")).map(String::from_utf8_lossy);
    let verdict = verdict.as_deref().and_then(|verdicts| verdicts.split('=').nth(1));
    let (repeated, crowded) = (request.fates.iter().find(|fate| fate.repeated.get()), request.was_crowded.get());
    let mut tally = Tally { requests: 1, crowded: crowded.into(), ..Tally::default() };
    if !request.is_valid {
        check_invalid(mesh, request, verdict)?;
        tally.invalid = 1;
    } else if let Some(fate) = repeated {
        // An attempt of an attempt is judged on its own.
        if request.fates.iter().filter(|fate| fate.repeated.get()).count() == 1 && request.fates[1].repeated.get() {
            ensure!(!mesh.denies || !fate.reached.get(), "a call that had made calls was repeated");
            ensure!(verdict != Some("accepted"), "a run with a repeated call was accepted");
            tally.repeated = 1;
        }
    } else if !crowded {
        ensure!(request.fates.iter().all(|fate| !fate.refused.get()), "a valid request was refused");
        let may_be_unconfirmed = request.mishaps.contains(&Mishap::GivenUp);
        let expected = (!request.is_preflight).then(|| request.plan.judge(|_| true)[0].0.verdict.name());
        ensure!(
            verdict.is_none() || verdict == expected || (may_be_unconfirmed && verdict == Some("inconclusive")),
            "the verdict is {verdict:?}, and not {expected:?}"
        );
        tally.valid = 1;
    }
    Ok(tally)
}

fn check_invalid(mesh: &Mesh, request: &Request, verdict: Option<&str>) -> Result<()> {
    let plan = &request.plan;
    let was_reached = |call: usize| request.fates[call].reached.get();
    let is_heard = |call: usize| request.mishaps[call] != Mishap::GivenUp;
    // `allow` lets a run go on whose callee had no slot.
    let may_go_on = request.was_crowded.get() && !mesh.denies;
    for (run, call) in plan.judge(was_reached).into_iter().filter(|_| was_reached(0)) {
        let is_refusable = |kind| matches!(kind, Kind::UnexpectedCall | Kind::Unvouched | Kind::Value);
        ensure!(
            !run.violation.is_some_and(|violation| is_refusable(violation.fault.kind)),
            "#{call:?} was let through"
        );
    }
    let (run, Some(call)) = plan.judge(|_| true)[0] else { return Ok(()) };
    if run.verdict != Verdict::Violated || run.subject >= plan.rules.policies.len() {
        return Ok(());
    }
    ensure!(verdict != Some("accepted"), "an invalid request was accepted");
    let kind = run.violation.map(|violation| violation.fault.kind);
    let was_made = was_reached(0) && plan.ancestors(call).all(|(parent, _)| was_reached(parent));
    // What a call that was given up has left undone, its caller cannot learn.
    if may_go_on || (!is_heard(call) && kind != Some(Kind::Outcome)) || !was_made {
        return Ok(());
    }
    for (parent, round) in plan.ancestors(call) {
        let later = plan.calls[parent].rounds[round + 1..].iter().flatten().find(|&&later| was_reached(later));
        ensure!(later.is_none(), "#{later:?} was let through after the violation at #{call}");
    }
    ensure!(!is_heard(0) || !plan.calls[0].ok || request.fates[0].refused.get(), "an invalid request got its answer");
    Ok(())
}
