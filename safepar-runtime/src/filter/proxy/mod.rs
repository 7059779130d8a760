//! A filter in a proxy: it follows each stream's events, asks the protocol, and does what that says.

mod body;
mod both;
mod context;
mod held;
mod inbound;
mod outbound;
mod progress;
mod table;

use super::config::{Config, Direction};
use super::host::{Flow, HeaderMap, Host, Property, StreamId};
use super::http::{Headers, Request};
use super::protocol::arrival::BODIES_PER_POLICY;
use super::protocol::findings::{self, Call, Loss, Report};
use super::protocol::identity::{Services, Workload};
use super::protocol::room::Room;
use super::protocol::slots::Slots;
use super::protocol::state::MAX_TEXT_BYTES;
use super::protocol::wait::{Patience, Wait};
use super::protocol::{Objection, Sidecar};
use super::report::Reporter;
use crate::tables::{ApiId, Rules};
use held::HeldStreams;
use progress::{Event, Then};
use table::Table;

/// Over Envoy's default limit of 60 KiB. Larger headers may grow the buffers, once.
const HEADER_BYTES: usize = 64 * 1024;

/// One configuration of the module, on one worker.
pub struct Filter {
    worker: Worker,
    requests: inbound::Requests,
    calls: outbound::Calls,
    held: HeldStreams,
    relay: both::Relay,
    /// The services of the last inbound request, and Istio's list that they follow from.
    services: (Option<Services>, Vec<u8>),
}

/// What both directions work with.
struct Worker {
    sidecar: Sidecar,
    slots: Slots,
    room: Room,
    reporter: Reporter,
    /// Room for what is read from the host or written for it. It keeps nothing from one use to the next.
    buffer: Vec<u8>,
}

impl Filter {
    #[cold]
    pub fn new(host: &impl Host, name: &str, rules: &'static Rules, json: &[u8]) -> Result<Self, String> {
        let config = Config::parse(json, rules)?;
        let workload = Workload::new(rules, &config.services, |field| {
            let mut value = Vec::new();
            host.property(Property::Node(field), &mut value);
            String::from_utf8(value).ok().filter(|value| !value.is_empty())
        });
        let [admits, sends] = [Direction::Outbound, Direction::Inbound].map(|other| config.direction != Some(other));
        if admits && workload.names.is_empty() && config.direction != Some(Direction::Both) {
            return Err("`service` is not set, and the node has no Istio workload to take it from".to_owned());
        }
        let (rows, policies) = (4096.max(2 * config.max_runs as usize), rules.policies.len());
        let tables = Table::new(rows * usize::from(admits), BODIES_PER_POLICY * policies)
            .zip(Table::new(rows * usize::from(sends), policies));
        let (requests, calls) = tables.ok_or("`max_runs` needs more memory than the module can have")?;

        let mut sidecar = Sidecar::new(name, rules, config, workload);
        let mut slots = Slots::new(host, &sidecar, host.random_seed().ok_or("the host gave no random bytes")?);
        if sidecar.is_proxy() {
            sidecar.workload.issuer = slots.replica(host);
        }
        let mut reporter = Reporter::new(host, &sidecar, name);
        if sidecar.config.secrets.iter().any(|secret| secret.len() < 16) {
            reporter.warn_once(host, ["a `key` under 16 bytes can be guessed: make one with `safepar key`"]);
        }
        for unknown in &sidecar.config.unknown_subjects {
            let known = rules.subjects().collect::<Vec<_>>().join(", ");
            reporter.warn_once(host, ["`mode` names `", unknown, "`, which is passed over: the policies are ", &known]);
        }
        let services = (admits && sidecar.workload.is_configured).then(|| Services::new(rules, &sidecar.workload, &[]));
        services.iter().for_each(|services| reporter.serves(host, services));
        if admits {
            slots.issuers.insert(host, sidecar.workload.issuer);
        }
        let buffer = || Vec::with_capacity(HEADER_BYTES);
        let relay = both::Relay::with_capacity(if sidecar.is_proxy() { MAX_TEXT_BYTES } else { 0 });
        let worker = Worker { sidecar, slots, room: Room::new(rules), reporter, buffer: buffer() };
        Ok(Self { worker, requests, calls, held: HeldStreams::new(), relay, services: (services, buffer()) })
    }

