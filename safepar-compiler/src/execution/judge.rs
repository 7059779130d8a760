//! Drives the monitor over an execution, as the sidecars would have.

use super::gaps::{has_one_reading, is_certain};
use super::{Call, Event, Evidence, Execution, Reason, readings};
use safepar_runtime::monitor::{Allowed, Digest, Ending, Fault, Frame, Ledger, Salt, Step, Ticket, Verdict, Watch};
use safepar_runtime::tables::{ApiId, BlockId, Policy, Return, Rules, StateId, members};

#[derive(Clone, Copy, Debug)]
pub struct Run {
    /// An index into [`Rules::subjects`].
    pub subject: usize,
    pub root: usize,
    pub verdict: Verdict,
    /// The first in time.
    pub violation: Option<Violation>,
    /// Why it is inconclusive, and the call that this is about.
    pub doubt: Option<(Reason, usize)>,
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

impl Violation {
    /// The call whose body it is in.
    pub fn body(&self) -> Option<usize> {
        self.within.map(|(call, _)| call)
    }
}

/// What an explanation wants to know of a call.
pub(super) enum Note {
    /// The block that took it, if any, and a number for this one time that the body was in it.
    Taken(Step, Option<(BlockId, usize)>),
    Invisible,
    Ended(Ending),
    /// The record leaves something open about it.
    Doubted(Reason),
    /// Its body has a fault.
    Departed(Fault),
}

type Judged = (StateId, Ticket, Ending);

/// A body that is being judged.
struct Body {
    subject: usize,
    call: usize,
    watch: Watch,
    strict: bool,
    frame: Frame,
    ledger: Option<Box<Ledger>>,
    /// Each child, and once it has been judged its step and ending.
    children: Vec<(usize, Option<Judged>)>,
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
    in_doubt: Vec<(usize, Reason)>,
    violation: Option<Violation>,
    /// The first in a body that no open block can ignore, and the first in any.
    doubts: [Option<(Reason, usize)>; 2],
}

/// The runs of all policies, and a run for each call of a protected API.
pub fn judge<T>(rules: &Rules, execution: &Execution<T>) -> Vec<Run> {
    let mut judge = Judge::new(rules, execution, |_, _| {});
    let mut runs = Vec::new();
    let apis =
        || execution.calls.iter().flat_map(|call| call.readings().chain(call.particulars().maybes.iter().copied()));
    for subject in members(apis().fold(0, |set, api| set | rules.root_of(api))) {
        judge.unwatched.extend(execution.roots.iter().rev());
        while let Some(call) = judge.unwatched.pop() {
            match judge.run(subject, call) {
                Some(run) => runs.push(run),
                None => judge.unwatched.extend(execution.unordered_children(call)),
            }
        }
    }
    if apis().any(|api| rules.protection(api).is_some()) {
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
            doubts: [None; 2],
        }
    }

    fn protections(&mut self) -> Vec<Run> {
        let calls = &self.execution.calls;
        let (mut reasons, mut is_vouched) = (vec![None; calls.len()], vec![false; calls.len()]);
        let orphans = self.execution.roots.iter().filter(|&&root| calls[root].orphan);
        self.in_doubt.extend(orphans.map(|&root| (root, Reason::MissingParent)));
        while let Some((call, reason)) = self.in_doubt.pop() {
            if reasons[call].replace(reason).is_none() {
                self.in_doubt.extend(self.execution.unordered_children(call).map(|child| (child, reason)));
            }
        }
        self.vouched.iter().for_each(|&call| is_vouched[call] = true);
        let mut runs = Vec::new();
        for (root, call) in calls.iter().enumerate() {
            let add = |set: u64, api| set | self.rules.protection(api).map_or(0, |subject| 1 << subject);
            let (sure, possible) =
                (call.readings().fold(0, add), call.particulars().maybes.iter().copied().fold(0, add));
            for subject in members(sure | possible) {
                let is_sure = sure >> subject & 1 == 1 && call.uncertain != Some(Reason::UnknownPeer);
                let (verdict, reason) = match if is_sure { reasons[root] } else { call.uncertain } {
                    _ if is_sure && is_vouched[root] => (Verdict::Accepted, None),
                    None => (Verdict::Violated, None),
                    reason => (Verdict::Inconclusive, reason),
                };
                let violation = Violation { fault: Fault::UNVOUCHED, call: root, within: None, time: call.start };
                let violation = (verdict == Verdict::Violated).then_some(violation);
                runs.push(Run { subject, root, verdict, violation, doubt: reason.map(|reason| (reason, root)) });
            }
        }
        runs
    }

