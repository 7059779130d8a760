//! A call is judged as the API that its caller asked for. The mesh may deliver it to another, which a ban still covers.

use super::counts::count_fault;
use super::{Allowed, Digest, Fault, Kind, Particulars, Scope};
use crate::tables::{ApiId, BlockId, Policy, Route, SiteId, StateId, Ties};

/// Where the caller's body was when it made a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    At(StateId),
    In(BlockId),
}

/// The step that took a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Taken {
    pub entry: StateId,
    pub site: SiteId,
    /// It is no wildcard.
    pub named: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ban {
    /// The wildcard does not take this API, so the step does not match.
    Excluded(Fault),
    /// An arm allows no such call, so the whole block fails, even if it is open.
    Forbidden(Fault),
}

impl Policy {
    fn origin_state(&self, origin: Origin) -> StateId {
        match origin {
            Origin::At(state) => state,
            Origin::In(block) => self.block(block).fork,
        }
    }

    /// Whether a call of `api` would have been the same step, and if so whether that names it.
    pub fn takes_alike(&self, origin: Origin, taken: Taken, api: ApiId) -> Option<bool> {
        let edge = self.edge(self.origin_state(origin), api)?;
        ((edge.entry, edge.site) == (taken.entry, taken.site)).then_some(edge.vouches)
    }

    /// Whether [`Self::ban`] can object to a call that this block's `..` has taken.
    pub fn forbids_any(&self, block: BlockId) -> bool {
        self.block(block).arms.iter().any(|arm| arm.max == Some(0))
    }

    /// What is wrong with a call turning out to be of `api`. `taken` is `None` if `..` took it.
    pub fn ban(&self, origin: Origin, taken: Option<Taken>, api: ApiId, call: &dyn Particulars) -> Option<Ban> {
        let state = self.origin_state(origin);
        if let (Origin::In(id), Some(edge)) = (origin, self.edge(state, api))
            && let Some(arm) = self.only_arm(edge.site)
        {
            // Only the caller knows what came before the call, so with no variable bound this can compare only constants.
            let may_differ = |ties: &Ties| {
                let tied = Scope::default().tie(ties, call);
                tied.is_unsure || tied.failure.is_some_and(|(_, found)| found != Digest::CONFLICTING)
            };
            let is_callers = matches!(edge.route, Route::Continue(_))
                || self.ties(edge).is_some_and(|ties| ties.compare() && may_differ(ties));
            let block = self.block(id);
            if (!block.open || (edge.certain && !is_callers)) && block.arm(arm).max == Some(0) {
                return Some(Ban::Forbidden(count_fault(id, arm, 1)));
            }
        }
        let excluded = taken.is_some_and(|taken| !taken.named && self.takes_alike(origin, taken, api).is_none());
        excluded.then_some(Ban::Excluded(Fault { kind: Kind::UnexpectedCall, allowed: Allowed::Steps(state) }))
    }
}
