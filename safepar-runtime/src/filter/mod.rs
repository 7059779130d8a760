//! The filter: it carries the monitor's state through Envoy sidecars.
//!
//! A call passes four times: `outbound` at its caller, `inbound` at its callee, `answer` there, and `outbound` again.

#[allow(unsafe_code)]
pub mod abi;
mod answer;
pub mod carriers;
pub mod config;
pub mod headers;
mod host;
mod identity;
mod inbound;
pub mod json;
mod outbound;
mod pool;
pub mod record;
mod report;
mod shared;
mod streams;
mod visits;

use crate::monitor::{Fault, Verdict};
use crate::outcome::Answer;
use crate::request::ServiceName;
use crate::tables::Rules;
use crate::wire::Key;
use carriers::CARRIERS;
use config::{Config, Direction};
use core::hash::Hasher;
use headers::{Headers, Reply, Request};
use host::{HeaderMap, Host, Level};
use identity::Names;
use pool::Pool;
use report::{Call, Event, Loss, Reporter};
use streams::{Part, Stream, Streams};
use visits::Visits;

/// Envoy's default limit of 60 KiB, with room for the ABI's lengths. Larger headers grow the buffers, once.
const HEADER_BYTES: usize = 64 * 1024;

/// The body of a refusal. It says nothing of the policy, since it may reach an outside client.
const REFUSAL: &[u8] = b"refused by a SafePar policy";

/// One configuration of the module, on one worker.
pub struct Filter<H> {
    host: H,
    rules: &'static Rules,
    config: Config,
    names: Names,
    /// The first signs.
    keys: Vec<Key>,
    service: ServiceName,
    protects_external: bool,
    random: siphasher::sip::SipHasher24,
    /// The time of the last request or tick. It is enough to tell that a deadline has passed, and saves a host call.
    recent_millis: u64,
    pool: Pool,
    visits: Visits,
    streams: Streams,
    report: Reporter<H>,
    // Buffers, reserved at start-up.
    headers: Vec<u8>,
    text: Vec<u8>,
    parts: Vec<Part>,
    reply_headers: Vec<u8>,
    findings: Vec<outbound::Finding>,
    ends: Vec<answer::End>,
}

/// Why a call or an answer cannot lead to acceptance.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Objection {
    Violated,
    Inconclusive,
}

/// Response headers or trailers that end a stream.
#[derive(Clone, Copy)]
struct Answered<'a> {
    map: HeaderMap,
    headers: Headers<'a>,
    reply: &'a Reply<'a>,
    answer: Answer,
}

impl<H: Host> Filter<H> {
    pub fn new(host: H, name: &str, rules: &'static Rules, json: &[u8]) -> Result<Self, String> {
        let config = Config::parse(json, rules)?;
        let service = identity::local_service(&host, rules, config.service.as_deref())
            .or((config.direction == Some(Direction::Outbound)).then(ServiceName::default))
            .ok_or("`service` is not set, and the node has no Istio workload to take it from")?;
        if config.secrets.iter().any(|secret| secret.len() < 16) {
            host.log(Level::Warn, b"safepar: a `key` under 16 bytes can be guessed: make one with `safepar key`");
        }
        // Without a key the MAC is a checksum, which still tells state from noise.
        let secrets = config.secrets.iter().map(String::as_str).chain(config.secrets.is_empty().then_some(""));
        let keys = secrets.map(|secret| Key::new(secret.as_bytes(), name)).collect();
        let seed = host.random_seed().ok_or("the host gave no random bytes")?;
        let (names, policies) = (Names::new(name), rules.policies.len());
        Ok(Self {
            host,
            rules,
            keys,
            service,
            random: siphasher::sip::SipHasher24::new_with_key(&seed),
            recent_millis: 0,
            pool: Pool::new(rules, &names.member, config.max_runs),
            visits: Visits::new(&names.member),
            streams: Streams::new(4096.max(2 * config.max_runs as usize), policies)
                .ok_or("`max_runs` needs more memory than the module can have")?,
            report: Reporter::new(host, rules, name, service.name(), config.max_runs),
            headers: Vec::with_capacity(HEADER_BYTES),
            text: Vec::with_capacity(HEADER_BYTES),
            parts: Vec::with_capacity(policies),
            reply_headers: Vec::with_capacity(HEADER_BYTES / 2),
            findings: Vec::with_capacity(policies),
            ends: Vec::with_capacity(policies),
            protects_external: rules.apis.iter().any(|api| api.external && api.protection.is_some()),
            names,
            config,
        })
    }

    /// Returns whether the request was refused.
    pub fn on_request(&mut self, context: u32) -> bool {
        let refused = self.with_headers(HeaderMap::Request, |filter, headers| {
            let request = Request::parse(headers, filter.names.state_header.as_bytes());
            match filter.direction() {
                Some(Direction::Inbound) => filter.inbound_request(context, headers, &request),
                Some(Direction::Outbound) => filter.outbound_request(context, headers, &request),
                None => filter.without_direction(&request),
            }
        });
        if refused {
            self.host.forbid(&[]);
        }
        refused
    }

