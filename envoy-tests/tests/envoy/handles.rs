//! Handles that turn up where, or when, their request is not.

use crate::*;
use safepar_envoy_tests::*;

#[tokio::test]
async fn a_handle_that_rode_a_queue_to_another_workload_is_no_context() -> Result<()> {
    for options in [istio(), options()] {
        let mesh = Mesh::start(&options, &services(&everyday()?, "front mid leaf vault", &enforcing("deny"))).await?;
        let producer = Open::start(&mesh, None, &front("/keys")).await?;
        let (baggage, consumer) =
            (producer.visit.headers["baggage"].clone(), Open::start(&mesh, None, &Request::to("mid")).await?);
        let consume =
            async |service| call(&mesh, Some(&consumer.visit), &Request::to(service).header("baggage", &baggage)).await;
        assert_eq!([consume("leaf").await?, consume("vault").await?], [200, 403]);
        assert_eq!(producer.verdict().await?, "200 keys=accepted");
        assert_eq!([consume("leaf").await?, consume("vault").await?], [200, 403]);
        assert_eq!([mesh.stat("lost_evidence").await?, mesh.stat("bad_state").await?], [0, 0]);
    }
    Ok(())
}

#[tokio::test]
async fn a_stale_handle_is_refused_unless_the_end_of_the_body_takes_any_call() -> Result<()> {
    for setting in EITHER_SETTING {
        let settings = settings("enforce", json!({ "max_runs": 1, "on_inconclusive": setting }));
        let mesh = mesh(&everyday()?, "front mid leaf", &settings).await?;
        for (path, status) in [("/branching", 403), ("/loose", 200)] {
            let mut old = Open::start(&mesh, None, &front(path)).await?;
            Open::start(&mesh, Some(&old.visit), &Request::to("leaf")).await?.finish(500).await?;
            old.visit.answer(200);
            assert_eq!(old.exchange.reply().await?.status, 200);
            for _ in 0..8 {
                assert_eq!(play(&mesh, &at("/succeeds", "front")).await?, "200 succeeds=accepted");
            }
            assert_eq!(call(&mesh, Some(&old.visit), &Request::to("mid")).await?, status, "{path} under {setting}");
            // `..` takes a call that an earlier step has named, too.
            assert_eq!(call(&mesh, Some(&old.visit), &Request::to("leaf")).await?, status, "{path} under {setting}");
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_stale_handle_of_a_request_that_had_failed_or_not_ended_is_refused_even_before_dots() -> Result<()> {
    let settings = settings("enforce", json!({ "max_runs": 1, "on_inconclusive": "allow" }));
    for hangs_up in [false, true] {
        let mesh = mesh(&everyday()?, "front mid", &settings).await?;
        let Open { exchange, mut visit } = Open::start(&mesh, None, &front("/loose")).await?;
        if hangs_up {
            drop(exchange);
        } else {
            visit.answer(200);
            assert_eq!(exchange.reply().await?.status, 403);
        }
        pool_empties(&mesh).await?;
        assert_eq!(play(&mesh, &at("/succeeds", "front")).await?, "200 succeeds=accepted");
        assert_eq!(call(&mesh, Some(&visit), &Request::to("mid")).await?, 403, "{hangs_up}");
    }
    Ok(())
}
