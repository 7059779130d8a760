//! What the filter costs a sidecar, beside no filter, an empty one and RBAC.

use crate::load::{Pace, Round, alternate, ensure_accepted, mesh_for, safepar};
use crate::spread::{Spread, table_head};
use anyhow::Result;
use safepar_envoy_tests::{Crossings, Host, repository};
use safepar_mesh::Script;
use safepar_mesh::config::module_filter;
use serde_json::{Value, json};
use std::path::PathBuf;

pub const RATE: f64 = 400.0;

type Filters<'a> = Box<dyn Fn(&str, &str) -> Vec<Value> + 'a>;

/// Allows one host and method, on the inbound side alone, as an `AuthorizationPolicy` does.
fn rbac(service: &str, direction: &str) -> Vec<Value> {
    let header = |name, value| json!({ "header": { "name": name, "string_match": { "exact": value } } });
    let policy = json!({
        "permissions": [{ "and_rules": { "rules": [header(":authority", service), header(":method", "GET")] } }],
        "principals": [{ "direct_remote_ip": { "address_prefix": "127.0.0.0", "prefix_len": 8 } }],
    });
    let config = json!({ "@type": "type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC", "rules": { "policies": { "callers": policy } } });
    Vec::from_iter((direction == "inbound").then(|| json!({ "name": "rbac", "typed_config": config })))
}

/// The quorum policy last among fifteen whose runs start at other paths of the same service.
fn sixteen_policies() -> String {
    let other = |n| {
        format!(
            "api root{n} {{ service: \"console\", path: \"/feature{n}/{{id}}\" }} api step{n}; policy other{n} = root{n} {{ step{n}; auth* }};"
        )
    };
    format!(
        "api console, auth, run; {} #[allow(shadowed)] policy quorum = console {{ par {{ auth -> ok >= 2, .. }}; run }};",
        (1..16).map(other).collect::<String>()
    )
}

pub fn ratios(rounds: &[Round], base: &[Round]) -> Spread {
    rounds.iter().zip(base).map(|(round, base)| round.cpu / base.cpu).collect()
}

/// `builds` are modules of the quorum filter, to compare with the floor in place of all the others.
pub async fn run(quick: bool, builds: &[PathBuf]) -> Result<()> {
    let (generations, rounds, requests) = if quick { (1, 1, 10) } else { (6, 20, 60) };
    let floor = Host::Wasm.build(&repository().join("bench/floor"))?;
    let (quorum, sixteen, other) = (
        Host::Wasm.filter("quorum")?,
        Host::Wasm.fixture("sixteen", &sixteen_policies())?,
        Host::Wasm.filter("safe-delete")?,
    );
    let (native, native_other) = (Host::Native.filter("quorum")?, Host::Native.filter("safe-delete")?);
    let empty = |_: &str, direction: &str| vec![module_filter(direction, &floor, &json!({}), "FAIL_CLOSED")];
    let script = Script::parse("console { auth * 3; run }");
    // With whether it has runs to accept.
    let mut variants: Vec<(&str, Filters, bool)> = vec![
        ("No filter", Box::new(|_, _| Vec::new()), false),
        ("Empty proxy-wasm filter (the floor)", Box::new(empty), false),
        ("The floor again (the noise)", Box::new(empty), false),
        ("RBAC, inbound only", Box::new(rbac), false),
        ("Wasm, `audit`", Box::new(safepar(&quorum, "audit")), true),
        ("Wasm, `enforce` with a key", Box::new(safepar(&quorum, "enforce")), true),
        ("The same among 16 policies", Box::new(safepar(&sixteen, "enforce")), true),
        ("Wasm, `enforce`, traffic that no policy concerns", Box::new(safepar(&other, "enforce")), false),
        ("Native, `enforce` with a key", Box::new(safepar(&native, "enforce")), true),
        ("Native, `enforce`, traffic that no policy concerns", Box::new(safepar(&native_other, "enforce")), false),
    ];
    if !builds.is_empty() {
        variants.truncate(2);
    }
    variants.extend(
        builds
            .iter()
            .map(|module| (module.to_str().unwrap_or_default(), Box::new(safepar(module, "enforce")) as Filters, true)),
    );
    let mut results: Vec<Vec<Round>> = variants.iter().map(|_| Vec::new()).collect();
    // One set of processes can be luckier than another in its memory layout, so all are started several times.
    for _ in 0..generations {
        let mut meshes = Vec::new();
        for (_, filters, _) in &variants {
            meshes.push(mesh_for(&script, filters).await?);
        }
        let compared: Vec<_> = meshes.iter().map(|mesh| (mesh, &script)).collect();
        // Enough for V8 to optimise the module.
        let warm_up = 25 * requests;
        alternate(&compared, 0, warm_up, Pace::AtATime(4)).await?;
        let measured = alternate(&compared, rounds, requests, Pace::PerSecond(RATE)).await?;
        results.iter_mut().zip(measured).for_each(|(all, more)| all.extend(more));
        for (mesh, _) in meshes.iter().zip(&variants).filter(|(_, (.., has_runs))| *has_runs) {
            ensure_accepted(mesh, warm_up + (rounds + 1) * requests).await?;
        }
    }

    println!(
        "{} rounds of {requests} requests at {RATE} a second, each of {} calls.\n",
        generations * rounds,
        script.calls.len()
    );
    table_head(&[
        "Sidecars with",
        "CPU, µs a call",
        "CPU against the floor",
        "Median, ms",
        "p99, ms",
        "Host calls",
        "Entries",
    ]);
    for (index, (name, filters, _)) in variants.iter().enumerate() {
        let crossings = Crossings::of(&mesh_for(&script, filters).await?, &script).await?.totals();
        let cpu: Spread = results[index].iter().map(|round| round.cpu).collect();
        let medians: Spread =
            results[index].iter().map(|round| round.latencies.iter().copied().collect::<Spread>().median()).collect();
        let p99 = results[index].iter().flat_map(|round| round.latencies.clone()).collect::<Spread>().quantile(0.99);
        let [to_host, entries] = crossings.map(|count| count as f64 / script.calls.len() as f64);
        println!(
            "| {name} | {cpu:.0} | {:.3} | {medians:.2} | {p99:.2} | {to_host:.1} | {entries:.1} |",
            ratios(&results[index], &results[1])
        );
    }
    if builds.is_empty() {
        println!("\nCPU with 16 policies against one: {:.3}.", ratios(&results[6], &results[5]));
    }
    Ok(())
}
