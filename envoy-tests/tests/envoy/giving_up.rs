//! A call that its caller gives up is an `err`, and its reset races with what the caller does next.

use crate::*;
use safepar_envoy_tests::*;
use std::time::{Duration, Instant};

#[tokio::test]
async fn a_call_that_was_given_up_may_be_retried_as_often_as_the_policy_says() -> Result<()> {
    for setting in EITHER_SETTING {
        let (mesh, leaf) = (mesh(&everyday()?, "front leaf", &enforcing(setting)).await?, Request::to("leaf"));
        for (policy, verdict) in [("retry", "accepted"), ("strict", "inconclusive")] {
            let root = Open::start(&mesh, None, &front(&format!("/{policy}"))).await?;
            give_up(&mesh, Some(&root.visit), &leaf).await?;
            assert_eq!(call(&mesh, Some(&root.visit), &leaf).await?, 200);
            assert_eq!(root.verdict().await?, format!("200 {policy}={verdict}"));

            let root = Open::start(&mesh, None, &front(&format!("/{policy}"))).await?;
            for _ in 0..2 {
                give_up(&mesh, Some(&root.visit), &leaf).await?;
            }
            assert_eq!(call(&mesh, Some(&root.visit), &leaf).await?, 403);
            assert_eq!(root.verdict().await?, format!("403 {policy}=violated"));
        }
        pool_empties(&mesh).await?;
    }
    Ok(())
}

/// Does something, and waits until the sidecar of `front` has counted it.
async fn until_counted<T>(mesh: &Mesh, counter: &str, act: impl FnOnce() -> T) -> Result<(T, Instant)> {
    let count = async || anyhow::Ok(sidecar(mesh, "front").stats(counter).await?.values().sum::<u64>());
    let (before, start, result) = (count().await?, Instant::now(), act());
    eventually(counter, async || Ok((count().await? > before).then_some(()))).await?;
    Ok((result, start))
}

const CALLS: &str = "http.outbound.downstream_rq_total";
const ANSWERS: &str = "upstream_rq_200";

/// Plays the race until it has had enough rounds in which the reset came well within the filter's 50 ms. The others
/// prove nothing, so a busy machine makes this longer and not wrong.
async fn race(mut round: impl AsyncFnMut() -> Result<(Duration, String)>) -> Result<()> {
    let mut close = 0;
    eventually("close races", async || {
        let (lead, verdict) = round().await?;
        if lead < Duration::from_millis(35) {
            assert_eq!(verdict, "200 retry=accepted", "the reset came within {lead:?}");
            close += 1;
        }
        Ok((close == 10).then_some(()))
    })
    .await
}

#[tokio::test]
async fn a_call_that_overtakes_the_reset_is_no_overlap() -> Result<()> {
    let (mesh, leaf) = (mesh(&everyday()?, "front leaf", &enforcing("deny")).await?, Request::to("leaf"));
    race(async || {
        let root = Open::start(&mesh, None, &front("/retry")).await?;
        let Open { exchange, mut visit } = Open::start(&mesh, Some(&root.visit), &leaf).await?;
        let (second, start) = until_counted(&mesh, CALLS, || mesh.send(Some(&root.visit), &leaf)).await?;
        drop(exchange);
        visit.abandoned().await?;
        let (lead, mut second) = (start.elapsed(), second?);
        second.arrival().await?.iter_mut().for_each(|visit| visit.answer(200));
        second.reply().await?;
        Ok((lead, root.verdict().await?))
    })
    .await?;
    pool_empties(&mesh).await
}

#[tokio::test]
async fn an_answer_that_overtakes_the_reset_is_no_overlap() -> Result<()> {
    let mesh = mesh(&everyday()?, "front leaf", &enforcing("deny")).await?;
    race(async || {
        let mut root = Open::start(&mesh, None, &front("/retry")).await?;
        let Open { exchange, mut visit } = Open::start(&mesh, Some(&root.visit), &Request::to("leaf")).await?;
        let ((), start) = until_counted(&mesh, ANSWERS, || root.visit.answer(200)).await?;
        drop(exchange);
        visit.abandoned().await?;
        Ok((start.elapsed(), root.verdict().await?))
    })
    .await?;
    pool_empties(&mesh).await
}

#[tokio::test]
async fn a_true_overlap_is_one_even_if_the_earlier_call_returns_at_once() -> Result<()> {
    let mesh = mesh(&everyday()?, "front mid leaf", &enforcing("allow")).await?;
    for _ in 0..10 {
        let root = Open::start(&mesh, None, &front("/any")).await?;
        let first = Open::start(&mesh, Some(&root.visit), &Request::to("leaf")).await?;
        // Envoy counts a stream before it has read its headers, which here come in one piece.
        let (second, _) = until_counted(&mesh, CALLS, || mesh.send(Some(&root.visit), &Request::to("mid"))).await?;
        first.finish(200).await?;
        assert!(second?.arrival().await?.is_none());
        assert_eq!(root.verdict().await?, "403 any=violated");
    }
    assert_eq!(mesh.stat("any.violation.overlap").await?, 10);
    pool_empties(&mesh).await
}
