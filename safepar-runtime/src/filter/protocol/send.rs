//! The first pass: this service makes a call, which is a step of the request that it is handling.

use super::callee::Callee;
use super::findings::{Call, Event, Loss, Report};
use super::handle::Handle;
use super::room::Room;
use super::slots::record::{Record, Watched};
use super::slots::{Caller, Miss, Slots};
use super::state::{self, CallId, Entry, RequestWriter, Route, Told};
use super::wait::{Patience, Wait};
use super::{Objection, Sidecar, name_key, policy, policy_by_name};
use crate::filter::host::SharedData;
use crate::monitor::{Allowed, Ban, Fault, Kind, Ledger, Origin, Scope, Step, Taken, Ticket, Verdict, Watch};
use crate::numbering::{Id, Numbering};
use crate::request::Target;
use crate::tables::{ApiId, BlockId, Check, Rules, StateId, Test, key_bits, members};

pub struct Outgoing<'a> {
    pub callee: Callee,
    pub target: Target<'a>,
    pub caller: Caller,
    pub call: Call<'a>,
    pub now: u64,
    /// The worker can keep one more call until its answer.
    pub has_room: bool,
    pub patience: Patience,
}

/// One policy's interest in a call that is out.
#[derive(Clone, Copy)]
pub struct Branch {
    pub policy: u8,
    pub strict: bool,
    /// A fault below it is a violation.
    pub is_binding: bool,
    /// `None` if `..` has taken the call, and only a ban could still object to it.
    pub watch: Option<(StateId, Ticket)>,
    pub told: Option<Told>,
}

/// What is kept of a call until its answer, beside its branches.
#[derive(Clone, Copy)]
pub struct Out {
    pub handle: Handle,
    pub call: CallId,
    pub is_external: bool,
    /// Its answer is this filter's own.
    pub refused: bool,
}

#[derive(Default)]
pub struct Sent<'a> {
    pub refused: bool,
    pub state: Option<&'a [u8]>,
    pub out: Option<Out>,
    pub branches: &'a [Branch],
}

/// What the change to a record found for one policy. It is acted on only once the change has been stored.
#[derive(Clone, Copy)]
pub(super) struct Finding {
    policy: usize,
    strict: bool,
    in_preflight: bool,
    lost: bool,
    step: Step,
    block: Option<BlockId>,
}

struct Stepped<'a> {
    findings: &'a [Finding],
    /// The set of policies of which the request follows another version.
    other_versions: u64,
}

