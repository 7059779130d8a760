//! Both ends of one scripted call. A scripted service hands each request to whoever sent it, who decides what the
//! service calls and when it answers.

use crate::client::Client;
use crate::patiently;
use anyhow::{Context, Result};
use http_body_util::{BodyExt, Either, Full, channel};
use hyper::body::{Bytes, Incoming};
use hyper::{HeaderMap, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use safepar_compiler::execution;
use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{JoinHandle, JoinSet};

/// Tells a scripted service which call of a script a request is.
const CALL_HEADER: &str = "x-script-call";

#[derive(Clone, Debug)]
pub struct Request {
    pub service: String,
    /// In place of the service's name.
    pub authority: Option<String>,
    pub method: String,
    pub path: String,
    pub headers: Vec<(String, Vec<u8>)>,
    pub body: Bytes,
    pub http2: bool,
    /// The caller does not forward its context.
    pub drops_context: bool,
}

impl Request {
    pub fn to(service: &str) -> Self {
        let (method, path) = ("GET".to_owned(), "/".to_owned());
        Self {
            service: service.to_owned(),
            authority: None,
            method,
            path,
            headers: Vec::new(),
            body: Bytes::new(),
            http2: false,
            drops_context: false,
        }
    }

    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.push((name.to_owned(), value.as_ref().to_vec()));
        self
    }
}

impl From<execution::Request> for Request {
    fn from(request: execution::Request) -> Self {
        let headers = request.headers.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
        Self { method: request.method.to_owned(), path: request.path, headers, ..Self::to(&request.host) }
    }
}

#[derive(Clone, Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl From<u16> for Reply {
    fn from(status: u16) -> Self {
        Self { status, headers: HeaderMap::new(), body: Bytes::from_static(b"from the service") }
    }
}

impl Reply {
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Result<Self> {
        self.headers.append(hyper::header::HeaderName::try_from(name)?, value.as_ref().try_into()?);
        Ok(self)
    }

    /// The `x-safepar-verdict` header, or nothing.
    pub fn verdicts(&self) -> &str {
        self.headers.get("x-safepar-verdict").and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    pub fn verdict(&self, policy: &str) -> Option<&str> {
        self.verdicts().split(',').find_map(|member| member.trim().strip_prefix(policy)?.strip_prefix('='))
    }
}

type Body = Either<Full<Bytes>, channel::Channel<Bytes>>;

/// The body of an answer whose headers have gone. Dropping it ends the answer.
pub struct Stream(channel::Sender<Bytes>);

impl Stream {
    pub async fn send(&mut self, data: impl AsRef<[u8]>) -> Result<()> {
        let sending = self.0.send_data(Bytes::copy_from_slice(data.as_ref()));
        patiently("room in a stream", sending).await?.context("the stream was reset")
    }
}

/// A request as its service got it, not yet answered.
pub struct Visit {
    pub service: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    respond: Option<oneshot::Sender<hyper::Response<Body>>>,
}

impl Visit {
    /// The visit can still make calls afterwards, as a service can.
    pub fn answer(&mut self, reply: impl Into<Reply>) {
        let reply = reply.into();
        self.respond(Either::Left(Full::new(reply.body.clone())), reply);
    }

    /// Sends the reply's status and headers, and leaves the body to the caller.
    pub fn stream(&mut self, reply: Reply) -> Stream {
        let (sender, body) = channel::Channel::new(1);
        self.respond(Either::Right(body), reply);
        Stream(sender)
    }

    fn respond(&mut self, body: Body, head: Reply) {
        // With no response the service fails, which is also what a status that HTTP lacks comes to.
        if let (Some(respond), Ok(status)) = (self.respond.take(), head.status.try_into()) {
            let mut response = hyper::Response::new(body);
            (*response.status_mut(), *response.headers_mut()) = (status, head.headers);
            respond.send(response).ok();
        }
    }

    /// Waits until the sidecar has given the request up.
    pub async fn abandoned(&mut self) -> Result<()> {
        patiently(
            "the request to be abandoned",
            self.respond.as_mut().context("the request has been answered")?.closed(),
        )
        .await
    }
}

type Arrivals = Arc<Mutex<HashMap<usize, mpsc::UnboundedSender<Visit>>>>;

/// A request as its caller has it. Dropping it aborts the request.
pub struct Exchange {
    id: usize,
    registry: Arrivals,
    arrivals: mpsc::UnboundedReceiver<Visit>,
    task: JoinHandle<Result<Reply>>,
    progress: watch::Receiver<Option<Vec<u8>>>,
    reply: Option<Reply>,
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.task.abort();
        self.registry.lock().unwrap_or_else(PoisonError::into_inner).remove(&self.id);
    }
}

