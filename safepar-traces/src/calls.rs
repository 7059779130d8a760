//! From spans to calls: what the sidecars would have seen.

use crate::callee::{Callee, Classified};
use crate::request::is_address;
use crate::roles::{Role, Roles};
use crate::span::{Kind, NO_TIME, Proxy, Span};
use crate::texts::TextId;
use crate::trace::{Origin, Trace};
use crate::tree::Forest;
use crate::twins::SKEW_NANOSECONDS;
use safepar_compiler::execution::{Call, Evidence, Execution, Reason};
use safepar_runtime::tables::{ApiId, Rules};
use std::cell::OnceCell;
use std::collections::HashSet;

/// With more orphans than this in one trace, any call may be missing some.
const MAX_GAPS: usize = 64;
const NONE: u32 = u32::MAX;

/// The client spans on the way to one call. Each is the outermost that says something.
#[derive(Clone, Copy)]
struct Way {
    timed: u32,
    with_path: u32,
    /// The first host that they name, and the last.
    hosts: [TextId; 2],
}

const NO_WAY: Way = Way { timed: NONE, with_path: NONE, hosts: [0; 2] };

/// The spans of one call.
struct Visit {
    span: u32,
    layer: u32,
    way: Way,
    parent: u32,
    /// The span at the top of its tree.
    top: u32,
}

struct Reader<'a> {
    trace: Trace<'a>,
    spans: &'a [Span],
    rules: &'a Rules,
    forest: Forest,
    /// The services that have server or internal spans, found when first needed.
    entered: OnceCell<HashSet<TextId>>,
}

impl Trace<'_> {
    /// Times are nanoseconds. `rules` are those that the trace was loaded for.
    pub fn execution(&self, rules: &Rules, tolerance: i64) -> Execution<Origin> {
        let mut reader = Reader {
            trace: *self,
            spans: self.spans,
            rules,
            forest: Forest::new(self.spans),
            entered: OnceCell::new(),
        };
        let mut roles = reader.roles(&[]);
        let repairs = self.repairs(&reader.forest, &roles);
        if !repairs.moves.is_empty() || !repairs.dropped.is_empty() {
            let Forest { mut parents, cut, .. } = reader.forest;
            repairs.moves.iter().for_each(|&(span, parent)| parents[span] = parent as u32);
            reader.forest = Forest { cut, ..Forest::of(parents) };
            roles = reader.roles(&repairs.dropped);
        }
        let (visits, mut execution) = (reader.visits(&roles), Execution::default());
        let (passed_on, gaps) = (reader.hosts_passed_on(&visits), reader.gaps(&roles));
        let is_partial = self.spans.iter().any(|span| span.is_partial);
        execution.tolerance = tolerance;
        for (index, visit) in visits.iter().enumerate() {
            let parent =
                visits.get(visit.parent as usize).map(|above| (above, &execution.calls[visit.parent as usize]));
            let mut call = reader
                .call(visit, roles.of[visit.span as usize], parent, |host| passed_on.contains(&(index as u32, host)));
            call.evidence = reader.evidence(&call, visit, &gaps, is_partial);
            execution.add(parent.map(|_| visit.parent as usize), call);
        }
        execution
    }
}

