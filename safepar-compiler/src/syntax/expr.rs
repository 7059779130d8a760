//! Bodies. `docs/language.md` has the grammar.

use super::ast::{Argument, Arm, Callee, Expr, ExprKind, Name, Repeat, Term, Then};
use super::cursor::Cursor;
use crate::diagnostic::{Diagnostic, Result};
use proc_macro2::{Delimiter, TokenTree};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grammar {
    Policy,
    /// A branch needs no count: it is one branch.
    Example,
}

impl Grammar {
    fn body(self, cursor: &mut Cursor, delimiter: Delimiter) -> Result<Option<Expr>> {
        let steps = cursor.inside(delimiter, "`;`", |inner| self.steps(inner))?;
        Ok(steps.map(|steps| match <[Expr; 1]>::try_from(steps) {
            Ok([only]) => only,
            Err(steps) => Expr { kind: ExprKind::Sequence(steps), place: cursor.previous() },
        }))
    }

    fn steps(self, cursor: &mut Cursor) -> Result<Vec<Expr>> {
        if cursor.sees_number() {
            let help = "a count belongs in a block, as in `par { a == 2 }`; one after the other is `a; a`";
            return Err(cursor.expected("a call").help(help).into());
        }
        let steps = cursor.terminated(";", |cursor| self.choice(cursor))?;
        if cursor.sees(",") {
            let help = "one after the other is `a; b`, and in any order is `par { a == 1, b == 1 }`";
            return Err(cursor.expected("`;`").help(help).into());
        }
        Ok(steps)
    }

    pub fn choice(self, cursor: &mut Cursor) -> Result<Expr> {
        let start = cursor.here();
        Ok(match <[Expr; 1]>::try_from(cursor.separated("|", |cursor| self.repeat(cursor))?) {
            Ok([only]) => only,
            Err(options) => Expr { kind: ExprKind::Choice(options), place: start.to(cursor.previous()) },
        })
    }

    fn repeat(self, cursor: &mut Cursor) -> Result<Expr> {
        let start = cursor.here();
        let atom = self.atom(cursor)?;
        Ok(
            match [Repeat::Star, Repeat::Plus, Repeat::Optional].into_iter().find(|repeat| cursor.eat(repeat.symbol()))
            {
                Some(repeat) => {
                    Expr { kind: ExprKind::Repeat(Box::new(atom), repeat), place: start.to(cursor.previous()) }
                }
                None => atom,
            },
        )
    }

    fn atom(self, cursor: &mut Cursor) -> Result<Expr> {
        let start = cursor.here();
        let kind = if let Some(inner) = self.body(cursor, Delimiter::Parenthesis)? {
            let takes_more = [Delimiter::Brace, Delimiter::Parenthesis].iter().any(|&next| cursor.sees_bracket(next));
            match bare_names(&inner).filter(|_| takes_more || cursor.sees("->")) {
                Some(names) => self.call(cursor, Callee::Named(names))?,
                None => return Ok(inner),
            }
        } else if cursor.eat_word("never") {
            ExprKind::Never
        } else if cursor.eat("..") {
            if cursor.eat_word("without") {
                ExprKind::Without(excluded(cursor)?)
            } else {
                ExprKind::Block { arms: Vec::new(), open: true, first: false }
            }
        } else if cursor.eat_word("par") {
            let first = cursor.eat_word("first");
            let block = cursor.inside(Delimiter::Brace, "`,`", |inner| self.block(inner, first))?;
            block.ok_or_else(|| cursor.expected("`{`"))?
        } else {
            let callee = callee(cursor)?;
            self.call(cursor, callee)?
        };
        Ok(Expr { kind, place: start.to(cursor.previous()) })
    }

    /// What follows the callee.
    fn call(self, cursor: &mut Cursor, callee: Callee) -> Result<ExprKind> {
        let arguments = cursor.inside(Delimiter::Parenthesis, "`,`", |inner| inner.terminated(",", argument))?;
        let (arguments, body) = (arguments.unwrap_or_default(), self.body(cursor, Delimiter::Brace)?.map(Box::new));
        Ok(ExprKind::Call { callee, arguments, body, then: self.then(cursor)? })
    }

