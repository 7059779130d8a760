//! HTTP as the filter reads and edits it.

pub mod carriers;
pub mod grpc_web;
mod headers;
mod members;

pub use crate::request::{Fields, Headers};
pub use headers::{Framing, GRPC_UNKNOWN, Ids, Reply, Request};
pub use members::is_traceparent;
