//! From spans to calls: what the sidecars would have seen. `docs/command-line.md` has the rules.

use crate::load::Trace;
use crate::route::Route;
use crate::span::{Kind, NO_TIME, Span, TextId};
use crate::tree::{Forest, NO_PARENT, is_orphan};
use safepar_compiler::execution::{Call, Evidence, Execution, Particulars};
use safepar_runtime::request::{Fit, ServiceName};
use safepar_runtime::tables::{Api, ApiId, Rules};
use std::cell::{Cell, OnceCell};
use std::collections::HashSet;

/// How far two hosts' clocks are taken to disagree, when asking which calls a missing span may lie under.
const SKEW_NANOSECONDS: i64 = 1_000_000_000;
/// With more orphans than this in one trace, any call may be missing some.
const MAX_GAPS: usize = 64;
const NONE: u32 = NO_PARENT;

/// The span that a call was read from.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub(crate) service: TextId,
    pub(crate) name: TextId,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    LookedThrough,
    /// It enters a service.
    Entry,
    /// A call of which the callee has left no span.
    Exit,
    /// A database or messaging span that an API names.
    Named,
}

/// What a span passes on to its children.
#[derive(Clone, Copy)]
struct Scope {
    call: u32,
    /// The outermost client span, since the last call, with just one call below it.
    client: u32,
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

pub fn execution(trace: Trace, rules: &Rules, tolerance: i64) -> Execution<Origin> {
    let reader =
        Reader { trace, spans: trace.spans, rules, forest: Forest::new(trace.spans), entered: OnceCell::new() };
    let (mut roles, visited) = reader.entries();
    let below = reader.exits(&mut roles);
    let mut execution = Execution::default();
    execution.tolerance = tolerance;
    let mut scopes = vec![Scope { call: NONE, client: NONE, top: NONE }; reader.spans.len()];
    let mut top_of_call = Vec::new();
    for &index in &reader.forest.order {
        let (span, role) = (&reader.spans[index as usize], roles[index as usize]);
        let mut scope = scopes.get(reader.forest.parents[index as usize] as usize).copied().unwrap_or(Scope {
            call: NONE,
            client: NONE,
            top: index,
        });
        if span.kind == Kind::Client && scope.client == NONE && below[index as usize] == 1 {
            scope.client = index;
        }
        if role != Role::LookedThrough {
            let parent = (scope.call != NONE).then_some(scope.call as usize);
            let mut call = reader.call(
                index,
                role,
                reader.spans.get(scope.client as usize),
                parent.map(|parent| &execution.calls[parent]),
            );
            call.orphan = parent.is_none() && is_orphan(&reader.spans[scope.top as usize]);
            scope = Scope { call: execution.add(parent, call) as u32, client: NONE, ..scope };
            top_of_call.push(scope.top);
        } else if span.kind == Kind::Messaging {
            // No sidecar can tie what a consumer does to the request that produced the message.
            scope = Scope { call: NONE, client: NONE, ..scope };
        }
        scopes[index as usize] = scope;
    }
    // An orphan matters if it has calls below it, or if it shows a visit to a service that has no other trace.
    let is_gap = |(index, span): &(usize, &Span)| {
        reader.forest.parents[*index] == NO_PARENT
            && is_orphan(span)
            && (below[*index] > 0 || !visited.contains(&span.service))
    };
    let gaps: Vec<_> =
        reader.spans.iter().enumerate().filter(is_gap).map(|(_, span)| span).take(MAX_GAPS + 1).collect();
    for (call, top) in execution
        .calls
        .iter_mut()
        .zip(top_of_call)
        .filter(|(call, _)| call.evidence == Evidence::Complete || !call.answer.is_err())
    {
        let top = &reader.spans[top as usize];
        let window = call.start.saturating_sub(SKEW_NANOSECONDS)..=call.end.saturating_add(SKEW_NANOSECONDS);
        let may_lie_under = |gap: &&Span| {
            !(top.has_parent && gap.parent == top.parent)
                && (gap.start == NO_TIME || window.contains(&gap.start) || gaps.len() > MAX_GAPS)
        };
        if gaps.iter().any(may_lie_under) {
            call.evidence = Evidence::Gaps;
        }
    }
    execution
}

impl Reader<'_> {
    fn service(&self, id: TextId) -> ServiceName {
        ServiceName::parse(self.trace.loaded.tables.services.get(id).as_bytes(), None)
    }

