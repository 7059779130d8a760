//! What operators see: metrics, and one JSON line for each violation and each loss of evidence.

use super::headers::Ids;
use super::host::{Host, Level, MetricType};
use crate::monitor::{Fault, Kind, Verdict};
use crate::tables::{ApiId, Rules};
use core::fmt::{self, Display, Write};

/// For each worker, policy and sort of line.
const LINES_PER_SECOND: u32 = 10;
/// Characters of one field. With escapes, a line stays within its buffer.
const MAX_FIELD: usize = 400;
const MAX_LINE_BYTES: usize = 8 * 6 * MAX_FIELD + 512;

/// Why evidence was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    NoState,
    NoAnswer,
    PoolFull,
    Timeout,
    StaleHandle,
    OtherVersion,
    Repeated,
    MissedAttempt,
    Misdirected,
    AmbiguousRequestId,
    NoRoomForContext,
    NoDirection,
}

impl Loss {
    fn name(self) -> &'static str {
        match self {
            Self::NoState => "no_state",
            Self::NoAnswer => "no_answer",
            Self::PoolFull => "pool_full",
            Self::Timeout => "timeout",
            Self::StaleHandle => "stale_handle",
            Self::OtherVersion => "other_version",
            Self::Repeated => "repeated",
            Self::MissedAttempt => "missed_attempt",
            Self::Misdirected => "misdirected",
            Self::AmbiguousRequestId => "ambiguous_request_id",
            Self::NoRoomForContext => "no_room_for_context",
            Self::NoDirection => "no_direction",
        }
    }
}

/// Counters of the filter as a whole.
#[derive(Clone, Copy)]
pub enum Event {
    WithoutContext,
    BadState,
    Oversized,
    LineDropped,
}

const EVENTS: [&str; 4] = ["calls_without_context", "bad_state", "oversized_headers", "log_lines_dropped"];

/// The call that a line is about.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub api: ApiId,
    /// Stands in for the name of an unnamed call.
    pub authority: &'a [u8],
    pub ids: &'a Ids,
}

#[derive(Clone, Copy, Default)]
struct Budget {
    second: u64,
    spent: u32,
}

struct Subject {
    name: &'static str,
    verdicts: [u32; 4],
    kinds: [u32; 6],
    refused: u32,
    would_refuse: u32,
    lost: u32,
    /// For violations, and for losses: a dead replica must not crowd out a violation.
    budgets: [Budget; 2],
}

pub struct Reporter<H> {
    host: H,
    rules: &'static Rules,
    service: String,
    subjects: Vec<Subject>,
    events: [u32; 4],
    slots_in_use: u32,
    memory: u32,
    memory_reported: u64,
    line: String,
}

/// Writes the inside of a JSON string, in printable ASCII only.
struct Escaped<'a> {
    line: &'a mut String,
    room: usize,
}

impl Write for Escaped<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for unit in text.encode_utf16() {
            self.room = self.room.checked_sub(1).ok_or(fmt::Error)?;
            match u8::try_from(unit) {
                Ok(byte @ b' '..=b'~') if byte != b'"' && byte != b'\\' => self.line.push(byte.into()),
                _ => write!(self.line, "\\u{unit:04x}")?,
            }
        }
        Ok(())
    }
}

fn lossy(bytes: &[u8]) -> impl Display {
    fmt::from_fn(move |out| {
        bytes.utf8_chunks().try_for_each(|chunk| {
            out.write_str(chunk.valid())?;
            out.write_str(if chunk.invalid().is_empty() { "" } else { "\u{fffd}" })
        })
    })
}

