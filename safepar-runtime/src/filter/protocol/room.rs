//! Where a pass builds the lists that it returns. On the stack they would need room for every policy that a crate can
//! have, and moving that much through a cold cache costs more than the rest of a pass.

use super::answer::End;
use super::arrival::{BODIES_PER_POLICY, Body};
use super::send::{Branch, Finding};
use super::state::MAX_TEXT_BYTES;
use crate::monitor::{Fault, Scope};
use crate::tables::Rules;

/// A pass empties a list before it uses it, and gives its result back as a slice: nothing is left here for another.
pub struct Room {
    pub(super) findings: Vec<Finding>,
    pub(super) branches: Vec<Branch>,
    pub(super) ends: Vec<End>,
    pub(super) faults: Vec<(usize, Fault)>,
    pub bodies: Vec<Body>,
    pub scopes: Vec<(usize, Scope)>,
    pub state: Vec<u8>,
}

impl Room {
    pub fn new(rules: &Rules) -> Self {
        let policies = rules.policies.len();
        Self {
            findings: Vec::with_capacity(policies),
            branches: Vec::with_capacity(policies),
            ends: Vec::with_capacity(BODIES_PER_POLICY * policies),
            faults: Vec::with_capacity(policies),
            bodies: Vec::with_capacity(BODIES_PER_POLICY * policies),
            scopes: Vec::with_capacity(BODIES_PER_POLICY * policies),
            state: Vec::with_capacity(MAX_TEXT_BYTES),
        }
    }
}
