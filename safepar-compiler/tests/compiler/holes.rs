//! Which policies get a warning. `ui-tests` has the words of each.

use safepar_compiler::compile_text;

/// Each warning but `unused`, with the execution that it shows.
fn warnings(source: &str) -> Vec<String> {
    let compilation = compile_text(source);
    assert!(compilation.program.is_some(), "{source}\n{:#?}", compilation.diagnostics);
    let warnings = compilation.diagnostics.into_iter().filter(|warning| warning.lint != Some("unused"));
    let shown = |note: Option<String>| note.unwrap_or_default().split('`').nth(1).unwrap_or_default().to_owned();
    warnings.map(|warning| format!("{}: {}", warning.lint.unwrap(), shown(warning.note))).collect()
}

fn of_body(body: &str, more: &str) -> Vec<String> {
    warnings(&format!("api r, fraud, pay, log; {more} policy p = r {{ {body} }};"))
}

#[test]
fn a_step_that_a_wildcard_can_take_early_is_evadable_and_the_execution_shows_it() {
    for (body, execution) in [
        ("..; (fraud -> ok; pay)?", "r { pay }"),
        ("fraud -> { ok => pay, err => () }; ..", "r { fraud -> err; pay }"),
        ("par { (fraud { .. } -> ok; pay { .. }) <= 1, .. }", "r { pay }"),
        ("_*; (fraud -> ok; pay)?", "r { pay }"),
        ("log { (fraud; pay)?; .. without log }", "r { log { pay } }"),
    ] {
        assert_eq!(of_body(body, ""), [format!("evadable_step: {execution}")], "{body}");
        assert_eq!(of_body(body, &format!("accept p: {execution}; #[allow(evadable_step)]")), [""; 0], "{body}");
    }
    assert_eq!(of_body("..; fraud -> ok; ..; pay; ..", ""), ["evadable_step: r { pay }"]);
}

#[test]
fn a_step_that_nothing_lets_past_is_quiet() {
    for body in [
        "par { fraud -> ok >= 2, .. }; pay",
        "log; par { fraud { pay } >= 2, .. }",
        "log; par { fraud -> ok >= 2, .. }; pay",
        ".. without pay; (fraud -> ok; pay)?",
        "fraud -> { ok => pay, err => () }; .. without pay",
        "par { pay { .. } == 0, .. }; fraud -> ok; ..; pay; ..",
        "fraud -> ok; pay?; ..",
        "par { (fraud; pay) == 1 }; log; ..",
    ] {
        assert_eq!(of_body(body, ""), [""; 0], "{body}");
    }
    assert_eq!(of_body("..; (fraud -> ok; pay)?", "protect pay;"), [""; 0]);
}

#[test]
fn a_special_case_that_a_policy_does_not_name_shadows_it() {
    let (express, refund) =
        (r#"api express { service: "r", path: "/x" }"#, r#"api refund { service: "pay", method: PUT }"#);
    assert_eq!(of_body("pay", express), ["shadowed: express"]);
    assert_eq!(of_body("log; pay", refund), ["shadowed: r { log; refund }"]);
    for body in ["(pay | refund) { log }", "pay; refund", "par { pay { .. } == 0, .. }", ".. without pay"] {
        assert_eq!(of_body(body, refund), [""; 0], "{body}");
    }
    assert_eq!(of_body("pay", &format!("{express} ignore express;")), [""; 0]);
}

#[test]
fn a_protected_api_needs_a_step_that_vouches_for_it() {
    for body in ["..", "_*", "par { pay { .. } == 0, .. }"] {
        assert_eq!(of_body(body, "protect pay;"), ["never_vouched: pay"], "{body}");
    }
    assert_eq!(of_body("log", "protect r;"), ["never_vouched: r"]);
    assert_eq!(of_body("log { pay }", "protect pay;"), [""; 0]);
}

#[test]
fn wildcards_that_compete_get_a_warning() {
    assert_eq!(of_body(".. without pay; !log", ""), ["competing_wildcards: r { _ }"]);
}

#[test]
fn an_example_that_depends_on_its_interleaving_says_so() {
    let of_example = |example: &str| of_body("par { fraud >= 2 }; pay", example);
    assert_eq!(of_example("accept p: r { par { (fraud; fraud; pay), fraud } };"), ["interleaving: p"]);
    assert_eq!(of_example("accept p: r { par { (fraud; fraud), fraud }; pay };"), [""; 0]);
    assert_eq!(of_example("reject p: r { par { fraud, fraud, pay } };"), [""; 0]);
}

#[test]
fn a_special_case_of_a_root_shadows_it_though_a_ban_names_it() {
    let express = r#"api express { service: "r", path: "/x" }"#;
    assert_eq!(of_body("par { express { .. } == 0, .. }", express), ["shadowed: express"]);
}

#[test]
fn a_late_branch_evades_a_later_exclusion() {
    let body = "par first { fraud { .. } >= 1, .. }; log; .. without pay";
    assert_eq!(of_body(body, ""), ["evadable_step: r { par { fraud }; fraud { pay } }"]);
    assert_eq!(of_body(&body.replace("first", ""), ""), [""; 0]);
}

#[test]
fn values_that_do_not_tie_what_they_seem_to_get_a_warning() {
    let apis = r#"api vet { path: "/{t}" } api run { header: "x-t" = "{t}" }"#;
    for (body, lint) in [
        ("vet(t); par { run(t) { .. } <= 1, .. }", "evadable_bound: "),
        ("par { run { .. } <= 1 by t, .. }", "evadable_bound: "),
        ("(vet(t); run(t))?; log; vet(t); run(t)", "rebound: "),
        ("par { (vet(t); run(t)) <= 2 }; log; vet(t); run(t)", "rebound: "),
    ] {
        assert_eq!(of_body(body, apis), [lint], "{body}");
    }
    for body in [
        "vet(t); par { run(t) { .. } == 0, .. }",
        "vet(t); par { run(t) <= 1 }",
        "((vet(t); run(t)) | (run(t); vet(t)))*",
    ] {
        assert_eq!(of_body(body, apis), [""; 0], "{body}");
    }
    assert_eq!(warnings(&format!("{apis} policy p = vet(t: \"prod\");")), ["root_constant: "]);
}
