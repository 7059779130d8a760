//! The body of a streaming call goes on until its response ends.

use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::{Options, Service, Stream};

const EVENTS: &str = "text/event-stream; charset=utf-8";
const MODES: [(&str, bool); 4] = [("enforce", false), ("enforce", true), ("audit", false), ("audit", true)];

/// An answer whose headers have reached its caller.
struct Streaming {
    open: Open,
    stream: Stream,
    sent: Vec<u8>,
}

impl Streaming {
    async fn start(mesh: &Mesh, caller: Option<&Visit>, request: Request, content_type: &str) -> Result<Self> {
        let mut open = Open::start(mesh, caller, &request).await?;
        let stream = open.visit.stream(Reply::from(200).header("content-type", content_type)?);
        let mut streaming = Self { open, stream, sent: Vec::new() };
        streaming.event(b"data: thinking\n\n").await?;
        Ok(streaming)
    }

    /// It must arrive whole before anything more is sent.
    async fn event(&mut self, event: &[u8]) -> Result<()> {
        self.sent.extend_from_slice(event);
        self.stream.send(event).await?;
        assert!(self.open.exchange.received(self.sent.len()).await? == self.sent, "the body was changed");
        Ok(())
    }

    async fn call(&mut self, mesh: &Mesh, service: &str) -> Result<u16> {
        let status = call(mesh, Some(&self.open.visit), &Request::to(service)).await?;
        self.event(format!("data: {status}\n\n").as_bytes()).await.map(|()| status)
    }

    /// Whether the caller saw it end well, and not with a reset.
    async fn end(self) -> Result<bool> {
        drop(self.stream);
        let Ok(reply) = self.open.exchange.ending().await? else { return Ok(false) };
        assert!(reply.status == 200 && reply.body == self.sent, "the answer was changed");
        assert_eq!(state_header(&reply.headers), None);
        Ok(true)
    }
}

#[tokio::test]
async fn a_streaming_root_is_judged_at_its_end_and_its_calls_as_they_come() -> Result<()> {
    for (mode, http2) in MODES {
        let mesh = mesh(&everyday()?, "front mid leaf", &settings(mode, json!({}))).await?;
        let (audit, start) =
            (mode == "audit", || Streaming::start(&mesh, None, Request { http2, ..front("/guarded") }, EVENTS));
        let mut valid = start().await?;
        assert_eq!([valid.call(&mesh, "leaf").await?, valid.call(&mesh, "mid").await?], [200, 200]);
        assert!(valid.end().await?);

        let mut incomplete = start().await?;
        assert_eq!(incomplete.call(&mesh, "leaf").await?, 200);
        assert_eq!(incomplete.end().await?, audit);

        let mut early = start().await?;
        assert_eq!(early.call(&mesh, "mid").await?, if audit { 200 } else { 403 });
        assert_eq!(early.end().await?, audit);
        for (verdict, count) in [("accepted", 1), ("violated", 2), ("inconclusive", 0)] {
            counts(&mesh, &format!("guarded.verdict.{verdict}"), count).await?;
        }
        pool_empties(&mesh).await?;
    }
    Ok(())
}

/// `mid` streams and calls `leaf` so often. Returns whether the last call passed, and whether the stream ended well.
async fn stream_mid(mesh: &Mesh, root: &Open, http2: bool, calls: usize) -> Result<(bool, bool)> {
    let mut mid = Streaming::start(mesh, Some(&root.visit), Request { http2, ..Request::to("mid") }, EVENTS).await?;
    let mut status = 200;
    for _ in 0..calls {
        status = mid.call(mesh, "leaf").await?;
    }
    Ok((status == 200, mid.end().await?))
}

