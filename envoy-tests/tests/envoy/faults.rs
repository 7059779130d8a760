use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::{Options, Service, eventually};
use serde_json::{Value, json};

/// Three replicas of `auth`, of which the third is changed by `change`.
async fn quorum_with(mode: &str, change: impl Fn(&mut Service)) -> Result<Mesh> {
    let (module, settings) = (filter("quorum")?, settings(mode, json!({})));
    let mut third = Service {
        name: "third".to_owned(),
        aliases: vec!["auth.third".to_owned()],
        ..service(&module, "auth", &settings)
    };
    change(&mut third);
    Mesh::start(&options(), &[services(&module, "console auth run", &settings), vec![third]].concat()).await
}

fn with_third(script: &str) -> Script {
    Script::parse(script).with("third", |call| call.request.authority = Some("auth.third".to_owned()))
}

/// `with_one` is the verdict when only one of the other two approves.
async fn assert_two_of_three_suffice(mesh: &Mesh, with_one: &str) -> Result<()> {
    for (script, expected) in [
        ("console { auth * 2 | third; run }", "200 quorum=accepted"),
        ("console { auth | third; run }", &format!("403 quorum={with_one} !run")),
        ("console { auth -> 403 | third; run }", "403 quorum=violated !run"),
    ] {
        let script = with_third(script);
        assert_eq!(summary(&script, &mesh.play(&script).await?).replace(" !third", ""), expected);
    }
    pool_empties(mesh).await
}

#[tokio::test]
async fn a_quorum_survives_a_dead_replica() -> Result<()> {
    let mut mesh = quorum_with("enforce", |_| {}).await?;
    mesh.sidecars.get_mut("third").unwrap().stop();
    assert_two_of_three_suffice(&mesh, "violated").await?;
    assert_eq!(mesh.stat("quorum.lost_evidence").await?, 3);
    Ok(())
}

#[tokio::test]
async fn a_quorum_survives_a_replica_with_no_filter() -> Result<()> {
    assert_two_of_three_suffice(&quorum_with("enforce", |third| third.inbound.clear()).await?, "inconclusive").await
}

fn deny_all() -> Value {
    json!({ "name": "rbac", "typed_config": { "@type": "type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC", "rules": {} } })
}

#[tokio::test]
async fn a_refusal_by_an_earlier_or_a_later_filter_is_no_approval() -> Result<()> {
    assert_two_of_three_suffice(
        &quorum_with("enforce", |third| third.inbound.insert(0, deny_all())).await?,
        "violated",
    )
    .await?;
    let mesh = quorum_with("enforce", |third| third.inbound.push(deny_all())).await?;
    assert_eq!(play(&mesh, &with_third("console { auth | third; run }")).await?, "403 quorum=violated !third !run");
    pool_empties(&mesh).await
}

#[tokio::test]
async fn a_quorum_survives_a_slow_replica_that_envoy_or_the_caller_gives_up() -> Result<()> {
    let mesh = quorum_with("enforce", |third| _ = third.route.insert("timeout".to_owned(), "1s".into())).await?;
    let root = Open::start(&mesh, None, &Request::to("console")).await?;
    let slow = Open::start(&mesh, Some(&root.visit), &with_third("third").calls[0].request).await?;
    assert_eq!(slow.exchange.reply().await?.status, 504);
    for service in ["auth", "auth", "run"] {
        assert_eq!(call(&mesh, Some(&root.visit), &Request::to(service)).await?, 200);
    }
    assert_eq!(root.verdict().await?, "200 quorum=accepted");

    for (answers, status, verdict) in [(2, 200, "200 quorum=accepted"), (1, 403, "403 quorum=violated")] {
        let root = Open::start(&mesh, None, &Request::to("console")).await?;
        give_up(&mesh, Some(&root.visit), &Request::to("auth")).await?;
        for _ in 0..answers {
            call(&mesh, Some(&root.visit), &Request::to("auth")).await?;
        }
        assert_eq!(call(&mesh, Some(&root.visit), &Request::to("run")).await?, status);
        assert_eq!(root.verdict().await?, verdict);
    }
    pool_empties(&mesh).await
}

