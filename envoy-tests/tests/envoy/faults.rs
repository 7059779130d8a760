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

async fn assert_two_of_three_suffice(mesh: &Mesh) -> Result<()> {
    for (script, expected) in [
        ("console { auth * 2 | third; run }", "200 quorum=accepted"),
        ("console { auth | third; run }", "403 quorum=inconclusive !run"),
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
    assert_two_of_three_suffice(&mesh).await?;
    assert_eq!(mesh.stat("quorum.lost_evidence").await?, 3);
    Ok(())
}

#[tokio::test]
async fn a_quorum_survives_a_replica_with_no_filter() -> Result<()> {
    assert_two_of_three_suffice(&quorum_with("enforce", |third| third.inbound.clear()).await?).await
}

fn deny_all() -> Value {
    json!({ "name": "rbac", "typed_config": { "@type": "type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC", "rules": {} } })
}

#[tokio::test]
async fn a_refusal_by_an_earlier_filter_is_a_lost_answer_and_by_a_later_one_an_error() -> Result<()> {
    assert_two_of_three_suffice(&quorum_with("enforce", |third| third.inbound.insert(0, deny_all())).await?).await?;
    let mesh = quorum_with("enforce", |third| third.inbound.push(deny_all())).await?;
    assert_eq!(play(&mesh, &with_third("console { auth | third; run }")).await?, "403 quorum=violated !third !run");
    pool_empties(&mesh).await
}

/// Makes a call and aborts it. The reset races with the caller's next call, so this waits until the sidecar has it.
async fn give_up(mesh: &Mesh, caller: &Visit, service: &str) -> Result<()> {
    let before = mesh.stat("lost_evidence").await?;
    // The visit stays open: dropping it would make its service fail, which is an answer.
    let Open { exchange, visit: _visit } = Open::start(mesh, Some(caller), &Request::to(service)).await?;
    drop(exchange);
    eventually("the reset", async || Ok((mesh.stat("lost_evidence").await? > before).then_some(()))).await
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

    for (answers, status, verdict) in [(2, 200, "200 quorum=accepted"), (1, 403, "403 quorum=inconclusive")] {
        let root = Open::start(&mesh, None, &Request::to("console")).await?;
        give_up(&mesh, &root.visit, "auth").await?;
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
    give_up(&mesh, &root.visit, "pay").await?;
    assert_eq!(call(&mesh, Some(&root.visit), &Request::to("ship")).await?, 403);
    assert_eq!(root.verdict().await?, "403 paid_or_refunded=inconclusive");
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

async fn reload(mesh: &Mesh, module: &std::path::Path, service: &str, settings: &Value) -> Result<()> {
    for direction in ["inbound", "outbound"] {
        mesh.sidecars[service].reload(&safepar_filter(module, service, direction, settings)).await?;
    }
    // Envoy counts a reload before its workers have it. They take their turns in order, so one request to each
    // worker that comes back shows that they do.
    mesh.play(&Script::parse(&format!("{service} * 4"))).await.map(drop)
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
async fn two_versions_of_a_policy_are_inconclusive_and_spare_the_others() -> Result<()> {
    let version = |body: &str| {
        fixture(
            "versioned",
            &format!("api front, leaf; policy same = front {{ leaf {{ .. }}* }}; policy changed = front {{ {body} }};"),
        )
    };
    let (old, new, audit) = (version("leaf?")?, version("leaf*")?, settings("audit", json!({})));
    let mesh = Mesh::start(
        &Options { reloadable: true, ..options() },
        &[service(&old, "front", &audit), service(&new, "leaf", &audit)],
    )
    .await?;
    assert_eq!(run(&mesh, "front { leaf }").await?, "200 same=accepted,changed=inconclusive");

    // The new version sees calls of a request that the old one will answer, which must not seem to have made none.
    let root = Open::start(&mesh, None, &Request::to("front")).await?;
    reload(&mesh, &new, "front", &audit).await?;
    for _ in 0..2 {
        call(&mesh, Some(&root.visit), &Request::to("leaf")).await?;
    }
    assert_eq!(root.verdict().await?, "200 same=inconclusive,changed=inconclusive");
    assert_eq!(run(&mesh, "front { leaf; leaf }").await?, "200 same=accepted,changed=accepted");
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
async fn huge_repeated_and_binary_headers_trap_nothing_and_audit_changes_no_answer() -> Result<()> {
    let mesh = mesh(
        &filter("bounded-write")?,
        "save write",
        &settings("audit", json!({ "context": ["baggage", "header", "tracestate", "request_id"] })),
    )
    .await?;
    let member =
        mesh.play(&Script::parse("save")).await?[0].arrived.as_ref().unwrap()["baggage"].to_str()?[..14].to_owned();
    let state = format!("x-{member}");
    let own = format!("{member}=\u{e9}%,{member}=,{member}").into_bytes();
    for value in [vec![0xff, 0xfe, b'=', 0x80], vec![b'a'; 28_000], b",,=;%,".repeat(2000), Vec::new(), own] {
        for name in [
            "baggage",
            "tracestate",
            "x-safepar-context",
            &state,
            "x-request-id",
            "traceparent",
            "grpc-status",
            "x-envoy-attempt-count",
        ] {
            for (text, forbidden) in [("save { write }", ""), ("save { write * 4 }", "accepted")] {
                let mut script = Script::parse(text);
                for (index, call) in script.calls.iter_mut().enumerate() {
                    // A call already has what its parent forwards.
                    if index == 0 || name != "baggage" {
                        call.request = call.request.clone().header(name, &value).header(name, &value);
                    }
                    call.reply = call.reply.clone().header(name, &value)?.header(name, &value)?;
                }
                let played = mesh.play(&script).await?;
                for reply in played.iter().map(|call| call.reply.as_ref().unwrap()) {
                    assert_eq!(
                        (reply.status, &reply.body[..]),
                        (200, &b"from the service"[..]),
                        "{name} of {} bytes",
                        value.len()
                    );
                }
                assert_ne!(
                    played[0].reply.as_ref().unwrap().verdict("bounded_write").unwrap(),
                    forbidden,
                    "{name} of {} bytes",
                    value.len()
                );
            }
        }
    }
    assert_eq!(run(&mesh, "save { write }").await?, "200 bounded_write=accepted");
    pool_empties(&mesh).await
}
