//! Reads Jaeger, Zipkin and OTLP traces as executions. This is a library behind the `safepar` command, and has no
//! stable interface of its own.
//!
//! Files are streamed (`source`, `stream`, `formats`), and each span is cut down to a small record (`recorder`). The
//! records of one trace are then linked (`tree`) and read as calls (`calls`).
//!
//! ```
//! let rules = safepar_runtime::tables::Rules::EMPTY;
//! let loaded = safepar_traces::load(&["no-such-file.json".into()], &rules, &|_| {});
//! assert!(loaded.problems[0].starts_with("no-such-file.json: "));
//! ```

#![forbid(unsafe_code)]

mod attributes;
mod calls;
mod formats;
mod load;
mod recorder;
mod route;
mod source;
mod span;
mod stream;
mod tree;

pub use calls::Origin;
pub use load::{Loaded, Trace, load};
pub use source::open;
