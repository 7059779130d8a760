//! Finding the spans in JSON. Formats are told apart by the keys that lead to their spans.

use super::{Content, EXPECTED, Named, Recorded, console, foreign, jaeger, otlp, zipkin};
use crate::attributes::tells_of_loss;
use crate::recorder::Recorder;
use crate::scalar::Scalar;
use crate::stream::{Error, Result, Stream, first};
use std::collections::HashMap;

/// Broken lines reported in one file before the rest of it is given up.
pub const MAX_ERRORS: usize = 5;

/// Keys whose values hold spans, or things that do.
const HOLDERS: [&str; 10] =
    ["data", "result", "trace", "traces", "batches", "resourceSpans", "resource_spans", "hits", "responses", "_source"];
const SCOPES: [&str; 4] = ["scopeSpans", "scope_spans", "instrumentationLibrarySpans", "instrumentation_library_spans"];

/// Reads every document of a file. A document with an error contributes no spans, since half a trace could pass for
/// a violation. In JSON Lines the lines after it are still read.
pub fn read(stream: &mut Stream, recorder: &mut Recorder) -> Content {
    read_documents(stream, recorder, false)
}

/// A console exporter shares its output with its application, whose own lines are passed over.
pub fn read_among_logs(stream: &mut Stream, recorder: &mut Recorder) -> Content {
    read_documents(stream, recorder, true)
}

fn read_documents(stream: &mut Stream, recorder: &mut Recorder, has_logs: bool) -> Content {
    let (at_start, mut errors, mut looks_like) = (recorder.spans.len(), Vec::new(), None);
    loop {
        let (first_span, next) = (recorder.spans.len(), stream.peek());
        let (line, column) = stream.place();
        let foreign = |cause: String| Error { line, column, cause: format!("{cause}: {EXPECTED}"), is_fatal: false };
        let mut walker = Walker { recorder, recognised: false, looks_like: None };
        let error = match next {
            Ok(None) => break,
            Ok(Some(first)) if has_logs && first != b'{' && !stream.is_at_list_of_objects() => {
                stream.skip_line();
                continue;
            }
            Ok(Some(b'{' | b'[')) => match (walker.any(stream), walker.looks_like) {
                (Ok(()), what) if walker.recognised => {
                    looks_like = looks_like.or(what);
                    continue;
                }
                (Ok(()), _) if has_logs => continue,
                (Ok(()), Some(what)) => foreign(format!("this JSON holds no traces, and looks like {what}")),
                (Ok(()), None) => foreign("this JSON holds no traces".to_owned()),
                (Err(error), _) => error,
            },
            Ok(Some(_)) => foreign("this is not JSON".to_owned()),
            Err(error) => error,
        };
        recorder.spans.truncate(first_span);
        let gives_up = !error.is_fatal && (error.line > line || errors.len() + 1 == MAX_ERRORS);
        let rest = if gives_up { "; the rest of the file was not read" } else { "" };
        errors.push(format!("{}:{}: {}{rest}", error.line, error.column, error.cause));
        if gives_up || error.is_fatal {
            break;
        }
        stream.skip_line();
    }
    if errors.is_empty() && recorder.spans.len() == at_start {
        let what = looks_like.unwrap_or("an empty list, such as a search gives that finds nothing");
        return Content::NoSpans(format!("there are no spans in it: it looks like {what}"));
    }
    Content::Read(errors)
}

struct Walker<'a, 'b> {
    recorder: &'a mut Recorder<'b>,
    recognised: bool,
    looks_like: Option<&'static str>,
}

/// What one object says of the spans in it.
#[derive(Default)]
struct About {
    resource: Option<String>,
    is_partial: bool,
    /// A search's count of all that it has found.
    total: Option<i64>,
    has_hits: bool,
}

#[derive(Clone, Copy)]
enum Object {
    Holder,
    Zipkin,
    Jaeger,
    Console,
}

impl Object {
    fn with(key: &[u8]) -> Option<Self> {
        match str::from_utf8(key).ok()? {
            "traceId" | "localEndpoint" | "binaryAnnotations" => Some(Self::Zipkin),
            "spanID" | "operationName" => Some(Self::Jaeger),
            "context" => Some(Self::Console),
            key => (HOLDERS.contains(&key) || SCOPES.contains(&key) || ["spans", "processes"].contains(&key))
                .then_some(Self::Holder),
        }
    }
}

fn scalar<T>(stream: &mut Stream, read: impl Fn(&Scalar) -> T) -> Result<T> {
    stream.value(|bytes| first::<Scalar>(bytes).map(|(value, length)| (read(&value), length)))
}

