//! Envoy retries and mirrors after the filter, so one state can start several executions.

use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::{Options, Service};
use std::collections::BTreeSet;

async fn mesh_with(mode: &str, istio: bool, field: &str, value: Value) -> Result<Mesh> {
    let mut services = services(&assorted()?, "front mid leaf", &settings(mode, json!({})));
    services[1].route.insert(field.to_owned(), value);
    Mesh::start(&Options { istio_namespace: istio.then(|| "shop".to_owned()), ..options() }, &services).await
}

fn retry_policy() -> Value {
    json!({ "retry_on": "5xx", "num_retries": 1, "retry_back_off": { "base_interval": "0.001s" } })
}

/// `mid` answers 503, having called `leaf` or not, and its second attempt is valid. Returns whether that arrived.
async fn retried(mesh: &Mesh, first_calls: bool) -> Result<(bool, String)> {
    let root = Open::start(mesh, None, &front("/chain")).await?;
    let mut mid = Open::start(mesh, Some(&root.visit), &Request::to("mid")).await?;
    if first_calls {
        call(mesh, Some(&mid.visit), &Request::to("leaf")).await?;
    }
    mid.visit.answer(503);
    let mut second = mid.exchange.arrival().await?;
    if let Some(second) = &mut second {
        call(mesh, Some(second), &Request::to("leaf")).await?;
        second.answer(200);
    }
    mid.exchange.reply().await?;
    Ok((second.is_some(), root.verdict().await?))
}

#[tokio::test]
async fn a_retry_counts_only_if_the_attempt_before_it_made_no_calls() -> Result<()> {
    for istio in [false, true] {
        let mesh = mesh_with("enforce", istio, "retry_policy", retry_policy()).await?;
        assert_eq!(retried(&mesh, false).await?, (true, "200 chain=accepted".to_owned()));
        assert_eq!(retried(&mesh, true).await?, (false, "403 chain=inconclusive".to_owned()));
        assert_eq!(logged(&mesh, "mid", "reason"), ["repeated"]);
        pool_empties(&mesh).await?;
    }
    let mesh = mesh_with("audit", false, "retry_policy", retry_policy()).await?;
    assert_eq!(retried(&mesh, true).await?, (true, "200 chain=inconclusive".to_owned()));
    Ok(())
}

#[tokio::test]
async fn a_repeated_retry_of_a_protected_api_goes_by_the_setting() -> Result<()> {
    let policies = r#"api chain { service: "front", path: "/chain" } api mid, leaf;
        protect mid; policy chain = chain { mid { leaf } };"#;
    let module = fixture("guarded-retry", policies)?;
    for (setting, arrives, status) in [("allow", true, 200), ("deny", false, 403)] {
        let mut services = services(&module, "front mid leaf", &enforcing(setting));
        services[1].route.insert("retry_policy".to_owned(), retry_policy());
        // Only with Istio's count of attempts can a retry be told from a replay.
        let mesh = Mesh::start(&istio(), &services).await?;
        assert_eq!(retried(&mesh, true).await?, (arrives, format!("{status} chain=inconclusive")));
    }
    Ok(())
}

/// Two replicas of `mid`, behind one cluster.
async fn replicated(settings: &Value, retry_on: &str) -> Result<Mesh> {
    let module = assorted()?;
    let workloads = [("front", "front"), ("mid-a", "mid"), ("mid-b", "mid"), ("leaf", "leaf")];
    Mesh::start(
        &istio(),
        &workloads.map(|(name, service)| retrying(workload(&module, name, service, settings), retry_on)),
    )
    .await
}

#[tokio::test]
async fn a_dead_replica_that_is_still_listed_costs_no_request() -> Result<()> {
    for setting in EITHER_SETTING {
        let mut mesh = replicated(&enforcing(setting), "connect-failure").await?;
        mesh.sidecars.get_mut("mid-a").unwrap().stop();
        for _ in 0..10 {
            assert_eq!(play(&mesh, &at("/chain", "front { mid { leaf } }")).await?, "200 chain=accepted");
            assert_eq!(play(&mesh, &at("/chain", "front { mid { front } }")).await?, "403 chain=violated !front");
        }
        let retries = mesh.stat(".upstream_rq_retry").await?;
        assert!(retries > 0, "no call went to the dead replica");
        assert_eq!(
            mesh.sidecars["mid-b"].stats("safepar.filter.assorted.retries").await?.values().sum::<u64>(),
            retries
        );
    }
    Ok(())
}

