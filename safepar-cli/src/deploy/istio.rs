//! `safepar deploy istio`.

use super::{Mode, ONE_REPLICA, Settings, with_direction};
use crate::output::{UNSURE, note, paint};
use crate::policy::Crate;
use anyhow::Result;
use safepar_runtime::tables::Rules;
use serde_json::json;
use std::collections::BTreeSet;
use std::io::Write;

/// The first whose proxy is Envoy 1.36, the oldest that the filter is tested in.
const OLDEST_ISTIO: &str = "1.28";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Resource {
    /// Istio 1.28 and later
    WasmPlugin,
    /// Istio 1.30 and later
    TrafficExtension,
}

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    settings: Settings,
    /// Where the image from `safepar package` is, such as oci://registry.example/my-policy:0.1.0
    #[arg(long, value_name = "URL")]
    image: Option<String>,
    /// The namespace whose sidecars get the filter, or the waypoint's; Istio's root namespace means all [default: kubectl's]
    #[arg(short, long)]
    namespace: Option<String>,
    /// Enforce at this ambient waypoint, in place of sidecars. It is the name of its Gateway
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    waypoint: Option<String>,
    /// Istio's root namespace
    #[arg(long, value_name = "NAMESPACE", default_value = "istio-system")]
    root_namespace: String,
    #[arg(long, value_enum, default_value = "wasm-plugin")]
    kind: Resource,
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

fn write_comments(Arguments { settings, waypoint, kind, .. }: &Arguments, out: &mut dyn Write) -> Result<()> {
    writeln!(out, "# For Istio {} or later.", if *kind == Resource::WasmPlugin { OLDEST_ISTIO } else { "1.30" })?;
    let consequence = match settings.strictest_mode() {
        Mode::Audit => "runs without SafePar",
        Mode::Enforce => "denies all HTTP, in both directions",
    };
    writeln!(
        out,
        "# A {} that cannot pull the image {consequence}.",
        if waypoint.is_some() { "waypoint" } else { "sidecar" }
    )?;
    writeln!(
        out,
        "# The phase STATS puts SafePar after authentication and authorisation, so what they refuse takes no slot."
    )?;
    if let Some(name) = waypoint {
        writeln!(out, "{ONE_REPLICA}")?;
        writeln!(
            out,
            "# So keep `{name}` at one replica, with no autoscaler, and make it the waypoint of every Service in the policy."
        )?;
    }
    Ok(())
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<()> {
    let Arguments { settings, image, namespace, waypoint, root_namespace, kind } = arguments;
    let filter = Crate::load(&settings.folder)?;
    let (configuration, name) =
        (settings.configuration(filter.program.rules, waypoint.is_some())?, filter.name.to_lowercase());
    let url = image.clone().unwrap_or_else(|| {
        note("the image's URL is a placeholder: push the image from `safepar package`, and pass `--image`");
        format!("oci://registry.example/{name}:{}", filter.version)
    });
    if namespace.as_deref() == Some(root_namespace) && waypoint.is_none() {
        warn_of_bare_names(filter.program.rules);
    }
    write_comments(arguments, out)?;
    // A waypoint has only the mode SERVER.
    let legs =
        if waypoint.is_some() { &[("both", "SERVER")][..] } else { &[("inbound", "SERVER"), ("outbound", "CLIENT")] };
    for (direction, workload_mode) in legs {
        let (failure_policy, configuration) =
            (settings.strictest_mode().failure_policy(), with_direction(&configuration, direction));
        let plugin = json!({ "url": url, "failStrategy": failure_policy, "pluginConfig": configuration });
        let (kind, mut spec) = match kind {
            Resource::WasmPlugin => ("WasmPlugin", plugin),
            Resource::TrafficExtension => ("TrafficExtension", json!({ "wasm": plugin })),
        };
        (spec["phase"], spec["match"]) = ("STATS".into(), json!([{ "mode": workload_mode }]));
        if let Some(name) = waypoint {
            spec["targetRefs"] = json!([{ "group": "gateway.networking.k8s.io", "kind": "Gateway", "name": name }]);
        }
        let mut metadata = json!({ "name": format!("safepar-{}-{}", name.replace('_', "-"), waypoint.as_deref().unwrap_or(direction)) });
        namespace.iter().for_each(|namespace| metadata["namespace"] = namespace.as_str().into());
        let resource =
            json!({ "apiVersion": "extensions.istio.io/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec });
        write!(out, "---\n{}", serde_yaml_ng::to_string(&resource)?)?;
    }
    Ok(())
}
