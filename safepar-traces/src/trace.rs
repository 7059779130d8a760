//! The spans of one trace.

use crate::span::{IdForm, Span};
use crate::texts::{Tables, TextId};
use safepar_runtime::request::ServiceName;

#[derive(Clone, Copy)]
pub struct Trace<'a> {
    pub(crate) tables: &'a Tables,
    /// Sorted by id.
    pub(crate) spans: &'a [Span],
}

/// What a call was read from.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub(crate) service: TextId,
    pub(crate) host: TextId,
    pub(crate) name: TextId,
    pub(crate) routes: [TextId; 3],
    /// Its callee has left a span.
    pub is_seen: bool,
}

impl<'a> Trace<'a> {
    pub fn id(&self) -> String {
        let [high, low] = self.spans[0].trace;
        match self.spans.iter().map(|span| span.form).max() {
            Some(IdForm::Text) if high == u64::MAX => self.tables.trace_ids.get(low as u32).to_owned(),
            Some(IdForm::Hex16) => format!("{low:016x}"),
            _ => format!("{high:016x}{low:016x}"),
        }
    }

    pub fn span_count(&self) -> usize {
        self.spans.len()
    }

    /// The service of each span.
    pub fn services(&self) -> impl Iterator<Item = &'a str> {
        self.spans.iter().map(|span| self.tables.services.get(span.service))
    }

    /// The service that a call went to, as the trace spells it.
    pub fn service(&self, origin: Origin) -> &'a str {
        self.tables.services.get(origin.service)
    }

    /// The name that its caller had for it, if any.
    pub fn host(&self, origin: Origin) -> &'a str {
        self.tables.services.get(origin.host)
    }

    pub fn span_name(&self, origin: Origin) -> &'a str {
        self.tables.names.get(origin.name)
    }

    pub(crate) fn parsed(&self, service: TextId) -> ServiceName {
        ServiceName::parse(self.tables.services.get(service).as_bytes(), None)
    }

    /// Istio calls a service `reviews.bookinfo` where its application says `reviews`.
    pub(crate) fn are_one(&self, a: TextId, b: TextId) -> bool {
        let initial = |id| self.tables.services.get(id).bytes().next().map(|byte| byte.to_ascii_lowercase());
        a == b
            || initial(a) == initial(b) && {
                let (a, b) = (self.parsed(a), self.parsed(b));
                a.name() == b.name() && a.namespace().zip(b.namespace()).is_none_or(|(a, b)| a == b)
            }
    }
}
