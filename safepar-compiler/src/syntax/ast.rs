//! The source as it was written.

use crate::diagnostic::Place;
use std::fmt::{self, Display, Formatter};

#[derive(Clone)]
pub struct Name {
    pub text: String,
    pub place: Place,
}

impl From<&proc_macro2::Ident> for Name {
    fn from(ident: &proc_macro2::Ident) -> Self {
        Self { text: ident.to_string().trim_start_matches("r#").to_owned(), place: ident.span().into() }
    }
}

pub struct Item {
    pub attributes: Attributes,
    pub kind: ItemKind,
}

#[derive(Default)]
pub struct Attributes {
    pub may_abort: Option<Place>,
    pub allow: Vec<String>,
}

pub enum ItemKind {
    Apis(Vec<Name>, Vec<Field>),
    Outcome(Name, Vec<Field>),
    Let(Name, Expr),
    Policy(Name, Expr),
    Ignore(Vec<Name>),
    Protect(Vec<Name>),
    Example {
        accept: bool,
        policy: Name,
        execution: Expr,
    },
    /// It has a syntax error, and may have declared these names.
    Broken(Vec<Name>),
}

pub struct Field {
    pub name: Name,
    pub value: Value,
    pub place: Place,
}

pub enum Value {
    Absent,
    Word(String),
    Text(String),
    /// `"name" = "value"`.
    Pair(String, String),
    /// Inclusive; one number is a range too.
    Range(u32, u32),
    /// `[a, b]` or `a | b`.
    List(Vec<Value>),
}

pub struct Expr {
    pub kind: ExprKind,
    pub place: Place,
}

pub enum ExprKind {
    Never,
    /// A call, or a `let` name.
    Call {
        callee: Callee,
        arguments: Vec<Argument>,
        body: Option<Box<Expr>>,
        then: Then,
    },
    Sequence(Vec<Expr>),
    Choice(Vec<Expr>),
    Repeat(Box<Expr>, Repeat),
    Block {
        arms: Vec<Arm>,
        open: bool,
        first: bool,
    },
    Without(Vec<Name>),
}

pub enum Callee {
    /// One name, or `(a | b)`.
    Named(Vec<Name>),
    Any,
    Not(Vec<Name>),
}

/// `value: term`.
#[derive(Clone)]
pub struct Argument {
    pub value: Name,
    pub term: Term,
}

#[derive(Clone)]
pub enum Term {
    Variable(Name),
    Constant(String),
}

pub enum Then {
    AnyOutcome,
    Outcome(Name),
    Cases(Vec<(Name, Expr)>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repeat {
    Star,
    Plus,
    Optional,
}

pub struct Arm {
    pub branch: Expr,
    pub min: u32,
    pub max: Option<u32>,
    pub by: Option<Name>,
}

impl Repeat {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Star => "*",
            Self::Plus => "+",
            Self::Optional => "?",
        }
    }
}

fn join<T>(items: &[T], separator: &str, show: impl Fn(&T) -> String) -> String {
    items.iter().map(show).collect::<Vec<_>>().join(separator)
}

impl Display for Arm {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match (self.min, self.max) {
            (min, None) => write!(out, "{} >= {min}", self.branch),
            (min, Some(max)) if min == max => write!(out, "{} == {max}", self.branch),
            (0, Some(max)) => write!(out, "{} <= {max}", self.branch),
            (min, Some(max)) => write!(out, "{} in {min}..={max}", self.branch),
        }?;
        self.by.as_ref().map_or(Ok(()), |by| write!(out, " by {}", by.text))
    }
}

impl Display for Argument {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match &self.term {
            Term::Variable(variable) if variable.text == self.value.text => out.write_str(&variable.text),
            Term::Variable(variable) => write!(out, "{}: {}", self.value.text, variable.text),
            Term::Constant(text) => write!(out, "{}: {text:?}", self.value.text),
        }
    }
}

impl Display for Expr {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let names = |names: &[Name], separator| join(names, separator, |name| name.text.clone());
        match &self.kind {
            ExprKind::Never => out.write_str("never"),
            ExprKind::Call { callee, arguments, body, then } => {
                match callee {
                    Callee::Named(apis) if apis.len() == 1 => out.write_str(&names(apis, ""))?,
                    Callee::Named(apis) => write!(out, "({})", names(apis, " | "))?,
                    Callee::Any => out.write_str("_")?,
                    Callee::Not(apis) => write!(out, "!({})", names(apis, " | "))?,
                }
                if !arguments.is_empty() {
                    write!(out, "({})", join(arguments, ", ", Argument::to_string))?;
                }
                match body.as_deref() {
                    Some(Expr { kind: ExprKind::Sequence(steps), .. }) => {
                        write!(out, " {{ {} }}", join(steps, "; ", Expr::to_string))?
                    }
                    Some(body) => write!(out, " {{ {body} }}")?,
                    None => {}
                }
                match then {
                    Then::AnyOutcome => Ok(()),
                    Then::Outcome(outcome) => write!(out, " -> {}", outcome.text),
                    Then::Cases(cases) => write!(
                        out,
                        " -> {{ {} }}",
                        join(cases, ", ", |(outcome, next)| format!("{} => {next}", outcome.text))
                    ),
                }
            }
            ExprKind::Sequence(steps) => write!(out, "({})", join(steps, "; ", Expr::to_string)),
            ExprKind::Choice(options) => write!(out, "({})", join(options, " | ", Expr::to_string)),
            ExprKind::Repeat(inner, repeat) => write!(out, "{inner}{}", repeat.symbol()),
            ExprKind::Block { arms, open: true, .. } if arms.is_empty() => out.write_str(".."),
            ExprKind::Block { arms, open, first } => {
                let (first, rest) = (if *first { "first " } else { "" }, if *open { ", .." } else { "" });
                write!(out, "par {first}{{ {}{rest} }}", join(arms, ", ", Arm::to_string))
            }
            ExprKind::Without(apis) => write!(out, ".. without {}", names(apis, ", ")),
        }
    }
}
