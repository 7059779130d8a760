//! How the cost of each host changes with the number of workers.

use crate::load::{Pace, alternate, ensure_accepted, mesh_with, safepar};
use crate::overhead::{RATE, ratios};
use crate::spread::{Spread, table_head};
use anyhow::Result;
use safepar_envoy_tests::{Host, options};
use safepar_mesh::{Options, Script};

pub async fn run(quick: bool) -> Result<()> {
    let (counts, rounds, requests) = if quick { (&[1][..], 1, 10) } else { (&[1, 2, 4, 8][..], 40, 60) };
    let (wasm, native) = (Host::Wasm.filter("quorum")?, Host::Native.filter("quorum")?);
    let script = Script::parse("console { auth * 3; run }");
    table_head(&["Workers", "No filter, µs a call", "Wasm against that", "Native against that"]);
    for &workers in counts {
        let options = Options { workers, ..options() };
        let meshes = [
            mesh_with(&options, &script, |_, _| Vec::new()).await?,
            mesh_with(&options, &script, safepar(&wasm, "enforce")).await?,
            mesh_with(&options, &script, safepar(&native, "enforce")).await?,
        ];
        let (compared, warm_up) = (meshes.each_ref().map(|mesh| (mesh, &script)), 25 * requests);
        alternate(&compared, 0, warm_up, Pace::AtATime(8)).await?;
        let results = alternate(&compared, rounds, requests, Pace::PerSecond(RATE)).await?;
        for mesh in &meshes[1..] {
            ensure_accepted(mesh, warm_up + (rounds + 1) * requests).await?;
        }
        let bare: Spread = results[0].iter().map(|round| round.cpu).collect();
        let [wasm, native] = [1, 2].map(|host| ratios(&results[host], &results[0]));
        println!("| {workers} | {bare:.0} | {wasm:.2} | {native:.2} |");
    }
    Ok(())
}
