//! Reading all files at once, and grouping their spans by trace.

pub use crate::recorder::Keep;

use crate::formats::{self, Content};
use crate::recorder::{Recorder, Shared};
use crate::request::RequestLine;
use crate::route::Partial;
use crate::source::{self, Source};
use crate::span::Span;
use crate::texts::{Tables, Texts};
use crate::trace::{Origin, Trace};
use crate::{links, tree};
use rayon::prelude::*;
use safepar_runtime::tables::Rules;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

pub struct Loaded {
    /// Sorted by trace and id.
    spans: Vec<Span>,
    tables: Tables,
    /// Under [`Keep::Requests`], the request of each route.
    requests: Texts,
    /// Each names the file, the place and the cause. They may quote the file.
    pub problems: Vec<String>,
    pub files: usize,
    /// Files in folders that hold no traces.
    pub skipped: Vec<PathBuf>,
}

fn read(source: &Source, recorder: &mut Recorder, progress: &dyn Fn(usize)) -> Content {
    match source::open_bytes(&source.path, progress) {
        Ok(bytes) => formats::read(bytes, recorder, source.may_be_foreign),
        Err(error) => Content::Read(vec![format!(" {error}")]),
    }
}

fn sort(spans: &mut [Span]) {
    spans.par_sort_unstable_by_key(|span| span.trace);
    spans.par_chunk_by_mut(|a, b| a.trace == b.trace).for_each(tree::sort);
}

/// `paths` are files, folders, or `-`. `progress` is told of each number of bytes read.
pub fn load(paths: &[PathBuf], keep: Keep, progress: &(dyn Fn(usize) + Sync)) -> Loaded {
    let (mut problems, shared, all) = (Vec::new(), Shared::default(), Mutex::new((Vec::new(), Vec::new())));
    let sources = source::expand(paths, &mut problems);
    let read_one = |source| {
        let mut recorder = Recorder::new(keep, &shared);
        let content = read(source, &mut recorder, progress);
        let (spans, links) = &mut *all.lock().unwrap_or_else(PoisonError::into_inner);
        // The smaller list is the one that is copied.
        if spans.len() < recorder.spans.len() {
            std::mem::swap(spans, &mut recorder.spans);
        }
        spans.append(&mut recorder.spans);
        links.append(&mut recorder.links);
        content
    };
    let contents: Vec<_> = sources.par_iter().with_max_len(1).map(read_one).collect();
    let ((mut spans, links), mut skipped) = (all.into_inner().unwrap_or_else(PoisonError::into_inner), Vec::new());
    for (source, content) in sources.iter().zip(contents) {
        match content {
            Content::Read(errors) => problems.extend(errors.iter().map(|error| format!("{}:{error}", source.name()))),
            // Beside spans, a collector's other files are no mistake.
            Content::NoSpans(what) | Content::Foreign(what) if spans.is_empty() => {
                problems.push(format!("{}: {what}", source.name()))
            }
            Content::NoSpans(_) | Content::Foreign(_) => skipped.push(source.path.clone()),
        }
    }
    if sources.is_empty() && problems.is_empty() {
        problems.extend(paths.iter().map(|path| format!("{}: this folder has no files", path.display())));
    }
    sort(&mut spans);
    spans.dedup_by(tree::merge);
    if links::join(&mut spans, &links) {
        sort(&mut spans);
    }
    let mut loaded = Loaded {
        spans,
        tables: shared.into_tables(),
        requests: Texts::default(),
        problems,
        files: sources.len() - skipped.len(),
        skipped,
    };
    if let Keep::Requests = keep {
        loaded.requests = std::mem::take(&mut loaded.tables.routes);
        loaded.fit_to(&Rules::EMPTY);
    }
    loaded
}

impl Loaded {
    pub fn span_count(&self) -> usize {
        self.spans.len()
    }

    /// In the order of their ids.
    pub fn traces(&self) -> impl Iterator<Item = Trace<'_>> {
        self.spans.chunk_by(|a, b| a.trace == b.trace).map(|spans| Trace { tables: &self.tables, spans })
    }

    /// The services that have spans, each with their number.
    pub fn services(&self) -> impl Iterator<Item = (&str, usize)> {
        let mut counts: Vec<_> = self.tables.services.all().map(|name| (name, 0)).collect();
        self.spans.iter().for_each(|span| counts[span.service as usize].1 += 1);
        counts.into_iter().filter(|(name, count)| *count > 0 && !name.is_empty())
    }

    /// Under [`Keep::Requests`], what a call's spans say of its request.
    pub fn request(&self, origin: Origin) -> RequestLine<'_> {
        origin
            .routes
            .iter()
            .map(|&route| RequestLine::read(self.requests.get(route)))
            .fold(RequestLine::default(), RequestLine::or)
    }

    /// Under [`Keep::Requests`], makes it as if the spans had been loaded for these rules, which go by method and path alone.
    pub fn fit_to(&mut self, rules: &Rules) {
        self.tables.routes = self.requests.map(|request| {
            let mut route = String::new();
            Partial { line: &RequestLine::read(request), shows_query: false, headers: &[], name: "" }
                .write(rules, &mut route);
            route
        });
    }
}
