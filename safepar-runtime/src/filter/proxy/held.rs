//! The streams of one worker that wait to see whether a call was given up. See [`crate::filter::protocol::wait`].

use super::progress::Event;
use crate::filter::host::StreamId;
use crate::filter::protocol::wait::{Patience, Wait};

/// Long enough for another worker to get to a reset on a busy machine. Only a true overlap waits it out.
const LONGEST_MILLIS: u64 = 50;
const MAX_HELD: usize = 1024;

#[derive(Clone, Copy)]
pub struct Held {
    stream: StreamId,
    /// `None` is the request.
    pub event: Option<Event>,
    pub wait: Wait,
    until: u64,
}

impl Held {
    pub fn patience(&self, now: u64) -> Patience {
        Patience { so_far: Some(self.wait), may_wait: now < self.until }
    }

    pub fn expire(&mut self) {
        self.until = 0;
    }
}

/// In the order in which they came.
pub struct HeldStreams(Vec<Held>);

impl HeldStreams {
    pub fn new() -> Self {
        Self(Vec::with_capacity(MAX_HELD))
    }

    /// For an event that has not waited yet.
    pub fn patience(&self) -> Patience {
        Patience { so_far: None, may_wait: self.0.len() < MAX_HELD }
    }

    pub fn add(&mut self, stream: StreamId, event: Option<Event>, wait: Wait, now: u64) {
        self.0.push(Held { stream, event, wait, until: now + LONGEST_MILLIS });
    }

    pub fn find(&mut self, stream: StreamId) -> Option<&mut Held> {
        self.0.iter_mut().find(|held| held.stream == stream)
    }

    pub fn nth(&self, index: usize) -> Option<StreamId> {
        self.0.get(index).map(|held| held.stream)
    }

    pub fn remove(&mut self, stream: StreamId) {
        self.0.retain(|held| held.stream != stream);
    }
}
