//! Clients, applications and the network, as they act a plan out.

use crate::executor::{pause, until};
use crate::host::{Act, Headers};
use crate::mesh::{Direction, Leg, Mesh, Pod};
use crate::plan::Plan;
use safepar_runtime::monitor::Verdict;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

const ODD_BAGGAGE: [&str; 5] = ["synthetic", "name=Zo\u{eb}", "city=New York", "a=%zz,=", "safepar-000000=x;;"];

/// What happens to one call, besides what is planned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    None,
    /// Its caller stops waiting once it has arrived, and goes on at once.
    GivenUp,
    DeadReplica,
    /// Its first attempt answers 503 after this many rounds, and Envoy retries.
    FailsAfter(usize),
    /// It sends its headers before it makes its calls.
    Streams,
    GrpcWeb,
    /// It also puts a message with its baggage on a queue, for a consumer that makes a call.
    Enqueues,
}

/// What became of one call, in its last attempt.
#[derive(Debug, Default)]
pub struct Fate {
    pub seen: Cell<bool>,
    pub reached: Cell<bool>,
    /// Its application has made its last call.
    pub is_over: Cell<bool>,
    /// By some attempt.
    pub refused: Cell<bool>,
    /// A retry went to a sidecar that had seen the attempt before it make calls.
    pub repeated: Cell<bool>,
    /// The reply that its caller got, unless that was reset or given up.
    pub reply: RefCell<Option<Headers>>,
}

pub struct Request {
    pub plan: Plan,
    pub mishaps: Vec<Mishap>,
    pub fates: Vec<Fate>,
    pub is_valid: bool,
    pub is_preflight: bool,
    /// Pods that it has been at, to tell whether their pools ran short.
    pub pods: RefCell<Vec<Rc<Pod>>>,
    pub was_crowded: Cell<bool>,
    /// Something that an application must never see.
    pub leak: RefCell<Option<String>>,
    tasks: Cell<usize>,
}

/// An application's answer as it is being written.
#[derive(Default)]
struct Outbox {
    headers: RefCell<Option<Headers>>,
    is_done: Cell<bool>,
}

/// One call, as its caller makes it.
#[derive(Clone)]
struct Call {
    mesh: Rc<Mesh>,
    request: Rc<Request>,
    id: usize,
    /// The calls of its round, which it overlaps.
    round: Vec<usize>,
    is_given_up: Rc<Cell<bool>>,
}

impl Request {
    pub fn new(mesh: &Mesh) -> Self {
        let mut plan = mesh.world.random(Plan::new);
        let is_preflight = mesh.world.one_in(50);
        if is_preflight {
            plan.calls[0].rounds.clear();
        }
        let is_valid = is_preflight || plan.judge(|_| true).iter().all(|(run, _)| run.verdict != Verdict::Violated);
        let mishap = |id: usize| {
            let call = &plan.calls[id];
            // An overlap with a call that is given up, or with a stream, is forgiven if that ends while the other waits.
            let is_sequence = |(parent, _): (usize, _)| plan.calls[parent].rounds.iter().all(|round| round.len() == 1);
            let may_end_early = !plan.has_slipped || plan.ancestors(id).next().is_none_or(is_sequence);
            // Only these policies watch every call.
            let is_watched = is_valid && ["chain", "once", "tools"].contains(&plan.name(0));
            match mesh.world.random(|random| random.u8(..16)) {
                _ if call.lingers => Mishap::None,
                0 if id == 0 => Mishap::GivenUp,
                0..6 if id > 0 && !call.ok && call.rounds.is_empty() && may_end_early => Mishap::GivenUp,
                6 if id > 0 => Mishap::DeadReplica,
                7..10 if id > 0 && is_watched => {
                    Mishap::FailsAfter(mesh.world.random(|random| random.usize(..=call.rounds.len())))
                }
                10 | 11 if may_end_early => Mishap::Streams,
                12 if may_end_early => Mishap::GrpcWeb,
                13 => Mishap::Enqueues,
                _ => Mishap::None,
            }
        };
        let (mishaps, fates) = (0..plan.calls.len()).map(|id| (mishap(id), Fate::default())).unzip();
        let (pods, was_crowded, leak, tasks) = Default::default();
        Self { plan, mishaps, fates, is_valid, is_preflight, pods, was_crowded, leak, tasks }
    }

