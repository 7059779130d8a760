//! `safepar check`.

pub mod findings;
mod html;
pub mod json;
pub mod text;

use crate::input::{self, Traces};
use crate::output::{Status, count, note, printable};
use crate::policy;
use anyhow::{Context, Result};
use findings::{Finding, Findings};
use rayon::prelude::*;
use safepar_traces::Keep;
use std::io::Write;
use std::path::PathBuf;

/// Traces judged together, so that all cores work while the results stay in order and few at a time.
const BATCH: usize = 4096;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    /// Like violations grouped and explained, then counts
    Text,
    /// One line for each run
    Json,
}

#[derive(clap::Args)]
pub struct Report {
    #[arg(long, value_enum, default_value = "text")]
    pub format: Format,
    /// Also write a self-contained page, with a timeline for each kind of violation
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// A crate's folder, a .rs file or a .safepar file
    policy: PathBuf,
    #[command(flatten)]
    traces: Traces,
    #[command(flatten)]
    report: Report,
}

impl Report {
    /// `input` says what was read, and `problems` what was wrong with it.
    pub fn sum_up(&self, findings: &Findings, input: &str, problems: &[String], out: &mut dyn Write) -> Result<()> {
        if self.format == Format::Text {
            text::write(findings, input, out)?;
        }
        out.flush()?;
        let Some(path) = &self.html else { return Ok(()) };
        std::fs::write(path, html::page(findings, input, problems))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<Status> {
    let policy = policy::load(&arguments.policy)?;
    let (rules, tolerance) = (policy.program.rules, arguments.traces.clocks.tolerance);
    let loaded = input::load(&arguments.traces.paths, Keep::For(rules));
    let (mut findings, mut traces) = (Findings::new(&policy, tolerance), loaded.traces());
    let bar = input::progress("checking {bar} {human_pos} of {human_len} spans", Some(loaded.span_count() as u64));
    while let batch @ [_, ..] = &traces.by_ref().take(BATCH).collect::<Vec<_>>()[..] {
        findings.traces += batch.len();
        let found: Vec<_> =
            batch.par_iter().flat_map_iter(|&trace| Finding::of_trace(rules, trace, tolerance)).collect();
        if arguments.report.format == Format::Json {
            bar.suspend(|| {
                found.iter().try_for_each(|finding| json::write(rules, finding, out)).and_then(|()| out.flush())
            })?;
        }
        found.iter().for_each(|finding| _ = findings.add(finding));
        bar.inc(batch.iter().map(|trace| trace.span_count() as u64).sum());
    }
    bar.finish_and_clear();

    // Where nothing could be read, the errors have said why.
    let no_run =
        (findings.runs() == 0 && loaded.span_count() > 0).then(|| input::explain_no_run(rules, loaded.services()));
    let problems: Vec<_> = loaded.problems.iter().map(|problem| printable(problem)).chain(no_run.clone()).collect();
    let input = format!("{}, {}", count(loaded.span_count(), "span"), count(loaded.files, "file"));
    arguments.report.sum_up(&findings, &input, &problems, out)?;
    no_run.iter().for_each(note);
    Ok(if loaded.problems.is_empty() { findings.status() } else { Status::Unusable })
}
