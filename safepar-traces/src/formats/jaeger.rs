//! Jaeger's JSON, as its query API and its UI write it.

use super::{Named, Recorded, microseconds};
use crate::attributes::{Attributes, Scalar};
use crate::recorder::{RawSpan, Recorder};
use crate::span::{Span, TextId};
use crate::stream::first;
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
    let (span, length) = first::<JaegerSpan>(bytes)?;
    // A link to another trace is no parent.
    let digits = |id: &'_ Scalar| id.text().trim_start_matches('0').len();
    let same_trace = |other: &Scalar| {
        other.is_absent()
            || (digits(other) == digits(&span.trace)
                && span.trace.text().ends_with(other.text().trim_start_matches('0')))
    };
    let references = span.references.iter().flatten().filter(|reference| same_trace(&reference.trace));
    let parent = references
        .min_by_key(|reference| reference.relation.text() == "FOLLOWS_FROM")
        .map_or(&span.parent, |reference| &reference.id);
    let (start, end) = microseconds(&span.start_time, &span.duration);
    let service = span.process.as_ref().map_or("", |process| process.service_name.text());
    let raw = RawSpan {
        trace: &span.trace,
        id: &span.id,
        parent,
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
