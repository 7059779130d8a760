//! This service makes a call, and later gets its answer: both are steps of the request that made it.

use super::carriers::CARRIERS;
use super::config::Direction;
use super::headers::{Headers, Request};
use super::host::{HeaderMap, Host};
use super::pool::Miss;
use super::record::Handle;
use super::report::{Call, Event, Loss};
use super::streams::{Part, Stream};
use super::visits::Caller;
use super::{Answered, Filter, Objection};
use crate::monitor::{Ending, Step, Verdict};
use crate::outcome::Answer;
use crate::request::ServiceName;
use crate::tables::ApiId;
use crate::wire::{Entry, RequestState, ResponseState};

/// What a change to a record found for one policy. It is acted on only once the change has been stored.
#[derive(Clone, Copy)]
pub(super) struct Finding {
    policy: usize,
    strict: bool,
    lost: bool,
    step: Step,
}

impl<H: Host> Filter<H> {
    pub(super) fn outbound_request(&mut self, context: u32, headers: Headers, request: &Request) -> bool {
        let caller = self.caller(headers, request);
        let in_run = !matches!(caller, Caller::Unwatched);
        // The cluster is asked for before any header changes, since a change clears Envoy's cached route.
        let api = self.callee(request, in_run || self.protects_external);
        if request.state.is_present() {
            self.host.remove_header(HeaderMap::Request, self.names.state_header.as_bytes());
            self.report.event(Event::BadState);
        }
        self.rewrite_carriers(headers, request, None);
        if !in_run && api == ApiId::UNNAMED {
            return false;
        }

        let ids = request.ids();
        let call = Call { api, authority: request.authority, ids: &ids };
        self.findings.clear();
        let mut refused = match caller {
            _ if self.rules.is_ignored(api) => false,
            Caller::One(handle) => self.start_call(context, handle, call),
            Caller::Ambiguous { concerned } => {
                let enforced = (0..self.rules.policies.len()).find(|&policy| self.config.enforces(policy));
                concerned && self.refuses(enforced.unwrap_or(0), Objection::Inconclusive)
            }
            Caller::Unwatched => {
                self.report.event(Event::WithoutContext);
                false
            }
        };
        // An external API has no sidecar of its own to protect it.
        if let Some(subject) = self.rules.protection(api).filter(|_| self.rules.is_external(api)) {
            let vouched =
                self.findings.iter().any(|finding| matches!(finding.step, Step::Watch(watch) if watch.vouches));
            refused |= self.guard(subject, if vouched { Verdict::Accepted } else { Verdict::Violated }, call);
        }
        refused
    }

    /// The request on whose behalf the application calls.
    fn caller(&mut self, headers: Headers, request: &Request) -> Caller {
        let present = CARRIERS.iter().zip(request.carriers).filter(|(_, present)| *present);
        for text in present.filter_map(|(carrier, _)| carrier.find(headers, self.names.member.as_bytes())) {
            match Handle::parse(text) {
                Some(handle) => return Caller::One(handle),
                None => self.report.event(Event::BadState),
            }
        }
        if self.config.by_request_id && !request.request_id.is_empty() {
            return self.visits.caller(&self.host, request.request_id, self.host.now_millis());
        }
        Caller::Unwatched
    }

    fn callee(&mut self, request: &Request, by_cluster: bool) -> ApiId {
        self.text.clear();
        if by_cluster {
            self.host.property(b"xds\0cluster_name", &mut self.text);
        }
        let host = ServiceName::host_of_cluster(&self.text).unwrap_or(request.authority);
        self.rules.classify(&ServiceName::parse(host, self.service.namespace()), request.method, request.path)
    }

