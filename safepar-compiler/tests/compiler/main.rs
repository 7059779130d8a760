mod conformance;
mod diff;
mod fingerprints;
mod generate;
mod holes;
mod language;
mod limits;
mod properties;
mod reference;
mod requests;
mod values;

use safepar_compiler::{Program, compile_text};
use safepar_runtime::request::{ServiceName, Target};
use safepar_runtime::tables::{ApiId, Rules};

#[track_caller]
fn compiled(source: &str) -> Program {
    let compilation = compile_text(source);
    let messages: Vec<_> = compilation
        .diagnostics
        .iter()
        .map(|error| format!("{}\n{}", error.message, error.note.as_deref().unwrap_or("")))
        .collect();
    compilation.program.unwrap_or_else(|| panic!("{source}\n{}", messages.join("\n")))
}

fn errors(source: &str) -> Vec<String> {
    compile_text(source)
        .diagnostics
        .into_iter()
        .filter(|error| error.lint.is_none())
        .map(|error| error.message)
        .collect()
}

fn api_of(rules: &Rules, service: &str) -> ApiId {
    rules.classify(&ServiceName::parse(service.as_bytes(), None), Target::new(b"GET", b"/"))
}
