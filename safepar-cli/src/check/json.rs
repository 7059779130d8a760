//! The line for one run.

use super::findings::{Cause, Finding};
use crate::output::printable;
use safepar_runtime::tables::Rules;
use serde_json::Value;
use std::io::{Result, Write};

pub fn write(rules: &Rules, finding: &Finding, out: &mut dyn Write) -> Result<()> {
    let (trace, policy) =
        (printable(&finding.trace.id()), rules.subjects().nth(finding.run.subject).unwrap_or_default());
    let mut fields = vec![("trace_id", trace.as_str()), ("policy", policy), ("verdict", finding.run.verdict.name())];
    match &finding.cause {
        Some(Cause::Fault { kind, call, expected }) => {
            fields.extend([("kind", kind.name()), ("call", call), ("expected", expected)])
        }
        Some(Cause::Doubt { reason, call }) => fields.extend([("reason", reason.name()), ("call", call)]),
        None => {}
    }
    for (index, (name, text)) in fields.into_iter().enumerate() {
        write!(out, "{}\"{name}\":{}", if index == 0 { '{' } else { ',' }, Value::from(text))?;
    }
    writeln!(out, "}}")
}
