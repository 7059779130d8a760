//! What the tests and benchmarks that run real Envoy have in common.

mod crossings;
mod modules;

pub use crossings::Crossings;
pub use modules::{HOST, Host, filter, fixture, fixture_at, write_fixture};

use anyhow::{Result, ensure};
use safepar_mesh::config::{is_native, module_filter};
use safepar_mesh::{Mesh, Options, Process, Service, eventually, tools};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

pub const KEY: &str = "a key for tests, long enough";

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the crate is in the repository")
}

/// Installed if need be: a test never skips.
pub static ENVOY: LazyLock<PathBuf> = LazyLock::new(|| tools::install_envoy("").expect("Envoy can be installed"));
pub static RUSTC: LazyLock<PathBuf> =
    LazyLock::new(|| tools::install_wasm_rustc().expect("the wasm target can be installed"));

/// All modules share it, so that the compiler and the runtime are built once.
pub fn module_target_dir() -> PathBuf {
    repository().join("filters/target")
}

/// The settings for a mode, with a key and the verdict header, and then `more`.
pub fn settings(mode: &str, more: Value) -> Value {
    let mut settings = json!({ "mode": mode, "key": KEY, "verdict_header": true });
    more.as_object().into_iter().flatten().for_each(|(key, value)| settings[key] = value.clone());
    settings
}

pub fn safepar_filter(module: &Path, service: &str, direction: &str, settings: &Value) -> Value {
    filter_for(module, Some(service.into()), direction, settings)
}

fn filter_for(module: &Path, service: Option<Value>, direction: &str, settings: &Value) -> Value {
    let mut settings = settings.clone();
    service.into_iter().for_each(|service| settings["service"] = service);
    // Before Envoy 1.40 a native module cannot ask its listener.
    if is_native(module) && settings.get("direction").is_none() {
        settings["direction"] = direction.into();
    }
    module_filter(&filter_name(module, direction), module, &settings, "FAIL_CLOSED")
}

/// The same for all versions of a fixture, so that one can be reloaded in place of another.
fn filter_name(module: &Path, direction: &str) -> String {
    format!("{}-{direction}", module.parent().and_then(Path::file_name).unwrap_or_default().display())
}

/// A service with one SafePar filter in each direction.
pub fn service(module: &Path, name: &str, settings: &Value) -> Service {
    Service::new(name, |direction| vec![safepar_filter(module, name, direction, settings)])
}

/// `names` are separated by spaces.
pub fn services(module: &Path, names: &str, settings: &Value) -> Vec<Service> {
    names.split(' ').map(|name| service(module, name, settings)).collect()
}

/// A workload with no `service` setting, as `safepar deploy istio` has it. `selected_by` is separated by spaces.
/// A native module cannot read its Services, so it is told them.
pub fn workload(module: &Path, name: &str, selected_by: &str, settings: &Value) -> Service {
    let services = is_native(module).then(|| selected_by.split(' ').collect::<Value>());
    let filters = |direction: &str| vec![filter_for(module, services.clone(), direction, settings)];
    Service { selected_by: selected_by.split(' ').map(str::to_owned).collect(), ..Service::new(name, filters) }
}

/// Makes callers try another replica when they cannot reach one, as Istio's routes do.
pub fn retrying(mut service: Service, retry_on: &str) -> Service {
    let policy = json!({
        "retry_on": retry_on,
        "num_retries": 2,
        "retry_back_off": { "base_interval": "0.001s" },
        "host_selection_retry_max_attempts": 20,
        "retry_host_predicate": [{ "name": "previous_hosts", "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate",
        } }],
    });
    service.route.insert("retry_policy".to_owned(), policy);
    service
}

/// Sidecars as Istio sets them up, in the namespace `shop`.
pub fn istio() -> Options {
    Options { istio_namespace: Some("shop".to_owned()), ..options() }
}

/// Two workers in each sidecar.
pub fn options() -> Options {
    Options::new(ENVOY.clone())
}

/// With sidecars, or with one proxy if `SAFEPAR_TEST_PROXY` is set.
pub async fn mesh(module: &Path, names: &str, settings: &Value) -> Result<Mesh> {
    if std::env::var_os("SAFEPAR_TEST_PROXY").is_some() {
        return proxy(module, names, settings).await;
    }
    Mesh::start(&options(), &services(module, names, settings)).await
}

pub fn proxy_filter(module: &Path, settings: &Value) -> Value {
    let mut settings = settings.clone();
    settings["direction"] = "both".into();
    filter_for(module, None, "both", &settings)
}

pub async fn proxy(module: &Path, names: &str, settings: &Value) -> Result<Mesh> {
    Mesh::behind_proxy(&options(), &services(module, names, settings), vec![proxy_filter(module, settings)]).await
}

/// Waits until no slot is in use. A stream that is reset frees its slot a moment after its caller knows.
pub async fn pool_empties(mesh: &Mesh) -> Result<()> {
    eventually("the pool to empty", async || Ok((mesh.stat("slots_in_use").await? == 0).then_some(()))).await
}

/// A program of the Python environment with the packages that tests use, installed if need be.
pub fn python_tool(name: &str) -> Result<PathBuf> {
    let output = Command::new(repository().join("scripts/get-python")).stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "cannot set up the Python environment");
    Ok(Path::new(String::from_utf8(output.stdout)?.trim_end()).join(name))
}

/// Starts an application that prints `port N` once it listens.
pub async fn application(command: &[&std::ffi::OsStr], log: &Path) -> Result<(Process, u16)> {
    let mut process = Process::spawn(command, log)?;
    let port = eventually("the application to listen", async || {
        ensure!(!process.has_exited(), "the application failed:\n{}", process.log());
        Ok(process
            .log()
            .split_inclusive('\n')
            .find_map(|line| line.strip_prefix("port ")?.strip_suffix('\n')?.parse().ok()))
    });
    let port = port.await?;
    Ok((process, port))
}
