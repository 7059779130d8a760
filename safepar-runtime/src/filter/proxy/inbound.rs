//! The events of a request that this service handles.

use super::progress::{Ends, Event, Progress, Then, is_timeout};
use super::table::Table;
use super::{Worker, body, context};
use crate::bytes::split_once;
use crate::filter::REFUSAL;
use crate::filter::host::{Flow, HeaderMap, Host, Property, StreamId};
use crate::filter::http::{Headers, Ids, Reply, Request};
use crate::filter::protocol::Sidecar;
use crate::filter::protocol::admit::{Admitted, Incoming, admit, open_state};
use crate::filter::protocol::answer::{Answered, Answering, answer};
use crate::filter::protocol::arrival::{Arrival, Body};
use crate::filter::protocol::findings::{Call, Loss};
use crate::filter::protocol::handle::Handle;
use crate::filter::protocol::identity::Services;
use crate::filter::protocol::outlook::{Outlook, has_listener, may_go_on};
use crate::filter::protocol::receive::note_state;
use crate::filter::protocol::send::Branch;
use crate::filter::protocol::slots::{Slots, Visit};
use crate::filter::protocol::state::{RequestState, ResponseState, SoFar};
use crate::filter::protocol::wait::Patience;
use crate::monitor::Verdict;
use crate::outcome::{Answer, Response};
use crate::tables::{ApiId, MAX_POLICIES};

const VERDICT_HEADER: &str = "x-safepar-verdict";

pub struct Row {
    admitted: Admitted,
    api: ApiId,
    ids: Ids,
    progress: Progress,
    /// While it streams: what its caller was last told, and the bytes of its body that are held back.
    told: Outlook,
    held_back: usize,
}

pub type Requests = Table<Row, Body>;

/// The branches of the call that a request is, where its caller's are in this same filter.
type Local<'a> = Option<&'a mut [Branch]>;

/// `relayed` is its state and the time, if this same filter has judged it as a call.
pub fn on_request(
    host: &impl Host,
    worker: &mut Worker,
    (requests, stream): (&mut Requests, StreamId),
    (headers, request, relayed): (Headers, &Request, Option<(&[u8], u64)>),
    services: &Services,
) -> Flow {
    let Worker { sidecar, slots, room, reporter, buffer } = worker;
    let (rules, mut now, mut state) = (sidecar.rules, None, None);
    if let Some((payload, time)) = relayed {
        now = Some(time);
        state = sidecar.keys.first().and_then(|key| RequestState::read(key, payload));
    } else if request.state.is_present() {
        state = open_state(sidecar, request, *now.insert(host.now_millis()), &mut room.state, &mut reporter.to(host));
        host.remove_header(HeaderMap::Request, &sidecar.state_header);
    }
    let arrival = Arrival::new(
        rules,
        services,
        (request, request.target(headers)),
        state.as_ref(),
        &mut slots.random,
        (&mut room.bodies, &mut room.scopes),
    );
    let is_concerned = !arrival.bodies.is_empty() || arrival.has_unknown_policy;
    if !is_concerned && !sidecar.config.by_request_id && arrival.protections(rules).next().is_none() {
        context::rewrite_carriers(host, sidecar, (headers, request), None, buffer);
        return Flow::Continue;
    }

    let (ids, now, has_room) = (request.ids(), now.unwrap_or_else(|| host.now_millis()), requests.has_room());
    let call = Call { api: arrival.api(), authority: request.authority, ids: &ids };
    let incoming = Incoming { request, state: state.as_ref(), call, now, has_room };
    let mut admitted = admit(sidecar, slots, host, (&incoming, &arrival), &mut reporter.to(host));
    if admitted.refused {
        host.forbid(&[]);
    } else {
        if admitted.handle.is_some() {
            context::ensure_traceparent(host, sidecar, headers, &mut slots.random);
        }
        context::rewrite_carriers(host, sidecar, (headers, request), admitted.handle, buffer);
    }
    // Requests that no policy watches are noted too, or their calls would pass for a watched visit's.
    if sidecar.config.by_request_id && !admitted.refused && has_room {
        let is_root = admitted.handle.is_some() && !has_listener(arrival.bodies);
        admitted.visit = note_visit(host, (sidecar, slots), (request, is_root), admitted.handle, now);
        admitted.blind_spot = admitted.visit.is_none().then_some(Loss::NoRoomForContext);
    }
    let flow = if admitted.refused { Flow::Stop } else { Flow::Continue };
    if is_concerned || admitted.visit.is_some() || admitted.unvouched | admitted.doubtful != 0 {
        let row =
            Row { admitted, api: call.api, ids, progress: Progress::default(), told: Outlook::default(), held_back: 0 };
        if requests.insert(stream, row, arrival.bodies).is_none() {
            // It has no slot either, so this only counts its runs.
            let (bodies, patience) = (core::mem::take(&mut room.bodies), Patience::NONE);
            let answering = Answering { admitted: &admitted, bodies: &bodies, answer: None, call, patience };
            answer(sidecar, (slots, room), host, answering, &mut reporter.to(host)).ok();
            room.bodies = bodies;
        }
    }
    flow
}

