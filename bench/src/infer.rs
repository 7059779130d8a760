//! How good an inferred policy is on traces that it was not inferred from.

use crate::spread::table_head;
use anyhow::{Result, ensure};
use safepar_conformance::spans::{Format, Span, document};
use safepar_conformance::systems::System;
use std::process::{Command, Output};

pub fn run(quick: bool) -> Result<()> {
    let (folder, systems) = (tempfile::tempdir()?, if quick { 1 } else { 30 });
    let safepar = |arguments: &str, spans: &[Span]| -> Result<Output> {
        std::fs::write(folder.path().join("t.json"), document(Format::Zipkin, spans))?;
        let mut command = Command::new(std::env::current_exe()?.with_file_name("safepar"));
        Ok(command.args(arguments.split(' ')).arg("t.json").current_dir(folder.path()).output()?)
    };
    table_head(&["Traces in each half", "False alarms", "In the worst system", "Cuts noticed", "In the worst system"]);
    for half in if quick { &[20][..] } else { &[100, 500] } {
        let mut shares = [vec![], vec![]];
        for system in (1..=systems).map(System::new) {
            let inferred = safepar("infer", &system.traces(1..1 + half, false))?;
            ensure!(inferred.status.success(), "{}", String::from_utf8_lossy(&inferred.stderr));
            std::fs::write(folder.path().join("p.safepar"), inferred.stdout)?;
            for (is_cut, shares) in [false, true].into_iter().zip(&mut shares) {
                let runs = safepar("check --format json p.safepar", &system.traces(1 + half..1 + 2 * half, is_cut))?;
                let violated = String::from_utf8(runs.stdout)?.matches(r#""verdict":"violated""#).count();
                shares.push(100.0 * violated as f64 / *half as f64);
            }
        }
        let [alarms, noticed] = shares.each_ref().map(|shares| shares.iter().sum::<f64>() / systems as f64);
        let (most, fewest) =
            (shares[0].iter().copied().fold(0.0, f64::max), shares[1].iter().copied().fold(100.0, f64::min));
        println!("| {half} | {alarms:.1}% | {most:.1}% | {noticed:.1}% | {fewest:.1}% |");
    }
    Ok(())
}
