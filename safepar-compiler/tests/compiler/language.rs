//! The readings that `docs/language.md` chooses, each as examples that must compile.

use crate::compiled;
use safepar_runtime::monitor::Verdict;

/// For each execution, the verdict of the run of `p`, with the kind and text of a violation.
#[track_caller]
pub fn assert_verdicts(policy: &str, cases: &[(&str, &str)]) {
    for (execution, expected) in cases {
        let keyword = if ["accepted", "aborted"].contains(expected) { "accept" } else { "reject" };
        let program = compiled(&format!("api r, a, b, c; {policy} {keyword} p: {execution};"));
        let example = &program.examples[0];
        let runs = example.runs(&program);
        let run = runs.iter().find(|run| run.verdict == Verdict::Violated).unwrap_or(&runs[0]);
        let why = program.explain(&example.execution, run, |_| String::new());
        let found = if run.verdict == Verdict::Violated {
            format!("{}: {}", why.kind, why.expected)
        } else {
            run.verdict.name().to_owned()
        };
        assert_eq!(found, *expected, "{execution}");
    }
}

#[test]
fn each_kind_says_what_was_allowed() {
    assert_verdicts(
        "policy p = r { a -> ok; par { b in 2..=3 }; c? };",
        &[
            ("r { b }", "unexpected_call: a"),
            ("r", "incomplete: a"),
            ("r { a -> err }", "outcome: outcome ok"),
            ("r { par { a, b } }", "overlap: the return of the call that is still out"),
            ("r { a; b; c }", "count: 1 of at least 2 b"),
            ("r { a; par { b == 4 } }", "count: 4 of at most 3 b"),
            ("r { a; b; b; _ }", "unexpected_call: b or c or no more calls"),
            ("r { a; par { b, b, c } }", "overlap: the return of the 2 calls that are still out"),
        ],
    );
}

#[test]
fn an_open_block_does_not_take_the_step_after_it_even_as_its_first_call() {
    let cases = [
        ("r { b }", "count: 0 of at least 1 a"),
        ("r { b; a; b }", "count: 0 of at least 1 a"),
        ("r { c; a; b }", "accepted"),
    ];
    assert_verdicts("policy p = r { par { a >= 1, .. }; b };", &cases);
}

#[test]
fn a_wildcard_yields_to_every_rival_that_it_ever_has() {
    assert_verdicts(
        "policy p = r { a?; _ };",
        &[("r { a; b }", "accepted"), ("r { a; a }", "unexpected_call: any call but a")],
    );
    assert_verdicts(
        "policy p = r { _*; c };",
        &[("r { a; _; c }", "accepted"), ("r { c; c }", "unexpected_call: no more calls")],
    );
}

#[test]
fn excluding_an_api_excludes_its_special_cases() {
    let policy = r#"api read { service: "a", method: GET } policy p = r { .. without a };"#;
    assert_verdicts(
        policy,
        &[
            ("r { b { _ { c } } }", "accepted"),
            ("r { b { read } }", "unexpected_call: any call but a, read or no more calls"),
        ],
    );
}

#[test]
fn the_more_specific_case_wins() {
    let policy = "outcome gone { status: 404 } policy p = r { a -> { _ => (), err => b, gone => c } };";
    assert_verdicts(
        policy,
        &[
            ("r { a -> gone; c }", "accepted"),
            ("r { a -> err; b }", "accepted"),
            ("r { a }", "accepted"),
            ("r { a -> gone; b }", "unexpected_call: c"),
        ],
    );
}

#[test]
fn a_branch_of_several_calls_takes_them_in_order() {
    assert_verdicts(
        "policy p = r { par { (a -> ok; b) <= 2 } };",
        &[
            ("r { par { (a; b), (a; b) } }", "accepted"),
            ("r { a; a; b; b }", "accepted"),
            ("r { par { a, b } }", "overlap: the return of the call that is still out"),
            ("r { a; b; b }", "unexpected_call: a or no more calls"),
            ("r { a; a; b }", "incomplete: b"),
            ("r { a; b; a; b; a }", "count: 3 of at most 2 (a -> ok; b)"),
        ],
    );
}

#[test]
fn only_a_step_that_names_an_api_vouches_for_it() {
    const UNVOUCHED: &str = "unvouched: a run that vouches for this call";
    let policy = r#"api health { service: "a", path: "/healthz" } api read { service: "a", path: "/keys" } ignore health; protect a;
        policy p = r { (a | b { .. } | _ { _* })* };"#;
    assert_verdicts(
        policy,
        &[
            ("r { a; health }", "accepted"),
            ("a", UNVOUCHED),
            ("read", UNVOUCHED),
            ("r { b { a } }", UNVOUCHED),
            ("r { c { a } }", UNVOUCHED),
        ],
    );
}

