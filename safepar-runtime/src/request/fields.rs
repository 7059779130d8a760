//! Header maps. Names are in lower case.

/// A header map, however a host keeps it.
pub trait Fields {
    /// They are asked for in order. `offset` starts at 0, and is for a map that must know where the last one ended.
    fn field(&self, index: usize, offset: &mut usize) -> Option<(&[u8], &[u8])>;
}

impl<Name: AsRef<[u8]>, Value: AsRef<[u8]>> Fields for &[(Name, Value)] {
    fn field(&self, index: usize, _: &mut usize) -> Option<(&[u8], &[u8])> {
        self.get(index).map(|(name, value)| (name.as_ref(), value.as_ref()))
    }
}

const NO_FIELDS: &[(&str, &str)] = &[];

#[derive(Clone, Copy)]
pub struct Headers<'a>(pub &'a dyn Fields);

impl<'a> Headers<'a> {
    pub const NONE: Self = Self(&NO_FIELDS);

    pub fn pairs(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let mut offset = 0;
        (0..).map_while(move |index| self.0.field(index, &mut offset))
    }

    pub fn values(self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.pairs().filter(move |(found, _)| *found == name.as_bytes()).map(|(_, value)| value)
    }

    /// The members of a comma-separated list, over all headers of this name.
    pub fn members(self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        let members = self.values(name).flat_map(|value| value.split(|&byte| byte == b','));
        members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
    }
}
