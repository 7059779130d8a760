//! Type checks for the values that a step names.

use super::module::{Label, Module};
use crate::diagnostic::{Diagnostic, Result};
use crate::syntax::ast::Name;
use safepar_runtime::request::{Parameter, Source};

/// Checks that every API of a step has this value, once.
pub fn check_value(module: &Module, label: &Label, name: &Name) -> Result<()> {
    if label.named().is_empty() {
        let error = Diagnostic::error(name.place, format!("a wildcard has no value `{}`", name.text));
        return Err(error.help("name the APIs that have it, as in `(a | b)(id)`").into());
    }
    let Some(api) = label.named().iter().find(|&&api| module.value(api, &name.text).is_none()) else { return Ok(()) };
    let api = &module.apis[api.index()];
    let known: Vec<_> = api.values.iter().map(|value| value.name).collect();
    if known.contains(&name.text.as_str()) {
        let error = Diagnostic::error(name.place, format!("`{}` has two values named `{}`", api.name, name.text));
        return Err(error.help("rename one of them in its declaration").into());
    }
    let advice = match known[..] {
        [] => format!("declare it in a `path`, or as in `header: \"x-{0}\" = \"{{{0}}}\"`", name.text),
        _ => format!("its values are: {}", known.join(", ")),
    };
    let error = Diagnostic::error(name.place, format!("`{}` has no value `{}`", api.name, name.text));
    Err(error.suggest(&name.text, known, advice).into())
}

/// Checks that a request could have this constant as its value.
pub fn check_constant(module: &Module, label: &Label, name: &Name, text: &str) -> Result<()> {
    let sources = label.named().iter().filter_map(|&api| module.value(api, &name.text)).map(|value| value.source);
    let obstacle = |source| match source {
        Source::InRest(_) => None,
        _ if text.is_empty() => Some("an empty value is a missing one"),
        Source::InParameter(Parameter::Header(_)) if text.contains(',') => Some("a header with a comma is two values"),
        Source::InParameter(Parameter::Header(_)) if text.trim_ascii() != text => {
            Some("a header has no space around it")
        }
        _ => None,
    };
    let Some(why) = sources.filter_map(obstacle).next() else { return Ok(()) };
    Err(Diagnostic::error(name.place, format!("no request's `{}` can be \"{text}\": {why}", name.text)).into())
}
