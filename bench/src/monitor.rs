//! One step of the monitor, natively.

use crate::spread::{Spread, table_head};
use anyhow::{Context, Result, ensure};
use safepar_runtime::monitor::{Ending, Frame, Step};
use safepar_runtime::outcome::Response;
use safepar_runtime::tables::{ApiId, Policy};
use std::hint::black_box;
use std::time::Instant;

/// Each call starts and returns, and then the body is answered.
fn judge(policy: &Policy, calls: &[ApiId]) -> Option<Ending> {
    let answer = black_box(Response::new(Some(200), None).answer(&[]));
    let mut frame = Frame::new(policy.start_run(ApiId(0), &(), Default::default())?.ok()?.entry);
    for &api in calls {
        let Step::Watch(watch) = frame.call(policy, api, &(), None) else { return None };
        frame.returned(policy, (watch.entry, watch.ticket), Ending::Matched, answer, None);
    }
    Some(frame.answer(policy, answer).0)
}

pub fn run(quick: bool) -> Result<()> {
    let names: Vec<_> = (1..=200).map(|n| format!("a{n}")).collect();
    let policies = [
        (
            "Quorum",
            "api console, auth, run; policy p = console { par { auth -> ok >= 2, .. }; run };".to_owned(),
            vec![1, 1, 1, 2],
        ),
        (
            "A sequence of 200 APIs",
            format!("api root, {}; policy p = root {{ {} }};", names.join(", "), names.join("; ")),
            (1..=200).collect(),
        ),
    ];
    table_head(&["Policy", "ns a step", "ns a call, start and return"]);
    for (name, source, calls) in policies {
        let policy = &safepar_compiler::compile_text(&source).program.context(name)?.rules.policies[0];
        let calls: Vec<_> = calls.into_iter().map(ApiId).collect();
        ensure!(judge(policy, &calls) == Some(Ending::Matched), "the execution is not valid");
        let repeats = if quick { 10 } else { 1_000_000 / calls.len() };
        let time = |_| {
            let start = Instant::now();
            (0..repeats).for_each(|_| _ = black_box(judge(black_box(policy), black_box(&calls))));
            start.elapsed().as_secs_f64() * 1e9 / (repeats * 2 * (calls.len() + 1)) as f64
        };
        let step: Spread = (0..15).map(time).collect();
        println!("| {name} | {step:.1} | {:.1} |", 2.0 * step.median());
    }
    Ok(())
}