    /// Istio calls a service `reviews.bookinfo` where its application says `reviews`.
    fn same_service(&self, a: &Span, b: &Span) -> bool {
        a.service == b.service || a.service == 0 || {
            let (a, b) = (self.service(a.service), self.service(b.service));
            a.name() == b.name() && a.namespace().zip(b.namespace()).is_none_or(|(a, b)| a == b)
        }
    }

    fn parent(&self, index: u32) -> Option<&Span> {
        self.spans.get(self.forest.parents[index as usize] as usize)
    }

    /// Finds the spans that enter a service, and returns the services entered too if there are orphans.
    fn entries(&self) -> (Vec<Role>, HashSet<TextId>) {
        let has_clients = self.spans.iter().any(|span| span.kind == Kind::Client);
        // For each span, the server span that it lies in with only internal spans between.
        let (mut servers, mut roles) = (vec![NONE; self.spans.len()], vec![Role::LookedThrough; self.spans.len()]);
        let mut orphans = Vec::new();
        for &index in &self.forest.order {
            let (span, parent) = (&self.spans[index as usize], self.parent(index));
            let server = servers.get(self.forest.parents[index as usize] as usize).copied().unwrap_or(NONE);
            // A sidecar and its application, or two layers of one framework, each record the one request.
            let is_layer = |outer: &Span| {
                self.same_service(span, outer)
                    && ((outer.is_proxy && !span.is_proxy)
                        || (has_clients && outer.path != 0 && outer.path == span.path && outer.name != span.name))
            };
            let enters = match (span.kind, parent) {
                (Kind::Server, _) => !self.spans.get(server as usize).is_some_and(is_layer),
                (Kind::Internal, Some(parent)) => !self.same_service(span, parent),
                (Kind::Internal, None) => !is_orphan(span),
                _ => false,
            };
            orphans.extend((parent.is_none() && is_orphan(span)).then_some(index as usize));
            roles[index as usize] = if enters { Role::Entry } else { Role::LookedThrough };
            servers[index as usize] = match span.kind {
                Kind::Server => index,
                Kind::Internal if !enters => server,
                _ => NONE,
            };
        }
        let entries = self.spans.iter().zip(&roles).filter(|(_, role)| !orphans.is_empty() && **role == Role::Entry);
        let visited: HashSet<_> = entries.map(|(span, _)| span.service).collect();
        // With its parent missing, a span with no kind is taken to enter its service unless another span does.
        for index in orphans
            .into_iter()
            .filter(|&index| self.spans[index].kind == Kind::Internal && !visited.contains(&self.spans[index].service))
        {
            roles[index] = Role::Entry;
        }
        (roles, visited)
    }

    /// Finds the client and messaging spans that are calls. Returns for each span how many calls it is or leads to
    /// directly, up to 2.
    fn exits(&self, roles: &mut [Role]) -> Vec<u8> {
        let mut below = vec![0u8; self.spans.len()];
        for &index in self.forest.order.iter().rev() {
            let (span, at) = (&self.spans[index as usize], index as usize);
            roles[at] = match span.kind {
                Kind::Client if below[at] > 0 => Role::LookedThrough,
                Kind::Client if span.is_request => Role::Exit,
                Kind::Client | Kind::Messaging if self.named(index).is_some() => Role::Named,
                _ => roles[at],
            };
            if roles[at] != Role::LookedThrough {
                below[at] = 1;
            }
            let passed_up =
                if span.kind == Kind::Messaging && roles[at] == Role::LookedThrough { 0 } else { below[at] };
            if let Some(count) = below.get_mut(self.forest.parents[at] as usize) {
                *count = (*count + passed_up).min(2);
            }
        }
        below
    }

    fn routes(&self, spans: [&Span; 2]) -> [Route<'_>; 2] {
        spans.map(|span| Route(self.trace.loaded.tables.fits.get(span.route)))
    }

