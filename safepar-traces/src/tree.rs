//! Linking the spans of one trace into a forest, whatever is wrong with their ids.

use crate::span::{Kind, NO_TIME, Span};

pub const NO_PARENT: u32 = u32::MAX;
/// Spans with one id among which a parent is looked for.
const CANDIDATES: usize = 16;

/// Puts the copies and fragments of a span next to each other, the emptier first.
pub fn sort(spans: &mut [Span]) {
    spans.sort_unstable_by_key(|span| (span.id, span.service, span.kind, span.start, span.end, span.answer_detail));
}

/// Merges `later` into `kept` if they are one span: the same one read twice, or Zipkin's fragments of it.
pub fn merge(later: &mut Span, kept: &mut Span) -> bool {
    let is_same = (kept.trace, kept.id) == (later.trace, later.id)
        && (kept.service == 0 || kept.service == later.service)
        && (kept.kind == later.kind || kept.kind == Kind::Internal)
        && (kept.start == later.start || kept.start == NO_TIME || later.start == NO_TIME)
        && (kept.parent == later.parent || kept.parent == 0 || later.parent == 0);
    if is_same {
        let answered = if kept.answer_detail > later.answer_detail { [*kept, *later] } else { [*later, *kept] };
        let routed = if kept.path != 0 || (later.path == 0 && later.name == 0) { *kept } else { *later };
        *kept = Span {
            parent: kept.parent.max(later.parent),
            is_partial: kept.is_partial | later.is_partial,
            start: kept.start.max(later.start),
            end: kept.end.max(later.end),
            peer: kept.peer.max(later.peer),
            name: if later.name == 0 { kept.name } else { later.name },
            route: routed.route,
            path: routed.path,
            answer: answered[0].answer.or(answered[1].answer),
            answer_detail: answered[0].answer_detail,
            is_request: kept.is_request | later.is_request,
            proxy: kept.proxy.max(later.proxy),
            ..*later
        };
    }
    is_same
}

pub struct Forest {
    pub parents: Vec<u32>,
    /// Every span, after its parent.
    pub order: Vec<u32>,
    /// The spans at which a circle of parents was cut.
    pub cut: Vec<u32>,
}

pub fn with_id(spans: &[Span], id: u64) -> impl Iterator<Item = (usize, &Span)> {
    let first = spans.partition_point(|span| span.id < id);
    (first..).zip(&spans[first..]).take_while(move |(_, span)| span.id == id).take(CANDIDATES)
}

fn parent(spans: &[Span], index: usize) -> Option<usize> {
    let span = &spans[index];
    // In Zipkin a client and its server can share an id. The client is then the server's parent, and the server
    // that of the spans in its own service.
    let client = || with_id(spans, span.id).find(|(_, other)| other.kind == Kind::Client);
    if let Some((client, _)) = (span.kind == Kind::Server).then(client).flatten() {
        return Some(client);
    }
    let fitness = |(_, parent): &(usize, &Span)| {
        (parent.service == span.service, parent.kind == Kind::Server, (parent.start..=parent.end).contains(&span.start))
    };
    let other = with_id(spans, span.parent).filter(|(other, _)| *other != index).max_by_key(fitness);
    other.map(|(parent, _)| parent).or((span.claims_parent() && span.parent == span.id).then_some(index))
}

impl Forest {
    pub fn new(spans: &[Span]) -> Self {
        Self::of((0..spans.len()).map(|index| parent(spans, index).map_or(NO_PARENT, |parent| parent as u32)).collect())
    }

    pub fn parent(&self, span: usize) -> Option<usize> {
        Some(self.parents[span]).filter(|&parent| parent != NO_PARENT).map(|parent| parent as usize)
    }

    /// Every span with its parent, after that parent.
    pub fn downwards(&self) -> impl DoubleEndedIterator<Item = (usize, Option<usize>)> {
        self.order.iter().map(|&span| (span as usize, self.parent(span as usize)))
    }

    /// A cycle is cut where it is first met again, which leaves an orphan.
    pub fn of(mut parents: Vec<u32>) -> Self {
        #[derive(Clone, Copy, PartialEq)]
        enum Mark {
            New,
            Climbing,
            Placed,
        }
        let (mut marks, mut order, mut cut) =
            (vec![Mark::New; parents.len()], Vec::with_capacity(parents.len()), Vec::new());
        for start in 0..parents.len() as u32 {
            let (placed, mut at) = (order.len(), start);
            while marks.get(at as usize) == Some(&Mark::New) {
                marks[at as usize] = Mark::Climbing;
                order.push(at);
                let parent = &mut parents[at as usize];
                if marks.get(*parent as usize) == Some(&Mark::Climbing) {
                    *parent = NO_PARENT;
                    cut.push(at);
                }
                at = *parent;
            }
            order[placed..].reverse();
            order[placed..].iter().for_each(|&span| marks[span as usize] = Mark::Placed);
        }
        Self { parents, order, cut }
    }
}
