//! Jaeger's JSON, as its query API and its UI write it, and as Elasticsearch stores it.

use super::{Named, Recorded, microseconds};
use crate::attributes::{Attributes, tells_of_loss};
use crate::recorder::{Id, RawSpan, Recorder};
use crate::scalar::Scalar;
use crate::span::Span;
use crate::stream::first;
use crate::texts::TextId;
use serde::Deserialize;
use std::collections::HashMap;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", bound(deserialize = "'de: 'a"), expecting = "a Jaeger span")]
struct JaegerSpan<'a> {
    #[serde(rename = "traceID")]
    trace: Scalar<'a>,
    #[serde(rename = "spanID")]
    id: Scalar<'a>,
    #[serde(rename = "parentSpanID")]
    parent: Scalar<'a>,
    #[serde(rename = "processID")]
    process_id: Scalar<'a>,
    process: Option<Named<'a>>,
    operation_name: Scalar<'a>,
    references: Option<Vec<Reference<'a>>>,
    start_time: Scalar<'a>,
    duration: Scalar<'a>,
    tags: Attributes<'a>,
    tag: Option<HashMap<String, Scalar<'a>>>,
    warnings: Scalar<'a>,
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
struct Reference<'a> {
    #[serde(rename = "refType")]
    relation: Scalar<'a>,
    #[serde(rename = "traceID")]
    trace: Scalar<'a>,
    #[serde(rename = "spanID")]
    id: Scalar<'a>,
}

/// Spans whose service is still to be looked up in `processes`, by the id that they give.
#[derive(Default)]
pub struct ProcessIds(HashMap<String, Vec<u32>>);

impl ProcessIds {
    pub fn assign(self, processes: &HashMap<String, TextId>, spans: &mut [Span]) -> Result<(), String> {
        for (id, waiting) in self.0 {
            let service = processes
                .get(&id)
                .ok_or_else(|| format!("a span of this trace has the process `{id}`, which `processes` lacks"))?;
            waiting.into_iter().for_each(|index| spans[index as usize].service = *service);
        }
        Ok(())
    }
}

pub fn record(bytes: &[u8], recorder: &mut Recorder, process_ids: &mut ProcessIds) -> Recorded {
    let (mut span, length) = first::<JaegerSpan>(bytes)?;
    if let Some(fields) = span.tag.take() {
        span.tags = span.tags.add_flattened(fields);
    }
    span.tags.is_partial |= tells_of_loss(&span.warnings);
    // A link to another trace is no parent.
    let same_trace = |Reference { trace, .. }: &&Reference| {
        trace.is_absent() || trace.text().trim_start_matches('0') == span.trace.text().trim_start_matches('0')
    };
    let references = span.references.iter().flatten().filter(same_trace);
    let links = span.references.iter().flatten().filter(|reference| !same_trace(reference));
    let parent = references
        .min_by_key(|reference| reference.relation.text() == "FOLLOWS_FROM")
        .map_or(&span.parent, |reference| &reference.id);
    let (start, end) = microseconds(&span.start_time, &span.duration);
    let service = span.process.as_ref().map_or("", |process| process.service_name.text());
    let raw = RawSpan {
        trace: Id::Written(&span.trace),
        id: Id::Written(&span.id),
        parent: Id::Written(parent),
        links: links.map(|link| [&link.trace, &link.id].map(Id::Written)).collect(),
        name: span.operation_name.text(),
        kind: &span.tags.kind,
        start,
        end,
        service,
        attributes: &span.tags,
    };
    let recorded = recorder.record(&raw);
    if recorded.is_ok() && service.is_empty() {
        let (id, index) = (span.process_id.text(), recorder.spans.len() as u32 - 1);
        match process_ids.0.get_mut(id) {
            Some(waiting) => waiting.push(index),
            None => _ = process_ids.0.insert(id.to_owned(), vec![index]),
        }
    }
    Ok((recorded, length))
}
