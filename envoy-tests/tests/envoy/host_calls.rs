//! What a call costs is mostly how often it crosses between Envoy and the module, and that has no noise.

use anyhow::Result;
use safepar_envoy_tests::*;
use safepar_mesh::{Mesh, Script, Service};
use serde_json::json;

async fn totals(module: &std::path::Path, script: &str) -> Result<[usize; 2]> {
    let script = Script::parse(script);
    let settings =
        |direction: &str| json!({ "mode": "enforce", "key": KEY, "direction": direction, "max_runs": 1 << 20 });
    let service =
        |name| Service::new(name, |direction| vec![safepar_filter(module, name, direction, &settings(direction))]);
    let mesh = Mesh::start(&options(), &script.services().into_iter().map(service).collect::<Vec<_>>()).await?;
    Ok(Crossings::of(&mesh, &script).await?.totals())
}

#[tokio::test]
async fn host_calls_and_entries_into_the_module_are_as_documented() -> Result<()> {
    let quorum = Host::Wasm.filter("quorum")?;
    let (run, longer) = (
        totals(&quorum, "console { auth; auth; auth; run }").await?,
        totals(&quorum, "console { auth; auth; auth; auth; run }").await?,
    );
    assert_eq!((run, [longer[0] - run[0], longer[1] - run[1]]), ([101, 89], [22, 20]));
    // Three streams that no policy concerns.
    assert_eq!(totals(&quorum, "other { other }").await?, [3, 21]);
    Ok(())
}
