//! Takes requests off the network within a fixed budget, and hands each to the one task that judges.

use super::otlp::{Body, MAX_REQUEST_BYTES, Protocol, Refusal, plain_response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::service::service_fn;
use hyper::{Method, Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use safepar_traces::live::Encoding;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc, oneshot};

/// Of all the bodies that are being read.
const BUDGET_BYTES: usize = 4 * MAX_REQUEST_BYTES;
const MAX_CONNECTIONS: usize = 900;
/// For a request's headers, and for its body.
const PATIENCE: Duration = Duration::from_secs(30);

pub enum Work {
    Export(Protocol, Parts, Vec<u8>, oneshot::Sender<Result<(), Refusal>>),
    /// It is only to be counted.
    Refused(Refusal),
    Metrics(oneshot::Sender<String>),
}

#[derive(Clone)]
pub struct Server {
    work: mpsc::Sender<Work>,
    bytes: Arc<Semaphore>,
    connections: Arc<Semaphore>,
}

impl Server {
    pub fn new() -> (Self, mpsc::Receiver<Work>) {
        let (work, receiver) = mpsc::channel(16);
        let [bytes, connections] = [BUDGET_BYTES, MAX_CONNECTIONS].map(|permits| Arc::new(Semaphore::new(permits)));
        (Self { work, bytes, connections }, receiver)
    }

    pub async fn serve(self, listener: TcpListener) {
        while let Ok(permit) = self.connections.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                // It is out of files, until a connection ends.
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            stream.set_nodelay(true).ok();
            let server = self.clone();
            tokio::spawn(async move {
                let mut builder = auto::Builder::new(TokioExecutor::new());
                builder.http1().timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(64 << 10);
                builder.http2().max_concurrent_streams(32);
                builder
                    .serve_connection(TokioIo::new(stream), service_fn(|request| server.clone().respond(request)))
                    .await
                    .ok();
                drop(permit);
            });
        }
    }

    /// `None` if the judge has stopped.
    async fn ask<T>(&self, work: impl FnOnce(oneshot::Sender<T>) -> Work) -> Option<T> {
        let (sender, answer) = oneshot::channel();
        self.work.send(work(sender)).await.ok()?;
        answer.await.ok()
    }

    async fn respond(self, request: Request<Incoming>) -> Result<Response<Body>, Infallible> {
        let (head, mut body) = request.into_parts();
        if head.method == Method::GET && head.uri.path() == "/metrics" {
            return Ok(plain_response(
                "text/plain; version=0.0.4",
                self.ask(Work::Metrics).await.unwrap_or_default().into(),
            ));
        }
        let protocol = Protocol::of(&head);
        let result = self.export(protocol, head, &mut body).await;
        // A sender that is still writing would see a broken connection in place of the refusal.
        tokio::spawn(tokio::time::timeout(PATIENCE, async move { while let Some(Ok(_)) = body.frame().await {} }));
        Ok(protocol.unwrap_or(Protocol::Http(Encoding::Json)).response(result))
    }

    async fn export(&self, protocol: Option<Protocol>, head: Parts, body: &mut Incoming) -> Result<(), Refusal> {
        if !Protocol::has_traces(&head)? {
            return Ok(());
        }
        let unsupported = || {
            Refusal::Unsupported(
                "the content type is not application/x-protobuf, application/json or application/grpc".to_owned(),
            )
        };
        let read = async { self.read(protocol.ok_or_else(unsupported)?, &head, body).await };
        match tokio::time::timeout(PATIENCE, read).await.unwrap_or(Err(Refusal::Busy)) {
            Ok((protocol, bytes, _budget)) => {
                self.ask(|answer| Work::Export(protocol, head, bytes, answer)).await.unwrap_or(Err(Refusal::Busy))
            }
            Err(refusal) => {
                self.work.send(Work::Refused(refusal.clone())).await.ok();
                Err(refusal)
            }
        }
    }

    async fn read(
        &self,
        protocol: Protocol,
        head: &Parts,
        body: &mut Incoming,
    ) -> Result<(Protocol, Vec<u8>, SemaphorePermit<'_>), Refusal> {
        let take = |bytes: usize| self.bytes.try_acquire_many(bytes as u32).map_err(|_| Refusal::Busy);
        let (mut bytes, mut budget) = (Vec::new(), take(0)?);
        while protocol.announced(head, &bytes).max(bytes.len().saturating_sub(5)) <= MAX_REQUEST_BYTES {
            let Some(frame) = body.frame().await else { return Ok((protocol, bytes, budget)) };
            let data = frame
                .map_err(|error| Refusal::Malformed(format!("the body broke off: {error}")))?
                .into_data()
                .unwrap_or_default();
            budget.merge(take(data.len())?);
            bytes.extend_from_slice(&data);
        }
        Err(Refusal::TooLarge)
    }
}
