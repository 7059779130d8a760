//! Giving an example's calls their times. A block's branches all start before any returns, and may then interleave.

use super::plan::{Planned, Step};
use super::{Call, Execution, Sample};
use fastrand::Rng;
use safepar_runtime::outcome::Outcome;
use std::collections::{HashMap, VecDeque};

#[derive(Clone, Copy)]
enum Event<'a> {
    Start(&'a Planned),
    Return(&'a Planned),
}

/// Events that happen at one time.
type Moment<'a> = Vec<Event<'a>>;

pub enum Order {
    /// All the branches' first calls, then all their second calls, and so on.
    InStep,
    Random(Rng),
}

impl Order {
    fn moments<'a>(&mut self, steps: &'a [Step]) -> Vec<Moment<'a>> {
        let of_step = |step: &'a Step| match step {
            Step::Call(call) => vec![vec![Event::Start(call)], vec![Event::Return(call)]],
            Step::Block(branches) => {
                let branches = branches.iter().map(|branch| self.moments(branch).into()).collect();
                self.merge(branches)
            }
        };
        steps.iter().flat_map(of_step).collect()
    }

    fn merge<'a>(&mut self, mut branches: Vec<VecDeque<Moment<'a>>>) -> Vec<Moment<'a>> {
        let Self::Random(random) = self else {
            let next = || Some(branches.iter_mut().filter_map(VecDeque::pop_front).flatten().collect::<Vec<_>>());
            return std::iter::from_fn(next).take_while(|moment| !moment.is_empty()).collect();
        };
        let mut moments = Vec::new();
        for branch in &mut branches {
            moments
                .extend(std::iter::from_fn(|| branch.pop_front_if(|moment| matches!(moment[..], [Event::Start(_)]))));
        }
        random.shuffle(&mut moments);
        // Half of the orders run one branch after the other, which finds what needs one far ahead.
        let in_turn = random.bool();
        while !branches.is_empty() {
            let turn = random.usize(..branches.len());
            let length = if in_turn { usize::MAX } else { 1 }.min(branches[turn].len());
            moments.extend(branches[turn].drain(..length));
            if branches[turn].is_empty() {
                branches.swap_remove(turn);
            }
        }
        moments
    }
}

pub fn schedule(steps: &[Step], outcomes: &[Outcome], order: Order) -> Execution<Sample> {
    let mut scheduler = Scheduler { outcomes, order, clock: 0, execution: Execution::default() };
    scheduler.body(steps, None);
    scheduler.execution
}

struct Scheduler<'a> {
    outcomes: &'a [Outcome],
    order: Order,
    clock: i64,
    execution: Execution<Sample>,
}

impl Scheduler<'_> {
    fn body(&mut self, steps: &[Step], parent: Option<usize>) {
        let mut ids = HashMap::new();
        for moment in self.order.moments(steps) {
            self.clock += 1;
            let mut started = Vec::new();
            for event in moment {
                match event {
                    Event::Start(planned) => {
                        let sample = Sample::of(&self.outcomes[planned.outcome.index()]);
                        let call = Call::new(planned.api, self.clock, i64::MAX, sample.answer(self.outcomes), sample);
                        let id = self.execution.add(parent, call.with(planned.particulars.clone()));
                        ids.insert(std::ptr::from_ref(planned), id);
                        started.push((planned, id));
                    }
                    Event::Return(planned) if planned.lingers => {}
                    Event::Return(planned) => {
                        let call = &mut self.execution.calls[ids[&std::ptr::from_ref(planned)]];
                        (call.end, call.answered) = (self.clock, self.clock);
                    }
                }
            }
            started.into_iter().for_each(|(planned, id)| self.body(&planned.body, Some(id)));
        }
    }
}
