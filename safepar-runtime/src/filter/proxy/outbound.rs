//! The events of a call that this service makes.

use super::progress::{Ends, Event, Progress, Then, is_timeout};
use super::table::Table;
use super::{Worker, body, context};
use crate::filter::host::{Flow, HeaderMap, Host, Property, StreamId};
use crate::filter::http::{Headers, Ids, Request};
use crate::filter::protocol::callee::Callee;
use crate::filter::protocol::findings::{self, Call, Report};
use crate::filter::protocol::receive::{End, Returned, read_state, receive};
use crate::filter::protocol::send::{Branch, Out, Outgoing, send};
use crate::filter::protocol::slots::Caller;
use crate::filter::protocol::state::{SoFar, Told};
use crate::filter::protocol::wait::{Patience, Wait};
use crate::tables::ApiId;

pub struct Row {
    out: Out,
    api: ApiId,
    ids: Ids,
    progress: Progress,
}

pub type Calls = Table<Row, Branch>;

pub struct Left {
    pub is_refused: bool,
    pub is_external: bool,
    pub now: u64,
}

/// The host that was asked for, and the cluster.
type Route<'a> = (&'a [u8], &'a [u8]);

/// Fails, having changed nothing, if the call is to wait.
pub fn on_request(
    host: &impl Host,
    worker: &mut Worker,
    stream: (&mut Calls, StreamId),
    (headers, request): (Headers, &Request),
    patience: Patience,
) -> Result<Flow, Wait> {
    let mut has_state = false;
    let set_state = &mut |name: &str, state: &[u8]| {
        host.set_header(HeaderMap::Request, name, state);
        has_state = true;
    };
    let left = leave(host, worker, stream, (headers, request, None), patience, set_state)?;
    let Worker { sidecar, buffer, .. } = worker;
    if request.state.is_present() && !has_state {
        host.remove_header(HeaderMap::Request, &sidecar.state_header);
    }
    context::rewrite_carriers(host, sidecar, (headers, request), None, buffer);
    if left.is_refused {
        host.forbid(&[]);
    }
    Ok(if left.is_refused { Flow::Stop } else { Flow::Continue })
}

/// Judges a call, and gives `pass_on` the name of its state and that state, if it has any.
pub fn leave(
    host: &impl Host,
    worker: &mut Worker,
    (calls, stream): (&mut Calls, StreamId),
    (headers, request, route): (Headers, &Request, Option<Route>),
    patience: Patience,
    pass_on: &mut dyn FnMut(&str, &[u8]),
) -> Result<Left, Wait> {
    let Worker { sidecar, slots, room, reporter, buffer } = worker;
    let report = &mut reporter.to(host);
    let caller = match context::find_handle(sidecar, headers, request, report) {
        Some(handle) => Caller::One(handle),
        None if sidecar.config.by_request_id && !request.request_id.is_empty() => {
            slots.visits.caller(host, request.request_id, host.now_millis())
        }
        None => Caller::Unwatched,
    };
    let (rules, target) = (sidecar.rules, request.target(headers));
    let is_unwatched = matches!(caller, Caller::Unwatched) && route.is_none();
    let by_name = is_unwatched.then(|| Callee::new(sidecar, (request.authority, target), &[], &mut || false));
    let unconcerned = by_name.filter(|callee| !callee.is_announced(rules) && !rules.protects_external);
    // The cluster is asked for before any header changes, since a change clears Envoy's cached route.
    let callee = unconcerned.unwrap_or_else(|| {
        let (authority, cluster) = route.unwrap_or_else(|| {
            host.property(Property::Cluster, buffer);
            (request.authority, buffer)
        });
        Callee::new(sidecar, (authority, target), cluster, &mut || {
            host.property(Property::External, &mut room.state);
            room.state.first() == Some(&1)
        })
    });

    let ids = request.ids();
    let call = Call { api: callee.asked, authority: request.authority, ids: &ids };
    let now = if unconcerned.is_some() { 0 } else { host.now_millis() };
    let sent = send(
        sidecar,
        (slots, room),
        host,
        &Outgoing { callee, target, caller, call, now, has_room: calls.has_room(), patience },
        report,
    )?;

    if request.state.is_present() {
        report.event(findings::Event::BadState);
    }
    if let Some(state) = sent.state {
        pass_on(&sidecar.state_header, state);
    }
    if let Some(out) = sent.out {
        calls.insert(stream, Row { out, api: callee.asked, ids, progress: Progress::default() }, sent.branches);
    }
    Ok(Left { is_refused: sent.refused, is_external: callee.is_external, now })
}

