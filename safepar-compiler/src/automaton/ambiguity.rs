//! Finding what could be read in two ways.
//!
//! The paper's conditions 3 to 6 ask that certain First and Follow sets share no label. Together they say that no
//! Follow set of the whole policy has two positions with one label, which is what is tested here; their parts on
//! empty matches are noted in `positions`. The further conditions are the same test on what a sidecar sees.

use super::Reader;
use super::costs::Costs;
use super::positions::{CallId, EmptyKind, EmptyMatch, PointId, Position, Positions};
use super::view::View;
use super::witness::Witnesses;
use crate::diagnostic::Diagnostic;
use crate::resolve::module::{Label, Module};
use safepar_runtime::tables::{ApiId, Route};
use std::collections::{HashMap, HashSet};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Clash {
    BlockInArm,
    TwoArms,
    TwoSteps,
    InAndAfterBlock,
    StepOrBranch,
    TwoPointsOfBranches,
    TwoOpenBlocks,
}

struct Conflict {
    clash: Clash,
    positions: [Position; 2],
    /// A call of this API at this point has two readings.
    api: ApiId,
    point: PointId,
}

type Tagged<T> = (CallId, T);

/// Each call that shares an API with an earlier one, with that one and the API.
fn sharing<T: Copy>(
    positions: &Positions,
    calls: impl Iterator<Item = Tagged<T>>,
) -> Vec<(Tagged<T>, Tagged<T>, ApiId)> {
    let mut owners = HashMap::new();
    let shared = |(call, tag): (CallId, T)| {
        let earlier: Vec<_> = positions.calls[call]
            .apis
            .iter()
            .filter_map(|&api| Some((owners.insert(api, (call, tag))?, api)))
            .collect();
        earlier.last().map(|&(other, api)| (other, (call, tag), api))
    };
    calls.filter_map(shared).collect()
}

fn conflicts(positions: &Positions, views: &[View], reader: Reader) -> Vec<Conflict> {
    let mut found = Vec::new();
    let mut add = |clash, positions, api, point| found.push(Conflict { clash, positions, api, point });
    for (id, (point, view)) in positions.points.iter().zip(views).enumerate() {
        let is_fork = point.block.is_some() && point.arm.is_none();
        let calls =
            view.calls.iter().copied().filter(|(_, route)| reader == Reader::Sidecar || *route == Route::Direct);
        for ((a, first), (b, second), api) in sharing(positions, calls) {
            let arm = |call: CallId| positions.arm_of(call);
            let clash = match (first, second) {
                (Route::Direct, Route::Direct) if is_fork && arm(a) != arm(b) => Clash::TwoArms,
                (Route::Fork(_), _) if first == second => continue,
                (Route::Fork(_), _) | (_, Route::Fork(_)) => Clash::StepOrBranch,
                _ => Clash::TwoSteps,
            };
            add(clash, [a, b].map(Position::Call), api, id);
        }
        let blocks: Vec<_> = positions.blocks_at(id).map(Position::Block).collect();
        match (reader, point.block, &blocks[..], &view.open[..]) {
            (Reader::Words, _, &[a, b, ..], _) if is_fork => add(Clash::TwoArms, [a, b], ApiId::UNNAMED, id),
            (Reader::Sidecar, Some(outer), &[inner, ..], _) => {
                let branch = view.calls.iter().find(|(_, route)| matches!(route, Route::Fork(_)));
                let api = branch.and_then(|(call, _)| positions.calls[*call].apis.last().copied());
                add(Clash::BlockInArm, [Position::Block(outer), inner], api.unwrap_or(ApiId::UNNAMED), id);
            }
            (Reader::Sidecar, None, _, &[a, b, ..]) => {
                add(Clash::TwoOpenBlocks, [a, b].map(Position::Block), ApiId::UNNAMED, id)
            }
            _ => {}
        }
    }
    for block in positions.blocks.iter().filter(|_| reader == Reader::Sidecar) {
        let inside = block.points.iter().flat_map(|&point| positions.calls_at(point).map(move |call| (call, point)));
        let after = views[block.join].calls.iter().map(|(call, _)| (*call, block.join));
        for ((a, first), (b, second), api) in
            sharing(positions, inside.chain(after)).into_iter().filter(|((_, first), (_, second), _)| first != second)
        {
            let clash = if second == block.join { Clash::InAndAfterBlock } else { Clash::TwoPointsOfBranches };
            add(clash, [a, b].map(Position::Call), api, if second == block.fork { first } else { second });
        }
    }
    found
}

