//! Spans that arrive over time. Each trace is held until it has been quiet for a while.

use crate::formats::{Content, json, protobuf};
use crate::recorder::{Keep, Recorder, Shared};
use crate::span::{IdForm, Link, Span, TraceId};
use crate::stream::Stream;
use crate::texts::{Tables, Texts};
use crate::trace::Trace;
use crate::{links, tree};
use safepar_runtime::tables::Rules;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet};
use std::time::{Duration, Instant};

/// A root's span comes last, so a trace without one may be a request that is still running. It gets this many waits.
const ROOTLESS_WAITS: u32 = 6;
/// Judged traces that are remembered at least, to know their late spans.
const REMEMBERED: usize = 400_000;
/// About what a trace takes besides its spans, in spans.
const TRACE_WEIGHT: usize = 3;
/// Texts that no span may need any more are dropped once there are this many bytes of new ones.
const TEXT_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Protobuf,
    Json,
}

struct Waiting {
    spans: Vec<Span>,
    links: Vec<Link>,
    last: Instant,
    has_root: bool,
}

pub struct Pending {
    rules: &'static Rules,
    quiet: Duration,
    tables: Tables,
    /// The bytes of the tables when they were last cleared out.
    needed_bytes: usize,
    waiting: HashMap<TraceId, Waiting>,
    /// Traces that wait with another, which they continue.
    joined: HashMap<TraceId, TraceId>,
    /// Links to traces whose root may be yet to come.
    awaited: HashMap<TraceId, Link>,
    /// When to look at each trace again.
    due: BinaryHeap<Reverse<(Instant, TraceId)>>,
    /// The newer, and the older.
    judged: [HashSet<u64>; 2],
    pub held: usize,
    pub received: usize,
    pub late: usize,
}

