//! One policy's tables, and the four transition functions of the SP-VPA over them.
//!
//! The automaton is that of "SafePar: Monitoring Asynchrony in Microservices" by Grewal, Godfrey, Hsu and Mathur.
//! A missing transition stands for its sink.

use super::ties::Ties;
use crate::extras;
use crate::ids::{ApiId, BlockId, OutcomeId, SiteId, StateId, TiesId};
use crate::outcome::Answer;

/// Arms in one block.
pub const MAX_ARMS: usize = 32;
/// Points in one block at which a branch of several calls can wait for its next call.
pub const MAX_POINTS: usize = 32;
/// `par first` blocks in one policy: a set of them is a `u32`.
pub const MAX_FIRSTS: usize = 32;

#[derive(Debug)]
pub struct Policy {
    pub name: &'static str,
    /// The same in every build in which the policy gives the same verdicts by the same steps.
    pub fingerprint: u32,
    /// That of format version 1, which also changes with every other API and outcome of the crate.
    pub crate_fingerprint: u32,
    pub stable: StableIds,
    /// For each state, a Bloom filter of [`key_bits`]: the calls that a body which starts there may not make once it
    /// has ended well. All ones if it cannot end in `..`.
    pub guarded: &'static [u64],
    pub may_abort: bool,
    pub start: StateId,
    pub states: &'static [State],
    /// Call transitions, keyed by [`call_key`].
    pub calls: phf::Map<u32, Edge>,
    /// Return transitions: for each site its cases, the more specific first.
    pub sites: &'static [&'static [Case]],
    pub blocks: &'static [Block],
    /// Its `par first` blocks, in their stable order.
    pub firsts: &'static [BlockId],
    pub ties: &'static [Ties],
}

#[derive(Clone, Debug, Default)]
pub struct State {
    /// A body or a branch may end here.
    pub ends: bool,
    /// It may end here once blocks that may be empty are passed over.
    pub may_end: bool,
    /// Some execution leads from here to an end.
    pub live: bool,
    /// Every execution does, as after `{ .. }`.
    pub free: bool,
    /// A Bloom filter of the APIs with an edge from here, which spares most look-ups that would miss.
    pub named: u64,
    /// Fork transitions.
    pub forks: &'static [BlockId],
    /// The nearest next block that ends in `..`.
    pub open: Option<BlockId>,
    /// The arm that a branch in this state belongs to.
    pub arm: Option<u8>,
    /// Its index in [`Block::points`], if the branch can make another call.
    pub point: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edge {
    /// Where the callee's body starts.
    pub entry: StateId,
    pub site: SiteId,
    pub route: Route,
    /// The step names this API: it is no wildcard.
    pub vouches: bool,
    /// No call can match here and go on to an end.
    pub doomed: bool,
    /// Every call with the right values matches here and completes its branch.
    pub certain: bool,
    pub ties: Option<TiesId>,
}

/// The forks and joins before a call, which a sidecar cannot see and the compiler has read off the policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// None: this is a call transition of the SP-VPA itself.
    Direct,
    /// Blocks that stay empty.
    Skip,
    /// Any blocks that stay empty, then the fork of this one.
    Fork(BlockId),
    /// From a block's fork state: the call continues a branch that waits at this point.
    Continue(u8),
}

#[derive(Clone, Copy, Debug)]
pub struct Case {
    /// `None` is any outcome.
    pub outcome: Option<OutcomeId>,
    pub next: StateId,
}

#[derive(Clone, Debug)]
pub struct Block {
    /// Where every branch starts.
    pub fork: StateId,
    /// Where the body goes on when the counts hold.
    pub join: StateId,
    pub open: bool,
    /// Its counts can hold, and the body can end after it.
    pub live: bool,
    pub arms: &'static [Arm],
    pub points: &'static [StateId],
    /// The set of points at which values tell the waiting branches apart.
    pub keyed: u32,
}

#[derive(Clone, Debug)]
pub struct Arm {
    /// The arm as the user wrote it.
    pub text: &'static str,
    pub min: u32,
    pub max: Option<u32>,
    /// Branches count once for each value of this name.
    pub by: Option<&'static str>,
}

/// What a return transition makes of an answer.
#[derive(Clone, Copy, Debug)]
pub enum Return {
    To(Case),
    WrongOutcome,
    /// What is known of the answer does not decide between the cases.
    Unknown,
}

pub const fn call_key(state: StateId, api: ApiId) -> u32 {
    (state.0 as u32) << 16 | api.0 as u32
}

pub const fn split_call_key(key: u32) -> (StateId, ApiId) {
    (StateId((key >> 16) as u16), ApiId(key as u16))
}

/// An API's two bits in [`Policy::guarded`].
pub const fn key_bits(key: u32) -> u64 {
    1 << (key % 64) | 1 << (key / 64 % 64)
}

/// One sort of id, in both directions.
#[derive(Clone, Copy, Debug)]
pub struct Renumbering {
    pub stable: &'static [u16],
    pub own: &'static [u16],
}

/// See [`crate::numbering`].
#[derive(Clone, Copy, Debug)]
pub struct StableIds {
    pub states: Renumbering,
    pub sites: Renumbering,
    pub blocks: Renumbering,
    /// For each block, its arms and its points in their stable order.
    pub arms: &'static [&'static [u8]],
    pub points: &'static [&'static [u8]],
}

