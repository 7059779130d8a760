//! The formats that are not one JSON document, and what only some formats can say.

use crate::*;
use safepar_conformance::exports::{console, prefixed, protobuf, stored};
use safepar_conformance::spans::trace_id;
use serde_json::json;

const POLICY: &str = "api a, b, c; policy p = a { b -> ok; c };";

fn call(id: u64, service: &str, start: i64) -> Span {
    Span::new(id, 1, service, "server", start, start + 5).with("http.response.status_code", 200)
}

fn spans() -> Vec<Span> {
    let good = [Span::new(1, 0, "a", "server", 0, 100), call(2, "b", 10), call(3, "c", 20)];
    let bad = [good[0].clone(), call(2, "b", 10)].map(|span| Span { trace: 2, ..span });
    [&good[..], &bad].concat()
}

fn check(contents: impl AsRef<[u8]>) -> Output {
    let folder = Folder::with_policy(POLICY);
    folder.write("t", contents);
    folder.run("safepar check p.safepar t --format json")
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

#[test]
fn every_export_gives_the_same_verdicts() {
    let spans = spans();
    let in_parts = |write: &dyn Fn(&[Span]) -> Vec<u8>| spans.chunks(2).flat_map(write).collect::<Vec<_>>();
    let hits = Vec::from_iter(spans.iter().map(|span| json!({ "_index": "jaeger-span", "_source": stored(span) })));
    for (name, contents) in [
        ("protobuf", protobuf(&spans)),
        ("prefixed", in_parts(&|spans| prefixed(&protobuf(spans)))),
        ("zstd", zstd(&protobuf(&spans))),
        ("zstd in parts", in_parts(&|spans| prefixed(&zstd(&protobuf(spans))))),
        ("JSON in parts", in_parts(&|spans| prefixed(&zstd(document(Format::Otlp, spans).as_bytes())))),
        ("stored", spans.iter().map(|span| format!("{}\n", stored(span))).collect::<String>().into()),
        ("search", json!({ "took": 3, "hits": { "hits": hits } }).to_string().into()),
        (
            "console among logs",
            spans.iter().map(|span| format!("[INFO] up\n{{\"log\": 1}}\n{}", console(span))).collect::<String>().into(),
        ),
        ("console", spans.iter().map(console).collect::<String>().into()),
    ] {
        let output = check(contents);
        assert_eq!((output.verdicts().as_str(), output.err.as_str()), ("accepted incomplete", ""), "{name}");
    }
}

#[test]
fn a_file_that_is_cut_anywhere_is_an_error_and_no_crash() {
    for whole in [prefixed(&protobuf(&spans())), zstd(&protobuf(&spans()))] {
        for length in (1..whole.len()).step_by(23) {
            let output = check(&whole[..length]);
            assert!(output.status == 2 && output.err.starts_with("error: t"), "{length}: {output:?}");
        }
    }
}

#[test]
fn input_with_no_span_is_named() {
    for (contents, name) in
        [("PK\x03\x04", "zip"), ("<!doctype html><html>", "HTML"), (r#"{"resourceLogs":[{}]}"#, "logs")]
    {
        let output = check(contents);
        assert!(output.status == 2 && output.err.contains(name), "{output:?}");
    }
}

fn otlp(spans: &[Span]) -> Value {
    serde_json::from_str(&document(Format::Otlp, spans)).unwrap()
}

fn span_of(document: &mut Value, service: usize) -> &mut Value {
    &mut document["resourceSpans"][service]["scopeSpans"][0]["spans"][0]
}

#[test]
fn a_file_that_says_it_is_partial_is_partial() {
    let with = |status| check(json!({ "trace": otlp(&spans()[3..]), "status": status }).to_string()).runs();
    assert_eq!(
        (&with("COMPLETE")[0]["kind"], &with("PARTIAL")[0]["reason"]),
        (&json!("incomplete"), &json!("partial"))
    );
    for sign in [json!({ "_shards": { "failed": 1 } }), json!({ "errors": [{ "msg": "timeout" }] })] {
        let mut answer = sign.clone();
        answer["data"] = json!([stored(&spans()[0])]);
        assert_eq!(check(answer.to_string()).verdicts(), "inconclusive", "{sign}");
    }
}

#[test]
fn a_link_is_followed_into_another_trace() {
    let mut spans = spans();
    spans[2] = Span { trace: 9, parent: None, ..spans[2].clone() };
    let mut document = otlp(&spans[..3]);
    assert_eq!(check(document.to_string()).verdicts(), "incomplete");
    span_of(&mut document, 2)["links"] =
        json!([1, 7].map(|trace| json!({ "traceId": trace_id(trace), "spanId": "0000000000000001" })));
    assert_eq!(check(document.to_string()).verdicts(), "accepted");
}

#[test]
fn a_time_may_be_two_words() {
    let mut document = otlp(&spans()[..3]);
    for (service, field) in (0..3).flat_map(|service| [(service, "startTimeUnixNano"), (service, "endTimeUnixNano")]) {
        let time = &mut span_of(&mut document, service)[field];
        let nanoseconds: i64 = time.as_str().unwrap().parse().unwrap();
        *time = json!({ "low": nanoseconds as i32, "high": nanoseconds >> 32 });
    }
    assert_eq!(check(document.to_string()).verdicts(), "accepted");
}
