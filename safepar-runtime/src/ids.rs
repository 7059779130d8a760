//! Indices into the tables.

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
    TiesId(u16);
}

impl ApiId {
    /// A call that matches no `api`.
    pub const UNNAMED: Self = Self(u16::MAX);

    /// This API's bit in [`crate::tables::State::named`].
    pub const fn bit(self) -> u64 {
        1 << (self.0 % 64)
    }
}
