//! What the protocol tells of its work.

use crate::filter::http::Ids;
use crate::monitor::{Fault, Verdict};
use crate::tables::ApiId;

/// Why evidence was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    NoState,
    NoAnswer,
    PoolFull,
    Timeout,
    StaleHandle,
    OtherVersion,
    UnknownPolicy,
    Repeated,
    MissedAttempt,
    Misdirected,
    AmbiguousRequestId,
    NoRoomForContext,
    NoDirection,
    Rewritten,
    OtherReplica,
}

/// What is counted for the filter as a whole.
#[derive(Clone, Copy)]
pub enum Event {
    WithoutContext,
    BadState,
    Oversized,
    LineDropped,
    Retry,
}

/// The call that a finding is about.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub api: ApiId,
    /// Stands in for the name of an unnamed call.
    pub authority: &'a [u8],
    pub ids: &'a Ids,
}

/// A subject is an index into [`crate::tables::Rules::subjects`].
pub trait Report {
    fn event(&mut self, event: Event);
    fn verdict(&mut self, subject: usize, verdict: Verdict);
    fn refusal(&mut self, subject: usize, enforced: bool);
    fn violation(&mut self, subject: usize, fault: Fault, call: Call);
    fn loss(&mut self, subject: usize, loss: Loss, call: Call);
    fn slots_changed(&mut self, change: i64);
}
