//! What blocks need of values: the call that an arm counts by, and the variables that tell its branches apart.

use super::positions::{BlockId, CallId, PointId, Positions};
use crate::diagnostic::{Diagnostic, Result};
use crate::limits::VALUED_COUNT;
use crate::resolve::check_value;
use crate::resolve::module::Module;
use crate::syntax::ast::Name;
use safepar_runtime::tables::{MAX_KEPT, MAX_VARIABLES, Test};
use std::collections::{BTreeMap, BTreeSet};

/// Completes each call's variables. Returns the points at which values tell branches apart.
pub fn check<'a>(module: &'a Module, positions: &mut Positions<'a>) -> Result<BTreeSet<PointId>> {
    if let Some(name) = positions.excess.first() {
        let message =
            format!("with `{}`, more than {MAX_VARIABLES} variables are in scope, which is the limit", name.text);
        return Err(Diagnostic::error(name.place, message)
            .help("split the policy: each has variables of its own")
            .into());
    }
    let mut keyed = BTreeSet::new();
    for block in 0..positions.blocks.len() {
        let (arms, keys) = (positions.blocks[block].arms, keys(positions, block));
        let mut kept = 0;
        for (index, arm) in (0..).zip(arms) {
            let is_keyed = keys.keys().any(|&point| positions.points[point].arm == Some(index));
            if is_keyed && arm.bounds.max.is_none_or(|max| max > VALUED_COUNT) {
                let message = format!(
                    "values tell this arm's branches apart, so it needs an upper bound of at most {VALUED_COUNT}"
                );
                let error = Diagnostic::error(module.node(arm.branch).place, message);
                return Err(error.help("a sidecar keeps each branch's values: write `<= 4`, or `in 1..=4`").into());
            }
            if let Some(by) = &arm.by {
                count_by(module, positions, (block, index), by)?;
            }
            kept += u32::from(is_keyed) * arm.bounds.kappa() + 2 * u32::from(arm.by.is_some()) * arm.bounds.kappa();
        }
        if kept as usize > MAX_KEPT {
            let message = format!("this block may have to keep more than {MAX_KEPT} values, which is the limit");
            return Err(Diagnostic::error(positions.blocks[block].place, message).help("lower its counts").into());
        }
        tell_apart(module, positions, block, &keys)?;
        keyed.extend(keys.into_keys());
    }
    Ok(keyed)
}

fn set_of(positions: &Positions, call: CallId, number: fn(Test) -> Option<u8>) -> u8 {
    positions.calls[call]
        .variables
        .checks
        .iter()
        .filter_map(|(_, test, _)| number(*test))
        .fold(0, |set, index| set | 1 << index)
}

/// For each point of a block's branches, the branch's own variables that a later call needs, if there are any.
fn keys(positions: &Positions, block: BlockId) -> BTreeMap<PointId, u8> {
    let (mut keys, mut changed) = (BTreeMap::new(), true);
    while std::mem::take(&mut changed) {
        for &point in &positions.blocks[block].points {
            let needed = |id: CallId| {
                let call = &positions.calls[id];
                let later = call.exits.iter().filter_map(|(_, exit)| keys.get(exit)).fold(0, |set, key| set | key);
                call.variables.needs
                    | (later
                        & !set_of(positions, id, |test| if let Test::Binds(index) = test { Some(index) } else { None }))
            };
            let key = positions.calls_at(point).map(needed).fold(0, |set, needed| set | needed);
            changed |= key != 0 && keys.insert(point, key) != Some(key);
        }
    }
    keys
}

fn tell_apart(module: &Module, positions: &mut Positions, block: BlockId, keys: &BTreeMap<PointId, u8>) -> Result<()> {
    for point in positions.blocks[block].points.clone() {
        for id in positions.calls_at(point).collect::<Vec<_>>() {
            let recalled =
                set_of(positions, id, |test| if let Test::Recalls(index) = test { Some(index) } else { None });
            let (call, continues) = (&mut positions.calls[id], keys.get(&point).copied().unwrap_or(0));
            let place = module.node(call.node).place;
            if let Some(name) = call.variables.names.get((continues & !recalled).trailing_zeros() as usize) {
                let message = format!("`{name}` tells this arm's branches apart, so this call must mention it");
                let help = format!("a sidecar could not tell which branch it is in: tie one of its values to `{name}`");
                return Err(Diagnostic::error(place, message).help(help).into());
            }
            let leaves: BTreeSet<_> = call.exits.iter().filter_map(|(_, exit)| keys.get(exit).copied()).collect();
            if leaves.len() > 1 {
                let error =
                    Diagnostic::error(place, "what tells this branch from the others must not depend on an outcome");
                return Err(error.help("mention the same variables in each case that mentions any").into());
            }
            (call.variables.continues, call.variables.leaves) = (continues, leaves.first().copied().unwrap_or(0));
        }
    }
    Ok(())
}

/// Picks the calls that give an arm's branches their value. Each branch must pass just one of them.
fn count_by<'a>(module: &Module, positions: &mut Positions<'a>, (id, arm): (BlockId, u8), by: &'a Name) -> Result<()> {
    let block = &positions.blocks[id];
    let bounds = &block.arms[usize::from(arm)].bounds;
    if bounds.max.unwrap_or(bounds.min) > VALUED_COUNT {
        return Err(Diagnostic::error(
            by.place,
            format!("a count with `by` is at most {VALUED_COUNT}, which is the limit"),
        )
        .into());
    }
    let exits = |call: CallId| positions.calls[call].exits.iter().map(|(_, exit)| &positions.points[*exit]);
    let of_arm = |call: &CallId| exits(*call).any(|exit| exit.arm == Some(arm));
    let firsts: Vec<_> = positions.calls_at(block.fork).filter(of_arm).collect();
    let calls = block.points.iter().flat_map(|&point| positions.calls_at(point)).filter(of_arm);
    let lasts: Vec<_> = calls.filter(|&call| exits(call).any(|exit| exit.ends)).collect();
    let typed =
        |calls: &[CallId]| calls.iter().try_for_each(|&call| check_value(module, positions.calls[call].label, by));
    let are_final = lasts.iter().all(|&call| exits(call).all(|exit| exit.next.is_empty()));
    // In a closed block every branch that starts must also end, so its first call can speak for it.
    let counting = match (typed(&lasts), typed(&firsts)) {
        (_, Ok(())) if !block.open => firsts,
        (Ok(()), _) if are_final => lasts,
        (Err(_), Err(error)) => return Err(error),
        _ => {
            let message = format!("`by` cannot tell which `{}` a finished branch of this arm had", by.text);
            return Err(Diagnostic::error(by.place, message)
                .help("end each branch with one call that has this value")
                .into());
        }
    };
    for call in counting {
        let checks = &mut positions.calls[call].variables.checks;
        checks.retain(|(_, test, _)| *test != Test::Counts);
        checks.push((&by.text, Test::Counts, ""));
    }
    Ok(())
}