    fn then(self, cursor: &mut Cursor) -> Result<Then> {
        if !cursor.eat("->") {
            return Ok(Then::AnyOutcome);
        }
        let case = |cursor: &mut Cursor| {
            let outcome = cursor.name_or_any("an outcome")?;
            cursor.expect("=>")?;
            Ok((outcome, self.choice(cursor)?))
        };
        match cursor.inside(Delimiter::Brace, "`,`", |inner| inner.terminated(",", case))? {
            Some(cases) if cases.is_empty() => {
                Err(Diagnostic::error(cursor.previous(), "expected a case, such as `ok => ship`").into())
            }
            Some(cases) => Ok(Then::Cases(cases)),
            None => cursor.name("an outcome").map(Then::Outcome),
        }
    }

    fn block(self, cursor: &mut Cursor, first: bool) -> Result<ExprKind> {
        let mut open = false;
        let arms = cursor.terminated(",", |cursor| {
            let start = cursor.here();
            if !cursor.eat("..") {
                return self.arm(cursor).map(Some);
            }
            if cursor.eat_word("without") {
                let error = Diagnostic::error(start.to(cursor.previous()), "`.. without` cannot end a block");
                return Err(error
                    .help("give the other branches an arm: `!(named | vault) { .. without vault } >= 0`")
                    .into());
            }
            open = true;
            cursor.eat(",");
            if cursor.is_at_end() {
                Ok(None)
            } else {
                Err(Diagnostic::error(start, "`..` must come last in a block, with no count").into())
            }
        })?;
        Ok(ExprKind::Block { arms: arms.into_iter().flatten().collect(), open, first })
    }

    fn arm(self, cursor: &mut Cursor) -> Result<Arm> {
        let branch = self.choice(cursor)?;
        let (min, max) = if cursor.eat(">=") {
            (cursor.number()?, None)
        } else if cursor.eat("<=") {
            (0, Some(cursor.number()?))
        } else if cursor.eat("==") {
            cursor.number().map(|count| (count, Some(count)))?
        } else if cursor.eat_word("in") {
            let low = cursor.number()?;
            cursor.range_from(low).map(|(low, high)| (low, Some(high)))?
        } else if self == Self::Example {
            (1, Some(1))
        } else {
            let help = match cursor.sees(";") {
                true => "a branch of several calls needs brackets: `(first; second) >= 1`".to_owned(),
                false => format!("an arm has `>=`, `<=`, `==` or `in 1..=3`, as in `{branch} == 1`"),
            };
            return Err(cursor.expected("a count").help(help).into());
        };
        let by = cursor.eat_word("by").then(|| cursor.name("the name of a value")).transpose()?;
        Ok(Arm { branch, min, max, by })
    }
}

/// The names in `a | b`, if that is all it has.
fn bare_names(expr: &Expr) -> Option<Vec<Name>> {
    match &expr.kind {
        ExprKind::Choice(options) => Some(options.iter().map(bare_names).collect::<Option<Vec<_>>>()?.concat()),
        ExprKind::Call { callee: Callee::Named(names), arguments, body: None, then: Then::AnyOutcome }
            if arguments.is_empty() =>
        {
            Some(names.clone())
        }
        _ => None,
    }
}

fn argument(cursor: &mut Cursor) -> Result<Argument> {
    let help = "name the value, as in `sign(id)`, `sign(id: other)` or `sign(id: \"7\")`";
    let value = cursor.name("the name of a value").map_err(|error| error.help(help))?;
    let term = match cursor.eat(":").then(|| cursor.text()) {
        None => Term::Variable(value.clone()),
        Some(Some(text)) => Term::Constant(text),
        Some(None) => Term::Variable(cursor.name("a variable or a string").map_err(|error| error.help(help))?),
    };
    Ok(Argument { value, term })
}

fn callee(cursor: &mut Cursor) -> Result<Callee> {
    if cursor.eat_word("_") {
        return Ok(Callee::Any);
    }
    if !cursor.eat("!") {
        return cursor.name("a call").map(|name| Callee::Named(vec![name]));
    }
    let names =
        cursor.inside(Delimiter::Parenthesis, "`|`", |inner| inner.separated("|", |inner| inner.name("an API")))?;
    names.map_or_else(|| cursor.name("an API").map(|name| vec![name]), Ok).map(Callee::Not)
}

/// The APIs after `without`. A comma may also start the next case of a choice on an outcome.
fn excluded(cursor: &mut Cursor) -> Result<Vec<Name>> {
    let mut names = vec![cursor.name("an API")?];
    while cursor.sees(",")
        && matches!(cursor.rest(), [_, TokenTree::Ident(_), rest @ ..] if !Cursor::new(rest, cursor.here().end).sees("=>"))
    {
        cursor.eat(",");
        names.push(cursor.name("an API")?);
    }
    Ok(names)
}