    pub fn on_request(&mut self, host: &impl Host, stream: StreamId) -> Flow {
        self.request(host, stream, self.held.patience()).unwrap_or_else(|wait| self.hold(host, stream, None, wait))
    }

    pub fn on_response_headers(&mut self, host: &impl Host, stream: StreamId, is_last: bool) -> Flow {
        self.on_response(host, stream, Event::Headers { is_last })
    }

    pub fn on_response_body(
        &mut self,
        host: &impl Host,
        stream: StreamId,
        size: impl FnOnce() -> usize,
        is_last: bool,
    ) -> Flow {
        if self.requests.get(stream).is_none() && self.calls.get(stream).is_none() {
            return Flow::Continue;
        }
        self.on_response(host, stream, Event::Body { size: size(), is_last })
    }

    pub fn on_response_trailers(&mut self, host: &impl Host, stream: StreamId) -> Flow {
        self.on_response(host, stream, Event::Trailers)
    }

    /// A stream that is still known here has had no answer.
    pub fn on_delete(&mut self, host: &impl Host, stream: StreamId) {
        self.held.remove(stream);
        if let Some((row, bodies)) = self.requests.get(stream) {
            inbound::on_delete(host, &mut self.worker, (row, bodies));
            self.requests.remove(stream);
        }
        if let Some(call) = self.calls.get(stream) {
            outbound::on_delete(host, &mut self.worker, call);
            self.calls.remove(stream);
        }
    }

    /// Unless this holds after one of a stream's events, no later event of that stream matters.
    pub fn follows(&mut self, stream: StreamId) -> bool {
        self.requests.get(stream).is_some() || self.calls.get(stream).is_some() || self.held.find(stream).is_some()
    }

    /// Drops what is kept of a stream, without a look at it. Its slot gives way after its deadline.
    pub fn forget(&mut self, stream: StreamId) {
        self.held.remove(stream);
        self.requests.remove(stream);
        self.calls.remove(stream);
    }

    pub fn enforces_any(&self) -> bool {
        self.worker.sidecar.config.enforced != 0
    }

    /// Makes the next look at a stream the last. Returns whether its response is held.
    pub fn stop_holding_response(&mut self, stream: StreamId) -> bool {
        self.held.find(stream).filter(|held| held.event.is_some()).map(|held| held.expire()).is_some()
    }

    pub fn report_memory(&mut self, host: &impl Host, bytes: u64) {
        self.worker.reporter.memory(host, bytes);
    }

    /// The streams that are held, in the order in which they came.
    pub fn held(&self, index: usize) -> Option<StreamId> {
        self.held.nth(index)
    }

    /// Looks again at a stream that is held. The result says whether that is in its request or in its response.
    pub fn on_wake(&mut self, host: &impl Host, stream: StreamId) -> (Flow, HeaderMap) {
        let Some(&mut held) = self.held.find(stream) else { return (Flow::Stop, HeaderMap::Request) };
        let patience = held.patience(host.now_millis());
        let (flow, map) = match held.event {
            None => (self.request(host, stream, patience), HeaderMap::Request),
            Some(event) => (self.response(host, stream, event, patience), HeaderMap::Response),
        };
        match flow {
            Ok(_) => self.held.remove(stream),
            Err(wait) => self.held.find(stream).into_iter().for_each(|held| held.wait = wait),
        }
        (flow.unwrap_or(Flow::Hold), map)
    }

    #[cold]
    fn hold(&mut self, host: &impl Host, stream: StreamId, event: Option<Event>, wait: Wait) -> Flow {
        self.held.add(stream, event, wait, host.now_millis());
        Flow::Hold
    }

    fn request(&mut self, host: &impl Host, stream: StreamId, patience: Patience) -> Result<Flow, Wait> {
        let worker = &mut self.worker;
        let fields = host.headers(HeaderMap::Request);
        let headers = Headers(&fields);
        let request = &Request::parse(headers, &worker.sidecar.state_header);
        if request.bytes > HEADER_BYTES && patience.so_far.is_none() {
            worker.reporter.to(host).event(findings::Event::Oversized);
        }
        match direction(host, worker) {
            Some(Direction::Inbound) => {
                let services = services(host, worker, &mut self.services);
                Ok(inbound::on_request(host, worker, (&mut self.requests, stream), (headers, request, None), services))
            }
            Some(Direction::Outbound) => {
                outbound::on_request(host, worker, (&mut self.calls, stream), (headers, request), patience)
            }
            Some(Direction::Both) => {
                let tables = (&mut self.requests, &mut self.calls, stream);
                both::on_request(host, (worker, &mut self.relay), tables, (headers, request), patience)
            }
            None => Ok(without_direction(host, worker, request)),
        }
    }

