//! A request can go on in another trace, which a link ties to the first. The two are then made one.

use crate::span::{Kind, Link, Span, TraceId};
use crate::tree::with_id;
use crate::twins::SKEW_NANOSECONDS;
use std::collections::HashMap;

fn find(spans: &[Span], (trace, id): (TraceId, u64)) -> Option<usize> {
    let range = spans.partition_point(|span| span.trace < trace)..spans.partition_point(|span| span.trace <= trace);
    with_id(&spans[range.clone()], id).map(|(index, _)| range.start + index).last()
}

/// A link may also lead to an earlier request, or from a job to the request that has queued it.
fn continues(root: &Span, parent: &Span) -> bool {
    let skew = if parent.kind == Kind::Client { SKEW_NANOSECONDS } else { 0 };
    // No job starts before the request that queues it, so that can only be another clock.
    let early = if root.service == parent.service { skew } else { skew.max(SKEW_NANOSECONDS / 100) };
    let times = parent.start.saturating_sub(early)..=parent.end.saturating_add(skew);
    !root.claims_parent() && ![root.kind, parent.kind].contains(&Kind::Messaging) && times.contains(&root.start)
}

/// `spans` are sorted by trace and id. Returns whether they must be sorted again.
pub fn join(spans: &mut [Span], links: &[Link]) -> bool {
    // For each trace that continues another: its root, and that root's parent.
    let mut joins = HashMap::<TraceId, (usize, usize)>::new();
    let mut shared = Vec::new();
    for link in links {
        match (find(spans, link.from), find(spans, link.to)) {
            (Some(from), Some(to)) => {
                let pair = [(from, to), (to, from)]
                    .into_iter()
                    .find(|&(root, parent)| continues(&spans[root], &spans[parent]));
                let Some((root, parent)) = pair else { continue };
                let earlier = joins.insert(spans[root].trace, (root, parent));
                if let Some((_, other)) = earlier.filter(|&(_, other)| spans[other].trace != spans[parent].trace) {
                    shared.extend([(root, parent), (root, other)]);
                }
            }
            // Nobody can tell who has called it.
            (Some(from), None) if !spans[from].claims_parent() => spans[from].parent = link.to.1,
            _ => {}
        }
    }
    // It serves several requests at once, and the record leaves out whose call it is.
    for (root, parent) in shared {
        joins.remove(&spans[root].trace);
        spans[parent].is_partial = true;
    }
    let earlier = |trace: &TraceId| joins.get(trace).map(|&(_, parent)| spans[parent].trace);
    const MAX_CHAIN: usize = 1000;
    let first = |&trace: &TraceId| {
        let last = std::iter::successors(Some(trace), earlier).take(MAX_CHAIN).last()?;
        // Links that go in a circle join nothing.
        earlier(&last).is_none().then_some((trace, last))
    };
    let moved: HashMap<_, _> = joins.keys().filter_map(first).collect();
    // Two traces may use one id.
    let id_in = |trace: TraceId, id: u64| {
        if moved.contains_key(&trace) { id ^ (trace[0] ^ trace[1]).wrapping_mul(0x9e37_79b9_7f4a_7c15) } else { id }
    };
    let roots = joins.iter().filter(|(trace, _)| moved.contains_key(*trace));
    let parents: Vec<_> =
        roots.map(|(_, &(root, parent))| (root, id_in(spans[parent].trace, spans[parent].id))).collect();
    for span in spans.iter_mut().filter(|_| !moved.is_empty()) {
        if let Some(&first) = moved.get(&span.trace) {
            let parent = if span.claims_parent() { id_in(span.trace, span.parent) } else { 0 };
            (span.trace, span.id, span.parent) = (first, id_in(span.trace, span.id), parent);
        }
    }
    parents.into_iter().for_each(|(root, parent)| spans[root].parent = parent);
    !moved.is_empty()
}
