//! What the fields of `api` and `outcome` have in common.

use crate::diagnostic::{Diagnostic, Result};
use crate::syntax::ast::Field;

/// Checks that each field is one of `known`, and is given once unless it is `repeatable`.
pub fn known_fields(fields: &[Field], known: &[&str], repeatable: &[&str]) -> Result<()> {
    for (index, Field { name, .. }) in fields.iter().enumerate() {
        if !known.contains(&name.text.as_str()) {
            let error = Diagnostic::error(name.place, format!("unknown field `{}`", name.text));
            return Err(error
                .suggest(&name.text, known.iter().copied(), format!("the fields are: {}", known.join(", ")))
                .into());
        }
        if !repeatable.contains(&name.text.as_str())
            && fields[..index].iter().any(|earlier| earlier.name.text == name.text)
        {
            return Err(Diagnostic::error(name.place, format!("the field `{}` is given twice", name.text)).into());
        }
    }
    Ok(())
}

pub fn must_be(field: &Field, what: &str) -> Box<Diagnostic> {
    Diagnostic::error(field.place, format!("`{}` must be {what}", field.name.text)).into()
}

pub fn is_header_name(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}