impl<H: Host> Reporter<H> {
    pub fn new(host: H, rules: &'static Rules, filter: &str, service: &str, slots: u32) -> Self {
        let subject = |name: &'static str| {
            let counter = |group, metric| {
                host.define_metric(MetricType::Counter, &format!("safepar.policy.{name}.{group}{metric}"))
            };
            Subject {
                name,
                verdicts: Verdict::ALL.map(|verdict| counter("verdict.", verdict.name())),
                kinds: Kind::ALL.map(|kind| counter("violation.", kind.name())),
                refused: counter("", "refused"),
                would_refuse: counter("", "would_refuse"),
                lost: counter("", "lost_evidence"),
                budgets: Default::default(),
            }
        };
        let metric = |kind, name| host.define_metric(kind, &format!("safepar.filter.{filter}.{name}"));
        host.set_metric(metric(MetricType::Gauge, "slots"), slots.into());
        Self {
            host,
            rules,
            service: service.to_owned(),
            subjects: rules.subjects().map(subject).collect(),
            events: EVENTS.map(|name| metric(MetricType::Counter, name)),
            slots_in_use: metric(MetricType::Gauge, "slots_in_use"),
            memory: metric(MetricType::Gauge, "memory_bytes"),
            memory_reported: 0,
            line: String::with_capacity(MAX_LINE_BYTES),
        }
    }

    fn count(&self, subject: usize, metric: impl Fn(&Subject) -> Option<&u32>) {
        if let Some(&metric) = self.subjects.get(subject).and_then(metric) {
            self.host.add_to_metric(metric, 1);
        }
    }

    pub fn event(&self, event: Event) {
        if let Some(&metric) = self.events.get(event as usize) {
            self.host.add_to_metric(metric, 1);
        }
    }

    pub fn verdict(&self, subject: usize, verdict: Verdict) {
        self.count(subject, |subject| subject.verdicts.get(verdict as usize));
    }

    pub fn refusal(&self, subject: usize, enforced: bool) {
        self.count(subject, |subject| Some(if enforced { &subject.refused } else { &subject.would_refuse }));
    }

    pub fn slots_changed(&self, change: i64) {
        self.host.add_to_metric(self.slots_in_use, change);
    }

    pub fn tick(&mut self) {
        let bytes = self.host.memory_bytes();
        if core::mem::replace(&mut self.memory_reported, bytes) != bytes {
            self.host.set_metric(self.memory, bytes);
        }
    }

    pub fn violation(&mut self, subject: usize, fault: Fault, call: Call) {
        self.count(subject, |subject| subject.kinds.get(fault.kind as usize));
        let expected = fault.allowed.describe(self.rules, self.rules.policies.get(subject));
        self.log(subject, Verdict::Violated, &[("kind", &fault.kind.name()), ("expected", &expected)], call);
    }

    pub fn loss(&mut self, subject: usize, loss: Loss, call: Call) {
        self.count(subject, |subject| Some(&subject.lost));
        self.log(subject, Verdict::Inconclusive, &[("reason", &loss.name())], call);
    }

    fn log(&mut self, subject: usize, verdict: Verdict, details: &[(&str, &dyn Display)], call: Call) {
        let is_loss = verdict != Verdict::Violated;
        let Some(subject) = self.subjects.get_mut(subject) else { return };
        let Some(budget) = subject.budgets.get_mut(usize::from(is_loss)) else { return };
        let second = self.host.now_millis() / 1000;
        *budget = Budget { second, spent: if budget.second == second { budget.spent.saturating_add(1) } else { 1 } };
        if budget.spent > LINES_PER_SECOND {
            return self.event(Event::LineDropped);
        }
        let unnamed = if call.authority.is_empty() { b"_" } else { call.authority };
        let name = lossy(self.rules.api(call.api).map_or(unnamed, |api| api.name.as_bytes()));
        let (trace, request) = (lossy(&call.ids.trace), lossy(&call.ids.request));
        let event = if is_loss { "lost_evidence" } else { "violation" };
        let before: [(&str, &dyn Display); 3] = [("safepar", &event), ("policy", &subject.name), ("call", &name)];
        let after: [(&str, &dyn Display); 3] =
            [("service", &self.service), ("trace_id", &trace), ("request_id", &request)];
        self.line.clear();
        for (key, value) in before.iter().chain(details).chain(&after) {
            self.line.extend([if self.line.is_empty() { "{\"" } else { "\",\"" }, key, "\":\""]);
            if write!(Escaped { line: &mut self.line, room: MAX_FIELD }, "{value}").is_err() {
                self.line.push_str("...");
            }
        }
        self.line.push_str("\"}");
        self.host.log(Level::Warn, self.line.as_bytes());
    }
}