impl Walker<'_, '_> {
    /// A span, an object that holds spans, or an array of either.
    fn any(&mut self, stream: &mut Stream) -> Result<()> {
        match stream.peek()? {
            Some(b'[') => {
                let mut is_empty = true;
                stream.array(|stream| {
                    is_empty = false;
                    self.any(stream)
                })?;
                self.recognised |= is_empty;
                Ok(())
            }
            Some(b'{') => match stream.by_key(Object::with).unwrap_or(Object::Holder) {
                Object::Holder => self.object(stream),
                Object::Zipkin => self.span(stream, zipkin::record),
                Object::Console => self.span(stream, console::record),
                Object::Jaeger => {
                    self.span(stream, |bytes, recorder| jaeger::record(bytes, recorder, &mut Default::default()))
                }
            },
            _ => stream.skip(),
        }
    }

    fn span(&mut self, stream: &mut Stream, mut record: impl FnMut(&[u8], &mut Recorder) -> Recorded) -> Result<()> {
        self.recognised = true;
        stream.value(|bytes| record(bytes, self.recorder))?.map_err(|cause| stream.error(cause))
    }

    fn scopes(&mut self, stream: &mut Stream) -> Result<()> {
        let spans = |walker: &mut Self, stream: &mut Stream| stream.array(|stream| walker.span(stream, otlp::record));
        stream.array(|stream| {
            stream.object(|stream, key| if key == "spans" { spans(self, stream) } else { stream.skip() })
        })
    }

    /// A service can be named after its spans, so they are given it when the object ends.
    fn object(&mut self, stream: &mut Stream) -> Result<()> {
        let first_span = self.recorder.spans.len();
        let (mut about, mut processes, mut process_of_span) =
            (About::default(), HashMap::new(), jaeger::ProcessIds::default());
        stream.object(|stream, key| match key {
            _ if HOLDERS.contains(&key) => {
                about.has_hits |= key == "hits";
                self.any(stream)
            }
            _ if SCOPES.contains(&key) => self.scopes(stream),
            "resource" if stream.peek()? == Some(b'{') => {
                self.recognised = true;
                stream.value(otlp::service).map(|service| about.resource = Some(service))
            }
            "spans" => {
                self.recognised = true;
                stream.array(|stream| {
                    self.span(stream, |bytes, recorder| jaeger::record(bytes, recorder, &mut process_of_span))
                })
            }
            "processes" => stream.object(|stream, id| {
                let name = stream.value(|bytes| {
                    first::<Named>(bytes).map(|(process, length)| (process.service_name.text().to_owned(), length))
                })?;
                processes.insert(id.to_owned(), self.recorder.service(&name).map_err(|cause| stream.error(cause))?);
                Ok(())
            }),
            "status" => scalar(stream, |status| status.text() == "PARTIAL" || status.whole() == Some(1))
                .map(|is| about.is_partial |= is),
            "timed_out" | "partial" => {
                scalar(stream, |flag| matches!(flag, Scalar::Flag(true))).map(|is| about.is_partial |= is)
            }
            "_shards" | "errors" => {
                let value = stream.value(|bytes| first::<serde_json::Value>(bytes))?;
                about.is_partial |= value["failed"].as_u64() > Some(0) || value.get(0).is_some();
                Ok(())
            }
            "warnings" => scalar(stream, tells_of_loss).map(|is| about.is_partial |= is),
            "total" => scalar(stream, |total| total.whole()).map(|total| about.total = total),
            _ => {
                self.looks_like = self.looks_like.or(foreign::json(key));
                // A collector writes all its signals to one file, and these may be large.
                let is_signal = foreign::json(key).is_some_and(|what| what.starts_with("OTLP"));
                self.recognised |= is_signal;
                if is_signal { stream.array(Stream::skip) } else { stream.skip() }
            }
        })?;
        let service =
            about.resource.map(|name| self.recorder.service(&name)).transpose().map_err(|cause| stream.error(cause))?;
        let spans = &mut self.recorder.spans[first_span..];
        let is_partial =
            about.is_partial || (about.has_hits && about.total.is_some_and(|total| total > spans.len() as i64));
        if service.is_some() || is_partial {
            spans.iter_mut().for_each(|span| {
                (span.service, span.is_partial) = (service.unwrap_or(span.service), span.is_partial || is_partial)
            });
        }
        process_of_span.assign(&processes, &mut self.recorder.spans).map_err(|cause| stream.error(cause))
    }
}