/// Fails, having changed and reported nothing, if the call is to wait.
pub fn send<'a>(
    sidecar: &Sidecar,
    (slots, room): (&mut Slots, &'a mut Room),
    store: &impl SharedData,
    outgoing: &Outgoing,
    report: &mut impl Report,
) -> Result<Sent<'a>, Wait> {
    let (rules, callee) = (sidecar.rules, outgoing.callee);
    let (mut sent, mut other_versions, mut parent) = (Sent::default(), 0, None);
    match outgoing.caller {
        _ if callee.is_ignored(rules, outgoing.target) => {}
        Caller::One(handle) => {
            match slots.pool.update(store, handle, |record| step(rules, record, outgoing, &mut room.findings)) {
                Ok(result) => (other_versions, parent) = (result?, Some(handle)),
                Err(Miss::Gone { .. })
                    if handle.origin.is_some_and(|origin| !slots.issuers.contains(store, origin.issuer)) =>
                {
                    sent.refused = with_foreign_handle(sidecar, handle, outgoing, report);
                }
                Err(miss) => sent.refused = without_record(sidecar, handle, miss, outgoing, report),
            }
        }
        Caller::Ambiguous { concerned, with_stranger } => {
            let objection = if with_stranger { Objection::Blind } else { Objection::Inconclusive };
            sent.refused = concerned && sidecar.refuses(any_policy(sidecar), objection, report);
        }
        // Clients come this way too.
        Caller::Unwatched if sidecar.is_proxy() && rules.root_of(callee.asked) != 0 => {}
        Caller::Unwatched => without_context(rules, callee, report),
    }
    let stepped = Stepped { findings: if parent.is_some() { &room.findings } else { &[] }, other_versions };
    sent.refused |= objects(sidecar, &stepped, outgoing, report);
    if callee.is_external {
        sent.refused |= guard_external(sidecar, &stepped, outgoing, report);
    }

    let branches = stepped.findings.iter().filter_map(|finding| Some((finding, branch(rules, finding, callee)?)));
    if branches.clone().next().is_none() && !callee.is_announced(rules) {
        return Ok(sent);
    }
    let call = slots.random.call_id();
    let mut state = RequestWriter::new((outgoing.now / 1000) as u32, callee.routed, call, &mut room.state);
    room.branches.clear();
    state.push(Entry::Route(Route { asked: rules.key(callee.asked), route_key: callee.route_key }));
    for (finding, branch) in branches {
        let [step, body] = entries(rules, finding, callee);
        step.into_iter().for_each(|entry| state.push(entry));
        let policy = policy(rules, finding.policy);
        if let (Step::Watch(Watch { scope: Some(scope), .. }), Some(key)) = (&finding.step, sidecar.keys.first())
            && policy.has_values()
            && scope.variables != Scope::default().variables
        {
            state.push_scope(key, policy.fingerprint, scope);
        }
        body.into_iter().for_each(|entry| state.push(entry));
        room.branches.push(branch);
    }
    sent.branches = &room.branches;
    let key = sidecar.keys.first().filter(|_| !sent.refused && !callee.is_external);
    sent.state = key.map(|key| if sidecar.is_proxy() { state.unsealed() } else { state.seal(key) });
    sent.out = parent.filter(|_| !sent.branches.is_empty()).map(|handle| Out {
        handle,
        call,
        is_external: callee.is_external,
        refused: sent.refused,
    });
    Ok(sent)
}

/// Lists a finding for each frame, and returns [`Stepped::other_versions`].
fn step(rules: &Rules, record: &mut Record, outgoing: &Outgoing, findings: &mut Vec<Finding>) -> Result<u64, Wait> {
    findings.clear();
    let (mut overlapping, mut calls_out) = (0, 0);
    for watched in &mut record.frames {
        let out = watched.frame.calls_out();
        let ledger = record.ledgers.of(rules, watched.policy);
        let mut step = step_frame(rules, (watched, ledger), record.head.is_at_work(), outgoing);
        match (step, outgoing.patience.overlapped(record.given_up, watched.policy)) {
            (Step::Fault(fault), _) if may_be_early(fault, out) => {
                (overlapping, calls_out) = (overlapping | 1 << watched.policy, calls_out.max(out));
            }
            (Step::Fault(Fault { kind: Kind::Value, .. }), _) => {}
            (Step::Watch(_) | Step::Ignore | Step::Fault(_), Some(calls)) => {
                watched.frame.fail(Kind::Overlap);
                step = Step::Fault(Fault::overlap(calls));
            }
            _ => {}
        }
        let Watched { policy, strict, in_preflight, ref frame, .. } = *watched;
        findings.push(Finding { policy, strict, in_preflight, lost: frame.is_lost(), step, block: frame.block() });
    }
    outgoing.patience.check(record, overlapping, calls_out)?;
    (record.head.called, record.head.repeatable) = (true, false);
    Ok(record.miss_foreign(rules))
}

/// Whether a call could be in order once those that are out have returned.
fn may_be_early(fault: Fault, calls_out: u32) -> bool {
    let has_no_branch = matches!(fault.allowed, Allowed::TiedValue(Check { test: Test::Recalls(_), .. }));
    fault.kind == Kind::Overlap || (has_no_branch && calls_out > 0)
}

