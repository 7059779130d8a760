//! A visit as a short list of items: calls that mix become one block, and calls that repeat one loop.

use super::habits::{Extent, Habits, Visit};
use safepar_runtime::tables::ApiId;
use std::collections::{BTreeMap, BTreeSet};

/// Calls in one round of a loop.
const LONGEST_ROUND: usize = 4;

/// How readily the order of calls is given up, the least first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mixing {
    /// For calls that overlap, or that are made once and in either order.
    Seen,
    /// Also for a call whose number varies, and those right between.
    Loops,
    /// Also for all that come between two calls of one API.
    Circles,
    All,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Token {
    Call(ApiId),
    /// Known by the first API of its class.
    Block(ApiId),
    Loop(Vec<ApiId>),
}

pub struct Item {
    pub token: Token,
    /// Its last call was `ok`.
    pub is_ok: bool,
    /// Its calls by API; for a loop its rounds, under its first API.
    pub counts: BTreeMap<ApiId, usize>,
}

/// A visit, and how often it was seen.
pub struct Row {
    pub items: Vec<Item>,
    pub extent: Extent,
    pub weight: usize,
}

/// Pairs of APIs of which each was seen after the other, by way of any of `among`.
fn circles(habits: &Habits, among: impl Fn(ApiId) -> bool) -> Vec<(ApiId, ApiId)> {
    let mut next = BTreeMap::<_, BTreeSet<_>>::new();
    for visit in habits.visits.keys() {
        let apis: Vec<_> = visit.calls.iter().map(|(api, _)| *api).filter(|&api| among(api)).collect();
        apis.windows(2)
            .filter(|pair| pair[0] != pair[1])
            .for_each(|pair| _ = next.entry(pair[0]).or_default().insert(pair[1]));
    }
    let later = |start: &ApiId| {
        let (mut seen, mut unread) = (BTreeSet::new(), vec![*start]);
        while let Some(api) = unread.pop() {
            unread.extend(next.get(&api).into_iter().flatten().filter(|&&after| seen.insert(after)));
        }
        (*start, seen)
    };
    let later: BTreeMap<_, _> = next.keys().map(later).collect();
    let pairs = later.iter().flat_map(|(&a, after)| after.iter().map(move |&b| (a, b)));
    pairs.filter(|(a, b)| a != b && later.get(b).is_some_and(|after| after.contains(a))).collect()
}

/// For each API that goes in a block, the first of its class.
fn classes(habits: &Habits, mixing: Mixing) -> BTreeMap<ApiId, ApiId> {
    // For each API, how many calls of it visits have made.
    let mut numbers = BTreeMap::<ApiId, BTreeSet<usize>>::new();
    for visit in habits.visits.keys() {
        let mut counts = BTreeMap::<_, usize>::new();
        visit.calls.iter().for_each(|(api, _)| *counts.entry(*api).or_default() += 1);
        for (api, count) in counts {
            // One that has stopped early may have meant to make more.
            numbers.entry(api).or_default().extend((visit.extent == Extent::Whole || count > 1).then_some(count));
        }
    }
    let is_single = |api| numbers[&api].last().is_none_or(|&most| most == 1);
    let varies = |api: ApiId| numbers[&api].len() > 1 || numbers[&api].last().is_some_and(|&most| most > 2);
    let mut pairs: Vec<_> = habits
        .overlaps
        .iter()
        .copied()
        .chain(circles(habits, |api| mixing >= Mixing::Circles || is_single(api)))
        .collect();
    for Visit { calls, .. } in habits.visits.keys().filter(|_| mixing >= Mixing::Loops) {
        for (at, &(api, _)) in calls.iter().enumerate().filter(|(_, (api, _))| varies(*api)) {
            let near = calls[at + 1..].iter().take(LONGEST_ROUND).map(|(other, _)| *other);
            pairs.extend(
                near.clone().take(near.clone().position(|other| other == api).unwrap_or(0)).map(|other| (api, other)),
            );
        }
    }
    pairs.extend(numbers.keys().zip(numbers.keys().skip(1)).map(|(a, b)| (*a, *b)).filter(|_| mixing == Mixing::All));
    let mut classes = BTreeMap::new();
    for (a, b) in pairs.into_iter().collect::<BTreeSet<_>>() {
        let [a, b] = [a, b].map(|api| *classes.entry(api).or_insert(api));
        classes.values_mut().filter(|class| **class == a.max(b)).for_each(|class| *class = a.min(b));
    }
    classes
}

/// The runs of different calls that some visit made twice in a row, the longest first.
fn rounds(habits: &Habits, classes: &BTreeMap<ApiId, ApiId>) -> Vec<Vec<ApiId>> {
    let mut rounds = Vec::<Vec<ApiId>>::new();
    for (length, visit) in
        (2..=LONGEST_ROUND).rev().flat_map(|length| habits.visits.keys().map(move |visit| (length, visit)))
    {
        let apis: Vec<_> = visit.calls.iter().map(|(api, _)| *api).collect();
        for (round, again) in apis.windows(2 * length).map(|calls| calls.split_at(length)) {
            let is_free =
                |api: &ApiId| !classes.contains_key(api) && !rounds.iter().flatten().any(|taken| taken == api);
            if round == again && round.iter().all(is_free) && BTreeSet::from_iter(round).len() == length {
                rounds.push(round.to_vec());
            }
        }
    }
    rounds
}

pub fn rows(habits: &Habits, mixing: Mixing) -> Vec<Row> {
    let classes = classes(habits, mixing);
    let rounds = rounds(habits, &classes);
    let row = |(visit, &weight): (&Visit, &usize)| {
        let (mut items, mut calls) = (Vec::<Item>::new(), &visit.calls[..]);
        while let [(api, _), ..] = *calls {
            let is_next = |round: &&Vec<ApiId>| {
                (calls.len() >= round.len()
                    || (visit.extent == Extent::Aborted
                        && items.last().is_some_and(|item| item.token == Token::Loop(round.to_vec()))))
                    && round.iter().zip(calls).all(|(wanted, (api, _))| wanted == api)
            };
            let (token, length) = match (classes.get(&api), rounds.iter().find(is_next)) {
                (Some(&class), _) => (Token::Block(class), 1),
                (_, Some(round)) => (Token::Loop(round.clone()), round.len().min(calls.len())),
                _ => (Token::Call(api), 1),
            };
            if items.last().is_none_or(|item| item.token != token) {
                items.push(Item { token, is_ok: true, counts: BTreeMap::new() });
            }
            if let Some(item) = items.last_mut() {
                *item.counts.entry(api).or_default() += 1;
                item.is_ok = calls[length - 1].1;
            }
            calls = &calls[length..];
        }
        Row { items, extent: visit.extent, weight }
    };
    habits.visits.iter().map(row).collect()
}
