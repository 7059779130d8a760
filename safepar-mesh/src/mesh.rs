//! Starting a mesh, and sending requests through it.

use crate::config::{Options, Ports, Service, bootstrap};
use crate::exchange::{Exchange, Request, Switchboard, Visit};
use crate::process::Folder;
use crate::sidecar::Sidecar;
use anyhow::{Context, Result};
use serde_json::Value;
use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use tokio::net::TcpSocket;

/// Dropping it ends all its processes.
pub struct Mesh {
    pub sidecars: BTreeMap<String, Sidecar>,
    pub ports: BTreeMap<String, Ports>,
    /// The port that every request goes to, if there is one proxy in place of sidecars.
    proxy: Option<u16>,
    forwarded: Vec<&'static str>,
    switchboard: Switchboard,
    _reserved: Vec<TcpSocket>,
    _folder: Folder,
}

/// Sidecars must know each other's ports before any starts. A bound socket that does not listen keeps a port from
/// everyone but Envoy, which shares it, and refuses connections while Envoy is down.
fn reserve(reserved: &mut Vec<TcpSocket>) -> Result<u16> {
    let socket = bound()?;
    socket.set_reuseport(true)?;
    let port = socket.local_addr()?.port();
    reserved.push(socket);
    Ok(port)
}

fn bound() -> Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
    Ok(socket)
}

impl Mesh {
    /// The name of the one proxy among the sidecars.
    pub const PROXY: &str = "the-proxy";

    /// Puts one Envoy with these filters between all the services, in place of their sidecars.
    pub async fn behind_proxy(options: &Options, services: &[Service], filters: Vec<Value>) -> Result<Self> {
        let proxy = Service { name: Self::PROXY.to_owned(), outbound: filters, ..Service::default() };
        let bare = services.iter().map(|service| Service { without_sidecar: true, ..service.clone() });
        let mesh = Self::start(options, &Vec::from_iter(bare.chain([proxy]))).await?;
        Ok(Self { proxy: Some(mesh.ports[Self::PROXY].outbound), ..mesh })
    }

    pub async fn start(options: &Options, services: &[Service]) -> Result<Self> {
        rlimit::increase_nofile_limit(65_536)?;
        let (folder, mut switchboard, mut reserved) = (Folder::new()?, Switchboard::new(), Vec::new());
        let mut peers = Vec::new();
        for service in services {
            let application = match service.application {
                Some(port) => port,
                None => {
                    let listener = bound()?.listen(4096)?;
                    let port = listener.local_addr()?.port();
                    switchboard.serve(&service.name, listener);
                    port
                }
            };
            let inbound = if service.without_sidecar { application } else { reserve(&mut reserved)? };
            peers.push((service, Ports { inbound, outbound: reserve(&mut reserved)?, application }));
        }
        let mut sidecars = BTreeMap::new();
        for (index, &(service, ports)) in peers.iter().enumerate().filter(|(_, (service, _))| !service.without_sidecar)
        {
            let folder = folder.path.join(index.to_string());
            let bootstrap = bootstrap(options, &folder, (service, ports), &peers);
            let mut sidecar =
                Sidecar::prepare(options, folder, &bootstrap, service.inbound.iter().chain(&service.outbound))?;
            sidecar.spawn()?;
            sidecars.insert(service.name.clone(), sidecar);
        }
        for (name, sidecar) in &mut sidecars {
            sidecar.ready().await.with_context(|| format!("the sidecar of `{name}` failed"))?;
        }
        let ports = peers.iter().map(|(service, ports)| (service.name.clone(), *ports)).collect();
        Ok(Self {
            sidecars,
            ports,
            proxy: None,
            forwarded: options.forwarded.clone(),
            switchboard,
            _reserved: reserved,
            _folder: folder,
        })
    }

    /// Sends a request from a service that is handling `caller`, or else from outside the mesh.
    pub fn send(&self, caller: Option<&Visit>, request: &Request) -> Result<Exchange> {
        let ports =
            |service: &str| self.ports.get(service).with_context(|| format!("the mesh has no service `{service}`"));
        let port = match caller.map(|caller| ports(&caller.service)).transpose()? {
            _ if let Some(port) = self.proxy => port,
            Some(own) if own.inbound != own.application => own.outbound,
            _ => ports(&request.service)?.inbound,
        };
        let context = caller.filter(|_| !request.drops_context).into_iter().flat_map(|caller| {
            self.forwarded
                .iter()
                .flat_map(|&name| caller.headers.get_all(name).iter().map(move |value| (name, value.as_bytes())))
        });
        self.switchboard.send(port, request, context)
    }

    pub async fn restart(&mut self, service: &str) -> Result<()> {
        self.switchboard.reconnect();
        self.sidecars.get_mut(service).context("no such sidecar")?.restart().await
    }

    /// The sum over all sidecars of the counters and gauges whose names end so.
    pub async fn stat(&self, ending: &str) -> Result<u64> {
        let (mut sum, mut found) = (0, false);
        for sidecar in self.sidecars.values().filter(|sidecar| sidecar.process_id().is_some()) {
            for (_, value) in sidecar.stats(ending).await?.into_iter().filter(|(name, _)| name.ends_with(ending)) {
                (sum, found) = (sum + value, true);
            }
        }
        found.then_some(sum).with_context(|| format!("no sidecar has a metric `{ending}`"))
    }
}
