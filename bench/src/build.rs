//! The size of modules, and the time that the macro takes.

use crate::spread::{Spread, table_head};
use anyhow::{Result, ensure};
use safepar_envoy_tests::{filter, module_target_dir, repository, write_fixture};
use std::process::Command;
use std::time::Instant;

/// Five calls at a time, each of an API of its own.
fn policy_of(calls: usize) -> String {
    let each = |template: &str| (0..calls / 5).map(|n| template.replace('#', &n.to_string())).collect::<String>();
    format!(
        "api {} root; policy p = root {{ {} }};",
        each("a#, b#, c#, d#, e#,"),
        each("a# -> ok; b# { c#* }?; par { d# >= 1, e# <= 2 };")
    )
}

/// `cargo check` on a crate whose source has just changed, with Cargo's default profile: the macro is not optimised.
fn seconds_to_check(policy: &str, attempt: usize) -> Result<f64> {
    let (folder, _lock) =
        write_fixture("expansion", &format!("// {attempt}\nsafepar_macros::safepar! {{ {policy} }}"))?;
    let mut cargo = Command::new("cargo");
    cargo
        .args(["check", "--quiet"])
        .current_dir(folder)
        .env("CARGO_TARGET_DIR", module_target_dir())
        .env("CARGO_INCREMENTAL", "0");
    let start = Instant::now();
    let output = cargo.output()?;
    ensure!(output.status.success() != policy.contains("l40"), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(start.elapsed().as_secs_f64())
}

pub fn run(quick: bool) -> Result<()> {
    let mut sizes = Vec::new();
    for entry in std::fs::read_dir(repository().join("filters"))?
        .flatten()
        .filter(|entry| entry.path().join("src").is_dir())
        .take(if quick { 1 } else { 100 })
    {
        sizes.push(filter(&entry.file_name().to_string_lossy())?.metadata()?.len());
    }
    sizes.sort_unstable();
    println!("The {} modules of `filters/` have {} to {} bytes.\n", sizes.len(), sizes[0], sizes[sizes.len() - 1]);

    let doubling: String = (1..=40).map(|n| format!("let l{n} = (l{0}; l{0});", n - 1)).collect();
    let sized = [0, 200, 500, 1000, 2000]
        .into_iter()
        .take(if quick { 2 } else { 5 })
        .map(|calls| (format!("{calls} calls"), policy_of(calls)));
    seconds_to_check(&policy_of(0), 0)?;
    table_head(&["Policy", "Seconds for all of `cargo check`"]);
    for (name, policy) in sized.chain([(
        "Forty doubling `let`s, to the error".to_owned(),
        format!("api r, l0; {doubling} policy p = r {{ l40 }};"),
    )]) {
        let seconds = (1..=if quick { 1 } else { 5 })
            .map(|attempt| seconds_to_check(&policy, attempt))
            .collect::<Result<Spread>>()?;
        println!("| {name} | {seconds:.2} |");
    }
    Ok(())
}
