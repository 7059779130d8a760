//! Limits that keep compilation quick whatever the input. `docs/language.md` lists them, with those of the tables.

/// Brackets inside each other in the source.
pub const BRACKETS: usize = 64;
/// Expressions inside each other, with `let` names written out.
pub const NESTING: usize = 256;
/// Calls and blocks in a policy or an example, with `let` names written out.
pub const SIZE: u64 = 20_000;
pub const APIS: usize = 4096;
pub const COUNT: u32 = 1_000_000;
/// The count of an arm that keeps values.
pub const VALUED_COUNT: u32 = 16;
/// States of one policy, before minimisation.
pub const STATES: usize = 40_000;
/// Entries in the call table of one policy, before minimisation.
pub const TRANSITIONS: usize = 50_000;
/// Pairs of steps of which one can follow the other.
pub const FOLLOW_PAIRS: usize = 300_000;
