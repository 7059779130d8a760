//! What the monitor concludes.

use super::{Allowed, Digest, Origin, Particulars, Salt, Scope, Watch};
use crate::extras;
use crate::outcome::Answer;
use crate::tables::{ApiId, Policy, Return, SiteId, StateId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Verdict {
    Accepted,
    Violated,
    Aborted,
    Inconclusive,
}

/// The numbers are part of the wire format and the slot record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    UnexpectedCall = 0,
    Overlap = 1,
    Count = 2,
    Incomplete = 3,
    Outcome = 4,
    Unvouched = 5,
    Value = 6,
}

/// A departure from the policy. It is a violation unless it lies in a branch that `..` may ignore.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub kind: Kind,
    pub allowed: Allowed,
}

/// How a call's body compared with the policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Ending {
    Matched,
    Failed(Kind),
    /// Under `#[may_abort]`: it answered `err` after only legal calls.
    Aborted(Kind),
    Lost,
    /// Lost in a way that an ordinary day brings, such as a call that timed out. It is never a reason to refuse.
    Unconfirmed,
}

impl Verdict {
    pub const ALL: [Self; 4] = [Self::Accepted, Self::Violated, Self::Aborted, Self::Inconclusive];

    pub fn name(self) -> &'static str {
        match self {
            Self::Accepted => "accepted",
            Self::Violated => "violated",
            Self::Aborted => "aborted",
            Self::Inconclusive => "inconclusive",
        }
    }
}

impl Kind {
    pub const ALL: [Self; 7] = [
        Self::UnexpectedCall,
        Self::Overlap,
        Self::Count,
        Self::Incomplete,
        Self::Outcome,
        Self::Unvouched,
        Self::Value,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::UnexpectedCall => "unexpected_call",
            Self::Overlap => "overlap",
            Self::Count => "count",
            Self::Incomplete => "incomplete",
            Self::Outcome => "outcome",
            Self::Unvouched => "unvouched",
            Self::Value => "value",
        }
    }
}

impl Fault {
    pub const UNVOUCHED: Self = Self { kind: Kind::Unvouched, allowed: Allowed::Vouched };

    pub const DOOMED_RUN: Self = Self { kind: Kind::UnexpectedCall, allowed: Allowed::Never };

    /// The call reached another service than the one that its caller named.
    pub const MISDIRECTED: Self = Self { kind: Kind::UnexpectedCall, allowed: Allowed::NamedService };

    /// The request gives a header or a parameter twice, and so may be a call of either of two APIs.
    pub const TWO_READINGS: Self = Self { kind: Kind::Value, allowed: Allowed::OneReading };

    pub(super) const TOO_MANY_VALUES: Self = Self { kind: Kind::Count, allowed: Allowed::FewerValues };

    /// This many calls were still out.
    pub fn overlap(calls: u32) -> Self {
        Self { kind: Kind::Overlap, allowed: Allowed::Returns(calls) }
    }

    pub(super) fn outcome(site: SiteId) -> Self {
        Self { kind: Kind::Outcome, allowed: Allowed::Outcomes(site) }
    }
}

impl Ending {
    pub fn to_byte(self) -> u8 {
        match self {
            Self::Matched => 0x00,
            Self::Lost => 0x01,
            Self::Unconfirmed => 0x02,
            Self::Failed(kind) => 0x10 | kind as u8,
            Self::Aborted(kind) => 0x20 | kind as u8,
        }
    }

    pub fn from_byte(byte: u8) -> Option<Self> {
        let kind = Kind::ALL.get(usize::from(byte & 0x0f)).copied();
        match byte {
            0x00 => Some(Self::Matched),
            0x01 => Some(Self::Lost),
            0x02 => Some(Self::Unconfirmed),
            0x10..0x20 => kind.map(Self::Failed),
            0x20..0x30 => kind.map(Self::Aborted),
            _ => None,
        }
    }
}

impl Policy {
    /// Starts a run at a call of `api`, or of one of its doubts, if that is a root. It is a fault if the run could never
    /// be accepted. A CORS preflight need not have its values, and then has none to give to its calls.
    pub fn start_run(
        &self,
        api: ApiId,
        call: &dyn Particulars,
        (salt, is_preflight): (Salt, bool),
    ) -> Option<Result<Watch, Fault>> {
        let doubts = (0..).map_while(|index| call.doubt(index).filter(|_| extras::are_used()));
        let mut edges = [api].into_iter().chain(doubts).filter_map(|api| self.edge(self.start, api));
        let edge = edges.next()?;
        if edges.any(|other| other != edge) {
            return Some(Err(Fault::TWO_READINGS));
        }
        if edge.doomed {
            return Some(Err(Fault::DOOMED_RUN));
        }
        let mut watch = Watch { vouches: false, ..Watch::new(Origin::At(self.start), edge, false) };
        if let Some(ties) = self.ties(edge) {
            let tied = Scope::new(salt).tie(ties, call);
            if let Some(failure) = tied.failure.filter(|&(_, found)| !(is_preflight && found == Digest::MISSING)) {
                return Some(Err(Fault::value(failure)));
            }
            (watch.scope, watch.ticket.is_unsure) = (Some(tied.scope.only(ties.passes)), tied.is_unsure);
        }
        Some(Ok(watch))
    }

    /// The verdict of a run whose root has ended so, and the fault if it lies in the root's own outcome.
    pub fn finish_run(&self, site: SiteId, ending: Ending, answer: Answer) -> (Verdict, Option<Fault>) {
        let verdict = match (ending, self.ret(site, answer)) {
            (Ending::Failed(_), _) => Verdict::Violated,
            (_, Return::WrongOutcome) if !(self.may_abort && answer.is_err()) => {
                return (Verdict::Violated, Some(Fault::outcome(site)));
            }
            (Ending::Lost | Ending::Unconfirmed, _) | (_, Return::Unknown) => Verdict::Inconclusive,
            (Ending::Aborted(_), _) | (_, Return::WrongOutcome) => Verdict::Aborted,
            (Ending::Matched, Return::To(_)) => Verdict::Accepted,
        };
        (verdict, None)
    }

    /// The ending of a call whose callee has not told it. An error is all the evidence that can be had of a call that
    /// need not have called anything, or whose failure the policy has planned for.
    pub fn untold_ending(&self, entry: StateId, site: SiteId, answer: Answer) -> Ending {
        let planned = matches!(self.ret(site, answer), Return::To(case) if case.outcome.is_some());
        if answer.is_err() && (planned || self.state(entry).may_end) { Ending::Unconfirmed } else { Ending::Lost }
    }

    /// The ending of a call of an `external` API, which makes no calls that the mesh can see.
    pub fn external_ending(&self, entry: StateId) -> Ending {
        if self.state(entry).may_end { Ending::Matched } else { Ending::Lost }
    }
}