    /// The run that starts at a call, if one does or may.
    pub fn run(&mut self, subject: usize, root: usize) -> Option<Run> {
        let (policy, call) = (&self.rules.policies[subject], &self.execution.calls[root]);
        let start = |api| policy.start_run(api, call.particulars(), (Salt::default(), false));
        let started = call.readings().find_map(start);
        let is_other = |&maybe: &ApiId| start(maybe) != started;
        // An address in a caller's span is no sign of a request that has entered the mesh.
        let is_unsure =
            call.uncertain == Some(Reason::UnknownRequest) && call.particulars().maybes.iter().any(is_other);
        let verdict = match started {
            _ if is_unsure => {
                self.doubt(Reason::UnknownRequest, root, true);
                self.in_doubt.push((root, Reason::UnknownRequest));
                self.unwatched.extend(self.execution.unordered_children(root));
                Verdict::Inconclusive
            }
            None => return None,
            Some(Err(fault)) => {
                self.violate(Violation { fault, call: root, within: None, time: call.start });
                self.unwatched.extend(self.execution.unordered_children(root));
                Verdict::Violated
            }
            Some(Ok(watch)) => {
                let ending = self.bodies(subject, root, watch);
                let (verdict, fault) = policy.finish_run(watch.ticket.site, ending, call.answer);
                fault.into_iter().for_each(|fault| {
                    self.violate(Violation { fault, call: root, within: Some((root, watch)), time: call.end })
                });
                verdict
            }
        };
        // A call that comes late, or outlives its parent, can violate the policy after the root has its verdict.
        let (violation, [strict, any]) = (self.violation.take(), std::mem::take(&mut self.doubts));
        let verdict = if violation.is_some() { Verdict::Violated } else { verdict };
        let doubt =
            (verdict == Verdict::Inconclusive).then(|| strict.or(any).unwrap_or((Reason::UnknownOutcome, root)));
        Some(Run { subject, root, verdict, violation, doubt })
    }

    fn doubt(&mut self, reason: Reason, call: usize, strict: bool) {
        (self.observe)(call, Note::Doubted(reason));
        self.doubts.iter_mut().skip(usize::from(!strict)).for_each(|first| _ = first.get_or_insert((reason, call)));
    }

    fn violate(&mut self, violation: Violation) {
        if self.violation.is_none_or(|first| violation.time < first.time) {
            self.violation = Some(violation);
        }
    }

