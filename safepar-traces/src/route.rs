//! What is kept of a span's request: how it fits each API, and the values that policies mention. Keeping this text once,
//! and not each path, is what keeps spans small.

use crate::request::{RequestLine, is_variable};
use base64::prelude::*;
use safepar_compiler::execution::Recorded;
use safepar_runtime::request::{Api, Fit, Headers, Parameter, PathPattern, Segment, Source, Target, Value};
use safepar_runtime::tables::{ApiId, Rules};
use std::fmt::Write;

/// A request as a span has it.
pub struct Partial<'a> {
    pub line: &'a RequestLine<'a>,
    /// If there is no query, then the request had none.
    pub shows_query: bool,
    pub headers: &'a [(String, String)],
    pub name: &'a str,
}

impl Partial<'_> {
    fn read<T>(&self, read: impl FnOnce(Target) -> T) -> T {
        read(Target {
            method: self.line.method.as_bytes(),
            path: self.line.path.as_bytes(),
            headers: Headers(&self.headers),
        })
    }

    /// A span leaves out every header that it was not told to record, and may hide a parameter's value.
    fn shows(&self, source: Source) -> bool {
        let is_hidden = || {
            let recorded = self.read(|target| Recorded::of(&Api::default(), source, target));
            matches!(recorded, Recorded::Text(text) if text.trim_ascii().strip_prefix(b"[").unwrap_or(&text).get(..8).is_some_and(|word| word.eq_ignore_ascii_case(b"redacted")))
        };
        match source {
            Source::InParameter(Parameter::Header(name)) => {
                self.headers.iter().any(|(other, _)| other == name) && !is_hidden()
            }
            Source::InParameter(Parameter::Query(_)) => {
                (self.shows_query || self.line.path.contains('?')) && !is_hidden()
            }
            _ => !self.line.path.is_empty(),
        }
    }

    /// `None` if it lacks what it would take to tell.
    fn fit(&self, api: &Api) -> Option<Fit> {
        let RequestLine { method, path, template, .. } = self.line;
        let lacks_method = method.is_empty() && !api.methods.is_empty();
        if api.span.is_some_and(|span| span != self.name) || !(lacks_method || api.has_method(method.as_bytes())) {
            return Some(Fit::No);
        }
        let of_path = match &api.path {
            Some(_) if path.is_empty() && template.is_empty() => None,
            Some(pattern) if path.is_empty() => {
                fits_template(pattern, template).map(|fits| if fits { Fit::Yes } else { Fit::No })
            }
            _ => Some(api.fit_of_path(path.as_bytes())),
        };
        let (mut fit, mut lacks_any) = (of_path.unwrap_or(Fit::Yes), lacks_method || of_path.is_none());
        for condition in api.conditions {
            match self
                .shows(Source::InParameter(condition.parameter))
                .then(|| self.read(|target| condition.holds(target.path, target.headers)))
            {
                None => lacks_any = true,
                Some(Some(true)) => {}
                Some(Some(false)) => fit = Fit::No,
                Some(None) => fit = fit.min(Fit::Doubtful),
            }
        }
        (fit == Fit::No || !lacks_any || api.span.is_some()).then_some(fit)
    }

    /// Writes a letter for each API, and then a line for each value.
    pub fn write(&self, rules: &Rules, text: &mut String) {
        let letter = |fit| LETTERS.iter().find(|(_, other)| *other == fit).map_or('?', |(letter, _)| *letter);
        text.extend(rules.apis.iter().map(|api| letter(self.fit(api))));
        for (id, api) in rules.apis.iter().enumerate() {
            for (index, value) in api.values.iter().enumerate() {
                if text.as_bytes()[id] != b'n' && self.shows(value.source) {
                    match self.read(|target| Recorded::of(api, value.source, target)) {
                        Recorded::Text(bytes) => write!(text, "\n{id} {index} ={}", BASE64_STANDARD.encode(bytes)),
                        Recorded::Missing => write!(text, "\n{id} {index} missing"),
                        Recorded::Conflicting => write!(text, "\n{id} {index} conflicting"),
                    }
                    .ok();
                }
            }
        }
    }
}

/// Whether all the requests of a route fit a pattern, or none. `None` if some do.
fn fits_template(pattern: &PathPattern, template: &str) -> Option<bool> {
    let (mut wanted, mut is_sure) = (pattern.segments.iter(), true);
    for segment in template.split('/').filter(|segment| !segment.is_empty()) {
        let takes_several =
            segment.contains(['*', '(', '^', '?']) || segment.contains("...") || segment.contains("path");
        match (wanted.next(), is_variable(segment)) {
            (None, _) if pattern.rest => return is_sure.then_some(true),
            (_, true) if takes_several => return None,
            (None, _) => return Some(false),
            (Some(wanted), true) => is_sure &= *wanted == Segment::Variable(""),
            (Some(wanted), false) if wanted.matches(segment.as_bytes()) => {}
            // Zipkin keeps names in lower case.
            (Some(Segment::Literal(text)), false) if text.to_ascii_lowercase() == segment => is_sure = false,
            (Some(_), false) => return Some(false),
        }
    }
    // In Go, a route that ends in `/` has all the paths below it.
    let is_subtree = template.len() > 1 && template.ends_with('/');
    if wanted.next().is_some() { (!is_subtree).then_some(false) } else { is_sure.then_some(true) }
}

const LETTERS: [(char, Option<Fit>); 5] = [
    ('n', Some(Fit::No)),
    ('y', Some(Fit::Yes)),
    ('e', Some(Fit::EncodedSlashes)),
    ('d', Some(Fit::Doubtful)),
    ('?', None),
];

/// The text that [`Partial::write`] has written. With other rules than it had, every API fits.
#[derive(Clone, Copy)]
pub struct Route<'a>(pub &'a str);

impl Route<'_> {
    pub fn fit(self, api: ApiId) -> Option<Fit> {
        let letter = self.0.as_bytes().get(api.index()).map_or('y', |&letter| letter.into());
        LETTERS.iter().find(|(other, _)| *other == letter)?.1
    }

    /// It has neither a value nor a doubt.
    pub fn is_plain(self) -> bool {
        !self.0.contains(['\n', 'd'])
    }

    pub fn values(self, rules: &Rules) -> impl Iterator<Item = (ApiId, Value, Recorded)> {
        self.0.get(rules.apis.len()..).unwrap_or_default().lines().filter_map(|line| {
            let mut words = line.split(' ');
            let api = ApiId(words.next()?.parse().ok()?);
            let value = *rules.api(api)?.values.get(words.next()?.parse::<usize>().ok()?)?;
            Some((
                api,
                value,
                match words.next()? {
                    "missing" => Recorded::Missing,
                    "conflicting" => Recorded::Conflicting,
                    text => Recorded::Text(BASE64_STANDARD.decode(text.strip_prefix('=')?).ok()?),
                },
            ))
        })
    }
}