fn awaits_marker(branches: &[Branch]) -> bool {
    branches.iter().any(|branch| matches!(branch.told, Some(Told::Streaming(_))))
}

pub fn on_response(
    host: &impl Host,
    worker: &mut Worker,
    (row, branches): (&mut Row, &mut [Branch]),
    event: Event,
    headers: Headers,
) -> Then {
    if let Some(map) = event.map() {
        let Worker { sidecar, room, reporter, .. } = worker;
        let reply = row.progress.read(host, sidecar, map, headers);
        if let Some(text) = reply.state.value() {
            read_state(sidecar, room, &row.out, text, branches, &mut reporter.to(host));
        }
        let ends = row.progress.ends(sidecar, row.api, event, reply.framing);
        let is_waited_for = branches.iter().any(|branch| branch.watch.is_some()) && !row.out.refused;
        if ends == Ends::InTrailers {
            return Then::Keep(Flow::Continue);
        }
        if (ends == Ends::WithBody && is_waited_for)
            || (awaits_marker(branches) && event == Event::Headers { is_last: false })
        {
            row.progress.start_stream(reply.framing);
            // With a length, the application would have the whole response before this filter sees it end.
            if reply.has_length {
                host.remove_header(map, "content-length");
            }
            return Then::Keep(Flow::Continue);
        }
    } else if let Event::Body { size, is_last } = event {
        let flow = if row.progress.streams {
            pass_chunk(host, worker, (row, branches), size, is_last)
        } else {
            Some(Flow::Continue)
        };
        if let Some(flow) = flow {
            return Then::Keep(flow);
        }
    }
    let end = if row.progress.streams { End::Streamed } else { End::Answered };
    if finish(host, worker, (row, branches), end) {
        host.reset();
        return Then::Remove(Flow::Stop);
    }
    Then::Remove(Flow::Continue)
}

/// `None` if the call returns with this chunk of its stream.
#[cold]
fn pass_chunk(
    host: &impl Host,
    worker: &mut Worker,
    (row, branches): (&mut Row, &mut [Branch]),
    mut size: usize,
    mut is_last: bool,
) -> Option<Flow> {
    let Worker { sidecar, room, reporter, buffer, .. } = worker;
    if awaits_marker(branches) && !sidecar.is_proxy() {
        let chunk = body::take_markers(host, size, row.out.call, buffer);
        if let Some(text) = &chunk.last_state {
            read_state(sidecar, room, &row.out, text, branches, &mut reporter.to(host));
        }
        if chunk.is_cut && !is_last {
            return Some(Flow::Stop);
        }
        (size, is_last) = (chunk.size, is_last || !awaits_marker(branches));
    }
    let has_status = row.progress.scan(host, 0..size, buffer);
    (!is_last && (!has_status || awaits_marker(branches))).then_some(Flow::Continue)
}

/// This same filter has refused the callee's answer, which had this gRPC status.
#[cold]
pub fn on_refusal(host: &impl Host, worker: &mut Worker, (row, branches): (&mut Row, &mut [Branch]), grpc: Option<u8>) {
    const PERMISSION_DENIED: u8 = 7;
    row.progress = Progress::default();
    let response = &mut row.progress.response;
    (response.status, response.grpc) =
        (Some(if grpc.is_some() { 200 } else { 403 }), grpc.and(Some(PERMISSION_DENIED)));
    finish(host, worker, (row, branches), End::Answered);
}

fn was_cut_by_envoy(host: &impl Host, buffer: &mut Vec<u8>) -> bool {
    host.property(Property::ResponseDetails, buffer);
    buffer.starts_with(b"upstream_") || is_timeout(buffer)
}

/// The call has ended with no answer, or with only a part of it.
pub fn on_delete(host: &impl Host, worker: &mut Worker, (row, branches): (&mut Row, &mut [Branch])) {
    // An application may stop reading a stream once it has all that it came for. Any other call that is cut is an `err`.
    let is_short = branches.iter().any(|branch| branch.told == Some(Told::Streaming(SoFar::Short)));
    if !row.progress.streams || is_short || was_cut_by_envoy(host, &mut worker.buffer) {
        row.progress = Progress::default();
    }
    finish(host, worker, (row, branches), End::GivenUp);
}

fn finish(host: &impl Host, worker: &mut Worker, (row, branches): (&Row, &[Branch]), end: End) -> bool {
    let Worker { sidecar, slots, room, reporter, .. } = worker;
    let call = Call { api: row.api, authority: &[], ids: &row.ids };
    let returned = Returned { out: row.out, branches, answer: row.progress.answer(sidecar), end, call };
    receive(sidecar, (slots, room), host, &returned, &mut reporter.to(host))
}
