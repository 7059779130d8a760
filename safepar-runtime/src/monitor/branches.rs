//! The branches of a block, as their calls start and return.

use super::counts::Counted;
use super::frame::{Frame, Judged, Step, Ticket, Watch};
use super::ledger::{Kept, Ledger, Mark};
use super::values::{Digest, Tied};
use super::{Ending, Fault, Origin};
use crate::extras;
use crate::tables::{Block, BlockId, Edge, Policy, Route, StateId, Test};

/// The body of a branch that cannot count: no call matches in it, so it vouches for none.
const VOID: StateId = StateId(u16::MAX);

fn is_bounded(policy: &Policy, block: &Block, edge: Edge) -> bool {
    policy.arms_of(edge.site).any(|arm| block.arm(arm).max.is_some())
}

/// What is wrong with a branch's values, and whether an open block may pass it over for that.
fn objection(policy: &Policy, block: &Block, edge: Edge, call: &Judged, tied: Option<&Tied>) -> Option<(Fault, bool)> {
    // Giving a value twice must not be a way around an upper bound.
    let may_pass = |is_ambiguous| block.open && !(is_ambiguous && is_bounded(policy, block, edge));
    if call.is_doubtful && edge.vouches {
        return Some((Fault::TWO_READINGS, may_pass(true)));
    }
    let counts_by = |&(_, found): &(_, Digest)| {
        matches!(found, Digest::MISSING | Digest::CONFLICTING) && !may_pass(found == Digest::CONFLICTING)
    };
    let failure = tied?.failure.or(tied?.by.filter(counts_by))?;
    Some((Fault::value(failure), may_pass(failure.1 == Digest::CONFLICTING)))
}

impl Frame {
    /// Whether a call by this route has a branch to belong to, as far as counts can tell.
    pub(super) fn finds_branch(&self, route: Route) -> bool {
        let Route::Continue(point) = route else { return true };
        self.counts.idle.get(usize::from(point)).is_some_and(|&idle| idle > 0)
    }

    /// A call starts as a branch, or as the next call of one.
    pub(super) fn branch(
        &mut self,
        policy: &Policy,
        id: BlockId,
        edge: Edge,
        call: &mut Judged,
    ) -> Result<Step, Fault> {
        let block = policy.block(id);
        if edge.doomed && !block.open {
            return Err(self.unexpected(policy));
        }
        let mut watch = Watch::new(Origin::In(id), edge, block.open);
        if extras::are_used() {
            watch.ticket.first = policy.firsts.contains(&id).then_some(id);
            match self.tie_branch(policy, (id, edge), watch, call)? {
                Some(tied) => watch = tied,
                None => return Ok(Step::Ignore),
            }
        }
        // A straggler of a block that the body has left changes nothing.
        if self.block() != Some(id) {
            return Ok(Step::Watch(watch));
        }
        self.out = self.out.saturating_add(watch.ticket.first.is_none().into());
        if watch.ticket.is_void {
            return Ok(Step::Watch(watch));
        }
        if let Route::Continue(point) = edge.route
            && let Some(idle) = self.counts.idle.get_mut(usize::from(point))
        {
            *idle = idle.saturating_sub(1);
        }
        if let Some(arm) = policy.only_arm(edge.site) {
            // In a closed block every branch must count, so it is held against the bound as soon as it starts.
            let is_new = !matches!(edge.route, Route::Continue(_)) || block.arm(arm).by.is_some();
            let binds = if block.open { edge.certain && !watch.ticket.is_unsure } else { is_new };
            if binds {
                self.counts.bind(
                    policy,
                    Counted { block: id, arm, by: watch.ticket.by },
                    call.ledger.as_deref_mut(),
                )?;
            }
            watch.ticket.counted = binds || !block.open;
        }
        Ok(Step::Watch(watch))
    }

