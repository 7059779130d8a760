//! Errors and warnings, in a form that both the macro and `safepar lint` can show.

use proc_macro2::Span;
use std::ops::Range;

/// A run of tokens. Stable Rust cannot join spans, so both ends are kept.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub start: Span,
    pub end: Span,
}

impl From<Span> for Place {
    fn from(span: Span) -> Self {
        Self { start: span, end: span }
    }
}

impl Place {
    pub(crate) fn to(self, other: Self) -> Self {
        Self { start: self.start, end: other.end }
    }

    pub(crate) fn line(self) -> usize {
        self.start.start().line
    }

    /// Meaningful for text that was compiled outside a macro.
    pub fn bytes(self) -> Range<usize> {
        self.start.byte_range().start..self.end.byte_range().end
    }

    pub(crate) fn position(self) -> (usize, usize) {
        (self.line(), self.start.start().column)
    }
}

#[derive(Clone, Debug)]
pub struct Diagnostic {
    /// For a warning, the name that `#[allow(…)]` takes.
    pub lint: Option<&'static str>,
    pub message: String,
    pub place: Place,
    /// The other place involved, and its part.
    pub other: Option<(Place, String)>,
    pub note: Option<String>,
    pub help: Option<String>,
}

impl Diagnostic {
    pub(crate) fn error(place: Place, message: impl Into<String>) -> Self {
        Self { lint: None, message: message.into(), place, other: None, note: None, help: None }
    }

    pub(crate) fn warning(lint: &'static str, place: Place, message: impl Into<String>) -> Self {
        Self { lint: Some(lint), ..Self::error(place, message) }
    }

    pub(crate) fn other(self, place: Place, message: impl Into<String>) -> Self {
        Self { other: Some((place, message.into())), ..self }
    }

    pub(crate) fn note(self, note: impl Into<String>) -> Self {
        Self { note: Some(note.into()), ..self }
    }

    pub(crate) fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    /// Suggests the nearest of `known` to `name`, or else gives `advice`.
    pub(crate) fn suggest<'a>(
        self,
        name: &str,
        known: impl IntoIterator<Item = &'a str>,
        advice: impl Into<String>,
    ) -> Self {
        match nearest(name, known) {
            Some(near) => self.help(format!("did you mean `{near}`?")),
            None => self.help(advice),
        }
    }
}

/// The nearest of `known`, if `name` is likely to be a misspelling of it.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let distance = |other: &str| strsim::osa_distance(&name.to_lowercase(), &other.to_lowercase());
    let scored = known.into_iter().map(|other| (distance(other), other));
    scored
        .filter(|(distance, _)| *distance <= name.len().div_ceil(3).min(name.len().saturating_sub(1)))
        .min()
        .map(|(_, other)| other)
}

/// Boxed, since errors are rare and large.
pub(crate) type Result<T> = std::result::Result<T, Box<Diagnostic>>;

#[derive(Default)]
pub(crate) struct Diagnostics(Vec<Diagnostic>);

impl Diagnostics {
    pub fn push(&mut self, diagnostic: Diagnostic) {
        self.0.push(diagnostic);
    }

    pub fn report<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.push(*error)).ok()
    }

    pub fn has_errors(&self) -> bool {
        self.0.iter().any(|diagnostic| diagnostic.lint.is_none())
    }

    /// In source order. A mistake in a `let` that several policies use is told once, and warnings wait until the
    /// errors that may have caused them are gone.
    pub fn finish(mut self) -> Vec<Diagnostic> {
        if self.has_errors() {
            self.0.retain(|diagnostic| diagnostic.lint.is_none());
        }
        self.0.sort_by_cached_key(|diagnostic| (diagnostic.place.position(), diagnostic.message.clone()));
        self.0.dedup_by(|a, b| a.place.position() == b.place.position() && a.message == b.message);
        self.0
    }
}

/// The names of the warnings.
pub(crate) mod lint {
    macro_rules! lints {
        ($($constant:ident = $name:literal,)*) => {
            $(pub const $constant: &str = $name;)*
            pub const ALL: [&str; [$($name),*].len()] = [$($name),*];
        };
    }

    lints! {
        UNUSED = "unused",
        EVADABLE_BOUND = "evadable_bound",
        EVADABLE_STEP = "evadable_step",
        SHADOWED = "shadowed",
        REBOUND = "rebound",
        ROOT_CONSTANT = "root_constant",
        NEVER_VOUCHED = "never_vouched",
        COMPETING_WILDCARDS = "competing_wildcards",
        INTERLEAVING = "interleaving",
        HIDDEN_CALLS = "hidden_calls",
        TRACES_ONLY = "traces_only",
    }
}