#[tokio::test]
async fn a_client_abort_is_inconclusive_unless_the_run_was_violated() -> Result<()> {
    let mesh = quorum_with("enforce", |_| {}).await?;
    assert_eq!(run(&mesh, "console { auth * 2; run } -> abort").await?, "aborted");
    assert_eq!(run(&mesh, "console { run } -> abort").await?, "aborted !run");
    pool_empties(&mesh).await?;
    // An aborted run's loss is the last thing that is counted.
    eventually("both aborts", async || Ok((mesh.stat("lost_evidence").await? == 2).then_some(()))).await?;
    for (verdict, count) in [("accepted", 0), ("inconclusive", 1), ("violated", 1)] {
        assert_eq!(mesh.stat(&format!("quorum.verdict.{verdict}")).await?, count, "{verdict}");
    }
    Ok(())
}

#[tokio::test]
async fn a_payment_service_that_is_down_is_a_failed_payment() -> Result<()> {
    let mut mesh = mesh(&filter("payment")?, "checkout pay ship refund", &settings("enforce", json!({}))).await?;
    let root = Open::start(&mesh, None, &Request::to("checkout")).await?;
    give_up(&mesh, Some(&root.visit), &Request::to("pay")).await?;
    assert_eq!(call(&mesh, Some(&root.visit), &Request::to("ship")).await?, 403);
    assert_eq!(root.verdict().await?, "403 paid_or_refunded=violated");
    mesh.sidecars.get_mut("pay").unwrap().stop();
    assert_eq!(run(&mesh, "checkout { pay; refund }").await?, "200 paid_or_refunded=accepted");
    assert_eq!(run(&mesh, "checkout { pay; ship }").await?, "403 paid_or_refunded=violated !ship");
    assert_eq!(run(&mesh, "checkout { pay } -> 502").await?, "502 paid_or_refunded=aborted");
    Ok(())
}

#[tokio::test]
async fn a_call_that_outlives_or_follows_its_parents_answer() -> Result<()> {
    let mesh = mesh(&assorted()?, "front mid leaf", &settings("enforce", json!({}))).await?;
    let last_call_at = |path, script, start: Option<i64>| {
        let mut script = at(path, script);
        let last = script.calls.last_mut().unwrap();
        (last.start, last.end) = (start.unwrap_or(last.start), 200);
        script
    };
    assert_eq!(play(&mesh, &last_call_at("/chain", "front { mid { leaf }; leaf }", None)).await?, "403 chain=violated");
    assert_eq!(
        play(&mesh, &last_call_at("/chain", "front { mid { leaf }; leaf }", Some(100))).await?,
        "200 chain=accepted !leaf"
    );
    assert_eq!(logged(&mesh, "front", "kind"), ["overlap", "unexpected_call"]);
    // Nothing waits for what `..` takes.
    for start in [None, Some(100)] {
        assert_eq!(play(&mesh, &last_call_at("/loose", "front { leaf; mid }", start)).await?, "200 loose=accepted");
    }
    pool_empties(&mesh).await
}

#[tokio::test]
async fn a_sidecar_that_restarts_loses_its_runs_and_takes_new_ones() -> Result<()> {
    let mut mesh = mesh(&assorted()?, "front mid leaf", &settings("enforce", json!({}))).await?;
    let root = Open::start(&mesh, None, &front("/chain")).await?;
    let mid = Open::start(&mesh, Some(&root.visit), &Request::to("mid")).await?;
    mesh.restart("mid").await?;
    assert_eq!(call(&mesh, Some(&mid.visit), &Request::to("leaf")).await?, 403);
    assert_eq!(logged(&mesh, "mid", "reason"), ["stale_handle"]);
    assert_eq!(mid.exchange.reply().await?.status, 503);
    assert_eq!(root.verdict().await?, "403 chain=inconclusive");
    assert_eq!(play(&mesh, &at("/chain", "front { mid { leaf } }")).await?, "200 chain=accepted");
    pool_empties(&mesh).await
}

