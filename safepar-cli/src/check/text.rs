//! The report for a terminal.

use super::findings::{Findings, Group};
use crate::output::{BOLD, count, indented, paint, style_of};
use safepar_runtime::monitor::Verdict;
use std::io::{Result, Write};

const GROUPS_SHOWN: usize = 20;

pub fn write_group(group: &Group, out: &mut dyn Write) -> Result<()> {
    writeln!(out, "{}", paint(style_of(group.explanation.verdict), group.explanation.headline()))?;
    if let Some((place, text)) = &group.line {
        writeln!(out, "  {place}: {text}")?;
    }
    let relation = if group.runs == 1 { "in" } else { "such as in" };
    writeln!(out, "  {}, {relation} trace {}:", count(group.runs, "run"), group.trace_id)?;
    writeln!(out, "{}", indented(&group.explanation.tree(), 4))
}

/// `input` says what was read.
pub fn write(findings: &Findings, input: &str, out: &mut dyn Write) -> Result<()> {
    let groups = findings.groups();
    groups.iter().take(GROUPS_SHOWN).try_for_each(|group| write_group(group, out))?;
    if groups.len() > GROUPS_SHOWN {
        writeln!(out, "{} more groups are not shown: `--format json` has every run.\n", groups.len() - GROUPS_SHOWN)?;
    }
    writeln!(out, "{}", paint(BOLD, findings.extent(input)))?;
    for (name, counts) in findings.policy.program.rules.subjects().zip(&findings.counts) {
        let seen = Verdict::ALL.into_iter().zip(counts).filter(|(_, runs)| **runs > 0);
        let seen: Vec<_> =
            seen.map(|(verdict, runs)| paint(style_of(verdict), format_args!("{runs} {}", verdict.name()))).collect();
        writeln!(out, "{name}: {}", if seen.is_empty() { "no runs".to_owned() } else { seen.join(", ") })?;
    }
    Ok(())
}
