//! Counting the calls between Envoy and a module, from Envoy's own trace log.

use anyhow::Result;
use safepar_mesh::{Mesh, Script, eventually};
use std::collections::BTreeMap;

/// Calls by the name of their function.
#[derive(Debug, Default)]
pub struct Crossings {
    pub to_host: BTreeMap<String, usize>,
    pub into_module: BTreeMap<String, usize>,
}

impl Crossings {
    /// For one play of a script in a mesh that has seen no other request. The timer's work is left out.
    pub async fn of(mesh: &Mesh, script: &Script) -> Result<Self> {
        for sidecar in mesh.sidecars.values() {
            sidecar.set_log_level("wasm", "trace").await?;
        }
        mesh.play(script).await?;
        eventually("the streams to end", async || {
            let mut crossings = Self::default();
            for line in mesh.sidecars.values().map(|sidecar| sidecar.log()).collect::<String>().lines() {
                for (marker, counts) in [
                    ("[vm->host] env.proxy_", &mut crossings.to_host),
                    ("[host->vm] proxy_", &mut crossings.into_module),
                ] {
                    let name = line.split_once(marker).and_then(|(_, call)| call.split_once('(')).map(|(name, _)| name);
                    name.filter(|name| !["on_tick", "record_metric"].contains(name))
                        .inspect(|name| *counts.entry(name.to_string()).or_default() += 1);
                }
            }
            Ok((crossings.into_module.get("on_delete") == crossings.into_module.get("on_context_create"))
                .then_some(crossings))
        })
        .await
    }

    pub fn totals(&self) -> [usize; 2] {
        [&self.to_host, &self.into_module].map(|counts| counts.values().sum())
    }
}
