//! Envoy retries and mirrors after the filter, so one state can start several executions.

use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::Options;
use serde_json::{Value, json};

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
async fn a_retry_of_an_attempt_that_this_sidecar_has_not_seen_is_inconclusive() -> Result<()> {
    let mut mesh = mesh_with("audit", true, "retry_policy", json!({ "retry_on": "5xx", "num_retries": 200, "retry_back_off": { "base_interval": "0.2s", "max_interval": "0.2s" } })).await?;
    let root = Open::start(&mesh, None, &front("/chain")).await?;
    let mut mid = Open::start(&mesh, Some(&root.visit), &Request::to("mid")).await?;
    call(&mesh, Some(&mid.visit), &Request::to("leaf")).await?;
    mesh.restart("mid").await?;
    mid.visit = mid.exchange.arrival().await?.unwrap();
    call(&mesh, Some(&mid.visit), &Request::to("leaf")).await?;
    mid.finish(200).await?;
    assert_eq!(root.verdict().await?, "200 chain=inconclusive");
    assert_eq!(logged(&mesh, "mid", "reason"), ["missed_attempt"]);
    pool_empties(&mesh).await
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
