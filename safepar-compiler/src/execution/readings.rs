//! A recorded call that is, or may be, a call of more than one API.

use super::Call;
use safepar_runtime::monitor::{Ban, Fault, Frame, Origin, Step, Taken};
use safepar_runtime::tables::{ApiId, Policy, Rules};

/// The API that is a policy's step, as in the filter: the one asked for, unless the policy knows only another name of the
/// callee. `None` if the call is ignored.
pub fn step_of<T>(rules: &Rules, subject: usize, call: &Call<T>) -> Option<ApiId> {
    let is_known = |&api: &ApiId| rules.api(api).is_some_and(|api| api.known_to >> subject & 1 == 1);
    let visible = || call.readings().filter(|&api| !rules.is_ignored(api));
    visible().take(1 + call.particulars().aliases.len()).find(is_known).or_else(|| visible().next())
}

/// A ban holds under each of the callee's names.
pub fn ban<T>(rules: &Rules, (policy, frame): (&Policy, &Frame), step: Step, call: &Call<T>) -> Option<Fault> {
    let names = [call.api].into_iter().chain(call.particulars().aliases.iter().copied());
    let mut names = names.filter(|&api| !call.particulars().aliases.is_empty() && !rules.is_ignored(api));
    names.find_map(|api| {
        let (ban, is_optional) = match step {
            Step::Watch(watch) => {
                let taken = Taken { entry: watch.entry, site: watch.ticket.site, named: watch.vouches };
                (policy.ban(watch.origin, Some(taken), api, call.particulars())?, watch.optional)
            }
            Step::Ignore => (policy.ban(Origin::In(frame.block()?), None, api, call.particulars())?, true),
            _ => return None,
        };
        match ban {
            Ban::Excluded(_) if is_optional => None,
            Ban::Excluded(fault) | Ban::Forbidden(fault) => Some(fault),
        }
    })
}

/// Whether it makes no difference which of its maybes a call is. `step` tries one API.
pub fn come_to_the_same<T>(rules: &Rules, call: &Call<T>, step: impl Fn(ApiId) -> Step) -> bool {
    let result = |api| match if rules.is_ignored(api) { Step::Ignore } else { step(api) } {
        Step::Fault(_) => Step::AfterFault,
        step => step,
    };
    call.particulars().maybes.iter().all(|&maybe| result(maybe) == result(call.api))
}
