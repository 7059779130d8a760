//! One request that was recorded twice, side by side; and one that Envoy has tried more than once.

use crate::request::is_address;
use crate::roles::{Role, Roles};
use crate::span::{Kind, NO_TIME, Proxy, Span};
use crate::trace::Trace;
use crate::tree::Forest;
use std::collections::{BTreeMap, HashMap, HashSet};

/// How far two hosts' clocks are taken to disagree.
pub const SKEW_NANOSECONDS: i64 = 1_000_000_000;
/// How far two records of one request may differ on one clock.
pub const SLACK_NANOSECONDS: i64 = 1_000_000;
/// Spans on each side of a start among which a twin is looked for.
const NEAREST: usize = 16;

pub struct Repairs {
    /// A span, and its new parent.
    pub moves: Vec<(usize, usize)>,
    /// By span; empty if there is none.
    pub dropped: Vec<bool>,
}

pub fn contains(outer: &Span, inner: &Span, slack: i64) -> bool {
    outer.end != NO_TIME
        && inner.end != NO_TIME
        && outer.start.saturating_sub(slack) <= inner.start
        && inner.end <= outer.end.saturating_add(slack)
}

/// Whether two spans begin and end at about the same times.
fn are_together(first: &Span, second: &Span) -> bool {
    let slack = SLACK_NANOSECONDS.max(first.end.saturating_sub(first.start) / 8);
    contains(first, second, slack) && contains(second, first, slack)
}

