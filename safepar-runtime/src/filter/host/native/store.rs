//! The cells that workers share. Each has a lock of its own, and is changed where it lies.

use std::sync::{Mutex, OnceLock, PoisonError};

const TABLES: usize = 3;
const CHUNK: usize = 1024;
/// Enough for the largest pool and its reserve.
const CHUNKS: usize = 2 * crate::filter::config::MAX_RUNS as usize / CHUNK;

type Chunk = Box<[Mutex<Vec<u8>>]>;

/// A reload can ask for more cells, so they come in chunks, which never move.
pub struct Cells(Box<[OnceLock<Chunk>]>);

impl Default for Cells {
    fn default() -> Self {
        Self((0..TABLES * CHUNKS).map(|_| OnceLock::new()).collect())
    }
}

impl Cells {
    fn chunk(&self, table: u32, cell: u32) -> Option<&OnceLock<Chunk>> {
        self.0.chunks(CHUNKS).nth(table as usize)?.get(cell as usize / CHUNK)
    }

    pub fn reserve(&self, table: u32, count: u32, bytes: usize) {
        for cell in 0..count {
            let chunk = self
                .chunk(table, cell)
                .map(|chunk| chunk.get_or_init(|| (0..CHUNK).map(|_| Mutex::default()).collect()));
            if let Some(cell) = chunk.and_then(|chunk| chunk.get(cell as usize % CHUNK)) {
                let mut value = cell.lock().unwrap_or_else(PoisonError::into_inner);
                let more = bytes.saturating_sub(value.len());
                value.try_reserve_exact(more).ok();
            }
        }
    }

    /// `change` returns the new value, or nothing to leave the old.
    pub fn update<'a>(&self, table: u32, cell: u32, change: impl FnOnce(&[u8]) -> &'a [u8]) {
        let Some(cell) = self.chunk(table, cell).and_then(|chunk| chunk.get()?.get(cell as usize % CHUNK)) else {
            change(&[]);
            return;
        };
        let mut value = cell.lock().unwrap_or_else(PoisonError::into_inner);
        if let new @ [_, ..] = change(&value) {
            value.clear();
            value.extend_from_slice(new);
        }
    }
}