    fn on_response(&mut self, host: &impl Host, stream: StreamId, event: Event) -> Flow {
        match self.held.find(stream) {
            // More of a response has come behind the part that waits.
            Some(held) if held.event.is_some() => return Flow::Stop,
            // Envoy has answered a call that never left.
            Some(_) => self.held.remove(stream),
            None => {}
        }
        let flow = self.response(host, stream, event, self.held.patience());
        flow.unwrap_or_else(|wait| self.hold(host, stream, Some(event), wait))
    }

    fn response(&mut self, host: &impl Host, stream: StreamId, event: Event, patience: Patience) -> Result<Flow, Wait> {
        let (worker, request, mut call) = (&mut self.worker, self.requests.get(stream), self.calls.get(stream));
        let fields = event.map().filter(|_| request.is_some() || call.is_some()).map(|map| host.headers(map));
        let headers = fields.as_ref().map_or(Headers::NONE, |fields| Headers(fields));
        // Only at one proxy is a stream both a request and a call.
        let local = call.as_mut().map(|(_, branches)| &mut **branches);
        let of_request = request.map(|(row, bodies)| {
            inbound::on_response(host, worker, (row, bodies), (event, headers), (patience, local))
        });
        let of_call = match (of_request, call) {
            (Some(Then::Wait(wait)), _) => return Err(wait),
            (Some(Then::Keep(Flow::Stop)), _) | (_, None) => None,
            (Some(Then::Refused(flow, grpc)), Some(call)) => {
                outbound::on_refusal(host, worker, call, grpc);
                Some(Then::Remove(flow))
            }
            (_, Some(call)) => Some(outbound::on_response(host, worker, call, event, headers)),
        };
        if of_request.is_some_and(Then::is_last) {
            self.requests.remove(stream);
        }
        if of_call.is_some_and(Then::is_last) {
            self.calls.remove(stream);
        }
        Ok(of_call.or(of_request).map_or(Flow::Continue, Then::flow))
    }
}

/// Asked for each stream, since one configuration may serve listeners of both directions.
fn direction(host: &impl Host, worker: &mut Worker) -> Option<Direction> {
    worker.sidecar.config.direction.or_else(|| {
        host.property(Property::Direction, &mut worker.buffer);
        match worker.buffer.first() {
            Some(1) => Some(Direction::Inbound),
            Some(2) => Some(Direction::Outbound),
            _ => None,
        }
    })
}

/// Asked for each request too: each port has its own, and a Service can be made while the pod runs.
fn services<'a>(
    host: &impl Host,
    worker: &mut Worker,
    (services, listed): &'a mut (Option<Services>, Vec<u8>),
) -> &'a Services {
    let Worker { sidecar, reporter, buffer, .. } = worker;
    if !sidecar.workload.is_configured {
        host.property(Property::Services, buffer);
        if buffer != listed {
            core::mem::swap(buffer, listed);
            *services = None;
        }
    }
    services.get_or_insert_with(|| {
        let services = Services::new(sidecar.rules, &sidecar.workload, listed);
        reporter.serves(host, &services);
        services
    })
}

#[cold]
fn without_direction(host: &impl Host, worker: &mut Worker, request: &Request) -> Flow {
    let (sidecar, report) = (&worker.sidecar, &mut worker.reporter.to(host));
    report.loss(0, Loss::NoDirection, Call { api: ApiId::UNNAMED, authority: request.authority, ids: &request.ids() });
    let subjects = 0..sidecar.rules.subjects().count();
    if subjects.filter(|&subject| sidecar.refuses(subject, Objection::Inconclusive, report)).count() == 0 {
        return Flow::Continue;
    }
    host.forbid(&[]);
    Flow::Stop
}
