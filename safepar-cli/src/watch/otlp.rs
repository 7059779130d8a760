//! OTLP on the wire, over HTTP and over gRPC. One port takes both.

use flate2::read::MultiGzDecoder;
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::header::{CONTENT_ENCODING, CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use hyper::http::request::Parts;
use hyper::{HeaderMap, Method, Response, StatusCode};
use prost::Message;
use safepar_traces::live::Encoding;
use std::convert::Infallible;
use std::io::Read;

/// Of a request, compressed or not. The Collector's own limit over HTTP is the same.
pub const MAX_REQUEST_BYTES: usize = 20 << 20;

pub type Body = BoxBody<Bytes, Infallible>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http(Encoding),
    Grpc,
}

#[derive(Clone)]
pub enum Refusal {
    NotFound,
    WrongMethod,
    Unsupported(String),
    Malformed(String),
    TooLarge,
    /// The only one that a sender retries.
    Busy,
}

/// `google.rpc.Status`.
#[derive(Message)]
struct RpcStatus {
    #[prost(int32, tag = "1")]
    code: i32,
    #[prost(string, tag = "2")]
    message: String,
}

fn header<'a>(head: &'a Parts, name: &str) -> &'a str {
    head.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

fn decompress(encoding: &str, bytes: Vec<u8>) -> Result<Vec<u8>, Refusal> {
    let malformed = |error| Refusal::Malformed(format!("the body is not {encoding}: {error}"));
    let reader: Box<dyn Read> = match encoding.to_ascii_lowercase().as_str() {
        "" | "identity" => return Ok(bytes),
        "gzip" => Box::new(MultiGzDecoder::new(&bytes[..])),
        "deflate" => Box::new(flate2::read::ZlibDecoder::new(&bytes[..])),
        "zstd" => Box::new(zstd::Decoder::new(&bytes[..]).map_err(malformed)?),
        _ => return Err(Refusal::Unsupported(format!("the encoding `{encoding}` is not gzip, deflate or zstd"))),
    };
    let mut plain = Vec::new();
    reader.take(MAX_REQUEST_BYTES as u64 + 1).read_to_end(&mut plain).map_err(malformed)?;
    if plain.len() > MAX_REQUEST_BYTES { Err(Refusal::TooLarge) } else { Ok(plain) }
}

impl Protocol {
    /// `None` if its content type is none of OTLP's.
    pub fn of(head: &Parts) -> Option<Self> {
        match header(head, CONTENT_TYPE.as_str()).split(';').next()?.trim().to_ascii_lowercase().as_str() {
            "application/grpc" | "application/grpc+proto" => Some(Self::Grpc),
            "application/x-protobuf" | "application/protobuf" => Some(Self::Http(Encoding::Protobuf)),
            "application/json" => Some(Self::Http(Encoding::Json)),
            _ => None,
        }
    }

    /// Whether a request has traces. An SDK sends its metrics and logs to the same endpoint, and those are dropped.
    pub fn has_traces(head: &Parts) -> Result<bool, Refusal> {
        let service =
            head.uri.path().strip_prefix("/opentelemetry.proto.collector.").filter(|rest| rest.ends_with("/Export"));
        let has_traces = match service.and_then(|rest| rest.split('.').next()).or(head.uri.path().strip_prefix("/v1/"))
        {
            Some("trace" | "traces") => true,
            Some("metrics" | "logs") => false,
            _ => return Err(Refusal::NotFound),
        };
        if head.method == Method::POST { Ok(has_traces) } else { Err(Refusal::WrongMethod) }
    }

    /// The length that a request announces, in its headers or at the start of its body.
    pub fn announced(self, head: &Parts, body: &[u8]) -> usize {
        match (self, body) {
            (Self::Grpc, &[_, a, b, c, d, ..]) => u32::from_be_bytes([a, b, c, d]) as usize,
            _ => header(head, "content-length").parse().unwrap_or(0),
        }
    }

