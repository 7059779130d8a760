use crate::{compiled, errors};

#[track_caller]
fn assert_past_limit(source: &str, what: &str) {
    let errors = errors(source);
    assert!(matches!(&errors[..], [only] if only.contains(what) && only.ends_with("which is the limit")), "{errors:?}");
}

fn chain(length: usize, first: &str, next: &str) -> String {
    let lets: String =
        (1..=length).map(|n| format!("let l{n} = {};", next.replace('#', &format!("l{}", n - 1)))).collect();
    format!("api r, a, b; let l0 = {first}; {lets} policy p = r {{ l{length} }};")
}

#[test]
fn doubling_lets_are_refused_before_they_are_unfolded() {
    for (first, next) in [("a", "(#; #)"), ("a", "a { #; # }"), ("()", "(#; #)"), ("never", "# | #")] {
        assert_past_limit(&chain(40, first, next), "calls and blocks");
    }
}

#[test]
fn depth_is_refused_before_it_overflows_the_stack() {
    assert_past_limit(&chain(5000, "a", "#"), "nested");
    assert_past_limit(&chain(5000, "a", "a { # }"), "nested");
    assert_past_limit(&format!("api a; policy p = {}{};", "a {".repeat(5000), "}".repeat(5000)), "brackets");
}

#[test]
fn wide_policies_are_refused() {
    let names = |count: usize, each: &str| (0..count).map(|n| each.replace('#', &format!("a{n}"))).collect::<String>();
    let policy = |count, body: &str| format!("api {} r; policy p = r {{ {body} }};", names(count, "#, "));
    assert_past_limit(&policy(2000, &names(2000, "#?;")), "pairs of steps");
    assert_past_limit(&policy(2000, &"_;".repeat(100)), "transitions");
    assert_past_limit(&policy(33, &format!("par {{ {} }}", names(33, "# >= 1,"))), "arms");
    assert_past_limit(&policy(40, &format!("par {{ ({}) >= 1 }}", names(40, "#;"))), "points");
    assert_past_limit(&policy(1, "par { a0 >= 99999999999999999999 }"), "1000000");
    assert_past_limit(&policy(5000, ""), "APIs");
    assert_past_limit(&format!("api r; {}", names(65, "policy # = r;")), "policies");
    assert_past_limit(&format!("api r; policy p = r; {}", names(31, "outcome # { status: 200 }")), "outcomes");
    assert_past_limit("api r; policy p = r; accept p: r { par { r { par { r == 1000000 } } == 1000000 } };", "calls");
    assert_past_limit("api r; let l = r { l }; policy p = r; accept p: l;", "calls");
}

#[test]
fn large_real_policies_compile() {
    assert_eq!(
        compiled(&format!("api r, a; policy p = r {{ {} }};", "a;".repeat(2000))).rules.policies[0].states.len(),
        2002
    );
    assert_eq!(compiled(&chain(60, "a", "a { # }")).rules.policies[0].states.len(), 63);
}

#[test]
fn damaged_source_gets_a_diagnostic_and_no_panic() {
    let source = "api a { service : \"s\" , path : \"/{x}\" } api b , c , r ; outcome o { status : 200 ..= 299 } ignore c ; protect a ; \
        let l = ! a { l * } ; # [ may_abort ] policy p = r { a -> { o => .. without a , err => b + } ; par { ( a ; b ) in 1 ..= 2 , .. } } | b { l } ; \
        reject p : r { par { a , _ } } ;";
    let (words, mut random) = (source.split(' ').collect::<Vec<_>>(), fastrand::Rng::with_seed(8));
    for _ in 0..3000 {
        let mut damaged = words.clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..damaged.len());
            if !"{}()[]".contains(damaged[at]) {
                damaged[at] = if random.bool() { "" } else { words[random.usize(..words.len())] };
            }
        }
        let compilation = safepar_compiler::compile_text(&damaged.join(" "));
        assert_eq!(
            compilation.program.is_none(),
            compilation.diagnostics.iter().any(|diagnostic| diagnostic.lint.is_none())
        );
    }
}
