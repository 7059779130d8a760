//! Turning what the search found into an execution, and having the monitor confirm it.

use super::alphabet::Alphabet;
use super::calls::{Body, Event, Side, Tried};
use super::search::Found;
use safepar_compiler::Program;
use safepar_compiler::execution::{Call, Execution, Explanation, Run, judge};
use safepar_runtime::monitor::Verdict;

/// Calls in an execution that is worth showing.
const MAX_CALLS: usize = 20_000;

/// An execution that one version allows, as the other explains its violation.
pub struct Witness {
    pub explanation: Explanation,
}

struct Builder<'a> {
    alphabet: &'a Alphabet,
    side: usize,
    clock: i64,
    execution: Execution<String>,
}

impl Builder<'_> {
    fn tick(&mut self) -> i64 {
        self.clock += 1;
        self.clock
    }

    /// Starts a call and plays its body, up to its answer.
    fn add(&mut self, parent: Option<usize>, tried: &Tried, body: &Body, overlaps: String) -> Option<usize> {
        let (letter, reply) = (&self.alphabet.letters[tried.letter], &self.alphabet.replies[body.reply]);
        let name = format!("{}{}{overlaps}", letter.name, reply.suffix);
        let call = Call::new(letter.apis[self.side], self.tick(), i64::MAX, reply.answers[self.side], name);
        let id = self.execution.add(parent, call.with(tried.particulars[self.side].clone()));
        let (mut started, mut open) = (Vec::new(), Vec::<(usize, usize)>::new());
        for event in body.events.iter().take_while(|_| id < MAX_CALLS) {
            match &**event {
                Event::Start(tried, body) => {
                    let names: Vec<_> =
                        open.iter().map(|(_, letter)| self.alphabet.letters[*letter].name.as_str()).collect();
                    let overlaps = if names.is_empty() {
                        String::new()
                    } else {
                        format!(" (while {} is out)", names.join(" and "))
                    };
                    started.push(self.add(Some(id), tried, body, overlaps)?);
                    open.push((*started.last()?, tried.letter));
                }
                Event::Return(index) => {
                    self.execution.calls[started[*index]].end = self.tick();
                    open.retain(|(call, _)| *call != started[*index]);
                }
            }
        }
        open.into_iter().for_each(|(call, _)| self.execution.calls[call].detail += " (outlives its caller)");
        self.execution.calls[id].answered = self.tick();
        (id < MAX_CALLS).then_some(id)
    }
}

impl Witness {
    /// `None` unless the version `allows` does allow it, and the other does not.
    pub(super) fn confirm(
        (tried, body): &Found,
        programs: [&Program; 2],
        sides: [Side; 2],
        alphabet: &Alphabet,
        allows: usize,
    ) -> Option<Self> {
        let violation = |side: usize| {
            let mut builder = Builder { alphabet, side, clock: 0, execution: Execution::default() };
            builder.add(None, tried, body, String::new())?;
            let Side { rules, policies, protects } = sides[side];
            let counts = |run: &Run| {
                if protects {
                    run.subject >= rules.policies.len()
                } else {
                    run.root == 0 && policies >> run.subject & 1 == 1
                }
            };
            let run = judge(rules, &builder.execution)
                .into_iter()
                .find(|run| counts(run) && run.verdict == Verdict::Violated);
            Some(run.map(|run| {
                programs[side].explain(&builder.execution, &run, |call| builder.execution.calls[call].detail.clone())
            }))
        };
        let explanation = violation(1 - allows)??;
        violation(allows)?.is_none().then_some(Self { explanation })
    }
}
