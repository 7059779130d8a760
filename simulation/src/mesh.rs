//! Pods, their filters, and one stream's way through one of those.

use crate::executor::{World, pause, until};
use crate::host::{Act, Envoy, Headers, Process, Stream};
use crate::plan::{LARGER, PROGRAM};
use safepar_runtime::filter::Filter;
use safepar_runtime::filter::host::{Flow, StreamId};
use serde_json::json;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

const WORKERS: usize = 2;
const REPLICAS: usize = 2;
/// Each workload's Services. No workload is called what they are.
const WORKLOADS: [&[&str]; 12] = [
    &["front"],
    &["mid"],
    &["pay"],
    &["auth"],
    &["run"],
    &["ship"],
    &["cache-headless", "cache"],
    &["vault"],
    &["catalog-v1"],
    &["sign"],
    &["tool"],
    &["other"],
];

#[derive(Clone, Copy)]
pub enum Direction {
    Inbound,
    Outbound,
}

struct Worker {
    filter: RefCell<Filter>,
    envoy: Envoy,
}

pub struct Pod {
    services: &'static [&'static str],
    pub process: Rc<Process>,
    /// By direction and worker. A reload replaces them, and streams keep the one that they started in.
    filters: RefCell<[Vec<Rc<Worker>>; 2]>,
    /// Requests that may hold a slot: those that are live, and those that were abandoned.
    pub occupied: Cell<u32>,
    /// When those were last more than the pool holds.
    pub last_short: Cell<u64>,
}

pub struct Mesh {
    pub world: Rc<World>,
    pub pods: Vec<Rc<Pod>>,
    pub denies: bool,
    pub max_runs: u32,
    streams: Cell<StreamId>,
}

fn listing(services: &[&str]) -> Vec<u8> {
    services.iter().flat_map(|name| format!("{name}.shop.svc.cluster.local ").into_bytes()).collect()
}

impl Mesh {
    pub fn new(seed: u64) -> Self {
        let world = Rc::new(World::new(seed));
        let pod = |services: &'static [&'static str]| {
            let (shared, metrics, log) = Default::default();
            let workload = format!("release-{}-api", services[0]);
            let process =
                Rc::new(Process { world: world.clone(), workload, services: listing(services), shared, metrics, log });
            Rc::new(Pod {
                services,
                process,
                filters: RefCell::default(),
                occupied: Cell::new(0),
                last_short: Cell::new(0),
            })
        };
        let pods = WORKLOADS.into_iter().flat_map(|services| [services; REPLICAS]).map(pod).collect();
        let (denies, max_runs) = (world.one_in(2), if world.one_in(2) { 4 } else { 512 });
        let mesh = Self { world, pods, denies, max_runs, streams: Cell::new(0) };
        for pod in &mesh.pods {
            [Direction::Inbound, Direction::Outbound].into_iter().for_each(|direction| mesh.load(pod, direction));
        }
        mesh
    }

    fn load(&self, pod: &Pod, direction: Direction) {
        let rules = if self.world.one_in(2) { PROGRAM.with(|program| program.rules) } else { *LARGER };
        let settings = json!({
            "direction": (["inbound", "outbound"][direction as usize]),
            "mode": { "*": "enforce", "unrelated": "audit" },
            "key": "a key for the simulation",
            "on_inconclusive": if self.denies { "deny" } else { "allow" },
            "max_runs": self.max_runs,
            "verdict_header": true,
        });
        let worker = |_| {
            let envoy = Envoy { process: pod.process.clone(), streams: RefCell::default(), current: Cell::new(0) };
            let filter = Filter::new(&envoy, "day", rules, settings.to_string().as_bytes()).expect("the filter loads");
            Rc::new(Worker { filter: RefCell::new(filter), envoy })
        };
        pod.filters.borrow_mut()[direction as usize] = (0..WORKERS).map(worker).collect();
    }

    pub fn reload_some_filter(&self) {
        let pod = &self.pods[self.world.random(|random| random.usize(..self.pods.len()))];
        self.load(pod, if self.world.one_in(2) { Direction::Inbound } else { Direction::Outbound });
    }

    /// `None` for a host outside the mesh.
    pub fn replica_of(&self, service: &str) -> Option<Rc<Pod>> {
        let first = self.pods.iter().position(|pod| pod.services.contains(&service))?;
        Some(self.pods[first + self.world.random(|random| random.usize(..REPLICAS))].clone())
    }

    pub fn open(&self, pod: &Pod, direction: Direction, request: Headers, cluster: &str) -> Leg {
        let worker =
            pod.filters.borrow()[direction as usize][self.world.random(|random| random.usize(..WORKERS))].clone();
        let id = self.streams.replace(self.streams.get() + 1);
        worker
            .envoy
            .streams
            .borrow_mut()
            .insert(id, Stream { request, cluster: cluster.to_owned(), ..Stream::default() });
        Leg { worker, id }
    }

    /// The sum of the metrics whose names have this part.
    pub fn metric(&self, part: &str) -> i64 {
        let of_pod = |pod: &Rc<Pod>| -> i64 {
            pod.process.metrics.borrow().iter().filter(|(name, _)| name.contains(part)).map(|(_, value)| value).sum()
        };
        self.pods.iter().map(of_pod).sum()
    }
}

