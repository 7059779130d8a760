use crate::generate::Generator;
use crate::reference::{Item, Policy, Timed, Word};
use crate::{api_of, compiled};
use safepar_compiler::execution::{Call, Evidence, Execution, Particulars, Recorded, judge};
use safepar_compiler::words::{Run, Token};
use safepar_compiler::{Program, compile_for_words, compile_text};
use safepar_runtime::monitor::Verdict;
use safepar_runtime::outcome::{Answer, Response};
use safepar_runtime::tables::{ApiId, Rules};

fn api(rules: &Rules, letter: char) -> ApiId {
    api_of(rules, &if letter == 'r' { "root".to_owned() } else { letter.to_string() })
}

fn answer(ok: bool) -> Answer {
    Response::new(Some(if ok { 200 } else { 500 }), None).answer(&[])
}

/// One of the ways in which the paper lets a word be read.
fn tokens(generator: &mut Generator, rules: &Rules, word: &[Item]) -> Vec<Token> {
    let mut read = Vec::new();
    for item in word {
        match item {
            Item::Call { api: letter, ok, body } => {
                read.extend(
                    [
                        vec![Token::Call(api(rules, *letter))],
                        tokens(generator, rules, body),
                        vec![Token::Return(answer(*ok))],
                    ]
                    .concat(),
                );
            }
            Item::Block(branches) => {
                read.push(Token::Fork(branches.len()));
                let lists = branches.iter().map(|branch| tokens(generator, rules, branch)).collect();
                let idle = vec![Token::Idle; branches.len()];
                let mut step = idle.clone();
                for (branch, token) in generator.riffle(lists) {
                    if step[branch] != Token::Idle || generator.random.bool() {
                        read.push(Token::Par(std::mem::replace(&mut step, idle.clone())));
                    }
                    step[branch] = token;
                }
                read.extend([Token::Par(step), Token::Join]);
            }
        }
    }
    read
}

#[test]
fn the_automaton_accepts_exactly_the_papers_language() {
    let mut generator = Generator { random: fastrand::Rng::with_seed(1), tidy: false, extended: false };
    let (mut seen, mut only_for_words) = ([0, 0], 0);
    for _ in 0..1500 {
        let (body, source) = generator.policy();
        let Some(program) = compile_for_words(&source).program else { continue };
        only_for_words += usize::from(compile_text(&source).program.is_none());
        let policy = &program.rules.policies[0];
        for odds in [4, 4, 8, 8, 16, 16, 255] {
            let word = generator.word(&body, odds, 0);
            let mut run = Run::new(policy);
            let whole = [Item::Call { api: 'r', ok: true, body: word.clone() }];
            tokens(&mut generator, program.rules, &whole).iter().for_each(|token| run.step(policy, token));
            assert_eq!(run.accepts(policy), body.has_word(&word), "{source}\n{word:?}");
            seen[usize::from(run.accepts(policy))] += 1;
        }
    }
    assert!(seen[0] > 1000 && seen[1] > 1000 && only_for_words > 50, "{seen:?} {only_for_words}");
}

fn execution(rules: &Rules, root: &Timed) -> Execution<()> {
    let (mut execution, mut unread) = (Execution::default(), vec![(None, root)]);
    while let Some((parent, call)) = unread.pop() {
        let recorded = call.value.map_or(Recorded::Missing, |value| Recorded::Text(vec![value as u8]));
        let values = rules.apis.iter().flat_map(|api| api.values).take(1).map(|&value| (value, recorded.clone()));
        let particulars = Particulars { values: values.collect(), ..Particulars::default() };
        let id = execution
            .add(parent, Call::new(api(rules, call.api), call.start, call.end, answer(call.ok), ()).with(particulars));
        unread.extend(call.calls.iter().map(|child| (Some(id), child)));
    }
    execution
}

pub fn verdict(program: &Program, root: &Timed) -> Verdict {
    judge(program.rules, &execution(program.rules, root))[0].verdict
}

/// Runs `check` on words near the languages of policies that `safepar!` takes, and counts the times it returns true.
fn count_over_words(
    seed: u64,
    tidy: bool,
    check: impl FnMut(&mut Generator, &Policy, &str, &Program, &Word) -> bool,
) -> usize {
    count_with(Generator { random: fastrand::Rng::with_seed(seed), tidy, extended: false }, 700, check)
}

