//! The meaning of a policy, read directly off its definition, with no automaton and no regard for speed.

/// The declared APIs are `a` to `e`; `z` is unnamed.
pub const APIS: [char; 6] = ['a', 'b', 'c', 'd', 'e', 'z'];

#[derive(Clone, Debug)]
pub enum Policy {
    Never,
    /// Each case is an outcome (`true` is `ok`; `None` is any) and what follows it.
    Call {
        apis: Vec<char>,
        /// What its one value is tied to: a variable, or with a digit a constant.
        term: Option<char>,
        body: Box<Policy>,
        cases: Vec<(Option<bool>, Policy)>,
    },
    Sequence(Vec<Policy>),
    Choice(Box<Policy>, Box<Policy>),
    Star(Box<Policy>),
    /// `stop` is the API of the step after an open block, which that block leaves alone.
    Block {
        arms: Vec<Arm>,
        open: bool,
        stop: Option<char>,
    },
    /// `par first`, as a step of a sequence.
    First(Vec<Arm>, Option<char>),
    /// Any calls, with none of `banned` at any depth and none of `stop` at the top.
    Without {
        banned: char,
        stop: Option<char>,
    },
    /// `let tree = !e { tree* };`
    Tree,
}

#[derive(Clone, Debug)]
pub struct Arm {
    pub branch: Policy,
    pub min: usize,
    pub max: usize,
    /// It counts by the value of a branch's first call.
    pub by: bool,
}

#[derive(Clone, Debug)]
pub enum Item {
    Call { api: char, ok: bool, body: Word },
    Block(Vec<Word>),
}

pub type Word = Vec<Item>;

/// Each variable in scope, and its value.
type Scope = [(char, char)];

#[derive(Clone, Debug)]
pub struct Timed {
    pub api: char,
    pub ok: bool,
    /// A digit.
    pub value: Option<char>,
    pub start: i64,
    pub end: i64,
    /// In the order they start.
    pub calls: Vec<Timed>,
}

impl Policy {
    pub fn call(apis: Vec<char>, body: Self) -> Self {
        Self::Call { apis, term: None, body: Box::new(body), cases: vec![(None, Self::Sequence(Vec::new()))] }
    }

    /// One level of a recursive form.
    pub fn unfold(&self) -> Option<Self> {
        let all_but =
            |left_out: &[Option<char>]| APIS.into_iter().filter(|api| !left_out.contains(&Some(*api))).collect();
        match *self {
            Self::Tree => Some(Self::call(all_but(&[Some('e')]), Self::Star(Box::new(Self::Tree)))),
            Self::Without { banned, stop } => {
                let branch = Self::call(all_but(&[Some(banned), stop]), Self::Without { banned, stop: None });
                Some(Self::Block {
                    arms: vec![Arm { branch, min: 0, max: usize::MAX, by: false }],
                    open: false,
                    stop: None,
                })
            }
            _ => None,
        }
    }

    /// The paper's L(spe).
    pub fn has_word(&self, word: &[Item]) -> bool {
        let splits = |from: usize, first: &Self, rest: &Self| {
            (from..=word.len()).any(|at| first.has_word(&word[..at]) && rest.has_word(&word[at..]))
        };
        match (self, word) {
            (Self::Call { apis, body, cases, .. }, [Item::Call { api, ok, body: inner }, rest @ ..]) => {
                apis.contains(api)
                    && body.has_word(inner)
                    && cases
                        .iter()
                        .any(|(outcome, next)| outcome.is_none_or(|wanted| wanted == *ok) && next.has_word(rest))
            }
            (Self::Sequence(steps), _) => steps
                .split_first()
                .map_or(word.is_empty(), |(first, rest)| splits(0, first, &Self::Sequence(rest.to_vec()))),
            (Self::Choice(left, right), _) => left.has_word(word) || right.has_word(word),
            (Self::Star(inner), _) => word.is_empty() || splits(1, inner, self),
            (Self::Block { arms, open, .. }, [Item::Block(branches)]) => {
                let arm = |branch: &Word| Some((arms.iter().position(|arm| arm.branch.has_word(branch))?, None));
                let assigned: Vec<_> = branches.iter().map(arm).collect();
                counts_hold(arms, *open, &assigned)
            }
            _ => self.unfold().is_some_and(|unfolded| unfolded.has_word(word)),
        }
    }

    /// Whether these calls can be read as a word of the policy in which each step returns before the next starts, and
    /// the last before `deadline`.
    pub fn allows(&self, calls: &[Timed], deadline: i64) -> bool {
        self.allows_in(&[], calls, deadline)
    }

    /// The scope after a step that these calls are, unless it is a call with a wrong value.
    fn bound(&self, scope: &Scope, calls: &[Timed]) -> Option<Vec<(char, char)>> {
        let Self::Call { term: Some(term), .. } = *self else { return Some(scope.to_vec()) };
        let value = calls.first()?.value?;
        let wanted = scope.iter().find(|(name, _)| *name == term).map(|(_, value)| *value);
        let fits = wanted.or(term.is_ascii_digit().then_some(term)).is_none_or(|wanted| wanted == value);
        fits.then(|| [scope, &[(term, value)]].concat())
    }

