//! `safepar try`.

mod scenes;
mod script;

use crate::deploy::{Mode, new_key};
use crate::input::{self, Clocks};
use crate::output::{BAD, BOLD, GOOD, Status, count, note, paint, style_of};
use crate::policy::Crate;
use anyhow::{Result, ensure};
use safepar_mesh::config::module_filter;
use safepar_mesh::{Mesh, Options, Played, Service, tools};
use safepar_runtime::monitor::Verdict;
use safepar_runtime::request::ServiceName;
use safepar_runtime::tables::Rules;
use safepar_traces::Keep;
use scenes::Scene;
use serde_json::json;
use std::collections::BTreeSet;
use std::io::Write;
use std::path::{Path, PathBuf};

/// Each takes about 90 MB.
const MAX_SIDECARS: usize = 40;

#[derive(clap::Args)]
pub struct Arguments {
    /// A policy crate's folder
    #[arg(value_name = "CRATE")]
    folder: PathBuf,
    /// Play the runs in these traces, in place of the policy's examples
    #[arg(value_name = "TRACE")]
    traces: Vec<PathBuf>,
    #[arg(long, value_enum, default_value = "enforce")]
    mode: Mode,
    /// Build a native module in place of a Wasm one. It needs Envoy 1.38 or later
    #[arg(long)]
    native: bool,
    /// Play through one Envoy between all the services, in place of a sidecar for each
    #[arg(long)]
    proxy: bool,
    /// Play at most this many executions from traces
    #[arg(long, value_name = "N", default_value = "20")]
    limit: std::num::NonZeroUsize,
    #[command(flatten)]
    clocks: Clocks,
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<Status> {
    let filter = Crate::load(&arguments.folder)?;
    let rules = filter.program.rules;
    let loaded = (!arguments.traces.is_empty()).then(|| input::load(&arguments.traces, Keep::For(rules)));
    let scenes = match &loaded {
        Some(loaded) => scenes::of_traces(rules, loaded, arguments.clocks.tolerance, arguments.limit.get())?,
        None => scenes::of_examples(&filter.program)?,
    };
    let mut status = Status::Inconclusive;
    match &loaded {
        _ if !scenes.is_empty() => {
            let (envoy, module) = (tools::find_envoy()?, filter.build(arguments.native)?);
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            status = runtime.block_on(async {
                let (options, mode) = (Options::new(envoy), arguments.mode);
                let mesh = match arguments.proxy {
                    true => one_proxy(&options, &scenes, &module, mode).await?,
                    false => Mesh::start(&options, &services(rules, &scenes, &module, mode)?).await?,
                };
                play_all(rules, &mesh, &scenes, out).await
            })?;
        }
        Some(loaded) => note(input::explain_no_run(rules, loaded.services())),
        None => note(
            "there is nothing to play: add an example such as `accept my_policy: root { first; second };`, or name a trace file",
        ),
    }
    Ok(if loaded.is_some_and(|loaded| !loaded.problems.is_empty()) { Status::Unusable } else { status })
}

async fn one_proxy(options: &Options, scenes: &[Scene], module: &Path, mode: Mode) -> Result<Mesh> {
    let names: BTreeSet<_> = scenes.iter().flat_map(|scene| scene.script.services()).collect();
    let names = Vec::from_iter(names);
    note(format_args!("starting one Envoy in `{}` between {}", mode.name(), names.join(", ")));
    let configuration = json!({ "direction": "both", "mode": mode.name(), "verdict_header": true });
    let services: Vec<_> = names.into_iter().map(|name| Service::new(name, |_| Vec::new())).collect();
    Mesh::behind_proxy(options, &services, vec![module_filter("safepar", module, &configuration, "FAIL_CLOSED")]).await
}

fn services(rules: &Rules, scenes: &[Scene], module: &Path, mode: Mode) -> Result<Vec<Service>> {
    let names: BTreeSet<_> = scenes.iter().flat_map(|scene| scene.script.services()).collect();
    ensure!(
        names.len() <= MAX_SIDECARS,
        "this takes {} sidecars, and the limit is {MAX_SIDECARS}: play fewer executions",
        names.len()
    );
    note(format_args!(
        "starting Envoy in `{}` for {}",
        mode.name(),
        names.iter().copied().collect::<Vec<_>>().join(", ")
    ));
    let key = new_key()?;
    let service = |name: &str| {
        let configuration = |direction: &str| json!({ "service": name, "direction": direction, "mode": mode.name(), "key": key, "verdict_header": true });
        let host = ServiceName::parse(name.as_bytes(), None);
        let apis: Vec<_> = rules.apis_at(&host).map(|(_, api)| api.external).collect();
        let filters =
            |direction: &str| vec![module_filter(direction, module, &configuration(direction), "FAIL_CLOSED")];
        Service { without_sidecar: !apis.is_empty() && !apis.contains(&false), ..Service::new(name, filters) }
    };
    Ok(names.into_iter().map(service).collect())
}

/// What the sidecars have counted for each subject: violations, and verdicts of `inconclusive`.
async fn counted(rules: &Rules, mesh: &Mesh) -> Result<Vec<[u64; 2]>> {
    let mut counts = vec![[0; 2]; rules.subjects().count()];
    for sidecar in mesh.sidecars.values() {
        let stats = sidecar.stats("safepar.policy.").await?;
        for (name, counts) in rules.subjects().zip(&mut counts) {
            let sum = |group: &str| {
                stats
                    .iter()
                    .filter(|(metric, _)| metric.contains(&format!(".policy.{name}.{group}")))
                    .map(|(_, value)| value)
                    .sum::<u64>()
            };
            *counts = [counts[0] + sum("violation."), counts[1] + sum("verdict.inconclusive")];
        }
    }
    Ok(counts)
}

async fn play_all(rules: &Rules, mesh: &Mesh, scenes: &[Scene], out: &mut dyn Write) -> Result<Status> {
    let (mut wrong, mut inconclusive, mut before) = (0, 0, counted(rules, mesh).await?);
    for scene in scenes {
        let logged: Vec<_> = mesh.sidecars.values().map(|sidecar| sidecar.reports().len()).collect();
        let played = mesh.play(&scene.script).await?;
        writeln!(out, "{}", paint(BOLD, &scene.title))?;
        write_tree(scene, &played, out)?;
        for report in
            mesh.sidecars.values().zip(logged).flat_map(|(sidecar, logged)| sidecar.reports().split_off(logged))
        {
            let field = |name: &str| report[name].as_str().unwrap_or_default();
            let detail = match field("kind") {
                "" => field("reason").to_owned(),
                "count" => field("expected").to_owned(),
                kind => format!("{kind}, expected {}", field("expected")),
            };
            writeln!(
                out,
                "  {} logged a {} of {} at {}: {detail}",
                field("service"),
                field("safepar"),
                field("policy"),
                field("call")
            )?;
        }
        writeln!(out)?;
        out.flush()?;

        let after = counted(rules, mesh).await?;
        let is_concerned = |subject: &usize| {
            scene.expectation.is_none_or(|(policy, _)| *subject == policy || *subject >= rules.policies.len())
        };
        let grew = |which: usize| {
            (0..after.len()).filter(is_concerned).any(|subject| after[subject][which] > before[subject][which])
        };
        wrong += usize::from(grew(0) == scene.expectation.is_none_or(|(_, accept)| accept));
        inconclusive += usize::from(grew(1) && !grew(0));
        before = after;
    }
    let summary = match (scenes[0].expectation, wrong) {
        (Some(_), 0) => paint(GOOD, format_args!("Envoy agrees with {}.", count(scenes.len(), "example"))),
        (Some(_), _) => paint(BAD, format_args!("Envoy disagrees with {wrong} of {}.", count(scenes.len(), "example"))),
        (None, _) => format!(
            "{} played: {wrong} with a violation, {inconclusive} inconclusive.",
            count(scenes.len(), "execution")
        ),
    };
    writeln!(out, "{summary}")?;
    Ok(if wrong > 0 {
        Status::Violation
    } else if inconclusive > 0 {
        Status::Inconclusive
    } else {
        Status::Fine
    })
}

fn write_tree(scene: &Scene, played: &[Played], out: &mut dyn Write) -> Result<()> {
    let calls = &scene.script.calls;
    let label = |id: usize| {
        let depth = std::iter::successors(calls[id].parent, |&parent| calls[parent].parent).count();
        let overlaps = |other: usize| {
            other != id
                && calls[other].parent == calls[id].parent
                && calls[other].start < calls[id].end
                && calls[id].start < calls[other].end
        };
        format!("{}{}{}", "   ".repeat(depth), if (0..calls.len()).any(overlaps) { "|| " } else { "" }, scene.names[id])
    };
    let labels: Vec<_> = (0..calls.len()).map(label).collect();
    let width = labels.iter().map(|label| label.chars().count()).max().unwrap_or(0);
    for ((label, call), played) in labels.iter().zip(calls).zip(played) {
        let Some(reply) = &played.reply else {
            writeln!(out, "  {label:width$}   never made")?;
            continue;
        };
        let verdict = |member: &str| {
            let verdict = Verdict::ALL.into_iter().find(|verdict| member.ends_with(verdict.name()));
            verdict.map(|verdict| format!("  {}", paint(style_of(verdict), member)))
        };
        let fate = match played.arrived {
            None if reply.status == 403 => paint(BAD, "  refused before it reached its service"),
            Some(_) if reply.status != call.reply.status => {
                format!("  in place of the service's {}", call.reply.status)
            }
            _ => String::new(),
        };
        writeln!(
            out,
            "  {label:width$}   {}{fate}{}",
            reply.status,
            reply.verdicts().split(',').filter_map(verdict).collect::<String>()
        )?;
    }
    Ok(())
}
