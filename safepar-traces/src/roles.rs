//! Which spans are calls. `docs/traces.md` has the rules.

use crate::span::{Kind, Proxy, Span};
use crate::texts::TextId;
use crate::trace::Trace;
use crate::tree::Forest;
use crate::twins::{SLACK_NANOSECONDS, contains};
use std::collections::HashSet;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    LookedThrough,
    /// It enters a service.
    Entry,
    /// It records the request of an entry once more.
    Layer,
    /// It is a client span with calls below it.
    Client,
    /// A call of which the callee has left no span.
    Exit,
    /// A database or messaging span that an API names.
    Named,
    /// It is, or lies in, an attempt that Envoy has made again.
    Dropped,
}

pub struct Roles {
    pub of: Vec<Role>,
    /// For each span how many calls it is or leads to directly, up to 2.
    pub below: Vec<u8>,
    /// The services that some span enters, if there are orphans.
    pub visited: HashSet<TextId>,
}

impl Role {
    pub fn is_call(self) -> bool {
        matches!(self, Self::Entry | Self::Exit | Self::Named)
    }
}

/// Whether `inner` leaves no time for a request to travel to it from `outer`, and back.
fn fills(inner: &Span, outer: &Span) -> bool {
    let length = |span: &Span| span.end.saturating_sub(span.start);
    contains(inner, outer, SLACK_NANOSECONDS) && length(inner) >= length(outer) / 20 * 19
}

impl Trace<'_> {
    pub(crate) fn is_in_service_of(&self, span: &Span, other: &Span) -> bool {
        span.service == 0 || self.are_one(span.service, other.service)
    }

    /// A sidecar's span for a call that leaves is a client's, whatever Envoy calls it.
    fn kind(&self, span: &Span, parent: Option<&Span>) -> Kind {
        let is_leaving =
            span.proxy == Proxy::Outbound && parent.is_some_and(|parent| self.is_in_service_of(span, parent));
        if span.kind == Kind::Server && is_leaving { Kind::Client } else { span.kind }
    }

    /// Whether `span`, with no call between, records the same request as the server span above it.
    fn is_layer(&self, span: &Span, outer: &Span, has_clients: bool) -> bool {
        let is_behind_proxy = outer.is_proxy() && !span.is_proxy();
        // Without client spans, a service that calls itself looks much like two layers.
        let has_other_path = span.path != outer.path && span.path != 0 && outer.path != 0;
        let calls_itself = !has_clients
            && span.is_request == outer.is_request
            && (span.name == outer.name || has_other_path)
            && !(span.is_request && fills(span, outer));
        (is_behind_proxy && outer.proxy == Proxy::Inbound)
            || (self.is_in_service_of(span, outer) && (is_behind_proxy || !calls_itself))
    }

    /// `is_named` says whether an API names a database or messaging span.
    pub(crate) fn roles(&self, forest: &Forest, dropped: &[bool], is_named: impl Fn(usize) -> bool) -> Roles {
        let (mut roles, mut below) = (self.entries(forest), vec![0u8; self.spans.len()]);
        let visited = self.enter_orphans(forest, &mut roles);
        for (at, parent) in forest.downwards().rev() {
            let span = &self.spans[at];
            roles[at] = match roles[at] {
                _ if dropped.get(at) == Some(&true) => Role::Dropped,
                Role::Client if below[at] > 0 => Role::Client,
                Role::Client if span.is_request || span.is_proxy() => Role::Exit,
                role if (role == Role::Client || span.kind == Kind::Messaging) && is_named(at) => Role::Named,
                Role::Client => Role::LookedThrough,
                role => role,
            };
            below[at] = if roles[at].is_call() { 1 } else { below[at] };
            let is_cut_off = roles[at] == Role::Dropped || (span.kind == Kind::Messaging && roles[at] != Role::Named);
            if let Some(parent) = parent.filter(|_| !is_cut_off) {
                below[parent] = (below[parent] + below[at]).min(2);
            }
        }
        Roles { of: roles, below, visited }
    }

    /// Finds the spans that enter a service, their layers, and the clients.
    fn entries(&self, forest: &Forest) -> Vec<Role> {
        let has_clients = self.spans.iter().any(|span| span.kind == Kind::Client);
        // For each span, the innermost span of the request that it lies in, unless a call lies between.
        let (mut outers, mut roles) =
            (vec![None::<u32>; self.spans.len()], vec![Role::LookedThrough; self.spans.len()]);
        for (at, above) in forest.downwards() {
            let (span, parent, outer) =
                (&self.spans[at], above.map(|above| &self.spans[above]), above.and_then(|above| outers[above]));
            let is_layer = || outer.is_some_and(|outer| self.is_layer(span, &self.spans[outer as usize], has_clients));
            let is_from_router = matches!(span.proxy, Proxy::Inbound | Proxy::Unknown)
                && parent.is_some_and(|parent| parent.is_proxy() && parent.kind == Kind::Server);
            (roles[at], outers[at]) = match (self.kind(span, parent), parent) {
                (Kind::Client, _) if span.proxy == Proxy::Inbound => (Role::LookedThrough, outer),
                (Kind::Client, _) => (Role::Client, outer.filter(|_| is_from_router)),
                (Kind::Messaging, _) => (Role::LookedThrough, None),
                (Kind::Internal, Some(parent)) if self.is_in_service_of(span, parent) => (Role::LookedThrough, outer),
                (Kind::Internal, None) if span.claims_parent() => (Role::LookedThrough, None),
                _ if is_layer() => (Role::Layer, Some(at as u32)),
                // This process is known by now to give the kind to its inner work.
                (Kind::Server, Some(parent))
                    if !span.is_request
                        && self.is_in_service_of(span, parent)
                        && above.is_some_and(|above| roles[above] == Role::Layer) =>
                {
                    (Role::Layer, Some(at as u32))
                }
                // It stands for some work in a process whose request is missing, or is a message.
                (Kind::Server, Some(parent))
                    if outer.is_none()
                        && parent.kind != Kind::Client
                        && !span.is_request
                        && has_clients
                        && self.is_in_service_of(span, parent) =>
                {
                    (Role::LookedThrough, None)
                }
                _ => (Role::Entry, Some(at as u32)),
            };
            // A router's span that leads to the proxy's own application is no call.
            if let Some(router) = above.filter(|&above| roles[at] == Role::Layer && roles[above] == Role::Client) {
                roles[router] = Role::LookedThrough;
            }
        }
        roles
    }

    /// With its parent missing, a span that says nothing of a request is taken to enter its service unless another span
    /// does. Returns the services that others enter.
    fn enter_orphans(&self, forest: &Forest, roles: &mut [Role]) -> HashSet<TextId> {
        let is_orphan = |at: &usize| forest.parent(*at).is_none() && self.spans[*at].claims_parent();
        let orphans: Vec<_> = (0..self.spans.len()).filter(is_orphan).collect();
        if orphans.is_empty() {
            return HashSet::new();
        }
        let entries = || self.spans.iter().zip(&*roles).filter(|(_, role)| **role == Role::Entry).map(|(span, _)| span);
        let visited: HashSet<_> = entries().map(|span| span.service).collect();
        let requested: HashSet<_> = entries().filter(|span| span.is_request).map(|span| span.service).collect();
        for (at, span) in orphans.into_iter().map(|at| (at, &self.spans[at])) {
            match span.kind {
                Kind::Internal if !visited.contains(&span.service) => roles[at] = Role::Entry,
                Kind::Server if !span.is_request && requested.contains(&span.service) => {
                    roles[at] = Role::LookedThrough
                }
                _ => {}
            }
        }
        visited
    }
}
