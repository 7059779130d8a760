//! Reading tokens, with errors that say what was expected and what was found.

use super::ast::Name;
use super::{KEYWORDS, too_deep};
use crate::diagnostic::{Diagnostic, Place, Result};
use crate::limits;
use proc_macro2::{Delimiter, Spacing, Span, TokenStream, TokenTree};

pub struct Cursor<'a> {
    tokens: &'a [TokenTree],
    pub position: usize,
    /// The closing bracket, which stands for the end.
    end: Span,
    depth: usize,
}

/// Opens the invisible groups that `macro_rules!` puts around its fragments.
pub fn flatten(stream: TokenStream) -> Vec<TokenTree> {
    let open = |token| match token {
        TokenTree::Group(group) if group.delimiter() == Delimiter::None => flatten(group.stream()),
        token => vec![token],
    };
    stream.into_iter().flat_map(open).collect()
}

impl<'a> Cursor<'a> {
    pub fn new(tokens: &'a [TokenTree], end: Span) -> Self {
        Self { tokens, position: 0, end, depth: 0 }
    }

    pub fn rest(&self) -> &'a [TokenTree] {
        &self.tokens[self.position..]
    }

    pub fn is_at_end(&self) -> bool {
        self.rest().is_empty()
    }

    pub fn here(&self) -> Place {
        self.rest().first().map_or(self.end, TokenTree::span).into()
    }

    pub fn previous(&self) -> Place {
        self.tokens[..self.position].last().map_or(self.end, TokenTree::span).into()
    }

    pub fn expected(&self, what: &str) -> Diagnostic {
        let found = match self.rest().first() {
            None if self.depth == 0 => {
                return Diagnostic::error(self.previous(), format!("expected {what} after this"));
            }
            None => "the closing bracket".to_owned(),
            Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Brace => "`{`".to_owned(),
            Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Bracket => "`[`".to_owned(),
            Some(TokenTree::Group(_)) => "`(`".to_owned(),
            Some(token) => format!("`{token}`"),
        };
        Diagnostic::error(self.here(), format!("expected {what}, found {found}"))
    }

    pub fn sees(&self, symbol: &str) -> bool {
        symbol.chars().enumerate().all(|(at, wanted)| {
            matches!(self.rest().get(at), Some(TokenTree::Punct(punct))
                if punct.as_char() == wanted && (at + 1 == symbol.len() || punct.spacing() == Spacing::Joint))
        })
    }

    pub fn sees_bracket(&self, delimiter: Delimiter) -> bool {
        matches!(self.rest().first(), Some(TokenTree::Group(group)) if group.delimiter() == delimiter)
    }

    pub fn sees_number(&self) -> bool {
        matches!(self.literal(), Some(syn::Lit::Int(_)))
    }

    pub fn eat(&mut self, symbol: &str) -> bool {
        let found = self.sees(symbol);
        self.position += if found { symbol.len() } else { 0 };
        found
    }

    pub fn expect(&mut self, symbol: &str) -> Result<()> {
        if self.eat(symbol) { Ok(()) } else { Err(self.expected(&format!("`{symbol}`")).into()) }
    }

    pub fn eat_word(&mut self, word: &str) -> bool {
        let found = matches!(self.rest().first(), Some(TokenTree::Ident(ident)) if ident == word);
        self.position += usize::from(found);
        found
    }

    pub fn word(&mut self) -> Option<Name> {
        let Some(TokenTree::Ident(ident)) = self.rest().first() else { return None };
        self.position += 1;
        Some(ident.into())
    }

    pub fn name(&mut self, what: &str) -> Result<Name> {
        match self.word() {
            Some(name) if KEYWORDS.contains(&name.text.as_str()) => {
                Err(Diagnostic::error(name.place, format!("expected {what}, found the keyword `{}`", name.text)).into())
            }
            Some(name) => Ok(name),
            None => Err(self.expected(what).into()),
        }
    }

    /// A name, or `_`.
    pub fn name_or_any(&mut self, what: &str) -> Result<Name> {
        if self.eat_word("_") { Ok(Name { text: "_".to_owned(), place: self.previous() }) } else { self.name(what) }
    }

    fn literal(&self) -> Option<syn::Lit> {
        if let Some(TokenTree::Literal(literal)) = self.rest().first() {
            Some(syn::Lit::new(literal.clone()))
        } else {
            None
        }
    }

    pub fn text(&mut self) -> Option<String> {
        let Some(syn::Lit::Str(text)) = self.literal() else { return None };
        self.position += 1;
        Some(text.value())
    }

    pub fn number(&mut self) -> Result<u32> {
        let Some(syn::Lit::Int(number)) = self.literal() else { return Err(self.expected("a whole number").into()) };
        self.position += 1;
        let message = || format!("`{number}` is more than {}, which is the limit", limits::COUNT);
        let value = number.base10_parse().ok().filter(|&value| value <= limits::COUNT);
        value.ok_or_else(|| Diagnostic::error(self.previous(), message()).into())
    }

    /// The rest of `low..=high`, after `low`.
    pub fn range_from(&mut self, low: u32) -> Result<(u32, u32)> {
        let start = self.previous();
        self.expect("..=")?;
        let high = self.number()?;
        if high < low {
            return Err(
                Diagnostic::error(start.to(self.previous()), format!("the range `{low}..={high}` is empty")).into()
            );
        }
        Ok((low, high))
    }

    /// Parses all that is inside brackets, if they come next. `more` names what else could have followed inside.
    pub fn inside<T>(
        &mut self,
        delimiter: Delimiter,
        more: &str,
        parse: impl FnOnce(&mut Cursor) -> Result<T>,
    ) -> Result<Option<T>> {
        let group = match self.rest().first() {
            Some(TokenTree::Group(group)) if group.delimiter() == delimiter => group,
            _ => return Ok(None),
        };
        if self.depth == limits::BRACKETS {
            return Err(too_deep(group.span_open()).into());
        }
        self.position += 1;
        let tokens = flatten(group.stream());
        let mut inner = Cursor { tokens: &tokens, position: 0, end: group.span_close(), depth: self.depth + 1 };
        let parsed = parse(&mut inner)?;
        if inner.is_at_end() { Ok(Some(parsed)) } else { Err(inner.expected(more).into()) }
    }

    /// One or more.
    pub fn separated<T>(&mut self, separator: &str, mut parse: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![parse(self)?];
        while self.eat(separator) {
            items.push(parse(self)?);
        }
        Ok(items)
    }

    /// Any number, up to the closing bracket, and the last may have a separator too.
    pub fn terminated<T>(&mut self, separator: &str, mut parse: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.is_at_end() {
            items.push(parse(self)?);
            if !self.eat(separator) {
                break;
            }
        }
        Ok(items)
    }
}
