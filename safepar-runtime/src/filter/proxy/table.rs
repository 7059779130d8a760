//! What one worker keeps between a request and its response, in a table of fixed size: for each stream a row, and a
//! part for each policy that has an interest in it.

use crate::filter::host::StreamId;

struct Entry<Row> {
    stream: StreamId,
    /// The next entry of its chain or of the free list, plus one.
    next: usize,
    parts: usize,
    row: Row,
}

/// Entries are reserved at start-up and the last freed is reused first, so only the pages in use are ever touched.
pub struct Table<Row, Part> {
    chains: Vec<usize>,
    entries: Vec<Entry<Row>>,
    parts: Vec<Part>,
    parts_per_row: usize,
    free: usize,
}

/// A module has a gigabyte, for the tables of both directions and of the configurations that a reload replaces.
const MAX_BYTES: usize = 128 << 20;

/// A prime, since a native stream's id is an aligned address.
const CHAINS: usize = 2039;

fn chain_of(stream: StreamId) -> usize {
    stream % CHAINS
}

impl<Row, Part: Copy> Table<Row, Part> {
    pub fn new(capacity: usize, parts_per_row: usize) -> Option<Self> {
        let mut table =
            Self { chains: vec![0; CHAINS], entries: Vec::new(), parts: Vec::new(), parts_per_row, free: 0 };
        let capacity = capacity.min(MAX_BYTES / (size_of::<Entry<Row>>() + parts_per_row * size_of::<Part>()));
        table.entries.try_reserve_exact(capacity).ok()?;
        table.parts.try_reserve_exact(table.entries.capacity().checked_mul(parts_per_row)?).ok()?;
        Some(table)
    }

    pub fn has_room(&self) -> bool {
        self.free != 0 || self.entries.len() < self.entries.capacity()
    }

    pub fn insert(&mut self, stream: StreamId, row: Row, parts: &[Part]) -> Option<()> {
        (self.has_room() && parts.len() <= self.parts_per_row).then_some(())?;
        let chain = self.chains.get_mut(chain_of(stream))?;
        let entry = Entry { stream, next: *chain, parts: parts.len(), row };
        let index = match self.free.checked_sub(1) {
            Some(index) => {
                self.free = core::mem::replace(self.entries.get_mut(index)?, entry).next;
                index
            }
            None => {
                self.entries.push(entry);
                self.entries.len() - 1
            }
        };
        *chain = index + 1;
        let start = index * self.parts_per_row;
        if let Some(&filler) = parts.first().filter(|_| self.parts.len() < start + parts.len()) {
            self.parts.resize(start + parts.len(), filler);
        }
        self.parts.iter_mut().skip(start).zip(parts).for_each(|(place, part)| *place = *part);
        Some(())
    }

    /// The index of a stream's entry, after that of the one before it in its chain.
    fn find(&self, stream: StreamId) -> Option<(Option<usize>, usize)> {
        let (mut previous, mut index) = (None, self.chains.get(chain_of(stream))?.checked_sub(1)?);
        while self.entries.get(index)?.stream != stream {
            (previous, index) = (Some(index), self.entries.get(index)?.next.checked_sub(1)?);
        }
        Some((previous, index))
    }

    pub fn get(&mut self, stream: StreamId) -> Option<(&mut Row, &mut [Part])> {
        let (_, index) = self.find(stream)?;
        let (entry, start) = (self.entries.get_mut(index)?, index * self.parts_per_row);
        Some((&mut entry.row, self.parts.get_mut(start..start + entry.parts).unwrap_or_default()))
    }

    pub fn remove(&mut self, stream: StreamId) -> Option<()> {
        let (previous, index) = self.find(stream)?;
        let next = core::mem::replace(&mut self.entries.get_mut(index)?.next, self.free);
        self.free = index + 1;
        match previous {
            Some(previous) => self.entries.get_mut(previous)?.next = next,
            None => *self.chains.get_mut(chain_of(stream))? = next,
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashMap;

    #[test]
    fn the_table_acts_as_a_bounded_map() {
        let (mut random, mut table, mut model) =
            (fastrand::Rng::with_seed(6), Table::new(8, 3).unwrap(), HashMap::new());
        for step in 0..5000u16 {
            let stream = random.usize(..2) + random.usize(..12) * CHAINS;
            let found = table.get(stream).map(|(row, parts)| (*row, parts.to_vec()));
            assert_eq!(found, model.remove(&stream));
            if table.remove(stream).is_none() {
                let parts = vec![step; random.usize(..=3)];
                let stored = table.insert(stream, step, &parts);
                assert_eq!(stored.is_some(), model.len() < 8);
                stored.map(|()| model.insert(stream, (step, parts)));
            }
        }
    }
}
