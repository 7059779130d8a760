//! Running the SP-VPA on series-parallel nested words, one incremental token at a time, as the paper defines it.
//!
//! The transitions are the runtime's. Configurations are trees, which is why they are here and not there.

use safepar_runtime::outcome::Answer;
use safepar_runtime::tables::{ApiId, BlockId, Policy, Return, SiteId, StateId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Token {
    /// The paper's ε: this branch does not move.
    Idle,
    Call(ApiId),
    Return(Answer),
    Fork(usize),
    /// A token for each branch of the innermost open block.
    Par(Vec<Token>),
    Join,
}

#[derive(Clone, PartialEq, Eq)]
enum Control {
    At(StateId),
    Forked(BlockId, Vec<Run>),
}

#[derive(Clone, PartialEq, Eq)]
struct Configuration {
    control: Control,
    stack: Vec<SiteId>,
}

/// The configurations that a word has led to; none is the sink.
///
/// In the paper's fragment there is at most one. `safepar!` also takes a choice between blocks that their branches
/// tell apart, and after the fork of such a choice there is one for each.
#[derive(Clone, PartialEq, Eq)]
pub struct Run(Vec<Configuration>);

impl Run {
    pub fn new(policy: &Policy) -> Self {
        Self::at(policy.start)
    }

    fn at(state: StateId) -> Self {
        Self(vec![Configuration { control: Control::At(state), stack: Vec::new() }])
    }

    pub fn step(&mut self, policy: &Policy, token: &Token) {
        for next in std::mem::take(&mut self.0).into_iter().flat_map(|configuration| configuration.step(policy, token))
        {
            if !self.0.contains(&next) {
                self.0.push(next);
            }
        }
    }

    pub fn accepts(&self, policy: &Policy) -> bool {
        self.final_state(policy).is_some()
    }

    fn final_state(&self, policy: &Policy) -> Option<StateId> {
        self.0.iter().find_map(|configuration| match configuration.control {
            Control::At(state) if configuration.stack.is_empty() && policy.state(state).ends => Some(state),
            _ => None,
        })
    }
}

impl Configuration {
    fn step(self, policy: &Policy, token: &Token) -> Vec<Self> {
        let Self { control, mut stack } = self;
        let next = match (control, token) {
            (control, Token::Idle) => Some(control),
            (Control::At(state), Token::Call(api)) => policy.call(state, *api).map(|(entry, site)| {
                stack.push(site);
                Control::At(entry)
            }),
            (Control::At(state), Token::Return(answer)) => match stack.pop().map(|site| policy.ret(site, *answer)) {
                Some(Return::To(case)) if policy.state(state).ends => Some(Control::At(case.next)),
                _ => None,
            },
            (Control::At(state), Token::Fork(width)) => {
                let forked = |(block, start)| Self {
                    control: Control::Forked(block, vec![Run::at(start); *width]),
                    stack: stack.clone(),
                };
                return policy.fork(state).map(forked).collect();
            }
            (Control::Forked(block, mut branches), Token::Par(tokens)) if tokens.len() == branches.len() => {
                branches.iter_mut().zip(tokens).for_each(|(branch, token)| branch.step(policy, token));
                Some(Control::Forked(block, branches))
            }
            (Control::Forked(block, branches), Token::Join) => {
                policy.join(block, branches.iter().map(|branch| branch.final_state(policy))).map(Control::At)
            }
            _ => None,
        };
        next.map(|control| Self { control, stack }).into_iter().collect()
    }
}
