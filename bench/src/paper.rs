//! The table of the paper's evaluation.

use crate::load::{Pace, Round, alternate, ensure_accepted, mesh_for, safepar};
use crate::spread::{Spread, table_head};
use anyhow::{Context, Result};
use safepar_analysis::graph::Size;
use safepar_envoy_tests::fixture;
use safepar_mesh::Script;

/// A name, marked † if the paper does not define the policy; the paper's states, bits, transitions and added
/// milliseconds; the policy; and a valid execution.
#[rustfmt::skip]
const POLICIES: [(&str, [f64; 4], &str, &str); 16] = [
    ("Scoped order", [11., 4., 10., 1.11], "test { pay; de_id; lab }", "test { pay; de_id; lab }"),
    ("Bounded-write", [7., 3., 7., 1.26], "save { par { write <= 3 } }", "save { write * 3 }"),
    ("Quorum1", [10., 4., 10., 0.35], "console { par { auth -> ok >= 2, .. }; run }", "console { auth * 3; run }"),
    ("Once-reset", [15., 4., 16., 0.42], "recover { par { (email { reset } | phone { reset }) == 1, .. } }", "recover { email { reset } | phone }"),
    ("Two-phase", [13., 4., 13., 0.53], "checkout { par { pay == 1, inventory == 1 }; order }", "checkout { pay | inventory; order }"),
    ("Nested", [11., 4., 12., 0.59], "hire { par { round { par { eval >= 2 } } <= 3 } }", "hire { round { eval * 2 } * 2 }"),
    ("Choice", [9., 4., 9., 0.41], "auth { pwd | auth }", "auth { pwd }"),
    ("Agent-phase", [17., 5., 23., 0.73], "agent { par { plan <= 2 }; par { execute { safe; run* } <= 3 } }", "agent { plan * 2; execute { safe; run } }"),
    ("Audit †", [15., 4., 17., 0.83], "audit { par { region { par { shard { par { log >= 1 } } >= 1 } } >= 2 } }", "audit { region { shard { log } } * 2 }"),
    ("Mixed-mult †", [16., 4., 16., 0.77], "admit { par { scan >= 2 }; par { bill == 1 }; par { notify <= 2 } }", "admit { scan * 2; bill; notify * 2 }"),
    ("Map-reduce †", [26., 5., 36., 0.64], "job { par { map { read*; emit* } >= 1 }; par { reduce { read*; write* } >= 1 } }", "job { map { read; emit }; reduce { write } }"),
    ("Quorum2 †", [18., 5., 21., 0.56], "console { par { zone { par { auth -> ok >= 2, .. } } >= 2, .. } }", "console { zone { auth * 2 } * 2 }"),
    ("Hotel-Bounded-write †", [7., 3., 7., 0.435], "frontend { par { reservation <= 3 } }", "frontend { reservation * 3 }"),
    ("Hotel-Quorum1 †", [10., 4., 10., 0.42], "frontend { par { user -> ok >= 2, .. }; reservation }", "frontend { user * 3; reservation }"),
    ("Hotel-Once-reset †", [15., 4., 16., 0.142], "frontend { par { (search { rate } | recommend { rate }) == 1, .. } }", "frontend { search { rate } | recommend }"),
    ("Hotel-Two-phase †", [13., 4., 13., 0.158], "frontend { par { user == 1, rate == 1 }; reservation }", "frontend { user | rate; reservation }"),
];

/// The paper's measure: the difference of the means.
fn added(results: &[Vec<Round>]) -> Spread {
    let mean = |round: &Round| round.latencies.iter().sum::<f64>() / round.latencies.len() as f64;
    results[0].iter().zip(&results[1]).map(|(without, with)| mean(with) - mean(without)).collect()
}

pub async fn run(quick: bool) -> Result<()> {
    let (rounds, requests) = if quick { (1, 10) } else { (7, 600) };
    table_head(&[
        "Policy",
        "Calls",
        "States",
        "Bits",
        "Transitions",
        "Added ms, 200 at a time",
        "Added ms, one at a time",
        "The paper's ms",
    ]);
    for (index, (name, [states, bits, transitions, milliseconds], policy, execution)) in
        POLICIES.into_iter().enumerate()
    {
        let script = Script::parse(execution);
        let words = policy.split(|letter: char| !letter.is_ascii_alphabetic() && letter != '_');
        let apis: std::collections::BTreeSet<_> = words.filter(|word| !["", "par", "ok"].contains(word)).collect();
        let source = format!("api {}; #[allow(evadable_bound)] policy p = {policy};", Vec::from_iter(apis).join(", "));
        let size = Size::of(&safepar_compiler::compile_text(&source).program.context(name)?.rules.policies[0]);
        if quick && index > 0 {
            continue;
        }
        let module = fixture("paper", &source)?;
        let (without, with) =
            (mesh_for(&script, |_, _| Vec::new()).await?, mesh_for(&script, safepar(&module, "enforce")).await?);
        let meshes = [(&without, &script), (&with, &script)];
        let crowded = added(&alternate(&meshes, rounds, requests, Pace::AtATime(200)).await?);
        let alone = added(&alternate(&meshes, rounds, requests / 10, Pace::AtATime(1)).await?);
        ensure_accepted(&with, (rounds + 1) * (requests + requests / 10)).await?;
        let sizes =
            format!("{} ({states}) | {} ({bits}) | {} ({transitions})", size.states, size.bits, size.transitions);
        println!("| {name} | {} | {sizes} | {crowded:.0} | {alone:.2} | {milliseconds} |", script.calls.len());
    }
    Ok(())
}