impl Exchange {
    /// The next time that the request reaches a service, or `None` if it is answered first.
    pub async fn arrival(&mut self) -> Result<Option<Visit>> {
        if self.reply.is_some() {
            return Ok(None);
        }
        let first = async {
            tokio::select! {
                biased;
                visit = self.arrivals.recv() => Ok(visit),
                reply = &mut self.task => reply?.map(|reply| self.reply = Some(reply)).map(|()| None),
            }
        };
        patiently("a request to arrive", first).await?
    }

    /// The body so far, once the headers and at least this much of it have come.
    pub async fn received(&mut self, bytes: usize) -> Result<Vec<u8>> {
        let enough = self.progress.wait_for(|body| body.as_ref().is_some_and(|body| body.len() >= bytes));
        let body = patiently("part of an answer", enough).await?.context("the answer ended early")?;
        Ok(body.clone().unwrap_or_default())
    }

    pub async fn reply(self) -> Result<Reply> {
        self.ending().await?
    }

    /// The inner error is that of an answer that broke off, as after a reset.
    pub async fn ending(mut self) -> Result<Result<Reply>> {
        match self.reply.take() {
            Some(reply) => Ok(Ok(reply)),
            None => Ok(patiently("an answer", &mut self.task).await??),
        }
    }
}

/// Sends requests, and serves the scripted services that they reach.
pub(crate) struct Switchboard {
    arrivals: Arrivals,
    next: AtomicUsize,
    /// By port, and by lane: 0 is HTTP/1.1, and each other is one HTTP/2 connection, which reaches one worker.
    clients: Mutex<HashMap<(u16, usize), Client>>,
    servers: JoinSet<()>,
}

impl Switchboard {
    pub fn new() -> Self {
        Self {
            arrivals: Arrivals::default(),
            next: AtomicUsize::new(0),
            clients: Mutex::default(),
            servers: JoinSet::new(),
        }
    }

    /// Forgets all connections, as after a sidecar has gone.
    pub fn reconnect(&mut self) {
        self.clients = Mutex::default();
    }

    pub fn send<'a>(
        &self,
        port: u16,
        request: &'a Request,
        context: impl Iterator<Item = (&'a str, &'a [u8])>,
    ) -> Result<Exchange> {
        let id = self.next.fetch_add(1, Ordering::Relaxed);
        let authority = request.authority.as_ref().unwrap_or(&request.service);
        let mut message = hyper::Request::builder().method(request.method.as_str()).header(CALL_HEADER, id);
        message = message.uri(format!("http://{authority}{}", request.path));
        for (name, value) in context.chain(request.headers.iter().map(|(name, value)| (name.as_str(), &value[..]))) {
            message = message.header(name, value);
        }
        let lane = if request.http2 { 1 + id % 4 } else { 0 };
        let mut clients = self.clients.lock().unwrap_or_else(PoisonError::into_inner);
        let client = clients.entry((port, lane)).or_insert_with(|| Client::new(port, request.http2)).clone();
        let message = message
            .body(Full::new(request.body.clone()))
            .with_context(|| format!("cannot make a request to `{authority}`"))?;
        let (sender, arrivals) = mpsc::unbounded_channel();
        self.arrivals.lock().unwrap_or_else(PoisonError::into_inner).insert(id, sender);
        let (shown, progress) = watch::channel(None);
        Ok(Exchange {
            id,
            registry: self.arrivals.clone(),
            arrivals,
            task: tokio::spawn(client.fetch_showing(message, shown)),
            progress,
            reply: None,
        })
    }

    pub fn serve(&mut self, service: &str, listener: TcpListener) {
        let (service, arrivals) = (Arc::<str>::from(service), self.arrivals.clone());
        self.servers.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                stream.set_nodelay(true).ok();
                let (service, arrivals) = (service.clone(), arrivals.clone());
                connections.spawn(async move {
                    let mut server = auto::Builder::new(TokioExecutor::new());
                    server.http2().max_concurrent_streams(None).max_header_list_size(1 << 20);
                    let handler = service_fn(|request| hand_over(service.clone(), arrivals.clone(), request));
                    server.serve_connection(TokioIo::new(stream), handler).await.ok();
                });
            }
        });
    }
}

async fn hand_over(
    service: Arc<str>,
    arrivals: Arrivals,
    request: hyper::Request<Incoming>,
) -> Result<hyper::Response<Body>> {
    let (head, body) = request.into_parts();
    let id: usize = head.headers.get(CALL_HEADER).context("no script sent this request")?.to_str()?.parse()?;
    let (respond, answer) = oneshot::channel();
    let visit = Visit {
        service: service.to_string(),
        headers: head.headers,
        body: body.collect().await?.to_bytes(),
        respond: Some(respond),
    };
    arrivals.lock().unwrap_or_else(PoisonError::into_inner).get(&id).map(|sender| sender.send(visit).ok());
    Ok(answer.await?)
}
