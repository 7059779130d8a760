//! Values, as examples that must compile.

use crate::language::assert_verdicts;

const APIS: &str = r#"api top { path: "/{id}" } api get { query: "id" = "{id}", header: "x-who" = "{who}" }
    api put { path: "/rows/{row}:save" }"#;
const OTHER_ID: &str = "value: `id` to be the same as the earlier `id`";

#[track_caller]
fn assert_bodies(body: &str, cases: &[(&str, &str)]) {
    for (execution, expected) in cases {
        let execution = format!("top(id: \"7\") {{ {} }}", execution.replace('\'', "\""));
        assert_verdicts(&format!("{APIS} policy p = top(id) {{ {body} }};"), &[(&execution, expected)]);
    }
}

#[test]
fn a_variable_is_seen_in_its_calls_body_and_in_later_steps() {
    assert_bodies(
        "a { b { get(id, who) }; c }; get(who); put(row: who)",
        &[
            ("a { b { get(id: '7', who: 'x') }; c }; get(who: 'y'); put(row: 'y')", "accepted"),
            ("a { b { get(id: '8', who: 'x') } }", OTHER_ID),
            ("a { b { get(id: '7') } }", "value: a value for `who`"),
            (
                "a { b { get(id: '7', who: 'x') }; c }; get(who: 'y'); put(row: 'x')",
                "value: `row` to be the same as the earlier `who`",
            ),
        ],
    );
    assert_bodies(
        "put(row: \"a b\")",
        &[("put(row: 'a b')", "accepted"), ("put(row: 'a')", "value: `row` to be \"a b\"")],
    );
}

#[test]
fn a_variable_of_a_repeat_is_new_in_each_round() {
    assert_bodies(
        "(get(who); put(row: who))*",
        &[
            ("get(who: 'x'); put(row: 'x'); get(who: 'y'); put(row: 'y')", "accepted"),
            (
                "get(who: 'x'); put(row: 'x'); get(who: 'y'); put(row: 'x')",
                "value: `row` to be the same as the earlier `who`",
            ),
        ],
    );
}

#[test]
fn a_let_sees_the_variables_of_the_place_where_it_is_used() {
    let policy =
        format!("{APIS} let tree = get(id) {{ tree* }}; policy p = top(id) {{ tree }} | r {{ tree; put(row: id) }};");
    assert_verdicts(
        &policy,
        &[
            (r#"top(id: "7") { get(id: "7") { get(id: "7") { get(id: "8") } } }"#, OTHER_ID),
            (r#"r { get(id: "8") { get(id: "8") }; put(row: "8") }"#, "accepted"),
        ],
    );
}

#[test]
fn by_counts_each_value_once() {
    let (x, y) = ("get(id: '7', who: 'x')", "get(id: '7', who: 'y')");
    let short = "count: 1 of at least 2 get(id) by who";
    assert_bodies(
        "par { get(id) >= 2 by who, .. }",
        &[
            (&format!("par {{ {x}, {x}, {y}, get }}"), "accepted"),
            (&format!("par {{ {x} == 20 }}"), short),
            (&format!("par {{ {x}, get(id: '8', who: 'y'), get(id: '7') }}"), short),
        ],
    );
    assert_bodies(
        "par { (get(id); a) <= 1 by who }",
        &[
            (&format!("par {{ ({x}; a) == 3 }}"), "accepted"),
            (&format!("{x}; a; {y}"), "count: 2 of at most 1 (get(id); a) by who"),
            ("get(id: '7')", "value: a value for `who`"),
        ],
    );
}

#[test]
fn values_tell_the_branches_of_an_arm_apart() {
    let stranger = "value: `row` to be the `who` of a branch that waits for it";
    assert_bodies(
        "par { (get(who) -> ok; put(row: who)) <= 3 }",
        &[
            ("get(who: 'x'); get(who: 'y'); get(who: 'x'); put(row: 'y'); put(row: 'x'); put(row: 'x')", "accepted"),
            ("get(who: 'x'); put(row: 'y')", stranger),
            ("get(who: 'x'); get(who: 'y'); put(row: 'x'); put(row: 'x')", stranger),
        ],
    );
    assert_bodies(
        "par { get(who) -> { ok => put(row: who), err => a } <= 2 }",
        &[
            ("get(who: 'x') -> err; get(who: 'y'); a; put(row: 'y')", "accepted"),
            ("get(who: 'x') -> err; get(who: 'y'); put(row: 'x')", stranger),
        ],
    );
}

#[test]
fn a_branch_with_a_wrong_value_vouches_for_nothing() {
    let policy = format!("{APIS} protect get, a; policy p = top(id) {{ par {{ get(id) {{ a? }} >= 0, .. }} }};");
    let unvouched = "unvouched: a run that vouches for this call";
    let cases =
        [(r#"top(id: "7") { get(id: "7") { a } }"#, "accepted"), (r#"top(id: "7") { get(id: "8") }"#, unvouched)];
    assert_verdicts(&policy, &cases);
    assert_verdicts(&policy.replace("get, a;", "a;"), &[(r#"top(id: "7") { get(id: "8") { a } }"#, unvouched)]);
}

#[test]
fn a_ban_can_be_of_one_value() {
    assert_bodies(
        "par { put(row: id) { .. } == 0, .. }",
        &[("put(row: '8')", "accepted"), ("put(row: '7')", "count: 1 of exactly 0 put(row: id) { .. }")],
    );
}

#[test]
fn a_block_that_would_keep_too_many_values_fails() {
    let calls = |count: usize| (0..count).map(|number| format!("get(who: '{number}');")).collect::<String>();
    let cases = [(&calls(128)[..], "accepted"), (&calls(129)[..], "count: more than 128 values to keep for one block")];
    assert_bodies("par { (get(who); put(row: who)) <= 2, .. }", &cases);
}

#[test]
fn a_late_branch_is_compared_with_its_own_variable_after_that_has_ended() {
    let policy = format!(
        "{APIS} api vote {{ path: \"/{{who}}\" }} protect vote;
        policy p = r {{ (get(who); par first {{ vote(who) >= 1, .. }})?; put(row); top(id: row) }};"
    );
    let with_late =
        |who| format!(r#"r {{ get(who: "1"); vote(who: "1"); put(row: "2"); vote(who: "{who}"); top(id: "2") }}"#);
    assert_verdicts(
        &policy,
        &[(&with_late(1), "accepted"), (&with_late(2), "unvouched: a run that vouches for this call")],
    );
}
