//! `safepar watch`, as a receiver and around a command.

use crate::*;
use anyhow::Result;
use safepar_conformance::exports::{prefixed, protobuf};
use safepar_envoy_tests::{python_tool, repository};
use safepar_mesh::{Client, Process, Reply, eventually};
use std::io::Write;

const POLICY: &str = "api a, b; policy p = a { b };";
const PROTOBUF: (&str, &str) = ("content-type", "application/x-protobuf");

/// Its run is accepted if it has its call.
fn trace(trace: u64, has_call: bool) -> Vec<Span> {
    let spans = [Span::new(1, 0, "a", "server", 0, 100), Span::new(2, 1, "b", "server", 10, 20)];
    spans.into_iter().take(1 + usize::from(has_call)).map(|span| Span { trace, ..span }).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

struct Watch {
    process: Process,
    port: u16,
    _folder: Folder,
}

impl Watch {
    async fn start(options: &str) -> Result<Self> {
        let folder = Folder::with_policy(POLICY);
        let policy = folder.path().join("p.safepar").display().to_string();
        let command = [SAFEPAR, "watch", &policy, "--listen", "127.0.0.1:0"].into_iter().chain(options.split(' '));
        let process = Process::spawn(command, &folder.path().join("log"))?;
        let port = |log: String| log.split_once("127.0.0.1:")?.1.split_once(' ')?.0.parse().ok();
        let port = eventually("its port", async || Ok(port(process.log()))).await?;
        Ok(Self { process, port, _folder: folder })
    }

    async fn post(&self, path: &str, headers: &[(&str, &str)], body: Vec<u8>) -> Result<Reply> {
        let request = hyper::Request::post(format!("http://watch{path}"));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        Client::new(self.port, path.ends_with("Export")).fetch(request.body(body.into())?).await
    }

    async fn export(&self, spans: &[Span]) -> Result<u16> {
        Ok(self.post("/v1/traces", &[PROTOBUF], protobuf(spans)).await?.status)
    }

    async fn has_metric(&self, line: &str) -> Result<()> {
        eventually(line, async || {
            let request = hyper::Request::get("http://watch/metrics").body(Vec::new().into())?;
            let metrics = Client::new(self.port, false).fetch(request).await?.body;
            Ok(String::from_utf8_lossy(&metrics).contains(&format!("\nsafepar_{line}\n")).then_some(()))
        })
        .await
    }

    /// Returns all that it has printed.
    async fn stop(mut self, signal: &str) -> Result<String> {
        assert!(Command::new("kill").args([signal, &self.process.id.to_string()]).status()?.success());
        eventually("its end", async || Ok(self.process.has_exited().then(|| self.process.log()))).await
    }
}

#[tokio::test]
async fn each_protocol_is_taken_and_a_signal_has_all_that_was_acknowledged_judged() -> Result<()> {
    for signal in ["-INT", "-TERM"] {
        let (watch, json) = (Watch::start("--quiet 600s").await?, ("content-type", "application/json"));
        let service = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";
        let [grpc, zipped] = [("content-type", "application/grpc"), ("grpc-encoding", "gzip")];
        for (path, headers, body) in [
            ("/v1/traces", &[PROTOBUF][..], protobuf(&trace(1, true))),
            ("/v1/traces", &[PROTOBUF, ("content-encoding", "gzip")], gzip(&protobuf(&trace(2, true)))),
            ("/v1/traces", &[json], document(Format::Otlp, &trace(3, true)).into()),
            (service, &[grpc], [vec![0], prefixed(&protobuf(&trace(4, true)))].concat()),
            (service, &[grpc, zipped], [vec![1], prefixed(&gzip(&protobuf(&trace(5, false))))].concat()),
        ] {
            assert_eq!(watch.post(path, headers, body).await?.status, 200);
        }
        watch.has_metric("waiting_spans 9").await?;
        let printed = watch.stop(signal).await?;
        assert!(printed.contains("p: 4 accepted, 1 violated") && printed.contains("<-- at fault"), "{printed}");
    }
    Ok(())
}

#[tokio::test]
async fn a_quiet_trace_is_judged_at_once_and_a_span_after_that_is_counted() -> Result<()> {
    let watch = Watch::start("--quiet 50ms").await?;
    assert_eq!(watch.export(&trace(1, false)).await?, 200);
    watch.has_metric(r#"runs_total{policy="p",verdict="violated"} 1"#).await?;
    assert!(watch.process.log().contains("`p` is violated (incomplete)"));
    assert_eq!(watch.export(&trace(1, true)[1..]).await?, 200);
    watch.has_metric("late_spans_total 1").await?;
    assert!(watch.stop("-TERM").await?.contains("1 span came too late"));
    Ok(())
}

#[tokio::test]
async fn a_link_is_followed_though_the_trace_that_it_leads_to_comes_later() -> Result<()> {
    let watch = Watch::start("--quiet 600s").await?;
    let spans = [Span::new(1, 0, "a", "server", 0, 100), Span::new(2, 1, "a", "internal", 5, 50)];
    let mut first: Value = serde_json::from_str(&document(Format::Otlp, &spans))?;
    first["resourceSpans"][0]["scopeSpans"][0]["spans"][1]["links"] =
        serde_json::json!([{ "traceId": format!("{:032x}", 2), "spanId": "0000000000000001" }]);
    watch.post("/v1/traces", &[("content-type", "application/json")], first.to_string().into()).await?;
    watch.export(&[Span { trace: 2, ..Span::new(1, 0, "b", "server", 10, 20) }]).await?;
    assert!(watch.stop("-TERM").await?.contains("p: 1 accepted"));
    Ok(())
}

#[tokio::test]
async fn only_a_full_receiver_asks_for_a_retry() -> Result<()> {
    let (watch, large) = (Watch::start("--quiet 600s --max-spans 2").await?, vec![0; 21 << 20]);
    for (path, headers, body, status) in [
        ("/v1/traces", &[PROTOBUF, ("content-encoding", "gzip")][..], gzip(&large), 413),
        ("/v1/traces", &[PROTOBUF], large, 413),
        ("/v1/traces", &[PROTOBUF], protobuf(&trace(1, true))[..70].to_vec(), 400),
        ("/v1/traces", &[("content-type", "text/plain")], Vec::new(), 415),
        ("/traces", &[PROTOBUF], Vec::new(), 404),
    ] {
        assert_eq!(watch.post(path, headers, body).await?.status, status);
    }
    assert_eq!([watch.export(&trace(1, true)).await?, watch.export(&trace(2, true)).await?], [200, 503]);
    watch.has_metric("spans_total 2").await?;
    watch.has_metric(r#"refused_requests_total{retryable="true"} 1"#).await
}

#[test]
fn a_commands_own_failure_wins_and_no_span_is_no_success() {
    let folder = Folder::with_policy(POLICY);
    for (command, status, words) in
        [("sh -c 'exit 7'", 7, "No span"), ("true", 3, "No span"), ("./none", 2, "cannot run")]
    {
        let output = folder.run(&format!("safepar watch p.safepar -- {command}"));
        assert!(output.status == status && output.err.contains(words), "{output:?}");
    }
}

#[test]
fn the_stock_sdks_for_python_and_node_export_to_it_by_each_protocol() -> Result<()> {
    let folder = Folder::with_policy(
        r#"api order { service: "shop", path: "/order" } api fraud { service: "shop", path: "/fraud" }
        api pay { service: "shop", path: "/pay" } policy p = order { fraud; pay };"#,
    );
    let (apps, scripts) = (repository().join("envoy-tests/apps"), repository().join("scripts"));
    let (instrument, python) = (python_tool("opentelemetry-instrument")?, python_tool("python")?);
    let python = format!("{} {} {}/orders.py", instrument.display(), python.display(), apps.display());
    let node = format!("env NODE_PATH=$({}/get-node) node {}/orders.js", scripts.display(), apps.display());
    let (good, bad) = (("fraud pay", "accepted", 0), ("pay fraud", "unexpected_call", 1));
    for (application, protocol, (calls, verdict, status)) in [
        (&python, "grpc", good),
        (&python, "http/protobuf", bad),
        (&node, "grpc", bad),
        (&node, "http/protobuf", good),
        (&node, "http/json", good),
    ] {
        let output = folder.run(&format!(
            "export OTEL_SERVICE_NAME=shop OTEL_EXPORTER_OTLP_PROTOCOL={protocol} OTEL_EXPORTER_OTLP_COMPRESSION=gzip no_proxy=127.0.0.1
            safepar watch p.safepar --format json -- {application} {calls}"
        ));
        assert_eq!(
            (output.verdicts().as_str(), output.status),
            (verdict, status),
            "{application} {protocol} {output:?}"
        );
    }
    Ok(())
}
