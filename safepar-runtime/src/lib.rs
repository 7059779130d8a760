//! The monitor and the Envoy filter that run SafePar policies.
//!
//! A policy crate depends on this crate because `safepar!` expands into calls of it. Nothing here but `add_filter!`
//! is meant to be named by hand: the stable interfaces are the policy language, the plugin configuration and the command line.

#![cfg_attr(not(any(test, feature = "proxy-wasm")), no_std)]
#![deny(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod bytes;
#[doc(hidden)]
pub mod extras;
#[cfg(feature = "proxy-wasm")]
#[doc(hidden)]
pub mod filter;
mod ids;
#[doc(hidden)]
pub mod monitor;
#[doc(hidden)]
pub mod numbering;
#[doc(hidden)]
pub mod outcome;
#[doc(hidden)]
pub mod request;
#[doc(hidden)]
pub mod tables;

#[doc(hidden)]
pub use phf;
