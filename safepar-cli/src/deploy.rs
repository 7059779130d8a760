//! `safepar deploy` and `safepar key`.

use crate::output::note;
use crate::policy::{Crate, read_text};
use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::*;
use clap::ValueEnum;
use safepar_mesh::config::wasm_filter;
use serde_json::{Value, json};
use std::io::Write;
use std::path::PathBuf;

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

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Resource {
    /// Any supported Istio
    WasmPlugin,
    /// Istio 1.30 and later
    TrafficExtension,
}

#[derive(clap::Args)]
pub struct Settings {
    /// A policy crate's folder
    #[arg(value_name = "CRATE")]
    folder: PathBuf,
    #[arg(long, value_enum, default_value = "audit")]
    mode: Mode,
    /// Keys from `safepar key`, one on each line. The first signs, and any verifies. They appear in the output
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// What the applications forward [default: baggage,header]
    #[arg(long, value_delimiter = ',', value_parser = ["baggage", "header", "tracestate", "request_id"])]
    context: Vec<String>,
}

#[derive(clap::Subcommand)]
pub enum Target {
    /// Print Istio resources for both directions
    Istio {
        #[command(flatten)]
        settings: Settings,
        /// Where the image from `safepar package` is, such as oci://registry.example/my-policy:0.1.0
        #[arg(long, value_name = "URL")]
        image: Option<String>,
        /// The namespace whose sidecars get the filter; Istio's root namespace means all [default: kubectl's]
        #[arg(short, long)]
        namespace: Option<String>,
        #[arg(long, value_enum, default_value = "wasm-plugin")]
        kind: Resource,
    },
    /// Print the HTTP filters for one service's inbound and outbound listeners in plain Envoy
    Envoy {
        #[command(flatten)]
        settings: Settings,
        /// The service behind this Envoy [default: the one that runs start at]
        #[arg(long)]
        service: Option<String>,
        /// Where this Envoy finds the module [default: build it, and give its path here]
        #[arg(long, value_name = "PATH")]
        module: Option<PathBuf>,
    },
}

pub fn new_key() -> Result<String> {
    let mut key = [0; 32];
    getrandom::fill(&mut key).map_err(|error| anyhow!("the system gave no random bytes: {error}"))?;
    Ok(BASE64_URL_SAFE_NO_PAD.encode(key))
}

impl Settings {
    /// The plugin configuration, but for its direction.
    fn configuration(&self) -> Result<Value> {
        let mut configuration = json!({ "mode": self.mode.name() });
        match &self.key_file {
            Some(path) => {
                let keys: Vec<_> =
                    read_text(path)?.lines().map(str::trim).filter(|line| !line.is_empty()).map(Value::from).collect();
                ensure!(!keys.is_empty(), "{0} holds no key: make one with `safepar key > {0}`", path.display());
                configuration["key"] = keys.into();
            }
            None if self.mode == Mode::Enforce => bail!(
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
    let (Target::Istio { settings, .. } | Target::Envoy { settings, .. }) = target;
    let (filter, mut configuration) = (Crate::load(&settings.folder)?, settings.configuration()?);
    let failure_policy = settings.mode.failure_policy();
    match target {
        Target::Istio { image, namespace, kind, .. } => {
            let url = image.clone().unwrap_or_else(|| {
                note("the image's URL is a placeholder: push the image from `safepar package`, and pass `--image`");
                format!("oci://registry.example/{}:{}", filter.name.to_lowercase(), filter.version)
            });
            writeln!(
                out,
                "# The phase STATS puts SafePar after authentication and authorisation, so what they refuse takes no slot."
            )?;
            for (direction, workload_mode) in [("inbound", "SERVER"), ("outbound", "CLIENT")] {
                let plugin = json!({ "url": url, "failStrategy": failure_policy, "pluginConfig": with_direction(&configuration, direction) });
                let (kind, mut spec) = if *kind == Resource::WasmPlugin {
                    ("WasmPlugin", plugin)
                } else {
                    ("TrafficExtension", json!({ "wasm": plugin }))
                };
                (spec["phase"], spec["match"]) = ("STATS".into(), json!([{ "mode": workload_mode }]));
                let mut metadata =
                    json!({ "name": format!("safepar-{}-{direction}", filter.name.to_lowercase().replace('_', "-")) });
                namespace.iter().for_each(|namespace| metadata["namespace"] = namespace.as_str().into());
                let resource = json!({ "apiVersion": "extensions.istio.io/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec });
                write!(out, "---\n{}", serde_yaml_ng::to_string(&resource)?)?;
            }
        }
        Target::Envoy { service, module, .. } => {
            let root = filter.program.rules.apis.iter().find(|api| api.root_of != 0).map(|api| api.service);
            let service =
                service.as_deref().or(root).context("say which service this Envoy is in front of, with `--service`")?;
            configuration["service"] = service.into();
            let module = module.clone().map_or_else(|| filter.build(), Ok)?;
            let listener = |direction| {
                wasm_filter(
                    &format!("safepar-{}-{direction}", filter.name),
                    &module,
                    &with_direction(&configuration, direction),
                    failure_policy,
                )
            };
            writeln!(out, "# For the service {service:?}; every service needs its own, from --service.")?;
            writeln!(
                out,
                "# Put each filter last before the router, in the http_filters of that direction's listener."
            )?;
            write!(
                out,
                "{}",
                serde_yaml_ng::to_string(&json!({ "inbound": listener("inbound"), "outbound": listener("outbound") }))?
            )?;
        }
    }
    Ok(())
}
