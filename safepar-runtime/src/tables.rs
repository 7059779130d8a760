//! The static tables that `safepar!` emits, and the four transition functions of the SP-VPA over them.
//!
//! The automaton is that of "SafePar: Monitoring Asynchrony in Microservices" by Grewal, Godfrey, Hsu and Mathur.
//! A missing transition stands for its sink. Ids also arrive in headers and records, so an id that is out of range
//! reads as a dead entry.

use crate::numbering::StableIds;
use crate::outcome::{Answer, Outcome};
use crate::request::PathPattern;

/// Policies and protected APIs in one crate: a set of them is a `u64`.
pub const MAX_POLICIES: usize = 64;
/// Arms in one block.
pub const MAX_ARMS: usize = 32;
/// Points in one block at which a branch of several calls can wait for its next call.
pub const MAX_POINTS: usize = 32;
/// Outcomes, `ok` and `err` included: a set of them is a `u32`.
pub const MAX_OUTCOMES: usize = 32;

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident($repr:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $repr);

        impl $name {
            pub const fn index(self) -> usize {
                self.0 as usize
            }
        }
    )*};
}

ids! {
    ApiId(u16);
    OutcomeId(u8);
    StateId(u16);
    /// A stack symbol: the place in a body that a call returns to.
    SiteId(u16);
    BlockId(u16);
}

impl ApiId {
    /// A call that matches no `api`.
    pub const UNNAMED: Self = Self(u16::MAX);

    /// This API's bit in [`State::named`].
    pub const fn bit(self) -> u64 {
        1 << (self.0 % 64)
    }
}

/// Everything that one `safepar!` declares.
#[derive(Debug)]
pub struct Rules {
    pub apis: &'static [Api],
    /// The APIs of each service, the more specific first.
    pub services: phf::Map<&'static str, &'static [ApiId]>,
    pub outcomes: &'static [Outcome],
    pub policies: &'static [Policy],
    /// The name that each `protect` is reported under.
    pub protections: &'static [&'static str],
    pub ignore_unnamed: bool,
    /// Some protected API has no sidecar, so every call must be looked at by its caller's.
    pub protects_external: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Api {
    pub name: &'static str,
    /// A hash of the requests that it matches, by which two builds of a crate know it for the same API. Never 0.
    pub key: u32,
    pub service: &'static str,
    pub namespace: Option<&'static str>,
    pub method: Option<&'static str>,
    pub path: Option<PathPattern>,
    pub span: Option<&'static str>,
    pub external: bool,
    /// Its body goes on until its response ends.
    pub streams: bool,
    pub ignored: bool,
    /// Only its span name tells it from another API, so no sidecar can recognise it.
    pub traces_only: bool,
    /// An index into [`Rules::protections`].
    pub protection: Option<u8>,
    /// The set of policies whose runs start here.
    pub root_of: u64,
    /// The set of policies that tell it from an unnamed call.
    pub known_to: u64,
}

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
    /// Every call matches here and completes its branch.
    pub certain: bool,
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
}

#[derive(Clone, Debug)]
pub struct Arm {
    /// The arm as the user wrote it.
    pub text: &'static str,
    pub min: u32,
    pub max: Option<u32>,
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

/// The indices in a set of policies, lowest first.
pub fn members(mut set: u64) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(lowest)
    })
}

impl Rules {
    pub const EMPTY: Self = Self {
        apis: &[],
        services: phf::Map::new(),
        outcomes: &[],
        policies: &[],
        protections: &[],
        ignore_unnamed: false,
        protects_external: false,
    };

    pub fn api(&self, id: ApiId) -> Option<&'static Api> {
        self.apis.get(id.index())
    }

    /// Every API, then [`ApiId::UNNAMED`].
    pub fn alphabet(&self) -> impl Iterator<Item = ApiId> + Clone + use<> {
        (0..self.apis.len() as u16).map(ApiId).chain([ApiId::UNNAMED])
    }

    pub fn is_ignored(&self, id: ApiId) -> bool {
        self.api(id).map_or(self.ignore_unnamed, |api| api.ignored)
    }

    pub fn is_external(&self, id: ApiId) -> bool {
        self.api(id).is_some_and(|api| api.external)
    }

    /// 0 for an unnamed call.
    pub fn key(&self, id: ApiId) -> u32 {
        self.api(id).map_or(0, |api| api.key)
    }

    pub fn root_of(&self, id: ApiId) -> u64 {
        self.api(id).map_or(0, |api| api.root_of)
    }

    /// The names that verdicts are reported under: the policies, then the protections.
    pub fn subjects(&self) -> impl Iterator<Item = &'static str> + Clone + use<> {
        self.policies.iter().map(|policy| policy.name).chain(self.protections.iter().copied())
    }

    /// The index in [`Self::subjects`] of the protection of this API.
    pub fn protection(&self, id: ApiId) -> Option<usize> {
        Some(self.policies.len() + usize::from(self.api(id)?.protection?))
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
        static DEAD: Block = Block { fork: NOWHERE, join: NOWHERE, open: false, live: false, arms: &[], points: &[] };
        self.blocks.get(id.index()).unwrap_or(&DEAD)
    }

    pub fn cases(&self, site: SiteId) -> &'static [Case] {
        self.sites.get(site.index()).copied().unwrap_or_default()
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
