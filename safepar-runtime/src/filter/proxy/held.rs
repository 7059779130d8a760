//! The streams of one worker that wait to see whether a call was given up. See [`crate::filter::protocol::wait`].

use super::progress::Event;
use crate::filter::host::Host;
use crate::filter::protocol::wait::{Patience, Wait};

/// Long enough for another worker to get to a reset on a busy machine. Only a true overlap waits it out.
const LONGEST_MILLIS: u64 = 50;
const MAX_HELD: usize = 1024;
const BUSY_TICK_MILLIS: u32 = 2;
const IDLE_TICK_MILLIS: u32 = 1000;

#[derive(Clone, Copy)]
pub struct Held {
    pub stream: u32,
    /// `None` is the request.
    pub event: Option<Event>,
    pub wait: Wait,
    until: u64,
}

/// In the order in which they came.
pub struct HeldStreams(Vec<Held>);

impl HeldStreams {
    pub fn new(host: &impl Host) -> Self {
        host.set_tick_millis(IDLE_TICK_MILLIS);
        Self(Vec::with_capacity(MAX_HELD))
    }

    /// For an event that has not waited yet.
    pub fn patience(&self) -> Patience {
        Patience { so_far: None, may_wait: self.0.len() < MAX_HELD }
    }

    pub fn add(&mut self, host: &impl Host, stream: u32, event: Option<Event>, wait: Wait) {
        if self.0.is_empty() {
            host.set_tick_millis(BUSY_TICK_MILLIS);
        }
        self.0.push(Held { stream, event, wait, until: host.now_millis() + LONGEST_MILLIS });
    }

    pub fn find(&mut self, stream: u32) -> Option<&mut Held> {
        self.0.iter_mut().find(|held| held.stream == stream)
    }

    pub fn nth(&self, index: usize, now: impl FnOnce() -> u64) -> Option<(Held, Patience)> {
        self.0.get(index).map(|&held| (held, Patience { so_far: Some(held.wait), may_wait: now() < held.until }))
    }

    pub fn remove(&mut self, host: &impl Host, stream: u32) {
        if self.find(stream).is_some() {
            self.0.retain(|held| held.stream != stream);
            if self.0.is_empty() {
                host.set_tick_millis(IDLE_TICK_MILLIS);
            }
        }
    }
}
