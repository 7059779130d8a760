//! The speed and the memory of `safepar watch`, on one core.

use crate::check::peak_bytes;
use crate::spread::table_head;
use anyhow::{Context, Result, ensure};
use safepar_conformance::exports::protobuf;
use safepar_conformance::spans::of_execution;
use safepar_mesh::{Client, Process, eventually};
use std::time::Instant;

/// Stands for the upper half of each trace's number, so that a batch can be made new without encoding it again.
const MARK: [u8; 4] = *b"\xf1\xf2\xf3\xf4";

/// In and outside the kernel.
fn cpu_seconds(process: u32) -> Result<f64> {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat"))?;
    Ok(stat.split(' ').skip(13).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()? / 100.0)
}

pub async fn run(quick: bool) -> Result<()> {
    let (folder, suite) = (tempfile::tempdir()?, safepar_conformance::case_studies().remove(0));
    let policy = folder.path().join("p.safepar");
    std::fs::write(&policy, &suite.policy)?;
    let numbers = u64::from(u32::from_be_bytes(MARK)) << 32..;
    let spans: Vec<_> =
        numbers.zip(&suite.cases).flat_map(|(trace, case)| of_execution(trace, &case.execution, true)).collect();
    let batch = |spans| {
        let bytes = protobuf(spans);
        (Vec::from_iter((0..bytes.len()).filter(|&at| bytes[at..].starts_with(&MARK))), bytes)
    };
    // Of the size that SDKs send.
    let mut batches: Vec<_> = spans.chunks(512).map(batch).collect();

    let safepar = std::env::current_exe()?.with_file_name("safepar");
    let line = format!("taskset -c 0 {} watch {} --listen 127.0.0.1:0 --quiet 1s", safepar.display(), policy.display());
    let process = Process::spawn(line.split(' '), &folder.path().join("log"))?;
    let port = |log: String| log.split_once("127.0.0.1:")?.1.split_once(' ')?.0.parse().ok();
    let client = Client::new(eventually("its port", async || Ok(port(process.log()))).await?, false);
    table_head(&["Spans so far", "Spans a second", "Spans a second of its CPU", "Peak memory, MB"]);
    let (start, mut sent, mut rounds) = (Instant::now(), 0, 1u32..);
    for goal in if quick { &[1000][..] } else { &[2_500_000, 5_000_000, 10_000_000] } {
        while sent < *goal {
            let round = rounds.next().context("too many rounds")?.to_be_bytes();
            for (marks, bytes) in &mut batches {
                marks.iter().for_each(|&at| bytes[at..at + 4].copy_from_slice(&round));
                let request =
                    hyper::Request::post("http://watch/v1/traces").header("content-type", "application/x-protobuf");
                let status = client.clone().fetch(request.body(bytes.clone().into())?).await?.status;
                ensure!(status == 200, "an export got {status}");
            }
            sent += spans.len();
        }
        let [by_clock, by_cpu] =
            [start.elapsed().as_secs_f64(), cpu_seconds(process.id)?].map(|time| sent as f64 / time);
        println!("| {goal} | {by_clock:.0} | {by_cpu:.0} | {:.0} |", peak_bytes(process.id).unwrap_or_default() / 1e6);
    }
    eventually("every trace to be judged", async || {
        let metrics =
            client.clone().fetch(hyper::Request::get("http://watch/metrics").body(Vec::new().into())?).await?.body;
        let has = |line: &str| String::from_utf8_lossy(&metrics).contains(&format!("\nsafepar_{line}\n"));
        Ok((has("waiting_spans 0") && has("late_spans_total 0") && has(&format!("spans_total {sent}"))).then_some(()))
    })
    .await
}
