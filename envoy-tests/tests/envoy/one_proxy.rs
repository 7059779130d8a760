//! What only `direction: "both"` has. `make test` also runs other files' tests through one proxy.

use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::{Options, Service};

const NAMES: &str = "console auth run";

fn keyless(on_inconclusive: &str) -> Value {
    json!({ "mode": "enforce", "verdict_header": true, "on_inconclusive": on_inconclusive })
}

#[tokio::test]
async fn it_needs_no_service_and_no_key_and_knows_a_callee_by_its_cluster() -> Result<()> {
    let module = filter("quorum")?;
    let mut services = services(&module, NAMES, &json!({}));
    services[0].aliases.push("www.example.com".to_owned());
    for options in [options(), istio()] {
        let mesh = Mesh::behind_proxy(&options, &services, vec![proxy_filter(&module, &keyless("deny"))]).await?;
        assert_eq!(run(&mesh, "console { auth * 2; run }").await?, "200 quorum=accepted");
        let aliased = Script::parse("console { auth; run }")
            .with("console", |call| call.request.authority = Some("www.example.com".to_owned()));
        assert_eq!(play(&mesh, &aliased).await?, "403 quorum=violated !run");
        assert_eq!((mesh.stat("calls_without_context").await?, mesh.stat("lost_evidence").await?), (0, 0));
        pool_empties(&mesh).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_handle_from_another_replica_is_a_loss_with_its_own_reason() -> Result<()> {
    let module = filter("quorum")?;
    let first = proxy(&module, NAMES, &keyless("deny")).await?;
    let root = Open::start(&first, None, &Request::to("console")).await?;
    for (setting, status) in [("deny", 403), ("allow", 200)] {
        let second = proxy(&module, NAMES, &keyless(setting)).await?;
        assert_eq!(call(&second, Some(&root.visit), &Request::to("run")).await?, status);
        assert_eq!(logged(&second, Mesh::PROXY, "reason"), ["other_replica"]);
    }
    Ok(())
}

#[tokio::test]
async fn a_run_goes_on_through_a_reload() -> Result<()> {
    let (module, options) = (filter("quorum")?, Options { reloadable: true, ..options() });
    let filters = vec![proxy_filter(&module, &keyless("deny"))];
    let mesh = Mesh::behind_proxy(&options, &services(&module, NAMES, &json!({})), filters).await?;
    let root = Open::start(&mesh, None, &Request::to("console")).await?;
    mesh.sidecars[Mesh::PROXY].reload(&proxy_filter(&module, &keyless("allow"))).await?;
    for service in ["auth", "auth", "run"] {
        assert_eq!(call(&mesh, Some(&root.visit), &Request::to(service)).await?, 200);
    }
    assert_eq!(root.verdict().await?, "200 quorum=accepted");
    Ok(())
}

#[tokio::test]
async fn a_callee_that_is_down_is_lost_evidence_and_no_violation() -> Result<()> {
    let module = fixture("down", "api front, mid, leaf; policy p = front { mid { leaf } };")?;
    // It is bound, so that nothing else takes the port, and does not listen.
    let socket = tokio::net::TcpSocket::new_v4()?;
    socket.bind(([127, 0, 0, 1], 0).into())?;
    let mut services = services(&module, "front mid", &json!({}));
    services[1] = Service { application: Some(socket.local_addr()?.port()), ..services[1].clone() };
    let mesh = Mesh::behind_proxy(&options(), &services, vec![proxy_filter(&module, &keyless("allow"))]).await?;
    assert_eq!(run(&mesh, "front { mid }").await?, "200 p=inconclusive");
    assert_eq!(logged(&mesh, Mesh::PROXY, "reason"), ["no_state"]);
    Ok(())
}

#[tokio::test]
async fn a_caller_gets_the_refusal_of_a_run_that_starts_at_its_callee() -> Result<()> {
    let source = "api front, mid, leaf; policy outer = front { mid { .. } -> ok }; policy inner = mid { leaf };";
    let mesh = proxy(&fixture("inner-run", source)?, "front mid leaf", &keyless("deny")).await?;
    assert_eq!(run(&mesh, "front { mid { leaf } }").await?, "200 outer=accepted");
    assert_eq!(run(&mesh, "front { mid }").await?, "403 outer=violated");
    pool_empties(&mesh).await
}
