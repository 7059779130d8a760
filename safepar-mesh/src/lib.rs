//! A local mesh: one real Envoy for each service, on loopback, in front of scripted services that know nothing of
//! SafePar. It serves `safepar try` and the project's tests and benchmarks, and has no stable interface of its own.
//!
//! A [`Script`] fixes the order of calls. Each event waits until the one before has had its effect, never for a time.
//!
//! ```
//! let script = safepar_mesh::Script::parse("delete { log; review | review -> 500 }");
//! assert_eq!(script.calls.len(), 4);
//! assert_eq!(script.calls[2].start, script.calls[3].start);
//! ```

#![forbid(unsafe_code)]

mod client;
pub mod config;
mod exchange;
mod mesh;
mod play;
mod process;
mod routing;
mod script;
mod sidecar;
pub mod tools;

pub use client::Client;
pub use config::{Options, Route, Service};
pub use exchange::{Exchange, Reply, Request, Stream, Visit};
pub use hyper::{HeaderMap, body::Bytes};
pub use mesh::Mesh;
pub use play::Played;
pub use process::Process;
pub use script::{Call, Script};
pub use sidecar::Sidecar;

use anyhow::{Context, Result};
use std::time::Duration;

/// The longest wait for anything. Only a fault ever reaches it.
const PATIENCE: Duration = Duration::from_secs(60);

async fn patiently<T>(what: &str, future: impl Future<Output = T>) -> Result<T> {
    tokio::time::timeout(PATIENCE, future).await.with_context(|| format!("gave up waiting for {what}"))
}

/// Polls until `check` finds something, for what gives no sign when it happens.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Result<Option<T>>) -> Result<T> {
    let poll = async {
        loop {
            if let Some(found) = check().await? {
                return Ok(found);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    patiently(what, poll).await?
}
