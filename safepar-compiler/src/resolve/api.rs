//! `api` declarations.

use super::fields::{is_header_name, known_fields, must_be};
use super::relations::requests_of;
use crate::diagnostic::{Diagnostic, Place, Result};
use crate::syntax::ast::{Field, Name, Value};
use crate::{leak, leak_str};
use safepar_runtime::numbering::Fnv;
use safepar_runtime::request::{
    self, Api, Condition, MAX_SEGMENTS, Parameter, PathPattern, Segment, Service, ServiceName, Source, decoded,
};
use std::collections::BTreeSet;

const METHODS: [&str; 9] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE"];
const FIELDS: [&str; 8] = ["service", "method", "path", "header", "query", "external", "streams", "span"];

pub fn declare(name: &Name, fields: &[Field]) -> Result<Api> {
    known_fields(fields, &FIELDS, &["header", "query"])?;
    let mut api = Api { name: leak_str(&name.text), services: leak([host(&name.text)]), ..Api::default() };
    let (mut conditions, mut values) = (BTreeSet::<Condition>::new(), Vec::new());
    for field in fields {
        match (field.name.text.as_str(), &field.value) {
            ("service", _) => api.services = each(field, service)?,
            ("method", _) => api.methods = each(field, method)?,
            ("path", Value::Text(text)) => {
                let (pattern, variables) = pattern(text, field.place)?;
                api.path = pattern;
                values.extend(variables);
            }
            ("span", Value::Text(text)) => api.span = Some(leak_str(text)),
            ("path" | "span", _) => return Err(must_be(field, "a string")),
            ("header" | "query", _) => match parameter(field)? {
                (parameter, text) if let Some(name) = variable(text) => {
                    values.push(request::Value { name, source: Source::InParameter(parameter) });
                }
                (parameter, text)
                    if conditions.iter().any(|other| other.parameter == parameter && other.text != text) =>
                {
                    let error = Diagnostic::error(field.place, "no request can have both this and the earlier value");
                    return Err(error.help("declare an API for each, and write `(a | b)` for either").into());
                }
                (parameter, text) => _ = conditions.insert(Condition { parameter, text }),
            },
            ("streams", _) => api.streams = flag(field)?,
            _ => api.external = flag(field)?,
        }
    }
    if let Some(wildcard) = api.services.iter().find(|service| service.ending().is_some() && !api.external) {
        let error = Diagnostic::error(name.place, format!("`{wildcard}` stands for hosts outside the mesh"));
        return Err(error.help("add `external`, or list the services: `service: [\"a\", \"b\"]`").into());
    }
    (api.conditions, api.values) = (leak(conditions), leak(values));
    api.key = Fnv::START.field(requests_of(&api).bytes()).0.max(1);
    Ok(api)
}

/// A field that has one value or a list of them, sorted.
fn each<T: Ord>(field: &Field, read: fn(&Field, &Value) -> Result<T>) -> Result<&'static [T]> {
    let values = match &field.value {
        Value::List(values) if !values.is_empty() => values,
        only => std::slice::from_ref(only),
    };
    Ok(leak(values.iter().map(|value| read(field, value)).collect::<Result<BTreeSet<_>>>()?))
}

fn host(text: &str) -> Service {
    let host = ServiceName::parse(text.as_bytes(), None);
    Service { name: leak_str(host.name()), namespace: host.namespace().map(leak_str) }
}

fn service(field: &Field, value: &Value) -> Result<Service> {
    match value {
        Value::Text(text) if is_service(text) => Ok(host(text)),
        Value::Text(text) if text.strip_prefix("*.").is_some_and(is_service) => {
            Ok(Service { name: leak_str(text.to_ascii_lowercase().trim_end_matches('.')), namespace: None })
        }
        _ => Err(must_be(field, "a host without scheme, port or path, such as `\"audit-log\"`")),
    }
}

