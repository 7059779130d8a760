//! Resolving the names in a body.

use super::module::{Arm, Expr, Label, NodeId};
use super::{Meaning, Resolver, Space, outcome, values};
use crate::diagnostic::{Diagnostic, Place, Result};
use crate::leak_str;
use crate::syntax::ast::{self, Argument, Callee, ExprKind, Name, Then};
use safepar_runtime::tables::{self, ApiId, MAX_ARMS, OutcomeId};

/// Characters of an arm that the tables keep for messages.
const ARM_TEXT: usize = 80;

impl Resolver<'_> {
    pub(super) fn look_up(&mut self, space: Space, name: &Name) -> Option<Meaning> {
        if let Some(&(meaning, _)) = self.names.get(&(space, name.text.as_str())) {
            self.used.insert(meaning);
            return Some(meaning);
        }
        if !self.broken.contains(name.text.as_str()) {
            let (what, advice) = match space {
                Space::Calls if self.names.contains_key(&(Space::Policies, name.text.as_str())) => {
                    ("API or `let`", "a policy cannot be part of another: name the shared part with `let`".to_owned())
                }
                Space::Calls => ("API or `let`", format!("declare it: `api {};`", name.text)),
                Space::Outcomes => {
                    ("outcome", format!("use `ok` or `err`, or declare it: `outcome {} {{ status: 200 }}`", name.text))
                }
                Space::Policies => ("policy", "an example starts with the name of its policy".to_owned()),
            };
            let known = self.names.keys().filter(|(other, _)| *other == space).map(|(_, known)| *known);
            self.diagnostics.push(
                Diagnostic::error(name.place, format!("unknown {what} `{}`", name.text))
                    .suggest(&name.text, known, advice),
            );
        }
        None
    }

    fn fail<T>(&mut self, error: Diagnostic) -> Option<T> {
        self.diagnostics.push(error);
        None
    }

    pub(super) fn api(&mut self, name: &Name) -> Option<ApiId> {
        match self.look_up(Space::Calls, name)? {
            Meaning::Api(api) => Some(api),
            _ => self.fail(Diagnostic::error(name.place, format!("expected an API, but `{}` is a `let`", name.text))),
        }
    }

    pub(super) fn visible_api(&mut self, name: &Name) -> Option<ApiId> {
        let api = self.api(name)?;
        if !self.module.apis[api.index()].ignored {
            return Some(api);
        }
        let error =
            Diagnostic::error(name.place, format!("`{}` is ignored, so no policy ever sees a call of it", name.text));
        self.fail(error.help("take it out here, or out of the `ignore`"))
    }

    fn excluded(&mut self, names: &[Name]) -> Option<Vec<ApiId>> {
        let apis: Vec<_> = names.iter().map(|name| self.visible_api(name)).collect();
        Some(
            apis.into_iter().collect::<Option<Vec<_>>>()?.into_iter().flat_map(|api| self.with_narrower(api)).collect(),
        )
    }

    pub(super) fn body(&mut self, expr: &ast::Expr, in_example: bool) -> NodeId {
        let mut all = |exprs: &[ast::Expr]| exprs.iter().map(|expr| self.body(expr, in_example)).collect();
        let resolved = match &expr.kind {
            ExprKind::Never => Some(Expr::Never),
            ExprKind::Sequence(steps) => Some(Expr::Sequence(all(steps))),
            ExprKind::Choice(options) => Some(Expr::Choice(all(options))),
            ExprKind::Repeat(inner, repeat) => Some(Expr::Repeat(self.body(inner, in_example), *repeat)),
            ExprKind::Block { arms, open, first } => {
                let is_sound =
                    in_example || !first || self.diagnostics.report(check_first(arms, *open, expr.place)).is_some();
                self.block(arms, (*open, *first), in_example).filter(|_| is_sound)
            }
            ExprKind::Without(names) => self.without(names, expr.place),
            ExprKind::Call { callee, arguments, body, then } => {
                self.call((callee, arguments), body.as_deref(), then, in_example)
            }
        };
        self.add(resolved.unwrap_or(Expr::Broken), expr.place)
    }

    fn block(&mut self, arms: &[ast::Arm], (open, first): (bool, bool), in_example: bool) -> Option<Expr> {
        if let Some(extra) = arms.get(MAX_ARMS).filter(|_| !in_example) {
            let error = Diagnostic::error(
                extra.branch.place,
                format!("this block has more than {MAX_ARMS} arms, which is the limit"),
            );
            return self.fail(error.help("arms that need no count of their own can share one: `(a | b | c) >= 0`"));
        }
        let arm = |arm: &ast::Arm| {
            let mut text = arm.branch.to_string();
            if let Some((cut, _)) = text.char_indices().nth(ARM_TEXT) {
                text.replace_range(cut.., "...");
            }
            let by = arm.by.as_ref().map(|by| leak_str(&by.text));
            let bounds = tables::Arm { text: leak_str(&text), min: arm.min, max: arm.max, by };
            Arm { branch: self.body(&arm.branch, in_example), bounds, by: arm.by.clone() }
        };
        Some(Expr::Block { arms: arms.iter().map(arm).collect(), open, first })
    }

    /// `.. without a` is `w` in `let w = par { !a { w } >= 0 };`, and like `..` it leaves to the next step its own calls.
    fn without(&mut self, names: &[Name], place: Place) -> Option<Expr> {
        let label = Label::Except { apis: self.excluded(names)?, yields: true };
        let block = self.add(Expr::Broken, place);
        let branch = self
            .add(Expr::Call { label, arguments: Vec::new(), body: block, cases: vec![(None, NodeId::EMPTY)] }, place);
        let arms = vec![Arm { branch, bounds: tables::Arm { text: "..", min: 0, max: None, by: None }, by: None }];
        self.module.nodes[block.0].expr = Expr::Block { arms, open: false, first: false };
        Some(Expr::Use(block))
    }

    fn call(
        &mut self,
        (callee, arguments): (&Callee, &[Argument]),
        body: Option<&ast::Expr>,
        then: &Then,
        in_example: bool,
    ) -> Option<Expr> {
        // Both come first, so that their errors are reported along with the callee's.
        let (inner, cases) = (body.map(|body| self.body(body, in_example)), self.cases(then, in_example));
        let label = match callee {
            Callee::Any => Label::Except { apis: Vec::new(), yields: true },
            Callee::Not(names) => Label::Except { apis: self.excluded(names)?, yields: false },
            Callee::Named(names) => {
                let meanings: Vec<_> = names.iter().map(|name| self.look_up(Space::Calls, name)).collect();
                let mut apis = Vec::new();
                for (name, meaning) in names.iter().zip(meanings) {
                    apis.push(match meaning? {
                        Meaning::Let(slot)
                            if names.len() == 1
                                && body.is_none()
                                && matches!((then, arguments), (Then::AnyOutcome, [])) =>
                        {
                            return Some(Expr::Use(slot));
                        }
                        Meaning::Let(_) => {
                            let message =
                                format!("`{}` is a `let`, so it cannot take values, a body or an outcome", name.text);
                            let error = Diagnostic::error(name.place, message);
                            return self.fail(error.help("put them on the call inside the `let`"));
                        }
                        _ if in_example => self.api(name)?,
                        _ => self.visible_api(name)?,
                    });
                }
                apis.sort_unstable();
                apis.dedup();
                Label::Named(apis)
            }
        };
        let typed = arguments.iter().try_for_each(|Argument { value, term }| {
            values::check_value(&self.module, &label, value)?;
            match term {
                ast::Term::Constant(text) if !in_example => values::check_constant(&self.module, &label, value, text),
                _ => Ok(()),
            }
        });
        self.diagnostics.report(typed)?;
        Some(Expr::Call { label, arguments: arguments.to_vec(), body: inner.unwrap_or(NodeId::EMPTY), cases: cases? })
    }

    fn outcome(&mut self, name: &Name) -> Option<Option<OutcomeId>> {
        if name.text == "_" {
            return Some(None);
        }
        self.look_up(Space::Outcomes, name)
            .map(|meaning| if let Meaning::Outcome(outcome) = meaning { Some(outcome) } else { None })
    }

    fn cases(&mut self, then: &Then, in_example: bool) -> Option<Vec<(Option<OutcomeId>, NodeId)>> {
        let cases = match then {
            Then::AnyOutcome => return Some(vec![(None, NodeId::EMPTY)]),
            Then::Outcome(name) => return Some(vec![(self.outcome(name)?, NodeId::EMPTY)]),
            Then::Cases(cases) => cases,
        };
        let resolved: Vec<_> =
            cases.iter().map(|(name, next)| (name, self.outcome(name), self.body(next, in_example))).collect();
        let named = resolved.iter().map(|(name, outcome, _)| Some((*name, (*outcome)?))).collect::<Option<Vec<_>>>()?;
        let wider = self.diagnostics.report(outcome::wider_cases(&self.module.outcomes, &named))?;
        let mut order: Vec<_> = (0..cases.len()).collect();
        order.sort_by_key(|&index| (std::cmp::Reverse(wider[index]), named[index].1));
        Some(order.into_iter().map(|index| (named[index].1, resolved[index].2)).collect())
    }
}

fn check_first(arms: &[ast::Arm], open: bool, place: Place) -> Result<()> {
    let (place, message, help) = match arms.iter().find(|arm| arm.max.is_some()) {
        Some(arm) => (
            arm.branch.place,
            "`par first` does not wait for every branch, so it cannot hold an upper bound",
            "use `>=`, or a plain `par`, which waits",
        ),
        None if !open => (place, "`par first` must end in `..`", "it leaves the other branches alone, so add `, ..`"),
        None if arms.iter().all(|arm| arm.min == 0) => {
            (place, "this `par first` has nothing to wait for", "give an arm a count of 1 or more, or write `..`")
        }
        None => return Ok(()),
    };
    Err(Diagnostic::error(place, message).help(help).into())
}
