//! `safepar deploy` and `safepar key`.

use crate::output::{UNSURE, note, paint};
use crate::policy::{Crate, read_text};
use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::*;
use clap::ValueEnum;
use safepar_compiler::diagnostic::nearest;
use safepar_mesh::config::{is_native, module_filter};
use safepar_runtime::tables::Rules;
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::io::Write;
use std::path::PathBuf;

/// The first whose proxy is Envoy 1.36, the oldest that the filter is tested in.
const OLDEST_ISTIO: &str = "1.28";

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
    /// Istio 1.28 and later
    WasmPlugin,
    /// Istio 1.30 and later
    TrafficExtension,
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
        /// Istio's root namespace
        #[arg(long, value_name = "NAMESPACE", default_value = "istio-system")]
        root_namespace: String,
        #[arg(long, value_enum, default_value = "wasm-plugin")]
        kind: Resource,
    },
    /// Print the HTTP filters for one service's inbound and outbound listeners in plain Envoy
    Envoy {
        #[command(flatten)]
        settings: Settings,
        /// The service behind this Envoy, or several with commas [default: the one that runs start at]
        #[arg(long, value_delimiter = ',')]
        service: Vec<String>,
        /// Where this Envoy finds the module [default: build it, and give its path here]
        #[arg(long, value_name = "PATH")]
        module: Option<PathBuf>,
        /// Load a native module in place of a Wasm one. It needs Envoy 1.38 or later
        #[arg(long)]
        native: bool,
    },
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

    /// The plugin configuration, but for its direction.
    fn configuration(&self, rules: &Rules) -> Result<Value> {
        let mut configuration = json!({ "mode": self.modes(rules)? });
        match &self.key_file {
            Some(path) => {
                let keys: Vec<_> =
                    read_text(path)?.lines().map(str::trim).filter(|line| !line.is_empty()).map(Value::from).collect();
                ensure!(!keys.is_empty(), "{0} holds no key: make one with `safepar key > {0}`", path.display());
                configuration["key"] = keys.into();
            }
            None if self.strictest_mode() == Mode::Enforce => bail!(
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

fn warn_of_bare_names(rules: &Rules) {
    let inside = rules.apis.iter().filter(|api| !api.external).flat_map(|api| api.services);
    let bare = inside.filter(|service| service.namespace.is_none() && !service.name.contains('.'));
    let services: BTreeSet<_> = bare.map(|service| service.name).collect();
    if let Some(first) = services.first() {
        note(format_args!(
            "{}: this plugin is for the whole mesh, where a name without a namespace is that service in every \
            namespace: {}\nhelp: give each its own, as in `service: \"{first}.shop\"`, or deploy to one namespace",
            paint(UNSURE, "warning"),
            Vec::from_iter(services.iter().copied()).join(", ")
        ));
    }
}

pub fn run(target: &Target, out: &mut dyn Write) -> Result<()> {
    let (Target::Istio { settings, .. } | Target::Envoy { settings, .. }) = target;
    let filter = Crate::load(&settings.folder)?;
    let mut configuration = settings.configuration(filter.program.rules)?;
    let failure_policy = settings.strictest_mode().failure_policy();
    match target {
        Target::Istio { image, namespace, root_namespace, kind, .. } => {
            let url = image.clone().unwrap_or_else(|| {
                note("the image's URL is a placeholder: push the image from `safepar package`, and pass `--image`");
                format!("oci://registry.example/{}:{}", filter.name.to_lowercase(), filter.version)
            });
            if namespace.as_deref() == Some(root_namespace) {
                warn_of_bare_names(filter.program.rules);
            }
            writeln!(
                out,
                "# For Istio {} or later.",
                if *kind == Resource::WasmPlugin { OLDEST_ISTIO } else { "1.30" }
            )?;
            let consequence = match settings.strictest_mode() {
                Mode::Audit => "runs without SafePar",
                Mode::Enforce => "denies all HTTP, in both directions",
            };
            writeln!(out, "# A sidecar that cannot pull the image {consequence}.")?;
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
        Target::Envoy { service, module, native, .. } => {
            let root = filter.program.rules.apis.iter().find(|api| api.root_of != 0).map(|api| api.services[0].name);
            let service = match &service[..] {
                [] => json!(root.context("say which service this Envoy is in front of, with `--service`")?),
                [only] => json!(only),
                several => json!(several),
            };
            configuration["service"] = service.clone();
            let module = module.clone().map_or_else(|| filter.build(*native), Ok)?;
            ensure!(
                is_native(&module) == *native,
                "{} is {}",
                module.display(),
                if *native { "no native module, whose name ends in `.so`" } else { "a native module: pass `--native`" }
            );
            if *native {
                writeln!(
                    out,
                    "# For Envoy 1.38 or later. Envoy loads a path only once, so give each build a file name of its own."
                )?;
            }
            let listener = |direction| {
                module_filter(
                    &format!("safepar-{}-{direction}", filter.name),
                    &module,
                    &with_direction(&configuration, direction),
                    failure_policy,
                )
            };
            writeln!(out, "# For the service {service}; every service needs its own, from --service.")?;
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
