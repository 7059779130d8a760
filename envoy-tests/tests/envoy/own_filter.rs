use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::config::module_filter;

#[tokio::test]
async fn a_users_own_filter_runs_beside_safepar_in_one_vm() -> Result<()> {
    let module = Host::Wasm.filter("own-filter")?;
    let mut stamp = module_filter("stamp", &module, &json!(42), "FAIL_CLOSED");
    stamp["typed_config"]["config"]["root_id"] = "stamp".into();
    let mut services = services(&module, "checkout fraud pay", &enforcing("deny"));
    services[0].inbound.insert(0, stamp);
    let mesh = Mesh::start(&options(), &services).await?;
    let script = Script::parse("checkout { fraud; pay }");
    let played = mesh.play(&script).await?;
    assert_eq!(summary(&script, &played), "200 checked=accepted");
    assert_eq!(played[0].reply.as_ref().unwrap().headers["x-stamp"], "42");
    assert_eq!(run(&mesh, "checkout { pay }").await?, "403 checked=violated !pay");

    let vms = async |service: &str| {
        anyhow::Ok(mesh.sidecars[service].stats("runtime.v8.active").await?.values().sum::<u64>())
    };
    assert!(vms("checkout").await? > 0 && vms("checkout").await? == vms("pay").await?);
    Ok(())
}

/// Envoy tells such a module of a stream's end three times, and each could find the SDK in the middle of an event.
#[tokio::test]
async fn a_marker_that_overflows_a_buffer_is_survived_beside_a_users_own_filter() -> Result<()> {
    let source = format!("safepar_macros::safepar! {{ {ASSORTED} }}\n{}", include_str!("../../fixtures/careless.rs"));
    let module = Host::Wasm.fixture_crate("beside", &source)?;
    let mut own = module_filter("careless", &module, &json!({}), "FAIL_CLOSED");
    own["typed_config"]["config"]["root_id"] = "careless".into();
    let mut services = services(&module, "front mid leaf", &enforcing("deny"));
    services[1].inbound.insert(0, own);
    streams::overflow(services).await
}

#[test]
fn only_a_module_with_a_users_own_filter_exports_all_callbacks() -> Result<()> {
    for (name, has_all) in [("quorum", false), ("own-filter", true)] {
        let module = std::fs::read(Host::Wasm.filter(name)?)?;
        for callback in ["proxy_on_log", "proxy_on_request_body", "proxy_on_http_call_response"] {
            let export = [&[callback.len() as u8], callback.as_bytes()].concat();
            assert_eq!(module.windows(export.len()).any(|bytes| bytes == export), has_all, "{name} {callback}");
        }
    }
    Ok(())
}
