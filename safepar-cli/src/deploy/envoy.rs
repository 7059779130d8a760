//! `safepar deploy envoy`.

use super::bootstrap::{Upstream, bootstrap};
use super::{ONE_REPLICA, Settings, with_direction};
use crate::output::{UNSURE, note, paint};
use crate::policy::Crate;
use anyhow::{Context, Result, ensure};
use safepar_mesh::config::{is_native, module_filter};
use safepar_runtime::request::{Api, ServiceName};
use safepar_runtime::tables::Rules;
use serde_json::json;
use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    settings: Settings,
    /// The service behind this Envoy, or several with commas [default: the one that runs start at]
    #[arg(long, value_delimiter = ',')]
    service: Vec<String>,
    /// Print a whole bootstrap for one proxy between these services, such as `agent=127.0.0.1:8000,tools=tools.internal:80`.
    /// A host that is given twice has two replicas
    #[arg(long, value_name = "HOST=ADDRESS:PORT", value_delimiter = ',', conflicts_with = "service")]
    proxy: Vec<Upstream>,
    /// Where the proxy takes requests
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:10000", requires = "proxy")]
    listen: SocketAddr,
    /// Where the proxy has Envoy's admin interface, with the metrics. Whoever reaches it can stop the proxy [default: nowhere]
    #[arg(long, value_name = "IP:PORT", requires = "proxy")]
    admin: Option<SocketAddr>,
    /// Where this Envoy finds the module [default: build it, and give its path here]
    #[arg(long, value_name = "PATH")]
    module: Option<PathBuf>,
    /// Load a native module in place of a Wasm one. It needs Envoy 1.38 or later
    #[arg(long)]
    native: bool,
}

/// An API that no host fits is not guarded, though its service may be there under a longer name.
fn warn_of_missing_hosts(rules: &Rules, upstreams: &[Upstream]) {
    let serves =
        |api: &Api, upstream: &Upstream| api.serves(&ServiceName::parse(upstream.host.as_bytes(), None)).is_some();
    let missing =
        rules.apis.iter().filter(|api| !api.ignored && !upstreams.iter().any(|upstream| serves(api, upstream)));
    let missing: Vec<_> = missing.map(|api| api.name).collect();
    let unknown = upstreams.iter().filter(|upstream| !rules.apis.iter().any(|api| serves(api, upstream)));
    let unknown: Vec<_> = unknown.map(|upstream| upstream.host.as_str()).collect();
    if !missing.is_empty() {
        note(format_args!(
            "{}: `--proxy` has no host for these APIs: {}",
            paint(UNSURE, "warning"),
            missing.join(", ")
        ));
    }
    if !missing.is_empty() && !unknown.is_empty() {
        note(format_args!(
            "help: these hosts fit no API, so no root and no `protect` guards them: {}. An API's `service` must have the whole host",
            unknown.join(", ")
        ));
    }
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<()> {
    let Arguments { settings, service, proxy, listen, admin, module, native } = arguments;
    let filter = Crate::load(&settings.folder)?;
    let rules = filter.program.rules;
    let mut configuration = settings.configuration(rules, !proxy.is_empty())?;
    if proxy.is_empty() {
        let root = rules.apis.iter().find(|api| api.root_of != 0).map(|api| api.services[0].name);
        configuration["service"] = match &service[..] {
            [] => json!(root.context("say which service this Envoy is in front of, with `--service`")?),
            [only] => json!(only),
            several => json!(several),
        };
    }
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
    let http_filter = |direction| {
        let (name, failure_policy) =
            (format!("safepar-{}-{direction}", filter.name), settings.strictest_mode().failure_policy());
        module_filter(&name, &module, &with_direction(&configuration, direction), failure_policy)
    };
    let document = if proxy.is_empty() {
        writeln!(out, "# For the service {}; every service needs its own, from --service.", configuration["service"])?;
        writeln!(out, "# Put each filter last before the router, in the http_filters of that direction's listener.")?;
        json!({ "inbound": http_filter("inbound"), "outbound": http_filter("outbound") })
    } else {
        warn_of_missing_hosts(rules, proxy);
        writeln!(
            out,
            "# Run it with `envoy -c FILE.yaml`. Clients and services must send every request to {listen}, with the"
        )?;
        writeln!(out, "# callee as its Host, as they do when http_proxy is set. What goes around it is unseen.")?;
        writeln!(out, "# Whoever reaches that port can call every host here, unless the policy protects it.")?;
        writeln!(
            out,
            "{ONE_REPLICA}\n# So run one replica, or balance over several by a hash of the trace id in `traceparent`."
        )?;
        bootstrap(proxy, *listen, *admin, http_filter("both"))
    };
    Ok(write!(out, "{}", serde_yaml_ng::to_string(&document)?)?)
}