    pub fn message(self, head: &Parts, mut body: Vec<u8>) -> Result<(Encoding, Vec<u8>), Refusal> {
        if let Self::Http(encoding) = self {
            return Ok((encoding, decompress(header(head, CONTENT_ENCODING.as_str()), body)?));
        }
        if body.len() != self.announced(head, &body) + 5 {
            return Err(Refusal::Malformed("the body is not one gRPC message".to_owned()));
        }
        let is_compressed = body.drain(..5).next() == Some(1);
        Ok((Encoding::Protobuf, decompress(if is_compressed { header(head, "grpc-encoding") } else { "" }, body)?))
    }

    pub fn response(self, result: Result<(), Refusal>) -> Response<Body> {
        let (status, code, message) =
            result.as_ref().err().map_or((StatusCode::OK, 0, String::new()), Refusal::describe);
        let (content_type, body) = match (self, code) {
            (Self::Grpc, _) => return grpc_response(code, &message),
            (Self::Http(Encoding::Json), 0) => ("application/json", b"{}".to_vec()),
            (Self::Http(Encoding::Json), _) => {
                ("application/json", serde_json::json!({ "code": code, "message": message }).to_string().into())
            }
            (Self::Http(Encoding::Protobuf), _) => {
                ("application/x-protobuf", RpcStatus { code, message }.encode_to_vec())
            }
        };
        let mut response = plain_response(content_type, body);
        *response.status_mut() = status;
        response
            .headers_mut()
            .extend(matches!(result, Err(Refusal::Busy)).then(|| (RETRY_AFTER, HeaderValue::from(1))));
        response
    }
}

impl Refusal {
    /// Its HTTP status, its gRPC status, and its words.
    pub fn describe(&self) -> (StatusCode, i32, String) {
        const INVALID_ARGUMENT: i32 = 3;
        const RESOURCE_EXHAUSTED: i32 = 8;
        const UNIMPLEMENTED: i32 = 12;
        const UNAVAILABLE: i32 = 14;
        match self {
            Self::NotFound => {
                (StatusCode::NOT_FOUND, UNIMPLEMENTED, "spans go to /v1/traces, and metrics are at /metrics".to_owned())
            }
            Self::WrongMethod => (StatusCode::METHOD_NOT_ALLOWED, UNIMPLEMENTED, "an export is a POST".to_owned()),
            Self::Unsupported(what) => (StatusCode::UNSUPPORTED_MEDIA_TYPE, UNIMPLEMENTED, what.clone()),
            Self::Malformed(what) => (StatusCode::BAD_REQUEST, INVALID_ARGUMENT, what.clone()),
            Self::TooLarge => {
                let message = format!(
                    "the request is larger than {} MiB, which is the limit: send smaller batches",
                    MAX_REQUEST_BYTES >> 20
                );
                (StatusCode::PAYLOAD_TOO_LARGE, RESOURCE_EXHAUSTED, message)
            }
            Self::Busy => (
                StatusCode::SERVICE_UNAVAILABLE,
                UNAVAILABLE,
                "too many spans are waiting: try again, or raise --max-spans".to_owned(),
            ),
        }
    }
}

pub fn plain_response(content_type: &'static str, body: Vec<u8>) -> Response<Body> {
    let mut response = Response::new(Full::new(body.into()).boxed());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

fn grpc_response(code: i32, message: &str) -> Response<Body> {
    const EMPTY_MESSAGE: [u8; 5] = [0; 5];
    let escape = |byte: u8| {
        if matches!(byte, b' '..=b'~') && byte != b'%' { char::from(byte).to_string() } else { format!("%{byte:02X}") }
    };
    let mut trailers = HeaderMap::new();
    trailers.insert("grpc-status", code.into());
    if let Ok(message) = HeaderValue::try_from(message.bytes().map(escape).collect::<String>()) {
        trailers.insert("grpc-message", message);
    }
    let mut response = plain_response("application/grpc", if code == 0 { EMPTY_MESSAGE.to_vec() } else { Vec::new() });
    response.headers_mut().insert("grpc-accept-encoding", HeaderValue::from_static("gzip,deflate,zstd"));
    response.map(|body| body.with_trailers(std::future::ready(Some(Ok(trailers)))).boxed())
}
