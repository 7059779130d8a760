//! The automaton before minimisation: a state for each point, a site for each call, and the blocks.

use super::Reader;
use super::costs::Costs;
use super::positions::{CallId, PointId, Positions, TooLarge};
use super::view::View;
use crate::resolve::module::Module;
use crate::{leak, leak_str};
use safepar_runtime::tables::{
    ApiId, Arm, BlockId, Case, Check, Edge, MAX_POINTS, Route, SiteId, State, StateId, Ties, TiesId,
};
use std::collections::{BTreeSet, HashMap};

pub struct DraftState {
    /// Without its forks, which are not yet static.
    pub state: State,
    pub forks: Vec<BlockId>,
    /// Sorted by API.
    pub edges: Vec<(ApiId, Edge)>,
}

pub struct DraftBlock {
    pub fork: StateId,
    pub join: StateId,
    pub open: bool,
    pub live: bool,
    pub arms: Vec<Arm>,
    pub points: Vec<StateId>,
    pub keyed: u32,
    pub first: bool,
}

/// The policy starts in the first state.
pub struct Draft {
    pub states: Vec<DraftState>,
    pub sites: Vec<Vec<Case>>,
    pub blocks: Vec<DraftBlock>,
    pub ties: &'static [Ties],
}

struct Builder<'a> {
    module: &'a Module,
    positions: &'a Positions<'a>,
    costs: &'a Costs<'a>,
    views: &'a [View],
    reader: Reader,
    /// For each block, the points at which a branch waits for its next call.
    waiting: Vec<Vec<PointId>>,
    ties: HashMap<(CallId, ApiId), TiesId>,
}

fn state_id(point: PointId) -> StateId {
    StateId(point as u16)
}

/// What each call asks of each of its APIs, as an index into the list.
fn ties(module: &Module, positions: &Positions) -> (HashMap<(CallId, ApiId), TiesId>, Vec<Ties>) {
    let (mut ids, mut known, mut list) = (HashMap::new(), HashMap::new(), Vec::new());
    for (id, call) in positions.calls.iter().enumerate() {
        let (variables, named) = (&call.variables, call.label.named());
        for &api in call.apis.iter().filter(|_| !variables.checks.is_empty() || variables.passes != 0) {
            // A special case that a ban covers has its values where the banned API has them.
            let owner = named
                .iter()
                .find(|&&named| named == api)
                .or_else(|| named.iter().find(|named| module.wider[api.index()].contains(named)));
            let check =
                |&(value, test, text)| Some(Check { value: module.value(*owner?, value)?, test, text: leak_str(text) });
            let checks = leak(variables.checks.iter().filter_map(check));
            let ties =
                Ties { checks, passes: variables.passes, continues: variables.continues, leaves: variables.leaves };
            let index = *known.entry(ties).or_insert_with(|| {
                list.push(ties);
                TiesId(list.len() as u16 - 1)
            });
            ids.insert((id, api), index);
        }
    }
    (ids, list)
}

impl Draft {
    /// `keyed` has the points at which values tell branches apart.
    pub fn new(
        module: &Module,
        costs: &Costs,
        views: &[View],
        keyed: &BTreeSet<PointId>,
        reader: Reader,
    ) -> Result<Self, TooLarge> {
        let positions = costs.positions;
        let waits =
            |point: &PointId| positions.points[*point].arm.is_some() && !positions.points[*point].next.is_empty();
        let waiting: Vec<Vec<_>> =
            positions.blocks.iter().map(|block| block.points.iter().copied().filter(waits).collect()).collect();
        if waiting.iter().any(|points| points.len() > MAX_POINTS) {
            return Err(TooLarge("points in one block at which a branch waits for its next call", MAX_POINTS));
        }
        let (ties, list) = ties(module, positions);
        let builder = Builder { module, positions, costs, views, reader, waiting, ties };
        let block = |(id, block): (usize, &super::positions::Block)| DraftBlock {
            fork: state_id(block.fork),
            join: state_id(block.join),
            open: block.open,
            live: costs.block_cost(id).is_some() && costs.is_live(block.join),
            arms: block.arms.iter().map(|arm| arm.bounds.clone()).collect(),
            points: builder.waiting[id].iter().copied().map(state_id).collect(),
            keyed: builder.waiting[id].iter().rev().fold(0, |set, point| set << 1 | u32::from(keyed.contains(point))),
            first: block.first,
        };
        let site = |call: &super::positions::Call| {
            call.exits.iter().map(|&(outcome, exit)| Case { outcome, next: state_id(exit) }).collect()
        };
        Ok(Self {
            states: (0..positions.points.len()).map(|point| builder.state(point)).collect(),
            sites: positions.calls.iter().map(site).collect(),
            blocks: positions.blocks.iter().enumerate().map(block).collect(),
            ties: leak(list),
        })
    }
}