fn count_over_extended_words(
    seed: u64,
    check: impl FnMut(&mut Generator, &Policy, &str, &Program, &Word) -> bool,
) -> usize {
    count_with(Generator { random: fastrand::Rng::with_seed(seed), tidy: true, extended: true }, 3000, check)
}

fn count_with(
    mut generator: Generator,
    policies: usize,
    mut check: impl FnMut(&mut Generator, &Policy, &str, &Program, &Word) -> bool,
) -> usize {
    let mut count = 0;
    for _ in 0..policies {
        let (body, source) = generator.policy();
        let Some(program) = compile_text(&source).program else { continue };
        for odds in [4, 8, 16, 255] {
            let word = generator.word(&body, odds, 0);
            count += usize::from(check(&mut generator, &body, &source, &program, &word));
        }
    }
    count
}

#[test]
fn the_monitor_agrees_with_the_reference_on_executions() {
    let violated = count_over_words(2, true, |generator, body, source, program, word| {
        let root = generator.interleaving(word, true);
        let execution = execution(program.rules, &root);
        let run = judge(program.rules, &execution)[0];
        assert_eq!(run.verdict == Verdict::Accepted, body.allows(&root.calls, root.end), "{source}\n{root:?}");
        // An explanation comes from the tables before minimisation, which must find the same fault.
        let kind = program.explain(&execution, &run, |_| String::new()).kind;
        assert_eq!(kind, run.violation.map_or("", |violation| violation.fault.kind.name()), "{source}\n{root:?}");
        run.verdict == Verdict::Violated
    });
    assert!(violated > 200, "{violated}");
}

/// Keeps the steps and blocks that the word was planned with.
fn vary_counts_and_outcomes(generator: &mut Generator, word: &mut Word) {
    for item in word {
        match item {
            Item::Call { ok, body, .. } => {
                *ok ^= generator.random.u8(..8) == 0;
                vary_counts_and_outcomes(generator, body);
            }
            Item::Block(branches) => {
                if let Some(branch) = branches.pop() {
                    branches.extend(vec![branch; generator.random.usize(..3)]);
                }
                branches.iter_mut().for_each(|branch| vary_counts_and_outcomes(generator, branch));
            }
        }
    }
}

#[test]
fn a_verdict_does_not_depend_on_how_branches_interleave() {
    let valid = count_over_words(3, true, |generator, body, source, program, _| {
        let mut word = generator.word(body, 255, 0);
        let is_valid = body.has_word(&word) && body.allows(&generator.interleaving(&word, true).calls, i64::MAX);
        for _ in 0..if is_valid { 4 } else { 0 } {
            let root = generator.interleaving(&word, true);
            assert_eq!(verdict(program, &root), Verdict::Accepted, "{source}\n{root:?}");
        }
        // A changed outcome can lead to other steps than the word was planned for, with other blocks.
        if is_valid && !source.contains("=>") {
            vary_counts_and_outcomes(generator, &mut word);
            let verdicts = [(); 4].map(|()| verdict(program, &generator.interleaving(&word, true)));
            assert_eq!(verdicts, [verdicts[0]; 4], "{source}\n{word:?}");
        }
        is_valid
    });
    assert!(valid > 1000, "{valid}");
}

fn random_call<'a>(generator: &mut Generator, mut call: &'a mut Timed) -> &'a mut Timed {
    while !call.calls.is_empty() && generator.random.bool() {
        let child = generator.random.usize(..call.calls.len());
        call = &mut call.calls[child];
    }
    call
}

#[test]
fn missing_calls_never_turn_one_verdict_into_the_other() {
    let inconclusive = count_over_words(4, true, |generator, _, source, program, word| {
        let mut root = generator.interleaving(word, true);
        let truth = verdict(program, &root);
        let parent = random_call(generator, &mut root);
        let start = parent.start;
        parent.calls.retain(|_| generator.random.u8(..3) > 0);
        let mut partial = execution(program.rules, &root);
        partial.calls.iter_mut().find(|call| call.start == start).unwrap().evidence = Evidence::Gaps;
        let verdict = judge(program.rules, &partial)[0].verdict;
        assert!(verdict == truth || verdict == Verdict::Inconclusive, "{verdict:?} {source}\n{word:?}\n{root:?}");
        verdict == Verdict::Inconclusive
    });
    assert!(inconclusive > 500, "{inconclusive}");
}

