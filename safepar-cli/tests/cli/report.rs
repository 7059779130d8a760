use crate::*;

const POLICY: &str = "api delete, log, review, approve;
let approved = review { approve };
policy safe_delete = delete {
    log;
    par { approved >= 2, .. }
};";

fn one_approval(trace: u64) -> Vec<Span> {
    let calls = [
        (0, "delete", 0, 100),
        (1, "log", 5, 15),
        (1, "review", 20, 60),
        (3, "approve", 30, 40),
        (1, "review", 25, 80),
        (1, "metrics", 85, 90),
    ];
    (1..)
        .zip(calls)
        .map(|(id, (parent, service, start, end))| Span {
            trace,
            ..Span::new(id, parent, service, "server", start, end)
        })
        .collect()
}

#[test]
fn like_violations_are_explained_once_in_the_users_terms() {
    let folder = Folder::with_policy(POLICY);
    folder.write("t.json", document(Format::Jaeger, &[one_approval(1), one_approval(2)].concat()));
    let expected = "\
`safe_delete` is violated (count) at `delete`: 1 of at least 2 approved
  p.safepar:5: par { approved >= 2, .. }
  2 runs, such as in trace 00000000000000000000000000000001:
    delete                         <-- at fault
       log
       || review
          approve
       || review                   did not count: expected approve
       || metrics (unnamed: GET)   taken by `..`

2 runs in 2 traces (12 spans, 1 file)
safe_delete: 2 violated
";
    assert_eq!(
        folder.run("safepar check p.safepar t.json --html report.html"),
        Output { status: 1, out: expected.to_owned(), err: String::new() }
    );
    let page = std::fs::read_to_string(folder.path().join("report.html")).unwrap();
    for (part, count) in [
        ("<section>", 1),
        ("class=\"row fault\"", 1),
        ("class=\"bar branch\"", 3),
        ("left:20.00%;width:70.00%", 4),
        ("http:", 0),
        ("<script", 0),
    ] {
        assert_eq!(page.matches(part).count(), count, "{part}");
    }
}

#[test]
fn an_overlap_points_at_the_call_that_was_still_out() {
    let (folder, mut spans) = (Folder::with_policy(POLICY), one_approval(1));
    spans[1].end = 30_000;
    folder.write("t.json", document(Format::Otlp, &spans[..3]));
    let text = folder.run("safepar check p.safepar t.json").out;
    assert!(
        text.contains("p.safepar:4: log;") && text.contains("log      still out\n       review   <-- at fault"),
        "{text}"
    );
}

#[test]
fn text_from_traces_stays_text() {
    const HOSTILE: &str = "<img src=x onerror=\"alert(1)\">\u{1b}[2J\u{9b}\u{202e}\r\nforged";
    let (folder, mut spans) = (Folder::with_policy(POLICY), one_approval(1));
    spans[1] = Span { service: HOSTILE.to_owned(), name: HOSTILE.to_owned(), ..spans[1].clone() };
    let id = serde_json::to_string(HOSTILE).unwrap();
    folder.write("t.json", document(Format::Zipkin, &spans).replace("\"00000000000000000000000000000001\"", &id));
    folder.write("bad.json", format!("{{\"spans\": [{{\"traceID\": 1, \"spanID\": 1, \"processID\": {id}}}]}}"));
    folder.write("other.safepar", "api x; policy p = x;");
    let commands = [
        "check p.safepar t.json bad.json --html report.html",
        "check p.safepar t.json --format json",
        "check other.safepar t.json",
        "infer t.json",
    ];
    for output in commands.map(|command| folder.run(&format!("CLICOLOR_FORCE=1 safepar {command}"))) {
        let text = output.out + &output.err;
        assert!(
            !text.contains(['\u{9b}', '\u{202e}', '\r']) && !text.contains("\u{1b}[2J") && !text.contains("\nforged"),
            "{text}"
        );
    }
    let page = std::fs::read_to_string(folder.path().join("report.html")).unwrap();
    assert!(
        !page.contains("<img")
            && !page.contains('\u{202e}')
            && page.matches("&lt;img src=x onerror=&quot;").count() == 5,
        "{page}"
    );
}
