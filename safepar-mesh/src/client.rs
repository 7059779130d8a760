//! An HTTP client that dials one port on loopback, whatever host a request names.

use crate::Reply;
use anyhow::Result;
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper_util::client::legacy;
use hyper_util::rt::{TokioExecutor, TokioIo};
use std::io;
use std::net::Ipv4Addr;
use std::pin::Pin;
use std::task::{Context, Poll};
use tokio::net::TcpStream;
use tokio::sync::watch;

#[derive(Clone)]
struct Loopback(u16);

impl tower_service::Service<hyper::Uri> for Loopback {
    type Response = TokioIo<TcpStream>;
    type Error = io::Error;
    type Future = Pin<Box<dyn Future<Output = io::Result<Self::Response>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: hyper::Uri) -> Self::Future {
        let port = self.0;
        Box::pin(async move {
            let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
            stream.set_nodelay(true)?;
            Ok(TokioIo::new(stream))
        })
    }
}

#[derive(Clone)]
pub struct Client(legacy::Client<Loopback, Full<Bytes>>);

impl Client {
    pub fn new(port: u16, http2: bool) -> Self {
        Self(legacy::Client::builder(TokioExecutor::new()).http2_only(http2).build(Loopback(port)))
    }

    pub async fn fetch(self, request: hyper::Request<Full<Bytes>>) -> Result<Reply> {
        self.fetch_showing(request, watch::Sender::default()).await
    }

    /// `progress` has the body so far, once the headers have come.
    pub async fn fetch_showing(
        self,
        request: hyper::Request<Full<Bytes>>,
        progress: watch::Sender<Option<Vec<u8>>>,
    ) -> Result<Reply> {
        let (head, mut body) = self.0.request(request).await?.into_parts();
        progress.send_replace(Some(Vec::new()));
        while let Some(frame) = body.frame().await {
            let data = frame?.into_data().unwrap_or_default();
            progress.send_modify(|body| body.get_or_insert_default().extend_from_slice(&data));
        }
        let body = progress.borrow().clone().unwrap_or_default();
        Ok(Reply { status: head.status.as_u16(), headers: head.headers, body: body.into() })
    }
}