#[test]
fn ignored_calls_change_no_verdict() {
    let accepted = count_over_words(5, false, |generator, _, source, program, word| {
        let mut root = generator.interleaving(word, true);
        let truth = verdict(program, &root);
        let below = root.calls.clone();
        let (start, length) = (generator.random.i64(..=root.end), generator.random.i64(1..20));
        random_call(generator, &mut root).calls.push(Timed {
            api: 'm',
            ok: false,
            value: None,
            start,
            end: start + length,
            calls: below,
        });
        assert_eq!(verdict(&compiled(&format!("{source} api m; ignore m;")), &root), truth, "{source}\n{root:?}");
        truth == Verdict::Accepted
    });
    assert!(accepted > 500, "{accepted}");
}

/// Ends the execution at `time`: later calls never start, and those that are out fail, the innermost first.
fn fail_at(call: &mut Timed, time: i64, depth: i64) {
    call.calls.retain(|child| child.start < time);
    call.calls.iter_mut().for_each(|child| fail_at(child, time, depth + 1));
    if call.end >= time {
        (call.ok, call.end) = (false, time + 100 - depth);
    }
}

#[test]
fn may_abort_excuses_a_valid_run_that_fails_early_and_accepts_nothing_more() {
    let aborted = count_over_words(6, true, |generator, _, source, program, word| {
        let lenient = compiled(&source.replace("policy", "#[may_abort] policy"));
        let mut root = generator.interleaving(word, true);
        let strict = verdict(program, &root);
        assert_eq!(verdict(&lenient, &root), strict, "{source}\n{root:?}");
        // Failing early can make a branch count for an open block's `-> err` arm, which then has one too many.
        if strict != Verdict::Accepted || source.contains(", .. }") {
            return false;
        }
        let time = generator.random.i64(1..=root.end);
        fail_at(&mut root, time, 0);
        let expected = if verdict(program, &root) == Verdict::Accepted { Verdict::Accepted } else { Verdict::Aborted };
        assert_eq!(verdict(&lenient, &root), expected, "{source}\n{root:?}");
        expected == Verdict::Aborted
    });
    assert!(aborted > 100, "{aborted}");
}

#[test]
fn a_protected_call_is_vouched_for_by_a_step_that_names_it_and_by_nothing_else() {
    let protected = count_over_words(7, true, |generator, _, source, program, word| {
        let root = generator.interleaving(word, true);
        let body = source.split_once("policy").unwrap().1;
        let only_named = !["..", "_", "!", "tree"].iter().any(|form| body.contains(form));
        let never_named = !body.contains("d {") && !body.contains("d ->");
        if verdict(program, &root) != Verdict::Accepted || !(only_named || never_named) {
            return false;
        }
        let rules = compiled(&format!("{source} protect d;")).rules;
        let execution = execution(rules, &root);
        let verdicts: Vec<_> =
            judge(rules, &execution).iter().filter(|run| run.subject == 1).map(|run| run.verdict).collect();
        let calls = execution.calls.iter().filter(|call| call.api == api(rules, 'd')).count();
        assert_eq!(
            verdicts,
            vec![if only_named { Verdict::Accepted } else { Verdict::Violated }; calls],
            "{source}\n{root:?}"
        );
        calls > 0
    });
    assert!(protected > 50, "{protected}");
}

fn as_example(word: &[Item]) -> String {
    let step = |item: &Item| match item {
        Item::Call { api, ok, body } => format!(
            "{} {{ {} }} -> {}",
            if *api == 'z' { '_' } else { *api },
            as_example(body),
            if *ok { "ok" } else { "err" }
        ),
        Item::Block(branches) => format!(
            "par {{ {} }}",
            branches.iter().map(|branch| format!("({}), ", as_example(branch))).collect::<String>()
        ),
    };
    word.iter().map(step).collect::<Vec<_>>().join("; ")
}

#[test]
fn a_word_of_a_policy_is_an_example_that_it_accepts_and_does_not_reject() {
    let valid = count_over_words(8, true, |generator, body, source, _, word| {
        let is_valid =
            body.has_word(word) && (0..8).all(|_| body.allows(&generator.interleaving(word, true).calls, i64::MAX));
        let errors = |keyword| crate::errors(&format!("{source} {keyword} p: root {{ {} }};", as_example(word)));
        if is_valid {
            assert_eq!(
                (errors("accept"), errors("reject")),
                (vec![], vec!["this example is not rejected by `p`".to_owned()]),
                "{source}\n{word:?}"
            );
        }
        is_valid
    });
    assert!(valid > 500, "{valid}");
}

