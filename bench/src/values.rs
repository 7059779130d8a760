//! What values cost: the four-eyes policy against the same policy without them.

use crate::load::{Pace, alternate, ensure_accepted, mesh_for, safepar};
use crate::overhead::{RATE, ratios};
use crate::spread::{Spread, table_head};
use anyhow::Result;
use safepar_envoy_tests::Host;
use safepar_mesh::Script;

const WITHOUT_VALUES: &str = r#"
    api wire { service: "bank", path: "/wires/{id}" }
    api sign { service: "signer", path: "/sign" }
    api send { service: "swift", path: "/out/{wire}" }
    policy four_eyes = wire { par { sign -> ok >= 2, .. }; send };"#;
const ID: &str = "0b9f6a52-6c1d-4f0e-9a57-3d2c8e7b1a40";

pub async fn run(quick: bool) -> Result<()> {
    let (generations, rounds, requests) = if quick { (1, 1, 10) } else { (4, 20, 60) };
    let sign = |officer| format!("signer/sign?wire={ID}@x-officer={officer}");
    let script = Script::parse(&format!("bank/wires/{ID} {{ {} | {}; swift/out/{ID} }}", sign("ann"), sign("bob")));
    table_head(&["Host", "Without values, µs a call", "With values against that"]);
    for host in [Host::Wasm, Host::Native] {
        let (modules, mut results) =
            ([host.fixture("no-values", WITHOUT_VALUES)?, host.filter("four-eyes")?], [vec![], vec![]]);
        for _ in 0..generations {
            let [without, with] = modules.each_ref().map(|module| mesh_for(&script, safepar(module, "enforce")));
            let meshes = [without.await?, with.await?];
            let compared = meshes.each_ref().map(|mesh| (mesh, &script));
            alternate(&compared, 0, 25 * requests, Pace::AtATime(4)).await?;
            let measured = alternate(&compared, rounds, requests, Pace::PerSecond(RATE)).await?;
            results.iter_mut().zip(measured).for_each(|(all, more)| all.extend(more));
            ensure_accepted(&meshes[1], (26 + rounds) * requests).await?;
        }
        let cpu: Spread = results[0].iter().map(|round| round.cpu).collect();
        println!("| {host:?} | {cpu:.0} | {:.3} |", ratios(&results[1], &results[0]));
    }
    Ok(())
}