impl StableIds {
    const NONE: Renumbering = Renumbering { stable: &[], own: &[] };
    pub const EMPTY: Self = Self { states: Self::NONE, sites: Self::NONE, blocks: Self::NONE, arms: &[], points: &[] };
}

impl Block {
    pub fn arm(&self, index: u8) -> &'static Arm {
        static DEAD: Arm = Arm { text: "", min: 0, max: None, by: None };
        self.arms.get(usize::from(index)).unwrap_or(&DEAD)
    }
}

impl Arm {
    /// The paper's κ: counts above it need not be told apart.
    pub fn kappa(&self) -> u32 {
        self.max.map_or(self.min, |max| max.saturating_add(1))
    }

    pub fn exceeded_by(&self, count: u32) -> bool {
        self.max.is_some_and(|max| count > max)
    }
}

impl Policy {
    pub const EMPTY: Self = Self {
        name: "",
        fingerprint: 0,
        crate_fingerprint: 0,
        stable: StableIds::EMPTY,
        guarded: &[],
        may_abort: false,
        start: StateId(0),
        states: &[],
        calls: phf::Map::new(),
        sites: &[],
        blocks: &[],
        firsts: &[],
        ties: &[],
    };

    pub fn state(&self, id: StateId) -> &'static State {
        static DEAD: State = State {
            ends: false,
            may_end: false,
            live: false,
            free: false,
            named: 0,
            forks: &[],
            open: None,
            arm: None,
            point: None,
        };
        self.states.get(id.index()).unwrap_or(&DEAD)
    }

    pub fn block(&self, id: BlockId) -> &'static Block {
        const NOWHERE: StateId = StateId(u16::MAX);
        static DEAD: Block =
            Block { fork: NOWHERE, join: NOWHERE, open: false, live: false, arms: &[], points: &[], keyed: 0 };
        self.blocks.get(id.index()).unwrap_or(&DEAD)
    }

    pub fn cases(&self, site: SiteId) -> &'static [Case] {
        self.sites.get(site.index()).copied().unwrap_or_default()
    }

    /// The arm of each of a site's cases. They differ where arms differ in their outcome alone.
    pub fn arms_of(&self, site: SiteId) -> impl Iterator<Item = u8> {
        self.cases(site).iter().filter_map(|case| self.state(case.next).arm)
    }

    /// The arm that a call belongs to, if that does not depend on its outcome.
    pub fn only_arm(&self, site: SiteId) -> Option<u8> {
        let first = self.arms_of(site).next()?;
        self.arms_of(site).all(|arm| arm == first).then_some(first)
    }

    pub fn has_values(&self) -> bool {
        extras::are_used() && !self.ties.is_empty()
    }

    pub fn ties(&self, edge: Edge) -> Option<&'static Ties> {
        self.ties.get(edge.ties.filter(|_| extras::are_used())?.index())
    }

    /// The `par first` block, among this set of them, that has an arm for `api`.
    pub fn first_with(&self, among: u32, api: ApiId) -> Option<(BlockId, Edge)> {
        let firsts = self.firsts.iter().enumerate().filter(|(index, _)| among >> index & 1 == 1);
        firsts.map(|(_, &id)| id).find_map(|id| Some((id, self.edge(self.block(id).fork, api)?)))
    }

    /// The edge that a call of `api` takes from `state`, by any route.
    pub fn edge(&self, state: StateId, api: ApiId) -> Option<Edge> {
        if self.state(state).named & api.bit() == 0 {
            return None;
        }
        self.calls.get(&call_key(state, api)).copied()
    }

    /// The call transition: the next state and the stack symbol.
    pub fn call(&self, state: StateId, api: ApiId) -> Option<(StateId, SiteId)> {
        self.edge(state, api).filter(|edge| edge.route == Route::Direct).map(|edge| (edge.entry, edge.site))
    }

    /// The return transition, for a body that has ended where it may.
    pub fn ret(&self, site: SiteId, answer: Answer) -> Return {
        for case in self.cases(site) {
            match case.outcome.map_or(Some(true), |outcome| answer.is(outcome)) {
                Some(true) => return Return::To(*case),
                Some(false) => {}
                None => return Return::Unknown,
            }
        }
        Return::WrongOutcome
    }

    /// The fork transition: each block that can start here, with the state of its branches.
    pub fn fork(&self, state: StateId) -> impl Iterator<Item = (BlockId, StateId)> {
        self.state(state).forks.iter().map(|&block| (block, self.block(block).fork))
    }

    /// The join transition, on the states in which the branches ended; `None` is a branch in the sink.
    pub fn join(&self, block: BlockId, branches: impl Iterator<Item = Option<StateId>>) -> Option<StateId> {
        let block = self.block(block);
        let mut counts = [0u32; MAX_ARMS];
        for branch in branches {
            match branch.map(|state| self.state(state)).filter(|state| state.ends).and_then(|state| state.arm) {
                Some(arm) => {
                    let count = counts.get_mut(usize::from(arm))?;
                    *count = block.arms.get(usize::from(arm))?.kappa().min(*count + 1);
                }
                None if block.open => {}
                None => return None,
            }
        }
        let holds = |(arm, count): (&Arm, u32)| count >= arm.min && !arm.exceeded_by(count);
        block.arms.iter().zip(counts).all(holds).then_some(block.join)
    }
}
