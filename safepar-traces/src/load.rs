//! Reading all files at once, and grouping their spans by trace.

use crate::calls::{self, Origin};
use crate::recorder::{Recorder, Shared, Tables, Texts};
use crate::source::{self, Source};
use crate::span::{IdForm, Span};
use crate::stream::Stream;
use crate::{formats, tree};
use rayon::prelude::*;
use safepar_compiler::execution::Execution;
use safepar_runtime::tables::Rules;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

pub struct Loaded {
    /// Sorted by trace and id.
    spans: Vec<Span>,
    pub(crate) tables: Tables<Texts>,
    /// Each names the file, the place and the cause. They may quote the file.
    pub problems: Vec<String>,
    pub files: usize,
    /// Files in folders that are not JSON.
    pub skipped: Vec<PathBuf>,
}

#[derive(Clone, Copy)]
pub struct Trace<'a> {
    pub(crate) loaded: &'a Loaded,
    pub(crate) spans: &'a [Span],
}

/// The problems of one file, or `None` if it was skipped.
fn read(source: &Source, recorder: &mut Recorder, progress: &dyn Fn(usize)) -> Option<Vec<String>> {
    let mut stream = match source::open(&source.path, progress) {
        Ok(reader) => Stream::new(reader),
        Err(error) => return Some(vec![format!("{}: {error}", source.name())]),
    };
    if source.may_be_foreign && stream.peek().is_ok_and(|first| !matches!(first, Some(b'{' | b'['))) {
        return None;
    }
    let errors = formats::read(&mut stream, recorder);
    Some(
        errors
            .into_iter()
            .map(|error| format!("{}:{}:{}: {}", source.name(), error.line, error.column, error.cause))
            .collect(),
    )
}

/// `paths` are files, folders, or `-`. Of a span's method, path and response, only what `rules` ask about is kept.
/// `progress` is told of each number of bytes read.
pub fn load(paths: &[PathBuf], rules: &Rules, progress: &(dyn Fn(usize) + Sync)) -> Loaded {
    let (mut problems, mut skipped, shared, all) = (Vec::new(), Vec::new(), Shared::default(), Mutex::new(Vec::new()));
    let sources = source::expand(paths, &mut problems);
    let read_one = |source| {
        let mut recorder = Recorder::new(rules, &shared);
        let problems = read(source, &mut recorder, progress);
        // The smaller list is the one that is copied.
        let mut all = all.lock().unwrap_or_else(PoisonError::into_inner);
        if all.len() < recorder.spans.len() {
            std::mem::swap(&mut *all, &mut recorder.spans);
        }
        all.append(&mut recorder.spans);
        problems
    };
    for (source, result) in sources.iter().zip(sources.par_iter().with_max_len(1).map(read_one).collect::<Vec<_>>()) {
        match result {
            Some(found) => problems.extend(found),
            None => skipped.push(source.path.clone()),
        }
    }
    let mut spans: Vec<Span> = all.into_inner().unwrap_or_else(PoisonError::into_inner);
    spans.par_sort_unstable_by_key(|span| span.trace);
    spans.par_chunk_by_mut(|a, b| a.trace == b.trace).for_each(tree::sort);
    spans.dedup_by(tree::merge);
    let Tables { services, names, fits, trace_ids } = shared.tables;
    let [services, names, fits, trace_ids] =
        [services, names, fits, trace_ids].map(|texts| texts.into_inner().unwrap_or_else(PoisonError::into_inner));
    Loaded {
        spans,
        tables: Tables { services, names, fits, trace_ids },
        problems,
        files: sources.len() - skipped.len(),
        skipped,
    }
}

impl Loaded {
    pub fn span_count(&self) -> usize {
        self.spans.len()
    }

    /// In the order of their ids.
    pub fn traces(&self) -> impl Iterator<Item = Trace<'_>> {
        self.spans.chunk_by(|a, b| a.trace == b.trace).map(|spans| Trace { loaded: self, spans })
    }

    /// The services that have spans, each with their number, the busiest first.
    pub fn services(&self) -> Vec<(&str, usize)> {
        let mut counts: Vec<_> = self.tables.services.all().map(|name| (name, 0)).collect();
        self.spans.iter().for_each(|span| counts[span.service as usize].1 += 1);
        counts.retain(|(name, count)| *count > 0 && !name.is_empty());
        counts.sort_by_key(|&(name, count)| (std::cmp::Reverse(count), name));
        counts
    }

    /// The service that a call went to, as the trace spells it.
    pub fn service(&self, origin: Origin) -> &str {
        self.tables.services.get(origin.service)
    }

    pub fn span_name(&self, origin: Origin) -> &str {
        self.tables.names.get(origin.name)
    }
}

impl Trace<'_> {
    pub fn id(&self) -> String {
        let [high, low] = self.spans[0].trace;
        match self.spans.iter().map(|span| span.form).max() {
            Some(IdForm::Text) => self.loaded.tables.trace_ids.get(low as u32).to_owned(),
            Some(IdForm::Hex32) => format!("{high:016x}{low:016x}"),
            _ => format!("{low:016x}"),
        }
    }

    pub fn span_count(&self) -> usize {
        self.spans.len()
    }

    /// Times are nanoseconds. `rules` are those that the trace was loaded with, or name only services.
    pub fn execution(&self, rules: &Rules, tolerance: i64) -> Execution<Origin> {
        calls::execution(*self, rules, tolerance)
    }
}