#[cold]
fn note_visit(
    host: &impl Host,
    (sidecar, slots): (&Sidecar, &mut Slots),
    (request, is_root): (&Request, bool),
    handle: Option<Handle>,
    now: u64,
) -> Option<Visit> {
    // A client chooses its id, so it could choose that of another request.
    let needs_own_id =
        is_root && (request.request_id.is_empty() || slots.visits.is_in_use(host, request.request_id, now));
    let own_id = needs_own_id.then(|| context::new_request_id(host, &mut slots.random));
    let id = Some(own_id.as_deref().unwrap_or(request.request_id)).filter(|id| !id.is_empty())?;
    slots.visits.enter(host, id, handle, now, now.saturating_add(sidecar.config.run_timeout_millis))
}

/// Whether Envoy has stopped waiting for the application, and answers in its place. A proxy also does so for a callee
/// that is down, whose own sidecar would have been down with it.
fn is_answered_for(host: &impl Host, sidecar: &Sidecar, response: &Response, buffer: &mut Vec<u8>) -> bool {
    const DEADLINE_EXCEEDED: u8 = 4;
    const UNAVAILABLE: u8 = 14;
    let may_be_late =
        matches!((response.status, response.grpc), (Some(408 | 504), _) | (_, Some(DEADLINE_EXCEEDED | UNAVAILABLE)));
    if !(may_be_late || (sidecar.is_proxy() && matches!(response.status, Some(502 | 503)))) {
        return false;
    }
    host.property(Property::ResponseDetails, buffer);
    is_timeout(buffer) || (sidecar.is_proxy() && !matches!(&buffer[..], b"" | b"via_upstream"))
}

pub fn on_response(
    host: &impl Host,
    worker: &mut Worker,
    (row, bodies): (&mut Row, &[Body]),
    (event, headers): (Event, Headers),
    (patience, mut local): (Patience, Local),
) -> Then {
    let mut is_abandoned = false;
    if let Some(map) = event.map() {
        let reply = row.progress.read(host, &worker.sidecar, map, headers);
        is_abandoned = map == HeaderMap::Response
            && is_answered_for(host, &worker.sidecar, &row.progress.response, &mut worker.buffer);
        let goes_on = match row.progress.ends(&worker.sidecar, row.api, event, reply.framing) {
            Ends::Here => false,
            Ends::InTrailers => true,
            Ends::WithBody => !is_abandoned && start_stream(host, worker, (row, bodies), &reply, local.as_deref_mut()),
        };
        if goes_on {
            return Then::Keep(Flow::Continue);
        }
    } else if let (Event::Body { size, is_last }, None) = (event, patience.so_far) {
        if !row.progress.streams {
            return Then::Keep(Flow::Continue);
        }
        if !row.progress.scan(host, row.held_back..size, &mut worker.buffer) && !is_last {
            return Then::Keep(pass_chunk(host, worker, (row, bodies), size, local));
        }
    }
    let answer = (!is_abandoned).then(|| row.progress.answer(&worker.sidecar));
    finish(host, worker, (row, bodies), (answer, Some((event, headers))), (patience, local))
}

