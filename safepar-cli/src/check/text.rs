//! The report for a terminal.

use super::findings::Findings;
use crate::output::{BOLD, count, indented, paint, style_of};
use safepar_runtime::monitor::Verdict;
use std::io::{Result, Write};

const GROUPS_SHOWN: usize = 20;

pub fn write(findings: &Findings, out: &mut dyn Write) -> Result<()> {
    let groups = findings.groups();
    for group in groups.iter().take(GROUPS_SHOWN) {
        let shown = findings.show(group);
        writeln!(out, "{}", paint(style_of(shown.explanation.verdict), shown.explanation.headline()))?;
        if let Some((place, text)) = &shown.line {
            writeln!(out, "  {place}: {text}")?;
        }
        writeln!(
            out,
            "  {}, {} trace {}:",
            count(group.runs, "run"),
            if group.runs == 1 { "in" } else { "such as in" },
            shown.trace_id
        )?;
        writeln!(out, "{}", indented(&shown.explanation.tree(), 4))?;
    }
    if groups.len() > GROUPS_SHOWN {
        writeln!(out, "{} more groups are not shown: `--format json` has every run.\n", groups.len() - GROUPS_SHOWN)?;
    }
    writeln!(out, "{}", paint(BOLD, findings.extent()))?;
    for (name, counts) in findings.policy.program.rules.subjects().zip(&findings.counts) {
        let seen = Verdict::ALL.into_iter().zip(counts).filter(|(_, runs)| **runs > 0);
        let seen: Vec<_> =
            seen.map(|(verdict, runs)| paint(style_of(verdict), format_args!("{runs} {}", verdict.name()))).collect();
        writeln!(out, "{name}: {}", if seen.is_empty() { "no runs".to_owned() } else { seen.join(", ") })?;
    }
    Ok(())
}
