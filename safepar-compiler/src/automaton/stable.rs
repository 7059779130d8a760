//! A policy's fingerprint, and the ids that go with it.
//!
//! Invariant: both follow from one walk over the minimised tables, which sees APIs and outcomes only by what they match,
//! and only those that the policy tells apart. So two builds with one fingerprint number everything alike, whatever else
//! their crates declare, and in whatever order or under whatever names.

use crate::leak;
use crate::resolve::module::Module;
use crate::resolve::requests_of;
use safepar_runtime::numbering::Fnv;
use safepar_runtime::tables::{
    ApiId, BlockId, Case, Edge, Policy, Renumbering, Route, SiteId, StableIds, StateId, Test, Ties, split_call_key,
};
use std::collections::{BTreeMap, HashMap, VecDeque};

/// For each API that the policy has a step for, its edges by state.
pub fn columns(policy: &Policy) -> HashMap<ApiId, BTreeMap<StateId, Edge>> {
    let mut columns = HashMap::<_, BTreeMap<_, _>>::new();
    for (key, edge) in policy.calls.entries() {
        let (state, api) = split_call_key(*key);
        columns.entry(api).or_default().insert(state, *edge);
    }
    columns
}

/// The APIs whose calls would be judged otherwise if they were not declared, with the unnamed call, in a stable order.
fn letters(module: &Module, policy: &Policy) -> Vec<(String, ApiId)> {
    let columns = columns(policy);
    let treatment = |id: ApiId| {
        let (api, column) = (module.apis.get(id.index()), columns.get(&id));
        let ignored = api.map_or(module.ignore_unnamed, |api| api.ignored);
        (ignored, column.is_some() && api.is_some_and(|api| api.external), column)
    };
    let mut letters = vec![(format!("{}", module.ignore_unnamed), ApiId::UNNAMED)];
    for ((id, api), wider) in (0..).map(ApiId).zip(&module.apis).zip(&module.wider) {
        let otherwise = wider.iter().copied().max_by_key(|&wide| (module.specificity(wide), wide));
        let (ignored, external, _) = treatment(id);
        if treatment(id) != treatment(otherwise.unwrap_or(ApiId::UNNAMED)) {
            letters.push((format!("{} {ignored} {external} {}", requests_of(api), api.traces_only), id));
        }
    }
    letters.sort();
    letters
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Node {
    State(StateId),
    Site(SiteId),
    Block(BlockId),
}

struct Walk<'a> {
    module: &'a Module,
    policy: &'a Policy,
    /// For each state its edges, each with the index of its letter, in that order.
    edges: &'a [Vec<(u32, Edge)>],
    /// The states, sites and blocks in the order in which they were met.
    met: [Vec<u16>; 3],
    numbers: HashMap<Node, u32>,
    unread: VecDeque<Node>,
}

/// The indices below `length`, those in `met` first.
fn order(met: impl Iterator<Item = u8>, length: usize) -> Vec<u8> {
    met.chain(0..length as u8).fold(Vec::new(), |mut order, index| {
        order.extend((!order.contains(&index)).then_some(index));
        order
    })
}

fn rank(order: &[u8], index: Option<u8>) -> u32 {
    order.iter().position(|&other| Some(other) == index).map_or(u32::MAX, |rank| rank as u32)
}

/// It leaves out the names of values and variables.
fn hash_of(ties: &Ties) -> u32 {
    let checks = ties
        .checks
        .iter()
        .map(|check| (check.value.source, check.test, (check.test == Test::IsConstant).then_some(check.text)));
    Fnv::START.field(format!("{:?}", (checks.collect::<Vec<_>>(), ties.passes, ties.continues, ties.leaves)).bytes()).0
}

