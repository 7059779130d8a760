//! What one worker keeps between a request and its response, in a table of fixed size.

use super::config::Direction;
use super::headers::Ids;
use super::record::Handle;
use super::visits::Visit;
use crate::monitor::{Ending, Ticket, Verdict};
use crate::outcome::Response;
use crate::tables::{ApiId, StateId};
use crate::wire::CallId;

/// One policy's interest in a stream.
#[derive(Clone, Copy)]
pub struct Part {
    pub policy: usize,
    pub entry: StateId,
    /// Outbound, and inbound at a root.
    pub ticket: Ticket,
    pub is_root: bool,
    pub strict: bool,
    /// How the body ends, where that is known from outside it.
    pub fate: Option<Ending>,
}

#[derive(Clone, Copy)]
pub struct Stream {
    pub direction: Direction,
    pub api: ApiId,
    pub call: CallId,
    /// Inbound, this request's slot; outbound, that of the request which made the call.
    pub handle: Option<Handle>,
    pub visit: Option<Visit>,
    /// The application may not have got the handle, so making no call proves nothing.
    pub context_in_doubt: bool,
    /// A protection's verdict, other than `accepted`.
    pub guard: Option<(usize, Verdict)>,
    /// Outbound: the answer is this filter's own.
    pub refused: bool,
    pub ids: Ids,
    pub response: Response,
}

impl Stream {
    pub fn new(direction: Direction, api: ApiId, ids: Ids) -> Self {
        let (call, response) = Default::default();
        Self {
            direction,
            api,
            call,
            handle: None,
            visit: None,
            context_in_doubt: false,
            guard: None,
            refused: false,
            ids,
            response,
        }
    }
}

struct Row {
    context: u32,
    /// The next row of its chain or of the free list, plus one.
    next: usize,
    parts: usize,
    stream: Stream,
}

/// Rows are reserved at start-up and the last freed is reused first, so only the pages in use are ever touched.
pub struct Streams {
    chains: Vec<usize>,
    rows: Vec<Row>,
    parts: Vec<Option<Part>>,
    parts_per_row: usize,
    free: usize,
}

const CHAINS: usize = 2048;

impl Streams {
    pub fn new(capacity: usize, parts_per_row: usize) -> Option<Self> {
        let mut streams = Self { chains: vec![0; CHAINS], rows: Vec::new(), parts: Vec::new(), parts_per_row, free: 0 };
        streams.rows.try_reserve_exact(capacity).ok()?;
        streams.parts.try_reserve_exact(streams.rows.capacity().checked_mul(parts_per_row)?).ok()?;
        Some(streams)
    }

    pub fn is_full(&self) -> bool {
        self.free == 0 && self.rows.len() == self.rows.capacity()
    }

    pub fn insert(&mut self, context: u32, stream: Stream, parts: &[Part]) -> Option<()> {
        if self.is_full() {
            return None;
        }
        let chain = self.chains.get_mut(context as usize % CHAINS)?;
        let row = Row { context, next: *chain, parts: parts.len(), stream };
        let index = match self.free.checked_sub(1) {
            Some(index) => {
                self.free = core::mem::replace(self.rows.get_mut(index)?, row).next;
                index
            }
            None => {
                self.rows.push(row);
                self.parts.resize(self.rows.len() * self.parts_per_row, None);
                self.rows.len() - 1
            }
        };
        *chain = index + 1;
        self.parts
            .iter_mut()
            .skip(index * self.parts_per_row)
            .zip(parts)
            .for_each(|(place, part)| *place = Some(*part));
        Some(())
    }

    /// Removes a stream, and leaves its parts in `parts`.
    pub fn take(&mut self, context: u32, parts: &mut Vec<Part>) -> Option<Stream> {
        let chain = self.chains.get_mut(context as usize % CHAINS)?;
        let (mut previous, mut index) = (None, chain.checked_sub(1)?);
        while self.rows.get(index)?.context != context {
            (previous, index) = (Some(index), self.rows.get(index)?.next.checked_sub(1)?);
        }
        let row = self.rows.get_mut(index)?;
        let (stream, next) = (row.stream, core::mem::replace(&mut row.next, self.free));
        parts.clear();
        parts.extend(self.parts.iter().skip(index * self.parts_per_row).take(row.parts).flatten());
        self.free = index + 1;
        match previous {
            Some(previous) => self.rows.get_mut(previous)?.next = next,
            None => *chain = next,
        }
        Some(stream)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashMap;

    #[test]
    fn the_table_acts_as_a_bounded_map() {
        let (mut random, mut streams) = (fastrand::Rng::with_seed(6), Streams::new(8, 3).unwrap());
        let (mut model, mut parts) = (HashMap::new(), Vec::new());
        for step in 0..5000u16 {
            let context = random.u32(..2) + random.u32(..12) * CHAINS as u32;
            let taken = streams.take(context, &mut parts);
            let taken = taken.map(|stream| (stream.api, parts.iter().map(|part| part.entry).collect::<Vec<_>>()));
            assert_eq!(taken, model.remove(&context));
            if taken.is_none() {
                let part = Part {
                    policy: 0,
                    entry: StateId(step),
                    ticket: Ticket::default(),
                    is_root: false,
                    strict: true,
                    fate: None,
                };
                let parts = vec![part; random.usize(..=3)];
                let stored =
                    streams.insert(context, Stream::new(Direction::Inbound, ApiId(step), Ids::default()), &parts);
                assert_eq!(stored.is_some(), model.len() < 8);
                stored.map(|()| model.insert(context, (ApiId(step), vec![StateId(step); parts.len()])));
            }
        }
    }
}
