//! The filter: it carries the monitor's state through Envoy sidecars.
//!
//! `protocol` decides, and knows no proxy. `proxy` follows each stream's events, asks the protocol, and does what that
//! says through a [`host::Host`]. `report` turns the protocol's findings into metrics and log lines.

pub mod config;
mod exports;
pub mod host;
pub mod http;
pub mod protocol;
mod proxy;
mod report;

pub use proxy::Filter;

/// The body of a refusal. It says nothing of the policy, since it may reach an outside client.
pub const REFUSAL: &[u8] = b"refused by a SafePar policy";
/// By this an access log tells it from other 403s.
pub const REFUSAL_DETAILS: &[u8] = b"safepar_refused";
