//! Comparing two versions of a crate's policies by the executions that they allow, as sidecars see them.
//!
//! An execution is allowed unless it is `violated`. Each policy is compared on the outermost run alone, and all
//! `protect`s together on whole executions.

mod alphabet;
mod calls;
mod frontier;
mod search;
mod witness;

pub use witness::Witness;

use alphabet::Alphabet;
use calls::Side;
use safepar_compiler::Program;
use safepar_runtime::tables::{Policy, Rules, split_call_key};
use search::Search;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Equivalent,
    Stricter,
    Looser,
    Neither,
    /// The search reached a limit. The witnesses that it found before are real.
    Undecided,
}

pub struct Comparison {
    /// A policy's name, or `None` for the protected APIs.
    pub policy: Option<&'static str>,
    /// Executions that only the old version allows, and that only the new one does. The monitor has confirmed both.
    pub only_old: Option<Witness>,
    pub only_new: Option<Witness>,
    /// A direction without a witness has none.
    pub complete: bool,
}

impl Relation {
    fn of(stricter: bool, looser: bool, complete: bool) -> Self {
        match (stricter, looser) {
            (true, true) => Self::Neither,
            _ if !complete => Self::Undecided,
            (true, false) => Self::Stricter,
            (false, true) => Self::Looser,
            (false, false) => Self::Equivalent,
        }
    }

    /// How the new version as a whole relates to the old.
    pub fn overall(comparisons: &[Comparison]) -> Self {
        let any = |test: fn(&Comparison) -> bool| comparisons.iter().any(test);
        Self::of(any(|one| one.only_old.is_some()), any(|one| one.only_new.is_some()), !any(|one| !one.complete))
    }
}

impl Comparison {
    pub fn relation(&self) -> Relation {
        Relation::overall(std::slice::from_ref(self))
    }
}

/// Policies are paired by name; one that a version lacks allows everything there. A lone policy may be renamed.
pub fn compare(old: &Program, new: &Program) -> Vec<Comparison> {
    let programs = [old, new];
    let rules = programs.map(|program| program.rules);
    let alphabet = Alphabet::new(rules);
    let mut names: Vec<_> = new.rules.policies.iter().map(|policy| policy.name).collect();
    let renamed = rules.iter().all(|rules| rules.policies.len() == 1);
    if !renamed {
        names.extend(
            old.rules
                .policies
                .iter()
                .map(|policy| policy.name)
                .filter(|name| new.rules.policies.iter().all(|policy| policy.name != *name)),
        );
    }
    let of_policy = |name| {
        let sides = rules.map(|rules| Side {
            rules,
            policies: rules
                .policies
                .iter()
                .position(|policy| renamed || policy.name == name)
                .map_or(0, |index| 1 << index),
            protects: false,
        });
        compare_sides(programs, sides, &alphabet, Some(name))
    };
    let mut comparisons: Vec<_> = names.into_iter().map(of_policy).collect();
    if rules.iter().any(|rules| !rules.protections.is_empty()) {
        let sides = rules.map(|rules| Side { rules, policies: vouching_policies(rules), protects: true });
        comparisons.push(compare_sides(programs, sides, &alphabet, None));
    }
    comparisons
}

fn vouching_policies(rules: &Rules) -> u64 {
    let vouches = |policy: &Policy| {
        policy.calls.entries().any(|(key, edge)| edge.vouches && rules.protection(split_call_key(*key).1).is_some())
    };
    rules.policies.iter().enumerate().fold(0, |set, (index, policy)| set | u64::from(vouches(policy)) << index)
}

fn compare_sides(
    programs: [&Program; 2],
    sides: [Side; 2],
    alphabet: &Alphabet,
    policy: Option<&'static str>,
) -> Comparison {
    let identity = |side: Side| {
        let protected: Vec<_> = side.rules.apis.iter().map(|api| side.protects && api.protection.is_some()).collect();
        (side.members().map(|(_, policy)| policy.fingerprint).collect::<Vec<_>>(), protected)
    };
    let has_policies = sides.iter().all(|side| side.policies != 0);
    if has_policies && identity(sides[0]) == identity(sides[1]) {
        return Comparison { policy, only_old: None, only_new: None, complete: true };
    }
    let (found, mut complete) = Search::run(sides, alphabet);
    let [only_old, only_new] = [0, 1].map(|allows| {
        let confirmed = Witness::confirm(found[allows].as_ref()?, programs, sides, alphabet, allows);
        complete &= confirmed.is_some();
        confirmed
    });
    Comparison { policy, only_old, only_new, complete }
}
