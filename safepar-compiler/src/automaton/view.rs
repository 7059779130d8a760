//! What a sidecar can see next from each point. It sees no forks and joins, so it looks into the blocks that come next
//! and past those that may be empty.

use super::positions::{BlockId, CallId, PointId, Positions, TooLarge};
use crate::limits;
use crate::resolve::module::{Label, Module};
use safepar_runtime::tables::{self, ApiId, Route};
use std::collections::HashSet;

#[derive(Default)]
pub struct View {
    pub calls: Vec<(CallId, Route)>,
    /// The first block that ends in `..` on each way forward.
    pub open: Vec<BlockId>,
    pub may_end: bool,
}

fn may_be_empty(positions: &Positions, block: BlockId) -> bool {
    positions.blocks[block].arms.iter().all(|arm| arm.bounds.min == 0)
}

/// The points reached from `start` over empty blocks for which `passes` holds, `start` first.
fn over_empty_blocks(positions: &Positions, start: PointId, passes: impl Fn(BlockId) -> bool) -> Vec<PointId> {
    let (mut points, mut seen, mut done) = (vec![start], HashSet::from([start]), 0);
    while let Some(&point) = points.get(done) {
        let empty = positions.blocks_at(point).filter(|&block| may_be_empty(positions, block) && passes(block));
        points.extend(empty.map(|block| positions.blocks[block].join).filter(|&join| seen.insert(join)));
        done += 1;
    }
    points
}

pub fn views(positions: &Positions) -> Result<Vec<View>, TooLarge> {
    let mut work = 0;
    let view = |start| {
        let mut view = View::default();
        for point in over_empty_blocks(positions, start, |_| true) {
            view.may_end |= positions.points[point].ends;
            view.calls.extend(
                positions.calls_at(point).map(|call| (call, if point == start { Route::Direct } else { Route::Skip })),
            );
            for block in positions.blocks_at(point) {
                let route = Route::Fork(tables::BlockId(block as u16));
                view.calls.extend(positions.calls_at(positions.blocks[block].fork).map(|call| (call, route)));
            }
            work += 1;
        }
        work += view.calls.len();
        // The sort is stable, so a direct route is the one that stays.
        view.calls.sort_by_key(|(call, _)| *call);
        view.calls.dedup_by_key(|(call, _)| *call);
        let before_open = over_empty_blocks(positions, start, |block| !positions.blocks[block].open);
        view.open = before_open
            .into_iter()
            .flat_map(|point| positions.blocks_at(point))
            .filter(|&block| positions.blocks[block].open)
            .collect();
        view.open.sort_unstable();
        view.open.dedup();
        if work > limits::FOLLOW_PAIRS { Err(TooLarge::FOLLOW_PAIRS) } else { Ok(view) }
    };
    (0..positions.points.len()).map(view).collect()
}

fn yields(label: &Label) -> bool {
    matches!(label, Label::Except { yields: true, .. })
}

/// A ban covers the special cases of its API, but not one that a rival step has.
fn leave_special_cases(positions: &mut Positions, rivals: &[CallId]) {
    for &ban in rivals {
        let (call, calls) = (&positions.calls[ban], &positions.calls);
        if call.bans && call.apis.len() > call.label.named().len() && !call.label.named().is_empty() {
            let has = |api: ApiId, rival: CallId| {
                rival != ban && !yields(calls[rival].label) && calls[rival].apis.contains(&api)
            };
            let is_kept =
                |api: &&ApiId| call.label.named().contains(api) || !rivals.iter().any(|&rival| has(**api, rival));
            positions.calls[ban].apis = call.apis.iter().filter(is_kept).copied().collect();
        }
    }
}

/// Gives each call its APIs. `_` becomes a negation of all that it competes with anywhere.
pub fn assign_apis(module: &Module, positions: &mut Positions, views: &[View]) -> Result<(), TooLarge> {
    let named = (0..).map(ApiId).zip(&module.apis).filter(|(_, api)| !api.ignored).map(|(id, _)| id);
    let visible: Vec<_> = named.chain((!module.ignore_unnamed).then_some(ApiId::UNNAMED)).collect();
    let mut total = 0;
    for call in &mut positions.calls {
        call.apis = match call.label {
            Label::Named(apis) if call.bans => {
                let is_covered = |api: &ApiId| {
                    module.wider.get(api.index()).is_some_and(|wider| wider.iter().any(|wide| apis.contains(wide)))
                };
                visible.iter().copied().filter(|api| apis.contains(api) || is_covered(api)).collect()
            }
            Label::Named(apis) => apis.clone(),
            Label::Except { apis, .. } => visible.iter().copied().filter(|api| !apis.contains(api)).collect(),
        };
        total += call.apis.len();
        if total > limits::TRANSITIONS {
            return Err(TooLarge("transitions", limits::TRANSITIONS));
        }
    }

    let seen_from = |point: PointId| views[point].calls.iter().map(|(call, _)| *call);
    let at_points = (0..views.len()).map(|point| seen_from(point).collect());
    let at_blocks = positions
        .blocks
        .iter()
        .map(|block| block.points.iter().chain([&block.join]).flat_map(|&point| seen_from(point)).collect());
    let groups: Vec<Vec<CallId>> = at_points.chain(at_blocks).collect();
    groups.iter().for_each(|rivals| leave_special_cases(positions, rivals));
    for rivals in groups {
        let (yielding, firm): (Vec<_>, Vec<_>) = rivals.iter().partition(|&&call| yields(positions.calls[call].label));
        if !yielding.is_empty() {
            let taken: HashSet<_> = firm.iter().flat_map(|&call: &CallId| positions.calls[call].apis.clone()).collect();
            yielding.into_iter().for_each(|call: CallId| positions.calls[call].apis.retain(|api| !taken.contains(api)));
        }
    }
    let transitions: usize =
        views.iter().flat_map(|view| &view.calls).map(|(call, _)| positions.calls[*call].apis.len()).sum();
    if transitions > limits::TRANSITIONS { Err(TooLarge("transitions", limits::TRANSITIONS)) } else { Ok(()) }
}
