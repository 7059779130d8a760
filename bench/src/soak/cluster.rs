//! The mesh of the soak, and what an operator does to it.

use super::traffic::POLICY;
use anyhow::{Context, Result};
use safepar_envoy_tests::{Host, istio, retrying, settings, workload};
use safepar_mesh::{Mesh, Options, Service};
use std::path::Path;
use tokio::sync::RwLock;

pub const WORKERS: usize = 4;
/// Each with its Service.
const WORKLOADS: [(&str, &str); 5] =
    [("console", "console"), ("auth-a", "auth"), ("auth-b", "auth"), ("run", "run"), ("db", "db")];
/// They come first, so that they renumber all the others.
const UNRELATED: &str = "api archive; outcome absent { status: 404 } policy archived = archive { db -> absent };";

pub struct Cluster {
    /// Each request holds it for reading.
    pub mesh: RwLock<Mesh>,
    usual: Vec<Service>,
    larger: Vec<Service>,
}

fn workloads(module: &Path) -> Vec<Service> {
    let settings = settings("enforce", serde_json::Value::Null);
    let workload = |(name, service)| workload(module, name, service, &settings);
    WORKLOADS.map(|names| retrying(workload(names), "connect-failure,refused-stream,reset")).into()
}

impl Cluster {
    pub async fn start(host: Host) -> Result<Self> {
        let usual = workloads(&host.fixture("soak", POLICY)?);
        let larger = workloads(&host.fixture("soak", &format!("{UNRELATED} {POLICY}"))?);
        let mesh = Mesh::start(&Options { workers: WORKERS, reloadable: true, ..istio() }, &usual).await?;
        Ok(Self { mesh: mesh.into(), usual, larger })
    }

    /// Rolls the larger module out and back, and replaces a pod after each.
    pub async fn change(&self) -> Result<()> {
        for (services, pod) in [(&self.larger, "auth-a"), (&self.usual, "auth-b")] {
            for service in services {
                for filter in service.inbound.iter().chain(&service.outbound) {
                    self.mesh.read().await.sidecars[&service.name].reload(filter).await?;
                }
            }
            self.replace(pod).await?;
        }
        Ok(())
    }

    /// The old pod finishes its requests, as one that is drained does. Its address stays listed, and takes its share of
    /// the load, until the new one is up.
    async fn replace(&self, pod: &str) -> Result<()> {
        let mut drained = self.mesh.write().await;
        let mut sidecar = drained.sidecars.remove(pod).context("no such pod")?;
        sidecar.stop();
        drop(drained);
        sidecar.restart().await?;
        self.mesh.write().await.sidecars.insert(pod.to_owned(), sidecar);
        Ok(())
    }
}
