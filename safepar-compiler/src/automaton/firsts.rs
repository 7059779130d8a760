//! What `par first` asks of the rest of its body, which its late branches run into.

use super::positions::{Block, Positions};
use crate::diagnostic::{Diagnostic, Result};
use crate::resolve::module::Module;
use safepar_runtime::tables::MAX_FIRSTS;

pub fn check(module: &Module, positions: &Positions) -> Result<()> {
    let firsts: Vec<_> = positions.blocks.iter().filter(|block| block.first).collect();
    if let Some(extra) = firsts.get(MAX_FIRSTS) {
        let message = format!("this policy has more than {MAX_FIRSTS} `par first` blocks, which is the limit");
        return Err(Diagnostic::error(extra.place, message).into());
    }
    firsts.into_iter().try_for_each(|block| check_block(module, positions, block))
}

fn check_block(module: &Module, positions: &Positions, block: &Block) -> Result<()> {
    let calls_at = |points: Vec<_>| {
        points.into_iter().flat_map(|point| positions.calls_at(point)).map(|call| &positions.calls[call])
    };
    let inside: Vec<_> = calls_at(block.points.clone()).collect();
    if let Some(wildcard) = inside.iter().find(|call| call.label.named().is_empty()) {
        let error = Diagnostic::error(wildcard.place, "an arm of `par first` must name its APIs");
        return Err(error
            .help("late calls of an arm are ignored for the rest of the body, and here that would be any call")
            .into());
    }
    for later in calls_at(positions.later_points(block.join)) {
        let is_late = |api: &&_| inside.iter().any(|call| call.label.named().contains(api));
        let Some(&api) = later.label.named().iter().find(is_late) else { continue };
        let message =
            format!("after `par first`, a call of `{}` may be one of its late branches", module.api_name(api));
        let error = Diagnostic::error(later.place, message);
        if inside.iter().any(|call| std::ptr::eq(*call, later)) {
            return Err(error.help("`par first` cannot repeat: use a plain `par`, or put it under a call").into());
        }
        let error = error.other(block.place, "this is the block");
        return Err(error.help("use a plain `par`, which waits, or put the block under a call of its own").into());
    }
    Ok(())
}
