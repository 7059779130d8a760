//! Warnings for values that do not tie what they seem to tie.

use super::positions::{Binding, Call, CallId, Positions};
use crate::diagnostic::{Diagnostic, lint};
use crate::resolve::module::{Module, NodeId};
use crate::syntax::ast::Name;
use safepar_runtime::tables::Test;
use std::collections::BTreeSet;

pub fn find(module: &Module, root: NodeId, positions: &Positions) -> Vec<Diagnostic> {
    let all = [
        lone_variables(positions),
        rebound(positions),
        root_constants(module, positions),
        uncounted(module, positions),
    ];
    let is_allowed = |node, warning: &Diagnostic| {
        warning.lint.is_some_and(|lint| module.allows(lint, root) || module.allows(lint, node))
    };
    all.into_iter()
        .flatten()
        .filter(|(node, warning)| !is_allowed(*node, warning))
        .map(|(_, warning)| warning)
        .collect()
}

/// A variable that is compared with nothing only asks that its value be there.
fn lone_variables(positions: &Positions) -> Vec<(NodeId, Diagnostic)> {
    // A `let` that is used in two places may need its variable in only one.
    let compared: BTreeSet<_> = positions
        .bindings
        .iter()
        .filter(|binding| binding.is_compared)
        .map(|binding| (binding.node.0, &binding.name.text))
        .collect();
    let lone = positions.bindings.iter().filter(|binding| {
        !compared.contains(&(binding.node.0, &binding.name.text)) && !binding.name.text.starts_with('_')
    });
    let warning = |name: &Name| {
        Diagnostic::warning(
            lint::UNUSED,
            name.place,
            format!("`{}` is mentioned only once, so it ties nothing together", name.text),
        )
        .help("a variable of an arm, an alternative or a repeat ends with it; to tie those, bind it in an earlier call")
    };
    lone.map(|binding| (binding.node, warning(binding.name))).collect()
}

/// The calls of the same body that can come once this one, or its block, is over.
fn later_calls(positions: &Positions, call: CallId) -> BTreeSet<CallId> {
    let join = positions.arm_of(call).map(|(block, _)| positions.blocks[block].join);
    let starts = positions.calls[call].exits.iter().map(|(_, exit)| *exit).chain(join);
    starts.flat_map(|start| positions.later_points(start)).flat_map(|point| positions.calls_at(point)).collect()
}

/// One name for two variables, of which the second comes after the first has ended. A lone one has its own warning.
fn rebound(positions: &Positions) -> Vec<(NodeId, Diagnostic)> {
    let compared = || positions.bindings.iter().filter(|binding| binding.is_compared);
    let later: Vec<_> = compared().map(|binding| later_calls(positions, binding.call)).collect();
    let warning = |(second, after_second): (&Binding, &BTreeSet<CallId>)| {
        let (first, _) = compared().zip(&later).find(|(first, after_first)| {
            (first.node != second.node && first.name.text == second.name.text)
                && (after_first.contains(&second.call) && !after_second.contains(&first.call))
        })?;
        let message = format!("this is a new `{}`, which need not equal the earlier one", second.name.text);
        let warning = Diagnostic::warning(lint::REBOUND, second.name.place, message)
            .note(format!("the one in line {} ends with its arm, alternative or repeat", first.name.place.line()))
            .help("to tie them, bind it in an earlier call; or else give this one another name");
        Some((second.node, warning))
    };
    compared().zip(&later).filter_map(warning).collect()
}

fn root_constants(module: &Module, positions: &Positions) -> Vec<(NodeId, Diagnostic)> {
    let warning = |call: &Call| {
        let (value, _, text) = call.variables.checks.iter().find(|(_, test, _)| *test == Test::IsConstant)?;
        let name = module.api_name(*call.label.named().first()?);
        let message = format!("every `{name}` starts a run, so one whose `{value}` is not \"{text}\" is a violation");
        let help =
            format!("for a policy about \"{text}\" alone, declare an API that has it in its path, header or query");
        Some((call.node, Diagnostic::warning(lint::ROOT_CONSTANT, module.node(call.node).place, message).help(help)))
    };
    positions.calls_at(0).filter_map(|call| warning(&positions.calls[call])).collect()
}

/// In an open block, a call with the wrong value or with none is no branch, and so passes an upper bound. A ban of one
/// value means just that.
fn uncounted(module: &Module, positions: &Positions) -> Vec<(NodeId, Diagnostic)> {
    let warning = |(id, call): (CallId, &Call)| {
        let (block, arm) = positions.arm_of(id).map(|(block, arm)| (&positions.blocks[block], usize::from(arm)))?;
        block.arms[arm].bounds.max.filter(|&max| max > 0 && block.open)?;
        let how = call.variables.checks.iter().find_map(|(value, test, _)| match test {
            Test::Equals(_) | Test::Recalls(_) => Some(format!("with another `{value}`")),
            Test::Counts => Some(format!("with no `{value}`")),
            Test::Binds(_) | Test::IsConstant => None,
        })?;
        let name = module.api_name(*call.label.named().first()?);
        let message =
            format!("this upper bound is easy to evade: under `..`, a `{name}` {how} passes, and is not counted");
        let warning = Diagnostic::warning(lint::EVADABLE_BOUND, module.node(call.node).place, message);
        let is_protected = call.label.named().iter().all(|api| module.apis[api.index()].protection.is_some());
        (!is_protected).then(|| (call.node, warning.help(format!("remove the `..`, or `protect {name};`"))))
    };
    positions.calls.iter().enumerate().filter_map(warning).collect()
}
