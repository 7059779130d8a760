//! The time and memory of `safepar check`, beside parsing the same bytes.

use crate::spread::{Spread, table_head};
use anyhow::{Context, Result, ensure};
use safepar_conformance::exports::{console, prefixed, protobuf, stored};
use safepar_conformance::spans::{FORMATS, Format, Span, brackets, elements, of_execution};
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// The conformance cases of the deletion policy over and over, with client spans: about half are violations.
fn write_spans(path: &Path, format: Format, count: usize, first_trace: u64, one_trace: bool) -> Result<()> {
    let cases = safepar_conformance::case_studies().remove(0).cases;
    let mut traces =
        (first_trace..).zip(cases.iter().cycle()).map(|(trace, case)| of_execution(trace, &case.execution, true));
    let joined = |span: Span| Span {
        trace: 1,
        id: span.trace << 16 | span.id,
        parent: span.parent.map(|parent| span.trace << 16 | parent),
        ..span
    };
    let (mut file, mut written, mut separator) = (BufWriter::new(File::create(path)?), 0, brackets(format)[0]);
    while written < count {
        let batch: Vec<_> = traces
            .by_ref()
            .take(cases.len())
            .flatten()
            .map(|span| if one_trace { joined(span) } else { span })
            .collect();
        written += batch.len();
        write!(file, "{}{}", std::mem::replace(&mut separator, ","), elements(format, &batch).join(","))?;
    }
    write!(file, "{}", brackets(format)[1])?;
    Ok(file.flush()?)
}

/// The same spans as an exporter writes them, a batch at a time.
fn write_export(path: &Path, export: fn(&[Span]) -> Vec<u8>, count: usize) -> Result<()> {
    let (cases, mut file) = (safepar_conformance::case_studies().remove(0).cases, BufWriter::new(File::create(path)?));
    let traces = (1..).zip(cases.iter().cycle()).flat_map(|(trace, case)| of_execution(trace, &case.execution, true));
    let mut spans = traces.take(count).peekable();
    while spans.peek().is_some() {
        file.write_all(&export(&Vec::from_iter(spans.by_ref().take(512))))?;
    }
    Ok(file.flush()?)
}

type Export = (&'static str, fn(&[Span]) -> Vec<u8>);

const EXPORTS: [Export; 4] = [
    ("Protobuf", protobuf),
    ("Protobuf in zstd", |spans| prefixed(&zstd::encode_all(&protobuf(spans)[..], 1).unwrap_or_default())),
    ("Jaeger's stored spans", |spans| {
        spans.iter().flat_map(|span| format!("{}\n", stored(span)).into_bytes()).collect()
    }),
    ("Python's console", |spans| spans.iter().flat_map(|span| console(span).into_bytes()).collect()),
];

pub fn peak_bytes(process: u32) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"))?;
    Some(kilobytes.parse::<f64>().ok()? * 1024.0)
}

/// Seconds, and the peak of resident bytes.
fn check(folder: &Path, traces: &str, one_core: bool) -> Result<(f64, f64)> {
    let safepar = std::env::current_exe()?.with_file_name("safepar");
    let mut command = Command::new(if one_core { "taskset" } else { "env" });
    command.args(if one_core { &["-c", "0"][..] } else { &[] }).arg(&safepar).args(["check", "p.safepar", traces]);
    let (start, mut peak) = (Instant::now(), 0.0);
    let mut child = command.current_dir(folder).stdout(Stdio::null()).spawn().context("cannot run `safepar`")?;
    loop {
        peak = peak_bytes(child.id()).unwrap_or(peak);
        if let Some(status) = child.try_wait()? {
            ensure!(
                status.code() == Some(1),
                "{} ended with {status}, where it should find violations",
                safepar.display()
            );
            return Ok((start.elapsed().as_secs_f64(), peak));
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Neither reading the file nor freeing the value is counted.
fn parse(path: &Path) -> Result<f64> {
    let (bytes, start) = (std::fs::read(path)?, Instant::now());
    let value: serde_json::Value = serde_json::from_slice(&bytes)?;
    let seconds = start.elapsed().as_secs_f64();
    drop(std::hint::black_box(value));
    Ok(seconds)
}

pub fn run(quick: bool) -> Result<()> {
    let (folder, [small, large], repeats) =
        (tempfile::tempdir()?, if quick { [200, 2000] } else { [100_000, 1_000_000] }, if quick { 1 } else { 3 });
    let (folder, file) = (folder.path(), folder.path().join("spans.json"));
    std::fs::write(folder.join("p.safepar"), safepar_conformance::case_studies().remove(0).policy)?;
    table_head(&[
        "One document",
        "Spans",
        "MB",
        "`check` on one core, s",
        "Parsing to `Value`, s",
        "Peak bytes a span",
    ]);
    let documents = FORMATS.into_iter().flat_map(|format| [(format, small, false), (format, large, false)]);
    for (format, spans, one_trace) in documents.chain([(Format::Zipkin, large, true)]) {
        write_spans(&file, format, spans, 1, one_trace)?;
        let checks = (0..repeats).map(|_| check(folder, "spans.json", true)).collect::<Result<Vec<_>>>()?;
        let seconds = checks.iter().map(|(seconds, _)| *seconds).collect::<Spread>().median();
        let parsing = (0..repeats).map(|_| parse(&file)).collect::<Result<Spread>>()?.median();
        let (megabytes, shape) =
            (file.metadata()?.len() / 1_000_000, if one_trace { ", all in one trace" } else { "" });
        println!(
            "| {format:?}{shape} | {spans} | {megabytes} | {seconds:.2} | {parsing:.2} | {:.0} |",
            checks[0].1 / spans as f64
        );
    }
    for (name, export) in EXPORTS {
        write_export(&file, export, large)?;
        let checks = (0..repeats).map(|_| check(folder, "spans.json", true)).collect::<Result<Vec<_>>>()?;
        let seconds = checks.iter().map(|(seconds, _)| *seconds).collect::<Spread>().median();
        let (megabytes, peak) = (file.metadata()?.len() / 1_000_000, checks[0].1 / large as f64);
        println!("| {name} | {large} | {megabytes} | {seconds:.2} | | {peak:.0} |");
    }
    std::fs::create_dir(folder.join("many"))?;
    (0..40).try_for_each(|index| {
        write_spans(&folder.join(format!("many/{index}.json")), Format::Otlp, large / 40, index << 32, false)
    })?;
    let [one, all] = [true, false]
        .map(|one_core| (0..repeats).map(|_| Ok(check(folder, "many", one_core)?.0)).collect::<Result<Spread>>());
    let cores = std::thread::available_parallelism()?;
    println!(
        "\n{large} spans in 40 files take {:.2} s on one core and {:.2} s on {cores}.",
        one?.median(),
        all?.median()
    );
    Ok(())
}
