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
    assert!(text.contains("api front_end { service: \"front-end\" }\napi par_2 { service: \"par\" }\n"), "{text}");
    assert!(
        text.ends_with("policy front_end = front_end { pwd | otp; db+; cache?; par { par_2 in 2..=3 }; .. };\n"),
        "{text}"
    );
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