#[test]
fn may_abort_excuses_only_legal_calls() {
    assert_verdicts(
        "#[may_abort] policy p = r { a { b; c } -> ok; b };",
        &[
            ("r -> err", "aborted"),
            ("r { a { b } -> err } -> err", "aborted"),
            ("r { a { b; c } -> err } -> err", "aborted"),
            ("r { a { b; c }; b } -> err", "accepted"),
            ("r { a { b } } -> err", "incomplete: c"),
            ("r { a { b; c } -> err }", "outcome: an `err` answer, as an earlier call has failed"),
            ("r { a { b; c } -> err; b } -> err", "outcome: an `err` answer, as an earlier call has failed"),
            ("r { c } -> err", "unexpected_call: a"),
        ],
    );
}

#[test]
fn a_call_that_leads_only_to_never_is_the_fault() {
    assert_verdicts(
        "policy p = r { ..; ((a; never) | b) };",
        &[("r { c; b }", "accepted"), ("r { a; b }", "unexpected_call: b")],
    );
    assert_verdicts("policy p = r | a { never };", &[("a", "unexpected_call: no such call")]);
}

#[test]
fn par_first_goes_on_once_its_counts_hold() {
    assert_verdicts(
        "protect a; policy p = r { par first { a -> ok >= 2, .. }; b; c };",
        &[
            ("r { par first { a, a, a }; b; c }", "accepted"),
            ("r { a; a; par { b, a }; a -> err; c; a }", "accepted"),
            ("r { par first { a, a -> err, a }; b; c }", "count: 1 of at least 2 a -> ok"),
            ("r { a; a; b; _ }", "unexpected_call: c"),
        ],
    );
    assert_verdicts("policy p = r { par first { a >= 1, .. } };", &[("r { par first { a, a } }", "accepted")]);
    assert_verdicts(
        "policy p = r { par { a >= 1, .. } };",
        &[("r { par first { a, a } }", "overlap: the return of the call that is still out")],
    );
    // Its late branches are ignored only in a body that has been through it.
    assert_verdicts(
        "policy p = r { (b; par first { a >= 1, .. })?; c };",
        &[("r { c; a }", "unexpected_call: no more calls")],
    );
}

#[test]
fn arms_may_differ_in_their_outcome_alone() {
    let outcomes = r#"outcome yes { status: 200 } outcome no { status: 403 }"#;
    assert_verdicts(
        &format!("{outcomes} policy p = r {{ par {{ a -> yes >= 2, a -> no == 0, .. }}; b }};"),
        &[
            ("r { par { a, a, a -> err }; b }", "accepted"),
            ("r { par { a, a, a -> no }; b }", "count: 1 of exactly 0 a -> no"),
            ("r { par { a, a -> err }; b }", "count: 1 of at least 2 a -> yes"),
        ],
    );
    assert_verdicts(
        &format!("{outcomes} policy p = r {{ par {{ a -> no <= 1, a -> yes == 2 }} }};"),
        &[
            ("r { par { a, a, a -> no } }", "accepted"),
            ("r { par { a, a, a } }", "count: 3 of exactly 2 a -> yes"),
            ("r { par { a, a, a -> err } }", "outcome: outcome no or outcome yes"),
        ],
    );
    for arms in ["a -> ok >= 1, a -> yes == 0", "a -> yes >= 1, a { b } -> no == 0", "a -> yes >= 1, a == 0"] {
        let errors = crate::errors(&format!("api r, a, b; {outcomes} policy p = r {{ par {{ {arms} }} }};"));
        assert_eq!(errors, ["ambiguous policy: `a` can start a branch of two arms"], "{arms}");
    }
}

#[test]
fn a_ban_covers_special_cases_and_vouches_for_nothing() {
    let special = r#"api read { service: "a", method: GET }"#;
    let banned = "count: 1 of exactly 0 a { .. }";
    assert_verdicts(&format!("{special} policy p = r {{ par {{ a {{ .. }} == 0, .. }} }};"), &[("r { read }", banned)]);
    assert_verdicts(
        &format!("{special} policy p = r {{ par {{ a {{ .. }} == 0, read <= 1, .. }} }};"),
        &[("r { read }", "accepted"), ("r { a }", banned)],
    );
    let unvouched = "unvouched: a run that vouches for this call";
    assert_verdicts("protect a; policy p = r { par { a -> ok == 0, .. } };", &[("r { a -> err }", unvouched)]);
    assert_verdicts(
        "protect a; let x = a; policy p = r { par { b { x } -> ok == 0, c { b { x } } >= 0, .. } };",
        &[("r { b { a } -> err }", unvouched), ("r { c { b { a } } }", "accepted")],
    );
}

#[test]
fn one_call_may_be_of_either_api() {
    assert_verdicts(
        "policy p = (r | a) { (b | c) { a } -> ok };",
        &[("a { c { a } }", "accepted"), ("r { b { a } }", "accepted"), ("r { c }", "incomplete: a")],
    );
}

#[test]
fn new_words_are_keywords_only_where_they_stand() {
    compiled("api first, by, streams; policy p = first { par { first >= 1, by <= 1 }; streams };");
}
