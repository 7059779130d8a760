//! [`SharedData::update`](super::SharedData::update) on proxy-wasm's shared data, around the ways in which Envoy's
//! compare-and-swap differs from the usual.

use super::Table;
use crate::bytes::Fixed;

/// Every failed try is another worker's success, so this is only reached if the host refuses writes altogether.
const MAX_TRIES: usize = 10_000;

/// The version to write an absent key with. 0 would overwrite another worker's first write; this one never matches.
const CREATE_ONLY: u32 = u32::MAX;

pub trait Versioned {
    fn get(&self, key: &[u8]) -> Option<(Vec<u8>, u32)>;
    /// Succeeds if the entry still has this version, and always if there is no such key.
    fn set(&self, key: &[u8], value: &[u8], version: u32) -> bool;
}

/// Keys start with `id`. They are never deleted, which is why cells have a bounded range of numbers.
pub fn update<T>(
    store: &impl Versioned,
    cell: (&str, Table, u32),
    new: &mut Vec<u8>,
    mut change: impl FnMut(&[u8], &mut Vec<u8>) -> T,
) -> Option<T> {
    let mut result = None;
    let is_stored = swap(store, cell, new, &mut |old, new| result = Some(change(old, new)));
    result.filter(|_| is_stored)
}

type Change<'a> = &'a mut dyn FnMut(&[u8], &mut Vec<u8>);

/// A module has this once, whatever the changes are.
#[inline(never)]
fn swap(store: &impl Versioned, (id, table, cell): (&str, Table, u32), new: &mut Vec<u8>, change: Change) -> bool {
    let mut key = Fixed::<32>::of(id.as_bytes());
    key.push(match table {
        Table::Slots => b"/slot/",
        Table::Visits => b"/visit/",
        Table::Marks => b"/marks/",
    });
    key.push(&cell.to_le_bytes());
    (0..MAX_TRIES).any(|_| {
        let (old, version) = store.get(&key).unwrap_or((Vec::new(), CREATE_ONLY));
        new.clear();
        change(&old, new);
        new.is_empty() || *new == old || store.set(&key, new, version)
    })
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::filter::host::SharedData;
    use std::cell::RefCell;
    use std::collections::HashMap;

    type Entry = (Vec<u8>, u32);

    /// Envoy's shared data: any version succeeds on an absent key, and version 0 on any key.
    #[derive(Default)]
    pub struct Store(RefCell<HashMap<Vec<u8>, Entry>>);

    impl Versioned for Store {
        fn get(&self, key: &[u8]) -> Option<Entry> {
            self.0.borrow().get(key).cloned()
        }

        fn set(&self, key: &[u8], value: &[u8], version: u32) -> bool {
            let current = self.0.borrow().get(key).map(|(_, version)| *version);
            let succeeds = version == 0 || current.is_none_or(|current| current == version);
            if succeeds {
                self.0.borrow_mut().insert(key.to_vec(), (value.to_vec(), current.unwrap_or(0) + 1));
            }
            succeeds
        }
    }

    impl SharedData for Store {
        fn update<T>(
            &self,
            table: Table,
            cell: u32,
            new: &mut Vec<u8>,
            change: impl FnMut(&[u8], &mut Vec<u8>) -> T,
        ) -> Option<T> {
            update(self, ("id", table, cell), new, change)
        }
    }

    #[test]
    fn two_workers_that_both_find_a_key_absent_lose_no_update() {
        let (store, mut has_rival) = (Store::default(), true);
        let append = |old: &[u8], new: &mut Vec<u8>, byte| new.extend(old.iter().chain(&[byte]));
        store.update(Table::Slots, 0x80, &mut Vec::new(), |old, new| {
            if std::mem::take(&mut has_rival) {
                store.update(Table::Slots, 0x80, &mut Vec::new(), |old, new| append(old, new, 1));
            }
            append(old, new, 2);
        });
        // The key is that of the first release.
        assert_eq!(store.get(b"id/slot/\x80\0\0\0").unwrap().0, [1, 2]);
    }
}
