//! The calls of an example, before they have times.

use super::{Particulars, Recorded, Request};
use crate::diagnostic::{Diagnostic, Place, Result};
use crate::limits;
use crate::resolve::module::{Arm, Expr, Label, Module, NodeId};
use crate::syntax::ast::{Argument, Term};
use safepar_runtime::tables::{ApiId, OutcomeId, Rules};

pub struct Planned {
    pub api: ApiId,
    pub particulars: Particulars,
    pub outcome: OutcomeId,
    pub body: Vec<Step>,
    /// It is still out when its caller answers.
    pub lingers: bool,
}

pub enum Step {
    Call(Planned),
    Block(Vec<Vec<Step>>),
}

struct Planner<'a> {
    module: &'a Module,
    rules: &'a Rules,
    /// Where the example uses the `let` that is being read.
    used_at: Option<Place>,
    calls: u64,
    depth: usize,
}

pub fn plan(module: &Module, rules: &Rules, root: NodeId) -> Result<Vec<Step>> {
    Planner { module, rules, used_at: None, calls: 0, depth: 0 }.plan(root)
}

impl Planner<'_> {
    fn plan(&mut self, id: NodeId) -> Result<Vec<Step>> {
        let node = self.module.node(id);
        let place = self.used_at.unwrap_or(node.place);
        self.depth += 1;
        if self.calls > limits::SIZE || self.depth > limits::NESTING {
            let message = format!("this example has no end, or more than {} calls, which is the limit", limits::SIZE);
            return Err(Diagnostic::error(place, message).into());
        }
        let is_one_call = |label: &Label| match label {
            Label::Named(apis) => apis.len() == 1,
            Label::Except { apis, .. } => apis.is_empty(),
        };
        let is_exact = |arm: &Arm| arm.bounds.max == Some(arm.bounds.min) && arm.by.is_none();
        let mut steps = Vec::new();
        match &node.expr {
            Expr::Use(inner) => {
                let outer = self.used_at.replace(place);
                steps = self.plan(*inner)?;
                self.used_at = outer;
            }
            Expr::Sequence(parts) => {
                parts.iter().try_for_each(|&part| self.plan(part).map(|more| steps.extend(more)))?
            }
            Expr::Call { label, arguments, body, cases } if cases.len() == 1 && is_one_call(label) => {
                self.calls += 1;
                let (api, outcome) =
                    (label.named().first().copied().unwrap_or(ApiId::UNNAMED), cases[0].0.unwrap_or(OutcomeId::OK));
                let (particulars, body) = (self.particulars(api, arguments, place)?, self.plan(*body)?);
                steps.push(Step::Call(Planned { api, particulars, outcome, body, lingers: false }));
                steps.extend(self.plan(cases[0].1)?);
            }
            Expr::Block { arms, open: false, first } if arms.iter().all(is_exact) => {
                steps.push(self.block(arms, *first, place)?)
            }
            _ => {
                let error = Diagnostic::error(place, "an example is one execution, but this stands for several");
                let help = "write out the calls, as in `root { a; par { b, b -> err } }`, with `_` for an unnamed call";
                return Err(error.help(help).into());
            }
        }
        self.depth -= 1;
        Ok(steps)
    }

    fn block(&mut self, arms: &[Arm], first: bool, place: Place) -> Result<Step> {
        let mut branches = Vec::new();
        for arm in arms.iter().flat_map(|arm| std::iter::repeat_n(arm, arm.bounds.min as usize)) {
            let branch = self.plan(arm.branch)?;
            self.calls += u64::from(branch.is_empty());
            branches.push(branch);
        }
        match branches.last_mut().map(|branch| &mut branch[..]) {
            _ if !first => {}
            Some([Step::Call(last)]) => last.lingers = true,
            _ => {
                return Err(Diagnostic::error(
                    place,
                    "in an example, `par first` ends in the one call that it does not wait for",
                )
                .into());
            }
        }
        Ok(Step::Block(branches))
    }

    /// Those of a real request. A variable stands for its own name, so that a policy's `let` can be used.
    fn particulars(&self, api: ApiId, arguments: &[Argument], place: Place) -> Result<Particulars> {
        if arguments.is_empty() && self.rules.apis.iter().all(|api| api.values.is_empty()) {
            return Ok(Particulars::default());
        }
        let given = |Argument { value, term }: &Argument| {
            let (Term::Variable(crate::syntax::ast::Name { text, .. }) | Term::Constant(text)) = term;
            Some((self.module.value(api, &value.text)?, Recorded::Text(text.clone().into_bytes())))
        };
        let request = Request::of(self.rules, api, &arguments.iter().filter_map(given).collect::<Vec<_>>());
        let found = request.classify(self.rules);
        if found != api && !arguments.is_empty() {
            let message = format!(
                "with these values the request is `{} {}`, which is no call of `{}`",
                request.method,
                request.path,
                self.module.api_name(api)
            );
            return Err(Diagnostic::error(place, message).into());
        }
        Ok(request.particulars(self.rules))
    }
}