    /// Returns when all that it has set off is over.
    pub async fn play(self: &Rc<Self>, mesh: &Rc<Mesh>) {
        let mut headers = Headers::default().with(":method", if self.is_preflight { "OPTIONS" } else { "GET" });
        headers = headers.with("origin", "https://shop.example").with("access-control-request-method", "GET");
        headers = match mesh.world.random(|random| random.usize(..16)) {
            odd @ 0..5 => headers.with("baggage", ODD_BAGGAGE[odd]),
            5 => headers.with("baggage", (0..64).map(|n| format!("k{n}=v,")).collect::<String>()),
            _ => headers,
        };
        let call =
            Call { mesh: mesh.clone(), request: self.clone(), id: 0, round: Vec::new(), is_given_up: Rc::default() };
        let start = mesh.world.now_millis();
        call.make(None, headers).await;
        until(|| self.tasks.get() == 0).await;
        self.was_crowded.set(self.pods.borrow().iter().any(|pod| pod.last_short.get() >= start));
    }

    fn spawn(self: &Rc<Self>, mesh: &Mesh, task: impl Future<Output = ()> + 'static) -> Rc<Cell<bool>> {
        let (request, is_done) = (self.clone(), Rc::new(Cell::new(false)));
        request.tasks.update(|tasks| tasks + 1);
        let flag = is_done.clone();
        mesh.world.spawn(async move {
            task.await;
            flag.set(true);
            request.tasks.update(|tasks| tasks - 1);
        });
        is_done
    }

    fn inspect(&self, headers: &Headers) {
        let is_state = |name: &[u8]| name.starts_with(b"x-safepar-") && name.len() == "x-safepar-000000".len();
        if headers.0.iter().any(|(name, _)| is_state(name)) {
            self.leak.replace(Some(format!("state in {headers:?}")));
        }
    }
}

/// As a strict library forwards it: whole, or not at all.
fn forwarded(headers: &Headers) -> Headers {
    let is_member = |member: &[u8]| {
        member.iter().all(u8::is_ascii_graphic) && member.iter().position(|&byte| byte == b'=').is_some_and(|at| at > 0)
    };
    let is_valid = |baggage: &&[u8]| {
        baggage.split(|&byte| byte == b',').all(is_member) && baggage.split(|&byte| byte == b',').count() <= 64
    };
    let call = Headers::default().with(":method", "GET");
    headers.get("baggage").filter(is_valid).into_iter().fold(call, |call, baggage| call.with("baggage", baggage))
}

impl Call {
    fn fate(&self) -> &Fate {
        &self.request.fates[self.id]
    }

    fn mishap(&self) -> Mishap {
        self.request.mishaps[self.id]
    }

    /// The host that is asked for, and the one that the route leads to.
    fn hosts(&self) -> (&'static str, &'static str) {
        let is_leaf = self.request.plan.calls[self.id].rounds.is_empty();
        match self.request.plan.service(self.id) {
            _ if self.id == 0 => ("false-host", "front"),
            "catalog" => ("catalog", "catalog-v1"),
            "cache" if self.mesh.world.one_in(2) => ("cache-0.cache-headless", "cache-headless"),
            "other" if is_leaf && self.mishap() == Mishap::None => ("ship.com", "ship.com"),
            name => (name, name),
        }
    }

    /// Returns when the caller goes on.
    async fn make(self, caller: Option<Rc<Pod>>, headers: Headers) {
        let is_done = self.request.spawn(&self.mesh, self.clone().transport(caller, headers));
        if self.request.plan.calls[self.id].lingers {
            return until(|| self.fate().seen.get()).await;
        }
        until(|| is_done.get() || (self.mishap() == Mishap::GivenUp && self.fate().reached.get())).await;
        self.is_given_up.set(!is_done.get());
    }