fn short([high, low]: TraceId) -> u64 {
    low ^ high.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Pending {
    pub fn new(rules: &'static Rules, quiet: Duration) -> Self {
        let (tables, waiting, joined, awaited, due, judged) = Default::default();
        Self {
            rules,
            quiet,
            tables,
            needed_bytes: 0,
            waiting,
            joined,
            awaited,
            due,
            judged,
            held: 0,
            received: 0,
            late: 0,
        }
    }

    /// About the memory in use, in spans.
    pub fn weight(&self) -> usize {
        self.held + self.awaited.len() + TRACE_WEIGHT * self.waiting.len() + self.tables.bytes() / size_of::<Span>()
    }

    /// Takes all the spans of an export request, or with an error none.
    pub fn add(&mut self, encoding: Encoding, mut request: &[u8], now: Instant) -> Result<(), String> {
        let shared = Shared::new(std::mem::take(&mut self.tables));
        let mut recorder = Recorder::new(Keep::For(self.rules), &shared);
        let content = match encoding {
            Encoding::Json if request.trim_ascii() == b"{}" => Content::Read(Vec::new()),
            Encoding::Json => json::read(&mut Stream::new(Box::new(request)), &mut recorder),
            Encoding::Protobuf => protobuf::read(&mut request, &mut recorder),
        };
        let Recorder { spans, mut links, .. } = recorder;
        self.tables = shared.into_tables();
        match content {
            Content::Read(errors) if !errors.is_empty() => return Err(errors[0].trim().to_owned()),
            Content::NoSpans(what) | Content::Foreign(what) if what.contains("metrics") || what.contains("logs") => {
                return Err(what);
            }
            _ if spans.iter().any(|span| span.form == IdForm::Text) => {
                return Err("a trace id is not hexadecimal".to_owned());
            }
            _ => {}
        }
        self.received += spans.len();
        for spans in spans.chunk_by(|a, b| a.trace == b.trace) {
            let Some(waiting) = self.waiting_for(spans[0].trace, now) else {
                self.late += spans.len();
                continue;
            };
            waiting.has_root |= spans.iter().any(|span| !span.claims_parent());
            waiting.spans.extend(spans);
            self.held += spans.len();
            if spans.iter().any(|span| !span.claims_parent()) {
                links.extend(self.awaited.remove(&spans[0].trace));
            }
        }
        links.into_iter().for_each(|link| _ = self.hold_together(link, now));
        Ok(())
    }

    fn first_of(&self, trace: TraceId) -> TraceId {
        std::iter::successors(Some(trace), |trace| self.joined.get(trace).copied()).last().unwrap_or(trace)
    }

    /// `None` if the trace has been judged.
    fn waiting_for(&mut self, trace: TraceId, now: Instant) -> Option<&mut Waiting> {
        let trace = self.first_of(trace);
        if !self.waiting.contains_key(&trace) {
            self.judged.iter().all(|judged| !judged.contains(&short(trace))).then_some(())?;
            self.due.push(Reverse((now + self.quiet, trace)));
        }
        let waiting = self.waiting.entry(trace).or_insert_with(|| Waiting {
            spans: Vec::new(),
            links: Vec::new(),
            last: now,
            has_root: false,
        });
        waiting.last = now;
        Some(waiting)
    }

    /// Only a link at a root can join two traces, and any other would keep a chain of them waiting.
    fn hold_together(&mut self, link: Link, now: Instant) -> Option<()> {
        let (from, to) = (self.first_of(link.from.0), self.first_of(link.to.0));
        let is_root = |trace, (own, id)| {
            let mut spans = self.waiting.get(&trace).into_iter().flat_map(|waiting| waiting.spans.iter().rev());
            spans.any(|span| (span.trace, span.id) == (own, id) && !span.claims_parent())
        };
        if !is_root(from, link.from) && !is_root(to, link.to) {
            self.awaited.insert(link.to.0, link);
            return None;
        }
        self.waiting.get_mut(&from)?.links.push(link);
        const MAX_LINKS: usize = 64;
        self.waiting_for(to, now).filter(|waiting| from != to && waiting.links.len() < MAX_LINKS)?;
        let (mut moved, waiting) = (self.waiting.remove(&from)?, self.waiting.get_mut(&to)?);
        waiting.spans.append(&mut moved.spans);
        waiting.links.append(&mut moved.links);
        self.joined.insert(from, to);
        Some(())
    }

    /// Hands over each trace that has been quiet for long enough, or with `None` all.
    pub fn take(&mut self, now: Option<Instant>, mut judge: impl FnMut(Trace)) {
        while let Some(&Reverse((_, trace))) =
            self.due.peek().filter(|Reverse((due, _))| now.is_none_or(|now| *due <= now))
        {
            self.due.pop();
            let Some(waiting) = self.waiting.get(&trace) else { continue };
            let due = waiting.last + self.quiet * if waiting.has_root { 1 } else { ROOTLESS_WAITS };
            if let Some(now) = now.filter(|&now| due > now) {
                self.due.push(Reverse((due.min(now + self.quiet), trace)));
            } else if let Some(waiting) = self.waiting.remove(&trace) {
                self.hand_over(waiting, &mut judge);
            }
        }
        if !self.awaited.is_empty() {
            let is_waiting = |trace| self.waiting.contains_key(&trace) || self.joined.contains_key(&trace);
            self.awaited.retain(|_, link| is_waiting(link.from.0));
        }
        if self.tables.bytes() > 2 * self.needed_bytes + TEXT_BYTES || (self.held == 0 && self.tables.bytes() > 0) {
            self.drop_unused_texts();
        }
    }

    fn hand_over(&mut self, Waiting { mut spans, links, .. }: Waiting, judge: &mut impl FnMut(Trace)) {
        let sort = |spans: &mut [Span]| {
            spans.sort_unstable_by_key(|span| span.trace);
            spans.chunk_by_mut(|a, b| a.trace == b.trace).for_each(tree::sort);
        };
        self.held -= spans.len();
        sort(&mut spans);
        spans.dedup_by(tree::merge);
        links.iter().for_each(|link| _ = self.joined.remove(&link.from.0));
        for trace in spans.chunk_by(|a, b| a.trace == b.trace).map(|spans| spans[0].trace) {
            if self.judged[0].len() == REMEMBERED {
                self.judged.swap(0, 1);
                self.judged[0].clear();
            }
            self.judged[0].insert(short(trace));
            self.joined.remove(&trace);
        }
        if !links.is_empty() && links::join(&mut spans, &links) {
            sort(&mut spans);
        }
        spans.chunk_by(|a, b| a.trace == b.trace).for_each(|spans| judge(Trace { tables: &self.tables, spans }));
    }

    fn drop_unused_texts(&mut self) {
        let (old, new) = (std::mem::take(&mut self.tables), &mut self.tables);
        let renew = |id: &mut u32, old: &Texts, new: &mut Texts| {
            *id = if *id == 0 { 0 } else { new.intern(old.get(*id), usize::MAX).map_or(0, |(_, id)| id) };
        };
        for span in self.waiting.values_mut().flat_map(|waiting| &mut waiting.spans) {
            renew(&mut span.service, &old.services, &mut new.services);
            renew(&mut span.peer, &old.services, &mut new.services);
            renew(&mut span.name, &old.names, &mut new.names);
            renew(&mut span.route, &old.routes, &mut new.routes);
        }
        self.needed_bytes = self.tables.bytes();
    }
}
