use crate::*;
use safepar_conformance::spans::of_execution;

fn trace(trace: u64, calls: &[(&str, i64, i64)]) -> Vec<Span> {
    let children = (2..).zip(calls).map(|(id, &(service, start, end))| Span::new(id, 1, service, "server", start, end));
    children.chain([Span::new(1, 0, "front-end", "server", 0, 100)]).map(|span| Span { trace, ..span }).collect()
}

#[test]
fn sequences_choices_blocks_and_counts_are_written_as_they_were_seen() {
    let folder = Folder::new();
    let first = trace(
        1,
        &[
            ("pwd", 2, 4),
            ("db", 10, 14),
            ("db", 20, 24),
            ("par", 30, 50),
            ("par", 32, 50),
            ("par", 34, 50),
            ("mail", 90, 150),
        ],
    );
    let second = trace(2, &[("otp", 2, 4), ("db", 10, 14), ("cache", 26, 28), ("par", 30, 50), ("par", 32, 50)]);
    folder.write("t.json", document(Format::Otlp, &[first, second].concat()));
    let text = folder.run("safepar infer t.json").succeeded();
    assert!(
        text.contains("api front_end { service: \"front-end\" }\n")
            && text.contains("api par_2 { service: \"par\" }\n"),
        "{text}"
    );
    let body = "pwd | otp;\n    db+;\n    cache?; // in 1 of 2\n    par { par_2 >= 1 };\n    ..\n";
    assert!(text.contains(&format!("// Seen in 2 runs.\npolicy front_end = front_end {{\n    {body}}};")), "{text}");
}

#[test]
fn an_inferred_policy_compiles_without_a_warning_and_accepts_its_traces() {
    let folder = Folder::new();
    for suite in safepar_conformance::all() {
        for cases in [&suite.cases[..1], &suite.cases] {
            let spans: Vec<_> =
                (1..).zip(cases).flat_map(|(trace, case)| of_execution(trace, &case.execution, true)).collect();
            folder.write("t.json", document(Format::Zipkin, &spans));
            let output = folder.run("safepar infer t.json | tee p.safepar; safepar check p.safepar t.json");
            assert_eq!((output.status, output.err.as_str()), (0, ""), "{}", output.out);
        }
    }
}

/// Requests for `/orders/ID` that make these calls one after another, each with its status.
fn orders(runs: &[(&[(&str, u16)], u16)]) -> String {
    let mut spans = Vec::new();
    for (trace, (calls, status)) in (1..).zip(runs.iter().cycle().take(30 * runs.len())) {
        let span = |id, service, path: String, status: u16, (start, end)| {
            let span = Span { trace, ..Span::new(id, u64::from(id > 1), service, "server", start, end) };
            span.with("http.request.method", "POST").with("url.path", path).with("http.response.status_code", status)
        };
        spans.push(span(1, "shop", format!("/orders/{}", 1000 + trace), *status, (0, 100)));
        for (id, (service, status)) in (2..).zip(*calls) {
            spans.push(span(id, service, "/".to_owned(), *status, (id as i64 * 10, id as i64 * 10 + 5)));
        }
    }
    document(Format::Otlp, &spans)
}

fn inferred(traces: String) -> (Folder, String) {
    let folder = Folder::new();
    folder.write("t.json", traces);
    let text = folder.run("safepar infer t.json | tee p.safepar").succeeded();
    (folder, text)
}

#[test]
fn ids_become_variables_and_an_endpoint_never_seen_starts_no_run() {
    let (folder, text) = inferred(orders(&[(&[("cart", 200), ("pay", 200), ("cart", 200)], 200)]));
    assert!(text.contains(r#"path: "/orders/{id}""#) && text.contains("shop { cart; pay; cart }"), "{text}");
    let request = |path| Span::new(1, 0, "shop", "server", 0, 9).with("http.method", "POST").with("url.path", path);
    assert_eq!(folder.check(Format::Otlp, &[request("/orders/7")]).verdicts(), "incomplete");
    assert_eq!(folder.check(Format::Otlp, &[request("/health")]).verdicts(), "");
}

#[test]
fn an_outcome_that_gates_a_step_and_an_early_failure_are_learnt() {
    let paid: (&[_], _) = (&[("fraud", 200), ("pay", 200)], 200);
    for stopped in [(&[("fraud", 403)][..], 200), (&[("fraud", 403)], 500)] {
        let (folder, text) = inferred(orders(&[paid, stopped]));
        assert_eq!(text.contains("#[may_abort]"), stopped.1 == 500, "{text}");
        for unheard_of in [&[("fraud", 403), ("pay", 200)][..], &[("fraud", 200)]] {
            folder.write("other.json", orders(&[(unheard_of, 200)]));
            assert_eq!(folder.run("safepar check p.safepar other.json").status, 1, "{unheard_of:?} {text}");
        }
    }
}

#[test]
fn a_service_that_is_not_ascii_gets_a_readable_name() {
    let (_, text) = inferred(orders(&[(&[("größe", 200), ("订单", 200)], 200)]));
    assert!(text.contains("shop { grosse; ding_dan }"), "{text}");
}

#[test]
fn a_policy_inferred_from_half_the_traces_fits_the_rest_and_notices_a_service_cut_out() {
    let system = safepar_conformance::systems::System::new(1);
    let (folder, text) = inferred(document(Format::Zipkin, &system.traces(1..301, false)));
    let violated = |is_cut| {
        let runs = folder.check(Format::Zipkin, &system.traces(301..601, is_cut)).runs();
        runs.iter().filter(|run| run["verdict"] == "violated").count()
    };
    let (false_alarms, noticed) = (violated(false), violated(true));
    assert!(false_alarms <= 15 && noticed >= 240, "{false_alarms} and {noticed} of 300:\n{text}");
}

#[test]
fn a_route_with_no_variable_is_an_endpoint_of_its_own() {
    let request = |(trace, (route, path))| {
        let span = Span { trace, ..Span::new(1, 0, "shop", "server", 0, 9) }.with("http.method", "GET");
        span.with("http.route", route).with("url.path", path)
    };
    let routes = [("/orders/export", "/orders/export"), ("/orders/{n}", "/orders/7"), ("/*", "/health")];
    let (_, text) = inferred(document(Format::Otlp, &Vec::from_iter((1..).zip(routes).map(request))));
    assert!(["/orders/export", "/orders/{id}", "/health"].iter().all(|path| text.contains(path)), "{text}");
}
