//! Envoy gives a dynamic module's filter no timer, so one thread wakes the streams that are held.

use super::abi::{Scheduler, Stream};
use crate::filter::host::{StreamId, WAKE_MILLIS};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

static WAITING: Mutex<Vec<(StreamId, Scheduler)>> = Mutex::new(Vec::new());
static ARRIVED: Condvar = Condvar::new();

fn waiting() -> MutexGuard<'static, Vec<(StreamId, Scheduler)>> {
    WAITING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Returns whether the thread runs.
pub fn start() -> bool {
    static STARTED: OnceLock<bool> = OnceLock::new();
    *STARTED.get_or_init(|| {
        waiting().reserve(4096);
        let (started, has_started) = std::sync::mpsc::channel();
        let wake = move || {
            started.send(()).ok();
            loop {
                drop(ARRIVED.wait_while(waiting(), |waiting| waiting.is_empty()));
                std::thread::sleep(Duration::from_millis(WAKE_MILLIS));
                // Under the lock, so that no stream and no worker can end in the middle of it.
                waiting().drain(..).for_each(|(_, scheduler)| scheduler.commit());
            }
        };
        std::thread::Builder::new().name("safepar-waker".to_owned()).spawn(wake).is_ok() && has_started.recv().is_ok()
    })
}

pub fn wake_soon(stream: &Stream) {
    waiting().push((stream.id(), stream.scheduler()));
    ARRIVED.notify_one();
}

pub fn cancel(stream: &Stream) {
    waiting().retain(|(id, _)| *id != stream.id());
}
