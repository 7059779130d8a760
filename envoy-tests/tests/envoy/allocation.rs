use crate::*;
use safepar_envoy_tests::*;
use serde_json::json;

const COUNTING: &str = include_str!("../../fixtures/counting.rs");

fn count(mesh: &Mesh) -> usize {
    mesh.sidecars.values().map(|sidecar| sidecar.log().matches("an allocation").count()).sum()
}

async fn sidecars(module: &Path, more: &[Value]) -> Result<Mesh> {
    let settings =
        settings("enforce", json!({ "context": ["baggage", "header", "tracestate", "request_id"], "max_runs": 40 }));
    let mut services = services(module, "front mid leaf vault", &settings);
    services[0].inbound.extend_from_slice(more);
    Mesh::start(&options(), &services).await
}

/// Sends traffic down every path of the filter, from its very first request on, and counts the allocations.
async fn allocations(mesh: &Mesh) -> Result<usize> {
    let at_start = count(mesh);
    assert!(at_start > 0, "start-up allocates, so the counter is not counting");

    let allowed = |script| {
        Script::parse(script).with("mid", |call| call.reply = call.reply.clone().header("x-decision", "allow").unwrap())
    };
    let valid = allowed("front { mid { leaf } * 2; vault * 2 }");
    assert_eq!(play(mesh, &valid).await?, "200 first=accepted,second=accepted");
    let large = valid.clone().with("front", |call| {
        call.request = call.request.clone().header("baggage", format!("a={}", "x".repeat(50_000)))
    });
    let others = [
        "front { mid { leaf }; vault }",
        "front { mid -> abort } -> abort",
        "front { mid { vault } }",
        "front/a { mid { leaf/b } }",
        "front { mid { leaf/?tag=a&tag=b } }",
        "vault",
        "leaf { mid }",
        "front * 60",
    ];
    for script in [valid, large, allowed("front { mid { leaf } * 3 }")].into_iter().chain(others.map(Script::parse)) {
        for _ in 0..5 {
            mesh.play(&script).await?;
        }
    }
    pool_empties(mesh).await?;
    for path in
        ["first.refused", "protect_vault.refused", "first.lost_evidence", "calls_without_context", "log_lines_dropped"]
    {
        assert!(mesh.stat(path).await? > 0, "{path}");
    }
    Ok(count(mesh) - at_start)
}

#[tokio::test]
async fn the_filter_allocates_nothing_after_start_up() -> Result<()> {
    let module = HOST.fixture_crate("counting", COUNTING)?;
    let one_proxy = proxy(&module, "front mid leaf vault", &settings("enforce", json!({ "max_runs": 40 }))).await?;
    assert_eq!(allocations(&one_proxy).await?, 0);
    let mesh = sidecars(&module, &[]).await?;
    assert_eq!((allocations(&mesh).await?, mesh.stat("oversized_headers").await?), (0, 0));

    assert_eq!(call(&mesh, None, &Request::to("leaf").header("x-large", "x".repeat(80_000))).await?, 200);
    assert_eq!(mesh.stat("oversized_headers").await?, 1);
    Ok(())
}

#[tokio::test]
async fn one_allocation_for_each_request_is_noticed() -> Result<()> {
    let careless = format!("{COUNTING}{}", include_str!("../../fixtures/careless.rs"));
    let module = Host::Wasm.fixture_crate("careless", &careless)?;
    let mut filter = safepar_mesh::config::module_filter("careless", &module, &json!({}), "FAIL_CLOSED");
    filter["typed_config"]["config"]["root_id"] = "careless".into();
    assert!(allocations(&sidecars(&module, &[filter]).await?).await? > 100);
    Ok(())
}
