use crate::compiled;
use crate::generate::Generator;
use crate::properties::verdict;
use safepar_compiler::compile_text;
use safepar_compiler::diff::Relation::{self, *};
use safepar_compiler::diff::compare;
use safepar_runtime::monitor::Verdict;

#[track_caller]
fn assert_relation(old: &str, new: &str, expected: Relation) {
    let (old_program, new_program) = (compiled(old), compiled(new));
    assert_eq!(Relation::overall(&compare(&old_program, &new_program)), expected, "{old}\n{new}");
    let opposite = [(Stricter, Looser), (Looser, Stricter)]
        .into_iter()
        .find(|(one, _)| *one == expected)
        .map_or(expected, |(_, other)| other);
    assert_eq!(Relation::overall(&compare(&new_program, &old_program)), opposite, "{new}\n{old}");
}

#[test]
fn bodies_are_compared_by_what_they_allow() {
    let policy =
        |body: &str| format!("api r, a, b, c; let tree = !c {{ par {{ tree >= 0 }} }}; policy p = r {{ {body} }};");
    for (old, new, expected) in [
        ("a; a*", "a+", Equivalent),
        ("(a; b) | (c; b)", "(c | a); b", Equivalent),
        ("par { a <= 1 }", "a?", Equivalent),
        (".. without c", "par { tree >= 0 }", Equivalent),
        ("a", "a -> { ok => (), err => () }", Equivalent),
        ("par { a >= 2, .. }", "par { a >= 3, .. }", Stricter),
        ("par { a >= 999 }", "par { a >= 1000 }", Stricter),
        ("par { a == 1, b == 1 }", "a; b", Stricter),
        ("par { a >= 0 }", "a*", Stricter),
        ("..", ".. without c", Stricter),
        ("a -> ok", "a", Looser),
        ("par { a <= 3 }", "par { a <= 3, .. }", Looser),
        ("par { (a; b) <= 2 }", "par { (a; b?) <= 2 }", Looser),
        ("a; b", "b; a", Neither),
        ("par { a { b } == 1, .. }", "par { a { b? } == 1, .. }", Neither),
        ("par { (a; b) >= 0 }", "par { (a; b) >= 1 }", Undecided),
    ] {
        assert_relation(&policy(old), &policy(new), expected);
    }
}

#[test]
fn declarations_are_compared_too() {
    let plain = "api r, a; policy p = r { a };";
    assert_relation(plain, "api x { service: \"a\" } api r; policy renamed = r { x };", Equivalent);
    assert_relation(plain, "api r; api a { method: GET } policy p = r { a };", Stricter);
    assert_relation(plain, "api a; api r { path: \"/x/{y}\" } policy p = r { a };", Looser);
    assert_relation(plain, "api r, a; ignore _; policy p = r { a };", Looser);
    assert_relation(plain, "api r, a; #[may_abort] policy p = r { a };", Looser);
    assert_relation(plain, "api r, a; policy p = r { a }; policy q = a;", Stricter);
    assert_relation(plain, "api r, a; protect a; policy p = r { a };", Stricter);
    assert_relation(
        "api r, a; protect a; policy p = r { a* };",
        "api r, a; protect a; policy p = r { (a | _ { never })* };",
        Equivalent,
    );
    assert_relation(
        "api r, a; protect a; policy p = r { (a | _)* };",
        "api r, a; protect a; policy p = r { _* };",
        Stricter,
    );
    let outcome = |status| format!("api r, a; outcome good {{ status: {status} }} policy p = r {{ a -> good }};");
    assert_relation(&outcome("200"), &outcome("200..=299"), Looser);
}

#[test]
fn a_witness_is_a_smallest_execution() {
    let policy = |count| compiled(&format!("api r, a; policy p = r {{ par {{ a >= {count}, .. }} }};"));
    let comparison = compare(&policy(2), &policy(3)).remove(0);
    let explanation = comparison.only_old.unwrap().explanation;
    assert_eq!((explanation.rows.len(), explanation.expected.as_str()), (3, "2 of at least 3 a"));
}

#[test]
fn no_random_execution_differs_in_a_direction_that_diff_rules_out() {
    let mut generator = Generator { random: fastrand::Rng::with_seed(9), tidy: false };
    let edits = [
        (" -> ok", ""),
        (">= 1", ">= 2"),
        ("<= 1", "<= 2"),
        (")*", ")+"),
        (")?", ")*"),
        (", .. }", ", }"),
        (",  }", ", .. }"),
        ("{ () }", "{ .. }"),
        ("policy", "#[may_abort] policy"),
    ];
    let (mut decided, mut differences) = (0, 0);
    while decided < 120 {
        let (body, old) = generator.policy();
        let (from, to) = generator.random.choice(edits).unwrap();
        let new = old.replacen(from, to, 1);
        let (true, Some(old_program), Some(new_program)) =
            (old != new && old.len() < 260, compile_text(&old).program, compile_text(&new).program)
        else {
            continue;
        };
        let comparison = compare(&old_program, &new_program).remove(0);
        if !comparison.complete {
            // Only branches of several calls are beyond it, at this size.
            assert!(old_program.rules.policies[0].blocks.iter().any(|block| !block.points.is_empty()), "{old}\n{new}");
            continue;
        }
        decided += 1;
        for _ in 0..40 {
            let (word, ok) = (generator.word(&body, 6, 0), generator.random.bool());
            let root = generator.interleaving(&word, ok);
            let allowed = [&old_program, &new_program].map(|program| verdict(program, &root) != Verdict::Violated);
            assert!(allowed != [true, false] || comparison.only_old.is_some(), "{old}\n{new}\n{root:?}");
            assert!(allowed != [false, true] || comparison.only_new.is_some(), "{old}\n{new}\n{root:?}");
            differences += usize::from(allowed[0] != allowed[1]);
        }
    }
    assert!(differences > 200, "{differences}");
}
