//! HTTP as the filter reads and edits it.

pub mod carriers;
pub mod grpc_web;
mod headers;
mod members;

pub use headers::{Fields, Framing, GRPC_UNKNOWN, Headers, Ids, Reply, Request};
pub use members::is_traceparent;
