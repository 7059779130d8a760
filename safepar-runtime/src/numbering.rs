//! Ids that two builds agree on. A policy's own ids follow the order of its source, so they would not survive an edit
//! that changes no verdict.

pub use crate::bytes::Fnv;

use crate::tables::{BlockId, Policy, SiteId, StateId};

/// The ids in a header or a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Numbering {
    /// As in format version 1. They go with [`Policy::crate_fingerprint`].
    Own,
    Stable,
}

/// An id of a policy's tables.
pub trait Id: Copy {
    fn write(self, policy: &Policy, numbering: Numbering) -> u16;
    /// A number that is out of range gives an id that is, which the tables read as dead.
    fn read(number: u16, policy: &Policy, numbering: Numbering) -> Self;
}

fn translate(table: &[u16], number: u16, numbering: Numbering) -> u16 {
    match numbering {
        Numbering::Own => number,
        Numbering::Stable => table.get(usize::from(number)).copied().unwrap_or(u16::MAX),
    }
}

macro_rules! ids {
    ($($id:ident: $field:ident),*) => {$(
        impl Id for $id {
            fn write(self, policy: &Policy, numbering: Numbering) -> u16 {
                translate(policy.stable.$field.stable, self.0, numbering)
            }

            fn read(number: u16, policy: &Policy, numbering: Numbering) -> Self {
                Self(translate(policy.stable.$field.own, number, numbering))
            }
        }
    )*};
}

ids!(StateId: states, SiteId: sites, BlockId: blocks);

impl Numbering {
    pub fn fingerprint(self, policy: &Policy) -> u32 {
        if self == Self::Own { policy.crate_fingerprint } else { policy.fingerprint }
    }

    /// The indices of a block's arms, and of its points, in the order in which they are written.
    pub fn orders(self, policy: &Policy, id: BlockId) -> [impl Iterator<Item = usize>; 2] {
        let block = policy.block(id);
        [(policy.stable.arms, block.arms.len()), (policy.stable.points, block.points.len())].map(|(orders, length)| {
            let order = orders.get(id.index()).copied().filter(|_| self == Self::Stable).unwrap_or_default();
            (0..length).map(move |place| order.get(place).map_or(place, |&index| index.into()))
        })
    }
}
