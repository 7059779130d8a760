//! A request arrives at this service: its bodies start here, in a slot.

use super::config::Direction;
use super::headers::{Headers, Request};
use super::host::{HeaderMap, Host};
use super::pool::Claim;
use super::record::{Handle, Head, Watched, policy_by_fingerprint};
use super::report::{Call, Event, Loss};
use super::streams::{Part, Stream};
use super::{Filter, Objection};
use crate::monitor::{Ending, Fault, Frame, Ticket, Verdict};
use crate::tables::{ApiId, members};
use crate::wire::RequestState;

/// How far the time in a state may be from this sidecar's clock. It covers skew, queueing and Envoy's retries.
const STATE_LIFETIME_MILLIS: u64 = 30_000;

impl<H: Host> Filter<H> {
    pub(super) fn inbound_request(&mut self, context: u32, headers: Headers, request: &Request) -> bool {
        let api = self.rules.classify(&self.service, request.method, request.path);
        let protection = self.rules.protection(api);
        if !request.state.is_present()
            && self.rules.root_of(api) == 0
            && protection.is_none()
            && !self.config.by_request_id
        {
            self.rewrite_carriers(headers, request, None);
            return false;
        }

        let now = self.host.now_millis();
        self.recent_millis = now;
        let ids = request.ids();
        let call = Call { api, authority: request.authority, ids: &ids };
        let mut stream = Stream::new(Direction::Inbound, api, ids);
        let mut state = self.take_state(request, now);
        let mut refused = false;
        if let Some(sent) = state.take_if(|state| state.api != api && self.knows_a_policy_of(state)) {
            refused |= self.disown(&sent, Loss::Misdirected, call);
        }
        if self.open_slot(&mut stream, request, state.as_ref(), now, call) == Some(Loss::Repeated) {
            refused |= state.take().is_some_and(|sent| self.disown(&sent, Loss::Repeated, call));
            self.open_slot(&mut stream, request, None, now, call);
        }
        for part in self.parts.iter().filter(|part| part.strict) {
            refused |= match part.fate {
                Some(Ending::Failed(_)) => self.refuses(part.policy, Objection::Violated),
                Some(_) => self.refuses(part.policy, Objection::Inconclusive),
                None => false,
            };
        }
        if let Some(subject) = protection {
            let verdict = self.vouching(state.as_ref().filter(|_| !request.is_mirrored()));
            stream.guard = (verdict != Verdict::Accepted).then_some((subject, verdict));
            refused |= self.guard(subject, verdict, call);
        }

        if refused {
            // The service never runs, so its silence says nothing about the other policies.
            self.parts.iter_mut().for_each(|part| part.fate = part.fate.or(Some(Ending::Lost)));
        } else {
            self.hand_over(&mut stream, headers, request, now);
        }
        let needs_response = !self.parts.is_empty() || stream.visit.is_some() || stream.guard.is_some();
        if needs_response && self.streams.insert(context, stream, &self.parts).is_none() {
            self.inbound_response(&stream, None);
        }
        refused
    }

    /// Removes the state header, and returns it if it is authentic and fresh.
    fn take_state(&mut self, request: &Request, now: u64) -> Option<RequestState> {
        if !request.state.is_present() {
            return None;
        }
        self.host.remove_header(HeaderMap::Request, self.names.state_header.as_bytes());
        let lifetime = STATE_LIFETIME_MILLIS.min(self.config.run_timeout_millis).div_ceil(1000);
        let is_fresh = |state: &RequestState| {
            u64::from((((now / 1000) as u32).wrapping_sub(state.issued) as i32).unsigned_abs()) <= lifetime
        };
        let state = request.state.value().and_then(|text| RequestState::open(&self.keys, text)).filter(is_fresh);
        if state.is_none() {
            self.report.event(Event::BadState);
        }
        state
    }

    /// Without one, even the id of the state's API may mean something else.
    fn knows_a_policy_of(&self, state: &RequestState) -> bool {
        state.entries().any(|entry| policy_by_fingerprint(self.rules, entry.fingerprint).is_some())
    }

    /// Treats authentic state as none. The caller gets no state back, so its run cannot count this call.
    fn disown(&mut self, state: &RequestState, loss: Loss, call: Call) -> bool {
        let mut refused = false;
        for entry in state.entries() {
            if let Some((policy, _)) = policy_by_fingerprint(self.rules, entry.fingerprint) {
                self.report.loss(policy, loss, call);
                refused |= entry.strict && self.refuses(policy, Objection::Inconclusive);
            }
        }
        refused
    }

