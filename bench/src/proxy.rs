//! What one filter at one proxy adds to a call, against what the two filters of its sidecars add.

use crate::load::{Pace, alternate, ensure_accepted, mesh_for, pinned, safepar};
use crate::overhead::RATE;
use crate::spread::{Spread, table_head};
use anyhow::Result;
use safepar_envoy_tests::{Host, options, proxy_filter};
use safepar_mesh::{Mesh, Script, Service};
use serde_json::json;

pub async fn run(quick: bool) -> Result<()> {
    let (generations, rounds, requests) = if quick { (1, 1, 10) } else { (3, 20, 60) };
    let script = Script::parse("console { auth * 3; run }");
    let services: Vec<_> = script.services().into_iter().map(|name| Service::new(name, |_| Vec::new())).collect();
    let proxy = async |filters| pinned(Mesh::behind_proxy(&options(), &services, filters).await?);
    table_head(&[
        "Host",
        "Two filters add, µs a call",
        "One filter adds",
        "One against two",
        "One proxy in all",
        "Sidecars in all",
    ]);
    for host in [Host::Wasm, Host::Native] {
        let (module, mut cpu) = (host.filter("quorum")?, [vec![], vec![], vec![], vec![]]);
        for _ in 0..generations {
            let meshes = [
                mesh_for(&script, |_, _| Vec::new()).await?,
                mesh_for(&script, safepar(&module, "enforce")).await?,
                proxy(Vec::new()).await?,
                proxy(vec![proxy_filter(&module, &json!({ "mode": "enforce" }))]).await?,
            ];
            let compared = meshes.each_ref().map(|mesh| (mesh, &script));
            alternate(&compared, 0, 25 * requests, Pace::AtATime(4)).await?;
            let measured = alternate(&compared, rounds, requests, Pace::PerSecond(RATE)).await?;
            cpu.iter_mut().zip(measured).for_each(|(all, more)| all.extend(more.iter().map(|round| round.cpu)));
            ensure_accepted(&meshes[1], (26 + rounds) * requests).await?;
            ensure_accepted(&meshes[3], (26 + rounds) * requests).await?;
        }
        let added = |with: usize| {
            cpu[with].iter().zip(&cpu[with - 1]).map(|(with, without)| with - without).collect::<Spread>()
        };
        let ([two, one], [sidecars, proxy]) =
            ([1, 3].map(added), [1, 3].map(|at| cpu[at].iter().copied().collect::<Spread>()));
        println!(
            "| {host:?} | {two:.0} | {one:.0} | {:.2} | {proxy:.0} | {sidecars:.0} |",
            one.median() / two.median()
        );
    }
    Ok(())
}
