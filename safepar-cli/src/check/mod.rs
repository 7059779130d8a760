//! `safepar check`.

mod findings;
mod html;
mod text;

use crate::input::{self, Traces};
use crate::output::{Status, note};
use crate::policy;
use anyhow::{Context, Result};
use findings::{Finding, Findings};
use rayon::prelude::*;
use safepar_runtime::monitor::Verdict;
use serde_json::Value;
use std::io::Write;
use std::path::PathBuf;

/// Traces judged together, so that all cores work while the results stay in order and few at a time.
const BATCH: usize = 4096;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    /// Like violations grouped and explained, then counts
    Text,
    /// One line for each run
    Json,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// A crate's folder, a .rs file or a .safepar file
    policy: PathBuf,
    #[command(flatten)]
    traces: Traces,
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    /// Also write a self-contained page, with a timeline for each kind of violation
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

fn write_json(finding: &Finding, policy: &str, out: &mut dyn Write) -> std::io::Result<()> {
    let text = |text: &str| Value::from(text);
    write!(
        out,
        "{{\"trace_id\":{},\"policy\":{},\"verdict\":\"{}\"",
        text(&crate::output::printable(&finding.trace.id())),
        text(policy),
        finding.run.verdict.name()
    )?;
    if let Some(fault) = &finding.fault {
        write!(
            out,
            ",\"kind\":\"{}\",\"call\":{},\"expected\":{}",
            fault.kind.name(),
            text(&fault.call),
            text(&fault.expected)
        )?;
    }
    writeln!(out, "}}")
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<Status> {
    let policy = policy::load(&arguments.policy)?;
    let (rules, tolerance) = (policy.program.rules, arguments.traces.clocks.tolerance);
    let loaded = input::load(&arguments.traces.paths, rules);
    let mut findings = Findings::new(&policy, &loaded, tolerance);
    let (mut traces, subjects) = (loaded.traces(), rules.subjects().collect::<Vec<_>>());
    let bar = input::progress("checking {bar} {human_pos} of {human_len} spans", Some(loaded.span_count() as u64));
    loop {
        let batch: Vec<_> = traces.by_ref().take(BATCH).collect();
        if batch.is_empty() {
            break;
        }
        findings.traces += batch.len();
        let found: Vec<_> =
            batch.par_iter().flat_map_iter(|&trace| Finding::of_trace(rules, &loaded, trace, tolerance)).collect();
        if arguments.format == Format::Json {
            bar.suspend(|| {
                found
                    .iter()
                    .try_for_each(|finding| write_json(finding, subjects[finding.run.subject], out))
                    .and_then(|()| out.flush())
            })?;
        }
        found.into_iter().for_each(|finding| findings.add(finding));
        bar.inc(batch.iter().map(|trace| trace.span_count() as u64).sum());
    }
    bar.finish_and_clear();

    let no_run = (findings.runs() == 0).then(|| input::explain_no_run(rules, &loaded));
    if arguments.format == Format::Text {
        text::write(&findings, out)?;
        out.flush()?;
    }
    // Where nothing could be read, the errors have said why.
    no_run.iter().filter(|_| loaded.span_count() > 0 || loaded.problems.is_empty()).for_each(note);
    if let Some(path) = &arguments.html {
        std::fs::write(path, html::page(&findings, no_run.as_deref()))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(match () {
        () if !loaded.problems.is_empty() => Status::Unusable,
        () if findings.with(Verdict::Violated) > 0 => Status::Violation,
        () if no_run.is_some() || findings.with(Verdict::Inconclusive) > 0 => Status::Inconclusive,
        () => Status::Fine,
    })
}
