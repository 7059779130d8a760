use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::Service;
use safepar_mesh::config::module_filter;
use serde_json::json;

#[tokio::test]
async fn counters_tell_verdicts_kinds_and_refusals() -> Result<()> {
    for (mode, counted, idle) in [("enforce", "refused", "would_refuse"), ("audit", "would_refuse", "refused")] {
        let mesh = mesh(&filter("quorum")?, "console auth run", &settings(mode, json!({}))).await?;
        for script in [
            "console { auth * 2; run }",
            "console { auth; run } -> 500",
            "console { auth * 2 }",
            "console { auth * 2; run { auth } } -> 500",
        ] {
            run(&mesh, script).await?;
        }
        for (metric, count) in [
            ("verdict.accepted", 1),
            ("verdict.violated", 3),
            ("verdict.aborted", 0),
            ("verdict.inconclusive", 0),
            ("violation.count", 1),
            ("violation.incomplete", 1),
            ("violation.unexpected_call", 1),
            ("violation.overlap", 0),
            ("lost_evidence", 0),
            (counted, 3),
            (idle, 0),
        ] {
            assert_eq!(
                mesh.stat(&format!("wasmcustom.safepar.policy.quorum.{metric}")).await?,
                count,
                "{mode} {metric}"
            );
        }
        assert_eq!(mesh.stat("wasmcustom.safepar.filter.quorum.slots").await?, 3 * 4096);
    }
    Ok(())
}

#[tokio::test]
async fn a_violation_is_one_json_line_in_which_request_text_stays_text() -> Result<()> {
    let mut services =
        services(&filter("safe-delete")?, "console audit-log review approve", &settings("audit", json!({})));
    services[1].aliases.push("stranger".to_owned());
    let mesh = Mesh::start(&options(), &services).await?;
    let delete = |script, id: &[u8]| {
        let mut script = at("/databases/x", script);
        script.calls[0].request.method = "DELETE".to_owned();
        for call in &mut script.calls {
            call.request = call
                .request
                .clone()
                .header("x-request-id", id)
                .header("traceparent", "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01");
        }
        script
    };
    play(&mesh, &delete("console { audit-log; review { approve } | review }", b"r1")).await?;
    let hostile = delete("console { audit-log; review }", b"\",\"kind\":\"x\\ \xff\xe2\x80\xa8{}%s")
        .with("audit-log", |call| call.request.authority = Some("stranger".to_owned()));
    play(&mesh, &hostile).await?;
    let line = |kind, call, expected, id| {
        json!({ "safepar": "violation", "policy": "safe_delete", "kind": kind, "call": call, "expected": expected,
            "service": "console", "trace_id": "0af7651916cd43dd8448eb211c80319c", "request_id": id })
    };
    let expected = [
        line("count", "delete", "1 of at least 2 approved", "r1"),
        line("unexpected_call", "stranger", "log", "\",\"kind\":\"x\\ \u{fffd}\u{2028}{}%s"),
    ];
    assert_eq!(mesh.sidecars.values().flat_map(|sidecar| sidecar.reports()).collect::<Vec<_>>(), expected);
    assert!(mesh.sidecars["console"].log().is_ascii());
    Ok(())
}

#[tokio::test]
async fn log_lines_are_limited_and_counters_are_not() -> Result<()> {
    let mesh = mesh(&filter("quorum")?, "console", &settings("audit", json!({}))).await?;
    let started = std::time::Instant::now();
    mesh.play(&Script::parse("console * 600").over_http2()).await?;
    let (seconds, lines) = (started.elapsed().as_secs() + 2, mesh.sidecars["console"].reports().len() as u64);
    assert!((10..=2 * 10 * seconds).contains(&lines), "{lines} lines in {seconds} s");
    assert_eq!((mesh.stat("violation.incomplete").await?, mesh.stat("log_lines_dropped").await?), (600, 600 - lines));
    Ok(())
}

#[tokio::test]
async fn a_bad_configuration_refuses_the_load_and_says_why() -> Result<()> {
    let module = filter("quorum")?;
    for (settings, message) in [
        (json!({ "service": "a", "mod": "audit" }), "unknown key `mod`"),
        (json!({ "service": "a", "max_runs": "many" }), "`max_runs` must be a whole number"),
        (json!({ "service": "a", "mode": "enforce" }), "needs a `key`"),
        (json!({}), "`service` is not set"),
    ] {
        let service = Service {
            name: "a".to_owned(),
            inbound: vec![module_filter("safepar", &module, &settings, "FAIL_CLOSED")],
            ..Service::default()
        };
        let error = format!("{:#}", Mesh::start(&options(), &[service]).await.err().unwrap());
        assert!(error.contains(message), "{error}");
    }
    Ok(())
}

#[tokio::test]
async fn a_mode_for_a_policy_that_the_module_lacks_loads_with_a_warning() -> Result<()> {
    let settings = settings("audit", json!({ "mode": { "not_there_yet": "audit", "*": "enforce" } }));
    let mesh = mesh(&filter("quorum")?, "console auth run", &settings).await?;
    assert_eq!(run(&mesh, "console { auth * 2; run }").await?, "200 quorum=accepted");
    assert_eq!(run(&mesh, "console { run }").await?, "403 quorum=violated !run");
    let log = mesh.sidecars["console"].log();
    assert!(log.lines().any(|line| line.contains("[warning]") && line.contains("not_there_yet")), "{log}");
    Ok(())
}

#[tokio::test]
async fn istios_tag_rules_garble_no_metric_and_other_names_stay() -> Result<()> {
    let module =
        fixture("tagged", "api front; policy never_cache = front; policy component = front; policy plain = front;")?;
    for (options, joint) in [(istio(), '_'), (options(), '.')] {
        let mesh = Mesh::start(&options, &services(&module, "front", &enforcing("deny"))).await?;
        run(&mesh, "front").await?;
        let scraped = mesh.sidecars["front"].prometheus("safepar.policy").await?;
        for (policy, joint) in [("never_cache", joint), ("component", joint), ("plain", '.')] {
            assert_eq!(mesh.stat(&format!("safepar.policy.{policy}{joint}verdict.accepted")).await?, 1);
            assert!(scraped.contains(&format!("safepar_policy_{policy}_verdict_accepted{{}} 1")), "{scraped}");
        }
        assert!(!scraped.contains("=\""), "{scraped}");
    }
    Ok(())
}

#[tokio::test]
async fn a_configured_direction_wins_and_the_verdict_header_is_off_by_default() -> Result<()> {
    let settings = json!({ "service": "console", "direction": "inbound" });
    let inbound_on_outbound = vec![module_filter("safepar", &filter("quorum")?, &settings, "FAIL_CLOSED")];
    let mesh = Mesh::start(
        &options(),
        &[Service { name: "a".to_owned(), outbound: inbound_on_outbound, ..Service::default() }],
    )
    .await?;
    let played = mesh.play(&Script::parse("a { a }")).await?;
    assert_eq!((played[1].reply.as_ref().unwrap().verdicts(), mesh.stat("verdict.violated").await?), ("", 1));
    Ok(())
}
