//! What a step asks of a call's values. Variables are numbered in the order in which they are bound, and a set of them
//! is a `u8`.

use crate::request::Value;

/// Variables in scope at one place.
pub const MAX_VARIABLES: usize = 8;
/// Values that one block keeps, to count by or to tell its branches apart.
pub const MAX_KEPT: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Ties {
    pub checks: &'static [Check],
    /// The variables that the callee's body mentions.
    pub passes: u8,
    /// In a branch of several calls, those that tell it from the others before this call, and after it.
    pub continues: u8,
    pub leaves: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Check {
    pub value: Value,
    pub test: Test,
    /// The variable or the constant, as the user wrote it.
    pub text: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Test {
    Binds(u8),
    /// Binds again what an earlier call of the branch has bound. [`Ties::continues`] then finds that branch.
    Recalls(u8),
    Equals(u8),
    /// It is [`Check::text`].
    IsConstant,
    /// Its arm counts by it.
    Counts,
}

impl Ties {
    /// Whether a call could fail them with every value present.
    pub fn compare(&self) -> bool {
        self.checks.iter().any(|check| !matches!(check.test, Test::Binds(_) | Test::Counts))
    }
}
