//! `examples/agent`, as a reader runs it.

use crate::*;

#[test]
fn a_misled_agent_is_refused_before_its_tool_and_its_traces_get_the_same_verdicts() {
    let run = safepar_envoy_tests::repository().join("examples/agent/run");
    let printed = with_tools().run(&format!("SAFEPAR={SAFEPAR} {}", run.display())).succeeded();
    let (of_envoy, of_watch) = printed.split_once("`safepar watch` finds").unwrap();
    let (_, shown) = crate::docs::blocks("docs/one-proxy.md").pop().unwrap();
    assert!(of_envoy.contains(shown.trim_start_matches("$ examples/agent/run")), "{printed}");
    let mails: Vec<_> = of_envoy.lines().filter(|line| line.contains("the mail server sends")).collect();
    assert!(mails.len() == 1 && mails[0].contains("team@example.com"), "{printed}");
    let violations =
        [("no_leak", "send_mail", "unexpected_call"), ("vetted", "send_mail", "value"), ("vetted", "vet", "count")];
    for (policy, call, kind) in violations {
        assert!(of_envoy.contains(&format!("violation of {policy} at {call}: {kind}")), "{printed}");
        assert!(of_watch.contains(&format!("`{policy}` is violated ({kind}) at `{call}")), "{printed}");
    }
    assert_eq!(
        [of_envoy.matches("Envoy logged").count(), of_envoy.matches("cut the answer off").count()],
        [3, 3],
        "{printed}"
    );
    let counts = |text: &str| {
        Vec::from_iter(
            text.lines()
                .filter(|line| line.starts_with("vetted: ") || line.starts_with("no_leak: "))
                .map(str::to_owned),
        )
    };
    assert!(counts(of_envoy).len() == 2 && counts(of_envoy) == counts(of_watch), "{printed}");
}
