//! `safepar infer`.

use crate::input::{self, Traces};
use crate::output::{Status, count, note};
use anyhow::{Result, bail};
use safepar_analysis::infer::{Failure, Inferred, infer};
use safepar_runtime::monitor::Verdict;
use safepar_runtime::tables::MAX_POLICIES;
use safepar_traces::Keep;
use std::io::Write;

pub fn run(traces: &Traces, out: &mut dyn Write) -> Result<Status> {
    let mut loaded = input::load(&traces.paths, Keep::Requests);
    let inferred = infer(&mut loaded, traces.clocks.tolerance);
    let status = |status| if loaded.problems.is_empty() { status } else { Status::Unusable };
    let Inferred { text, verdicts, roots } = match inferred {
        Ok(inferred) => inferred,
        Err(Failure::TooLarge) => bail!("these traces make a policy beyond the compiler's limits: try fewer"),
        Err(Failure::NoRoot) => {
            note("no trace starts with a call of a named service, so there is nothing to infer");
            return Ok(status(Status::Inconclusive));
        }
    };
    if roots > MAX_POLICIES {
        note(format_args!("the traces start at {roots} endpoints: only the {MAX_POLICIES} most frequent get a policy"));
    }
    let seen = Verdict::ALL.into_iter().zip(verdicts).filter(|(_, runs)| *runs > 0);
    let seen: Vec<_> = seen.map(|(verdict, runs)| format!("{runs} {}", verdict.name())).collect();
    let traces = count(loaded.traces().count(), "trace");
    writeln!(out, "// Inferred from {traces}. Their runs under this policy: {}.", seen.join(", "))?;
    write!(out, "// It allows only what was seen: widen its counts, and add what is rare.\n{text}")?;
    Ok(status(if verdicts[Verdict::Violated as usize] > 0 { Status::Violation } else { Status::Fine }))
}
