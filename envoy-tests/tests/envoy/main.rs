//! The built modules, in real Envoy.

mod abandoned;
mod allocation;
mod bans;
mod carriers;
mod conformance;
mod enforcement;
mod faults;
mod giving_up;
mod grpc;
mod grpc_web;
mod handles;
mod host_calls;
mod identity;
mod istio;
mod lifecycle;
mod native;
mod odd_headers;
mod one_proxy;
mod operations;
mod outcomes;
mod own_filter;
mod preflight;
mod protocols;
mod quorums;
mod retries;
mod rollout;
mod routes;
mod streams;
mod trust;
mod values;
mod versions;

use anyhow::{Context, Result};
use safepar_envoy_tests::{safepar_filter, settings};
use safepar_mesh::{Exchange, HeaderMap, Mesh, Played, Reply, Request, Script, Visit, eventually};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};

const ASSORTED: &str = include_str!("../../fixtures/assorted.safepar");

fn assorted() -> Result<PathBuf> {
    safepar_envoy_tests::fixture("assorted", ASSORTED)
}

fn everyday() -> Result<PathBuf> {
    safepar_envoy_tests::fixture("everyday", include_str!("../../fixtures/everyday.safepar"))
}

fn valued() -> Result<PathBuf> {
    safepar_envoy_tests::fixture("valued", include_str!("../../fixtures/valued.safepar"))
}

/// The settings for `enforce`, with this `on_inconclusive`.
fn enforcing(on_inconclusive: &str) -> Value {
    settings("enforce", json!({ "on_inconclusive": on_inconclusive }))
}

const EITHER_SETTING: [&str; 2] = ["deny", "allow"];

/// A script whose root has a path.
fn at(path: &str, script: &str) -> Script {
    let mut script = Script::parse(script);
    script.calls[0].request.path = path.to_owned();
    script
}

fn front(path: &str) -> Request {
    Request { path: path.to_owned(), ..Request::to("front") }
}

/// The root's status and verdicts, then the services of the calls that were stopped on their way.
fn summary(script: &Script, played: &[Played]) -> String {
    let reply =
        played[0].reply.as_ref().map_or("aborted".to_owned(), |reply| format!("{} {}", reply.status, reply.verdicts()));
    let stopped = script.calls.iter().zip(played).filter(|(_, played)| {
        played.arrived.is_none() && played.reply.as_ref().is_some_and(|reply| reply.status == 403)
    });
    stopped.fold(reply.trim().to_owned(), |text, (call, _)| format!("{text} !{}", call.request.service))
}

async fn play(mesh: &Mesh, script: &Script) -> Result<String> {
    let played = mesh.play(script).await?;
    for call in &played {
        assert_eq!(
            call.arrived.iter().chain(call.reply.as_ref().map(|reply| &reply.headers)).find_map(state_header),
            None,
            "state has leaked"
        );
    }
    Ok(summary(script, &played))
}

async fn run(mesh: &Mesh, script: &str) -> Result<String> {
    play(mesh, &Script::parse(script)).await
}

fn state_header(headers: &HeaderMap) -> Option<(String, String)> {
    let is_state =
        |name: &str| name.starts_with("x-safepar") && name != "x-safepar-context" && name != "x-safepar-verdict";
    headers
        .iter()
        .find(|(name, _)| is_state(name.as_str()))
        .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned()))
}

/// A request that has reached its service, for tests that act between events.
struct Open {
    exchange: Exchange,
    visit: Visit,
}

impl Open {
    async fn start(mesh: &Mesh, caller: Option<&Visit>, request: &Request) -> Result<Self> {
        let mut exchange = mesh.send(caller, request)?;
        let visit =
            exchange.arrival().await?.with_context(|| format!("the call of `{}` did not arrive", request.service))?;
        Ok(Self { exchange, visit })
    }

    async fn finish(mut self, reply: impl Into<Reply>) -> Result<Reply> {
        self.visit.answer(reply);
        self.exchange.reply().await
    }

    /// The status and the verdicts.
    async fn verdict(self) -> Result<String> {
        self.finish(200).await.map(|reply| format!("{} {}", reply.status, reply.verdicts()))
    }
}

/// Makes a call, which is answered with 200 if it arrives. Returns the status that the caller gets.
async fn call(mesh: &Mesh, caller: Option<&Visit>, request: &Request) -> Result<u16> {
    let mut exchange = mesh.send(caller, request)?;
    exchange.arrival().await?.iter_mut().for_each(|visit| visit.answer(200));
    Ok(exchange.reply().await?.status)
}

/// Makes a call and gives it up. The reset races with the caller's next call, so this waits until it has passed.
async fn give_up(mesh: &Mesh, caller: Option<&Visit>, request: &Request) -> Result<Visit> {
    let Open { exchange, mut visit } = Open::start(mesh, caller, request).await?;
    drop(exchange);
    visit.abandoned().await?;
    Ok(visit)
}

/// Waits until the metrics whose names end so have reached a sum, and checks that they have not passed it.
async fn counts(mesh: &Mesh, ending: &str, expected: u64) -> Result<()> {
    let reached = eventually(ending, async || Ok(Some(mesh.stat(ending).await?).filter(|&count| count >= expected)));
    assert_eq!(reached.await?, expected, "{ending}");
    Ok(())
}

async fn reload_one(mesh: &Mesh, module: &Path, service: &str, direction: &str, settings: &Value) -> Result<()> {
    mesh.sidecars[service].reload(&safepar_filter(module, service, direction, settings)).await?;
    // Envoy counts a reload before its workers have it. They take their turns in order, so one request to each
    // worker that comes back shows that they do.
    mesh.play(&Script::parse(&format!("{service} * 4"))).await.map(drop)
}

async fn reload(mesh: &Mesh, module: &Path, service: &str, settings: &Value) -> Result<()> {
    reload_one(mesh, module, service, "inbound", settings).await?;
    reload_one(mesh, module, service, "outbound", settings).await
}

fn sidecar<'a>(mesh: &'a Mesh, service: &str) -> &'a safepar_mesh::Sidecar {
    mesh.sidecars.get(Mesh::PROXY).unwrap_or_else(|| &mesh.sidecars[service])
}

/// The values of a field in the lines that a sidecar has logged.
fn logged(mesh: &Mesh, service: &str, field: &str) -> Vec<String> {
    sidecar(mesh, service).reports().iter().filter_map(|report| Some(report[field].as_str()?.to_owned())).collect()
}
