//! Many valid, invalid, odd and abandoned requests at once, while pods are replaced and modules reloaded. It fails on a
//! wrong verdict, a refused valid request, growth, or a leaked slot.

mod cluster;
mod traffic;

use anyhow::{Result, ensure};
use cluster::{Cluster, WORKERS};
use futures_util::{StreamExt, TryStreamExt, stream};
use safepar_envoy_tests::{Host, pool_empties};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use traffic::Case;

/// No round starts after this.
const DURATION: Duration = Duration::from_secs(150);
const ROUND_LIMIT: Duration = Duration::from_secs(600);
/// The filter reports its memory once a second.
const REPORTING: Duration = Duration::from_millis(2500);
/// Envoy's heap also has its connections and buffers, which vary.
const HEAP_SLACK: u64 = 4 << 20;

struct Load<'a> {
    cluster: &'a Cluster,
    cases: Vec<Case>,
    at_a_time: usize,
    /// By the verdict that they should get.
    sent: RefCell<BTreeMap<&'static str, u64>>,
}

impl Load<'_> {
    async fn send_while(&self, go_on: impl Fn(usize) -> bool) -> Result<()> {
        let cases = self.cases.iter().cycle().enumerate().take_while(|&(index, _)| go_on(index));
        let send = async |(_, case): (usize, &Case)| {
            *self.sent.borrow_mut().entry(case.verdict).or_default() += 1;
            case.send(&*self.cluster.mesh.read().await).await
        };
        let all = stream::iter(cases).map(send).buffer_unordered(self.at_a_time).try_collect();
        tokio::time::timeout(ROUND_LIMIT, all).await?
    }

    async fn send_during(&self, change: impl Future<Output = Result<()>>) -> Result<()> {
        let done = Cell::new(false);
        let change = async { change.await.inspect(|()| done.set(true)) };
        tokio::try_join!(self.send_while(|_| !done.get()), change).map(drop)
    }
}

/// The mean memory of the Wasm modules, and the heap of the root's Envoy, which is never replaced. A native module's
/// memory is a part of that heap.
async fn memory(cluster: &Cluster) -> Result<(u64, u64)> {
    let mesh = cluster.mesh.read().await;
    pool_empties(&mesh).await?;
    tokio::time::sleep(REPORTING).await;
    Ok((mesh.stat("memory_bytes").await? / mesh.sidecars.len() as u64, mesh.sidecars["console"].heap_bytes().await?))
}

pub async fn run(quick: bool, host: Host) -> Result<()> {
    let (at_a_time, steady, duration) = if quick { (20, 500, Duration::ZERO) } else { (200, 10_000, DURATION) };
    let cluster = Cluster::start(host).await?;
    let load = Load { cluster: &cluster, cases: traffic::cases(), at_a_time, sent: RefCell::default() };
    let start = Instant::now();
    load.send_while(|index| index < steady).await?;
    let (warm, mut heaps) = (memory(&cluster).await?, Vec::new());
    ensure!(warm.0 > 0 || host == Host::Native, "no module has reported its memory");
    while heaps.is_empty() || start.elapsed() < duration {
        load.send_during(cluster.change()).await?;
        // A reload starts a module afresh, so its growth shows only in a stretch without one.
        load.send_while(|index| index < steady).await?;
        let (module, heap) = memory(&cluster).await?;
        ensure!(module == warm.0, "the module's memory has gone from {} to {module} bytes", warm.0);
        heaps.push(heap);
    }

    let (mesh, sent, rounds) = (cluster.mesh.read().await, load.sent.take(), heaps.len());
    let (requests, seconds) = (sent.values().sum::<u64>(), start.elapsed().as_secs());
    println!("{host:?}: {requests} requests, {at_a_time} at a time, {WORKERS} workers, in {seconds} s.");
    let retries = mesh.stat(".upstream_rq_retry").await?;
    println!("{} rollouts and as many pods replaced, with {retries} retries.", 2 * rounds);
    ensure!(retries > 0, "no call met a pod that was down");
    // The counters also have the verdicts of requests whose clients had gone.
    for (verdict, expected) in sent {
        let counted = mesh.stat(&format!("policy.p.verdict.{verdict}")).await?;
        println!("{verdict}: {counted}, of {expected} expected.");
        ensure!(counted == expected, "the count is wrong");
    }
    println!("Module memory: {} bytes after warm-up and after each round. Slots in use: 0.", warm.0);
    println!("Envoy's heap at the root: {} bytes after warm-up, and after each round {heaps:?}.", warm.1);
    // The first round fills pools and caches that the warm-up may not reach.
    let settled = if rounds > 1 { heaps[0] } else { warm.1 };
    ensure!(heaps[rounds - 1] <= settled + HEAP_SLACK, "Envoy's heap has grown");
    Ok(())
}
