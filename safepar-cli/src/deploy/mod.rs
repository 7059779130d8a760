//! `safepar deploy` and `safepar key`.

mod bootstrap;
mod envoy;
mod istio;

use crate::policy::read_text;
use anyhow::{Result, anyhow, bail, ensure};
use base64::prelude::*;
use clap::ValueEnum;
use safepar_compiler::diagnostic::nearest;
use safepar_runtime::tables::Rules;
use serde_json::{Value, json};
use std::io::Write;
use std::path::PathBuf;

const ONE_REPLICA: &str = "\
# Runs live in one process, so a request and all its calls must pass the same replica. A call that reaches another is
# logged there as `other_replica`, and its run fails for the lack of it.";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Mode {
    /// Report, and change no answer
    Audit,
    /// Also refuse, with 403
    Enforce,
}

impl Mode {
    pub fn name(self) -> &'static str {
        if self == Self::Audit { "audit" } else { "enforce" }
    }

    /// If the module itself fails, `audit` must still change no answer, and `enforce` must let nothing through until
    /// Envoy has restarted it.
    fn failure_policy(self) -> &'static str {
        if self == Self::Audit { "FAIL_OPEN" } else { "FAIL_RELOAD" }
    }
}

#[derive(clap::Args)]
pub struct Settings {
    /// A policy crate's folder
    #[arg(value_name = "CRATE")]
    folder: PathBuf,
    /// `audit` only reports, and `enforce` also refuses. For one policy: `--mode enforce,new_policy=audit`
    #[arg(long, value_name = "[POLICY=]MODE", value_delimiter = ',', value_parser = parse_mode, default_value = "audit")]
    mode: Vec<(Option<String>, Mode)>,
    /// Keys from `safepar key`, one on each line. The first signs, and any verifies. They appear in the output
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// What the applications forward [default: baggage,header]
    #[arg(long, value_delimiter = ',', value_parser = ["baggage", "header", "tracestate", "request_id"])]
    context: Vec<String>,
}

#[derive(clap::Subcommand)]
pub enum Target {
    /// Print Istio resources, for sidecars or for a waypoint
    Istio(istio::Arguments),
    /// Print the HTTP filters for one service's sidecar in plain Envoy, or a whole bootstrap for one proxy
    Envoy(envoy::Arguments),
}

pub fn new_key() -> Result<String> {
    let mut key = [0; 32];
    getrandom::fill(&mut key).map_err(|error| anyhow!("the system gave no random bytes: {error}"))?;
    Ok(BASE64_URL_SAFE_NO_PAD.encode(key))
}

fn parse_mode(text: &str) -> Result<(Option<String>, Mode), String> {
    let (policy, mode) = text.split_once('=').map_or((None, text), |(policy, mode)| (Some(policy), mode));
    let mode = Mode::from_str(mode, false).map_err(|_| "a mode is `audit` or `enforce`")?;
    Ok((policy.filter(|&policy| policy != "*").map(str::to_owned), mode))
}

impl Settings {
    fn strictest_mode(&self) -> Mode {
        if self.mode.iter().any(|(_, mode)| *mode == Mode::Enforce) { Mode::Enforce } else { Mode::Audit }
    }

    /// A sidecar only warns of a name that it does not know, so a slip must be caught here.
    fn modes(&self, rules: &Rules) -> Result<Value> {
        let mut modes = serde_json::Map::new();
        for (policy, mode) in &self.mode {
            if let Some(name) = policy.as_deref().filter(|&name| rules.subjects().all(|known| known != name)) {
                let known = || format!("the policies are {}", rules.subjects().collect::<Vec<_>>().join(", "));
                let help = nearest(name, rules.subjects()).map_or_else(known, |near| format!("did you mean `{near}`?"));
                bail!("`--mode` names `{name}`, which is no policy of this crate: {help}");
            }
            let name = policy.as_deref().unwrap_or("*");
            ensure!(modes.insert(name.to_owned(), mode.name().into()).is_none(), "`--mode` gives `{name}` two modes");
        }
        Ok(modes.get("*").filter(|_| modes.len() == 1).cloned().unwrap_or(modes.into()))
    }

    /// The plugin configuration, but for its direction. No state leaves one proxy, so that needs no key.
    fn configuration(&self, rules: &Rules, is_one_proxy: bool) -> Result<Value> {
        ensure!(
            !is_one_proxy || !self.context.iter().any(|context| context == "request_id"),
            "one proxy cannot go by `request_id`, which is the same for a whole call tree: forward `baggage`"
        );
        let mut configuration = json!({ "mode": self.modes(rules)? });
        match &self.key_file {
            Some(path) => {
                let keys: Vec<_> =
                    read_text(path)?.lines().map(str::trim).filter(|line| !line.is_empty()).map(Value::from).collect();
                ensure!(!keys.is_empty(), "{0} holds no key: make one with `safepar key > {0}`", path.display());
                configuration["key"] = keys.into();
            }
            None if self.strictest_mode() == Mode::Enforce && !is_one_proxy => bail!(
                "`enforce` needs a key: make one with `safepar key > safepar.key`, and pass `--key-file safepar.key`"
            ),
            None => {}
        }
        if !self.context.is_empty() {
            configuration["context"] = json!(self.context);
        }
        Ok(configuration)
    }
}

fn with_direction(configuration: &Value, direction: &str) -> Value {
    let mut configuration = configuration.clone();
    configuration["direction"] = direction.into();
    configuration
}

pub fn run(target: &Target, out: &mut dyn Write) -> Result<()> {
    match target {
        Target::Istio(arguments) => istio::run(arguments, out),
        Target::Envoy(arguments) => envoy::run(arguments, out),
    }
}
