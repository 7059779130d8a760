//! The most telling body for an API that compiles, and that new visits are likely to fit.

use super::habits::Habits;
use super::items::{Mixing, rows};
use super::layout::Layout;
use super::steps::{Profile, Step, Steps, calls};
use safepar_runtime::tables::ApiId;
use std::collections::BTreeSet;

/// More kinds of callee than this say nothing that a reader could use.
const MAX_CALLEES: usize = 100;
/// In a hundred visits.
const MAX_SURPRISE: usize = 1;
const MIXINGS: [Mixing; 4] = [Mixing::Seen, Mixing::Loops, Mixing::Circles, Mixing::All];

fn is_unambiguous(steps: &Steps) -> bool {
    let name = |api: ApiId| if api == ApiId::UNNAMED { "_".to_owned() } else { format!("a{}", api.0) };
    let apis: BTreeSet<_> = calls(steps).into_iter().filter(|&api| api != ApiId::UNNAMED).map(name).collect();
    let body = Layout { call: &mut |api| name(api) }.sequence(["{", "}"], steps, 0);
    let apis: String = apis.iter().map(|api| format!("api {api};")).collect();
    safepar_compiler::compile_text(&format!("api root; {apis} policy p = root {body};")).program.is_some()
}

/// `setbacks` is how often a body for these habits has failed on the traces.
pub fn body(habits: &Habits, setbacks: usize) -> Steps {
    let callees: BTreeSet<_> = habits.visits.keys().flat_map(|visit| &visit.calls).map(|(api, _)| api).collect();
    let steps = |mixing: Mixing| {
        let rows = rows(habits, mixing);
        let mut steps = Profile::new(&rows).filter(|profile| profile.surprise() <= MAX_SURPRISE)?.steps();
        steps.extend((!habits.escaping.is_empty()).then_some((Step::Anything, 0)));
        Some(steps).filter(is_unambiguous)
    };
    let mixings = MIXINGS.into_iter().skip(setbacks).filter(|_| callees.len() <= MAX_CALLEES);
    mixings.into_iter().find_map(steps).unwrap_or_else(|| vec![(Step::Anything, 0)])
}
