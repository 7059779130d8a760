//! `api` declarations, and which of two is the more specific.

use super::fields::{known_fields, must_be};
use crate::diagnostic::{Diagnostic, Place, Result};
use crate::syntax::ast::{Field, Name, Value};
use crate::{leak, leak_str};
use safepar_runtime::numbering::Fnv;
use safepar_runtime::request::{MAX_SEGMENTS, PathPattern, ServiceName, decoded};
use safepar_runtime::tables::Api;

const METHODS: [&str; 9] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE"];

pub fn declare(name: &Name, fields: &[Field]) -> Result<Api> {
    known_fields(fields, &["service", "method", "path", "external", "streams", "span"])?;
    let mut api = Api { name: leak_str(&name.text), ..Api::default() };
    let mut service = ServiceName::parse(name.text.as_bytes(), None);
    for field in fields {
        match (field.name.text.as_str(), &field.value) {
            ("service", Value::Text(text)) if is_service(text) => service = ServiceName::parse(text.as_bytes(), None),
            ("service", _) => {
                return Err(must_be(field, "a host without scheme, port or path, such as `\"audit-log\"`"));
            }
            ("method", Value::Word(word)) if !METHODS.contains(&word.as_str()) => {
                let error = Diagnostic::error(field.place, format!("unknown method `{word}`"));
                return Err(error
                    .suggest(word, METHODS, format!("a method that is not HTTP's own takes quotes: `\"{word}\"`"))
                    .into());
            }
            ("method", Value::Word(text) | Value::Text(text))
                if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic()) =>
            {
                api.method = Some(leak_str(&text.to_ascii_uppercase()));
            }
            ("method", _) => return Err(must_be(field, "a method, such as `DELETE`")),
            ("path", Value::Text(text)) => api.path = pattern(text, field.place)?,
            ("span", Value::Text(text)) => api.span = Some(leak_str(text)),
            ("path" | "span", _) => return Err(must_be(field, "a string")),
            ("streams", _) => api.streams = flag(field)?,
            _ => api.external = flag(field)?,
        }
    }
    api.service = leak_str(service.name());
    api.namespace = service.namespace().map(leak_str);
    api.key = Fnv::START.field(requests_of(&api).bytes()).0.max(1);
    Ok(api)
}

fn flag(field: &Field) -> Result<bool> {
    match &field.value {
        Value::Absent => Ok(true),
        Value::Word(word) if word == "true" || word == "false" => Ok(word == "true"),
        _ => Err(must_be(field, "`true`, `false`, or stand alone")),
    }
}

/// The same text for two APIs that match the same requests. Builds exchange its hash, so it must not change.
pub fn requests_of(api: &Api) -> String {
    let segment = |segment: &Option<&str>| match segment {
        Some(text) => decoded(text.as_bytes()).map(|byte| format!("{byte:02x}")).collect(),
        None => "*".to_owned(),
    };
    let PathPattern { segments, rest } = api.path.unwrap_or(ANY_PATH);
    let path: Vec<String> = segments.iter().map(segment).chain(rest.then(|| "**".to_owned())).collect();
    let fields = [Some(api.service), api.namespace, api.method, api.span].map(Option::unwrap_or_default);
    format!("{}\n{}", fields.join("\n"), path.join("/"))
}

/// Whether this can be the `service` of an API.
pub fn is_service(text: &str) -> bool {
    (1..=253).contains(&text.len())
        && !text.starts_with('.')
        && !text.contains([':', '@', '*', '['])
        && !text.chars().any(char::is_control)
        && text.trim() == text
        && !text.starts_with('/')
}

/// `None` if every path matches.
fn pattern(text: &str, place: Place) -> Result<Option<PathPattern>> {
    let error = |message: &str| Err(Diagnostic::error(place, message).into());
    if !text.starts_with('/') {
        return error("a path starts with `/`");
    }
    if text.contains(['?', '#', ';', '\\']) || text.to_ascii_lowercase().contains("%2f") {
        return error("a path cannot have `?`, `#`, `;`, `\\` or `%2F`: requests are matched with these taken out");
    }
    let (mut segments, mut rest) = (Vec::new(), false);
    for segment in text.split('/').filter(|segment| !segment.is_empty()) {
        match segment
            .strip_prefix('{')
            .and_then(|inner| inner.strip_suffix('}'))
            .filter(|inner| !inner.contains(['{', '}']))
        {
            _ if rest => return error("`{*rest}` must be the last segment of a path"),
            Some(variable) if variable.starts_with('*') => rest = true,
            Some(_) => segments.push(None),
            None if segment.contains(['{', '}', '*']) || segment.starts_with(':') => {
                return error("a variable is a whole segment: `{name}` for one, or a final `{*rest}` for any number");
            }
            None if segment == "." || segment == ".." => return error("a path cannot have `.` or `..` segments"),
            None => segments.push(Some(leak_str(segment))),
        }
    }
    if segments.len() > MAX_SEGMENTS {
        return error(&format!("this path has more than {MAX_SEGMENTS} segments, which is the limit"));
    }
    Ok((!rest || !segments.is_empty()).then(|| PathPattern { segments: leak(segments), rest }))
}

fn same_segment(a: &str, b: &str) -> bool {
    decoded(a.as_bytes()).eq(decoded(b.as_bytes()))
}

fn field_within(narrow: Option<&str>, wide: Option<&str>) -> bool {
    wide.is_none() || narrow == wide
}

fn fields_overlap(a: Option<&str>, b: Option<&str>) -> bool {
    field_within(a, b) || field_within(b, a)
}

const ANY_PATH: PathPattern = PathPattern { segments: &[], rest: true };

/// Whether a sidecar takes every request of `narrow` for one of `wide` too.
pub fn within_for_sidecars(narrow: &Api, wide: &Api) -> bool {
    let (inner, outer) = (narrow.path.unwrap_or(ANY_PATH), wide.path.unwrap_or(ANY_PATH));
    let lengths = if outer.rest {
        inner.segments.len() >= outer.segments.len()
    } else {
        !inner.rest && inner.segments.len() == outer.segments.len()
    };
    let segment = |(inner, outer): (&Option<&str>, &Option<&str>)| {
        outer.is_none_or(|outer| inner.is_some_and(|inner| same_segment(inner, outer)))
    };
    narrow.service == wide.service
        && field_within(narrow.namespace, wide.namespace)
        && field_within(narrow.method, wide.method)
        && lengths
        && inner.segments.iter().zip(outer.segments).all(segment)
}

pub fn within(narrow: &Api, wide: &Api) -> bool {
    within_for_sidecars(narrow, wide) && field_within(narrow.span, wide.span)
}

pub fn overlap(a: &Api, b: &Api) -> bool {
    let (first, second) = (a.path.unwrap_or(ANY_PATH), b.path.unwrap_or(ANY_PATH));
    let reaches = |short: PathPattern, long: PathPattern| short.rest || short.segments.len() >= long.segments.len();
    a.service == b.service
        && fields_overlap(a.namespace, b.namespace)
        && fields_overlap(a.method, b.method)
        && fields_overlap(a.span, b.span)
        && reaches(first, second)
        && reaches(second, first)
        && first.segments.iter().zip(second.segments).all(|(a, b)| a.zip(*b).is_none_or(|(a, b)| same_segment(a, b)))
}

/// Grows whenever an API gets narrower, so that sorting by it puts the more specific first.
pub fn specificity(api: &Api) -> usize {
    let path = api
        .path
        .map_or(0, |path| path.segments.len() + path.segments.iter().flatten().count() + usize::from(!path.rest));
    path + [api.namespace, api.method, api.span].iter().flatten().count()
}