fn step_frame(
    rules: &Rules,
    (watched, ledger): (&mut Watched, Option<&mut Ledger>),
    is_at_work: bool,
    outgoing: &Outgoing,
) -> Step {
    let (policy, frame, callee) = (policy(rules, watched.policy), &mut watched.frame, outgoing.callee);
    let particulars = callee.particulars(rules, outgoing.target, callee.step_of(rules, watched.policy));
    // A doubt is all that there is to see of a call that may be an ignored one.
    let api = particulars.readings().find(|&api| !rules.is_ignored(api)).unwrap_or(particulars.api);
    if !is_at_work {
        return frame.late_call(policy, api, &particulars, ledger);
    }
    if !outgoing.has_room {
        frame.lose_place();
    }
    let step = frame.call(policy, api, &particulars, ledger);
    // The callee checks this too, but an external one cannot.
    let routed = &callee.particulars(rules, outgoing.target, callee.routed);
    let ban = match (step, frame.block()) {
        _ if callee.routed == api || rules.api(callee.routed).is_none_or(|api| api.ignored) => None,
        (Step::Watch(watch), _) => match policy.ban(watch.origin, Some(taken(watch)), callee.routed, routed) {
            Some(Ban::Excluded(_)) if watch.optional => None,
            ban => ban,
        },
        (Step::Ignore, Some(block)) => policy.ban(Origin::In(block), None, callee.routed, routed),
        _ => None,
    };
    let Some(Ban::Excluded(fault) | Ban::Forbidden(fault)) = ban else { return step };
    frame.fail(fault.kind);
    Step::Fault(fault)
}

fn taken(watch: Watch) -> Taken {
    Taken { entry: watch.entry, site: watch.ticket.site, named: watch.vouches }
}

/// To answer for a call whose own policy is not known: an enforced one if there is one.
fn any_policy(sidecar: &Sidecar) -> usize {
    (0..sidecar.rules.policies.len()).find(|&policy| sidecar.config.enforces(policy)).unwrap_or(0)
}

fn without_context(rules: &Rules, callee: Callee, report: &mut impl Report) {
    if rules.api(callee.asked).is_some() {
        report.event(Event::WithoutContext);
    }
}

/// The policy that answers for a call whose record cannot be read.
fn policy_of(sidecar: &Sidecar, handle: Handle) -> usize {
    match handle.origin {
        Some(origin) => policy_by_name(sidecar.rules, origin.name_key).unwrap_or_else(|| any_policy(sidecar)),
        None => usize::from(handle.concerns.unwrap_or(0)).min(sidecar.rules.policies.len().saturating_sub(1)),
    }
}

/// Returns whether the call is refused.
#[cold]
fn with_foreign_handle(sidecar: &Sidecar, handle: Handle, outgoing: &Outgoing, report: &mut impl Report) -> bool {
    if !sidecar.is_proxy() {
        // It has come by some other way than a call, such as in a queue's message.
        without_context(sidecar.rules, outgoing.callee, report);
        return false;
    }
    let policy = policy_of(sidecar, handle);
    report.loss(policy, Loss::OtherReplica, outgoing.call);
    handle.concerns.is_some() && sidecar.refuses(policy, Objection::Inconclusive, report)
}

/// Returns whether the call is refused.
#[cold]
fn without_record(
    sidecar: &Sidecar,
    handle: Handle,
    miss: Miss,
    outgoing: &Outgoing,
    report: &mut impl Report,
) -> bool {
    let (rules, callee) = (sidecar.rules, outgoing.callee);
    let Some(policy) = handle.concerns.map(|_| policy_of(sidecar, handle)) else { return false };
    let (loss, objection) = match (miss, handle.origin) {
        (Miss::Foreign, _) => (Loss::OtherVersion, Objection::Inconclusive),
        (Miss::Gone { .. }, None) => (Loss::StaleHandle, Objection::Inconclusive),
        (Miss::Gone { unsure_until }, Some(origin)) => {
            let is_guarded = |api: ApiId| {
                let is_straggler =
                    crate::extras::are_used() && super::policy(rules, policy).first_with(u32::MAX, api).is_some();
                origin.guarded & key_bits(rules.key(api)) == key_bits(rules.key(api)) && !is_straggler
            };
            if unsure_until < outgoing.now && !callee.readings(rules, outgoing.target).any(is_guarded) {
                return false;
            }
            // A client can lose a record, by hanging up and then filling the pool.
            (Loss::StaleHandle, Objection::Blind)
        }
    };
    report.loss(policy, loss, outgoing.call);
    sidecar.refuses(policy, objection, report)
}

