//! `outcome` declarations, and the order of the cases in a choice on an outcome.

use super::fields::{is_header_name, known_fields, must_be};
use crate::diagnostic::{Diagnostic, Result};
use crate::leak_str;
use crate::samples::Sample;
use crate::syntax::ast::{Field, Name, Value};
use safepar_runtime::outcome::Outcome;
use safepar_runtime::tables::OutcomeId;

pub fn declare(name: &Name, fields: &[Field]) -> Result<Outcome> {
    known_fields(fields, &["status", "grpc", "header"], &[])?;
    if fields.is_empty() {
        return Err(Diagnostic::error(name.place, "an outcome needs a `status`, a `grpc` status or a `header`").into());
    }
    let mut outcome = Outcome { name: leak_str(&name.text), ..Outcome::default() };
    for field in fields {
        match (field.name.text.as_str(), &field.value) {
            ("status", &Value::Range(low @ 100.., high @ ..=599)) => outcome.status = Some((low as u16, high as u16)),
            ("status", _) => return Err(must_be(field, "a status from 100 to 599, or a range such as `200..=299`")),
            ("grpc", &Value::Range(low @ ..=16, high)) if low == high => outcome.grpc = Some(low as u8),
            ("grpc", _) => return Err(must_be(field, "a gRPC status from 0 to 16")),
            (_, Value::Pair(name, value)) if is_header_name(name) && !value.chars().any(char::is_control) => {
                outcome.header = Some((leak_str(&name.to_ascii_lowercase()), leak_str(value.trim())));
            }
            _ => return Err(must_be(field, "a name and a value, such as `\"x-decision\" = \"allow\"`")),
        }
    }
    Ok(outcome)
}

/// Whether some answer has both outcomes, only the first, and only the second. `None` is any outcome.
fn compare(outcomes: &[Outcome], a: Option<OutcomeId>, b: Option<OutcomeId>) -> [bool; 3] {
    let answers: Vec<_> = Sample::covering([a, b].into_iter().flatten().map(|id| &outcomes[id.index()]))
        .map(|sample| sample.answer(outcomes))
        .collect();
    [(true, true), (true, false), (false, true)].map(|wanted| {
        answers.iter().any(|answer| {
            let has = |outcome: Option<OutcomeId>| outcome.is_none_or(|outcome| answer.is(outcome) == Some(true));
            (has(a), has(b)) == wanted
        })
    })
}

/// Whether no answer has both.
pub fn exclude_each_other(outcomes: &[Outcome], a: OutcomeId, b: OutcomeId) -> bool {
    !compare(outcomes, Some(a), Some(b))[0]
}

/// For each case, how many others are wider. As with APIs, two may overlap only if one is the more specific.
pub fn wider_cases(outcomes: &[Outcome], cases: &[(&Name, Option<OutcomeId>)]) -> Result<Vec<usize>> {
    let mut wider = vec![0; cases.len()];
    for (later, (name, outcome)) in cases.iter().enumerate() {
        for (earlier, (other_name, other)) in cases[..later].iter().enumerate() {
            match compare(outcomes, *outcome, *other) {
                [false, ..] => {}
                [true, false, true] => wider[later] += 1,
                [true, true, false] => wider[earlier] += 1,
                [true, ..] => {
                    let message = format!(
                        "an answer can be both `{}` and `{}`, and neither is the more specific",
                        other_name.text, name.text
                    );
                    let error =
                        Diagnostic::error(name.place, message).other(other_name.place, "this is the other case");
                    return Err(error.help("narrow one of the outcomes, or remove one of the cases").into());
                }
            }
        }
    }
    Ok(wider)
}
