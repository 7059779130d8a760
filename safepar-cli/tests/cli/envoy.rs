//! `safepar try`, and `safepar check` against the filter.

use crate::*;
use anyhow::Result;
use safepar_conformance::spans::trace_id;
use safepar_envoy_tests::*;
use safepar_mesh::{Mesh, Request, Script, Service, eventually};
use serde_json::json;

/// The case studies have the conformance cases besides.
#[test]
fn the_examples_of_the_filters_hold_in_envoy_in_both_modes() {
    let folder = with_tools();
    for name in [
        "safe-delete",
        "reviewed-delete",
        "four-eyes",
        "vault",
        "personal-data",
        "payment",
        "bounded-calls",
        "agent-tools",
        "mcp-agent",
        "bookinfo",
        "hotel-search",
    ] {
        for mode in ["audit", "enforce", "enforce --proxy"] {
            let text = folder.run(&format!("safepar try $FILTERS/{name} --mode {mode}")).succeeded();
            assert!(
                text.contains("Envoy agrees with") && text.contains("=accepted") && text.contains("logged a violation"),
                "{text}"
            );
            assert_eq!(text.contains("403  refused before it reached its service"), mode != "audit", "{text}");
        }
    }
}

#[test]
fn try_plays_a_native_module() {
    let text = with_tools().run("safepar try $FILTERS/safe-delete --native").succeeded();
    assert!(
        text.contains("Envoy agrees with") && text.contains("403  refused before it reached its service"),
        "{text}"
    );
}

#[test]
fn try_plays_the_runs_of_a_trace() {
    let folder = with_tools();
    let calls = |trace, second| {
        [(1, 0, "gateway", 0, 99), (2, 1, "download", 5, 90), (3, 2, second, 10, 20), (4, 2, "db", 30, 40)].map(
            |(id, parent, service, start, end)| Span { trace, ..Span::new(id, parent, service, "server", start, end) },
        )
    };
    folder.write("t.json", document(Format::Otlp, &[calls(1, "authenticate"), calls(2, "stranger")].concat()));
    let output = folder.run("safepar try $FILTERS/download t.json");
    assert_eq!(output.status, 1, "{output:?}");
    for part in ["200  download=accepted", "stranger   403  refused", "2 executions played: 1 with a violation"] {
        assert!(output.out.contains(part), "{}", output.out);
    }
    assert_eq!(folder.run("safepar try $FILTERS/quorum t.json").status, 3);
}

const EVERY_FORM: &str = "api r, a, b, c, m; ignore m; let tree = !c { tree* };
    policy sequence = r { a -> { ok => b { .. }*, err => _? }; c? };
    policy open = r { par { a { b? } -> ok >= 1, c { .. } <= 1, .. }; b? };
    policy branches = r { par { (a { .. }; b { .. }?) in 1..=2, c { tree* } <= 2 } };
    policy clean = r { .. without c };
    #[may_abort] policy aborts = r { (a { b? } -> ok | b { .. })+; c { .. } };";

fn random_body(random: &mut fastrand::Rng, depth: u8) -> String {
    let call = |random: &mut fastrand::Rng| {
        let body = if depth > 0 && random.u8(..3) == 0 { random_body(random, depth - 1) } else { String::new() };
        format!(
            "{} {{ {body} }} -> {}",
            random.choice(["a", "a", "a", "b", "b", "c", "m", "z"]).unwrap(),
            random.choice([200, 200, 200, 500]).unwrap()
        )
    };
    (0..random.usize(..4))
        .map(|index| {
            format!(" {} {}", if index == 0 { "" } else { random.choice([";", ";", "|"]).unwrap() }, call(random))
        })
        .collect()
}

