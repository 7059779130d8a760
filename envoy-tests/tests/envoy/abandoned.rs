//! An application goes on when its client has gone, and so does its run.

use crate::*;
use safepar_envoy_tests::*;

async fn statuses<const N: usize>(mesh: &Mesh, caller: &Visit, services: [&str; N]) -> Result<[u16; N]> {
    let mut statuses = [0; N];
    for (status, service) in statuses.iter_mut().zip(services) {
        *status = call(mesh, Some(caller), &Request::to(service)).await?;
    }
    Ok(statuses)
}

#[tokio::test]
async fn calls_after_a_client_hangs_up_are_judged_as_before() -> Result<()> {
    for setting in EITHER_SETTING {
        let mesh = mesh(&everyday()?, "front mid leaf vault", &enforcing(setting)).await?;
        let Open { exchange, mut visit } = Open::start(&mesh, None, &front("/guarded")).await?;
        assert_eq!(statuses(&mesh, &visit, ["leaf"]).await?, [200]);
        drop(exchange);
        visit.abandoned().await?;
        counts(&mesh, "guarded.verdict.inconclusive", 1).await?;
        pool_empties(&mesh).await?;
        assert_eq!(statuses(&mesh, &visit, ["mid", "mid"]).await?, [200, 403]);

        for (path, calls, expected) in [
            ("/guarded", ["leaf", "mid"], [200, 200]),
            ("/guarded", ["mid", "leaf"], [403, 403]),
            ("/keys", ["vault", "leaf"], [200, 403]),
        ] {
            let visit = give_up(&mesh, None, &front(path)).await?;
            pool_empties(&mesh).await?;
            assert_eq!(statuses(&mesh, &visit, calls).await?, expected, "{path} {calls:?}");
        }
        counts(&mesh, "guarded.verdict.inconclusive", 3).await?;
        counts(&mesh, "guarded.verdict.violated", 0).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_callee_that_was_given_up_is_held_to_its_body() -> Result<()> {
    for setting in EITHER_SETTING {
        let mesh = mesh(&everyday()?, "front mid leaf", &enforcing(setting)).await?;
        let root = Open::start(&mesh, None, &front("/deep")).await?;
        let mid = give_up(&mesh, Some(&root.visit), &Request::to("mid")).await?;
        assert_eq!(statuses(&mesh, &mid, ["leaf"; 3]).await?, [200, 200, 403]);
    }
    Ok(())
}

#[tokio::test]
async fn calls_after_envoy_has_answered_for_a_slow_application_are_judged_as_before() -> Result<()> {
    let mut services = services(&everyday()?, "front mid leaf", &enforcing("deny"));
    services[0].inbound_route.insert("timeout".to_owned(), "1s".into());
    let mesh = Mesh::start(&options(), &services).await?;
    let Open { exchange, visit } = Open::start(&mesh, None, &front("/guarded")).await?;
    assert_eq!(exchange.reply().await?.status, 504);
    pool_empties(&mesh).await?;
    assert_eq!(statuses(&mesh, &visit, ["leaf", "mid", "mid"]).await?, [200, 200, 403]);
    Ok(())
}

#[tokio::test]
async fn abandoned_slots_give_way_only_when_the_pool_is_short() -> Result<()> {
    let mesh = mesh(&everyday()?, "front mid leaf", &settings("enforce", json!({ "max_runs": 4 }))).await?;
    let valid = at("/guarded", "front { leaf; mid }");
    let visit = give_up(&mesh, None, &front("/guarded")).await?;
    for _ in 0..20 {
        assert_eq!(play(&mesh, &valid).await?, "200 guarded=accepted");
    }
    assert_eq!(statuses(&mesh, &visit, ["leaf", "mid"]).await?, [200, 200]);
    for _ in 0..12 {
        give_up(&mesh, None, &front("/guarded")).await?;
        pool_empties(&mesh).await?;
    }
    let together = futures_util::future::try_join_all((0..4).map(|_| play(&mesh, &valid))).await?;
    assert_eq!(together, ["200 guarded=accepted"; 4]);
    Ok(())
}
