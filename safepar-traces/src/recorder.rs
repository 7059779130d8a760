//! From a parsed span of any format to its record.

use crate::attributes::{Attributes, Scalar};
use crate::route::Partial;
use crate::span::{IdForm, Kind, NO_TIME, Span, TextId};
use base64::prelude::*;
use safepar_runtime::outcome::Response;
use safepar_runtime::tables::Rules;
use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

const MAX_SPANS: usize = 100_000_000;
/// Services and peers; and span names, past which they are only left out of messages.
const MAX_SERVICES: usize = 200_000;
const MAX_NAMES: usize = 20_000;

/// A span as the formats have it.
pub struct RawSpan<'a> {
    pub trace: &'a Scalar<'a>,
    pub id: &'a Scalar<'a>,
    pub parent: &'a Scalar<'a>,
    pub name: &'a str,
    pub kind: &'a Scalar<'a>,
    /// Nanoseconds.
    pub start: Option<i64>,
    pub end: Option<i64>,
    /// Empty where the document says it elsewhere.
    pub service: &'a str,
    pub attributes: &'a Attributes<'a>,
}

#[derive(Clone, Default)]
pub struct Texts {
    ids: HashMap<Arc<str>, TextId>,
    texts: Vec<Arc<str>>,
}

impl Texts {
    pub fn get(&self, id: TextId) -> &str {
        id.checked_sub(1).map_or("", |index| &self.texts[index as usize])
    }

    pub fn all(&self) -> impl Iterator<Item = &str> {
        std::iter::once("").chain(self.texts.iter().map(|text| &**text))
    }
}

/// The tables that all files share.
#[derive(Default)]
pub struct Tables<T> {
    pub services: T,
    pub names: T,
    /// See [`crate::route`].
    pub fits: T,
    pub trace_ids: T,
}

#[derive(Default)]
pub struct Shared {
    pub tables: Tables<Mutex<Texts>>,
    spans: AtomicUsize,
}

type Cache = HashMap<Arc<str>, TextId>;

/// `None` if the table is full.
fn intern(table: &Mutex<Texts>, cache: &mut Cache, text: &str, limit: usize) -> Option<TextId> {
    if text.is_empty() {
        return Some(0);
    }
    if let Some(&id) = cache.get(text) {
        return Some(id);
    }
    let mut table = table.lock().unwrap_or_else(PoisonError::into_inner);
    if !table.ids.contains_key(text) && table.texts.len() < limit {
        let (text, id) = (Arc::<str>::from(text), table.texts.len() as TextId + 1);
        table.texts.push(text.clone());
        table.ids.insert(text, id);
    }
    let (text, &id) = table.ids.get_key_value(text)?;
    cache.insert(text.clone(), id);
    Some(id)
}

pub struct Recorder<'a> {
    rules: &'a Rules,
    shared: &'a Shared,
    caches: Tables<Cache>,
    letters: String,
    pub spans: Vec<Span>,
}

fn hash(text: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(text)
}

/// Hexadecimal, with or without leading zeros, or the base64 of protobuf's JSON. Also says if it is over 64 bits wide.
fn numeric_id(id: &Scalar) -> Option<(u128, bool)> {
    let Scalar::Text(text) = id else { return id.whole().map(|number| (number as u128, false)) };
    if text.ends_with('=') && matches!(text.len(), 12 | 24) {
        let mut bytes = [0; 18];
        let length = BASE64_STANDARD
            .decode_slice(&**text, &mut bytes)
            .or_else(|_| BASE64_URL_SAFE.decode_slice(&**text, &mut bytes))
            .ok()?;
        return Some((bytes[..length].iter().fold(0, |id, &byte| id << 8 | u128::from(byte)), length > 8));
    }
    Some((u128::from_str_radix(text, 16).ok()?, text.len() > 16))
}

