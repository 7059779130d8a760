//! Warnings for a policy that does not say what it seems to say, each with an execution that shows it.

use super::costs::{Costs, Move};
use super::positions::{Block, Call, CallId, PointId, Position, Positions};
use super::view::View;
use super::witness::Witnesses;
use crate::diagnostic::{Diagnostic, lint};
use crate::resolve::module::{self, Label, Module};
use safepar_runtime::tables::{ApiId, Rules, split_call_key};
use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

struct Finder<'a> {
    module: &'a Module,
    policy: &'a module::Policy,
    positions: &'a Positions<'a>,
    costs: &'a Costs<'a>,
    views: &'a [View],
    witnesses: OnceCell<Witnesses<'a>>,
}

pub fn find(module: &Module, policy: &module::Policy, costs: &Costs, views: &[View]) -> Vec<Diagnostic> {
    let finder = Finder { module, policy, positions: costs.positions, costs, views, witnesses: OnceCell::new() };
    let entries: BTreeSet<_> = costs.positions.calls.iter().map(|call| call.entry).collect();
    let evadable = entries.into_iter().flat_map(|entry| finder.evadable_steps(entry));
    evadable.chain(finder.stragglers()).chain(finder.shadowed()).chain(finder.competing_wildcards()).collect()
}

impl<'a> Finder<'a> {
    fn witnesses(&self) -> &Witnesses<'a> {
        self.witnesses.get_or_init(|| Witnesses::new(self.module, self.costs))
    }

    fn is_allowed(&self, lint: &str, call: &Call) -> bool {
        self.module.allows(lint, self.policy.root) || self.module.allows(lint, call.node)
    }

    /// The nearest point that a call can start from.
    fn point_before(&self, call: CallId) -> PointId {
        let points = (0..self.views.len()).filter(|&point| self.positions.calls_at(point).any(|other| other == call));
        points.min_by_key(|&point| self.witnesses().distance(point)).unwrap_or(0)
    }

    fn shadowed(&self) -> Vec<Diagnostic> {
        // To name a special case anywhere in the policy is to know of it, but only a root starts a run.
        let known: BTreeSet<_> = self.positions.calls.iter().flat_map(|call| call.label.named()).copied().collect();
        let roots: Vec<_> = self.positions.calls_at(0).collect();
        let mut warnings = Vec::new();
        for (special, wider) in (0..).map(ApiId).zip(&self.module.wider).filter(|(_, wider)| !wider.is_empty()) {
            let is_shadowed = |call: &Call| {
                !call.bans
                    && call.label.named().iter().any(|api| wider.contains(api))
                    && !self.is_allowed(lint::SHADOWED, call)
            };
            let api = &self.module.apis[special.index()];
            let root = roots.iter().copied().find(|&root| is_shadowed(&self.positions.calls[root]));
            let root = root.filter(|_| self.naming(0, special).is_none());
            let step = || self.positions.calls.iter().position(is_shadowed).filter(|_| !known.contains(&special));
            let Some(id) = root.or_else(step).filter(|_| !api.ignored && !api.traces_only) else { continue };
            let (call, point) = (&self.positions.calls[id], self.point_before(id));
            let wide =
                call.label.named().iter().find(|api| wider.contains(api)).map_or("", |&api| self.module.api_name(api));
            let message = format!(
                "`{}` takes some calls of `{wide}`, so `{}` does not see them as this",
                api.name, self.policy.name.text
            );
            let note = match point {
                0 => format!("`{}` starts no run, whatever it calls", api.name),
                _ => format!("in `{}`, the last call is not this step", self.witnesses().up_to(point, api.name)),
            };
            let help = format!("to take both, write `({wide} | {}) {{ … }}`", api.name);
            warnings.push(
                Diagnostic::warning(lint::SHADOWED, self.module.node(call.node).place, message).note(note).help(help),
            );
        }
        warnings
    }

    /// A late branch of `par first` is judged by its arm, so a wildcard after the block does not see below it.
    fn stragglers(&self) -> Vec<Diagnostic> {
        let positions = self.positions;
        let warning = |block: &Block| {
            let straggler =
                positions.calls_at(block.fork).find_map(|call| positions.calls[call].label.named().first())?;
            let later = positions.later_points(block.join).into_iter().flat_map(|point| positions.calls_at(point));
            let (call, &excluded) = later.map(|call| &positions.calls[call]).find_map(|call| {
                let Label::Except { apis, .. } = call.label else { return None };
                let excluded = apis.iter().find(|api| self.module.apis[api.index()].protection.is_none())?;
                (!self.is_allowed(lint::EVADABLE_STEP, call)).then_some((call, excluded))
            })?;
            let [straggler, excluded] = [*straggler, excluded].map(|api| self.module.api_name(api));
            let message =
                format!("this is easy to evade: a late `{straggler}` of the `par first` may call `{excluded}`");
            let shown = self.witnesses().up_to(block.join, &format!("{straggler} {{ {excluded} }}"));
            let warning = Diagnostic::warning(lint::EVADABLE_STEP, call.place, message)
                .note(format!("in `{shown}`, nothing objects to the last call"));
            Some(warning.help(format!("use a plain `par`, or `protect {excluded};`")))
        };
        positions.blocks.iter().filter(|block| block.first).filter_map(warning).collect()
    }

    fn competing_wildcards(&self) -> Vec<Diagnostic> {
        let warning = |(point, view): (PointId, &View)| {
            let wildcard = |wanted: bool| {
                let is_one = |call: &&Call| matches!(call.label, Label::Except { yields, .. } if *yields == wanted);
                view.calls.iter().map(|(call, _)| &self.positions.calls[*call]).find(is_one)
            };
            let (yielding, firm) = wildcard(true).zip(wildcard(false))?;
            let name = self.module.api_name(*firm.apis.last()?);
            let note = || format!("in `{}`, the last call is that of the `!`", self.witnesses().up_to(point, name));
            let message = "this wildcard competes with a `!`, which gets every call that both could take";
            (!self.is_allowed(lint::COMPETING_WILDCARDS, yielding)).then(|| {
                let warning = Diagnostic::warning(lint::COMPETING_WILDCARDS, yielding.place, message).note(note());
                warning.help("merge the two wildcards, or put a named call between them")
            })
        };
        self.views.iter().enumerate().filter_map(warning).collect()
    }

    /// The call that names `api` as something that can come next.
    fn naming(&self, point: PointId, api: ApiId) -> Option<&Call<'a>> {
        let mut calls = self.views[point].calls.iter().map(|(call, _)| &self.positions.calls[*call]);
        calls.find(|call| !call.label.named().is_empty() && call.apis.contains(&api))
    }

    fn passes_unnamed(&self, point: PointId, api: ApiId) -> bool {
        let view = &self.views[point];
        let takes = |&block: &usize| {
            let block = &self.positions.blocks[block];
            self.costs.is_live(block.join)
                && !self.views[block.join].calls.iter().any(|(call, _)| self.positions.calls[*call].apis.contains(&api))
        };
        let is_wildcard = |(call, _): &(CallId, _)| self.positions.calls[*call].apis.contains(&api);
        self.naming(point, api).is_none() && (view.open.iter().any(takes) || view.calls.iter().any(is_wildcard))
    }

    /// A shortest way from a body's start to where `api` passes unnamed, on which its step has not come up.
    fn way_around(&self, entry: PointId, api: ApiId) -> Option<Vec<Move>> {
        let (mut unread, mut reached) =
            (VecDeque::from([entry]), HashMap::<_, Option<(PointId, Move)>>::from([(entry, None)]));
        while let Some(point) = unread.pop_front() {
            if self.passes_unnamed(point, api) {
                let mut way: Vec<_> =
                    std::iter::successors(reached[&point], |(from, _)| reached[from]).map(|(_, step)| step).collect();
                way.reverse();
                return Some(way);
            }
            if self.naming(point, api).is_some_and(|call| !call.bans) {
                continue;
            }
            let moves = self.positions.points[point].next.iter().flat_map(|&position| self.costs.moves(position));
            for step in moves.filter(|step| self.costs.is_live(step.to) && !self.must_call(step.position, api)) {
                reached.entry(step.to).or_insert_with(|| {
                    unread.push_back(step.to);
                    Some((point, step))
                });
            }
        }
        None
    }

    /// Whether it is a block that needs a branch which names `api`.
    fn must_call(&self, position: Position, api: ApiId) -> bool {
        let Position::Block(block) = position else { return false };
        let block = &self.positions.blocks[block];
        let is_needed = |&call: &CallId| {
            self.positions.arm_of(call).is_some_and(|(_, arm)| block.arms[usize::from(arm)].bounds.min > 0)
        };
        let calls = block.points.iter().flat_map(|&point| self.positions.calls_at(point));
        !block.open && calls.filter(is_needed).any(|call| self.positions.calls[call].label.named().contains(&api))
    }

    fn evadable_steps(&self, entry: PointId) -> Vec<Diagnostic> {
        let points = self.positions.later_points(entry);
        let calls: Vec<_> = points
            .iter()
            .flat_map(|&point| self.positions.calls_at(point))
            .map(|call| &self.positions.calls[call])
            .collect();
        if points.iter().all(|&point| self.views[point].open.is_empty())
            && calls.iter().all(|call| !call.label.named().is_empty())
        {
            return Vec::new();
        }
        let mut steps = BTreeMap::new();
        for call in calls.into_iter().filter(|call| !call.bans && self.costs.is_live(call.entry)) {
            // No `..` vouches for a protected API, so that has no hole.
            let unprotected =
                call.label.named().iter().filter(|api| self.module.apis[api.index()].protection.is_none());
            unprotected.for_each(|&api| _ = steps.entry(api).or_insert(call));
        }
        let warning = |(api, call): (ApiId, &Call)| {
            let way = self.way_around(entry, api).filter(|_| !self.is_allowed(lint::EVADABLE_STEP, call))?;
            let name = self.module.api_name(api);
            let message = format!(
                "this step is easy to evade: `..` or a wildcard can take a `{name}` without the steps before it"
            );
            let note = format!("in `{}`, nothing objects to the last call", self.witnesses().along(entry, &way, name));
            let help = format!(
                "write `.. without {name}` for a `..` that stands alone, take the `..` out of a block, or `protect {name};`"
            );
            Some(
                Diagnostic::warning(lint::EVADABLE_STEP, self.module.node(call.node).place, message)
                    .note(note)
                    .help(help),
            )
        };
        steps.into_iter().filter_map(warning).collect()
    }
}

/// `rules` are those before minimisation, in which no body shares the start state.
pub fn never_vouched(module: &Module, rules: &Rules) -> Vec<Diagnostic> {
    let edges = rules
        .policies
        .iter()
        .flat_map(|policy| policy.calls.entries().map(move |(key, edge)| (policy, split_call_key(*key), edge)));
    let vouched: BTreeSet<_> = edges
        .filter(|(policy, (state, _), edge)| edge.vouches && *state != policy.start)
        .map(|(_, (_, api), _)| api)
        .collect();
    let unvouched = module.protections.iter().filter(|protection| {
        let mut covered = module.narrower(protection.api).chain([protection.api]);
        !protection.may_be_unvouched && !covered.any(|api| vouched.contains(&api))
    });
    let warning = |protection: &module::Protection| {
        let name = module.api_name(protection.api);
        Diagnostic::warning(
            lint::NEVER_VOUCHED,
            protection.name.place,
            format!("no step names `{name}`, so every call of it is refused"),
        )
        .note(format!(
            "`{name}` is a violation wherever it stands: a root, a wildcard, `..` and a ban vouch for nothing"
        ))
        .help(format!("name it in the policy that may call it, as in `root {{ check; {name} }}`"))
    };
    unvouched.map(warning).collect()
}