pub fn check(module: &Module, costs: &Costs, views: &[View], reader: Reader) -> Vec<Diagnostic> {
    let positions = costs.positions;
    let mut conflicts = conflicts(positions, views, reader);
    if conflicts.is_empty() && positions.empty_matches.is_empty() {
        return Vec::new();
    }
    let witnesses = Witnesses::new(module, costs);
    conflicts.sort_by_key(|conflict| (conflict.clash, witnesses.distance(conflict.point)));
    // One mistake shows at many points, so each place in the source is blamed once.
    let mut blamed = HashSet::new();
    conflicts.retain(|conflict| {
        let places = conflict.positions.map(|position| positions.place(position).position());
        let is_new = !places.iter().any(|place| blamed.contains(place));
        blamed.extend(places);
        is_new
    });
    let empties = positions
        .empty_matches
        .iter()
        .filter(|empty| blamed.insert(empty.place.position()))
        .map(|empty| describe_empty(empty, positions, &witnesses));
    empties.chain(conflicts.iter().map(|conflict| describe(conflict, module, positions, &witnesses))).collect()
}

fn describe(conflict: &Conflict, module: &Module, positions: &Positions, witnesses: &Witnesses) -> Diagnostic {
    let name = module.api_name(conflict.api);
    let call = if conflict.api == ApiId::UNNAMED { "an unnamed call".to_owned() } else { format!("`{name}`") };
    let (message, help) = match conflict.clash {
        Clash::TwoSteps => (
            format!("{call} can be either of two steps"),
            format!(
                "write the call once: `{name}+`, `{name}; (x | y)`, `{name} {{ x | y }}` or `{name} -> {{ ok => x, err => y }}`"
            ),
        ),
        Clash::TwoArms => (
            format!("{call} can start a branch of two arms"),
            format!(
                "merge the arms, and choose inside the call: `{name} {{ x | y }} >= 1`; or make them differ only in outcomes that exclude each other"
            ),
        ),
        Clash::InAndAfterBlock => (
            format!("{call} can be in a block and also follow it"),
            "a sidecar sees no join: count the call in the block, or put a call of another API between the two"
                .to_owned(),
        ),
        Clash::StepOrBranch => (
            format!("{call} can start two alternatives"),
            format!(
                "a sidecar sees no fork: use one block, as in `par {{ {name} >= 1 }}`, which also takes a single call"
            ),
        ),
        Clash::TwoPointsOfBranches => (
            format!("{call} can be read at two points of a block's branches"),
            "a sidecar cannot tell which branch a call is in: give each API one place in the block".to_owned(),
        ),
        Clash::TwoOpenBlocks => (
            format!("{call} can belong to either of two blocks that end in `..`"),
            "close one of them, or merge them".to_owned(),
        ),
        Clash::BlockInArm => (
            "a block cannot stand directly inside an arm, since its calls could as well be branches of the outer block"
                .to_owned(),
            "move its arms into the outer block, or put it under the call that makes these calls".to_owned(),
        ),
    };
    let is_wildcard = |position| matches!(position, Position::Call(call) if matches!(positions.calls[call].label, Label::Except { .. }));
    let help = match conflict.positions.map(is_wildcard) {
        [true, true] => "merge the two wildcards, or put a named call between them".to_owned(),
        [true, _] | [_, true] => format!("exclude it from the wildcard, as in `!({name} | …)`, or use `_`"),
        _ => help,
    };
    let mut places = conflict.positions.map(|position| positions.place(position));
    places.sort_by_key(|place| place.position());
    let error = Diagnostic::error(places[1], format!("ambiguous policy: {message}")).help(help);
    let note = format!("in `{}`, the last call has two readings", witnesses.up_to(conflict.point, name));
    match conflict.clash {
        _ if places[0].position() == places[1].position() => {
            error.note(format!("{note}, both of them here, in different rounds or branches"))
        }
        Clash::BlockInArm => error.note(note).other(places[0], "this is the outer block"),
        _ => error.note(note).other(places[0], "this is the other reading"),
    }
}

fn describe_empty(empty: &EmptyMatch, positions: &Positions, witnesses: &Witnesses) -> Diagnostic {
    let before = (0..positions.points.len())
        .filter(|&point| empty.first.first().is_some_and(|first| positions.points[point].next.contains(first)));
    let point = before.min_by_key(|&point| witnesses.distance(point)).unwrap_or(empty.entry);
    let error = |message: &str| Diagnostic::error(empty.place, format!("ambiguous policy: {message}"));
    let error = match empty.kind {
        EmptyKind::Choice(other) => error("two alternatives can both match no calls")
            .other(other, "this is the other reading")
            .help("make the whole choice optional: `(a | b)?`"),
        EmptyKind::Repeat(repeat) => {
            error(&format!("what `{}` applies to can already match no calls", repeat.symbol()))
                .help("keep one of the two: `(a?)*` is `a*`, and `(a?; b?)*` is `(a | b)*`")
        }
        EmptyKind::Arm => error("this arm can match a branch with no calls")
            .help("make it need a call, and let its count start at 0: `a <= 1`, not `a? == 1`"),
    };
    error.note(format!("in `{}`, making no further call has two readings", witnesses.up_to(point, "")))
}
