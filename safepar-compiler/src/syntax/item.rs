//! Declarations.

use super::ast::{Attributes, Field, Item, ItemKind, Value};
use super::cursor::Cursor;
use super::expr::Grammar;
use super::{ITEM_KEYWORDS, starts_item};
use crate::diagnostic::{Diagnostic, Result, lint};
use proc_macro2::Delimiter;

pub fn parse(cursor: &mut Cursor) -> Result<Item> {
    let mut attributes = Attributes::default();
    while cursor.eat("#") {
        cursor.eat("!");
        cursor
            .inside(Delimiter::Bracket, "`]`", |inner| attribute(inner, &mut attributes))?
            .ok_or_else(|| cursor.expected("`[`"))?;
    }
    let unknown = cursor.expected("a declaration");
    let keyword = cursor.word().map(|word| word.text).unwrap_or_default();
    let kind = match keyword.as_str() {
        "api" => {
            let names = cursor.separated(",", |cursor| cursor.name("a name for the API"))?;
            if cursor.sees("-") {
                let help = "a name cannot have `-`: write `api audit_log { service: \"audit-log\" }`";
                return Err(cursor.expected("`;`").help(help).into());
            }
            match if names.len() == 1 { fields(cursor)? } else { None } {
                Some(fields) => ItemKind::Apis(names, fields),
                None => end(cursor, ItemKind::Apis(names, Vec::new()))?,
            }
        }
        "outcome" => {
            let name = cursor.name("a name for the outcome")?;
            ItemKind::Outcome(name, fields(cursor)?.ok_or_else(|| cursor.expected("`{`"))?)
        }
        "let" | "policy" => {
            let name = cursor.name("a name")?;
            cursor.expect("=")?;
            let expr = Grammar::Policy.choice(cursor)?;
            let item =
                end(cursor, if keyword == "let" { ItemKind::Let(name, expr) } else { ItemKind::Policy(name, expr) })?;
            refuse_stray_step(cursor)?;
            item
        }
        "ignore" => {
            let names = cursor.separated(",", |cursor| cursor.name_or_any("an API or `_`"))?;
            end(cursor, ItemKind::Ignore(names))?
        }
        "protect" => {
            let names = cursor.separated(",", |cursor| cursor.name("an API"))?;
            end(cursor, ItemKind::Protect(names))?
        }
        "accept" | "reject" => {
            let policy = cursor.name("the name of a policy")?;
            cursor.expect(":")?;
            let execution = Grammar::Example.choice(cursor)?;
            end(cursor, ItemKind::Example { accept: keyword == "accept", policy, execution })?
        }
        _ => {
            return Err(unknown
                .suggest(
                    &keyword,
                    ITEM_KEYWORDS,
                    format!("a declaration starts with one of: {}", ITEM_KEYWORDS.join(", ")),
                )
                .into());
        }
    };
    match attributes.may_abort {
        Some(place) if keyword != "policy" => {
            Err(Diagnostic::error(place, "`#[may_abort]` belongs on a policy").into())
        }
        _ => Ok(Item { attributes, kind }),
    }
}

fn end(cursor: &mut Cursor, kind: ItemKind) -> Result<ItemKind> {
    if starts_item(cursor.rest()) {
        return Err(Diagnostic::error(cursor.previous(), "expected `;` after this").into());
    }
    cursor.expect(";").map(|()| kind)
}

/// `let x = a; b;` ends at the first `;`, which its author did not mean.
fn refuse_stray_step(cursor: &mut Cursor) -> Result<()> {
    let start = cursor.position;
    let is_step = Grammar::Policy.choice(cursor).is_ok() && cursor.sees(";");
    cursor.position = start;
    if is_step {
        Err(cursor.expected("a declaration").help("a sequence needs brackets here: `(first; second)`").into())
    } else {
        Ok(())
    }
}

fn attribute(cursor: &mut Cursor, attributes: &mut Attributes) -> Result<()> {
    let name = cursor.name("an attribute")?;
    match name.text.as_str() {
        "doc" => cursor.position += cursor.rest().len(),
        "may_abort" => attributes.may_abort = Some(name.place),
        "allow" => {
            let lints = cursor.inside(Delimiter::Parenthesis, "`,`", |inner| {
                inner.terminated(",", |inner| inner.name("a warning"))
            })?;
            for name in lints.ok_or_else(|| cursor.expected("`(`"))? {
                if !lint::ALL.contains(&name.text.as_str()) {
                    let error = Diagnostic::error(name.place, format!("unknown warning `{}`", name.text));
                    return Err(error
                        .suggest(&name.text, lint::ALL, format!("the warnings are: {}", lint::ALL.join(", ")))
                        .into());
                }
                attributes.allow.push(name.text);
            }
        }
        other => {
            let error = Diagnostic::error(name.place, format!("unknown attribute `{other}`"));
            return Err(error
                .suggest(other, ["may_abort", "allow"], "the attributes are `may_abort` and `allow`")
                .into());
        }
    }
    Ok(())
}

fn fields(cursor: &mut Cursor) -> Result<Option<Vec<Field>>> {
    let fields = cursor.inside(Delimiter::Brace, "`,`", |inner| inner.terminated(",", field))?;
    if fields.is_some() {
        cursor.eat(";");
    }
    Ok(fields)
}

fn field(cursor: &mut Cursor) -> Result<Field> {
    let name = cursor.name("a field")?;
    if !cursor.eat(":") {
        return Ok(Field { place: name.place, name, value: Value::Absent });
    }
    let start = cursor.here();
    let value = match cursor.inside(Delimiter::Bracket, "`,`", |inner| inner.terminated(",", value))? {
        Some(values) => Value::List(values),
        None => <[Value; 1]>::try_from(cursor.separated("|", value)?).map_or_else(Value::List, |[only]| only),
    };
    Ok(Field { name, value, place: start.to(cursor.previous()) })
}

fn value(cursor: &mut Cursor) -> Result<Value> {
    if let Some(word) = cursor.word() {
        return Ok(Value::Word(word.text));
    }
    if let Some(text) = cursor.text() {
        if !cursor.eat("=") {
            return Ok(Value::Text(text));
        }
        return Ok(Value::Pair(text, cursor.text().ok_or_else(|| cursor.expected("a string"))?));
    }
    let no_value = cursor.expected("a string, a word or a number");
    let low = cursor.number().map_err(|_| no_value)?;
    let (low, high) = if cursor.sees("..") { cursor.range_from(low)? } else { (low, low) };
    Ok(Value::Range(low, high))
}