    /// By a call's own span, or where that does not say, by its caller's.
    fn fit(&self, spans: [&Span; 2], (id, api): (ApiId, &Api)) -> Option<Fit> {
        let [own, callers] = self.routes(spans);
        own.fit(id).or(callers.fit(id).filter(|_| api.span.is_none()))
    }

    /// The API, and whether the spans lack something that could have made it another.
    fn classify(&self, service: TextId, spans: [&Span; 2], needs_span_name: bool) -> (ApiId, bool) {
        let in_doubt = Cell::new(false);
        let api = self.rules.classify_by(&self.service(service), |id, api| match self.fit(spans, (id, api)) {
            _ if needs_span_name && api.span.is_none() => Fit::No,
            fit => {
                in_doubt.set(in_doubt.get() || fit.is_none());
                fit.unwrap_or(Fit::No)
            }
        });
        (api, in_doubt.get())
    }

    fn particulars(&self, service: TextId, spans: [&Span; 2]) -> Particulars {
        let routes = self.routes(spans);
        if routes.iter().all(|route| route.is_plain()) {
            return Particulars::default();
        }
        let service = self.service(service);
        let apis: Vec<_> = self.rules.apis_at(&service).collect();
        // A policy goes by what was asked for, which a route may have rewritten.
        let values = routes.into_iter().rev().flat_map(|route| route.values(self.rules));
        let values = values.filter(|(api, ..)| apis.iter().any(|(id, _)| id == api));
        let doubts = apis.iter().filter(|&&api| !api.1.ignored && self.fit(spans, api) == Some(Fit::Doubtful));
        Particulars {
            values: values.map(|(_, value, recorded)| (value, recorded)).collect(),
            doubts: doubts.map(|(id, _)| *id).collect(),
        }
    }

    /// An API names a database or messaging span by its peer, by a service that is the span's alone, or by the span's
    /// name in the service that made it.
    fn named(&self, index: u32) -> Option<(ApiId, TextId)> {
        let span = &self.spans[index as usize];
        let is_callers = self.parent(index).is_none_or(|parent| self.same_service(span, parent))
            || self
                .entered
                .get_or_init(|| {
                    self.spans
                        .iter()
                        .filter(|span| matches!(span.kind, Kind::Server | Kind::Internal))
                        .map(|span| span.service)
                        .collect()
                })
                .contains(&span.service);
        let named = |(service, needs_span_name)| {
            Some((self.classify(service, [span; 2], needs_span_name).0, service))
                .filter(|(api, _)| *api != ApiId::UNNAMED)
        };
        // A database is often called after the service that owns it, and is not that service.
        [(span.peer, span.peer == span.service), (span.service, is_callers)].into_iter().find_map(named)
    }

    fn call(&self, index: u32, role: Role, client: Option<&Span>, parent: Option<&Call<Origin>>) -> Call<Origin> {
        let span = &self.spans[index as usize];
        let timed = client.filter(|client| client.end != NO_TIME).unwrap_or(span);
        let service = if role == Role::Entry { span.service } else { span.peer };
        let ((api, in_doubt), service) = match (role == Role::Named).then(|| self.named(index)).flatten() {
            Some((api, service)) => ((api, false), service),
            None => (self.classify(service, [span, client.unwrap_or(span)], false), service),
        };
        // The outcome is what the caller got, if its span says as much as the callee's.
        let [first, second] = match client {
            Some(client) if client.answer_detail >= span.answer_detail.max(1) => [client, span],
            _ => [span, client.unwrap_or(span)],
        };
        let start = if timed.start == NO_TIME { parent.map_or(0, |parent| parent.start) } else { timed.start };
        Call {
            answered: if span.end == NO_TIME || span.kind == Kind::Messaging { i64::MAX } else { span.end },
            evidence: if role == Role::Exit { Evidence::CallerOnly } else { Evidence::Complete },
            uncertain: in_doubt || timed.end == NO_TIME,
            ..Call::new(
                api,
                start,
                timed.end.max(start),
                first.answer.or(second.answer),
                Origin { service, name: span.name },
            )
            .with(self.particulars(service, [span, client.unwrap_or(span)]))
        }
    }
}