#[tokio::test]
async fn a_retry_at_another_replica_is_judged_by_its_last_attempt_unless_a_setting_says_otherwise() -> Result<()> {
    for more in [json!({}), json!({ "on_retry": "last_attempt" })] {
        let mesh = replicated(&settings("enforce", more), "5xx").await?;
        for first_calls in [false, true] {
            assert_eq!(retried(&mesh, first_calls).await?, (true, "200 chain=accepted".to_owned()));
        }
        assert_eq!(mesh.stat("safepar.filter.assorted.retries").await?, 2);
        pool_empties(&mesh).await?;
    }
    let mesh = replicated(&settings("audit", json!({ "on_retry": "inconclusive" })), "5xx").await?;
    assert_eq!(retried(&mesh, true).await?, (true, "200 chain=inconclusive".to_owned()));
    assert_eq!([logged(&mesh, "mid-a", "reason"), logged(&mesh, "mid-b", "reason")].concat(), ["missed_attempt"]);
    pool_empties(&mesh).await
}

#[tokio::test]
async fn an_attempt_that_timed_out_before_it_made_calls_is_forgotten() -> Result<()> {
    let policy = json!({ "retry_on": "5xx", "num_retries": 1, "per_try_timeout": "3s" });
    let mesh = mesh_with("enforce", true, "retry_policy", policy).await?;
    let root = Open::start(&mesh, None, &front("/chain")).await?;
    let mut mid = Open::start(&mesh, Some(&root.visit), &Request::to("mid")).await?;
    mid.visit = mid.exchange.arrival().await?.context("the retry was refused")?;
    assert_eq!(call(&mesh, Some(&mid.visit), &Request::to("leaf")).await?, 200);
    mid.finish(200).await?;
    assert_eq!(root.verdict().await?, "200 chain=accepted");
    assert_eq!(mesh.stat("safepar.filter.assorted.retries").await?, 1);
    pool_empties(&mesh).await
}

/// The test makes the attempts itself, from state that a `mid` with no sidecar shows it, to put others between them.
#[tokio::test]
async fn a_repeat_is_known_when_other_requests_have_displaced_or_overwritten_its_record() -> Result<()> {
    let (module, settings) = (assorted()?, settings("enforce", json!({ "max_runs": 4 })));
    let mut services = services(&module, "front leaf", &settings);
    services.push(Service { name: "mid".to_owned(), without_sidecar: true, ..Service::default() });
    services.push(Service { name: "real".to_owned(), ..service(&module, "mid", &settings) });
    let mesh = Mesh::start(&options(), &services).await?;
    let new_call = async || {
        let played = mesh.play(&at("/chain", "front { mid }")).await?;
        let (name, state) = state_header(played[1].arrived.as_ref().unwrap()).unwrap();
        anyhow::Ok(Request { authority: Some("mid".to_owned()), ..Request::to("real").header(&name, state) })
    };
    let first_attempt = async |request: &Request| {
        let open = Open::start(&mesh, None, &request.clone().header("x-envoy-attempt-count", "1")).await?;
        assert_eq!(call(&mesh, Some(&open.visit), &Request::to("leaf")).await?, 200);
        anyhow::Ok(open)
    };
    // A call's slot follows from its random state, so each case is tried several times.
    for round in 0..80 {
        let (before, between) = (round % 4, [0, 0, 1, 3, 9][round % 5]);
        let mut held = Vec::new();
        for _ in 0..before {
            held.push(first_attempt(&new_call().await?).await?);
        }
        let request = new_call().await?;
        first_attempt(&request).await?.finish(503).await?;
        for open in held {
            open.finish(200).await?;
        }
        for _ in 0..between {
            first_attempt(&new_call().await?).await?.finish(200).await?;
        }
        // Only Istio's routes count attempts, and a record that is still there must be found without that.
        let retry = if between == 0 && round < 40 { request } else { request.header("x-envoy-attempt-count", "2") };
        let status = call(&mesh, None, &retry).await?;
        assert_eq!(status, 403, "with {before} requests before it and {between} between its attempts");
    }
    assert_eq!(BTreeSet::from_iter(logged(&mesh, "real", "reason")), ["repeated".to_owned()].into());
    Ok(())
}

#[tokio::test]
async fn a_mirrored_copy_is_held_to_the_policy_and_leaves_the_run_alone() -> Result<()> {
    let mesh = mesh_with("enforce", false, "request_mirror_policies", json!([{ "cluster": "mid" }])).await?;
    let root = Open::start(&mesh, None, &front("/chain")).await?;
    let mut mid = Open::start(&mesh, Some(&root.visit), &Request::to("mid")).await?;
    let mut copy = mid.exchange.arrival().await?.unwrap();
    if mid.visit.headers["host"] == "mid-shadow" {
        std::mem::swap(&mut mid.visit, &mut copy);
    }
    assert_eq!(call(&mesh, Some(&copy), &Request::to("front")).await?, 403);
    copy.answer(200);
    assert_eq!(call(&mesh, Some(&mid.visit), &Request::to("leaf")).await?, 200);
    mid.finish(200).await?;
    assert_eq!(root.verdict().await?, "200 chain=accepted");
    pool_empties(&mesh).await
}
