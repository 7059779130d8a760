//! How the requests of two APIs relate.

use safepar_runtime::request::{Api, Condition, PathPattern, Segment, Service, decoded};

const ANY_PATH: PathPattern = PathPattern { segments: &[], rest: true };

/// The same text for two APIs that match the same requests. Builds exchange its hash, so it must not change.
pub fn requests_of(api: &Api) -> String {
    let hex = |text: &str| decoded(text.as_bytes()).map(|byte| format!("{byte:02x}")).collect::<String>();
    let segment = |segment: &Segment| match segment {
        Segment::Literal(text) => hex(text),
        Segment::Variable(suffix) => format!("*{}", hex(suffix)),
    };
    let PathPattern { segments, rest } = api.path.unwrap_or(ANY_PATH);
    let path: Vec<String> = segments.iter().map(segment).chain(rest.then(|| "**".to_owned())).collect();
    let hosts =
        api.services.iter().map(|service| format!("{}\n{}", service.name, service.namespace.unwrap_or_default()));
    let fields = [api.methods.join(" "), api.span.unwrap_or_default().to_owned(), path.join("/")];
    let conditions = api.conditions.iter().map(|condition| format!("{:?}", (condition.parameter, condition.text)));
    hosts.chain(fields).chain(conditions).collect::<Vec<_>>().join("\n")
}

fn field_within(narrow: Option<&str>, wide: Option<&str>) -> bool {
    wide.is_none() || narrow == wide
}

fn service_within(narrow: &Service, wide: &Service) -> bool {
    match wide.ending() {
        Some(ending) => narrow.to_string().ends_with(ending),
        None => narrow.name == wide.name && field_within(narrow.namespace, wide.namespace),
    }
}

fn segment_within(narrow: Segment, wide: Segment) -> bool {
    match (narrow, wide) {
        (Segment::Literal(text), _) => wide.matches(text.as_bytes()),
        (Segment::Variable(suffix), Segment::Variable(_)) => wide.matches(format!("/{suffix}").as_bytes()),
        (Segment::Variable(_), Segment::Literal(_)) => false,
    }
}

/// Whether a sidecar takes every request of `narrow` for one of `wide` too.
pub fn within_for_sidecars(narrow: &Api, wide: &Api) -> bool {
    let (inner, outer) = (narrow.path.unwrap_or(ANY_PATH), wide.path.unwrap_or(ANY_PATH));
    let lengths = if outer.rest {
        inner.segments.len() >= outer.segments.len()
    } else {
        !inner.rest && inner.segments.len() == outer.segments.len()
    };
    let has_methods =
        || !narrow.methods.is_empty() && narrow.methods.iter().all(|method| wide.methods.contains(method));
    narrow.services.iter().all(|narrow| wide.services.iter().any(|wide| service_within(narrow, wide)))
        && (wide.methods.is_empty() || has_methods())
        && lengths
        && inner.segments.iter().zip(outer.segments).all(|(&inner, &outer)| segment_within(inner, outer))
        && wide.conditions.iter().all(|condition| narrow.conditions.contains(condition))
}

pub fn within(narrow: &Api, wide: &Api) -> bool {
    within_for_sidecars(narrow, wide) && field_within(narrow.span, wide.span)
}

pub fn overlap(a: &Api, b: &Api) -> bool {
    let (first, second) = (a.path.unwrap_or(ANY_PATH), b.path.unwrap_or(ANY_PATH));
    let reaches = |short: PathPattern, long: PathPattern| short.rest || short.segments.len() >= long.segments.len();
    let exclude = |a: &Condition, b: &Condition| a.parameter == b.parameter && a.text != b.text;
    a.services.iter().any(|a| b.services.iter().any(|b| service_within(a, b) || service_within(b, a)))
        && (a.methods.is_empty() || a.methods.iter().any(|method| b.has_method(method.as_bytes())))
        && (field_within(a.span, b.span) || field_within(b.span, a.span))
        && reaches(first, second)
        && reaches(second, first)
        && first.segments.iter().zip(second.segments).all(|(&a, &b)| segment_within(a, b) || segment_within(b, a))
        && !a.conditions.iter().any(|a| b.conditions.iter().any(|b| exclude(a, b)))
}

/// It never falls as an API gets narrower.
pub fn specificity(api: &Api) -> usize {
    let literals =
        |path: PathPattern| path.segments.iter().filter(|segment| matches!(segment, Segment::Literal(_))).count();
    let path = api.path.map_or(0, |path| path.segments.len() + literals(path) + usize::from(!path.rest));
    let fields =
        [api.services.iter().all(|service| service.namespace.is_some()), !api.methods.is_empty(), api.span.is_some()];
    path + api.conditions.len() + fields.into_iter().filter(|&is_given| is_given).count()
}