/// Returns whether the call is refused.
fn objects(sidecar: &Sidecar, stepped: &Stepped, outgoing: &Outgoing, report: &mut impl Report) -> bool {
    let mut refused = false;
    for &Finding { policy, strict, lost, step, .. } in stepped.findings {
        let objection = match step {
            Step::Fault(fault) if strict => {
                report.violation(policy, fault, outgoing.call);
                Objection::Violated
            }
            Step::AfterFault => Objection::Violated,
            Step::Unknown if !outgoing.has_room => {
                report.loss(policy, Loss::PoolFull, outgoing.call);
                Objection::Blind
            }
            Step::Watch(_) | Step::Unknown if lost => Objection::Inconclusive,
            _ => continue,
        };
        refused |= strict && sidecar.refuses(policy, objection, report);
    }
    for policy in members(stepped.other_versions) {
        report.loss(policy, Loss::OtherVersion, outgoing.call);
        refused |= sidecar.refuses(policy, Objection::Inconclusive, report);
    }
    refused
}

/// An external API has no sidecar of its own to protect it. Returns whether the call is refused.
#[cold]
fn guard_external(sidecar: &Sidecar, stepped: &Stepped, outgoing: &Outgoing, report: &mut impl Report) -> bool {
    let (rules, callee) = (sidecar.rules, outgoing.callee);
    let subjects = callee.readings(rules, outgoing.target).filter_map(|api| rules.protection(api));
    let mut refused = false;
    for subject in members(subjects.fold(0, |set, subject| set | 1 << subject)) {
        let vouches = |finding: &Finding| {
            matches!(finding.step, Step::Watch(watch) if watch.vouches)
                && rules.protection(callee.step_of(rules, finding.policy)) == Some(subject)
        };
        let verdict = if stepped.findings.iter().any(vouches) { Verdict::Accepted } else { Verdict::Violated };
        refused |= sidecar.guard(subject, verdict, outgoing.call, report);
    }
    refused
}

fn branch(rules: &Rules, finding: &Finding, callee: Callee) -> Option<Branch> {
    let watch = match (finding.step, finding.block) {
        (Step::Watch(watch), _) => Some((watch.entry, watch.ticket)),
        (Step::Ignore, Some(block)) if !callee.is_external && policy(rules, finding.policy).forbids_any(block) => None,
        _ => return None,
    };
    let is_binding = finding.strict && matches!(finding.step, Step::Watch(watch) if !watch.optional);
    Some(Branch { policy: finding.policy as u8, strict: finding.strict, is_binding, watch, told: None })
}

fn entries(rules: &Rules, finding: &Finding, callee: Callee) -> [Option<Entry>; 2] {
    let policy = policy(rules, finding.policy);
    let watch = if let Step::Watch(watch) = finding.step { Some(watch) } else { None };
    let (origin, in_block) = match watch.map(|watch| watch.origin).or(finding.block.map(Origin::In)) {
        Some(Origin::At(state)) => (state.write(policy, Numbering::Stable), false),
        Some(Origin::In(block)) => (block.write(policy, Numbering::Stable), true),
        None => return [None, None],
    };
    let step = state::Step {
        fingerprint: policy.fingerprint,
        name_key: name_key(policy),
        entry: watch.map_or(0, |watch| watch.entry.write(policy, Numbering::Stable)),
        site: watch.map_or(0, |watch| watch.ticket.site.write(policy, Numbering::Stable)),
        origin,
        in_block,
        strict: finding.strict,
        optional: watch.is_some_and(|watch| watch.optional),
        named: watch.is_some_and(|watch| watch.vouches),
        ignored: watch.is_none(),
        in_preflight: finding.in_preflight,
        by_route: callee.step_of(rules, finding.policy) != callee.asked,
    };
    let body = watch.map(|watch| state::Body {
        crate_fingerprint: policy.crate_fingerprint,
        state: watch.entry,
        strict: finding.strict && !watch.optional,
        vouches: watch.vouches,
    });
    [Some(Entry::Step(step)), body.map(Entry::Body)]
}