    async fn transport(self, caller: Option<Rc<Pod>>, headers: Headers) {
        let (asked, routed) = self.hosts();
        let cluster =
            format!("outbound|80||{routed}{}", if routed.contains('.') { "" } else { ".shop.svc.cluster.local" });
        let request = &self.request.plan.calls[self.id].request;
        let mut headers = headers.with(":authority", asked).with(":path", &request.path);
        headers.0.extend(request.headers.iter().map(|(name, value)| (name.as_bytes().to_vec(), value.clone())));
        let leg = caller.map(|pod| self.mesh.open(&pod, Direction::Outbound, headers.clone(), &cluster));
        let sent = match &leg {
            Some(leg) => leg.request(|| self.fate().seen.set(true)).await,
            None => Ok(headers),
        };
        let reply = match sent {
            Ok(headers) => self.attempts(routed, headers, leg.as_ref()).await,
            Err(act) => self.refusal(act),
        };
        reply.iter().for_each(|reply| self.request.inspect(reply));
        self.fate().reply.replace(reply);
        if let Some(leg) = leg {
            leg.close().await;
        }
    }

    fn refusal(&self, act: Act) -> Option<Headers> {
        self.fate().refused.set(true);
        if let Act::Forbade(reply) = act { Some(reply) } else { None }
    }

    async fn attempts(&self, service: &str, headers: Headers, caller: Option<&Leg>) -> Option<Headers> {
        let Some(pod) = self.mesh.replica_of(service) else {
            self.request.inspect(&headers);
            self.fate().reached.set(true);
            until(|| self.round.iter().all(|&call| self.request.fates[call].seen.get())).await;
            return self.pass(caller, self.head(), true).await;
        };
        if let Mishap::FailsAfter(rounds) = self.mishap() {
            let first = self.mesh.replica_of(service)?;
            let made_calls = self
                .attempt(&first, headers.clone().with("x-envoy-attempt-count", "1"), None, Some(rounds))
                .await
                .is_some_and(|reply| rounds > 0 && reply.get(":status") == Some(b"503"));
            self.fate().repeated.set(made_calls && Rc::ptr_eq(&first, &pod));
            // Envoy backs off, and other requests come and go.
            for _ in 0..self.mesh.world.random(|random| random.u8(..100)) {
                pause().await;
            }
        }
        let is_retry = matches!(self.mishap(), Mishap::FailsAfter(_) | Mishap::DeadReplica);
        self.attempt(&pod, headers.with("x-envoy-attempt-count", if is_retry { "2" } else { "1" }), caller, None).await
    }

    /// Takes response headers through a filter, if there is one.
    async fn pass(&self, leg: Option<&Leg>, headers: Headers, is_last: bool) -> Option<Headers> {
        match leg {
            Some(leg) => leg.headers(headers, is_last).await.map_or_else(|act| self.refusal(act), Some),
            None => Some(headers),
        }
    }

    async fn attempt(
        &self,
        pod: &Rc<Pod>,
        headers: Headers,
        caller: Option<&Leg>,
        fails_after: Option<usize>,
    ) -> Option<Headers> {
        self.request.pods.borrow_mut().push(pod.clone());
        pod.occupied.update(|occupied| occupied + 1);
        if pod.occupied.get() > self.mesh.max_runs {
            pod.last_short.set(self.mesh.world.now_millis());
        }
        let leg = self.mesh.open(pod, Direction::Inbound, headers, "");
        let admitted = leg.request(|| {}).await;
        let reply = match admitted {
            Ok(headers) => {
                let outbox = Rc::new(Outbox::default());
                self.request.spawn(&self.mesh, self.clone().handle(pod.clone(), headers, outbox.clone(), fails_after));
                self.relay(&outbox, &leg, caller).await
            }
            Err(act) => self.pass(caller, self.refusal(act)?, true).await,
        };
        leg.close().await;
        pod.occupied.update(|occupied| occupied - u32::from(!self.is_given_up.get()));
        reply
    }

