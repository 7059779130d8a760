use crate::*;
use safepar_conformance::spans::{FORMATS, of_execution, trace_id};

#[test]
fn the_conformance_cases_get_their_verdicts_in_every_format_and_any_order() {
    let mut random = fastrand::Rng::with_seed(1);
    for suite in safepar_conformance::all() {
        let folder = Folder::with_policy(&suite.policy);
        // Each case twice: with server spans alone, and with client spans and clocks that disagree.
        let cases = || (1..).zip(suite.cases.iter().flat_map(|case| [(case, false), (case, true)]));
        let mut spans: Vec<_> = cases()
            .flat_map(|(trace, (case, with_clients))| of_execution(trace, &case.execution, with_clients))
            .collect();
        for format in FORMATS {
            random.shuffle(&mut spans);
            let output = folder.check(format, &spans);
            let runs = output.runs();
            for (trace, (case, _)) in cases() {
                let outermost = runs.iter().find(|run| run["trace_id"] == trace_id(trace)).unwrap();
                assert_eq!(outermost["verdict"], case.verdict, "{format:?} {} {:?}", suite.policy, case.execution);
            }
            assert_eq!(output.status, i32::from(runs.iter().any(|run| run["verdict"] == "violated")));
        }
    }
}

const POLICY: &str = "api a, b; policy p = a { b };";

fn call(id: u64, parent: u64, service: &str, start: i64, end: i64) -> Span {
    Span::new(id, parent, service, "server", start, end)
}

#[test]
fn a_json_line_has_the_documented_fields() {
    let output = Folder::with_policy(POLICY).check(Format::Zipkin, &[call(1, 0, "a", 0, 50), call(2, 1, "c", 10, 20)]);
    let line = r#"{"trace_id":"00000000000000000000000000000001","policy":"p","verdict":"violated","kind":"unexpected_call","call":"c","expected":"b"}"#;
    assert_eq!(output, Output { status: 1, out: format!("{line}\n"), err: String::new() });
}

#[test]
fn checking_nothing_is_no_success_and_names_what_is_close() {
    let folder = Folder::with_policy(r#"api checkout, cart { path: "/x" } policy p = checkout;"#);
    assert_eq!(folder.check(Format::Otlp, &[]).status, 2, "a rejected policy is unusable input here");
    let folder = Folder::with_policy(r#"api checkout; api cart { path: "/x" } policy p = checkout | cart;"#);
    let output =
        folder.check(Format::Otlp, &[call(1, 0, "check-out", 0, 9), call(2, 1, "cart", 1, 5).with("url.path", "/y")]);
    assert_eq!((output.status, output.out.as_str()), (3, ""));
    for part in
        ["cart (1 span), check-out (1 span)", "did you mean `check-out`?", "`cart` is there, but no call of it fits"]
    {
        assert!(output.err.contains(part), "{}", output.err);
    }
    for format in FORMATS {
        let empty = folder.check(format, &[]);
        assert!(empty.status == 2 && empty.err.contains("no spans"), "{empty:?}");
    }
}

#[test]
fn cycles_and_duplicate_ids_neither_crash_nor_hang() {
    let folder = Folder::with_policy(POLICY);
    let whole = [call(1, 0, "a", 0, 50), call(2, 1, "b", 10, 20)];
    for format in FORMATS {
        let with = |more: &[Span]| folder.check(format, &[&whole[..], more].concat()).verdicts();
        assert_eq!(with(&whole), "accepted", "a span read twice is one span");
        assert_eq!(with(&[call(2, 1, "b", 30, 40)]), "unexpected_call", "two spans with one id are two");
        assert_eq!(with(&[call(3, 4, "c", 10, 20), call(4, 3, "c", 10, 20)]), "inconclusive");
        assert_eq!(with(&[call(3, 3, "c", 10, 20)]), "inconclusive");
        assert_eq!(
            with(&(0..20_000).map(|time| call(2, 2, "c", time, time)).collect::<Vec<_>>()).split(' ').count(),
            1
        );
    }
}

#[test]
fn a_trace_ten_thousand_calls_deep_is_judged_explained_and_inferred() {
    let folder = Folder::with_policy("api a, b; policy p = a { .. without b };");
    let mut spans: Vec<_> =
        (1..=10_000).map(|id| call(id, id - 1, "a", id as i64 * 2, 50_000 - id as i64 * 2)).collect();
    assert_eq!(folder.check(Format::Jaeger, &spans).verdicts(), "accepted");
    assert!(folder.run("safepar infer t.json").succeeded().contains("a { a_calls }? // in 9999 of 10000"));
    spans[9999].service = "b".to_owned();
    assert_eq!(folder.check(Format::Jaeger, &spans).verdicts(), "unexpected_call");
    let text = folder.run("safepar check p.safepar t.json --html report.html").out;
    assert!(text.lines().count() < 80 && text.contains("<-- at fault") && text.contains("9932 more calls"), "{text}");
}
