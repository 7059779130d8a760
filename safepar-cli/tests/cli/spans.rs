//! From spans to calls.

use crate::*;
use safepar_conformance::spans::FORMATS;

#[track_caller]
pub fn assert_verdicts(policy: &str, spans: &[Span], expected: &str) {
    let folder = Folder::with_policy(policy);
    for format in FORMATS {
        let output = folder.check(format, spans);
        assert_eq!(output.verdicts(), expected, "{format:?} {}", output.err);
    }
}

pub fn root() -> Span {
    Span::new(1, 0, "a", "server", 0, 100)
}

pub fn request(id: u64, parent: u64, from: &str, to: &str, start: i64, end: i64) -> Span {
    Span::new(id, parent, from, "client", start, end).with("http.url", format!("http://{to}:80/"))
}

const LEAF: &str = "api a, b; policy p = a { b };";

#[test]
fn internal_spans_are_looked_through_unless_they_enter_a_service() {
    assert_verdicts(
        LEAF,
        &[
            root(),
            Span::new(2, 1, "a", "internal", 5, 90),
            Span::new(3, 2, "b", "internal", 10, 20),
            Span::new(4, 3, "b", "internal", 12, 14),
        ],
        "accepted",
    );
}

#[test]
fn a_client_span_with_nothing_below_is_a_call_whose_body_is_unseen() {
    let spans = [root(), request(2, 1, "a", "b", 10, 20)];
    assert_verdicts(LEAF, &spans, "accepted");
    assert_verdicts("api a, b; policy p = a;", &spans, "unexpected_call");
    assert_verdicts("api a, b; policy p = a { b { a } };", &spans, "inconclusive");
    assert_verdicts(LEAF, &[root(), request(2, 1, "a", "b", 10, 20).with("http.status_code", 503)], "inconclusive");
}

#[test]
fn database_and_messaging_spans_are_calls_only_where_an_api_names_them() {
    let query = Span::new(2, 1, "a", "client", 10, 20).named("SELECT").with("db.system", "mysql");
    let message = [
        Span::new(3, 1, "a", "producer", 30, 31).with("peer.service", "kafka"),
        Span::new(4, 3, "c", "consumer", 200, 300),
        request(5, 4, "c", "d", 210, 220),
    ];
    let spans = [&[root(), query][..], &message].concat();
    assert_verdicts("api a; policy p = a;", &spans, "accepted");
    assert_verdicts("api a, mysql; policy p = a { mysql };", &spans, "accepted");
    assert_verdicts(
        r#"api a; api select { service: "a", span: "SELECT" } policy p = a { select };"#,
        &spans,
        "accepted",
    );
    assert_verdicts("api a, kafka; policy p = a { kafka { .. } };", &spans, "accepted");
    assert_verdicts("api a, kafka, mysql; policy p = a { kafka { .. } };", &spans, "unexpected_call");
}

#[test]
fn a_sidecar_and_its_application_record_one_call() {
    let proxy = |span: Span| span.with("component", "proxy");
    let spans = [
        proxy(Span::new(1, 0, "a.shop", "server", 0, 100)),
        Span::new(2, 1, "a", "server", 1, 99),
        request(3, 2, "a", "10.0.0.7", 10, 20),
        proxy(request(4, 3, "a.shop", "10.0.0.7", 11, 19))
            .with("upstream_cluster", "outbound|80||b.shop.svc.cluster.local"),
    ];
    assert_verdicts(LEAF, &spans, "accepted");
}

#[test]
fn overlap_within_the_tolerance_is_none() {
    let folder = Folder::with_policy("api a, b, c; policy p = a { b; c };");
    let overlapping = |by: i64| {
        [
            root(),
            Span { end: 20_000 + by, ..Span::new(2, 1, "b", "server", 10, 20) },
            Span::new(3, 1, "c", "server", 20, 30),
        ]
    };
    assert_eq!(folder.check(Format::Otlp, &overlapping(1000)).verdicts(), "accepted");
    assert_eq!(folder.run("safepar check p.safepar t.json --format json --tolerance 999us").verdicts(), "overlap");
    assert_eq!(folder.check(Format::Otlp, &overlapping(1001)).verdicts(), "overlap");
    assert_eq!(folder.run("safepar check p.safepar t.json --format json --tolerance 2ms").verdicts(), "accepted");
}

#[test]
fn a_missing_span_is_inconclusive_where_it_could_change_the_verdict() {
    let (called, orphan) = (Span::new(2, 1, "b", "server", 10, 20), Span::new(9, 8, "c", "server", 30, 40));
    assert_verdicts(LEAF, &[root(), called.clone(), orphan.clone()], "inconclusive");
    assert_verdicts(LEAF, &[root(), orphan.clone()], "inconclusive");
    assert_verdicts("api a; policy p = a { .. };", &[root(), orphan.clone()], "accepted");
    assert_verdicts("api a; policy p = a;", &[root(), called.clone(), orphan.clone()], "unexpected_call");
    // Neither what called the root, nor something long after it, can lie inside it.
    assert_verdicts(
        LEAF,
        &[Span { parent: Some(7), ..root() }, called.clone(), Span::new(9, 8, "c", "server", 5000, 5001)],
        "accepted",
    );
    assert_verdicts("api c; protect c;", &[orphan], "inconclusive");
    assert_verdicts("api b; protect b;", &[root(), called], "unvouched");
}

