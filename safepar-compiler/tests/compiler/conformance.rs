use crate::{api_of, compiled, errors};
use safepar_analysis::graph::Size;
use safepar_compiler::execution::{Call, Execution, judge};
use safepar_runtime::outcome::Response;
use safepar_runtime::tables::Rules;

fn add(rules: &Rules, call: &safepar_conformance::Call, parent: Option<usize>, execution: &mut Execution<()>) {
    let answer = Response::new(Some(call.status), None).answer(rules.outcomes);
    let id = execution.add(parent, Call::new(api_of(rules, &call.api), call.start, call.end, answer, ()));
    call.calls.iter().for_each(|child| add(rules, child, Some(id), execution));
}

#[test]
fn every_case_gets_its_verdict() {
    let mut cases = 0;
    for suite in safepar_conformance::all() {
        let rules = compiled(&suite.policy).rules;
        for case in suite.cases {
            let mut execution = Execution::default();
            add(rules, &case.execution, None, &mut execution);
            assert_eq!(
                judge(rules, &execution)[0].verdict.name(),
                case.verdict,
                "{}\n{:?}",
                suite.policy,
                case.execution
            );
            cases += 1;
        }
    }
    assert_eq!(cases, 1089);
}

#[test]
fn every_ambiguous_policy_is_rejected_as_ambiguous() {
    for source in safepar_conformance::ambiguous() {
        let errors = errors(source);
        // The language goes beyond the paper's here: these two arms differ in their outcome alone.
        if source.contains("par { b -> err == 0, b -> ok == 0 }") {
            assert_eq!(errors, [""; 0]);
            continue;
        }
        assert!(
            !errors.is_empty() && errors.iter().all(|error| error.starts_with("ambiguous policy")),
            "{source}: {errors:?}"
        );
    }
}

#[test]
fn no_case_study_has_more_states_than_the_paper_reports() {
    let paper = [
        ("scoped_order", 11),
        ("bounded_write", 7),
        ("quorum", 10),
        ("once_reset", 15),
        ("two_phase", 13),
        ("nested", 11),
        ("nested_open", 11),
        ("choice", 9),
        ("agent_phase", 17),
        ("agent_phase_open", 17),
    ];
    let suites = safepar_conformance::case_studies();
    for (name, states) in paper {
        let suite = suites.iter().find(|suite| suite.policy_name() == name).unwrap();
        let size = Size::of(&compiled(&suite.policy).rules.policies[0]);
        assert!(size.states <= states, "{name}: {size:?}");
    }
}

#[test]
fn equal_behaviour_shares_its_states() {
    let states = |body: &str| {
        Size::of(&compiled(&format!("api r, a, b, c; policy p = r {{ {body} }};")).rules.policies[0]).states
    };
    assert_eq!(states("(a; c) | (b; c)"), states("(a | b); c"));
    assert_eq!(states("(a; a*)?"), states("a*"));
    assert_eq!(states("a { c* }; b { (c+)? }"), 5);
}
