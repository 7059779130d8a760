use crate::compiled;
use crate::generate::Generator;
use crate::properties::verdict;
use safepar_analysis::diff::Relation::{self, *};
use safepar_analysis::diff::compare;
use safepar_compiler::compile_text;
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
    compare_with_random_executions(false, 120, 200);
}

#[test]
fn nor_does_one_with_values() {
    compare_with_random_executions(true, 60, 40);
}

fn compare_with_random_executions(extended: bool, pairs: usize, least_differences: usize) {
    let mut generator = Generator { random: fastrand::Rng::with_seed(9), tidy: false, extended };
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
        ("(v: x)", ""),
        ("(v: y)", "(v: x)"),
        (" by v", ""),
        ("par first", "par"),
    ];
    let (edits, longest) = if extended { (&edits[8..], 350) } else { (&edits[..9], 260) };
    let (mut decided, mut differences) = (0, 0);
    while decided < pairs {
        let (body, old) = generator.policy();
        let (from, to) = generator.random.choice(edits).unwrap();
        let new = old.replacen(from, to, 1);
        let (true, Some(old_program), Some(new_program)) =
            (old != new && old.len() < longest, compile_text(&old).program, compile_text(&new).program)
        else {
            continue;
        };
        let comparison = compare(&old_program, &new_program).remove(0);
        if !comparison.complete {
            // Only branches of several calls are beyond it, at this size.
            assert!(
                extended || old_program.rules.policies[0].blocks.iter().any(|block| !block.points.is_empty()),
                "{old}\n{new}"
            );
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
    assert!(differences > least_differences, "{differences}");
}

#[test]
fn values_and_the_other_forms_of_blocks_are_compared() {
    let policy = |body: &str| {
        format!(
            r#"api r {{ path: "/{{id}}" }} api a {{ query: "id" = "{{id}}", header: "who" = "{{who}}" }} api b {{ path: "/{{id}}" }}
            policy p = r(id) {{ {body} }};"#
        )
    };
    for (old, new, expected) in [
        ("a(id); a(id)*", "a(id)+", Equivalent),
        ("a(id: x); b(id: x)", "a(id: y); b(id: y)", Equivalent),
        ("a; b", "a; b(id)", Stricter),
        ("a(id); b(id)", "a(id: x); b(id: x)", Looser),
        ("b(id)", "b(id: \"7\")", Neither),
        ("par { a(id) >= 2, .. }; b(id)", "par { a(id) >= 2 by who, .. }; b(id)", Stricter),
        ("par { a(id) >= 2 by who, .. }", "par { a(id) >= 3 by who, .. }", Stricter),
        ("par { (a; b) <= 2 }", "par { (a(who); b(id: who)) <= 2 }", Stricter),
        ("par { a >= 2, .. }; b", "par first { a >= 2, .. }; b", Looser),
        ("par { a -> ok >= 1, .. }", "par { a -> ok >= 1, a -> err == 0, .. }", Stricter),
    ] {
        assert_relation(&policy(old), &policy(new), expected);
    }
}

#[test]
fn hosts_methods_and_conditions_are_compared() {
    let policy = |fields: &str| format!("api r; api a {{ {fields} }} policy p = r {{ a }};");
    for (old, new, expected) in [
        ("method: GET | HEAD", "method: HEAD | GET", Equivalent),
        ("method: GET | HEAD", "method: GET", Stricter),
        (r#"service: "x""#, r#"service: ["x", "y"]"#, Looser),
        (r#"service: "*.x.com", external"#, r#"service: "a.x.com", external"#, Stricter),
        (r#"path: "/{id}""#, r#"path: "/{id}:go""#, Stricter),
        ("", r#"header: "h" = "1""#, Stricter),
        (r#"query: "q" = "1""#, r#"query: "q" = "2""#, Neither),
    ] {
        assert_relation(&policy(old), &policy(new), expected);
    }
    // Only a request that gives the parameter twice tells these apart.
    let either = r#"api r, a; api b { service: "a", query: "q" = "1" } policy p = r { a | b };"#;
    assert_relation(&policy(""), either, Stricter);
}