/// One stream in one filter. Each event fails with what the filter did instead of passing it on.
pub struct Leg {
    worker: Rc<Worker>,
    id: StreamId,
}

impl Leg {
    async fn enter<T>(&self, event: impl FnOnce(&mut Filter, &Envoy) -> T) -> T {
        until(|| self.worker.filter.try_borrow_mut().is_ok()).await;
        self.worker.envoy.current.set(self.id);
        event(&mut self.worker.filter.borrow_mut(), &self.worker.envoy)
    }

    async fn settle(&self, mut flow: Flow) -> Result<(), Act> {
        while flow == Flow::Hold {
            (flow, _) = self.enter(|filter, envoy| filter.on_wake(envoy, self.id)).await;
        }
        let act = self.worker.envoy.stream(self.id).act.take();
        assert_eq!(act.is_some(), flow == Flow::Stop, "a stream stops only if it is answered or reset");
        act.map_or(Ok(()), Err)
    }

    /// `seen` is called once the filter has had its first look.
    pub async fn request(&self, seen: impl FnOnce()) -> Result<Headers, Act> {
        let flow = self.enter(|filter, envoy| filter.on_request(envoy, self.id)).await;
        seen();
        match self.settle(flow).await {
            Ok(()) => Ok(self.worker.envoy.stream(self.id).request.clone()),
            // A refusal of the request passes through the filter that made it.
            Err(Act::Forbade(reply)) => Err(self.headers(reply, true).await.map_or_else(|act| act, Act::Forbade)),
            Err(act) => Err(act),
        }
    }

    pub async fn headers(&self, headers: Headers, is_last: bool) -> Result<Headers, Act> {
        self.worker.envoy.stream(self.id).response = headers;
        self.settle(self.enter(|filter, envoy| filter.on_response_headers(envoy, self.id, is_last)).await).await?;
        Ok(self.worker.envoy.stream(self.id).response.clone())
    }

    /// Passes a body in chunks that are cut at random, and then its end.
    pub async fn body(&self, body: &[u8]) -> Result<Vec<u8>, Act> {
        let (mut passed, size) = (Vec::new(), self.worker.envoy.process.world.random(|random| random.usize(1..200)));
        for chunk in body.chunks(size).chain([&[][..]]) {
            self.worker.envoy.stream(self.id).body.extend(chunk);
            let size = self.worker.envoy.stream(self.id).body.len();
            let flow =
                self.enter(|filter, envoy| filter.on_response_body(envoy, self.id, || size, chunk.is_empty())).await;
            if flow == Flow::Stop && self.worker.envoy.stream(self.id).act.is_none() {
                continue;
            }
            self.settle(flow).await?;
            passed.append(&mut self.worker.envoy.stream(self.id).body);
        }
        Ok(passed)
    }

    pub async fn close(self) {
        pause().await;
        self.enter(|filter, envoy| filter.on_delete(envoy, self.id)).await;
        self.worker.envoy.streams.borrow_mut().remove(&self.id);
    }
}
