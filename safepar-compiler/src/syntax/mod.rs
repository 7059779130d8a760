//! From tokens to items. Each item is parsed on its own, so one mistake is one message.

pub mod ast;
mod cursor;
mod expr;
mod item;

use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::limits;
use ast::{Item, ItemKind, Name};
use cursor::{Cursor, flatten};
use proc_macro2::{Delimiter, Span, TokenStream, TokenTree};

const ITEM_KEYWORDS: [&str; 8] = ["api", "outcome", "let", "policy", "ignore", "protect", "accept", "reject"];

/// Words that cannot be names. The words that start an item can.
pub const KEYWORDS: [&str; 5] = ["par", "never", "without", "in", "_"];

pub fn parse(tokens: TokenStream, diagnostics: &mut Diagnostics) -> Vec<Item> {
    let tokens = flatten(tokens);
    let mut cursor = Cursor::new(&tokens, Span::call_site());
    let mut items = Vec::new();
    while !cursor.is_at_end() {
        let start = cursor.position;
        let error = match item::parse(&mut cursor) {
            Ok(item) => {
                items.push(item);
                continue;
            }
            Err(error) => error,
        };
        diagnostics.push(*error);
        let keyword = (start..tokens.len()).find(|&at| matches!(tokens[at], TokenTree::Ident(_))).unwrap_or(start);
        cursor.position = (keyword + 2..tokens.len()).find(|&at| starts_item(&tokens[at..])).unwrap_or(tokens.len());
        items.push(Item {
            attributes: Default::default(),
            kind: ItemKind::Broken(declared_names(&tokens[keyword..cursor.position])),
        });
    }
    items
}

/// Two words in a row, the first a keyword: that occurs in no expression.
fn starts_item(tokens: &[TokenTree]) -> bool {
    match tokens {
        [TokenTree::Ident(first), TokenTree::Ident(second), ..] => {
            ITEM_KEYWORDS.iter().any(|keyword| first == keyword) && second != "in"
        }
        [TokenTree::Punct(hash), TokenTree::Group(_), ..] => hash.as_char() == '#',
        _ => false,
    }
}

/// The names that a broken item seems to declare, so that their uses are not reported as well.
fn declared_names(tokens: &[TokenTree]) -> Vec<Name> {
    let head = tokens
        .iter()
        .skip(1)
        .take_while(|token| !matches!(token, TokenTree::Punct(punct) if "=:".contains(punct.as_char())));
    head.filter_map(|token| if let TokenTree::Ident(ident) = token { Some(Name::from(ident)) } else { None }).collect()
}

fn too_deep(span: Span) -> Diagnostic {
    Diagnostic::error(
        span.into(),
        format!("brackets are nested more than {} deep, which is the limit", limits::BRACKETS),
    )
    .help("name an inner part with `let`")
}

/// The contents of the first `safepar!` in a Rust file.
pub fn find_macro(file: TokenStream) -> Option<TokenStream> {
    let mut unread = std::collections::VecDeque::from([file]);
    while let Some(stream) = unread.pop_front() {
        let tokens: Vec<_> = stream.into_iter().collect();
        for (at, token) in tokens.iter().enumerate() {
            match (&tokens[..at], token) {
                ([.., TokenTree::Ident(name), TokenTree::Punct(bang)], TokenTree::Group(group))
                    if name == "safepar" && bang.as_char() == '!' =>
                {
                    return Some(group.stream());
                }
                (_, TokenTree::Group(group)) if group.delimiter() == Delimiter::Brace => {
                    unread.push_back(group.stream())
                }
                _ => {}
            }
        }
    }
    None
}
