//! Arms that differ in their outcome alone, as in `par { review -> approved >= 2, review -> denied == 0, .. }`.

use crate::resolve::exclude_each_other;
use crate::resolve::module::{Arm, Expr, Module, NodeId};
use crate::syntax::ast::Argument;
use safepar_runtime::tables::OutcomeId;
use std::collections::HashSet;

/// The call that is all of an arm, and its outcome.
fn lone_call(module: &Module, arm: &Arm) -> Option<(NodeId, OutcomeId)> {
    let call = module.definition(arm.branch);
    let Expr::Call { cases, .. } = &module.node(call).expr else { return None };
    if let [(Some(outcome), NodeId::EMPTY)] = cases[..] { Some((call, outcome)) } else { None }
}

/// For each arm the first of its siblings, or itself.
pub fn eldest(module: &Module, arms: &[Arm]) -> Vec<usize> {
    let are_siblings = |a: &Arm, b: &Arm| {
        let Some(((first, one), (second, other))) = lone_call(module, a).zip(lone_call(module, b)) else {
            return false;
        };
        a.bounds.by.zip(b.bounds.by).is_none_or(|(a, b)| a == b)
            && are_alike(module, [first, second])
            && exclude_each_other(&module.outcomes, one, other)
    };
    let mut eldest = Vec::<usize>::new();
    for (index, arm) in arms.iter().enumerate() {
        let fits = |&head: &usize| {
            eldest[head] == head && (0..index).all(|other| eldest[other] != head || are_siblings(&arms[other], arm))
        };
        eldest.push((0..index).find(fits).unwrap_or(index));
    }
    eldest
}

/// Whether two calls are written alike, but for their own outcomes and the names of `let`s.
fn are_alike(module: &Module, calls: [NodeId; 2]) -> bool {
    let texts = |arguments: &[Argument]| arguments.iter().map(Argument::to_string).collect::<HashSet<_>>();
    let bounds =
        |arms: &[Arm]| arms.iter().map(|arm| (arm.bounds.min, arm.bounds.max, arm.bounds.by)).collect::<Vec<_>>();
    let (mut unread, mut seen) = (vec![calls], HashSet::new());
    while let Some(pair) = unread.pop() {
        let (is_top, pair @ [a, b]) = (seen.is_empty(), pair.map(|id| module.definition(id)));
        if !seen.insert((pair, is_top)) || a == b {
            continue;
        }
        let is_alike = match (&module.node(a).expr, &module.node(b).expr) {
            (
                Expr::Call { label, arguments, cases, .. },
                Expr::Call { label: other, arguments: given, cases: ends, .. },
            ) => {
                let outcomes = [cases, ends].map(|cases| cases.iter().map(|(outcome, _)| *outcome).collect::<Vec<_>>());
                label == other && texts(arguments) == texts(given) && (is_top || outcomes[0] == outcomes[1])
            }
            (Expr::Block { arms, open, first }, Expr::Block { arms: others, open: is_open, first: is_first }) => {
                (bounds(arms), open, first) == (bounds(others), is_open, is_first)
            }
            (Expr::Repeat(_, one), Expr::Repeat(_, other)) => one == other,
            (one, other) => std::mem::discriminant(one) == std::mem::discriminant(other),
        };
        let [parts, others] = pair.map(|id| module.parts(id).into_iter().chain(module.body(id)).collect::<Vec<_>>());
        if !is_alike || parts.len() != others.len() {
            return false;
        }
        unread.extend(parts.into_iter().zip(others).map(<[NodeId; 2]>::from));
    }
    true
}