impl Trace<'_> {
    pub(crate) fn repairs(&self, forest: &Forest, roles: &Roles) -> Repairs {
        let (mut moves, mut replaced) = (self.unanswered_twins(forest, roles), Vec::new());
        moves.extend(self.twin_entries(forest, roles));
        moves.extend(self.carried_entries(forest, roles));
        let mut families = BTreeMap::<_, Vec<_>>::new();
        for (at, parent) in forest.downwards().filter(|(at, _)| roles.below[*at] > 0) {
            let is_shared = |&parent: &usize| roles.below[parent] > 1 && roles.of[parent] == Role::Client;
            let is_router = |&parent: &usize| {
                self.spans[parent].is_proxy() && self.tables.names.get(self.spans[at].name).starts_with("router ")
            };
            parent
                .filter(|parent| is_shared(parent) || is_router(parent))
                .into_iter()
                .for_each(|parent| families.entry(parent).or_default().push(at));
        }
        for (parent, mut children) in families.into_iter().filter(|(_, children)| children.len() > 1) {
            children.sort_by_key(|&child| (self.spans[child].start, std::cmp::Reverse(self.spans[child].end)));
            for pair in children.windows(2) {
                let [first, second] = [pair[0], pair[1]].map(|at| &self.spans[at]);
                if self.are_twin_servers(first, second) {
                    moves.push(if second.is_proxy() && !first.is_proxy() {
                        (pair[0], pair[1])
                    } else {
                        (pair[1], pair[0])
                    });
                } else if self.spans[parent].is_proxy() && first.end <= second.start.saturating_add(SLACK_NANOSECONDS) {
                    replaced.push(pair[0]);
                }
            }
        }
        Repairs { moves, dropped: dropped(forest, roles, &replaced) }
    }

    fn are_twin_servers(&self, first: &Span, second: &Span) -> bool {
        let is_sidecar_and_application =
            first.is_proxy() != second.is_proxy() && first.proxy.max(second.proxy) == Proxy::Inbound;
        let differ = first.is_proxy() != second.is_proxy() || first.name != second.name || are_together(first, second);
        [first.kind, second.kind] == [Kind::Server; 2]
            && (is_sidecar_and_application || (differ && self.is_in_service_of(first, second)))
            && (first.path == second.path || first.path.min(second.path) == 0)
            && second.start < first.end
    }

    /// Two recorders' server spans for one request, with no client span above them. Like calls have like names.
    fn twin_entries(&self, forest: &Forest, roles: &Roles) -> Vec<(usize, usize)> {
        let has_no_client = |&at: &usize| {
            let span = &self.spans[at];
            (roles.of[at] == Role::Entry && span.claims_parent() && span.path != 0)
                && forest.parent(at).is_none_or(|parent| roles.of[parent] != Role::Client)
        };
        let mut entries: Vec<_> = (0..self.spans.len()).filter(has_no_client).collect();
        entries.sort_by_key(|&at| (self.spans[at].parent, self.spans[at].start));
        let are_twins = |pair: &&[usize]| {
            let [first, second] = [pair[0], pair[1]].map(|at| &self.spans[at]);
            (first.parent, first.path) == (second.parent, second.path)
                && first.name != second.name
                && are_together(first, second)
                && self.are_twin_servers(first, second)
        };
        entries.windows(2).filter(are_twins).map(|pair| (pair[1], pair[0])).collect()
    }

    /// A protocol such as MCP carries a context of its own in a request's body. Its server span then hangs from its own
    /// client span, beside the request that has brought it.
    fn carried_entries(&self, forest: &Forest, roles: &Roles) -> Vec<(usize, usize)> {
        let entries = || forest.downwards().filter(|(at, _)| roles.of[*at] == Role::Entry);
        let client = |at: Option<usize>| at.filter(|&at| roles.of[at] == Role::Client);
        let carried = entries().filter(|(at, _)| !self.spans[*at].is_request && self.spans[*at].kind == Kind::Server);
        let carried: HashMap<_, _> = carried.filter_map(|(at, parent)| Some((client(parent)?, at))).collect();
        let carrier = |(at, parent): (usize, Option<usize>)| {
            let mut clients = std::iter::successors(client(parent), |&above| client(forest.parent(above))).take(4);
            let inner = *clients.find_map(|above| carried.get(&above))?;
            self.is_in_service_of(&self.spans[inner], &self.spans[at]).then_some((inner, at))
        };
        entries().filter(|(at, _)| !carried.is_empty() && self.spans[*at].is_request).filter_map(carrier).collect()
    }

    /// Pairs each client span that has nothing below it with the span that has the rest of its request, if there is one.
    fn unanswered_twins(&self, forest: &Forest, roles: &Roles) -> Vec<(usize, usize)> {
        if !roles.of.contains(&Role::Exit) {
            return Vec::new();
        }
        // For each span its call, and whether a client span of one call lies between.
        let mut owners = vec![(None, false); self.spans.len()];
        let (mut tops, mut lone) = (HashMap::<_, Vec<usize>>::new(), Vec::new());
        for (at, parent) in forest.downwards() {
            let ((owner, is_below_client), role) =
                (parent.map_or((None, false), |parent| owners[parent]), roles.of[at]);
            let is_request =
                role == Role::Exit || (role == Role::Client && roles.below[at] == 1 && self.spans[at].is_request);
            if (is_request || role == Role::Entry) && !is_below_client && parent.is_some() {
                tops.entry(owner).or_default().push(at);
            }
            lone.extend((role == Role::Exit).then_some((at, owner)));
            owners[at] = if role.is_call() { (Some(at), false) } else { (owner, is_below_client || is_request) };
        }
        tops.values_mut().for_each(|spans| spans.sort_by_key(|&at| self.spans[at].start));
        lone.sort_by_key(|&(at, _)| self.spans[at].start);
        let (mut moves, mut taken) = (Vec::new(), HashSet::new());
        for (at, owner) in lone {
            let (client, others) = (&self.spans[at], tops.get(&owner).map_or(&[][..], Vec::as_slice));
            let middle = others.partition_point(|&other| self.spans[other].start < client.start);
            let near = others[middle.saturating_sub(NEAREST)..].iter().take(2 * NEAREST).copied();
            let twins = near
                .filter(|&other| other != at && !taken.contains(&other) && self.is_twin(client, &self.spans[other]));
            let distance = |&other: &usize| {
                (!contains(client, &self.spans[other], 0), self.spans[other].start.abs_diff(client.start))
            };
            if let Some(twin) = twins.min_by_key(distance).filter(|_| !taken.contains(&at)) {
                taken.extend([at, twin]);
                moves.push((twin, at));
            }
        }
        moves
    }

    fn is_twin(&self, client: &Span, other: &Span) -> bool {
        let lacks_host = |span: &Span| is_address(self.tables.services.get(span.peer));
        let has_host =
            !lacks_host(client) && [other.peer, other.service].iter().any(|&name| self.are_one(client.peer, name));
        let has_path = client.path != 0 && client.path == other.path;
        let is_same = (has_host && (has_path || client.path.min(other.path) == 0)) || (has_path && lacks_host(client));
        if other.kind != Kind::Client {
            // A retry after an error is another request.
            let slack =
                if client.answer.is_err() == other.answer.is_err() { SKEW_NANOSECONDS } else { SLACK_NANOSECONDS };
            return (is_same || (has_path && client.name == other.name)) && contains(client, other, slack);
        }
        // Two like calls may well run side by side, so twins must also come from two recorders.
        let is_its_sidecar = !client.is_proxy() && other.is_proxy() && contains(client, other, SLACK_NANOSECONDS);
        is_same && (is_its_sidecar || (has_path && are_together(client, other) && client.name != other.name))
    }
}

/// A call is its last attempt. An earlier one stays if it has made calls of its own, which a policy may forbid.
fn dropped(forest: &Forest, roles: &Roles, replaced: &[usize]) -> Vec<bool> {
    if replaced.is_empty() {
        return Vec::new();
    }
    let (mut calls, mut dropped) = (vec![0u32; roles.of.len()], vec![false; roles.of.len()]);
    for (at, parent) in forest.downwards().rev() {
        calls[at] += u32::from(roles.of[at].is_call());
        parent.into_iter().for_each(|parent| calls[parent] += calls[at]);
    }
    replaced.iter().for_each(|&attempt| dropped[attempt] = calls[attempt] == 1);
    forest.downwards().for_each(|(at, parent)| dropped[at] |= parent.is_some_and(|parent| dropped[parent]));
    dropped
}
