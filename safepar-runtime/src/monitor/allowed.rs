//! What the policy allowed at a fault, in the user's words. Log lines and `safepar check` print the same text.

use crate::extras;
use crate::tables::{ApiId, BlockId, Check, Edge, MAX_KEPT, Policy, Route, Rules, SiteId, StateId, Test};
use core::fmt::{self, Display, Formatter};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allowed {
    Steps(StateId),
    Branches {
        block: BlockId,
        waiting: u32,
        may_close: bool,
    },
    RestOfBranch(StateId),
    Count {
        block: BlockId,
        arm: u8,
        seen: u32,
    },
    /// This many calls had to return first.
    Returns(u32),
    Outcomes(SiteId),
    ErrorAnswer,
    Answered,
    Vouched,
    NamedService,
    Never,
    /// The value was missing, given twice, or wrong.
    SomeValue(&'static Check),
    OneValue(&'static Check),
    TiedValue(&'static Check),
    OneReading,
    FewerValues,
}

/// Writes items with " or " between them.
struct Alternatives<'a, 'b> {
    out: &'a mut Formatter<'b>,
    any: bool,
}

impl Alternatives<'_, '_> {
    fn add(&mut self, item: &dyn Display) -> fmt::Result {
        let separator = if core::mem::replace(&mut self.any, true) { " or " } else { "" };
        write!(self.out, "{separator}{item}")
    }

    fn add_calls(&mut self, rules: &Rules, allows: &dyn Fn(ApiId) -> bool) -> fmt::Result {
        let apis = rules.alphabet().filter_map(|id| Some((allows(id), rules.api(id).filter(|api| !api.ignored)?.name)));
        if !allows(ApiId::UNNAMED) {
            return apis.filter(|(allowed, _)| *allowed).try_for_each(|(_, name)| self.add(&name));
        }
        self.add(&"any call")?;
        for (index, (_, name)) in apis.filter(|(allowed, _)| !allowed).enumerate() {
            write!(self.out, "{}{name}", if index == 0 { " but " } else { ", " })?;
        }
        Ok(())
    }
}

fn leads_on(policy: &Policy, edge: Edge) -> bool {
    match edge.route {
        Route::Fork(block) => policy.block(block).live && (policy.block(block).open || !edge.doomed),
        _ => !edge.doomed,
    }
}

impl Allowed {
    /// `policy` is `None` for a protection.
    pub fn describe<'a>(self, rules: &'a Rules, policy: Option<&'a Policy>) -> impl Display + 'a {
        fmt::from_fn(move |out| match (self, policy) {
            (Self::Vouched, _) | (_, None) => out.write_str("a run that vouches for this call"),
            (Self::NamedService, _) => out.write_str("a call that reaches the service which it names"),
            (Self::Returns(1), _) => out.write_str("the return of the call that is still out"),
            (Self::Returns(calls), _) => write!(out, "the return of the {calls} calls that are still out"),
            (Self::ErrorAnswer, _) => out.write_str("an `err` answer, as an earlier call has failed"),
            (Self::Answered, _) => out.write_str("no more calls, as the request has been answered"),
            (Self::Count { block, arm, seen }, Some(policy)) => {
                let Some(arm) = policy.block(block).arms.get(usize::from(arm)) else { return Ok(()) };
                match arm.max {
                    Some(max) if max == arm.min => write!(out, "{seen} of exactly {max} {}", arm.text),
                    Some(max) if seen > max => write!(out, "{seen} of at most {max} {}", arm.text),
                    _ => write!(out, "{seen} of at least {} {}", arm.min, arm.text),
                }?;
                arm.by.map_or(Ok(()), |by| write!(out, " by {by}"))
            }
            (Self::SomeValue(_) | Self::OneValue(_) | Self::TiedValue(_) | Self::OneReading | Self::FewerValues, _) => {
                if extras::are_used() {
                    self.describe_value(out)
                } else {
                    Ok(())
                }
            }
            (_, Some(policy)) => {
                let mut list = Alternatives { out, any: false };
                self.list(rules, policy, &mut list)?;
                if list.any { Ok(()) } else { list.add(&"no such call") }
            }
        })
    }

    /// It quotes the policy, and never the request.
    fn describe_value(self, out: &mut Formatter) -> fmt::Result {
        match self {
            Self::SomeValue(check) => write!(out, "a value for `{}`", check.value.name),
            Self::OneValue(check) => {
                write!(out, "one value for `{}`, which every server reads alike", check.value.name)
            }
            Self::TiedValue(&Check { value, test, text }) => match test {
                Test::IsConstant => write!(out, "`{}` to be \"{text}\"", value.name),
                Test::Recalls(_) => write!(out, "`{}` to be the `{text}` of a branch that waits for it", value.name),
                _ => write!(out, "`{}` to be the same as the earlier `{text}`", value.name),
            },
            Self::FewerValues => write!(out, "more than {MAX_KEPT} values to keep for one block"),
            _ => out.write_str("one value for each header and parameter that tells APIs apart"),
        }
    }

    fn list(self, rules: &Rules, policy: &Policy, list: &mut Alternatives) -> fmt::Result {
        let steps = |state, api| policy.edge(state, api).is_some_and(|edge| leads_on(policy, edge));
        let ends_at = match self {
            Self::Steps(state) => list.add_calls(rules, &|api| steps(state, api)).map(|()| Some(state))?,
            Self::RestOfBranch(state) => list.add_calls(rules, &|api| steps(state, api)).map(|()| None)?,
            Self::Branches { block, waiting, may_close } => {
                let block = policy.block(block);
                let branches = |api| {
                    policy.edge(block.fork, api).is_some_and(|edge| match edge.route {
                        Route::Continue(point) => !edge.doomed && waiting >> point & 1 == 1,
                        _ => !edge.doomed,
                    })
                };
                list.add_calls(rules, &|api| branches(api) || (may_close && steps(block.join, api)))?;
                may_close.then_some(block.join)
            }
            Self::Outcomes(site) => {
                for case in policy.cases(site).iter().filter(|case| policy.state(case.next).live) {
                    match case.outcome.and_then(|outcome| rules.outcomes.get(outcome.index())) {
                        Some(outcome) => list.add(&format_args!("outcome {}", outcome.name))?,
                        None => list.add(&"another outcome")?,
                    }
                }
                None
            }
            _ => None,
        };
        if ends_at.is_some_and(|state| policy.state(state).may_end) { list.add(&"no more calls") } else { Ok(()) }
    }
}