#[tokio::test]
async fn a_streaming_callee_gives_its_root_an_exact_verdict() -> Result<()> {
    for (mode, http2) in MODES {
        let mesh = mesh(&assorted()?, "front mid leaf", &settings(mode, json!({}))).await?;
        let (audit, refused) = (mode == "audit", if mode == "audit" { 200 } else { 403 });
        for (policy, streams, verdict) in [
            ("chain", &[(1, (true, true))][..], "accepted"),
            ("chain", &[(0, (true, audit))], "violated"),
            ("chain", &[(2, (audit, audit))], "violated"),
            // An open block may ignore a branch, so nothing in one is refused.
            ("soft", &[(0, (true, true)), (1, (true, true))], "accepted"),
            ("soft", &[(0, (true, true)), (2, (true, true))], "violated"),
        ] {
            let root = Open::start(&mesh, None, &front(&format!("/{policy}"))).await?;
            for &(calls, expected) in streams {
                assert_eq!(stream_mid(&mesh, &root, http2, calls).await?, expected, "{mode} {http2} {policy} {calls}");
            }
            let status = if verdict == "accepted" { 200 } else { refused };
            assert_eq!(root.verdict().await?, format!("{status} {policy}={verdict}"), "{mode} {http2} {streams:?}");
        }
        assert_eq!(mesh.stat("lost_evidence").await?, 0);
        pool_empties(&mesh).await?;
    }
    Ok(())
}

#[tokio::test]
async fn an_api_that_is_declared_to_stream_needs_no_content_type() -> Result<()> {
    let policies = r#"api front { streams } api mid { streams } api leaf; policy lines = front { mid { leaf } };"#;
    let mesh = mesh(&fixture("streaming", policies)?, "front mid leaf", &enforcing("deny")).await?;
    for (http2, valid) in [(false, true), (true, true), (false, false), (true, false)] {
        let to = |service| Request { http2, ..Request::to(service) };
        let root = Streaming::start(&mesh, None, to("front"), "application/x-ndjson").await?;
        let mut mid = Streaming::start(&mesh, Some(&root.open.visit), to("mid"), "application/x-ndjson").await?;
        mid.event(b"{\"line\":1}\n").await?;
        if valid {
            assert_eq!(mid.call(&mesh, "leaf").await?, 200);
        }
        assert_eq!([mid.end().await?, root.end().await?], [valid; 2]);

        // Such an API may also answer all at once, with a length.
        let root = Open::start(&mesh, None, &to("front")).await?;
        let mid = Open::start(&mesh, Some(&root.visit), &to("mid")).await?;
        call(&mesh, Some(&mid.visit), &to("leaf")).await?;
        for open in [mid, root] {
            assert_eq!(open.finish(200).await?.body, Reply::from(200).body);
        }
    }
    counts(&mesh, "lines.verdict.accepted", 6).await?;
    counts(&mesh, "lines.verdict.violated", 2).await?;
    pool_empties(&mesh).await
}

#[tokio::test]
async fn large_streams_pass_unchanged_through_two_filters_in_each_sidecar() -> Result<()> {
    let modules = [assorted()?, fixture("neighbour", "api front, mid; policy few = front { mid { .. } };")?];
    let filters = |name, direction: &str| {
        modules.iter().map(|module| safepar_filter(module, name, direction, &enforcing("deny"))).collect()
    };
    let services = ["front", "mid", "leaf"].map(|name| Service::new(name, |direction| filters(name, direction)));
    let mesh = Mesh::start(&options(), &services).await?;
    let large = Vec::from_iter((0..3_000_000u32).map(|index| (index % 251) as u8).chain(*b"\n\n"));
    for http2 in [false, true] {
        // The last bytes of a body may be anything, and may come together with its end.
        for last in [&b""[..], b"\n", b"\0", b"data: cut sho", &large] {
            let root = Open::start(&mesh, None, &front("/chain")).await?;
            let mut mid =
                Streaming::start(&mesh, Some(&root.visit), Request { http2, ..Request::to("mid") }, EVENTS).await?;
            mid.event(&large).await?;
            assert_eq!(mid.call(&mesh, "leaf").await?, 200);
            mid.stream.send(last).await?;
            mid.sent.extend_from_slice(last);
            assert!(mid.end().await?);
            assert_eq!(root.verdict().await?, "200 few=accepted,chain=accepted");
        }
    }
    pool_empties(&mesh).await
}

