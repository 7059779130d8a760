//! A frame and its ledger as bytes, for the slot record. `docs/formats.md` has the layout.

use super::Kind;
use super::counts::Tally;
use super::frame::{Frame, Place};
use super::ledger::{Kept, Ledger, Mark};
use super::values::{Digest, Salt, Scope};
use crate::bytes::Reader;
use crate::extras;
use crate::numbering::{Id, Numbering};
use crate::tables::{MAX_ARMS, MAX_KEPT, MAX_POINTS, MAX_VARIABLES, Policy, StateId};

pub const MAX_FRAME_BYTES: usize = 13 + 12 * MAX_ARMS + 4 * MAX_POINTS;
pub const MAX_SCOPE_BYTES: usize = 17 + 8 * MAX_VARIABLES;
pub const MAX_LEDGER_BYTES: usize = MAX_SCOPE_BYTES + 10 * MAX_KEPT;
const NOT_ABORTING: u8 = 0xff;

impl Frame {
    pub fn encode(&self, policy: &Policy, numbering: Numbering, ledger: Option<&Ledger>, mut write: impl FnMut(&[u8])) {
        let (tag, id) = match self.place {
            Place::At(state) => (0, state.write(policy, numbering)),
            Place::Awaiting(site) => (1, site.write(policy, numbering)),
            Place::In(block) => (2, block.write(policy, numbering)),
            Place::Unknown => (3, 0),
            Place::Failed(kind) => (4, kind as u16),
        };
        let losses = match numbering {
            // Version 1 knows only one sort of loss.
            Numbering::Own => u8::from(self.lost || self.unconfirmed),
            Numbering::Stable => {
                u8::from(self.lost) | u8::from(self.unconfirmed) << 1 | u8::from(self.counts.any_lost) << 2
            }
        };
        let [low, high] = id.to_le_bytes();
        write(&[tag, low, high, losses, self.aborting.map_or(NOT_ABORTING, |kind| kind as u8)]);
        write(&self.out.to_le_bytes());
        if extras::are_used() && !policy.firsts.is_empty() {
            write(&self.firsts.to_le_bytes());
        }
        if let Some([arms, points]) = self.block().map(|block| numbering.orders(policy, block)) {
            for tally in arms.filter_map(|arm| self.counts.arms.get(arm)) {
                [tally.bound, tally.matched, tally.unsure].iter().for_each(|count| write(&count.to_le_bytes()));
            }
            points.filter_map(|point| self.counts.idle.get(point)).for_each(|idle| write(&idle.to_le_bytes()));
        }
        if let Some(ledger) = ledger.filter(|_| policy.has_values()) {
            ledger.scope.encode(&mut write);
            for (kept, block) in ledger.kept.iter().filter_map(|kept| Some((kept, self.block()?))) {
                let rank = order_of(kept.mark, numbering.orders(policy, block))
                    .position(|index| index == usize::from(kept.index));
                write(&[kept.mark as u8, rank.unwrap_or(0) as u8]);
                write(&kept.digest.0.to_le_bytes());
            }
        }
    }

    pub fn decode(policy: &Policy, numbering: Numbering, bytes: &[u8], ledger: Option<&mut Ledger>) -> Option<Self> {
        let mut bytes = Reader(bytes);
        let mut frame = Self::new(StateId::default());
        frame.place = match (bytes.u8()?, bytes.u16()?) {
            (0, id) => Place::At(Id::read(id, policy, numbering)),
            (1, id) => Place::Awaiting(Id::read(id, policy, numbering)),
            (2, id) => Place::In(Id::read(id, policy, numbering)),
            (3, _) => Place::Unknown,
            (4, kind) => Place::Failed(*Kind::ALL.get(usize::from(kind))?),
            _ => return None,
        };
        let losses = bytes.u8()?;
        (frame.lost, frame.unconfirmed) = (losses & 1 != 0, losses & 2 != 0);
        frame.counts.any_lost = losses & 4 != 0 || numbering == Numbering::Own;
        frame.aborting = Kind::ALL.get(usize::from(bytes.u8()?)).copied();
        frame.out = bytes.u32()?;
        if extras::are_used() && !policy.firsts.is_empty() {
            frame.firsts = bytes.u32()?;
        }
        if let Some([arms, points]) = frame.block().map(|block| numbering.orders(policy, block)) {
            for arm in arms {
                *frame.counts.arms.get_mut(arm)? =
                    Tally { bound: bytes.u32()?, matched: bytes.u32()?, unsure: bytes.u32()? };
            }
            for point in points {
                *frame.counts.idle.get_mut(point)? = bytes.u32()?;
            }
        }
        if let Some(ledger) = ledger.filter(|_| policy.has_values()) {
            ledger.restart(Scope::decode(&mut bytes)?);
            while let Some([mark, rank]) = bytes.array() {
                let mark = *Mark::ALL.get(usize::from(mark))?;
                let index = order_of(mark, numbering.orders(policy, frame.block()?)).nth(rank.into())? as u8;
                ledger.add(Kept { mark, index, digest: Digest(bytes.u64()?) })?;
            }
        }
        bytes.0.is_empty().then_some(frame)
    }
}

fn order_of<T>(mark: Mark, [arms, points]: [T; 2]) -> T {
    if mark == Mark::Waiting { points } else { arms }
}

impl Scope {
    pub(crate) fn encode(&self, write: &mut dyn FnMut(&[u8])) {
        let is_bound = |digest: &&Digest| **digest != Digest::NONE;
        write(&self.salt.0);
        write(&[self.variables.iter().rev().fold(0, |set, digest| set << 1 | u8::from(is_bound(&digest)))]);
        self.variables.iter().filter(is_bound).for_each(|digest| write(&digest.0.to_le_bytes()));
    }

    pub(crate) fn decode(bytes: &mut Reader) -> Option<Self> {
        let (mut scope, bound) = (Self::new(Salt(bytes.array()?)), bytes.u8()?);
        for (_, digest) in scope.variables.iter_mut().enumerate().filter(|(index, _)| bound >> index & 1 == 1) {
            *digest = Digest(bytes.u64()?);
        }
        Some(scope)
    }
}