/// Makes room between events, and lets one call of the root go on for longer or come once more.
fn straggle(generator: &mut Generator, root: &mut Timed) {
    fn stretch(call: &mut Timed) {
        (call.start, call.end) = (4 * call.start, 4 * call.end);
        call.calls.iter_mut().for_each(stretch);
    }
    stretch(root);
    let Some(index) = generator.random.choice(0..root.calls.len()) else { return };
    let (start, end) = (root.calls[index].start / 4, root.end / 4);
    match generator.random.u8(..4) {
        0 => root.calls[index].end += 4 * generator.random.i64(1..end) + 1,
        1 => {
            let start = 4 * generator.random.i64(start..end) + 1;
            root.calls.push(Timed { start, end: start + 1, calls: Vec::new(), ..root.calls[index].clone() });
            root.calls.sort_by_key(|call| call.start);
        }
        _ => {}
    }
}

#[test]
fn the_monitor_agrees_with_the_reference_on_values_and_the_other_forms_of_blocks() {
    let (mut kinds, mut accepted) = (std::collections::BTreeMap::<_, usize>::new(), [0; 4]);
    count_over_extended_words(10, |generator, body, source, program, word| {
        let mut root = generator.interleaving(word, true);
        if source.contains("par first") {
            straggle(generator, &mut root);
        }
        let execution = execution(program.rules, &root);
        let run = judge(program.rules, &execution)[0];
        assert_eq!(run.verdict == Verdict::Accepted, body.allows(&root.calls, root.end), "{source}\n{root:?}");
        let kind = program.explain(&execution, &run, |_| String::new()).kind;
        assert_eq!(kind, run.violation.map_or("", |violation| violation.fault.kind.name()), "{source}\n{root:?}");
        *kinds.entry(kind).or_default() += 1;
        let policy = &program.rules.policies[0];
        let is_keyed = policy.blocks.iter().any(|block| block.keyed != 0);
        let has_siblings = policy
            .calls
            .values()
            .any(|edge| policy.arms_of(edge.site).count() > 1 && policy.only_arm(edge.site).is_none());
        let forms = [is_keyed, has_siblings, source.contains(" by v"), !policy.firsts.is_empty()];
        accepted.iter_mut().zip(forms).for_each(|(count, has_it)| *count += usize::from(has_it && kind.is_empty()));
        true
    });
    assert!(kinds["value"] > 100 && accepted.iter().all(|&count| count > 10), "{kinds:?} {accepted:?}");
}

#[test]
fn a_value_that_is_not_recorded_never_turns_one_verdict_into_the_other() {
    let inconclusive = count_over_extended_words(11, |generator, _, source, program, word| {
        let root = generator.interleaving(word, true);
        let (truth, mut partial) = (verdict(program, &root), execution(program.rules, &root));
        partial.calls.iter_mut().filter(|_| generator.random.u8(..4) == 0).for_each(|call| call.particulars = None);
        let verdict = judge(program.rules, &partial)[0].verdict;
        assert!(verdict == truth || verdict == Verdict::Inconclusive, "{verdict:?} {source}\n{root:?}\n{partial:?}");
        verdict == Verdict::Inconclusive
    });
    assert!(inconclusive > 100, "{inconclusive}");
}

#[test]
fn a_request_with_two_readings_is_accepted_only_if_both_would_be() {
    let accepted = count_over_extended_words(12, |generator, _, source, program, word| {
        let mut doubtful = execution(program.rules, &generator.interleaving(word, true));
        let Some(id) = generator.random.choice(1..doubtful.calls.len()) else { return false };
        let (mut readings, other) = ([doubtful.clone(), doubtful.clone()], ApiId(generator.random.u16(1..6)));
        readings[1].calls[id].api = other;
        doubtful.calls[id].particulars.get_or_insert_default().doubts.push(other);
        let is_accepted = |execution: &Execution<()>| judge(program.rules, execution)[0].verdict == Verdict::Accepted;
        assert!(!is_accepted(&doubtful) || readings.iter().all(is_accepted), "{source}\n{doubtful:?}");
        is_accepted(&doubtful)
    });
    assert!(accepted > 100, "{accepted}");
}