    fn vouching(&self, state: Option<&RequestState>) -> Verdict {
        let vouchers = state.into_iter().flat_map(RequestState::entries).filter(|entry| entry.vouches);
        let known = vouchers.map(|entry| policy_by_fingerprint(self.rules, entry.fingerprint).is_some()).max();
        known.map_or(Verdict::Violated, |known| if known { Verdict::Accepted } else { Verdict::Inconclusive })
    }

    /// Fills `self.parts` with the bodies that the state continues and the runs that start, and stores their frames.
    fn open_slot(
        &mut self,
        stream: &mut Stream,
        request: &Request,
        state: Option<&RequestState>,
        now: u64,
        call: Call,
    ) -> Option<Loss> {
        self.list_parts(stream.api, state);
        if self.parts.is_empty() {
            return None;
        }
        stream.call = state.map_or_else(|| self.new_call_id(), |state| state.call);
        let mut head = Head {
            live: true,
            attempt: state.and(request.attempt).unwrap_or(1),
            nonce: self.random(),
            call: stream.call,
            deadline: now.saturating_add(self.config.run_timeout_millis),
            ..Head::default()
        };
        // A mirror's answer is thrown away, so it is no second execution of the call.
        head.call[5] ^= u8::from(request.is_mirrored());
        let claim = if self.streams.is_full() { Claim::Full } else { self.pool.claim(&self.host, &head, now) };
        let loss = match claim {
            Claim::Repeated => return Some(Loss::Repeated),
            Claim::Full => Some(Loss::PoolFull),
            Claim::Slot { slot, reclaimed, missed_attempt } => {
                if !reclaimed {
                    self.report.slots_changed(1);
                }
                stream.handle = Some(Handle { slot, nonce: head.nonce, concerns: self.concerned_policy() });
                missed_attempt.then_some(Loss::MissedAttempt)
            }
        };
        for part in &mut self.parts {
            match (part.fate, loss) {
                (Some(Ending::Failed(_)), _) => self.report.violation(part.policy, Fault::DOOMED_RUN, call),
                (_, Some(Loss::MissedAttempt)) if part.is_root => {}
                (_, Some(loss)) => {
                    part.fate = Some(Ending::Lost);
                    self.report.loss(part.policy, loss, call);
                }
                (_, None) => {}
            }
        }
        loss
    }

    fn list_parts(&mut self, api: ApiId, state: Option<&RequestState>) {
        self.parts.clear();
        let mut carried = 0u64;
        for entry in state.into_iter().flat_map(RequestState::entries) {
            if let Some((policy, _)) =
                policy_by_fingerprint(self.rules, entry.fingerprint).filter(|(policy, _)| carried >> policy & 1 == 0)
            {
                carried |= 1 << policy;
                let ticket = Ticket::default();
                self.parts.push(Part {
                    policy,
                    entry: entry.state,
                    ticket,
                    is_root: false,
                    strict: entry.strict,
                    fate: None,
                });
            }
        }
        for policy in members(self.rules.root_of(api) & !carried) {
            let (entry, ticket, fate) = match self.rules.policies.get(policy).and_then(|policy| policy.start_run(api)) {
                Some(Ok(watch)) => (watch.entry, watch.ticket, None),
                Some(Err(fault)) => (Default::default(), Ticket::default(), Some(Ending::Failed(fault.kind))),
                None => continue,
            };
            self.parts.push(Part { policy, entry, ticket, is_root: true, strict: true, fate });
        }
        self.pool.frames.clear();
        for part in &self.parts {
            let mut frame = Frame::new(part.entry);
            if let Some(Ending::Failed(kind)) = part.fate {
                frame.fail(kind);
            }
            self.pool.frames.push(Watched { policy: part.policy, strict: part.strict, frame });
        }
    }

    /// A policy that some call of this request could violate: an enforced one if there is one.
    fn concerned_policy(&self) -> Option<u8> {
        let can_fail =
            |part: &&Part| self.rules.policies.get(part.policy).is_some_and(|policy| !policy.state(part.entry).free);
        let concerned = self.parts.iter().filter(|part| part.strict).filter(can_fail);
        concerned.min_by_key(|part| !self.config.enforces(part.policy)).map(|part| part.policy as u8)
    }

    /// Gives the application the handle, by every configured carrier.
    fn hand_over(&mut self, stream: &mut Stream, headers: Headers, request: &Request, now: u64) {
        let text = stream.handle.map(Handle::to_text);
        stream.context_in_doubt = !self.rewrite_carriers(headers, request, text.as_deref());
        if self.config.by_request_id {
            // Requests that no policy watches are noted too, or their calls would pass for a watched visit's.
            if !request.request_id.is_empty() {
                let deadline = now.saturating_add(self.config.run_timeout_millis);
                stream.visit = self.visits.enter(&self.host, request.request_id, stream.handle, now, deadline);
            }
            stream.context_in_doubt |= stream.visit.is_none();
        }
    }
}
