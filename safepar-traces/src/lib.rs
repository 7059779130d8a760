//! Reads Jaeger, Zipkin and OTLP traces as executions. This is a library behind the `safepar` command, and has no
//! stable interface of its own.
//!
//! Files are streamed (`source`, `formats`), and each span is cut down to a small record (`recorder`). `load` groups the
//! records of files by trace, and `live` those that arrive over time. The records of one trace are then put in a forest
//! (`tree`, `roles`, `twins`) and read as calls (`callee`, `calls`).
//!
//! ```
//! let rules = safepar_runtime::tables::Rules::EMPTY;
//! let loaded = safepar_traces::load(&["no-such-file.json".into()], safepar_traces::Keep::For(&rules), &|_| {});
//! assert!(loaded.problems[0].starts_with("no-such-file.json: "));
//! ```

#![forbid(unsafe_code)]

mod attributes;
mod callee;
mod calls;
mod formats;
mod links;
pub mod live;
mod load;
mod recorder;
mod request;
mod roles;
mod route;
mod scalar;
mod source;
mod span;
mod stream;
mod texts;
mod trace;
mod tree;
mod twins;

pub use load::{Keep, Loaded, load};
pub use request::{RequestLine, is_address, is_variable};
pub use source::open;
pub use trace::{Origin, Trace};
