//! Meshes to compare, and bounded load on them.

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use safepar_envoy_tests::{KEY, options, safepar_filter};
use safepar_mesh::{Mesh, Options, Script, Service};
use serde_json::{Value, json};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

/// A mesh for a script's services, with these filters for a service and a direction.
pub async fn mesh_for(script: &Script, filters: impl Fn(&str, &str) -> Vec<Value>) -> Result<Mesh> {
    mesh_with(&options(), script, filters).await
}

pub async fn mesh_with(options: &Options, script: &Script, filters: impl Fn(&str, &str) -> Vec<Value>) -> Result<Mesh> {
    let services: Vec<_> =
        script.services().into_iter().map(|name| Service::new(name, |direction| filters(name, direction))).collect();
    pinned(Mesh::start(options, &services).await?)
}

pub fn pinned(mesh: Mesh) -> Result<Mesh> {
    mesh.sidecars.values().filter_map(|sidecar| sidecar.process_id()).try_for_each(|process| pin(process, false))?;
    Ok(mesh)
}

/// Keeps the load on the first CPU and the sidecars on the others. Where the scheduler happens to put a thread
/// otherwise changes its CPU time by more than a filter does.
fn pin(process: u32, is_load: bool) -> Result<()> {
    let last =
        std::fs::read_to_string("/proc/cpuinfo")?.lines().filter(|line| line.starts_with("processor")).count() - 1;
    set_affinity(process, &if is_load { "0".to_owned() } else { format!("{}-{last}", last.min(1)) })
}

fn set_affinity(process: u32, cpus: &str) -> Result<()> {
    let output =
        Command::new("taskset").args(["--all-tasks", "--pid", "--cpu-list", cpus, &process.to_string()]).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

/// As `safepar deploy` sets it up: with a direction, with a key only in `enforce`, and with no verdict header.
pub fn safepar(module: &Path, mode: &str) -> impl Fn(&str, &str) -> Vec<Value> {
    move |service, direction| {
        let mut settings = json!({ "mode": mode, "direction": direction });
        if mode == "enforce" {
            settings["key"] = KEY.into();
        }
        vec![safepar_filter(module, service, direction, &settings)]
    }
}

/// Microseconds that all threads of all sidecars have spent on a CPU.
fn cpu_time(mesh: &Mesh) -> Result<f64> {
    let mut nanoseconds = 0.0;
    for process in mesh.sidecars.values().filter_map(|sidecar| sidecar.process_id()) {
        for thread in std::fs::read_dir(format!("/proc/{process}/task"))? {
            let text = std::fs::read_to_string(thread?.path().join("schedstat"))?;
            nanoseconds += text.split(' ').next().context("schedstat is empty")?.parse::<f64>()?;
        }
    }
    Ok(nanoseconds / 1e3)
}

#[derive(Clone, Copy)]
pub enum Pace {
    /// Requests start on time, however long the earlier ones take.
    PerSecond(f64),
    AtATime(usize),
}

pub struct Round {
    /// Microseconds for each call of the script.
    pub cpu: f64,
    /// Milliseconds for each request.
    pub latencies: Vec<f64>,
}

pub async fn round(mesh: &Mesh, script: &Script, requests: usize, pace: Pace) -> Result<Round> {
    let (before, start) = (cpu_time(mesh)?, tokio::time::Instant::now());
    let request = async |index: usize| {
        if let Pace::PerSecond(rate) = pace {
            tokio::time::sleep_until(start + Duration::from_secs_f64(index as f64 / rate)).await;
        }
        let played = mesh.play(script).await?;
        ensure!(
            played.iter().all(|call| call.reply.as_ref().is_some_and(|reply| reply.status == 200)),
            "a valid request has failed"
        );
        let (sent, returned) = played[0].sent.zip(played[0].returned).context("the root was not answered")?;
        Ok((returned - sent).as_secs_f64() * 1e3)
    };
    let in_flight = if let Pace::AtATime(count) = pace { count } else { 500 };
    let latencies = stream::iter(0..requests).map(request).buffer_unordered(in_flight).try_collect().await?;
    Ok(Round { cpu: (cpu_time(mesh)? - before) / (requests * script.calls.len()) as f64, latencies })
}

/// For each mesh its rounds. They take turns in a random order, after a round to warm up.
pub async fn alternate(
    meshes: &[(&Mesh, &Script)],
    rounds: usize,
    requests: usize,
    pace: Pace,
) -> Result<Vec<Vec<Round>>> {
    let mut results: Vec<Vec<Round>> = meshes.iter().map(|_| Vec::new()).collect();
    let (mut order, mut random) = (Vec::from_iter(0..meshes.len()), fastrand::Rng::with_seed(1));
    pin(std::process::id(), true)?;
    for turn in 0..=rounds {
        random.shuffle(&mut order);
        for &index in &order {
            let round = round(meshes[index].0, meshes[index].1, requests, pace).await?;
            results[index].extend((turn > 0).then_some(round));
        }
    }
    set_affinity(std::process::id(), "0-1023")?;
    Ok(results)
}

/// A filter that judged nothing would be fast too.
pub async fn ensure_accepted(mesh: &Mesh, runs: usize) -> Result<()> {
    let accepted = mesh.stat("verdict.accepted").await?;
    ensure!(accepted == runs as u64, "{accepted} runs were accepted, and not {runs}");
    Ok(())
}