impl Reader<'_> {
    fn span(&self, index: u32) -> Option<&Span> {
        self.spans.get(index as usize)
    }

    fn roles(&self, dropped: &[bool]) -> Roles {
        self.trace.roles(&self.forest, dropped, |span| self.named(span).is_some())
    }

    /// An API names a database or messaging span by its peer, by a service that is the span's alone, or by the span's
    /// name in the service that made it.
    fn named(&self, index: usize) -> Option<(ApiId, TextId)> {
        let span = &self.spans[index];
        let entered = || {
            self.spans
                .iter()
                .filter(|span| matches!(span.kind, Kind::Server | Kind::Internal))
                .map(|span| span.service)
                .collect()
        };
        let is_callers =
            self.forest.parent(index).is_none_or(|parent| self.trace.is_in_service_of(span, &self.spans[parent]))
                || self.entered.get_or_init(entered).contains(&span.service);
        let named = |(service, needs_span_name)| {
            Some((self.trace.naming(self.rules, span, service, needs_span_name), service))
                .filter(|(api, _)| *api != ApiId::UNNAMED)
        };
        // A database is often called after the service that owns it, and is not that service.
        [(span.peer, span.peer == span.service), (span.service, is_callers)]
            .into_iter()
            .filter(|_| !span.is_proxy())
            .find_map(named)
    }

    /// In an order in which each comes after its parent.
    fn visits(&self, roles: &Roles) -> Vec<Visit> {
        // What each span passes on to its children: its call, the way to the next, and the top of its tree.
        let (mut scopes, mut visits) = (vec![(NONE, NO_WAY, NONE); self.spans.len()], Vec::<Visit>::new());
        for (at, parent) in self.forest.downwards() {
            let (mut call, mut way, top) = parent.map_or((NONE, NO_WAY, at as u32), |parent| scopes[parent]);
            let (span, role) = (&self.spans[at], roles.of[at]);
            if matches!(role, Role::Client | Role::Exit | Role::Named)
                && roles.below[at] == 1
                && span.kind != Kind::Messaging
            {
                // A router's span leaves the request to the proxy's span above it.
                let with_path = [
                    Some(at),
                    parent.filter(|&parent| {
                        span.is_proxy() && self.spans[parent].is_proxy() && self.spans[parent].proxy != Proxy::Inbound
                    }),
                ];
                let with_path = with_path.into_iter().flatten().find(|&at| self.spans[at].path != 0);
                way.timed = if way.timed == NONE { at as u32 } else { way.timed };
                way.with_path =
                    if way.with_path == NONE { with_path.map_or(NONE, |at| at as u32) } else { way.with_path };
                if !is_address(self.trace.tables.services.get(span.peer)) {
                    way.hosts = [if way.hosts[0] == 0 { span.peer } else { way.hosts[0] }, span.peer];
                }
            }
            if role.is_call() {
                visits.push(Visit { span: at as u32, layer: NONE, way, parent: call, top });
                (call, way) = (visits.len() as u32 - 1, NO_WAY);
            } else if let Some(visit) = visits.get_mut(call as usize).filter(|_| role == Role::Layer) {
                let says_more = self.span(visit.layer).is_none_or(|layer| layer.path == 0 && span.path != 0);
                visit.layer = if says_more { at as u32 } else { visit.layer };
            } else if span.kind == Kind::Messaging {
                // No sidecar can tie what a consumer does to the request that produced the message.
                (call, way) = (NONE, NO_WAY);
            }
            scopes[at] = (call, way, top);
        }
        visits
    }

    /// A gateway passes the `Host` on, so it may be that of another service. These are the calls and hosts for which it is.
    fn hosts_passed_on(&self, visits: &[Visit]) -> HashSet<(u32, TextId)> {
        let mut passed_on = HashSet::new();
        for (index, visit) in (0..).zip(visits) {
            let Some(parent) = visits.get(visit.parent as usize) else { continue };
            let (span, above) = (&self.spans[visit.span as usize], &self.spans[parent.span as usize]);
            let is_one = |a, b| a != 0 && self.trace.are_one(a, b);
            if span.kind == Kind::Server && span.service == above.service {
                continue;
            }
            let service = if span.kind == Kind::Client { 0 } else { span.service };
            for host in [parent.way.hosts[0], parent.way.hosts[1], above.peer]
                .into_iter()
                .filter(|&host| !is_one(host, above.service))
            {
                if [service, span.peer, visit.way.hosts[0]].iter().any(|&name| is_one(host, name)) {
                    passed_on.insert((visit.parent, host));
                }
            }
            let is_from_above =
                passed_on.contains(&(visit.parent, span.peer)) && !is_one(span.peer, visit.way.hosts[0]);
            if span.kind == Kind::Server && (is_from_above || is_one(span.peer, above.service)) {
                passed_on.insert((index, span.peer));
            }
        }
        passed_on
    }

    /// An orphan matters if it has calls below it, or if it shows a visit to a service that has no other trace.
    fn gaps(&self, roles: &Roles) -> Vec<&Span> {
        let is_gap = |&(at, span): &(usize, &Span)| {
            self.forest.parent(at).is_none()
                && span.claims_parent()
                && (roles.below[at] > 0 || !roles.visited.contains(&span.service))
        };
        self.spans.iter().enumerate().filter(is_gap).map(|(_, span)| span).take(MAX_GAPS + 1).collect()
    }

    fn evidence(&self, call: &Call<Origin>, visit: &Visit, gaps: &[&Span], is_partial: bool) -> Evidence {
        let top = &self.spans[visit.top as usize];
        let window = call.start.saturating_sub(SKEW_NANOSECONDS)..=call.end.saturating_add(SKEW_NANOSECONDS);
        let may_lie_under = |gap: &&Span| {
            gap.parent != top.parent && (gap.start == NO_TIME || window.contains(&gap.start) || gaps.len() > MAX_GAPS)
        };
        match call.evidence {
            _ if self.forest.cut.contains(&visit.top) => Evidence::Circular,
            Evidence::CallerOnly if call.answer.is_err() => Evidence::CallerOnly,
            _ if is_partial => Evidence::Partial,
            _ if gaps.iter().any(may_lie_under) => Evidence::Gaps,
            evidence => evidence,
        }
    }

    fn call(
        &self,
        visit: &Visit,
        role: Role,
        parent: Option<(&Visit, &Call<Origin>)>,
        is_passed_on: impl Fn(TextId) -> bool,
    ) -> Call<Origin> {
        let span = &self.spans[visit.span as usize];
        let (client, layer) = (self.span(visit.way.timed), self.span(visit.layer).unwrap_or(span));
        let host = |host| if is_passed_on(host) { 0 } else { host };
        let reached = match (role, span.proxy) {
            (Role::Entry, Proxy::Outbound) => [span.service, 0, 0],
            (Role::Entry, _) => [span.service, layer.service, host(span.peer)],
            _ => [span.peer, 0, 0],
        };
        let spans = [span, layer, self.span(visit.way.with_path).or(client).unwrap_or(span)];
        let callee = Callee { spans, asked: visit.way.hosts.map(host), reached };
        let Classified { mut api, particulars, mut uncertain } = self.trace.classify(self.rules, &callee);
        let mut service = if role == Role::Entry || callee.asked[0] == 0 { reached[0] } else { callee.asked[0] };
        if let Some(named) = (role == Role::Named).then(|| self.named(visit.span as usize)).flatten() {
            ((api, service), uncertain) = (named, None);
        }
        // The outcome is what the caller got, if its span says as much as the callee's.
        let own = if layer.answer_detail > span.answer_detail && !span.is_proxy() { layer } else { span };
        let [first, second] = match client {
            Some(client) if client.answer_detail >= own.answer_detail.max(1) => [client, own],
            _ => [own, client.unwrap_or(layer)],
        };
        let timed = client.filter(|client| client.end != NO_TIME).unwrap_or(span);
        let start = if timed.start == NO_TIME { parent.map_or(0, |(_, parent)| parent.start) } else { timed.start };
        let is_from_router = role == Role::Exit && span.proxy == Proxy::Unknown && callee.asked[0] == 0;
        let origin = Origin {
            service,
            host: callee.asked[0],
            name: span.name,
            routes: spans.map(|span| span.route),
            is_seen: role != Role::Exit,
        };
        let call = Call {
            answered: if span.end == NO_TIME || span.kind == Kind::Messaging { i64::MAX } else { span.end },
            evidence: if role == Role::Exit { Evidence::CallerOnly } else { Evidence::Complete },
            orphan: parent.is_none() && self.spans[visit.top as usize].claims_parent(),
            uncertain: (timed.end == NO_TIME)
                .then_some(Reason::NoTime)
                .or(is_from_router.then_some(Reason::MaybeNoCall))
                .or(uncertain),
            by_callers_clock: timed.kind == Kind::Client && timed.end != NO_TIME,
            ..Call::new(api, start, timed.end.max(start), first.answer.or(second.answer), origin)
        };
        if role == Role::Named { call } else { call.with(particulars) }
    }
}