    /// Takes an application's answer through its own sidecar and its caller's.
    async fn relay(&self, outbox: &Outbox, callee: &Leg, caller: Option<&Leg>) -> Option<Headers> {
        until(|| outbox.headers.borrow().is_some() || self.is_given_up.get()).await;
        let head = outbox.headers.take()?;
        let has_body = head.get("content-type").is_some();
        let head = self.pass(Some(callee), head, !has_body).await?;
        let has_body = has_body && head.get("content-type").is_some();
        let head = self.pass(caller, head, !has_body).await?;
        if has_body {
            until(|| outbox.is_done.get()).await;
            let mut body = callee.body(&self.body()).await.map_err(|act| self.refusal(act)).ok()?;
            if let Some(caller) = caller {
                body = caller.body(&body).await.map_err(|act| self.refusal(act)).ok()?;
            }
            if body != self.body() {
                self.request.leak.replace(Some(format!("the body {}", body.escape_ascii())));
            }
        }
        Some(head)
    }

    fn head(&self) -> Headers {
        let head = Headers::default().with(":status", if self.request.plan.calls[self.id].ok { "200" } else { "500" });
        match self.mishap() {
            Mishap::Streams => head.with("content-type", "text/event-stream"),
            Mishap::GrpcWeb => head.with(":status", "200").with("content-type", "application/grpc-web+proto"),
            _ => head,
        }
    }

    fn body(&self) -> Vec<u8> {
        match (self.mishap(), self.request.plan.calls[self.id].ok) {
            (Mishap::GrpcWeb, true) => b"\0\0\0\0\x02\xf8i\x80\0\0\0\x0fgrpc-status:0\r\n".to_vec(),
            (Mishap::GrpcWeb, false) => b"\x80\0\0\0\x0fgrpc-status:7\r\n".to_vec(),
            _ => b"data: one\n\ndata: two\n\n".to_vec(),
        }
    }

    /// The application. It follows its plan whatever its calls answer.
    async fn handle(self, pod: Rc<Pod>, headers: Headers, outbox: Rc<Outbox>, fails_after: Option<usize>) {
        self.request.inspect(&headers);
        self.fate().reached.set(fails_after.is_none());
        if self.mishap() == Mishap::Streams {
            outbox.headers.replace(Some(self.head()));
        }
        for round in self.request.plan.calls[self.id].rounds.iter().take(fails_after.unwrap_or(usize::MAX)) {
            self.call_round(&pod, &forwarded(&headers), round).await;
        }
        if self.mishap() == Mishap::Enqueues && self.request.plan.name(self.id) != "other" {
            self.request.spawn(&self.mesh, self.clone().consume(forwarded(&headers)));
        }
        until(|| self.round.iter().all(|&call| self.request.fates[call].seen.get())).await;
        self.fate().is_over.set(true);
        if let Some((parent, _)) =
            self.request.plan.ancestors(self.id).next().filter(|_| self.request.plan.calls[self.id].lingers)
        {
            until(|| self.request.fates[parent].is_over.get()).await;
        }
        if !matches!(self.mishap(), Mishap::Streams | Mishap::GivenUp) {
            outbox
                .headers
                .replace(Some(fails_after.map_or(self.head(), |_| Headers::default().with(":status", "503"))));
        }
        outbox.is_done.set(true);
    }

    async fn call_round(&self, pod: &Rc<Pod>, headers: &Headers, round: &[usize]) {
        for fate in round.iter().map(|&id| &self.request.fates[id]) {
            fate.seen.set(false);
            fate.reached.set(false);
        }
        let mut calls = Vec::new();
        for &id in round {
            let call = Self { id, round: round.to_vec(), is_given_up: Rc::default(), ..self.clone() };
            calls.push(self.request.spawn(&self.mesh, call.make(Some(pod.clone()), headers.clone())));
            // In a round that the policy does not foresee, the order of the calls may matter.
            if self.request.plan.has_slipped {
                until(|| self.request.fates[id].seen.get()).await;
            }
        }
        until(|| calls.iter().all(|is_done| is_done.get())).await;
    }

    async fn consume(self, headers: Headers) {
        let consumer = self.mesh.replica_of("other").expect("the mesh has it");
        let leg =
            self.mesh.open(&consumer, Direction::Outbound, headers.with(":authority", "run").with(":path", "/"), "");
        if leg.request(|| {}).await.is_err() {
            self.request.leak.replace(Some("the refusal of a consumer's call".to_owned()));
        }
        leg.close().await;
    }
}
