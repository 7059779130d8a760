//! Policies with their names resolved, and `without` and `..` rewritten into blocks.

use crate::diagnostic::Place;
use crate::syntax::ast::{Argument, Name, Repeat};
use safepar_runtime::outcome::Outcome;
use safepar_runtime::request::Value;
use safepar_runtime::tables::{self, Api, ApiId, OutcomeId};
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeId(pub usize);

impl NodeId {
    /// The body of a call that calls nothing.
    pub const EMPTY: Self = Self(0);
}

#[derive(Default)]
pub struct Module {
    pub apis: Vec<Api>,
    /// For each API, those of which it is a special case.
    pub wider: Vec<Vec<ApiId>>,
    pub outcomes: Vec<Outcome>,
    pub ignore_unnamed: bool,
    pub protections: Vec<Protection>,
    pub nodes: Vec<Node>,
    /// Only those without an error.
    pub policies: Vec<Policy>,
    pub examples: Vec<Example>,
    /// The warnings that are turned off, each for the nodes of one declaration.
    pub allowed: Vec<(String, Range<usize>)>,
}

pub struct Protection {
    /// The one that it is reported under.
    pub name: Name,
    pub api: ApiId,
    pub may_be_unvouched: bool,
}

pub struct Policy {
    pub name: Name,
    pub root: NodeId,
    pub may_abort: bool,
}

pub struct Example {
    pub accept: bool,
    pub policy: Name,
    pub root: NodeId,
    pub text: String,
}

pub struct Node {
    pub expr: Expr,
    pub place: Place,
}

pub enum Expr {
    /// An error has been reported here.
    Broken,
    Never,
    /// The cases come with the more specific outcome first.
    Call {
        label: Label,
        arguments: Vec<Argument>,
        body: NodeId,
        cases: Vec<(Option<OutcomeId>, NodeId)>,
    },
    Sequence(Vec<NodeId>),
    Choice(Vec<NodeId>),
    Repeat(NodeId, Repeat),
    Block {
        arms: Vec<Arm>,
        open: bool,
        first: bool,
    },
    /// A use of a `let`.
    Use(NodeId),
}

#[derive(PartialEq, Eq)]
pub enum Label {
    /// Sorted, and never empty.
    Named(Vec<ApiId>),
    /// Any API but these. If it `yields`, also not those that a competing step names.
    Except { apis: Vec<ApiId>, yields: bool },
}

pub struct Arm {
    pub branch: NodeId,
    pub bounds: tables::Arm,
    pub by: Option<Name>,
}

impl Label {
    pub fn named(&self) -> &[ApiId] {
        if let Self::Named(apis) = self { apis } else { &[] }
    }
}

impl Module {
    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.0]
    }

    /// Looks through `let` names, which must not form a cycle.
    pub fn definition(&self, mut id: NodeId) -> NodeId {
        while let Expr::Use(target) = self.node(id).expr {
            id = target;
        }
        id
    }

    /// The parts of an expression that belong to the same body as it does.
    pub fn parts(&self, id: NodeId) -> Vec<NodeId> {
        match &self.node(id).expr {
            Expr::Broken | Expr::Never => Vec::new(),
            Expr::Call { cases, .. } => cases.iter().map(|(_, next)| *next).collect(),
            Expr::Sequence(parts) | Expr::Choice(parts) => parts.clone(),
            Expr::Repeat(inner, _) | Expr::Use(inner) => vec![*inner],
            Expr::Block { arms, .. } => arms.iter().map(|arm| arm.branch).collect(),
        }
    }

    pub fn body(&self, id: NodeId) -> Option<NodeId> {
        if let Expr::Call { body, .. } = self.node(id).expr { Some(body) } else { None }
    }

    /// Everything that an expression refers to, at any depth, each once.
    pub fn reachable(&self, roots: impl IntoIterator<Item = NodeId>, into_bodies: bool) -> Vec<NodeId> {
        let (mut unread, mut seen, mut found): (Vec<_>, _, _) =
            (roots.into_iter().collect(), std::collections::HashSet::new(), Vec::new());
        while let Some(id) = unread.pop() {
            if seen.insert(id) {
                found.push(id);
                unread.extend(self.parts(id).into_iter().chain(self.body(id).filter(|_| into_bodies)));
            }
        }
        found
    }

    pub fn is_anything(&self, body: NodeId) -> bool {
        matches!(&self.node(self.definition(body)).expr, Expr::Block { arms, open: true, .. } if arms.is_empty())
    }

    pub fn allows(&self, lint: &str, node: NodeId) -> bool {
        self.allowed.iter().any(|(allowed, nodes)| allowed == lint && nodes.contains(&node.0))
    }

    /// The special cases of an API.
    pub fn narrower(&self, wide: ApiId) -> impl Iterator<Item = ApiId> {
        (0..).map(ApiId).zip(&self.wider).filter(move |(_, wider)| wider.contains(&wide)).map(|(id, _)| id)
    }

    /// Grows whenever an API gets narrower, so that sorting by it puts the more specific first.
    pub fn specificity(&self, id: ApiId) -> (usize, usize) {
        let of = |id: &ApiId| super::relations::specificity(&self.apis[id.index()]);
        (of(&id), self.wider[id.index()].iter().filter(|wide| of(wide) == of(&id)).count())
    }

    /// The value of this name, unless the API has none or two.
    pub fn value(&self, api: ApiId, name: &str) -> Option<Value> {
        let mut values = self.apis.get(api.index())?.values.iter().filter(|value| value.name == name);
        values.next().copied().filter(|_| values.next().is_none())
    }

    pub fn api_name(&self, id: ApiId) -> &'static str {
        self.apis.get(id.index()).map_or("_", |api| api.name)
    }
}
