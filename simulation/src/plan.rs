//! What the applications mean to do for one request: an example of a policy, perhaps with a mistake.

use fastrand::Rng;
use safepar_compiler::execution::{self, Execution, Request, Run, Sample, judge};
use safepar_compiler::{Program, compile_text};
use safepar_runtime::outcome::Response;
use safepar_runtime::tables::Rules;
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
    pub request: Request,
    pub ok: bool,
    /// Its caller does not wait for it, and it answers only once that has.
    pub lingers: bool,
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
                calls: (0..example.calls.len()).map(|id| planned(program.rules, example, id)).collect(),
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
        match random.u8(..if call.request.headers.is_empty() { 6 } else { 12 }) {
            6..12 => {
                let headers = &mut call.request.headers;
                let (name, _) = headers[random.usize(..headers.len())];
                // The header is changed, given twice, or left out.
                let (is_kept, is_added) =
                    random.choice([(false, true), (true, true), (false, false)]).unwrap_or_default();
                headers.retain(|(other, _)| is_kept || *other != name);
                headers.extend(is_added.then(|| (name, vec![random.u8(b'1'..=b'3')])));
            }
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
                self.calls.push(Planned { rounds: Vec::new(), ..self.calls[twin].clone() });
            }
            _ => {
                call.rounds.insert(at, vec![stray]);
                self.calls.push(Planned {
                    request: Request::of(self.rules, api, &[]),
                    ok: true,
                    lingers: false,
                    rounds: Vec::new(),
                });
            }
        }
    }

    pub fn name(&self, call: usize) -> &'static str {
        self.rules.api(self.calls[call].request.classify(self.rules)).map_or("other", |api| api.name)
    }

    pub fn service(&self, call: usize) -> &'static str {
        let host = &self.calls[call].request.host;
        self.rules.services.keys().find(|service| *service == host).map_or("other", |service| service)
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
            let request = &self.calls[id].request;
            let call = execution::Call::new(request.classify(self.rules), *clock, i64::MAX, answer, id);
            (id, execution.add(parent, call.with(request.particulars(self.rules))))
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
            .filter(|(id, _)| !self.calls[*id].lingers)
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
        let values = self.calls[call]
            .request
            .particulars(self.rules)
            .describe(self.rules, self.calls[call].request.classify(self.rules));
        format!("{}{values}#{call} {{ {body} }}{}", self.name(call), if self.calls[call].ok { "" } else { " -> err" })
    }
}

fn planned(rules: &Rules, example: &Execution<Sample>, id: usize) -> Planned {
    let (call, children) = (&example.calls[id], example.children(id));
    let rounds = children.chunk_by(|&a, &b| example.calls[a].start == example.calls[b].start);
    Planned {
        request: Request::of_call(rules, call),
        ok: !call.answer.is_err(),
        lingers: call.end == i64::MAX,
        rounds: rounds.map(<[usize]>::to_vec).collect(),
    }
}
