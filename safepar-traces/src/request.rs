//! The request that a span is about.

use crate::attributes::Attributes;
use std::borrow::Cow;

/// Each part is empty where the span does not say.
#[derive(Clone, Default)]
pub struct RequestLine<'a> {
    pub method: &'a str,
    /// With its query.
    pub path: Cow<'a, str>,
    /// A route, such as `/rows/{id}`.
    pub template: &'a str,
    /// The template is the framework's word. A span's name may as well be the path itself.
    pub has_route: bool,
    pub is_grpc: bool,
}

/// The host and the path of a URL; of anything else, itself twice.
pub fn split_url(text: &str) -> (&str, &str) {
    let is_scheme = |(scheme, _): &(&str, &str)| !scheme.contains(['/', '?']);
    let Some((_, rest)) = text.split_once("://").filter(is_scheme) else { return (text, text) };
    // gRPC's targets look like `dns:///host:port`.
    let rest = rest.trim_start_matches('/');
    let (host, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    (host, if path.is_empty() { "/" } else { path })
}

/// Whether a host, with or without a port, says nothing of its service.
pub fn is_address(host: &str) -> bool {
    let name = host.split(':').next().unwrap_or_default();
    name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
        || host.starts_with('[')
        || host.matches(':').nth(1).is_some()
        || name.eq_ignore_ascii_case("localhost")
}

/// Whether a segment of a route stands for others, in the syntax of any framework.
pub fn is_variable(segment: &str) -> bool {
    segment.starts_with([':', '$']) || segment.contains(['{', '<', '[', '(', '*', '^'])
}

impl<'a> RequestLine<'a> {
    pub(crate) fn of(attributes: &'a Attributes, name: &'a str) -> Self {
        // Where attributes are missing, a span's name is often `GET /route` or `/package.Service/Method`.
        let words = name.strip_prefix("HTTP ").or(name.strip_prefix("http ")).unwrap_or(name);
        let is_method =
            |word: &&str| (3..=7).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_alphabetic());
        let verb = words.split_once(" /").map(|(verb, _)| verb).filter(is_method).filter(|_| attributes.is_http);
        let methods = [attributes.method.text(), if attributes.is_grpc { "POST" } else { "" }, verb.unwrap_or("")];
        let named = verb.map(|verb| words[verb.len()..].trim_start()).or(name.starts_with('/').then_some(name));
        // Go's patterns start with their method.
        let route = attributes.template.text();
        let route =
            route.split_once(' ').filter(|(verb, _)| is_method(verb)).map_or(route, |(_, route)| route.trim_start());
        let template = Some(route).filter(|route| !route.is_empty()).or(named).unwrap_or("");
        let query = attributes.query.text().trim_start_matches('?');
        let path = match (
            split_url(attributes.target.text()).1,
            attributes.rpc_service.text(),
            attributes.rpc_method.text(),
        ) {
            ("", _, "") if attributes.is_grpc && name.contains('/') => name.trim_start_matches("grpc.").into(),
            ("", _, "") => "".into(),
            ("", service, method) => format!("{service}/{method}").into(),
            (path, ..) if query.is_empty() || path.contains('?') => path.into(),
            (path, ..) => format!("{path}?{query}").into(),
        };
        let method = methods.into_iter().find(|method| !method.is_empty()).unwrap_or("");
        Self { method, path, template, has_route: !route.is_empty(), is_grpc: attributes.is_grpc }
    }

    /// Its path, or else a route that stands for only one, without the query.
    pub fn bare_path(&self) -> &str {
        let is_exact = self.path.is_empty() && !self.template.split('/').any(is_variable);
        (if is_exact { self.template } else { &self.path }).split('?').next().unwrap_or_default()
    }

    /// With what `other` says and this does not.
    pub(crate) fn or(self, other: Self) -> Self {
        let first = |own: &'a str, others| if own.is_empty() { others } else { own };
        Self {
            method: first(self.method, other.method),
            path: if self.path.is_empty() { other.path } else { self.path },
            template: first(self.template, other.template),
            has_route: if self.template.is_empty() { other.has_route } else { self.has_route },
            is_grpc: self.is_grpc || other.is_grpc,
        }
    }

    /// The same for two spans of one request. 0 if it has no path.
    pub(crate) fn hash(&self) -> u16 {
        let bytes = self.bare_path().trim_matches('/').bytes();
        if self.bare_path().is_empty() {
            0
        } else {
            bytes.fold(0u16, |hash, byte| hash.wrapping_mul(31) ^ u16::from(byte)).max(1)
        }
    }

    pub(crate) fn write(&self, text: &mut String) {
        let path = self.path.split('?').next().unwrap_or_default();
        text.extend([
            if self.is_grpc { "g" } else { "" },
            if self.has_route { "r" } else { "" },
            "\0",
            self.method,
            "\0",
            self.template,
            "\0",
            path,
        ]);
    }

    /// What [`Self::write`] has written.
    pub(crate) fn read(text: &'a str) -> Self {
        let mut parts = text.splitn(4, '\0');
        let [protocol, method, template, path] = [(); 4].map(|()| parts.next().unwrap_or_default());
        Self {
            method,
            path: path.into(),
            template,
            has_route: protocol.ends_with('r'),
            is_grpc: protocol.starts_with('g'),
        }
    }
}
