//! This service answers a request: its bodies end, its slot is freed, and runs that started here get their verdicts.

use super::headers::Headers;
use super::host::{HeaderMap, Host};
use super::report::{Call, Loss};
use super::streams::{Part, Stream};
use super::{Answered, Filter, Objection};
use crate::bytes::split_once;
use crate::monitor::{Ending, Fault, Verdict};
use crate::outcome::Answer;
use crate::tables::MAX_POLICIES;
use crate::wire::ResponseState;

const VERDICT_HEADER: &[u8] = b"x-safepar-verdict";

/// How one part's body ended.
#[derive(Clone, Copy)]
pub(super) struct End {
    part: Part,
    ending: Ending,
    fault: Option<Fault>,
    loss: Option<Loss>,
}

impl<H: Host> Filter<H> {
    /// Returns whether the response was replaced.
    pub(super) fn inbound_response(&mut self, stream: &Stream, answered: Option<Answered>) -> bool {
        let answer = answered.map(|answered| answered.answer);
        self.close_slot(stream, answer);

        let call = Call { api: stream.api, authority: &[], ids: &stream.ids };
        let mut state = ResponseState::default();
        let mut verdicts = [None; MAX_POLICIES];
        let mut refused = false;
        for end in &self.ends {
            let (Some(policy), Some(place)) =
                (self.rules.policies.get(end.part.policy), verdicts.get_mut(end.part.policy))
            else {
                continue;
            };
            let mut fault = end.fault.filter(|_| end.part.strict);
            if end.part.is_root {
                let (verdict, own_fault) =
                    policy.finish_run(end.part.ticket.site, end.ending, answer.unwrap_or(Answer::UNKNOWN));
                (*place, fault) = (Some(verdict), fault.or(own_fault));
                self.report.verdict(end.part.policy, verdict);
                // A service's own error is kept.
                refused |= match verdict {
                    _ if answer.is_none_or(Answer::is_err) => false,
                    Verdict::Violated => self.refuses(end.part.policy, Objection::Violated),
                    Verdict::Inconclusive => self.refuses(end.part.policy, Objection::Inconclusive),
                    Verdict::Accepted | Verdict::Aborted => false,
                };
            } else {
                state.push(policy.fingerprint, end.ending);
            }
            if let Some(fault) = fault {
                self.report.violation(end.part.policy, fault, call);
            }
            if let Some(loss) = end.loss {
                self.report.loss(end.part.policy, loss, call);
            }
        }
        if let Some((subject, verdict)) = stream.guard
            && let Some(place) = verdicts.get_mut(subject)
        {
            *place = Some(verdict);
        }
        answered.is_some_and(|answered| self.edit_response(stream, answered, &state, &verdicts, refused))
    }

    /// Frees the slot, and fills `self.ends`.
    fn close_slot(&mut self, stream: &Stream, answer: Option<Answer>) {
        let now = self.recent_millis;
        let ambiguous = stream.visit.is_some_and(|visit| !self.visits.leave(&self.host, visit, now));
        let closed = stream.handle.map(|handle| {
            self.pool.update(&self.host, handle, |head, frames| {
                self.ends.clear();
                for (&part, watched) in self.parts.iter().zip(frames) {
                    let Some(policy) = self.rules.policies.get(part.policy) else { continue };
                    let unseen_calls = match () {
                        () if head.deadline < now => Some(Loss::Timeout),
                        () if policy.state(part.entry).free => None,
                        () if head.spoilt => Some(Loss::OtherVersion),
                        () if ambiguous => Some(Loss::AmbiguousRequestId),
                        () => (stream.context_in_doubt && !head.called).then_some(Loss::NoRoomForContext),
                    };
                    if unseen_calls.is_some() || (part.fate.is_some() && !head.called) {
                        watched.frame.lose_place();
                    } else if part.fate.is_some() {
                        watched.frame.note_loss();
                    }
                    let (ending, fault) =
                        answer.map_or((watched.frame.abandon(), None), |answer| watched.frame.answer(policy, answer));
                    let loss = unseen_calls.or((answer.is_none() && part.is_root).then_some(Loss::NoAnswer));
                    self.ends.push(End { part, ending, fault, loss });
                }
                head.live = false;
                head.repeatable = !head.called
                    && answer.is_some_and(Answer::is_err)
                    && self.parts.iter().all(|part| part.fate.is_none());
            })
        });
        if let Some(Ok(())) = closed {
            return self.report.slots_changed(-1);
        }
        let loss = closed.map(|_| Loss::Timeout);
        self.ends.clear();
        self.ends.extend(self.parts.iter().map(|&part| End {
            part,
            ending: part.fate.unwrap_or(Ending::Lost),
            fault: None,
            loss,
        }));
    }

    fn edit_response(
        &mut self,
        stream: &Stream,
        answered: Answered,
        state: &ResponseState,
        verdicts: &[Option<Verdict>],
        refused: bool,
    ) -> bool {
        let sealed = self.keys.first().filter(|_| !state.is_empty()).map(|key| state.seal(key, stream.call));
        self.text.clear();
        if self.config.verdict_header && verdicts.iter().any(Option::is_some) {
            self.write_verdicts(answered.headers, verdicts);
        }
        let additions = [
            (self.names.state_header.as_bytes(), sealed.as_deref().unwrap_or_default()),
            (VERDICT_HEADER, &self.text[..]),
        ];
        if refused && answered.map == HeaderMap::Response {
            // This reply passes through no filter, so it must bring its own headers.
            Headers::serialize(&additions, &mut self.reply_headers);
            self.host.forbid(&self.reply_headers);
            return true;
        }
        for (name, value) in additions.iter().filter(|(_, value)| !value.is_empty()) {
            self.host.set_header(answered.map, name, value);
        }
        if refused {
            self.host.set_header(answered.map, b"grpc-status", b"7");
            self.host.set_header(answered.map, b"grpc-message", super::REFUSAL);
            self.host.remove_header(answered.map, b"grpc-status-details-bin");
        }
        false
    }

    /// Keeps another filter's verdicts, and drops any that the application has put under this filter's names.
    fn write_verdicts(&mut self, headers: Headers, verdicts: &[Option<Verdict>]) {
        let is_ours =
            |member| self.rules.subjects().any(|name| name.as_bytes() == split_once(member, b'=').0.trim_ascii());
        for member in headers.members(VERDICT_HEADER).filter(|member| !is_ours(member)).take(MAX_POLICIES) {
            self.text.extend(member.iter().take(128).chain(b","));
        }
        for (name, verdict) in
            self.rules.subjects().zip(verdicts).filter_map(|(name, verdict)| Some((name, (*verdict)?)))
        {
            [name, "=", verdict.name(), ","].iter().for_each(|part| self.text.extend_from_slice(part.as_bytes()));
        }
        self.text.pop();
    }
}