impl Walk<'_> {
    fn number(&mut self, node: Node) -> u32 {
        *self.numbers.entry(node).or_insert_with(|| {
            let (met, id) = match node {
                Node::State(state) => (&mut self.met[0], state.0),
                Node::Site(site) => (&mut self.met[1], site.0),
                Node::Block(block) => (&mut self.met[2], block.0),
            };
            self.unread.push_back(node);
            met.push(id);
            met.len() as u32 - 1
        })
    }

    /// A site's cases, each with a hash of the answers that it takes, in the order of those.
    fn cases(&self, site: SiteId) -> Vec<(u32, StateId)> {
        let case = |case: &Case| {
            let outcome = case.outcome.map(|id| (id.0.min(2), &self.module.outcomes[id.index()]));
            let text = format!("{:?}", outcome.map(|(id, outcome)| (id, outcome.status, outcome.grpc, outcome.header)));
            (Fnv::START.field(text.bytes()).0, case.next)
        };
        let mut cases: Vec<_> = self.policy.cases(site).iter().map(case).collect();
        cases.sort_unstable();
        cases
    }

    fn state(&mut self, id: StateId) -> Vec<u32> {
        let state = self.policy.state(id);
        let mut fields = [state.ends, state.may_end, state.live, state.free].map(u32::from).to_vec();
        fields.push(state.open.map_or(u32::MAX, |block| self.number(Node::Block(block))));
        for &(letter, edge) in &self.edges[id.index()] {
            let route = match edge.route {
                Route::Direct | Route::Skip => 0,
                Route::Continue(_) => 1,
                Route::Fork(block) => 2 + self.number(Node::Block(block)),
            };
            fields.extend([letter, route, self.number(Node::State(edge.entry)), self.number(Node::Site(edge.site))]);
            fields.extend([edge.vouches, edge.doomed, edge.certain].map(u32::from));
            fields.extend(self.policy.ties(edge).map(hash_of));
        }
        fields
    }

    /// For each way from a block's fork: the arm, the point that it leaves, and the point that it leads to.
    fn branches(&self, id: BlockId) -> Vec<[Option<u8>; 3]> {
        let ways = self.edges[self.policy.block(id).fork.index()].iter().flat_map(|(_, edge)| {
            let from = if let Route::Continue(point) = edge.route { Some(point) } else { None };
            let ends = self.cases(edge.site).into_iter().map(|(_, next)| self.policy.state(next));
            ends.map(move |next| [next.arm, from, next.point])
        });
        ways.collect()
    }

    fn orders(&self, id: BlockId) -> [Vec<u8>; 2] {
        let (block, branches) = (self.policy.block(id), self.branches(id));
        let points = branches.iter().flat_map(|[_, from, to]| [*from, *to]).flatten();
        [order(branches.iter().filter_map(|[arm, ..]| *arm), block.arms.len()), order(points, block.points.len())]
    }

    fn block(&mut self, id: BlockId) -> Vec<u32> {
        let (block, [arms, points]) = (self.policy.block(id), self.orders(id));
        let mut fields = vec![block.open.into(), block.live.into(), arms.len() as u32, points.len() as u32];
        let states = points.iter().map(|&point| block.points[usize::from(point)]);
        fields.extend([block.fork, block.join].into_iter().chain(states).map(|state| self.number(Node::State(state))));
        let bounds = arms.iter().map(|&arm| &block.arms[usize::from(arm)]);
        fields.extend(bounds.flat_map(|arm| [arm.min, arm.max.unwrap_or(u32::MAX)]));
        fields.extend((0..).zip(&arms).filter(|(_, arm)| block.arm(**arm).by.is_some()).map(|(rank, _)| rank));
        fields.extend(self.policy.firsts.contains(&id).then_some(u32::MAX));
        let ranks = |[arm, from, to]: [_; 3]| [rank(&arms, arm), rank(&points, from), rank(&points, to)];
        fields.extend(self.branches(id).into_iter().flat_map(ranks));
        fields
    }

    fn read(&mut self, node: Node) -> Vec<u32> {
        match node {
            Node::State(state) => self.state(state),
            Node::Block(block) => self.block(block),
            Node::Site(site) => self
                .cases(site)
                .into_iter()
                .flat_map(|(outcome, next)| [outcome, self.number(Node::State(next))])
                .collect(),
        }
    }
}

fn renumbering(met: &[u16], length: usize) -> Renumbering {
    let mut stable = vec![u16::MAX; length];
    (0..).zip(met).for_each(|(number, &id)| stable[usize::from(id)] = number);
    Renumbering { stable: leak(stable), own: leak(met.iter().copied()) }
}

/// The policy with its fingerprint and its stable ids.
pub fn identify(module: &Module, identified: Policy) -> Policy {
    let policy = &identified;
    let (letters, columns) = (letters(module, policy), columns(policy));
    let mut hash = Fnv::START.field(policy.name.bytes()).field([policy.may_abort.into()]);
    let mut edges = vec![Vec::new(); policy.states.len()];
    for (index, (text, api)) in (0..).zip(&letters) {
        hash = hash.field(text.bytes());
        columns.get(api).into_iter().flatten().for_each(|(state, edge)| edges[state.index()].push((index, *edge)));
    }
    let (met, numbers, unread) = Default::default();
    let mut walk = Walk { module, policy, edges: &edges, met, numbers, unread };
    walk.number(Node::State(policy.start));
    while let Some(node) = walk.unread.pop_front() {
        hash = hash.field(walk.read(node).into_iter().flat_map(u32::to_le_bytes));
    }
    let orders = (0..policy.blocks.len() as u16).map(|block| walk.orders(BlockId(block)).map(leak));
    let (arms, points): (Vec<_>, Vec<_>) = orders.map(|[arms, points]| (arms, points)).unzip();
    let stable = StableIds {
        states: renumbering(&walk.met[0], policy.states.len()),
        sites: renumbering(&walk.met[1], policy.sites.len()),
        blocks: renumbering(&walk.met[2], policy.blocks.len()),
        arms: leak(arms),
        points: leak(points),
    };
    let mut firsts = policy.firsts.to_vec();
    firsts.sort_by_key(|block| stable.blocks.stable[block.index()]);
    Policy { fingerprint: hash.0, stable, firsts: leak(firsts), ..identified }
}
