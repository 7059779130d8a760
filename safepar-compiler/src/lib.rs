//! Compiles SafePar policies. This is the library behind `safepar!` and the `safepar` command, and has no stable
//! interface of its own.
//!
//! A policy goes from tokens through `syntax`, `resolve` and `automaton` to `emit`.
//!
//! ```
//! let program = safepar_compiler::compile_text("api a, b; policy p = a { b* };").program.unwrap();
//! assert_eq!(program.rules.policies[0].name, "p");
//! ```

#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod automaton;
pub mod diagnostic;
mod emit;
pub mod execution;
mod limits;
mod resolve;
mod samples;
mod syntax;
pub mod words;

pub use resolve::is_service;
pub use syntax::KEYWORDS;

use automaton::{Lines, Reader};
use diagnostic::{Diagnostic, Diagnostics, Place};
use execution::Example;
use proc_macro2::TokenStream;
use safepar_runtime::tables::Rules;

/// Compiled policies. Their tables are leaked, so that they are of the very types that a filter has.
pub struct Program {
    /// The minimised tables, which give every verdict.
    pub rules: &'static Rules,
    /// The tables before minimisation, in which each site is one place in the source. They explain verdicts.
    annotated: &'static Rules,
    lines: Vec<Lines>,
    /// The line of each `protect`.
    protection_lines: Vec<usize>,
    pub examples: Vec<Example>,
}

pub struct Compilation {
    /// `None` if there is an error.
    pub program: Option<Program>,
    pub diagnostics: Vec<Diagnostic>,
}

fn compile_for(reader: Reader, tokens: TokenStream) -> Compilation {
    let mut diagnostics = Diagnostics::default();
    let items = syntax::parse(tokens, &mut diagnostics);
    let module = resolve::resolve(&items, &mut diagnostics);
    let mut program = automaton::build(&module, reader, &mut diagnostics);
    program.examples = execution::check_examples(&module, &program, &mut diagnostics);
    Compilation { program: (!diagnostics.has_errors()).then_some(program), diagnostics: diagnostics.finish() }
}

fn compile_text_for(reader: Reader, text: &str) -> Compilation {
    match text.parse() {
        Ok(tokens) => compile_for(reader, tokens),
        Err(error) => Compilation { program: None, diagnostics: vec![unreadable(&error)] },
    }
}

fn unreadable(error: &proc_macro2::LexError) -> Diagnostic {
    Diagnostic::error(Place::from(error.span()), "a bracket, string or comment is not closed, or this is no Rust token")
}

/// Compiles the contents of a `safepar!`.
pub fn compile_text(text: &str) -> Compilation {
    compile_text_for(Reader::Sidecar, text)
}

/// Compiles the `safepar!` in a Rust source file. `None` if it has none.
pub fn compile_rust(text: &str) -> Option<Compilation> {
    match text.parse() {
        Ok(tokens) => syntax::find_macro(tokens).map(|tokens| compile_for(Reader::Sidecar, tokens)),
        Err(error) => Some(Compilation { program: None, diagnostics: vec![unreadable(&error)] }),
    }
}

/// Compiles for [`words`] alone, and so takes the paper's whole fragment, also what no sidecar could follow.
pub fn compile_for_words(text: &str) -> Compilation {
    compile_text_for(Reader::Words, text)
}

/// The expansion of `safepar!`.
pub fn expand(tokens: TokenStream) -> TokenStream {
    let Compilation { program, diagnostics } = compile_for(Reader::Sidecar, tokens);
    let mut expansion = emit::diagnostics(&diagnostics);
    expansion.extend(program.map(|program| emit::filter(program.rules)));
    expansion
}

fn leak<T>(items: impl IntoIterator<Item = T>) -> &'static [T] {
    Vec::leak(items.into_iter().collect())
}

fn leak_str(text: &str) -> &'static str {
    String::leak(text.to_owned())
}