#[tokio::test]
async fn check_and_the_filter_agree_on_executions_recorded_from_the_mesh() -> Result<()> {
    let (folder, mut random) = (Folder::with_policy(EVERY_FORM), fastrand::Rng::with_seed(3));
    let mesh = mesh(&fixture("every_form", EVERY_FORM)?, "r a b c m z", &settings("audit", json!({}))).await?;
    let (mut spans, mut in_envoy, epoch) = (Vec::new(), Vec::new(), std::time::Instant::now());
    for trace in 1..=300 {
        let script = Script::parse(&format!(
            "r {{ {} }} -> {}",
            random_body(&mut random, 2),
            random.choice([200, 200, 500]).unwrap()
        ));
        let played = mesh.play(&script).await?;
        for (id, (call, played)) in (1..).zip(script.calls.iter().zip(&played)) {
            // Nanoseconds are written as microseconds, so that no two events share a time.
            let [start, end] = [played.sent, played.returned].map(|time| (time.unwrap() - epoch).as_nanos() as i64);
            let span =
                Span::new(id, call.parent.map_or(0, |parent| parent as u64 + 1), &call.request.service, "server", 0, 0);
            spans.push(Span {
                trace,
                start,
                end,
                ..span.with("http.status_code", played.reply.as_ref().unwrap().status)
            });
        }
        in_envoy.extend(
            played[0]
                .reply
                .as_ref()
                .unwrap()
                .verdicts()
                .split(',')
                .map(|verdict| format!("{} {verdict}", trace_id(trace))),
        );
    }
    folder.write("t.json", document(Format::Otlp, &spans));
    let runs = folder.run("safepar check p.safepar t.json --format json --tolerance 0").runs();
    let checked: Vec<_> = runs
        .iter()
        .map(|run| format!("{} {}={}", run["trace_id"], run["policy"], run["verdict"]).replace('"', ""))
        .collect();
    assert_eq!(checked.iter().zip(&in_envoy).find(|(checked, in_envoy)| checked != in_envoy), None);
    assert_eq!(checked.len(), 5 * 300);
    for policy in ["sequence", "open", "branches", "clean", "aborts"] {
        assert!(
            ["accepted", "violated"]
                .iter()
                .all(|verdict| checked.iter().any(|run| run.ends_with(&format!("{policy}={verdict}")))),
            "{policy}"
        );
    }
    assert!(checked.iter().any(|run| run.ends_with("aborts=aborted")));
    Ok(())
}

#[tokio::test]
async fn an_application_with_stock_opentelemetry_is_enforced_and_its_traces_get_the_same_verdicts() -> Result<()> {
    let (folder, module, enforce) = (Folder::new(), filter("quorum")?, settings("enforce", json!({})));
    let (python, instrument, apps) =
        (python_tool("python")?, python_tool("opentelemetry-instrument")?, repository().join("envoy-tests/apps"));
    let (traces, proxy) = (folder.write("traces.jsonl", ""), folder.path().join("proxy"));
    let (_collector, port) = application(
        &[python.as_ref(), apps.join("collector.py").as_ref(), traces.as_ref()],
        &folder.path().join("collector.log"),
    )
    .await?;
    let (mut processes, mut services) = (Vec::new(), Vec::new());
    for name in ["console", "auth", "run"] {
        let environment = format!(
            "OTEL_SERVICE_NAME={name} OTEL_EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:{port} OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf \
             OTEL_METRICS_EXPORTER=none OTEL_LOGS_EXPORTER=none OTEL_BSP_SCHEDULE_DELAY=50 no_proxy=127.0.0.1"
        );
        let (proxy, shop) = (format!("PROXY_FILE={}", proxy.display()), apps.join("shop.py"));
        let command = ["env", &proxy].into_iter().chain(environment.split(' ')).map(AsRef::as_ref).chain([
            instrument.as_ref(),
            python.as_ref(),
            shop.as_ref(),
        ]);
        let (process, port) = application(&command.collect::<Vec<_>>(), &folder.path().join(name)).await?;
        processes.push(process);
        services.push(Service { application: Some(port), ..service(&module, name, &enforce) });
    }
    let mesh = Mesh::start(&options(), &services).await?;
    std::fs::write(proxy, format!("http://127.0.0.1:{}", mesh.ports["console"].outbound))?;

    let cases = [
        ("auth,auth,auth/403;run", 200, "200 200 403 200", "accepted"),
        ("auth,auth/403;run;auth", 403, "refused by a SafePar policy", "violated"),
        ("auth,auth", 403, "refused by a SafePar policy", "violated"),
    ];
    for (trace, (calls, status, body, verdict)) in (1..).zip(cases) {
        let request =
            Request { path: format!("/?calls={calls}"), ..Request::to("console") }.header("baggage", "user=alice");
        let reply = mesh
            .send(None, &request.header("traceparent", format!("00-{}-00000000000000ff-01", trace_id(trace))))?
            .reply()
            .await?;
        assert_eq!((reply.status, &reply.body[..], reply.verdict("quorum")), (status, body.as_bytes(), Some(verdict)));
    }
    assert_eq!(mesh.stat("quorum.refused").await?, 4);
    // Three roots, ten calls, and eight of those at their callees.
    eventually("the spans", async || {
        Ok(Some(std::fs::read_to_string(&traces)?)
            .filter(|text| text.matches("\"spanId\"").count() == 21 && text.ends_with('\n')))
    })
    .await?;
    assert_eq!(
        folder.run("safepar check $FILTERS/quorum traces.jsonl --format json").verdicts(),
        "accepted count incomplete"
    );
    Ok(())
}
