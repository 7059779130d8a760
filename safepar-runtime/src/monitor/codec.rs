//! A frame as bytes, for the slot record. `docs/formats.md` has the layout.

use super::Kind;
use super::counts::Tally;
use super::frame::{Frame, Place};
use crate::bytes::Reader;
use crate::tables::{BlockId, MAX_ARMS, MAX_POINTS, Policy, SiteId, StateId};

pub const MAX_FRAME_BYTES: usize = 9 + 12 * MAX_ARMS + 4 * MAX_POINTS;
const NOT_ABORTING: u8 = 0xff;

impl Frame {
    pub fn encode(&self, policy: &Policy, mut write: impl FnMut(&[u8])) {
        let (tag, id) = match self.place {
            Place::At(state) => (0, state.0),
            Place::Awaiting(site) => (1, site.0),
            Place::In(block) => (2, block.0),
            Place::Unknown => (3, 0),
            Place::Failed(kind) => (4, kind as u16),
        };
        let [low, high] = id.to_le_bytes();
        write(&[tag, low, high, self.lost.into(), self.aborting.map_or(NOT_ABORTING, |kind| kind as u8)]);
        write(&self.out.to_le_bytes());
        if let Some(block) = self.block().map(|block| policy.block(block)) {
            let tallies = self.counts.arms.iter().take(block.arms.len());
            let counts = tallies.flat_map(|tally| [tally.bound, tally.matched, tally.unsure]);
            counts
                .chain(self.counts.idle.iter().take(block.points.len()).copied())
                .for_each(|count| write(&count.to_le_bytes()));
        }
    }

    pub fn decode(policy: &Policy, bytes: &[u8]) -> Option<Self> {
        let mut bytes = Reader(bytes);
        let mut frame = Self::new(StateId::default());
        frame.place = match (bytes.u8()?, bytes.u16()?) {
            (0, id) => Place::At(StateId(id)),
            (1, id) => Place::Awaiting(SiteId(id)),
            (2, id) => Place::In(BlockId(id)),
            (3, _) => Place::Unknown,
            (4, kind) => Place::Failed(*Kind::ALL.get(usize::from(kind))?),
            _ => return None,
        };
        frame.lost = bytes.u8()? != 0;
        frame.aborting = Kind::ALL.get(usize::from(bytes.u8()?)).copied();
        frame.out = bytes.u32()?;
        if let Some(block) = frame.block().map(|block| policy.block(block)) {
            for tally in frame.counts.arms.iter_mut().take(block.arms.len()) {
                *tally = Tally { bound: bytes.u32()?, matched: bytes.u32()?, unsure: bytes.u32()? };
            }
            for idle in frame.counts.idle.iter_mut().take(block.points.len()) {
                *idle = bytes.u32()?;
            }
        }
        bytes.0.is_empty().then_some(frame)
    }
}
