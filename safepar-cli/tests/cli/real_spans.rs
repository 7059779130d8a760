//! What real instrumentation records, beside the one span for each call.

use crate::spans::{assert_verdicts, request, root};
use crate::*;

const LEAF: &str = "api a, b; policy p = a { b };";

fn served(id: u64, parent: u64, service: &str, start: i64, end: i64) -> Span {
    Span::new(id, parent, service, "server", start, end).with("http.method", "GET").with("http.target", "/")
}

fn reason(policy: &str, spans: &[Span]) -> Value {
    Folder::with_policy(policy).check(Format::Otlp, spans).runs()[0]["reason"].clone()
}

#[test]
fn an_api_names_the_host_or_the_service_that_was_reached() {
    let spans = [root(), request(2, 1, "a", "b", 10, 20), served(3, 2, "b-server", 11, 19)];
    assert_verdicts(LEAF, &spans, "accepted");
    assert_verdicts("api a, b; policy p = a { .. without b };", &spans, "unexpected_call");
    assert_verdicts(r#"api a; api b { service: "b-server" } policy p = a { b };"#, &spans, "accepted");
}

#[test]
fn an_address_may_be_any_api_that_fits_the_rest() {
    let spans = [root(), request(2, 1, "a", "10.0.0.7", 10, 20).with("http.method", "GET")];
    let ban = |method| format!("api a; api b {{ method: {method} }} policy p = a {{ par {{ b {{ .. }} == 0, .. }} }};");
    assert_eq!(reason(&ban("GET"), &spans), "unknown_peer");
    assert_verdicts(&ban("DELETE"), &spans, "accepted");
}

#[test]
fn one_request_is_one_call_however_many_spans_it_leaves() {
    let (client, server) = (request(2, 1, "a", "b", 10, 20), served(3, 2, "b", 11, 19));
    let proxy = |span: Span| span.with("component", "proxy").with("upstream_cluster", "inbound|80||");
    for more in [
        vec![server.clone(), served(4, 3, "b", 12, 18).named("GET /")],
        vec![server.clone(), Span::new(4, 3, "b", "server", 12, 18).named("handler")],
        vec![Span { parent: Some(1), ..server.clone() }],
        vec![proxy(server.clone()), proxy(Span::new(4, 3, "b", "client", 12, 18).named("router inbound|80|| egress"))],
    ] {
        assert_verdicts(LEAF, &[&[root(), client.clone()], &more[..]].concat(), "accepted");
    }
    assert_verdicts(LEAF, &[root(), client.clone(), server, request(4, 1, "a", "b", 30, 40)], "unexpected_call");
}

#[test]
fn a_callee_with_no_span_proves_nothing_unless_it_is_external() {
    let spans = [root(), request(2, 1, "a", "b", 10, 20)];
    assert_eq!(reason("api a, c; policy p = a { .. without c };", &spans), "no_span");
    assert_verdicts("api a, c; api b { external } policy p = a { .. without c };", &spans, "accepted");
}

#[test]
fn each_way_to_say_that_a_call_has_failed_or_not_is_read() {
    let policy = r#"api a; api b { method: POST, path: "/pay" } policy p = a { b -> ok };"#;
    let call = || Span::new(2, 1, "b", "server", 10, 20).named("handle");
    let plain = || call().with("http.method", "POST").with("http.target", "/pay");
    let micrometer =
        |status| call().with("method", "POST").with("uri", "/pay").with("status", status).with("outcome", "X");
    for (span, expected) in [
        (plain().with("error", "unset"), "accepted"),
        (plain().with("error", "false"), "accepted"),
        (plain().with("error", "true"), "outcome"),
        (plain().with("error.type", "timeout"), "outcome"),
        (micrometer(200), "accepted"),
        (micrometer(402), "outcome"),
    ] {
        assert_verdicts(policy, &[root(), span], expected);
    }
}

#[test]
fn a_route_is_a_template_and_a_real_path_wins_over_it() {
    let policy = r#"api a; api b { path: "/rows/prod" } policy p = a { par { b { .. } == 0, .. } };"#;
    let call = |route| Span::new(2, 1, "b", "server", 10, 20).with("http.method", "GET").with("http.route", route);
    for route in ["/rows/{id}", "GET /rows/{id}", "/rows/"] {
        assert_eq!(reason(policy, &[root(), call(route)]), "unknown_request", "{route}");
    }
    assert_verdicts(policy, &[root(), call("/users/:id")], "accepted");
    assert_verdicts(policy, &[root(), call("/rows/{id}").with("http.url", "http://b/rows/prod")], "count");
    assert_verdicts(policy, &[root(), call("/rows/{id}").with("url.path", "/rows/test")], "accepted");
}

#[test]
fn on_one_clock_a_call_inside_another_overlaps_it_however_short_they_are() {
    let short = |id, to, start, end| Span { start, end, ..request(id, 1, "a", to, 0, 0) };
    let with = |start| [root(), short(2, "b", 1000, 1600), short(3, "c", start, start + 200)];
    assert_verdicts("api a, b, c; policy p = a { b; c };", &with(1100), "overlap");
    assert_verdicts("api a, b, c; policy p = a { b; c };", &with(1600), "accepted");
}

#[test]
fn one_request_is_one_call_where_no_client_span_says_so() {
    let server = served(2, 1, "b", 10, 90);
    for more in [
        vec![served(3, 2, "b", 10, 89)],
        vec![served(3, 1, "b", 11, 89).named("GET /")],
        vec![
            Span::new(3, 2, "b", "server", 20, 60).named("tool"),
            Span::new(4, 3, "b", "server", 30, 40).named("tool"),
        ],
    ] {
        assert_verdicts(LEAF, &[&[root(), server.clone()], &more[..]].concat(), "accepted");
    }
    for other_call in [served(3, 2, "b", 20, 60), served(3, 1, "b", 11, 89)] {
        assert_verdicts(LEAF, &[root(), server.clone(), other_call], "unexpected_call");
    }
}

#[test]
fn a_context_in_a_requests_body_makes_no_second_call() {
    let spans = [
        root(),
        Span::new(2, 1, "a", "client", 9, 51).named("send tools/call"),
        request(3, 2, "a", "b", 10, 50),
        served(4, 3, "b", 11, 49),
        Span::new(5, 2, "b", "server", 12, 48).named("tools/call"),
        request(6, 5, "b", "c", 20, 30),
    ];
    assert_verdicts("api a, b, c; policy p = a { b { c } };", &spans, "accepted");
}

#[test]
fn a_retry_is_no_twin_of_the_call_that_failed() {
    let failed = request(2, 1, "a", "b", 5, 20).with("http.status_code", 503);
    assert_verdicts(LEAF, &[root(), failed, served(3, 1, "b", 30, 40)], "unexpected_call");
}

#[test]
fn a_host_that_is_passed_on_names_no_callee() {
    let with_host = |id, service, start, end| served(id, id - 1, service, start, end).with("server.address", "a");
    let spans = [with_host(1, "a", 0, 100), with_host(2, "b", 10, 50), with_host(3, "c", 20, 30)];
    assert_verdicts("api a, b; policy p = a { b { .. } };", &spans, "accepted");
}

#[test]
fn a_span_that_is_its_own_parent_proves_nothing() {
    assert_eq!(reason(LEAF, &[Span { parent: Some(1), ..root() }]), "circle");
}