    fn start_call(&mut self, context: u32, handle: Handle, call: Call) -> bool {
        let now = self.host.now_millis();
        let no_room = self.streams.is_full();
        let updated = self.pool.update(&self.host, handle, |head, frames| {
            self.findings.clear();
            for watched in frames {
                let Some(policy) = self.rules.policies.get(watched.policy) else { continue };
                if no_room && head.live {
                    watched.frame.lose_place();
                }
                let step = if head.live {
                    watched.frame.call(policy, call.api)
                } else {
                    watched.frame.late_call(policy, call.api)
                };
                self.findings.push(Finding {
                    policy: watched.policy,
                    strict: watched.strict,
                    lost: watched.frame.is_lost(),
                    step,
                });
            }
            head.called = true;
            head.repeatable = false;
        });
        if let Err(miss) = updated {
            self.findings.clear();
            let Some(policy) =
                handle.concerns.map(|policy| usize::from(policy).min(self.rules.policies.len().saturating_sub(1)))
            else {
                return false;
            };
            self.report.loss(policy, if miss == Miss::Gone { Loss::StaleHandle } else { Loss::OtherVersion }, call);
            return self.refuses(policy, Objection::Inconclusive);
        }

        let mut stream = Stream {
            call: self.new_call_id(),
            handle: Some(handle),
            ..Stream::new(Direction::Outbound, call.api, *call.ids)
        };
        let mut state = RequestState::new((now / 1000) as u32, call.api, stream.call);
        let mut refused = false;
        self.parts.clear();
        for &Finding { policy, strict, lost, step } in &self.findings {
            match step {
                Step::Watch(watch) => {
                    let fingerprint = self.rules.policies.get(policy).map_or(0, |policy| policy.fingerprint);
                    state.push(Entry {
                        fingerprint,
                        state: watch.entry,
                        strict: strict && !watch.optional,
                        vouches: watch.vouches,
                    });
                    self.parts.push(Part {
                        policy,
                        entry: watch.entry,
                        ticket: watch.ticket,
                        is_root: false,
                        strict,
                        fate: None,
                    });
                }
                Step::Fault(fault) if strict => self.report.violation(policy, fault, call),
                Step::Unknown if no_room => self.report.loss(policy, Loss::PoolFull, call),
                _ => {}
            }
            refused |= strict
                && match step {
                    Step::Fault(_) | Step::AfterFault => self.refuses(policy, Objection::Violated),
                    Step::Watch(_) | Step::Unknown if lost => self.refuses(policy, Objection::Inconclusive),
                    _ => false,
                };
        }
        if let Some(key) = self.keys.first().filter(|_| !self.parts.is_empty()) {
            if !refused && !self.rules.is_external(call.api) {
                self.host.set_header(HeaderMap::Request, self.names.state_header.as_bytes(), &state.seal(key));
            }
            stream.refused = refused;
            self.streams.insert(context, stream, &self.parts);
        }
        refused
    }

    pub(super) fn outbound_response(&mut self, stream: &Stream, answered: Option<Answered>) {
        let Some(handle) = stream.handle else { return };
        let call = Call { api: stream.api, authority: &[], ids: &stream.ids };
        let text = answered.and_then(|answered| answered.reply.state.value());
        let state = text.and_then(|text| ResponseState::open(&self.keys, stream.call, text));
        if text.is_some() && state.is_none() {
            self.report.event(Event::BadState);
        }
        for part in &mut self.parts {
            let Some(policy) = self.rules.policies.get(part.policy) else { continue };
            part.fate = match answered {
                Some(_) if self.rules.is_external(stream.api) && !stream.refused => {
                    Some(policy.external_ending(part.entry))
                }
                _ => state.as_ref().and_then(|state| state.ending(policy.fingerprint)),
            };
        }

        let answer = answered.map_or(Answer::UNKNOWN, |answered| answered.answer);
        let updated = self.pool.update(&self.host, handle, |head, frames| {
            self.findings.clear();
            // A call that outlives its parent's answer was judged then.
            for watched in frames.iter_mut().filter(|_| head.live) {
                let part = self.parts.iter().find(|part| part.policy == watched.policy);
                let (Some(part), Some(policy)) = (part, self.rules.policies.get(watched.policy)) else { continue };
                let fault = watched.frame.returned(
                    policy,
                    (part.entry, part.ticket),
                    part.fate.unwrap_or(Ending::Lost),
                    answer,
                );
                let finding =
                    |fault| Finding { policy: part.policy, strict: part.strict, lost: false, step: Step::Fault(fault) };
                self.findings.extend(fault.map(finding));
            }
        });
        for part in self.parts.iter().filter(|part| part.fate.is_none() && !stream.refused) {
            self.report.loss(part.policy, if answered.is_some() { Loss::NoState } else { Loss::NoAnswer }, call);
        }
        for finding in self.findings.iter().filter(|finding| finding.strict && updated.is_ok()) {
            if let Step::Fault(fault) = finding.step {
                self.report.violation(finding.policy, fault, call);
            }
        }
    }
}