    fn allows_in(&self, scope: &Scope, calls: &[Timed], deadline: i64) -> bool {
        let start_of = |at: usize| calls.get(at).map_or(deadline, |call| call.start);
        let splits = |from: usize, first: &Self, rest: &Self, later: &Scope| {
            (from..=calls.len()).any(|at| {
                let is_late = |call: &&Timed| matches!(first, Self::First(arms, _) if starts_branch(arms, call));
                let others: Vec<_> = calls[at..].iter().filter(|call| !is_late(call)).cloned().collect();
                first.allows_in(scope, &calls[..at], start_of(at))
                    && !calls.get(at).is_some_and(|call| is_late(&call))
                    && rest.allows_in(later, &others, deadline)
            })
        };
        match (self, calls) {
            (Self::Call { apis, body, cases, .. }, [call, rest @ ..]) => {
                self.bound(scope, calls).is_some_and(|scope| {
                    apis.contains(&call.api)
                        && call.end < start_of(1)
                        && body.allows_in(&scope, &call.calls, call.end)
                        && cases.iter().any(|(outcome, next)| {
                            outcome.is_none_or(|wanted| wanted == call.ok) && next.allows_in(&scope, rest, deadline)
                        })
                })
            }
            (Self::Sequence(steps), _) => match steps.split_first() {
                None => calls.is_empty(),
                Some((Self::Sequence(inner), rest)) => {
                    Self::Sequence([inner, rest].concat()).allows_in(scope, calls, deadline)
                }
                Some((first, rest)) => first
                    .bound(scope, calls)
                    .is_some_and(|later| splits(0, first, &Self::Sequence(rest.to_vec()), &later)),
            },
            (Self::Choice(left, right), _) => [left, right].iter().any(|side| side.allows_in(scope, calls, deadline)),
            (Self::Star(inner), _) => calls.is_empty() || splits(1, inner, self, scope),
            (Self::Block { arms, open: true, stop } | Self::First(arms, stop), _) => {
                let waits = |call: &Timed| matches!(self, Self::Block { .. }) && starts_branch(arms, call);
                let arm = |call| arm_of(arms, scope, std::slice::from_ref(call), deadline);
                calls.iter().all(|call| Some(call.api) != *stop && (call.end < deadline || !waits(call)))
                    && counts_hold(arms, true, &calls.iter().map(arm).collect::<Vec<_>>())
            }
            (Self::Block { arms, .. }, _) => can_share_out(arms, scope, calls, &[], deadline),
            _ => self.unfold().is_some_and(|unfolded| unfolded.allows_in(scope, calls, deadline)),
        }
    }

    fn can_start_with(&self, api: char) -> bool {
        match self {
            Self::Call { apis, .. } => apis.contains(&api),
            Self::Sequence(steps) => steps.first().is_some_and(|first| first.can_start_with(api)),
            Self::Choice(left, right) => left.can_start_with(api) || right.can_start_with(api),
            _ => self.unfold().is_some_and(|unfolded| unfolded.can_start_with(api)),
        }
    }
}

fn starts_branch(arms: &[Arm], call: &Timed) -> bool {
    arms.iter().any(|arm| arm.branch.can_start_with(call.api))
}

/// The arm that a branch counts for, and the value that it counts by.
type Assigned = Option<(usize, Option<char>)>;

fn arm_of(arms: &[Arm], scope: &Scope, branch: &[Timed], deadline: i64) -> Assigned {
    let index = arms.iter().position(|arm| arm.branch.allows_in(scope, branch, deadline))?;
    Some((index, if arms[index].by { Some(branch[0].value?) } else { None }))
}

fn counts_hold(arms: &[Arm], open: bool, assigned: &[Assigned]) -> bool {
    let count = |index| {
        let mut values: Vec<_> =
            assigned.iter().flatten().filter(|(arm, _)| *arm == index).map(|(_, value)| value).collect();
        values.sort();
        values.dedup_by(|a, b| a.is_some() && a == b);
        values.len()
    };
    (open || !assigned.contains(&None))
        && arms.iter().enumerate().all(|(index, arm)| (arm.min..=arm.max).contains(&count(index)))
}

/// Tries every way to share the calls out among the branches of a closed block.
fn can_share_out(arms: &[Arm], scope: &Scope, calls: &[Timed], branches: &[Vec<Timed>], deadline: i64) -> bool {
    let Some((call, rest)) = calls.split_first() else {
        let assigned: Vec<_> = branches.iter().map(|branch| arm_of(arms, scope, branch, deadline)).collect();
        return counts_hold(arms, false, &assigned);
    };
    // No API both starts and continues a branch of a policy that compiles.
    let places = if starts_branch(arms, call) { branches.len()..branches.len() + 1 } else { 0..branches.len() };
    places.into_iter().any(|place| {
        let mut branches = branches.to_vec();
        branches.resize(branches.len().max(place + 1), Vec::new());
        branches[place].push(call.clone());
        can_share_out(arms, scope, rest, &branches, deadline)
    })
}