fn span_id(id: &Scalar) -> Option<u64> {
    match numeric_id(id) {
        Some((number, _)) => Some(number as u64 ^ ((number >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)),
        None => (!id.text().is_empty()).then(|| hash(id.text())),
    }
}

fn kind(kind: &Scalar) -> Kind {
    let is = |name: &str| kind.text().trim_start_matches("SPAN_KIND_").eq_ignore_ascii_case(name);
    match kind.whole() {
        number if number == Some(2) || is("server") => Kind::Server,
        number if number == Some(3) || is("client") => Kind::Client,
        number if matches!(number, Some(4 | 5)) || is("producer") || is("consumer") => Kind::Messaging,
        _ => Kind::Internal,
    }
}

/// The host and the path of a URL; of anything else, itself twice.
fn split_url(text: &str) -> (&str, &str) {
    let Some((_, rest)) = text.split_once("://") else { return (text, text) };
    let (host, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    (host, if path.is_empty() { "/" } else { path })
}

impl<'a> Recorder<'a> {
    pub fn new(rules: &'a Rules, shared: &'a Shared) -> Self {
        Self { rules, shared, caches: Tables::default(), letters: String::new(), spans: Vec::new() }
    }

    pub fn service(&mut self, name: &str) -> Result<TextId, String> {
        let name = &name[..name.floor_char_boundary(300)];
        intern(&self.shared.tables.services, &mut self.caches.services, name, MAX_SERVICES)
            .ok_or_else(|| format!("the traces name more than {MAX_SERVICES} services and hosts, which is the limit"))
    }

    pub fn record(&mut self, raw: &RawSpan) -> Result<(), String> {
        if self.spans.len().is_multiple_of(1024)
            && self.shared.spans.fetch_add(if self.spans.is_empty() { 1 } else { 1024 }, Ordering::Relaxed) > MAX_SPANS
        {
            return Err(format!("there are more than {MAX_SPANS} spans, which is the limit: check them in parts"));
        }
        let tables = &self.shared.tables;
        let (trace, form) = match numeric_id(raw.trace) {
            Some((number, wide)) => {
                ([(number >> 64) as u64, number as u64], if wide { IdForm::Hex32 } else { IdForm::Hex16 })
            }
            None if raw.trace.text().is_empty() => return Err("this span has no trace id".to_owned()),
            None => {
                let index =
                    intern(&tables.trace_ids, &mut self.caches.trace_ids, raw.trace.text(), usize::MAX).unwrap_or(0);
                ([u64::MAX, index.into()], IdForm::Text)
            }
        };
        let (id, parent) = (span_id(raw.id).ok_or("this span has no id")?, span_id(raw.parent));

        let attributes = raw.attributes;
        // Where attributes are missing, a span's name is often `GET /path` or `/package.Service/Method`.
        let named = raw.name.split_once(" /").filter(|(method, _)| {
            (3..=7).contains(&method.len())
                && method.bytes().all(|byte| byte.is_ascii_alphabetic())
                && attributes.is_http
        });
        let method =
            [attributes.method.text(), if attributes.is_grpc { "POST" } else { "" }, named.unzip().0.unwrap_or("")];
        let method = method.into_iter().find(|method| !method.is_empty()).unwrap_or("");
        let rpc_path;
        let path = match (
            split_url(attributes.target.text()).1,
            attributes.rpc_service.text(),
            attributes.rpc_method.text(),
        ) {
            ("", "", "") if attributes.is_grpc || raw.name.starts_with('/') => raw.name,
            ("", "", "") => named.map_or("", |(method, _)| &raw.name[method.len()..]).trim_start(),
            ("", service, method) => {
                rpc_path = format!("{service}/{method}");
                &rpc_path
            }
            (path, ..) => path,
        };
        let (query, is_real) = (attributes.query.text().trim_start_matches('?'), attributes.target.is_ranked_below(2));
        let whole = (!query.is_empty() && !path.contains('?')).then(|| format!("{path}?{query}"));
        let (headers, is_template) = (&attributes.request_headers, !is_real && !attributes.is_grpc);
        let shows_query = is_real && !attributes.has_bare_path || path.contains('?') || whole.is_some();
        let request = Partial {
            method,
            path: whole.as_deref().unwrap_or(path),
            is_template,
            shows_query,
            headers,
            name: raw.name,
        };
        request.write(self.rules, &mut self.letters);

        let mut response = Response::new(attributes.status, attributes.grpc);
        for (name, value) in &attributes.response_headers {
            response.add_header(self.rules.outcomes, name.as_bytes(), value.as_bytes());
        }
        let answer = response.recorded_answer(self.rules.outcomes, attributes.failed);
        let kind = kind(raw.kind);
        let span = Span {
            trace,
            form,
            id,
            parent: parent.unwrap_or(0),
            has_parent: parent.is_some(),
            start: raw.start.unwrap_or(NO_TIME),
            end: raw.start.and(raw.end).unwrap_or(NO_TIME),
            name: intern(
                &tables.names,
                &mut self.caches.names,
                &raw.name[..raw.name.floor_char_boundary(100)],
                MAX_NAMES,
            )
            .unwrap_or(0),
            route: intern(&tables.fits, &mut self.caches.fits, &self.letters, usize::MAX).unwrap_or(0),
            service: self.service(raw.service)?,
            peer: if matches!(kind, Kind::Client | Kind::Messaging) {
                self.service(split_url(attributes.peer.text()).0)?
            } else {
                0
            },
            answer,
            kind,
            is_request: (attributes.is_http || attributes.is_grpc) && !attributes.is_store,
            is_proxy: attributes.is_proxy,
            answer_detail: if attributes.grpc.is_some() || answer.is_err() {
                2
            } else {
                attributes.status.is_some().into()
            },
            path: if path.is_empty() {
                0
            } else {
                path.bytes()
                    .take_while(|&byte| byte != b'?')
                    .fold(0u16, |hash, byte| hash.wrapping_mul(31) ^ u16::from(byte))
                    .max(1)
            },
        };
        self.spans.push(span);
        Ok(())
    }
}