/// Gives state to a caller in this same filter. Returns it if it is to go with the response instead.
fn tell<'a>(sidecar: &Sidecar, state: Option<&'a [u8]>, local: Local) -> Option<&'a [u8]> {
    if let Some((state, branches)) = state.zip(local) {
        note_state(sidecar, &ResponseState(state), branches);
    }
    state.filter(|_| !sidecar.is_proxy())
}

/// Returns whether the request's bodies go on after the response's headers.
#[cold]
fn start_stream(
    host: &impl Host,
    worker: &mut Worker,
    (row, bodies): (&mut Row, &[Body]),
    reply: &Reply,
    local: Local,
) -> bool {
    let Worker { sidecar, slots, room, .. } = worker;
    let answer = row.progress.answer(sidecar);
    let answering = row.answering(bodies, Some(answer), Patience::NONE);
    let outlook = may_go_on(sidecar, answering).then(|| Outlook::of(sidecar, slots, host, answering)).flatten();
    // A run that has failed already can still get its 403.
    let is_refused = |outlook: &Outlook| {
        !answer.is_err() && outlook.of_enforced_runs(sidecar, bodies).any(|so_far| matches!(so_far, SoFar::Failed(_)))
    };
    let Some(outlook) = outlook.filter(|outlook| !is_refused(outlook)) else { return false };
    if let Some(state) = tell(sidecar, outlook.state(sidecar, answering, &mut room.state), local) {
        host.set_header(HeaderMap::Response, &sidecar.state_header, state);
    }
    // With a length there is no room for a marker, and a client would not notice a reset.
    if reply.has_length && (has_listener(bodies) || sidecar.config.enforced != 0) {
        host.remove_header(HeaderMap::Response, "content-length");
    }
    row.progress.start_stream(reply.framing);
    row.told = outlook;
    true
}

/// A chunk of a stream, but not its last.
#[cold]
fn pass_chunk(
    host: &impl Host,
    worker: &mut Worker,
    (row, bodies): (&mut Row, &[Body]),
    size: usize,
    local: Local,
) -> Flow {
    let Worker { sidecar, slots, room, buffer, .. } = worker;
    let is_grpc_web = row.progress.scanner.is_some();
    if !is_grpc_web && !has_listener(bodies) {
        return Flow::Continue;
    }
    let answering = row.answering(bodies, Some(row.progress.response.answer(sidecar.rules.outcomes)), Patience::NONE);
    let outlook = Outlook::of(sidecar, slots, host, answering).unwrap_or_default();
    // A gRPC-Web message is often the whole answer, which must not leave before the calls that it needs.
    if is_grpc_web && outlook.of_enforced_runs(sidecar, bodies).any(|so_far| so_far != SoFar::Matches) {
        row.held_back = size;
        return Flow::Stop;
    }
    let call = row.admitted.call;
    let is_due = outlook != row.told
        || (!sidecar.is_proxy() && has_listener(bodies) && body::ends_like_a_marker(host, size, call, buffer));
    if has_listener(bodies) && is_due {
        tell(sidecar, outlook.state(sidecar, answering, &mut room.state), local)
            .iter()
            .for_each(|state| body::append_marker(host, call, state, buffer));
    }
    (row.told, row.held_back) = (outlook, 0);
    Flow::Continue
}

/// The client has gone before the answer.
pub fn on_delete(host: &impl Host, worker: &mut Worker, stream: (&mut Row, &[Body])) {
    finish(host, worker, stream, (None, None), (Patience::NONE, None));
}

