//! Reading TRACE arguments, with progress, and naming their calls.

use crate::output::{BAD, count, note, paint, printable};
use indicatif::{ProgressBar, ProgressStyle};
use safepar_compiler::diagnostic::nearest;
use safepar_compiler::execution::Call;
use safepar_runtime::request::ServiceName;
use safepar_runtime::tables::Rules;
use safepar_traces::{Keep, Loaded, Origin, Trace};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Traces {
    /// Files, folders, or - for standard input: Jaeger, Zipkin v2 or OTLP, plain or compressed
    #[arg(value_name = "TRACE", required = true)]
    pub paths: Vec<PathBuf>,
    #[command(flatten)]
    pub clocks: Clocks,
}

#[derive(clap::Args)]
pub struct Clocks {
    /// Overlap of up to this long is put down to clocks, such as 0, 500us or 5ms
    #[arg(long, value_name = "TIME", default_value = "1ms", value_parser = nanoseconds)]
    pub tolerance: i64,
}

/// A bare number is milliseconds.
pub fn nanoseconds(text: &str) -> Result<i64, String> {
    let units = [("ns", 1.0), ("us", 1e3), ("µs", 1e3), ("ms", 1e6), ("s", 1e9), ("", 1e6)];
    let time =
        units.iter().find_map(|(unit, scale)| Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * scale));
    time.filter(|time| (0.0..1e18).contains(time))
        .map(|time| time as i64)
        .ok_or("expected a time such as 0, 500us, 5ms or 1s".to_owned())
}

/// It draws only on a terminal.
pub fn progress(template: &str, length: Option<u64>) -> ProgressBar {
    let bar = length.map_or_else(ProgressBar::no_length, ProgressBar::new);
    ProgressStyle::with_template(template)
        .map_or(bar.clone(), |style| bar.with_style(style).with_finish(indicatif::ProgressFinish::AndClear))
}

/// Problems go to standard error.
pub fn load(paths: &[PathBuf], keep: Keep) -> Loaded {
    let bar = progress("reading {bytes} ({bytes_per_sec})", None);
    let loaded = safepar_traces::load(paths, keep, &|bytes| bar.inc(bytes as u64));
    bar.finish_and_clear();
    loaded.problems.iter().for_each(|problem| note(format_args!("{}: {}", paint(BAD, "error"), printable(problem))));
    if let Some(first) = loaded.skipped.first() {
        note(format_args!(
            "skipped {} with no spans, such as {}",
            count(loaded.skipped.len(), "file"),
            printable(&first.to_string_lossy())
        ));
    }
    loaded
}

/// Its API, or else its service.
pub fn call_name(rules: &Rules, trace: Trace, call: &Call<Origin>) -> String {
    match (rules.api(call.api), trace.service(call.detail)) {
        (Some(api), _) => api.name.to_owned(),
        (None, "") => "_".to_owned(),
        (None, service) => printable(service),
    }
}

/// Why no run may have been found: what the traces hold, and what is close to the APIs that runs start at.
/// `services` have spans, each with their number.
pub fn explain_no_run<'a>(rules: &Rules, services: impl Iterator<Item = (&'a str, usize)>) -> String {
    const SHOWN: usize = 30;
    let mut services: Vec<_> = services.collect();
    services.sort_by_key(|&(name, spans)| (std::cmp::Reverse(spans), name));
    if services.is_empty() {
        return "No run was found: the input holds no spans with a service.".to_owned();
    }
    let mut held: Vec<_> = services
        .iter()
        .take(SHOWN)
        .map(|(name, spans)| format!("{} ({})", printable(name), count(*spans, "span")))
        .collect();
    held.extend((services.len() > SHOWN).then(|| format!("and {} more", services.len() - SHOWN)));
    let mut lines = vec![format!("No run was found. The traces hold these services: {}.", held.join(", "))];
    let names: Vec<_> = services.iter().map(|(name, _)| ServiceName::parse(name.as_bytes(), None)).collect();
    let apis = rules.apis.iter().filter(|api| api.root_of != 0 || api.protection.is_some());
    for (api, service) in apis.flat_map(|api| api.services.iter().map(move |service| (api, service.name))) {
        let names = names.iter().map(ServiceName::name).filter(|name| !name.is_empty());
        let close = nearest(service, names.clone())
            .or_else(|| names.clone().find(|name| name.contains(service) || service.contains(name)));
        lines.push(match close {
            Some(name) if name == service => format!(
                "`{name}` is there, but no call of it fits the namespace, method, path, conditions or span of `{}`.",
                api.name
            ),
            Some(name) => {
                format!("`{}` is the service `{}`: did you mean `{}`?", api.name, service, printable(name))
            }
            None => format!("`{}` is the service `{}`, and no name is close to that.", api.name, service),
        });
    }
    lines.join("\n")
}
