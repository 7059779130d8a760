//! What the applications mean to do for one request: an example of a policy, perhaps with a mistake.

use fastrand::Rng;
use safepar_compiler::execution::{self, Execution, Run, Sample, judge};
use safepar_compiler::{Program, compile_text};
use safepar_runtime::outcome::Response;
use safepar_runtime::tables::{ApiId, Rules};
use std::sync::LazyLock;

const POLICIES: &str = include_str!("../policies.safepar");

fn compile(source: &str) -> Program {
    let compilation = compile_text(source);
    compilation.program.unwrap_or_else(|| panic!("{:#?}", compilation.diagnostics))
}

thread_local! {
    pub static PROGRAM: Program = compile(POLICIES);
}

/// The same policies, with every id moved by one that has nothing to do with them.
pub static LARGER: LazyLock<&Rules> = LazyLock::new(|| {
    compile(&format!("api archive; outcome gone {{ status: 410 }} policy unrelated = archive -> gone; {POLICIES}"))
        .rules
});

#[derive(Clone, Debug)]
pub struct Planned {
    pub api: ApiId,
    pub ok: bool,
    /// One after the other. The calls of a round overlap.
    pub rounds: Vec<Vec<usize>>,
}

/// The root is the first call. A call that no round has is not made.
#[derive(Debug)]
pub struct Plan {
    pub rules: &'static Rules,
    pub calls: Vec<Planned>,
    pub has_slipped: bool,
}

impl Plan {
    pub fn new(random: &mut Rng) -> Self {
        let mut plan = PROGRAM.with(|program| {
            let example = &random.choice(&program.examples).expect("there are examples").execution;
            Self {
                rules: program.rules,
                has_slipped: false,
                calls: (0..example.calls.len()).map(|id| planned(example, id)).collect(),
            }
        });
        (0..random.usize(..5).saturating_sub(2)).for_each(|_| plan.slip(random));
        plan
    }

    fn slip(&mut self, random: &mut Rng) {
        self.has_slipped = true;
        let (parent, stray) = (random.usize(..self.calls.len()), self.calls.len());
        let callees = self.rules.alphabet().filter(|&api| self.rules.root_of(api) == 0);
        let api = random.choice(Vec::from_iter(callees)).expect("there are APIs");
        let call = &mut self.calls[parent];
        let at = random.usize(..=call.rounds.len());
        match random.u8(..6) {
            0 => call.ok = !call.ok,
            1 if at < call.rounds.len() => drop(call.rounds.remove(at)),
            2 if at + 1 < call.rounds.len() => call.rounds.swap(at, at + 1),
            3 if at + 1 < call.rounds.len() => {
                let next = call.rounds.remove(at + 1);
                call.rounds[at].extend(next);
            }
            4 if at < call.rounds.len() => {
                call.rounds[at].push(stray);
                let twin = call.rounds[at][0];
                self.calls.push(Planned { rounds: Vec::new(), ..self.calls[twin] });
            }
            _ => {
                call.rounds.insert(at, vec![stray]);
                self.calls.push(Planned { api, ok: true, rounds: Vec::new() });
            }
        }
    }

    pub fn name(&self, call: usize) -> &'static str {
        self.rules.api(self.calls[call].api).map_or("other", |api| api.name)
    }

    /// The judge's runs of the calls for which `is_made` holds, each with the call of the plan that violates it.
    pub fn judge(&self, is_made: impl Fn(usize) -> bool) -> Vec<(Run, Option<usize>)> {
        let mut execution = Execution::default();
        self.schedule(&[0], None, (&mut execution, &mut 0), &is_made);
        let at_fault = |run: &Run| run.violation.map(|violation| execution.calls[violation.call].detail);
        judge(self.rules, &execution).into_iter().map(|run| (run, at_fault(&run))).collect()
    }

    fn schedule(
        &self,
        round: &[usize],
        parent: Option<usize>,
        (execution, clock): (&mut Execution<usize>, &mut i64),
        is_made: &impl Fn(usize) -> bool,
    ) {
        let start = |&id: &usize| {
            let answer = Response::new(Some(if self.calls[id].ok { 200 } else { 500 }), None).answer(&[]);
            *clock += 1;
            (id, execution.add(parent, execution::Call::new(self.calls[id].api, *clock, *clock, answer, id)))
        };
        let started: Vec<_> = round.iter().filter(|&&id| is_made(id)).map(start).collect();
        for &(id, call) in &started {
            self.calls[id]
                .rounds
                .iter()
                .for_each(|round| self.schedule(round, Some(call), (execution, clock), is_made));
        }
        *clock += 1;
        started
            .iter()
            .for_each(|&(_, call)| (execution.calls[call].end, execution.calls[call].answered) = (*clock, *clock));
    }

    /// Each call's parent and the index of its round there, from a call up to the root.
    pub fn ancestors(&self, mut call: usize) -> impl Iterator<Item = (usize, usize)> {
        std::iter::from_fn(move || {
            let place = |(parent, planned): (usize, &Planned)| {
                Some((parent, planned.rounds.iter().position(|round| round.contains(&call))?))
            };
            self.calls.iter().enumerate().find_map(place).inspect(|&(parent, _)| call = parent)
        })
    }

    /// In the notation of examples.
    pub fn describe(&self, call: usize) -> String {
        let round = |round: &Vec<usize>| round.iter().map(|&call| self.describe(call)).collect::<Vec<_>>().join(" | ");
        let body = self.calls[call].rounds.iter().map(round).collect::<Vec<_>>().join("; ");
        format!("{}#{call} {{ {body} }}{}", self.name(call), if self.calls[call].ok { "" } else { " -> err" })
    }
}

fn planned(example: &Execution<Sample>, id: usize) -> Planned {
    let (call, children) = (&example.calls[id], example.children(id));
    let rounds = children.chunk_by(|&a, &b| example.calls[a].start == example.calls[b].start);
    Planned { api: call.api, ok: !call.answer.is_err(), rounds: rounds.map(<[usize]>::to_vec).collect() }
}