fn method(field: &Field, value: &Value) -> Result<&'static str> {
    match value {
        Value::Word(word) if !METHODS.contains(&word.as_str()) => {
            let error = Diagnostic::error(field.place, format!("unknown method `{word}`"));
            Err(error
                .suggest(word, METHODS, format!("a method that is not HTTP's own takes quotes: `\"{word}\"`"))
                .into())
        }
        Value::Word(text) | Value::Text(text)
            if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic()) =>
        {
            Ok(leak_str(&text.to_ascii_uppercase()))
        }
        _ => Err(must_be(field, "a method, such as `DELETE`")),
    }
}

fn parameter(field: &Field) -> Result<(Parameter, &'static str)> {
    let malformed = || must_be(field, "a name and a value, such as `\"action\" = \"delete\"` or `\"wire\" = \"{id}\"`");
    let Value::Pair(name, text) = &field.value else { return Err(malformed()) };
    if text.contains(['{', '}']) && variable(text).is_none() {
        return Err(
            Diagnostic::error(field.place, "a value is all of a header or a parameter, as in `\"{id}\"`").into()
        );
    }
    match field.name.text.as_str() {
        "query" if !name.is_empty() => Ok((Parameter::Query(leak_str(name)), leak_str(text))),
        // Envoy shows no filter a `host` header.
        _ if name.eq_ignore_ascii_case("host") => {
            Err(Diagnostic::error(field.place, "the host is no header here").help("use `service`").into())
        }
        "header" if is_header_name(name) && !text.chars().any(char::is_control) => {
            Ok((Parameter::Header(leak_str(&name.to_ascii_lowercase())), leak_str(text.trim())))
        }
        _ => Err(malformed()),
    }
}

/// The name in `{name}`.
fn variable(text: &str) -> Option<&str> {
    text.strip_prefix('{')?.strip_suffix('}').filter(|name| !name.contains(['{', '}']))
}

fn flag(field: &Field) -> Result<bool> {
    match &field.value {
        Value::Absent => Ok(true),
        Value::Word(word) if word == "true" || word == "false" => Ok(word == "true"),
        _ => Err(must_be(field, "`true`, `false`, or stand alone")),
    }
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

/// The pattern, which is `None` if every path matches, and its values.
fn pattern(text: &str, place: Place) -> Result<(Option<PathPattern>, Vec<request::Value>)> {
    let error = |message: &str| Err(Diagnostic::error(place, message).into());
    if !text.starts_with('/') {
        return error("a path starts with `/`");
    }
    if text.contains(['?', '#', ';', '\\']) || text.to_ascii_lowercase().contains("%2f") {
        return error("a path cannot have `?`, `#`, `;`, `\\` or `%2F`: requests are matched with these taken out");
    }
    let (mut segments, mut values, mut rest) = (Vec::new(), Vec::new(), false);
    for segment in leak_str(text).split('/').filter(|segment| !segment.is_empty()) {
        let (head, suffix) = segment.split_at(segment.find('}').map_or(0, |end| end + 1));
        let (index, cut) = (segments.len() as u8, u8::try_from(decoded(suffix.as_bytes()).count()));
        match (variable(head).filter(|_| !suffix.contains(['{', '}', '*'])), cut) {
            _ if rest => return error("`{*rest}` must be the last segment of a path"),
            (Some(name), Ok(0)) if name.starts_with('*') => {
                values.push(request::Value { name: &name[1..], source: Source::InRest(index) });
                rest = true;
            }
            (Some(name), Ok(cut)) if !name.starts_with('*') => {
                values.push(request::Value { name, source: Source::InSegment(index, cut) });
                segments.push(Segment::Variable(suffix));
            }
            _ if segment.contains(['{', '}', '*']) || segment.starts_with(':') => {
                return error(
                    "a variable starts a segment: `{name}` or `{name}:verb` for one, or a final `{*rest}` for any number",
                );
            }
            _ if segment == "." || segment == ".." => return error("a path cannot have `.` or `..` segments"),
            _ => segments.push(Segment::Literal(segment)),
        }
    }
    if segments.len() > MAX_SEGMENTS {
        return error(&format!("this path has more than {MAX_SEGMENTS} segments, which is the limit"));
    }
    Ok(((!rest || !segments.is_empty()).then(|| PathPattern { segments: leak(segments), rest }), values))
}
