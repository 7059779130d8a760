//! Finding the spans in a document. Formats are told apart by the keys that lead to their spans.

mod jaeger;
mod otlp;
mod zipkin;

use crate::attributes::Scalar;
use crate::recorder::Recorder;
use crate::stream::{Error, Result, Stream, first};
use std::collections::HashMap;

/// Broken lines reported in one file before the rest of it is given up.
const MAX_ERRORS: usize = 5;

/// Reads every document of a file. A document with an error contributes no spans, since half a trace could pass for
/// a violation. In JSON Lines the lines after it are still read.
pub fn read(stream: &mut Stream, recorder: &mut Recorder) -> Vec<Error> {
    let mut errors = Vec::new();
    for index in 0.. {
        let first_span = recorder.spans.len();
        let next = stream.peek();
        let (line, column) = stream.place();
        let foreign = |cause: &str| Error {
            line,
            column,
            cause: format!("{cause}: expected Jaeger JSON, Zipkin v2 JSON or OTLP JSON"),
            is_fatal: index == 0,
        };
        let mut walker = Walker { recorder, recognised: false };
        let error = match next {
            Ok(None) if index > 0 => break,
            Ok(None) => foreign("the file is empty"),
            Ok(Some(b'{' | b'[')) => match walker.any(stream) {
                Ok(()) if walker.recognised => continue,
                Ok(()) => Error { is_fatal: false, ..foreign("this JSON holds no traces") },
                Err(error) => error,
            },
            Ok(Some(_)) => foreign("this is not JSON"),
            Err(error) => error,
        };
        recorder.spans.truncate(first_span);
        let (gives_up, is_fatal) = (error.line > line || errors.len() + 1 == MAX_ERRORS, error.is_fatal);
        errors.push(error);
        if !gives_up && !is_fatal {
            stream.skip_line();
            continue;
        }
        if let Some(error) = errors.last_mut().filter(|_| !is_fatal) {
            error.cause += "; the rest of the file was not read";
        }
        break;
    }
    errors
}

struct Walker<'a, 'b> {
    recorder: &'a mut Recorder<'b>,
    recognised: bool,
}

#[derive(serde::Deserialize)]
struct Named<'a> {
    #[serde(default, borrow, rename = "serviceName")]
    service_name: Scalar<'a>,
}

impl Walker<'_, '_> {
    /// A Zipkin span, an object that holds spans, or an array of either.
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
            Some(b'{') if zipkin::KEYS.contains(&stream.first_key()) => self.span(stream, zipkin::record),
            Some(b'{') => self.object(stream),
            _ => stream.skip(),
        }
    }

    fn span(&mut self, stream: &mut Stream, mut record: impl FnMut(&[u8], &mut Recorder) -> Recorded) -> Result<()> {
        self.recognised = true;
        stream.value(|bytes| record(bytes, self.recorder))?.map_err(|cause| stream.error(cause))
    }

    /// A service can be named after its spans, so they are given it when the object ends.
    fn object(&mut self, stream: &mut Stream) -> Result<()> {
        let first_span = self.recorder.spans.len();
        let (mut resource, mut processes, mut process_of_span) = (None, HashMap::new(), jaeger::ProcessIds::default());
        stream.object(|stream, key| match key {
            "data" | "result" | "trace" | "traces" | "batches" | "resourceSpans" | "resource_spans" => self.any(stream),
            "scopeSpans" | "scope_spans" | "instrumentationLibrarySpans" | "instrumentation_library_spans" => stream
                .array(|stream| {
                    stream.object(|stream, key| {
                        if key == "spans" {
                            stream.array(|stream| self.span(stream, otlp::record))
                        } else {
                            stream.skip()
                        }
                    })
                }),
            "resource" => {
                self.recognised = true;
                stream.value(otlp::service).map(|service| resource = Some(service))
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
            // A collector writes all its signals to one file.
            "resourceMetrics" | "resourceLogs" | "resourceProfiles" | "resource_metrics" | "resource_logs" => {
                self.recognised = true;
                stream.array(Stream::skip)
            }
            _ => stream.skip(),
        })?;
        if let Some(name) = resource {
            let service = self.recorder.service(&name).map_err(|cause| stream.error(cause))?;
            self.recorder.spans[first_span..].iter_mut().for_each(|span| span.service = service);
        }
        process_of_span.assign(&processes, &mut self.recorder.spans).map_err(|cause| stream.error(cause))
    }
}

/// A span that is good JSON can still be refused.
type Recorded = crate::stream::Parsed<std::result::Result<(), String>>;

/// The start and end of a span that has microseconds and a duration.
fn microseconds(start: &Scalar, duration: &Scalar) -> (Option<i64>, Option<i64>) {
    let nanoseconds = |time: &Scalar| {
        if let Scalar::Real(real) = time {
            Some((real * 1000.0) as i64)
        } else {
            Some(time.whole()?.saturating_mul(1000))
        }
    };
    let start = nanoseconds(start);
    (start, start.zip(nanoseconds(duration)).map(|(start, duration)| start.saturating_add(duration.max(0))))
}