    /// `None` if the call continues no branch, and `..` takes it.
    fn tie_branch(
        &mut self,
        policy: &Policy,
        (id, edge): (BlockId, Edge),
        mut watch: Watch,
        call: &mut Judged,
    ) -> Result<Option<Watch>, Fault> {
        let (block, tied) = (policy.block(id), call.tie(policy, edge));
        match objection(policy, block, edge, call, tied.as_ref().map(|(_, tied)| tied)) {
            Some((fault, false)) => return Err(fault),
            Some(_) if matches!(edge.route, Route::Continue(_)) => return Ok(None),
            Some((fault, true)) => {
                let ticket = Ticket { is_void: true, ..watch.ticket };
                return Ok(Some(Watch { entry: VOID, vouches: false, ticket, void: Some(fault.allowed), ..watch }));
            }
            None => {}
        }
        let (Some((ties, tied)), Some(ledger)) = (tied, call.ledger.as_deref_mut()) else { return Ok(Some(watch)) };
        let mut is_unsure = tied.is_unsure;
        if let (Route::Continue(index), 1..) = (edge.route, ties.continues) {
            let (wanted, waiting) =
                (tied.scope.key(ties.continues), |digest| Kept { mark: Mark::Waiting, index, digest });
            // Once a branch's value is unknown, any call may be its next.
            let is_blurred = wanted == Digest::UNKNOWN || ledger.has(waiting(Digest::UNKNOWN));
            let recalled = ties.checks.iter().find(|check| matches!(check.test, Test::Recalls(_)));
            match (wanted.is_value() && ledger.remove(waiting(wanted)), recalled) {
                (true, _) => {}
                _ if is_blurred => is_unsure = true,
                (_, Some(check)) if !block.open => return Err(Fault::value((check, wanted))),
                _ => return Ok(None),
            }
        }
        let by = tied.by.map_or(Digest::NONE, |(_, found)| found);
        self.lost |= (is_unsure || by == Digest::UNKNOWN) && !block.open;
        watch.ticket = Ticket { is_unsure, leaves: tied.scope.key(ties.leaves), by, ..watch.ticket };
        Ok(Some(Watch { vouches: watch.vouches && !is_unsure, scope: Some(tied.scope.only(ties.passes)), ..watch }))
    }

    /// A call of the current block has matched, and leads to `next`.
    pub(super) fn arrive_in(
        &mut self,
        policy: &Policy,
        (id, next): (BlockId, StateId),
        ticket: Ticket,
        mut ledger: Option<&mut Ledger>,
    ) -> Result<(), Fault> {
        let (block, next) = (policy.block(id), policy.state(next));
        let counted = Counted { block: id, arm: next.arm.unwrap_or(0), by: ticket.by };
        if let Some(index) = next.point {
            self.counts.idle.get_mut(usize::from(index)).into_iter().for_each(|idle| *idle = idle.saturating_add(1));
            if let Some(ledger) = ledger.as_deref_mut().filter(|_| extras::are_used() && block.keyed >> index & 1 == 1)
            {
                ledger.add(Kept { mark: Mark::Waiting, index, digest: ticket.leaves }).ok_or(Fault::TOO_MANY_VALUES)?;
            }
            if block.arm(counted.arm).by.is_none() {
                return Ok(());
            }
        }
        self.counts.add(policy, counted, Mark::Matched, ledger.as_deref_mut())?;
        if ticket.counted { Ok(()) } else { self.counts.bind(policy, counted, ledger) }
    }

    /// A call of the current block, which is open, has ended in a way that was not confirmed.
    pub(super) fn lose_branch(
        &mut self,
        policy: &Policy,
        (block, ticket): (BlockId, Ticket),
        ending: Ending,
        may_be_of: impl Fn(u8) -> bool,
        mut ledger: Option<&mut Ledger>,
    ) -> Result<(), Fault> {
        let arms = policy.arms_of(ticket.site).filter(|&arm| may_be_of(arm)).fold(0, |set, arm| set | 1 << (arm % 64));
        for arm in crate::tables::members(arms) {
            self.counts.any_lost |= ending == Ending::Lost;
            self.counts.add(
                policy,
                Counted { block, arm: arm as u8, by: ticket.by },
                Mark::Unsure,
                ledger.as_deref_mut(),
            )?;
        }
        Ok(())
    }
}
