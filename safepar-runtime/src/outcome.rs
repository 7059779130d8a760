//! Which outcomes an answer has.

use crate::ids::OutcomeId;

impl OutcomeId {
    pub const OK: Self = Self(0);
    pub const ERR: Self = Self(1);
}

/// The first two of a crate's outcomes are `ok` and `err`, which have no fields.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    pub name: &'static str,
    /// An inclusive range.
    pub status: Option<(u16, u16)>,
    pub grpc: Option<u8>,
    pub header: Option<(&'static str, &'static str)>,
}

/// The sets of outcomes that an answer has, and that a trace does not say enough to decide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Answer {
    holds: u32,
    unknown: u32,
}

/// What has been seen of a response. Headers and trailers can be added as they arrive.
#[derive(Clone, Copy, Debug, Default)]
pub struct Response {
    pub status: Option<u16>,
    pub grpc: Option<u8>,
    /// The sets of outcomes whose header was there, and had another value at least once.
    header_seen: u32,
    header_differs: u32,
}

impl Response {
    pub fn new(status: Option<u16>, grpc: Option<u8>) -> Self {
        Self { status, grpc, ..Self::default() }
    }

    pub fn add_header(&mut self, outcomes: &[Outcome], name: &[u8], value: &[u8]) {
        for (index, outcome) in outcomes.iter().enumerate() {
            if let Some((wanted_name, wanted)) = outcome.header
                && name.eq_ignore_ascii_case(wanted_name.as_bytes())
            {
                self.header_seen |= 1 << index;
                self.header_differs |= u32::from(value.trim_ascii() != wanted.as_bytes()) << index;
            }
        }
    }

    /// The answer of a response that was seen whole.
    pub fn answer(&self, outcomes: &[Outcome]) -> Answer {
        Answer { unknown: 0, ..self.recorded_answer(outcomes, self.status.is_none()) }
    }

    /// The answer of a span, which may have left fields out. `failed` stands in when it has no status at all.
    pub fn recorded_answer(&self, outcomes: &[Outcome], failed: bool) -> Answer {
        let grpc_failed = self.grpc.is_some_and(|code| code != 0);
        let ok = match (self.status, self.grpc) {
            (None, None) => !failed,
            (status, _) => status.is_none_or(|status| status < 400) && !grpc_failed,
        };
        let mut answer = Answer { holds: 1 << if ok { OutcomeId::OK.0 } else { OutcomeId::ERR.0 }, unknown: 0 };
        for (index, outcome) in outcomes.iter().enumerate().skip(2) {
            let status = outcome.status.map_or(Some(true), |(low, high)| {
                let status = self.status.or(self.grpc.map(|_| 200))?;
                // A failed gRPC call is an HTTP 200 too, and nobody who writes `status: 200` means that.
                Some((low..=high).contains(&status) && !(status < 400 && grpc_failed && outcome.grpc.is_none()))
            });
            let grpc = outcome.grpc.map_or(Some(true), |code| match (self.grpc, self.status) {
                (None, None) => None,
                (seen, _) => Some(seen == Some(code)),
            });
            let header = outcome.header.map_or(Some(true), |_| {
                (self.header_seen >> index & 1 == 1).then_some(self.header_differs >> index & 1 == 0)
            });
            match [status, grpc, header] {
                fields if fields.contains(&Some(false)) => {}
                fields if fields.contains(&None) => answer.unknown |= 1 << index,
                _ => answer.holds |= 1 << index,
            }
        }
        answer
    }
}

impl Answer {
    /// No answer was seen.
    pub const UNKNOWN: Self = Self { holds: 0, unknown: u32::MAX };

    pub fn is(self, outcome: OutcomeId) -> Option<bool> {
        let bit = 1u32.checked_shl(outcome.0.into())?;
        (self.unknown & bit == 0).then_some(self.holds & bit != 0)
    }

    /// With what `other` knows and this does not.
    pub fn or(self, other: Self) -> Self {
        Self { holds: self.holds | (other.holds & self.unknown), unknown: self.unknown & other.unknown }
    }

    pub fn is_err(self) -> bool {
        self.is(OutcomeId::ERR) == Some(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const APPROVED: OutcomeId = OutcomeId(2);

    fn outcomes() -> [Outcome; 3] {
        let approved =
            Outcome { status: Some((200, 200)), header: Some(("x-decision", "allow")), ..Outcome::default() };
        [Outcome::default(), Outcome::default(), approved]
    }

    fn response(grpc: Option<u8>, decisions: &[&str]) -> Response {
        let mut response = Response::new(Some(200), grpc);
        decisions.iter().for_each(|value| response.add_header(&outcomes(), b"X-Decision", value.as_bytes()));
        response
    }

    #[test]
    fn ok_needs_a_status_under_400_and_no_grpc_failure() {
        for (status, grpc, err) in [(399, None, false), (400, None, true), (200, Some(0), false), (200, Some(7), true)]
        {
            assert_eq!(Response::new(Some(status), grpc).answer(&outcomes()).is_err(), err, "{status} {grpc:?}");
        }
    }

    #[test]
    fn a_named_outcome_needs_every_field() {
        let approved = |response: Response| response.answer(&outcomes()).is(APPROVED);
        assert_eq!(approved(response(None, &["allow"])), Some(true));
        assert_eq!(approved(response(None, &[])), Some(false));
        assert_eq!(approved(response(None, &["deny", "allow"])), Some(false));
        assert_eq!(approved(response(Some(14), &["allow"])), Some(false));
    }

    #[test]
    fn a_header_that_a_span_leaves_out_is_unknown() {
        assert_eq!(response(None, &[]).recorded_answer(&outcomes(), false).is(APPROVED), None);
        assert_eq!(Response::new(Some(500), None).recorded_answer(&outcomes(), false).is(APPROVED), Some(false));
    }
}
