//! Checks that make a policy safe to unfold: recursion only under a call, bounded size, and a call at the root.
//! Policies and examples that fail them, or that use something that does, are dropped.

use super::module::{Expr, Label, Module, NodeId};
use crate::diagnostic::{Diagnostic, Diagnostics, Place, Result};
use crate::limits;

pub fn check(module: &mut Module, diagnostics: &mut Diagnostics) {
    break_cycles(module, diagnostics);
    check_external_bodies(module, diagnostics);
    let mut sizes = Sizes { module, known: vec![None; module.nodes.len()] };
    let mut usable = |root: NodeId, place: Place, diagnostics: &mut Diagnostics| {
        let is_whole = module.reachable([root], true).iter().all(|&id| !matches!(module.node(id).expr, Expr::Broken));
        is_whole && diagnostics.report(sizes.check(root, place)).is_some()
    };
    let policies: Vec<_> = (module.policies.iter())
        .map(|policy| {
            usable(policy.root, policy.name.place, diagnostics)
                && diagnostics.report(check_root(module, policy.root, None)).is_some()
        })
        .collect();
    let examples: Vec<_> =
        module.examples.iter().map(|example| usable(example.root, example.policy.place, diagnostics)).collect();
    let (mut policies, mut examples) = (policies.into_iter(), examples.into_iter());
    module.policies.retain(|_| policies.next() == Some(true));
    module.examples.retain(|_| examples.next() == Some(true));
}

/// A depth-first search with its own stack, since no limit on depth is known to hold yet.
fn break_cycles(module: &mut Module, diagnostics: &mut Diagnostics) {
    let (mut entered, mut left) = (vec![false; module.nodes.len()], vec![false; module.nodes.len()]);
    for start in (0..module.nodes.len()).map(NodeId) {
        let mut stack = vec![(start, vec![start])];
        while let Some((user, parts)) = stack.last_mut() {
            let user = *user;
            match parts.pop() {
                Some(part) if !std::mem::replace(&mut entered[part.0], true) => stack.push((part, module.parts(part))),
                Some(part) if !left[part.0] => {
                    let error =
                        Diagnostic::error(module.node(user).place, "this `let` refers to itself, but not under a call");
                    diagnostics
                        .push(error.help(
                            "repeat with `*` or `+`; recursion is for depth, as in `let tree = node { tree* };`",
                        ));
                    module.nodes[user.0].expr = Expr::Broken;
                }
                Some(_) => {}
                None => {
                    left[user.0] = true;
                    stack.pop();
                }
            }
        }
    }
}

fn check_external_bodies(module: &Module, diagnostics: &mut Diagnostics) {
    for node in &module.nodes {
        if let Expr::Call { label, body, .. } = &node.expr
            && let Some(&api) = label.named().iter().find(|api| module.apis[api.index()].external)
            && module
                .reachable([*body], false)
                .iter()
                .any(|&id| matches!(module.node(id).expr, Expr::Call { label: Label::Named(_), .. }))
        {
            let name = module.api_name(api);
            let error = Diagnostic::error(
                node.place,
                format!("`{name}` is external, so no sidecar sees the calls that it makes"),
            );
            diagnostics.push(error.help(format!("write just `{name}`")));
        }
    }
}

/// `used_at` is where the policy uses the `let` that this is in.
fn check_root(module: &Module, id: NodeId, used_at: Option<Place>) -> Result<()> {
    let node = module.node(id);
    let place = used_at.unwrap_or(node.place);
    let (message, help) = match &node.expr {
        Expr::Use(inner) => return check_root(module, *inner, Some(place)),
        Expr::Choice(options) => return options.iter().try_for_each(|&option| check_root(module, option, used_at)),
        Expr::Never => return Ok(()),
        Expr::Call { label: Label::Except { .. }, .. } => {
            ("a run cannot start at a wildcard", "name the APIs that it starts at: `a { … } | b { … }`")
        }
        Expr::Call { label, .. } if label.named().iter().any(|api| module.apis[api.index()].external) => {
            ("a run cannot start at an external API, which has no sidecar", "start at the API that calls it")
        }
        Expr::Call { cases, .. }
            if cases
                .iter()
                .all(|(_, next)| matches!(&module.node(*next).expr, Expr::Sequence(steps) if steps.is_empty())) =>
        {
            return Ok(());
        }
        _ => (
            "a policy is a call, or a choice of calls",
            "put this inside the call that makes these calls: `root { … }`",
        ),
    };
    Err(Diagnostic::error(place, message).help(help).into())
}

/// The size and depth of expressions with their `let` names written out, and recursion taken once.
struct Sizes<'a> {
    module: &'a Module,
    known: Vec<Option<(u64, usize)>>,
}

impl Sizes<'_> {
    fn check(&mut self, root: NodeId, place: Place) -> Result<()> {
        let (size, depth) = self.measure(root, 0);
        let excess = match () {
            () if size > limits::SIZE => format!("has more than {} calls and blocks", limits::SIZE),
            () if depth > limits::NESTING => format!("is nested more than {} deep", limits::NESTING),
            () => return Ok(()),
        };
        let error =
            Diagnostic::error(place, format!("with its `let` names written out this {excess}, which is the limit"));
        Err(error.help("say how often with `*` or a count, and how deep with recursion").into())
    }

    fn measure(&mut self, id: NodeId, above: usize) -> (u64, usize) {
        if above > limits::NESTING {
            return (0, above);
        }
        if let Some(known) = self.known[id.0] {
            return known;
        }
        self.known[id.0] = Some((0, 0));
        // Empty parts count too, or doubling them would get past the limit.
        let is_leaf = id != NodeId::EMPTY && self.module.parts(id).is_empty();
        let own = is_leaf || matches!(self.module.node(id).expr, Expr::Call { .. } | Expr::Block { .. });
        let (mut size, mut depth) = (u64::from(own), 0);
        for part in self.module.parts(id).into_iter().chain(self.module.body(id)) {
            let (part_size, part_depth) = self.measure(part, above + 1);
            (size, depth) = (size.saturating_add(part_size), depth.max(part_depth));
        }
        self.known[id.0] = Some((size, depth + 1));
        (size, depth + 1)
    }
}