    fn bodies(&mut self, subject: usize, root: usize, watch: Watch) -> Ending {
        let (policy, mut stack) = (&self.rules.policies[subject], vec![self.body(subject, root, watch, true)]);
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

    fn body(&mut self, subject: usize, id: usize, watch: Watch, strict: bool) -> Body {
        let (policy, execution, call) = (&self.rules.policies[subject], self.execution, &self.execution.calls[id]);
        let children = execution.children(id);
        let mut events = execution.events(id, &children);
        events.reverse();
        let children = children.into_iter().map(|child| (child, None)).collect();
        let (mut frame, state) = (Frame::new(watch.entry), policy.state(watch.entry));
        let mut ending = None;
        // A body that says what may be called needs a record of what was.
        let asks_little = state.free || (state.may_end && state.named == 0 && state.forks.is_empty());
        match call.evidence {
            _ if call.readings().any(|api| self.rules.is_external(api)) => {
                events.clear();
                ending = Some(policy.external_ending(watch.entry));
            }
            // As in the filter: an error that the callee has not confirmed may be the network's.
            Evidence::CallerOnly if call.answer.is_err() || !asks_little => frame.lose_place(),
            Evidence::Circular => frame.lose_place(),
            evidence if evidence.has_gaps() && !state.free => frame.note_loss(),
            _ => {}
        }
        if frame.is_lost() || ending == Some(Ending::Lost) {
            self.doubt(call.evidence.reason(), id, strict);
        }
        if watch.ticket.is_unsure || watch.ticket.by == Digest::UNKNOWN {
            self.doubt(Reason::UnknownValue, id, strict);
        }
        let ledger = policy.has_values().then(|| Box::new(Ledger::new(watch.scope.unwrap_or_default())));
        Body { subject, call: id, watch, strict, frame, ledger, children, events, current: 0, block: None, ending }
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
        if event == Event::Start {
            body.current = index as usize;
            return self.start(policy, body, id, time);
        }
        let ((entry, ticket, ending), answer) =
            (judged.filter(|_| body.ending.is_none())?, self.execution.calls[id].answer);
        if matches!(policy.ret(ticket.site, answer), Return::Unknown) {
            self.doubt(Reason::UnknownOutcome, id, false);
        }
        let fault = body.frame.returned(policy, (entry, ticket), ending, answer, body.ledger.as_deref_mut())?;
        self.fault(policy, body, fault, id, time);
        None
    }

    /// `None` if the call is ignored.
    fn step(&mut self, policy: &Policy, body: &mut Body, id: usize) -> Option<(ApiId, Step)> {
        let (call, is_late): (&Call<T>, _) = (&self.execution.calls[id], body.ending.is_some());
        let step = |frame: &mut Frame, api, ledger: Option<&mut Ledger>| match is_late {
            true => frame.late_call(policy, api, call.particulars(), ledger),
            false => frame.call(policy, api, call.particulars(), ledger),
        };
        let trial = |api| step(&mut body.frame.clone(), api, None);
        let matters = |reason: &Reason| match reason {
            _ if policy.state(body.watch.entry).free => false,
            Reason::UnknownPeer | Reason::UnknownRequest => !readings::come_to_the_same(self.rules, call, trial),
            _ => true,
        };
        if let Some(reason) = call.uncertain.filter(matters) {
            body.frame.lose_place();
            body.ending = body.ending.map(|ending| if ending == Ending::Matched { Ending::Lost } else { ending });
            self.doubt(reason, id, body.strict);
        }
        let api = readings::step_of(self.rules, body.subject, call)?;
        let step = step(&mut body.frame, api, body.ledger.as_deref_mut());
        let Some(fault) = readings::ban(self.rules, (policy, &body.frame), step, call) else {
            return Some((api, step));
        };
        body.frame.fail(fault.kind);
        Some((api, Step::Fault(fault)))
    }

    fn start(&mut self, policy: &Policy, body: &mut Body, id: usize, time: i64) -> Option<Body> {
        let (call, evidence) = (&self.execution.calls[id], self.execution.calls[body.call].evidence);
        let Some((api, mut step)) = self.step(policy, body, id) else {
            (self.observe)(id, Note::Invisible);
            self.unwatched.push(id);
            return None;
        };
        if matches!(step, Step::Fault(fault) if !self.fault(policy, body, fault, id, time)) {
            step = Step::Unknown;
        }
        body.block =
            body.frame.block().map(|block| body.block.filter(|(current, _)| *current == block).unwrap_or((block, id)));
        (self.observe)(id, Note::Taken(step, body.block));
        let Step::Watch(mut watch) = step else {
            let reason = self.doubts[1].map_or(evidence.reason(), |(reason, _)| reason);
            self.in_doubt.extend((step == Step::Unknown).then_some((id, reason)));
            self.unwatched.push(id);
            return None;
        };
        self.vouched.extend((watch.vouches && self.rules.protection(api).is_some()).then_some(id));
        self.in_doubt.extend(watch.ticket.is_unsure.then_some((id, Reason::UnknownValue)));
        if call.readings().any(|api| self.rules.is_external(api)) {
            self.unwatched.extend(self.execution.unordered_children(id));
        }
        // A missing call may have been the one to bind them.
        watch.scope.iter_mut().filter(|_| evidence.has_gaps()).for_each(|scope| scope.variables.fill(Digest::UNKNOWN));
        let mut below = self.body(body.subject, id, watch, body.strict && !watch.optional);
        if evidence.has_gaps() && !has_one_reading(policy, body.watch.entry, api, watch) {
            below.frame.lose_place();
        }
        Some(below)
    }

    /// Returns whether the fault stands, which it does not if a missing call could explain it.
    fn fault(&mut self, policy: &Policy, body: &mut Body, fault: Fault, call: usize, time: i64) -> bool {
        let (at_fault, evidence) = (&self.execution.calls[call], self.execution.calls[body.call].evidence);
        let mut apis = at_fault.readings().chain(at_fault.particulars().maybes.iter().copied());
        if evidence.has_gaps() && !apis.all(|api| is_certain(policy, body.watch.entry, fault, api)) {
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
