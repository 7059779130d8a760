//! Compare-and-swap on shared data, around the ways in which Envoy's differs from the usual.

use crate::bytes::Fixed;
use crate::filter::host::SharedData;

/// Every failed try is another worker's success, so this is only reached if the host refuses writes altogether.
const MAX_TRIES: usize = 10_000;

/// The version to write an absent key with. 0 would overwrite another worker's first write; this one never matches.
const CREATE_ONLY: u32 = u32::MAX;

/// Numbered keys under one prefix. Keys are never deleted, so owners use a bounded range of numbers.
pub struct Cells {
    prefix: Fixed<32>,
    old: Vec<u8>,
    new: Vec<u8>,
}

impl Cells {
    pub fn new(prefix: &str, max_bytes: usize) -> Self {
        Self {
            prefix: Fixed::of(prefix.as_bytes()),
            old: Vec::with_capacity(max_bytes),
            new: Vec::with_capacity(max_bytes),
        }
    }

    /// Runs `change` on a cell's value, empty if it has none, until what it writes has replaced just that value.
    /// If it writes nothing, or the same, the cell is left alone.
    pub fn update<T>(
        &mut self,
        host: &impl SharedData,
        cell: u32,
        mut change: impl FnMut(&[u8], &mut Vec<u8>) -> T,
    ) -> Option<T> {
        let mut key = self.prefix;
        key.push(&cell.to_le_bytes());
        (0..MAX_TRIES).find_map(|_| {
            let version = host.get_shared(&key, &mut self.old).unwrap_or(CREATE_ONLY);
            self.new.clear();
            let result = change(&self.old, &mut self.new);
            (self.new.is_empty() || self.new == self.old || host.set_shared(&key, &self.new, version)).then_some(result)
        })
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use std::cell::RefCell;
    use std::collections::HashMap;

    type Versioned = (Vec<u8>, u32);

    /// Envoy's shared data: any version succeeds on an absent key, and version 0 on any key.
    #[derive(Default)]
    pub struct Store(RefCell<HashMap<Vec<u8>, Versioned>>);

    impl SharedData for Store {
        fn get_shared(&self, key: &[u8], into: &mut Vec<u8>) -> Option<u32> {
            let (value, version) = self.0.borrow().get(key).cloned().unzip();
            *into = value.unwrap_or_default();
            version
        }

        fn set_shared(&self, key: &[u8], value: &[u8], version: u32) -> bool {
            let current = self.0.borrow().get(key).map(|(_, version)| *version);
            let succeeds = version == 0 || current.is_none_or(|current| current == version);
            if succeeds {
                self.0.borrow_mut().insert(key.to_vec(), (value.to_vec(), current.unwrap_or(0) + 1));
            }
            succeeds
        }
    }

    #[test]
    fn two_workers_that_both_find_a_key_absent_lose_no_update() {
        let store = Store::default();
        let append = |old: &[u8], new: &mut Vec<u8>, byte| new.extend(old.iter().chain(&[byte]));
        let mut rival = Some(Cells::new("k", 8));
        Cells::new("k", 8).update(&store, 0, |old, new| {
            rival.take().map(|mut rival| rival.update(&store, 0, |old, new| append(old, new, 1)));
            append(old, new, 2);
        });
        assert_eq!(Cells::new("k", 8).update(&store, 0, |old, _| old.to_vec()), Some(vec![1, 2]));
    }
}
