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
            let log: String = mesh.sidecars.values().map(|sidecar| sidecar.log()).collect();
            // A line's second field is its thread.
            let mut in_tick = BTreeMap::new();
            for line in log.lines() {
                let name = |marker| Some(line.split_once(marker)?.1.split_once('(')?.0);
                let (entry, in_tick) =
                    (name("[host->vm] proxy_"), in_tick.entry(line.split(']').nth(1)).or_insert(true));
                *in_tick = entry.map_or(*in_tick, |entry| entry == "on_tick");
                for (name, counts) in
                    [(name("[vm->host] env.proxy_"), &mut crossings.to_host), (entry, &mut crossings.into_module)]
                {
                    name.filter(|_| !*in_tick).inspect(|name| *counts.entry(name.to_string()).or_default() += 1);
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
