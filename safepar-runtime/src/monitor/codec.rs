//! A frame as bytes, for the slot record. `docs/formats.md` has the layout.

use super::Kind;
use super::counts::Tally;
use super::frame::{Frame, Place};
use crate::bytes::Reader;
use crate::numbering::{Id, Numbering};
use crate::tables::{MAX_ARMS, MAX_POINTS, Policy, StateId};

pub const MAX_FRAME_BYTES: usize = 9 + 12 * MAX_ARMS + 4 * MAX_POINTS;
const NOT_ABORTING: u8 = 0xff;

impl Frame {
    pub fn encode(&self, policy: &Policy, numbering: Numbering, mut write: impl FnMut(&[u8])) {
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
        if let Some([arms, points]) = self.block().map(|block| numbering.orders(policy, block)) {
            for tally in arms.filter_map(|arm| self.counts.arms.get(arm)) {
                [tally.bound, tally.matched, tally.unsure].iter().for_each(|count| write(&count.to_le_bytes()));
            }
            points.filter_map(|point| self.counts.idle.get(point)).for_each(|idle| write(&idle.to_le_bytes()));
        }
    }

    pub fn decode(policy: &Policy, numbering: Numbering, bytes: &[u8]) -> Option<Self> {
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
        if let Some([arms, points]) = frame.block().map(|block| numbering.orders(policy, block)) {
            for arm in arms {
                *frame.counts.arms.get_mut(arm)? =
                    Tally { bound: bytes.u32()?, matched: bytes.u32()?, unsure: bytes.u32()? };
            }
            for point in points {
                *frame.counts.idle.get_mut(point)? = bytes.u32()?;
            }
        }
        bytes.0.is_empty().then_some(frame)
    }
}
