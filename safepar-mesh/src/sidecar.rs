//! One Envoy process.

use crate::client::Client;
use crate::config::{Options, discovery_file};
use crate::{Process, eventually};
use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;

pub struct Sidecar {
    folder: PathBuf,
    command: Vec<OsString>,
    process: Option<Process>,
    admin: u16,
}

impl Sidecar {
    /// Writes its files, and does not start it.
    pub(crate) fn prepare<'a>(
        options: &Options,
        folder: PathBuf,
        bootstrap: &Value,
        filters: impl Iterator<Item = &'a Value>,
    ) -> Result<Self> {
        std::fs::create_dir(&folder)?;
        std::fs::write(folder.join("envoy.json"), bootstrap.to_string())?;
        let paths = [
            options.envoy.clone(),
            "-c".into(),
            folder.join("envoy.json"),
            "--admin-address-path".into(),
            folder.join("admin"),
        ];
        let workers = options.workers.to_string();
        // Istio's sidecars log at this level too.
        let flags = ["--concurrency", &workers, "--disable-hot-restart", "--log-level", "warn"];
        // Istio sets this, and a native module has no other way to learn its namespace.
        let namespace = format!("POD_NAMESPACE={}", options.istio_namespace.as_deref().unwrap_or_default());
        let command = ["env", &namespace]
            .into_iter()
            .map(OsString::from)
            .chain(paths.map(OsString::from))
            .chain(flags.iter().chain(&options.arguments).map(OsString::from))
            .collect();
        let sidecar = Self { folder, command, process: None, admin: 0 };
        filters.filter(|_| options.reloadable).try_for_each(|filter| sidecar.publish(filter))?;
        Ok(sidecar)
    }

    /// Envoy watches for a file to be moved into place.
    fn publish(&self, filter: &Value) -> Result<()> {
        let (path, contents) = discovery_file(&self.folder, filter);
        std::fs::write(path.with_extension("new"), contents.to_string())?;
        Ok(std::fs::rename(path.with_extension("new"), path)?)
    }

    pub(crate) fn spawn(&mut self) -> Result<()> {
        self.stop();
        std::fs::write(self.folder.join("admin"), "")?;
        self.process = Some(Process::spawn(&self.command, &self.folder.join("log"))?);
        Ok(())
    }

    pub(crate) async fn ready(&mut self) -> Result<()> {
        eventually("Envoy to start", async || {
            if self.process.as_mut().is_none_or(Process::has_exited) {
                bail!("Envoy did not start:\n{}", self.log());
            }
            let Ok(admin) = std::fs::read_to_string(self.folder.join("admin"))?.parse::<std::net::SocketAddr>() else {
                return Ok(None);
            };
            self.admin = admin.port();
            let started = self
                .stats("listener_manager.workers_started")
                .await
                .is_ok_and(|stats| stats.values().sum::<u64>() == 1);
            Ok(started.then_some(()))
        })
        .await
    }

    /// Kills it, as a crash would.
    pub fn stop(&mut self) {
        self.process = None;
    }

    pub async fn restart(&mut self) -> Result<()> {
        self.spawn()?;
        self.ready().await
    }

    /// Replaces the filter of the same name, in a `reloadable` mesh.
    pub async fn reload(&self, filter: &Value) -> Result<()> {
        let counter = format!("{}.config_reload", filter["name"].as_str().context("the filter has no name")?);
        let reloads = async || anyhow::Ok(self.stats(&counter).await?.values().sum::<u64>());
        let before = reloads().await?;
        self.publish(filter)?;
        eventually("Envoy to reload the filter", async || Ok((reloads().await? > before).then_some(()))).await
    }

    /// The counters and gauges with this in their names.
    pub async fn stats(&self, part: &str) -> Result<BTreeMap<String, u64>> {
        let text = self.ask("GET", &format!("/stats?filter={part}")).await?;
        let parse =
            |line: &str| line.rsplit_once(": ").and_then(|(name, value)| Some((name.to_owned(), value.parse().ok()?)));
        Ok(text.lines().filter_map(parse).collect())
    }

    /// The metrics with this in their names, as Prometheus gets them.
    pub async fn prometheus(&self, part: &str) -> Result<String> {
        self.ask("GET", &format!("/stats/prometheus?filter={part}")).await
    }

    /// The bytes that Envoy has taken from its heap, shared data included.
    pub async fn heap_bytes(&self) -> Result<u64> {
        let memory: Value = serde_json::from_str(&self.ask("GET", "/memory").await?)?;
        Ok(memory["allocated"].as_str().context("Envoy does not report its heap")?.parse()?)
    }

    /// Sets the level of one of Envoy's loggers.
    pub async fn set_log_level(&self, logger: &str, level: &str) -> Result<()> {
        self.ask("POST", &format!("/logging?{logger}={level}")).await.map(drop)
    }

    async fn ask(&self, method: &str, path: &str) -> Result<String> {
        let request =
            hyper::Request::builder().method(method).uri(format!("http://admin{path}")).body(Default::default())?;
        let reply = Client::new(self.admin, false).fetch(request).await?;
        ensure!(reply.status == 200, "Envoy answered {path} with {}", reply.status);
        Ok(String::from_utf8_lossy(&reply.body).into_owned())
    }

    pub fn process_id(&self) -> Option<u32> {
        self.process.as_ref().map(|process| process.id)
    }

    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::log).unwrap_or_default()
    }

    /// The JSON lines that SafePar has logged.
    pub fn reports(&self) -> Vec<Value> {
        self.log().lines().filter_map(|line| serde_json::from_str(&line[line.find("{\"safepar\"")?..]).ok()).collect()
    }
}