    /// Returns whether the response was replaced.
    pub fn on_response(&mut self, context: u32, map: HeaderMap, is_last: bool) -> bool {
        let Some(mut stream) = self.streams.take(context, &mut self.parts) else { return false };
        self.with_headers(map, |filter, headers| {
            let state_header = filter.names.state_header.as_bytes();
            let reply = Reply::parse(headers, state_header, filter.rules.outcomes, &mut stream.response);
            if reply.state.is_present() {
                filter.host.remove_header(map, state_header);
            }
            if reply.is_grpc && stream.response.grpc.is_none() && !is_last {
                filter.streams.insert(context, stream, &filter.parts);
                return false;
            }
            let answer = stream.response.answer(filter.rules.outcomes);
            filter.finish(&stream, Some(Answered { map, headers, reply: &reply, answer }))
        })
    }

    /// A stream that is still known here has had no answer.
    pub fn on_delete(&mut self, context: u32) {
        if let Some(stream) = self.streams.take(context, &mut self.parts) {
            self.finish(&stream, None);
        }
    }

    pub fn on_tick(&mut self) {
        self.recent_millis = self.host.now_millis();
        self.report.tick();
    }

    fn finish(&mut self, stream: &Stream, answered: Option<Answered>) -> bool {
        match stream.direction {
            Direction::Inbound => self.inbound_response(stream, answered),
            Direction::Outbound => {
                self.outbound_response(stream, answered);
                false
            }
        }
    }

    fn with_headers<T>(&mut self, map: HeaderMap, act: impl FnOnce(&mut Self, Headers) -> T) -> T {
        let mut bytes = core::mem::take(&mut self.headers);
        self.host.read_headers(map, &mut bytes);
        if bytes.len() > HEADER_BYTES {
            self.report.event(Event::Oversized);
        }
        let result = act(self, Headers(&bytes));
        self.headers = bytes;
        result
    }

    /// Asked for each stream, since one configuration may serve listeners of both directions.
    fn direction(&mut self) -> Option<Direction> {
        self.config.direction.or_else(|| {
            self.host.property(b"xds\0listener_direction", &mut self.text);
            match self.text.first() {
                Some(1) => Some(Direction::Inbound),
                Some(2) => Some(Direction::Outbound),
                _ => None,
            }
        })
    }

    fn without_direction(&mut self, request: &Request) -> bool {
        let call = Call { api: crate::tables::ApiId::UNNAMED, authority: request.authority, ids: &request.ids() };
        self.report.loss(0, Loss::NoDirection, call);
        (0..self.rules.subjects().count())
            .fold(false, |refused, subject| refused | self.refuses(subject, Objection::Inconclusive))
    }

    /// The one place that decides between failing open and failing closed, and counts it.
    fn refuses(&self, subject: usize, objection: Objection) -> bool {
        if objection == Objection::Inconclusive && !self.config.deny_inconclusive {
            return false;
        }
        let enforced = self.config.enforces(subject);
        self.report.refusal(subject, enforced);
        enforced
    }

    /// Judges a call of a protected API. Returns whether it is refused.
    fn guard(&mut self, subject: usize, verdict: Verdict, call: Call) -> bool {
        self.report.verdict(subject, verdict);
        match verdict {
            Verdict::Violated => {
                self.report.violation(subject, Fault::UNVOUCHED, call);
                self.refuses(subject, Objection::Violated)
            }
            Verdict::Inconclusive => {
                self.report.loss(subject, Loss::OtherVersion, call);
                self.refuses(subject, Objection::Inconclusive)
            }
            _ => false,
        }
    }

    /// SipHash is a pseudorandom function, so the hashes of ever longer input cannot be told from random numbers.
    fn random(&mut self) -> u64 {
        self.random.write_u8(0);
        self.random.finish()
    }

    fn new_call_id(&mut self) -> crate::wire::CallId {
        let [a, b, c, d, e, f, ..] = self.random().to_le_bytes();
        [a, b, c, d, e, f]
    }

    /// Takes this filter's members out of all carriers, and puts `handle` in the configured ones. Returns whether
    /// they all carry it.
    fn rewrite_carriers(&mut self, headers: Headers, request: &Request, handle: Option<&[u8]>) -> bool {
        let mut carried = true;
        for ((carrier, present), configured) in CARRIERS.iter().zip(request.carriers).zip(self.config.carriers) {
            let handle = handle.filter(|_| configured);
            if !present && handle.is_none() {
                continue;
            }
            let headers = if present { headers } else { Headers(&[]) };
            let rewrite = carrier.rewrite(headers, self.names.member.as_bytes(), handle, &mut self.text);
            carried &= rewrite.carries || handle.is_none();
            match (rewrite.changed, self.text.is_empty()) {
                (true, true) => self.host.remove_header(HeaderMap::Request, carrier.header),
                (true, false) => self.host.set_header(HeaderMap::Request, carrier.header, &self.text),
                (false, _) => {}
            }
        }
        carried
    }
}