#[test]
fn methods_paths_and_outcomes_come_from_the_attributes_that_there_are() {
    let policy = r#"api a; api get { service: "b", method: POST, path: "/shop.Cart/Get" } outcome denied { grpc: 7 }
        outcome hit { header: "x-cache" = "hit" } policy p = a { get -> denied; get -> hit };"#;
    let first = Span::new(2, 1, "b", "server", 10, 20)
        .with("rpc.system", "grpc")
        .with("rpc.service", "shop.Cart")
        .with("rpc.method", "Get");
    let second =
        Span::new(3, 1, "b", "server", 30, 40).with("http.request.method", "POST").with("url.path", "/shop.Cart//Get");
    let with = |code: &str, header, value: &str| {
        [root(), first.clone().with("rpc.grpc.status_code", code), second.clone().with(header, value)]
    };
    assert_verdicts(policy, &with("7", "http.response.header.x-cache", "hit"), "accepted");
    assert_verdicts(policy, &with("PERMISSION_DENIED", "http.response.header.x_cache", "hit"), "accepted");
    assert_verdicts(policy, &with("0", "http.response.header.x-cache", "hit"), "outcome");
    assert_verdicts(policy, &with("7", "http.response.header.x-cache", "miss"), "outcome");
    assert_verdicts(policy, &with("7", "other", "hit"), "inconclusive");
    assert_verdicts(policy, &[root(), Span::new(2, 1, "b", "server", 10, 20).named("handle")], "inconclusive");
}

#[test]
fn each_formats_own_oddities_are_read() {
    let folder = Folder::with_policy("api a, b, c; policy p = a { b { c } -> err };");
    let documents = [
        // One id for client and server, and a span in fragments.
        r#"[{"traceId":"1","id":"1","kind":"SERVER","timestamp":1000,"duration":90000,"localEndpoint":{"serviceName":"a"}},
            {"traceId":"1","id":"2","parentId":"1","kind":"CLIENT","timestamp":9000,"duration":9000,"localEndpoint":{"serviceName":"a"}},
            {"traceId":"1","id":"2","parentId":"1","kind":"SERVER","shared":true,"timestamp":500,"duration":8000,"localEndpoint":{"serviceName":"b"}},
            {"traceId":"1","id":"2","parentId":"1","tags":{"error":""},"localEndpoint":{"serviceName":"b"}},
            {"traceId":"1","id":"3","parentId":"2","kind":"SERVER","timestamp":900,"duration":10,"localEndpoint":{"serviceName":"c"}}]"#,
        // No `data`, ids that have lost their zeros, a process in the span, and a link to another trace.
        r#"{"spans":[{"traceID":"00ab","spanID":"01","startTime":0,"duration":90000,"process":{"serviceName":"a"},"references":null},
            {"traceID":"ab","spanID":"2","startTime":9000,"duration":9000.5,"processID":"p1","tags":[{"key":"error","value":true}],
             "references":[{"refType":"CHILD_OF","traceID":"cd","spanID":"9"},{"refType":"FOLLOWS_FROM","traceID":"00ab","spanID":"1"}]},
            {"traceID":"ab","spanID":"3","parentSpanID":"02","startTime":9500,"duration":0,"processID":"p2"}],
            "processes":{"p1":{"serviceName":"b"},"p2":{"serviceName":"c"}}}"#,
        // Tempo's form, base64 ids, kinds as names, a resource after its spans, and a line of metrics.
        r#"{"resourceMetrics":[{"scopeMetrics":[]}]}
           {"batches":[{"instrumentationLibrarySpans":[{"spans":[{"traceId":"AAAAAAAAAAAAAAAAAAAAAQ==","spanId":"AAAAAAAAAAE=","kind":"SPAN_KIND_SERVER",
             "startTimeUnixNano":"1000","endTimeUnixNano":90000000}]}],"resource":{"attributes":[{"key":"service.name","value":{"stringValue":"a"}}]}}]}
           {"result":{"resource_spans":[{"resource":{"attributes":[{"key":"service.name","value":{"string_value":"b"}}]},"scope_spans":[{"spans":[
             {"trace_id":"00000000000000000000000000000001","span_id":"02","parent_span_id":"AAAAAAAAAAE=","start_time_unix_nano":9000000,"end_time_unix_nano":19000000,"status":{"code":"STATUS_CODE_ERROR"}},
             {"trace_id":"1","span_id":"03","parent_span_id":"02","kind":3,"start_time_unix_nano":9500000,"end_time_unix_nano":9600000,"attributes":[{"key":"url.full","value":{"stringValue":"http://c"}}]}]}]}]}}"#,
    ];
    for document in documents {
        folder.write("t.json", document);
        let output = folder.run("safepar check p.safepar t.json --format json");
        assert_eq!((output.verdicts().as_str(), output.status), ("accepted", 0), "{document}\n{output:?}");
    }
}