#[tokio::test]
async fn a_caller_that_stops_reading_goes_by_the_body_so_far() -> Result<()> {
    let policies = "api front, mid, leaf; policy reads = front { mid { leaf } -> ok; leaf };";
    for setting in EITHER_SETTING {
        let mesh = mesh(&fixture("reading", policies)?, "front mid leaf", &enforcing(setting)).await?;
        for (calls, next, verdict) in
            [(1, 200, "200 reads=inconclusive"), (0, 403, "403 reads=violated"), (2, 403, "403 reads=violated")]
        {
            let root = Open::start(&mesh, None, &Request::to("front")).await?;
            let mut mid = Streaming::start(&mesh, Some(&root.visit), Request::to("mid"), EVENTS).await?;
            for _ in 0..calls {
                mid.call(&mesh, "leaf").await?;
            }
            // A byte that a marker starts with is not held back, and what follows shows that the marker has come too.
            mid.event(b"\xf8").await?;
            mid.event(b"data: [DONE]\n\n").await?;
            let Streaming { open: Open { exchange, visit: _visit }, stream: _stream, .. } = mid;
            drop(exchange);
            let found = (call(&mesh, Some(&root.visit), &Request::to("leaf")).await?, root.verdict().await?);
            assert_eq!(found, (next, verdict.to_owned()), "{calls} calls under {setting}");
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_stream_that_breaks_off_is_an_error() -> Result<()> {
    let mut mesh = mesh(&everyday()?, "front mid leaf", &enforcing("allow")).await?;
    let root = Open::start(&mesh, None, &front("/guarded")).await?;
    let leaf = Streaming::start(&mesh, Some(&root.visit), Request::to("leaf"), EVENTS).await?;
    mesh.sidecars.get_mut("leaf").unwrap().stop();
    assert!(leaf.open.exchange.ending().await?.is_err());
    assert_eq!(call(&mesh, Some(&root.visit), &Request::to("mid")).await?, 403);
    assert_eq!(logged(&mesh, "front", "kind"), ["outcome"]);
    Ok(())
}

#[tokio::test]
async fn a_policy_that_only_the_caller_has_leaves_a_stream_unchanged() -> Result<()> {
    let version =
        |more| fixture("one-sided", &format!("api _front {{ service: \"front\" }} api mid; policy own = mid; {more}"));
    let (old, new, settings) = (version("")?, version("policy new = _front { mid };")?, enforcing("deny"));
    let mesh = Mesh::start(&options(), &[service(&new, "front", &settings), service(&old, "mid", &settings)]).await?;
    let root = Open::start(&mesh, None, &Request::to("front")).await?;
    assert!(Streaming::start(&mesh, Some(&root.visit), Request::to("mid"), EVENTS).await?.end().await?);
    assert_eq!(root.verdict().await?, "200 new=inconclusive");
    Ok(())
}

#[tokio::test]
async fn a_marker_that_overflows_another_filters_buffer_ends_only_its_own_stream() -> Result<()> {
    overflow(services(&assorted()?, "front mid leaf", &enforcing("deny"))).await
}

pub async fn overflow(mut services: Vec<safepar_mesh::Service>) -> Result<()> {
    const BUFFER_LIMIT: usize = 1 << 20;
    services[1].inbound.push(json!({ "name": "buffering", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua",
        "default_source_code": { "inline_string": "function envoy_on_response(stream) stream:body() end" },
    } }));
    let mesh = Mesh::start(&Options { workers: 1, ..options() }, &services).await?;
    let root = Open::start(&mesh, None, &front("/chain")).await?;
    let Open { exchange, mut visit } = Open::start(&mesh, Some(&root.visit), &Request::to("mid")).await?;
    assert_eq!(call(&mesh, Some(&visit), &Request::to("leaf")).await?, 200);
    let events = Reply { body: vec![b'a'; BUFFER_LIMIT - 6].into(), ..Reply::from(200) };
    visit.answer(events.header("content-type", "text/event-stream")?);
    assert!(!exchange.ending().await?.is_ok_and(|reply| reply.status == 200));
    root.finish(500).await?;
    assert_eq!(play(&mesh, &at("/chain", "front { mid { leaf } }")).await?, "200 chain=accepted");
    pool_empties(&mesh).await
}