#[tokio::test]
async fn runs_go_on_through_reloads_that_rotate_the_key() -> Result<()> {
    let (module, with_keys) = (assorted()?, |keys: &[&str]| settings("enforce", json!({ "key": keys })));
    let (old, new) = ("the old key, long enough", "the new key, long enough");
    let mesh = Mesh::start(
        &Options { reloadable: true, ..options() },
        &services(&module, "front mid leaf", &with_keys(&[old])),
    )
    .await?;
    let valid = at("/chain", "front { mid { leaf } }");
    for keys in [&[old, new][..], &[new, old], &[new]] {
        for service in ["front", "mid", "leaf"] {
            let root = Open::start(&mesh, None, &front("/chain")).await?;
            let mid = Open::start(&mesh, Some(&root.visit), &Request::to("mid")).await?;
            reload(&mesh, &module, service, &with_keys(keys)).await?;
            assert_eq!(call(&mesh, Some(&mid.visit), &Request::to("leaf")).await?, 200);
            mid.finish(200).await?;
            assert_eq!(root.verdict().await?, "200 chain=accepted", "{keys:?} at {service}");
            assert_eq!(play(&mesh, &valid).await?, "200 chain=accepted");
        }
    }
    reload(&mesh, &module, "leaf", &with_keys(&[old])).await?;
    assert_eq!(play(&mesh, &valid).await?, "403 chain=inconclusive");
    pool_empties(&mesh).await
}

#[tokio::test]
async fn a_full_pool_is_inconclusive_and_recovers() -> Result<()> {
    for (mode, on_inconclusive, expected) in [
        ("enforce", "deny", "403 loose=inconclusive !front"),
        ("enforce", "allow", "200 loose=inconclusive"),
        ("audit", "deny", "200 loose=inconclusive"),
    ] {
        let mesh = mesh(
            &assorted()?,
            "front leaf",
            &settings(mode, json!({ "max_runs": 3, "on_inconclusive": on_inconclusive })),
        )
        .await?;
        let mut held = Vec::new();
        for _ in 0..3 {
            held.push(Open::start(&mesh, None, &front("/loose")).await?);
        }
        assert_eq!(mesh.stat("slots_in_use").await?, 3);
        assert_eq!(play(&mesh, &at("/loose", "front { leaf }")).await?, expected);
        assert_eq!(logged(&mesh, "front", "reason"), ["pool_full"]);
        held.clear();
        pool_empties(&mesh).await?;
        assert_eq!(play(&mesh, &at("/loose", "front { leaf }")).await?, "200 loose=accepted");
    }
    Ok(())
}

#[tokio::test]
async fn a_run_past_its_deadline_is_inconclusive_and_gives_up_its_slot() -> Result<()> {
    let mesh =
        mesh(&assorted()?, "front leaf", &settings("audit", json!({ "max_runs": 1, "run_timeout": "500ms" }))).await?;
    let slow = Open::start(&mesh, None, &front("/loose")).await?;
    call(&mesh, Some(&slow.visit), &Request::to("leaf")).await?;
    let is_taken =
        async || Ok((play(&mesh, &at("/loose", "front { leaf }")).await? == "200 loose=accepted").then_some(()));
    eventually("the slot to be taken over", is_taken).await?;
    assert_eq!(slow.verdict().await?, "200 loose=inconclusive");
    pool_empties(&mesh).await
}

#[tokio::test]
async fn a_run_that_a_full_pool_lets_through_is_still_enforced() -> Result<()> {
    let settings = settings("enforce", json!({ "max_runs": 1, "on_inconclusive": "allow" }));
    let mesh = mesh(&everyday()?, "front mid leaf", &settings).await?;
    let held = Open::start(&mesh, None, &front("/guarded")).await?;
    assert_eq!(play(&mesh, &at("/guarded", "front { leaf; mid }")).await?, "200 guarded=inconclusive");
    assert_eq!(logged(&mesh, "front", "reason"), ["pool_full"]);
    assert_eq!(play(&mesh, &at("/guarded", "front { mid }")).await?, "403 guarded=violated !mid");
    assert_eq!(play(&mesh, &at("/guarded", "front { leaf -> 403; mid }")).await?, "403 guarded=violated !mid");
    for service in ["leaf", "mid"] {
        assert_eq!(call(&mesh, Some(&held.visit), &Request::to(service)).await?, 200);
    }
    assert_eq!(held.verdict().await?, "200 guarded=accepted");
    pool_empties(&mesh).await
}
