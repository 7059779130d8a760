//! Input as people have it.

use crate::*;
use safepar_conformance::spans::FORMATS;

const POLICY: &str = "// Grüße\napi a, b;\n/// Documented.\npolicy p = a {\n    b; b\n};\n";

/// Two runs: the first is accepted and the second is not.
fn spans() -> Vec<Span> {
    let calls = [
        Span::new(1, 0, "a", "server", 0, 90),
        Span::new(2, 1, "b", "server", 10, 20),
        Span::new(3, 1, "b", "server", 30, 40),
    ];
    let other = Span::new(3, 1, "größe", "server", 30, 40);
    calls.iter().cloned().chain([&calls[0], &calls[1], &other].map(|span| Span { trace: 2, ..span.clone() })).collect()
}

fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let crlf = text.replace('\n', "\r\n");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{crlf}");
    vec![
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        marked.into(),
        crlf.into(),
    ]
}

#[test]
fn every_way_to_save_a_file_gives_the_same_result() {
    let folder = Folder::with_policy(POLICY);
    for format in FORMATS {
        let pretty =
            serde_json::to_string_pretty(&serde_json::from_str::<Value>(&document(format, &spans())).unwrap()).unwrap();
        folder.write("t.json", &pretty);
        folder.write("p.safepar", POLICY);
        let clean = folder.run("safepar check p.safepar t.json");
        assert!(
            clean.out.contains("p.safepar:5: b; b")
                && clean.out.contains("`größe`")
                && clean.out.contains("p: 1 accepted, 1 violated"),
            "{clean:?}"
        );
        for (policy, trace) in saved_forms(POLICY).into_iter().zip(saved_forms(&pretty)) {
            folder.write("p.safepar", policy);
            folder.write("t.json", trace);
            for line in [
                "safepar check p.safepar t.json",
                "gzip < t.json > t.bin; safepar check p.safepar t.bin",
                "gzip < t.json | safepar check p.safepar -",
            ] {
                assert_eq!(folder.run(line), clean, "{format:?} {line}");
            }
        }
    }
}

#[test]
fn a_trace_may_be_spread_over_lines_files_folders_and_formats() {
    let (folder, spans) = (Folder::with_policy(POLICY), spans());
    folder.write("traces/lines.jsonl", [3, 0].map(|at| document(Format::Otlp, &spans[at..=at]) + "\n").concat());
    folder.write("traces/deeper/no-extension", document(Format::Jaeger, &spans[1..3]));
    folder.write("traces/README.md", "# Not a trace");
    folder.write("traces/.hidden/x.json", "junk");
    folder.write("rest", document(Format::Zipkin, &spans[4..]));
    let output = folder.run("ln -s .. traces/deeper/loop; safepar check p.safepar traces - --format json < rest");
    assert_eq!((output.verdicts().as_str(), output.status), ("accepted unexpected_call", 1));
    assert_eq!(output.err, "skipped 1 file with no spans, such as traces/README.md\n");
}

#[test]
fn a_bad_file_is_named_with_the_place_and_the_cause_and_hides_no_other() {
    let folder = Folder::with_policy(POLICY);
    folder.write("good.json", document(Format::Zipkin, &spans()[..3]));
    let deep = "[".repeat(100_000);
    for (contents, message) in [
        (&b""[..], "bad:1:1: the file is empty"),
        (b"trace,span\n1,2\n", "bad:1:1: this looks like a table"),
        (b"\x0a\x8f\x01\x0a\x1c", "bad: the file ends in the middle of a message"),
        (b"\n{\"hello\": [1]}", "bad:2:1: this JSON holds no traces"),
        (b"[{\"id\": 7, \"title\": \"x\"}]", "bad:1:1: this JSON holds no traces"),
        (b"[{\"traceId\":\"1\",\"id\":\"1\",\"binaryAnnotations\":[]}]", "Zipkin v1"),
        (
            b"{\"data\": [{\"spans\": [\n  {\"traceID\": \"1\", \"spa",
            "bad:2:24: the file ends in the middle of a document",
        ),
        (b"{\"data\": [{\"spans\": [\n  {\"traceID\" \"1\"}]}]}", "bad:2:14: expected `:`"),
        (
            b"{\"spans\": [{\"traceID\":\"1\",\"spanID\":\"1\",\"processID\":\"p9\"}]}",
            "the process `p9`, which `processes` lacks",
        ),
        (b"[{\"traceId\": \"1\", \"name\": \"gr\xfc\xdfe\"}]", "this text is not UTF-8"),
        (b"{\"spans\": [7]}", "expected a Jaeger span"),
        (b"\x1f\x8b\x08\x00\x00", "bad: "),
        (deep.as_bytes(), "nested more than 32 deep"),
    ] {
        folder.write("bad", contents);
        let output = folder.run("safepar check p.safepar bad missing.json good.json --format json");
        assert_eq!((output.verdicts().as_str(), output.status), ("accepted", 2), "{message}");
        assert!(
            output.err.contains(message) && output.err.contains("missing.json: No such file"),
            "{message}: {}",
            output.err
        );
    }
}

#[test]
fn a_file_cut_anywhere_gives_no_verdict_on_half_a_document() {
    let (folder, mut random) = (Folder::with_policy(POLICY), fastrand::Rng::with_seed(2));
    for format in FORMATS {
        let (first, second) = (document(format, &spans()[..3]), document(format, &spans()[3..]).into_bytes());
        for _ in 0..25 {
            folder.write("t.json", [first.as_bytes(), b"\n", &second[..random.usize(1..second.len())]].concat());
            let output = folder.run("safepar check p.safepar t.json --format json");
            assert_eq!((output.verdicts().as_str(), output.status), ("accepted", 2));
            assert!(output.err.contains("t.json:2:") && output.err.contains("ends in the middle"), "{}", output.err);
        }
        folder.write("t.json", format!("{{\"data\": oops}}\n{first}\n"));
        assert_eq!(folder.run("safepar check p.safepar t.json --format json").verdicts(), "accepted");
    }
}

#[test]
fn a_span_larger_than_the_window_is_read_and_one_past_the_limit_is_refused() {
    let (folder, mut spans) = (Folder::with_policy(POLICY), spans());
    spans[1].attributes.push(("body", "é\\\"".repeat(300_000)));
    assert_eq!(folder.check(Format::Otlp, &spans).verdicts(), "accepted unexpected_call");
    let endless = folder.run(r#"(printf '[{"traceId":"'; head -c 70000000 /dev/zero | tr '\0' a) 2>/dev/null | safepar check p.safepar - 2>&1 || true"#);
    assert!(endless.out.contains("standard input:1:2: this value is larger than 64 MiB"), "{endless:?}");
}

#[test]
fn a_policy_that_cannot_be_read_says_why() {
    let folder = Folder::new();
    folder.write("latin.safepar", b"api a;\n// gr\xfc\xdfe\npolicy p = a;");
    folder.write("plain.rs", "fn main() {}");
    folder.write("t.json", "[]");
    for (policy, message) in [
        ("latin.safepar", "latin.safepar:2: this is not UTF-8"),
        ("plain.rs", "has no `safepar!`"),
        (".", "has a `safepar!`"),
        ("t.json", "the policy comes first"),
        ("gone", "cannot read gone"),
    ] {
        let output = folder.run(&format!("safepar lint {policy}"));
        assert!(output.status == 2 && output.err.contains(message), "{output:?}");
    }
}
