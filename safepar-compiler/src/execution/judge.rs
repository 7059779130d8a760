//! Drives the monitor over an execution, as the sidecars would have.

use super::gaps::{has_one_reading, is_certain};
use super::{Call, Event, Evidence, Execution};
use safepar_runtime::monitor::{Allowed, Digest, Ending, Fault, Frame, Ledger, Salt, Step, Ticket, Verdict, Watch};
use safepar_runtime::tables::{BlockId, Policy, Rules, StateId, members};

#[derive(Clone, Copy, Debug)]
pub struct Run {
    /// An index into [`Rules::subjects`].
    pub subject: usize,
    pub root: usize,
    pub verdict: Verdict,
    /// The first in time.
    pub violation: Option<Violation>,
}

#[derive(Clone, Copy, Debug)]
pub struct Violation {
    pub fault: Fault,
    /// The call whose start, return or answer showed it.
    pub call: usize,
    /// The call whose body it is in, and that call's step.
    pub(super) within: Option<(usize, Watch)>,
    pub(super) time: i64,
}

/// What an explanation wants to know of a call.
pub(super) enum Note {
    /// The block that took it, if any, and a number for this one time that the body was in it.
    Taken(Step, Option<(BlockId, usize)>),
    Invisible,
    Ended(Ending),
    /// Its body has a fault.
    Departed(Fault),
}

/// A body that is being judged.
struct Body {
    call: usize,
    watch: Watch,
    strict: bool,
    frame: Frame,
    ledger: Option<Box<Ledger>>,
    /// Each child, and once it has been judged its step and ending.
    children: Vec<(usize, Option<(StateId, Ticket, Ending)>)>,
    /// With indices into `children`; the next is last.
    events: Vec<(i64, u32, Event)>,
    /// The child whose body is being judged.
    current: usize,
    block: Option<(BlockId, usize)>,
    ending: Option<Ending>,
}

pub(super) struct Judge<'a, T, F> {
    rules: &'a Rules,
    execution: &'a Execution<T>,
    observe: F,
    /// Calls that carry no state of the current policy, and are yet to be looked at.
    unwatched: Vec<usize>,
    /// Calls of protected APIs that a run has vouched for, and calls below which that is unknown.
    vouched: Vec<usize>,
    in_doubt: Vec<usize>,
    violation: Option<Violation>,
}

/// The runs of all policies, and a run for each call of a protected API.
pub fn judge<T>(rules: &Rules, execution: &Execution<T>) -> Vec<Run> {
    let mut judge = Judge::new(rules, execution, |_, _| {});
    let mut runs = Vec::new();
    for subject in members(execution.calls.iter().flat_map(Call::readings).fold(0, |set, api| set | rules.root_of(api)))
    {
        judge.unwatched.extend(execution.roots.iter().rev());
        while let Some(call) = judge.unwatched.pop() {
            match judge.run(subject, call) {
                Some(run) => runs.push(run),
                None => judge.unwatched.extend(execution.unordered_children(call)),
            }
        }
    }
    if execution.calls.iter().flat_map(Call::readings).any(|api| rules.protection(api).is_some()) {
        runs.extend(judge.protections());
    }
    runs
}

impl<'a, T, F: FnMut(usize, Note)> Judge<'a, T, F> {
    pub fn new(rules: &'a Rules, execution: &'a Execution<T>, observe: F) -> Self {
        Self {
            rules,
            execution,
            observe,
            unwatched: Vec::new(),
            vouched: Vec::new(),
            in_doubt: Vec::new(),
            violation: None,
        }
    }

    fn protections(&mut self) -> Vec<Run> {
        let calls = &self.execution.calls;
        let mut verdicts = vec![Verdict::Violated; calls.len()];
        self.in_doubt.extend(self.execution.roots.iter().filter(|&&root| calls[root].orphan));
        while let Some(call) = self.in_doubt.pop() {
            if std::mem::replace(&mut verdicts[call], Verdict::Inconclusive) == Verdict::Violated {
                self.in_doubt.extend(self.execution.unordered_children(call));
            }
        }
        self.vouched.iter().for_each(|&call| verdicts[call] = Verdict::Accepted);
        let run = |(root, verdict): (usize, Verdict)| {
            let violation = Violation { fault: Fault::UNVOUCHED, call: root, within: None, time: calls[root].start };
            let subjects = calls[root].readings().filter_map(|api| self.rules.protection(api));
            let violation = (verdict == Verdict::Violated).then_some(violation);
            members(subjects.fold(0, |set, subject| set | 1 << subject)).map(move |subject| Run {
                subject,
                root,
                verdict,
                violation,
            })
        };
        verdicts.into_iter().enumerate().flat_map(run).collect()
    }

    /// The run that starts at a call, if one does.
    pub fn run(&mut self, subject: usize, root: usize) -> Option<Run> {
        let (policy, call) = (&self.rules.policies[subject], &self.execution.calls[root]);
        let verdict = match policy.start_run(call.api, call.particulars(), (Salt::default(), false))? {
            Err(fault) => {
                self.violate(Violation { fault, call: root, within: None, time: call.start });
                self.unwatched.extend(self.execution.unordered_children(root));
                Verdict::Violated
            }
            Ok(watch) => {
                let (verdict, fault) =
                    policy.finish_run(watch.ticket.site, self.bodies(policy, root, watch), call.answer);
                fault.into_iter().for_each(|fault| {
                    self.violate(Violation { fault, call: root, within: Some((root, watch)), time: call.end })
                });
                verdict
            }
        };
        // A call that comes late, or outlives its parent, can violate the policy after the root has its verdict.
        let violation = self.violation.take();
        Some(Run { subject, root, verdict: if violation.is_some() { Verdict::Violated } else { verdict }, violation })
    }

