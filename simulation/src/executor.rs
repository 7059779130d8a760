//! Tasks that take turns in a random order, and the clock that their turns drive.

use anyhow::{Result, ensure};
use fastrand::Rng;
use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

const START_MILLIS: u64 = 1_800_000_000_000;
/// Under the lifetime of a slot, so a day that reaches it is stuck.
const LONGEST_DAY_MILLIS: u64 = 290_000;

pub struct World {
    random: RefCell<Rng>,
    tasks: RefCell<Vec<Pin<Box<dyn Future<Output = ()>>>>>,
    /// Each task has about one turn a millisecond.
    micros: Cell<u64>,
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self { random: RefCell::new(Rng::with_seed(seed)), tasks: RefCell::default(), micros: Cell::new(0) }
    }

    pub fn random<T>(&self, draw: impl FnOnce(&mut Rng) -> T) -> T {
        draw(&mut self.random.borrow_mut())
    }

    pub fn one_in(&self, odds: u32) -> bool {
        self.random(|random| random.u32(..odds) == 0)
    }

    pub fn now_millis(&self) -> u64 {
        START_MILLIS + self.micros.get() / 1000
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.tasks.borrow_mut().push(Box::pin(task));
    }

    /// Gives one task a turn. A task may call this, to let another run in the middle of its own turn.
    pub fn turn(&self) {
        let count = self.tasks.borrow().len();
        if count > 0 {
            self.micros.set(self.micros.get() + 1000 / count as u64);
            let mut task = self.tasks.borrow_mut().swap_remove(self.random(|random| random.usize(..count)));
            if task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
                self.tasks.borrow_mut().push(task);
            }
        }
    }

    pub fn run(&self) -> Result<()> {
        while !self.tasks.borrow().is_empty() {
            ensure!(self.now_millis() < START_MILLIS + LONGEST_DAY_MILLIS, "a request is stuck");
            self.turn();
        }
        Ok(())
    }
}

/// Ends the turn, and any later ones until the condition holds.
pub async fn until(mut holds: impl FnMut() -> bool) {
    let mut is_first = true;
    std::future::poll_fn(|_| if !std::mem::take(&mut is_first) && holds() { Poll::Ready(()) } else { Poll::Pending })
        .await
}

pub async fn pause() {
    until(|| true).await
}
