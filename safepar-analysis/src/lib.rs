//! Questions about policies. This is a library behind the `safepar` command, and has no stable interface of its own.
//!
//! ```
//! use safepar_analysis::diff::{Relation, compare};
//! let [old, new] = ["a*", "a+"].map(|body| format!("api r, a; policy p = r {{ {body} }};"));
//! let [old, new] = [old, new].map(|source| safepar_compiler::compile_text(&source).program.unwrap());
//! assert_eq!(Relation::overall(&compare(&old, &new)), Relation::Stricter);
//! ```

#![forbid(unsafe_code)]

pub mod diff;
pub mod graph;
pub mod infer;
