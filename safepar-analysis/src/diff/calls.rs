//! The calls that a search tries, and what it makes of them.
//!
//! A monitor only asks whether two values are equal. So it is enough to give a call each value that either monitor still
//! remembers, each constant, and a new one.

use super::alphabet::{Alphabet, Letter};
use safepar_compiler::execution::{Particulars, Recorded};
use safepar_runtime::monitor::{Digest, Salt};
use safepar_runtime::request::{Segment, Source, Value};
use safepar_runtime::tables::{Policy, Rules, Test, members, split_call_key};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// Different values that two monitors may remember at once.
const MAX_VALUES: usize = 64;
/// Ways to give one call its values.
const MAX_CHOICES: usize = 5000;

/// One of the two versions.
#[derive(Clone, Copy)]
pub struct Side {
    pub rules: &'static Rules,
    pub policies: u64,
    /// Only unvouched calls count against an execution, and runs start at any depth.
    pub protects: bool,
}

impl Side {
    pub fn members(self) -> impl Iterator<Item = (usize, &'static Policy)> {
        members(self.policies).map(move |index| (index, &self.rules.policies[index]))
    }
}

pub struct Tried {
    pub letter: usize,
    /// For each version.
    pub particulars: [Particulars; 2],
    /// How many of its values and readings are odd.
    pub oddness: u64,
}

pub enum Event {
    Start(Rc<Tried>, Rc<Body>),
    /// Of the call that was this one to start.
    Return(usize),
}

pub struct Body {
    pub events: Vec<Rc<Event>>,
    pub reply: usize,
    /// Smallest first: calls, then overlaps and errors.
    pub cost: u64,
}

pub struct Calls<'a> {
    alphabet: &'a Alphabet,
    /// For each letter, the values that either version looks at.
    values: Vec<Vec<Value>>,
    constants: BTreeSet<&'static str>,
    numbers: Vec<(String, Digest)>,
    /// Every way that matters to give a call its values is among those tried.
    pub are_complete: bool,
}

/// Whether each value can be chosen without changing another, or the API that the request is a call of.
fn are_independent(sides: [Side; 2], letter: &Letter, values: &[Value]) -> bool {
    let apis = || (0..2).filter_map(|side| sides[side].rules.api(letter.apis[side]));
    let is_free = |value: &Value| match value.source {
        Source::InParameter(parameter) => sides
            .iter()
            .flat_map(|side| side.rules.apis)
            .flat_map(|api| api.conditions)
            .all(|other| other.parameter != parameter),
        Source::InSegment(index, _) | Source::InRest(index) => {
            let at = |path: &'static [Segment]| path.get(usize::from(index));
            let segments: Vec<_> = apis().filter_map(|api| api.path.map(|path| at(path.segments))).collect();
            segments.iter().all(|segment| *segment == segments[0] && !matches!(segment, Some(Segment::Literal(_))))
        }
    };
    values.iter().all(is_free)
}

impl<'a> Calls<'a> {
    pub fn new(sides: [Side; 2], alphabet: &'a Alphabet) -> Self {
        let (mut checked, mut constants, mut are_complete) = (BTreeMap::<_, Vec<Value>>::new(), BTreeSet::new(), true);
        for (side, policy) in (0..2).flat_map(|side| sides[side].members().map(move |(_, policy)| (side, policy))) {
            for (key, ties) in policy.calls.entries().filter_map(|(key, edge)| Some((key, policy.ties(*edge)?))) {
                checked
                    .entry((side, split_call_key(*key).1))
                    .or_default()
                    .extend(ties.checks.iter().map(|check| check.value));
                constants
                    .extend(ties.checks.iter().filter(|check| check.test == Test::IsConstant).map(|check| check.text));
                // A key of several variables does not show which values it remembers.
                are_complete &= ties.leaves.count_ones() < 2;
            }
        }
        let mut values = Vec::new();
        for letter in &alphabet.letters {
            let apis = (0..2)
                .flat_map(|side| letter.doubts[side].iter().chain([&letter.apis[side]]).map(move |&api| (side, api)));
            let by_source: BTreeMap<_, _> =
                apis.filter_map(|api| checked.get(&api)).flatten().map(|value| (value.source, *value)).collect();
            let of_letter: Vec<_> = by_source.into_values().collect();
            are_complete &= are_independent(sides, letter, &of_letter);
            values.push(of_letter);
        }
        let numbers = (1..).map(|number: usize| number.to_string()).filter(|text| !constants.contains(text.as_str()));
        let numbers =
            numbers.map(|text| (text.clone(), Salt::default().digest_of(text.as_bytes()))).take(MAX_VALUES).collect();
        Self { alphabet, values, constants, numbers, are_complete }
    }

    pub fn have_values(&self) -> bool {
        self.values.iter().any(|values| !values.is_empty())
    }

    /// The calls to try where these values are remembered, and whether that is all of them.
    pub fn given(&self, remembered: &BTreeSet<Digest>) -> (Vec<Rc<Tried>>, bool) {
        let (old, new): (Vec<_>, Vec<_>) = self.numbers.iter().partition(|(_, digest)| remembered.contains(digest));
        let text = |text: &str| Recorded::Text(text.as_bytes().to_vec());
        let (mut calls, mut is_all) = (Vec::new(), true);
        for (letter, values) in self.values.iter().enumerate() {
            // Each with the number of new values that it has used.
            let mut choices = vec![(Vec::new(), 0)];
            for &value in values {
                let options = |(chosen, used): &(Vec<(Value, Recorded)>, usize)| {
                    let known = old.iter().chain(new.iter().take(*used)).map(|(number, _)| number.as_str());
                    let may_lack = matches!(value.source, Source::InParameter(_)).then_some(Recorded::Missing);
                    let others = known
                        .chain(self.constants.iter().copied())
                        .map(text)
                        .chain(may_lack)
                        .chain([Recorded::Conflicting]);
                    let fresh = new.get(*used).map(|(number, _)| (text(number), used + 1));
                    let with = |(recorded, used)| ([&chosen[..], &[(value, recorded)]].concat(), used);
                    others.map(|recorded| (recorded, *used)).chain(fresh).map(with).collect::<Vec<_>>()
                };
                choices = choices.iter().flat_map(options).take(MAX_CHOICES).collect();
            }
            is_all &= choices.len() < MAX_CHOICES && new.len() >= values.len();
            let doubts = &self.alphabet.letters[letter].doubts;
            calls.extend(choices.into_iter().map(|(values, _)| {
                let odd = values.iter().filter(|(_, recorded)| !matches!(recorded, Recorded::Text(_))).count()
                    + doubts.concat().len();
                let particulars = doubts.clone().map(|doubts| Particulars {
                    values: values.clone(),
                    doubts,
                    ..Particulars::default()
                });
                Rc::new(Tried { letter, particulars, oddness: odd as u64 })
            }));
        }
        calls.sort_by_key(|call| call.oddness);
        (calls, is_all)
    }
}
