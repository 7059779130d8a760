use crate::*;
use safepar_envoy_tests::*;
use serde_json::json;

#[tokio::test]
async fn a_call_that_cannot_lead_to_acceptance_never_reaches_its_service() -> Result<()> {
    let mesh = mesh(&filter("quorum")?, "console auth run", &settings("enforce", json!({}))).await?;
    for (script, expected) in [
        ("console { auth * 2 | auth -> 403; run }", "200 quorum=accepted"),
        ("console { auth | auth -> 403; run }", "403 quorum=violated !run"),
        // After a violation even calls that were legal are refused.
        ("console { run; auth }", "403 quorum=violated !run !auth"),
        ("console { auth * 2 }", "403 quorum=violated"),
        ("console { run } -> 500", "500 quorum=violated !run"),
        ("run", "200"),
    ] {
        assert_eq!(run(&mesh, script).await?, expected, "{script}");
    }

    let mut early = Script::parse("console { auth * 2; auth; run }");
    early.calls[3].end = early.calls[4].end;
    assert_eq!(play(&mesh, &early).await?, "403 quorum=violated !run");
    assert_eq!(logged(&mesh, "console", "kind").last().unwrap(), "overlap");

    let kept = mesh.play(&Script::parse("console -> 404")).await?.remove(0).reply.unwrap();
    assert_eq!((kept.status, &kept.body[..]), (404, &b"from the service"[..]));
    let replaced = mesh.play(&Script::parse("console")).await?.remove(0).reply.unwrap();
    assert_eq!((replaced.status, &replaced.body[..]), (403, &b"refused by a SafePar policy"[..]));
    Ok(())
}

#[tokio::test]
async fn the_fourth_write_is_refused_whichever_worker_gets_it() -> Result<()> {
    let mesh = mesh(&filter("bounded-write")?, "save write", &settings("enforce", json!({}))).await?;
    for _ in 0..30 {
        assert_eq!(run(&mesh, "save { write * 3 }").await?, "200 bounded_write=accepted");
        assert_eq!(run(&mesh, "save { write * 5 }").await?, "403 bounded_write=violated !write !write");
    }
    Ok(())
}

#[tokio::test]
async fn faults_deep_in_the_tree_are_refused_unless_a_block_may_ignore_them() -> Result<()> {
    let mesh = mesh(&assorted()?, "front mid leaf", &settings("enforce", json!({}))).await?;
    for (path, script, expected) in [
        ("/chain", "front { mid { leaf }; leaf }", "200 chain=accepted"),
        ("/chain", "front { mid { leaf { mid } }; leaf }", "403 chain=violated !mid !leaf"),
        ("/banned", "front", "403 chain=violated !front"),
        ("/soft", "front { mid { leaf } | mid { mid; leaf { leaf } } | leaf { mid } }", "200 soft=accepted"),
        ("/soft", "front { mid { mid } }", "403 soft=violated"),
        ("/other", "front { mid { mid } }", "200"),
    ] {
        assert_eq!(play(&mesh, &at(path, script)).await?, expected, "{path} {script}");
    }
    Ok(())
}

#[tokio::test]
async fn each_policy_has_its_own_verdict_and_mode() -> Result<()> {
    let mesh =
        mesh(&assorted()?, "front mid leaf", &settings("audit", json!({ "mode": { "second": "enforce" } }))).await?;
    for (script, expected) in [
        ("front { leaf; mid }", "200 first=accepted,second=accepted"),
        ("front { mid; leaf }", "200 first=violated,second=accepted"),
        ("front { leaf }", "403 first=accepted,second=violated"),
    ] {
        assert_eq!(play(&mesh, &at("/both", script)).await?, expected, "{script}");
    }
    Ok(())
}

#[tokio::test]
async fn a_thousand_concurrent_branches_are_counted_exactly() -> Result<()> {
    let options = safepar_mesh::Options { workers: 4, ..options() };
    let mesh = Mesh::start(&options, &services(&assorted()?, "front leaf", &settings("enforce", json!({})))).await?;
    for (branches, expected) in
        [(1000, "200 wide=accepted"), (999, "403 wide=violated"), (1001, "403 wide=violated !leaf")]
    {
        assert_eq!(play(&mesh, &at("/wide", &format!("front {{ leaf * {branches} }}")).over_http2()).await?, expected);
    }
    pool_empties(&mesh).await
}

#[tokio::test]
async fn a_protected_api_takes_only_calls_that_a_run_vouches_for() -> Result<()> {
    let mesh = mesh(&filter("vault")?, "billing gateway vault other", &settings("enforce", json!({}))).await?;
    for (script, expected) in [
        ("billing { vault | gateway { vault } }", "200 billing_reads_vault=accepted"),
        ("vault", "403 protect_vault=violated !vault"),
        ("other { gateway { vault } }", "200 !vault"),
        ("billing { other { gateway { vault } } }", "200 billing_reads_vault=accepted !vault"),
    ] {
        assert_eq!(run(&mesh, script).await?, expected, "{script}");
    }
    let dropped =
        Script::parse("billing { gateway { vault } }").with("vault", |call| call.request.drops_context = true);
    assert_eq!(play(&mesh, &dropped).await?, "200 billing_reads_vault=accepted !vault");
    assert_eq!(mesh.stat("protect_vault.violation.unvouched").await?, 4);
    assert_eq!(mesh.stat("protect_vault.verdict.accepted").await?, 2);
    Ok(())
}
