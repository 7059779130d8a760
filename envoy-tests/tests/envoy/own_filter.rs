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