    fn violate(&mut self, violation: Violation) {
        if self.violation.is_none_or(|first| violation.time < first.time) {
            self.violation = Some(violation);
        }
    }

    fn bodies(&mut self, policy: &Policy, root: usize, watch: Watch) -> Ending {
        let mut stack = vec![self.body(policy, root, watch, true)];
        // Had its value been another, the run would have failed at its start.
        stack.iter_mut().filter(|_| watch.ticket.is_unsure).for_each(|body| body.frame.note_loss());
        let mut ending = Ending::Lost;
        while let Some(body) = stack.last_mut() {
            if let Some(event) = body.events.pop() {
                let child = self.event(policy, body, event);
                stack.extend(child);
                continue;
            }
            ending = body.ending.unwrap_or(Ending::Lost);
            let watch = body.watch;
            (self.observe)(body.call, Note::Ended(ending));
            stack.pop();
            if let Some(parent) = stack.last_mut() {
                parent.children[parent.current].1 = Some((watch.entry, watch.ticket, ending));
            }
        }
        ending
    }

    fn body(&self, policy: &Policy, id: usize, watch: Watch, strict: bool) -> Body {
        let (execution, call) = (self.execution, &self.execution.calls[id]);
        let children = execution.children(id);
        let mut events = execution.events(id, &children);
        events.reverse();
        let children = children.into_iter().map(|child| (child, None)).collect();
        let (mut frame, state) = (Frame::new(watch.entry), policy.state(watch.entry));
        let mut ending = None;
        match call.evidence {
            _ if self.rules.is_external(call.api) => {
                events.clear();
                ending = Some(policy.external_ending(watch.entry));
            }
            // As in the filter: an error that the callee has not confirmed may be the network's.
            Evidence::CallerOnly if call.answer.is_err() || !state.may_end => frame.lose_place(),
            Evidence::Gaps if !state.free => frame.note_loss(),
            _ => {}
        }
        let ledger = policy.has_values().then(|| Box::new(Ledger::new(watch.scope.unwrap_or_default())));
        Body { call: id, watch, strict, frame, ledger, children, events, current: 0, block: None, ending }
    }

    /// Returns the body of a call that has started, to be judged next.
    fn event(&mut self, policy: &Policy, body: &mut Body, (time, index, event): (i64, u32, Event)) -> Option<Body> {
        if event == Event::Answer {
            let (ending, fault) = body.frame.answer(policy, self.execution.calls[body.call].answer);
            let stands = fault.is_none_or(|fault| self.fault(policy, body, fault, body.call, time));
            body.ending = Some(if stands { ending } else { Ending::Lost });
            return None;
        }
        let (id, judged) = body.children[index as usize];
        let call = &self.execution.calls[id];
        if event == Event::Return {
            let (entry, ticket, ending) = judged.filter(|_| body.ending.is_none())?;
            let fault =
                body.frame.returned(policy, (entry, ticket), ending, call.answer, body.ledger.as_deref_mut())?;
            self.fault(policy, body, fault, id, time);
            return None;
        }
        if call.uncertain {
            body.frame.lose_place();
        }
        let Some(api) = call.readings().find(|&api| !self.rules.is_ignored(api)) else {
            (self.observe)(id, Note::Invisible);
            self.unwatched.push(id);
            return None;
        };
        let mut step = if body.ending.is_none() {
            body.frame.call(policy, api, call.particulars(), body.ledger.as_deref_mut())
        } else {
            body.frame.late_call(policy, api, call.particulars(), body.ledger.as_deref_mut())
        };
        if matches!(step, Step::Fault(fault) if !self.fault(policy, body, fault, id, time)) {
            step = Step::Unknown;
        }
        body.block =
            body.frame.block().map(|block| body.block.filter(|(current, _)| *current == block).unwrap_or((block, id)));
        (self.observe)(id, Note::Taken(step, body.block));
        let Step::Watch(mut watch) = step else {
            self.in_doubt.extend((step == Step::Unknown).then_some(id));
            self.unwatched.push(id);
            return None;
        };
        self.vouched.extend((watch.vouches && self.rules.protection(call.api).is_some()).then_some(id));
        self.in_doubt.extend(watch.ticket.is_unsure.then_some(id));
        if self.rules.is_external(call.api) {
            self.unwatched.extend(self.execution.unordered_children(id));
        }
        body.current = index as usize;
        let has_gaps = self.execution.calls[body.call].evidence == Evidence::Gaps;
        // A missing call may have been the one to bind them.
        watch.scope.iter_mut().filter(|_| has_gaps).for_each(|scope| scope.variables.fill(Digest::UNKNOWN));
        let may_be_misread = has_gaps && !has_one_reading(policy, body.watch.entry, call.api, watch);
        let mut below = self.body(policy, id, watch, body.strict && !watch.optional);
        if may_be_misread {
            below.frame.lose_place();
        }
        Some(below)
    }

    /// Returns whether the fault stands, which it does not if a missing call could explain it.
    fn fault(&mut self, policy: &Policy, body: &mut Body, fault: Fault, call: usize, time: i64) -> bool {
        if self.execution.calls[body.call].evidence == Evidence::Gaps
            && !is_certain(policy, body.watch.entry, fault, self.execution.calls[call].api)
        {
            body.frame = Frame::new(body.watch.entry);
            body.frame.lose_place();
            return false;
        }
        if fault.allowed != Allowed::Answered {
            (self.observe)(body.call, Note::Departed(fault));
        }
        if body.strict {
            self.violate(Violation { fault, call, within: Some((body.call, body.watch)), time });
        }
        true
    }
}