impl Builder<'_> {
    fn state(&self, id: PointId) -> DraftState {
        let (point, view) = (&self.positions.points[id], &self.views[id]);
        let waiting = point.block.map_or(&[][..], |block| &self.waiting[block]);
        let mut calls = view.calls.clone();
        if point.arm.is_none() {
            let continuing = (0..).zip(waiting).flat_map(|(index, &point)| {
                self.positions.calls_at(point).map(move |call| (call, Route::Continue(index)))
            });
            calls.extend(continuing);
        }
        calls.retain(|(_, route)| self.reader == Reader::Sidecar || *route == Route::Direct);
        let edges = calls.into_iter().flat_map(|(call, route)| {
            self.positions.calls[call].apis.iter().map(move |&api| (api, self.edge(call, api, route)))
        });
        let mut edges: Vec<_> = edges.collect();
        edges.sort_by_key(|(api, _)| *api);
        let state = State {
            ends: point.ends,
            may_end: view.may_end,
            live: self.costs.is_live(id),
            free: self.is_free(id),
            named: edges.iter().fold(0, |named, (api, _)| named | api.bit()),
            forks: &[],
            open: view.open.first().map(|&block| BlockId(block as u16)),
            arm: point.arm,
            point: waiting.iter().position(|&point| point == id).map(|index| index as u8),
        };
        DraftState { state, forks: self.positions.blocks_at(id).map(|block| BlockId(block as u16)).collect(), edges }
    }

    /// Every call falls to one `..`, after which the body may end.
    fn is_free(&self, point: PointId) -> bool {
        let view = &self.views[point];
        let ends_after = |&block: &usize| {
            self.costs.block_cost(block) == Some(0) && self.views[self.positions.blocks[block].join].may_end
        };
        view.calls.is_empty() && view.open.first().is_some_and(ends_after)
    }

    fn edge(&self, id: CallId, api: ApiId, route: Route) -> Edge {
        let call = &self.positions.calls[id];
        let declared = self.module.apis.get(api.index());
        let (external, protected) = declared.map_or((false, false), |api| (api.external, api.protection.is_some()));
        let any_body_matches = self.is_free(call.entry) || (external && self.views[call.entry].may_end);
        let completes =
            |&(_, exit): &(_, PointId)| self.positions.points[exit].ends && self.positions.points[exit].next.is_empty();
        let in_arm = call.exits.iter().any(|&(_, exit)| self.positions.points[exit].arm.is_some());
        Edge {
            entry: state_id(call.entry),
            site: SiteId(id as u16),
            route,
            vouches: !(call.label.named().is_empty() || (call.is_banned && protected)),
            ties: self.ties.get(&(id, api)).copied(),
            doomed: !self.costs.is_live(call.entry) || !call.exits.iter().any(|&(_, exit)| self.costs.is_live(exit)),
            certain: in_arm
                && any_body_matches
                && call.exits.iter().any(|(outcome, _)| outcome.is_none())
                && call.exits.iter().all(completes),
        }
    }
}
