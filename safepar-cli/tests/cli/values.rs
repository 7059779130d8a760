//! Values and conditions in traces.

use crate::spans::assert_verdicts;
use crate::*;

const FOUR_EYES: &str = r#"api wire { path: "/wires/{id}" } api sign { query: "wire" = "{id}", header: "x-officer" = "{officer}" }
    policy p = wire(id) { par { sign(id) >= 2 by officer, .. } };"#;

fn trace(signs: [(&str, Option<&str>); 2]) -> Vec<Span> {
    let sign = |(id, (query, officer)): (u64, (&str, Option<&str>))| {
        let span = Span::new(id, 1, "sign", "server", 10, 20).with("url.path", "/").with("url.query", query);
        officer.into_iter().fold(span, |span, officer| span.with("http.request.header.x_officer", officer))
    };
    let root = Span::new(1, 0, "wire", "server", 0, 100).with("http.url", "http://wire/wires/%37");
    (2..).zip(signs).map(sign).chain([root]).collect()
}

#[test]
fn values_come_from_the_path_the_query_and_the_headers_that_are_recorded() {
    for (second, expected) in [
        (("wire=7", Some("bob")), "accepted"),
        (("wire=7", Some(r#"["bob"]"#)), "accepted"),
        (("wire=7", Some("ann")), "count"),
        (("wire=8", Some("bob")), "count"),
        (("", Some("bob")), "count"),
        (("wire=7", Some(r#"["bob","eve"]"#)), "count"),
        (("wire=7", None), "inconclusive"),
        (("wire=Redacted", Some("bob")), "inconclusive"),
    ] {
        assert_verdicts(FOUR_EYES, &trace([("wire=7", Some("ann")), second]), expected);
    }
}

#[test]
fn the_explanation_the_report_and_the_graph_show_values() {
    let folder = Folder::with_policy(FOUR_EYES);
    folder.check(Format::Otlp, &trace([("wire=7", Some("ann")), ("wire=%1b%3Cb%3E", Some("bob"))]));
    let text = folder.run("safepar check p.safepar t.json --html r.html").out;
    let row =
        r#"|| sign(id: "\u{1b}<b>", officer: "bob")   did not count: expected `id` to be the same as the earlier `id`"#;
    assert!(text.contains(r#"wire(id: "7")"#) && text.contains(row), "{text}");
    assert!(folder.run("cat r.html").out.contains("sign(id: &quot;\\u{1b}&lt;b&gt;&quot;"));
    let graph = folder.run("safepar graph p.safepar").succeeded();
    assert!(graph.contains("call sign(id), push") && graph.contains("join arm 0 >= 2 by officer, .."), "{graph}");
}

#[test]
fn a_condition_decides_the_api_where_the_span_has_it() {
    let policy =
        r#"api a; api drop { service: "b", query: "do" = "drop" } policy p = a { par { drop { .. } == 0, .. } };"#;
    for (key, value, expected) in [
        ("http.target", "/?do=list", "accepted"),
        ("http.target", "/?do=drop", "count"),
        ("http.target", "/?do=list&do=drop", "value"),
        ("http.path", "/", "inconclusive"),
    ] {
        let spans = [Span::new(1, 0, "a", "server", 0, 100), Span::new(2, 1, "b", "server", 10, 20).with(key, value)];
        assert_verdicts(policy, &spans, expected);
    }
}