impl Row {
    fn answering<'a>(&'a self, bodies: &'a [Body], answer: Option<Answer>, patience: Patience) -> Answering<'a> {
        let call = Call { api: self.api, authority: &[], ids: &self.ids };
        Answering { admitted: &self.admitted, bodies, answer, call, patience }
    }
}

fn finish(
    host: &impl Host,
    worker: &mut Worker,
    (row, bodies): (&mut Row, &[Body]),
    (outcome, response): (Option<Answer>, Option<(Event, Headers)>),
    (patience, local): (Patience, Local),
) -> Then {
    let Worker { sidecar, slots, room, reporter, buffer } = worker;
    // An abandoned root stays known by its id, so that its client cannot hide its remaining calls by hanging up.
    let stays = outcome.is_none() && row.admitted.handle.is_some() && !has_listener(bodies);
    if row.admitted.visit.take().is_some_and(|visit| !stays && !slots.visits.leave(host, visit, host.now_millis())) {
        row.admitted.blind_spot = Some(Loss::AmbiguousRequestId);
    }
    let answering = row.answering(bodies, outcome, patience);
    let mut answered = match answer(sidecar, (slots, room), host, answering, &mut reporter.to(host)) {
        Ok(answered) => answered,
        Err(wait) => return Then::Wait(wait),
    };
    answered.state = tell(sidecar, answered.state, local);
    let edit = |response| edit_response(host, (sidecar, buffer), (row, bodies), response, &answered);
    let flow = response.map_or(Flow::Continue, edit);
    if answered.refused { Then::Refused(flow, row.progress.response.grpc) } else { Then::Remove(flow) }
}

fn edit_response(
    host: &impl Host,
    (sidecar, buffer): (&Sidecar, &mut Vec<u8>),
    (row, bodies): (&Row, &[Body]),
    (event, headers): (Event, Headers),
    answered: &Answered,
) -> Flow {
    if answered.refused && row.progress.streams {
        host.reset();
        return Flow::Stop;
    }
    let Some(map) = event.map() else {
        answered
            .state
            .iter()
            .filter(|_| has_listener(bodies))
            .for_each(|state| body::append_marker(host, row.admitted.call, state, buffer));
        return Flow::Continue;
    };
    buffer.clear();
    if sidecar.config.verdict_header && answered.verdicts.iter().any(Option::is_some) {
        write_verdicts(sidecar, headers, &answered.verdicts, buffer);
    }
    let additions = [(sidecar.state_header.as_str(), answered.state.unwrap_or_default()), (VERDICT_HEADER, buffer)];
    if answered.refused && map == HeaderMap::Response {
        // This reply passes through no filter, so it must bring its own headers.
        host.forbid(&additions);
        return Flow::Stop;
    }
    for (name, value) in additions.iter().filter(|(_, value)| !value.is_empty()) {
        host.set_header(map, name, value);
    }
    if answered.refused {
        host.set_header(map, "grpc-status", b"7");
        host.set_header(map, "grpc-message", REFUSAL);
        host.remove_header(map, "grpc-status-details-bin");
    }
    Flow::Continue
}

/// Keeps another filter's verdicts, and drops any that the application has put under this filter's names.
#[cold]
fn write_verdicts(sidecar: &Sidecar, headers: Headers, verdicts: &[Option<Verdict>], value: &mut Vec<u8>) {
    let is_ours =
        |member| sidecar.rules.subjects().any(|name| name.as_bytes() == split_once(member, b'=').0.trim_ascii());
    for member in headers.members(VERDICT_HEADER).filter(|member| !is_ours(member)).take(MAX_POLICIES) {
        value.extend(member.iter().take(128).chain(b","));
    }
    for (name, verdict) in
        sidecar.rules.subjects().zip(verdicts).filter_map(|(name, verdict)| Some((name, (*verdict)?)))
    {
        [name, "=", verdict.name(), ","].iter().for_each(|part| value.extend_from_slice(part.as_bytes()));
    }
    value.pop();
}
