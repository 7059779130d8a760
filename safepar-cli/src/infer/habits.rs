//! What each service was seen to call, and the phases that its calls fall into.

use safepar_compiler::execution::{Event, Execution};
use std::collections::{BTreeMap, BTreeSet};

/// An index into the services seen.
pub type ServiceId = usize;

#[derive(Clone, Copy, Default)]
struct Calls {
    /// Visits that made any, and the fewest and most that those made.
    visits: usize,
    fewest: usize,
    most: usize,
    overlaps: bool,
    /// It was seen to outlive or follow its caller's answer.
    escapes: bool,
}

/// Of all visits to one service together, so that it has one body wherever it is called.
#[derive(Default)]
pub struct Habits {
    visits: usize,
    callees: BTreeMap<ServiceId, Calls>,
    /// A call of the second was the next to start after one of the first, or was out when that started.
    order: BTreeSet<(ServiceId, ServiceId)>,
    together: BTreeSet<(ServiceId, ServiceId)>,
}

/// Services whose calls were seen to mix. No service is in two phases, which makes the body unambiguous.
pub struct Phase {
    /// Each with its fewest and most calls in one visit.
    pub callees: Vec<(ServiceId, usize, usize)>,
    pub overlaps: bool,
    pub escapes: bool,
    /// Its services were never called in one visit, and one of them always was.
    pub is_choice: bool,
}

/// More kinds of callee than this say nothing that a reader could use.
pub const MAX_CALLEES: usize = 100;

impl Habits {
    pub fn observe<T>(&mut self, execution: &Execution<T>, call: usize, service_of: &[ServiceId]) {
        self.visits += 1;
        let children = execution.children(call);
        let (mut counts, mut out) = (BTreeMap::<ServiceId, usize>::new(), BTreeMap::<ServiceId, usize>::new());
        let (mut previous, mut answered) = (None, false);
        for (_, index, event) in execution.events(call, &children) {
            answered |= event == Event::Answer;
            let Some(callee) = children.get(index as usize).map(|&child| service_of[child]) else { continue };
            let calls = self.callees.entry(callee).or_default();
            calls.escapes |= answered;
            if event == Event::Return {
                out.entry(callee).and_modify(|count| *count -= 1);
                out.retain(|_, count| *count > 0);
                continue;
            }
            calls.overlaps |= !out.is_empty();
            if self.callees.len() > MAX_CALLEES {
                return;
            }
            self.order.extend(previous.replace(callee).map(|previous| (previous, callee)));
            self.order.extend(out.keys().map(|&open| (callee, open)));
            *out.entry(callee).or_default() += 1;
            *counts.entry(callee).or_default() += 1;
        }
        for (&callee, &count) in &counts {
            let calls = self.callees.entry(callee).or_default();
            *calls = Calls {
                visits: calls.visits + 1,
                fewest: if calls.visits == 0 { count } else { calls.fewest.min(count) },
                most: calls.most.max(count),
                ..*calls
            };
            self.together.extend(counts.keys().map(|&other| (callee, other)));
        }
    }

    fn later(&self, start: ServiceId) -> BTreeSet<ServiceId> {
        let (mut seen, mut unread) = (BTreeSet::new(), vec![start]);
        while let Some(service) = unread.pop() {
            if seen.insert(service) {
                unread.extend(self.order.range((service, 0)..(service + 1, 0)).map(|(_, next)| *next));
            }
        }
        seen
    }

    /// In order: the strongly connected components of `order`. `None` if there are too many callees.
    pub fn phases(&self) -> Option<Vec<Phase>> {
        if self.callees.len() > MAX_CALLEES {
            return None;
        }
        // Members of one component reach the same services, and an earlier component reaches more.
        let mut components = BTreeMap::<_, Vec<ServiceId>>::new();
        for &callee in self.callees.keys() {
            let later = self.later(callee);
            components.entry((std::cmp::Reverse(later.len()), later)).or_default().push(callee);
        }
        let phase = |members: Vec<ServiceId>| {
            let range = |&id: &ServiceId| {
                (
                    id,
                    if self.callees[&id].visits == self.visits { self.callees[&id].fewest } else { 0 },
                    self.callees[&id].most,
                )
            };
            let any = |test: fn(&Calls) -> bool| members.iter().any(|id| test(&self.callees[id]));
            Phase {
                callees: members.iter().map(range).collect(),
                overlaps: any(|calls| calls.overlaps),
                escapes: any(|calls| calls.escapes),
                is_choice: false,
            }
        };
        let mut phases: Vec<_> = components.into_values().map(phase).collect();
        let mut at = 0;
        while at < phases.len() {
            if let Some(length) = (2..=phases.len() - at).find(|&length| self.is_choice(&phases[at..at + length])) {
                let callees = phases.drain(at..at + length).flat_map(|phase| phase.callees).collect();
                phases.insert(at, Phase { callees, overlaps: false, escapes: false, is_choice: true });
            }
            at += 1;
        }
        Some(phases)
    }

    fn is_choice(&self, phases: &[Phase]) -> bool {
        let single = |phase: &Phase| {
            if let ([(id, 0, 1)], false) = (&phase.callees[..], phase.escapes) { Some(*id) } else { None }
        };
        phases.iter().map(single).collect::<Option<Vec<_>>>().is_some_and(|ids| {
            ids.iter().map(|id| self.callees[id].visits).sum::<usize>() == self.visits
                && ids.iter().all(|a| ids.iter().all(|b| a == b || !self.together.contains(&(*a, *b))))
        })
    }
}
