use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::{Bytes, Service};
use serde_json::json;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

#[tokio::test]
async fn large_bodies_pass_unchanged_over_both_versions_of_http() -> Result<()> {
    let mesh = mesh(&assorted()?, "front leaf", &settings("enforce", json!({}))).await?;
    let body = Bytes::from_iter((0..8_000_000u32).map(|index| (index % 251) as u8));
    for http2 in [false, true] {
        let post = |request| Request { method: "POST".to_owned(), body: body.clone(), http2, ..request };
        let large = Reply { body: body.clone(), ..Reply::from(200) };
        let root = Open::start(&mesh, None, &post(front("/loose"))).await?;
        let leaf = Open::start(&mesh, Some(&root.visit), &post(Request::to("leaf"))).await?;
        assert!(root.visit.body == body && leaf.visit.body == body);
        assert!(leaf.finish(large.clone()).await?.body == body);
        let reply = root.finish(large.clone()).await?;
        assert!(reply.body == body && reply.verdicts() == "loose=accepted");

        let refused = Open::start(&mesh, None, &post(front("/loose"))).await?.finish(large).await?;
        assert_eq!((refused.status, &refused.body[..]), (403, &b"refused by a SafePar policy"[..]));
    }
    Ok(())
}

#[tokio::test]
async fn other_traffic_passes_with_its_headers_untouched() -> Result<()> {
    let mesh = mesh(&assorted()?, "front leaf", &settings("enforce", json!({}))).await?;
    let request = front("/other").header("baggage", "a=1 , b=2").header("baggage", "c=3");
    let root = Open::start(&mesh, None, &request).await?;
    let leaf = Open::start(&mesh, Some(&root.visit), &Request::to("leaf")).await?;
    assert_eq!(leaf.visit.headers.get_all("baggage").iter().collect::<Vec<_>>(), ["a=1 , b=2", "c=3"]);
    assert!(!format!("{:?} {:?}", leaf.visit.headers.clone(), leaf.finish(200).await?.headers).contains("safepar"));
    assert!(!format!("{:?}", root.finish(200).await?.headers).contains("safepar"));
    Ok(())
}

async fn read_head(stream: &mut TcpStream) -> Result<String> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(stream.read_u8().await?);
    }
    Ok(String::from_utf8(head)?)
}

/// The SDK would panic on such a name.
#[tokio::test]
async fn a_header_name_that_is_not_utf8_never_reaches_the_filter() -> Result<()> {
    let (module, enforce, server) =
        (assorted()?, settings("enforce", json!({})), TcpListener::bind("127.0.0.1:0").await?);
    let front = Service { application: Some(server.local_addr()?.port()), ..service(&module, "front", &enforce) };
    let mesh = Mesh::start(&options(), &[front]).await?;
    let send = async |bytes: &[&[u8]]| {
        let mut client = TcpStream::connect(("127.0.0.1", mesh.ports["front"].inbound)).await?;
        client.write_all(&bytes.concat()).await.map(|()| client)
    };
    let request: &[u8] = b"GET /loose HTTP/1.1\r\nhost: front\r\n";
    assert!(read_head(&mut send(&[request, b"x-\xff: 1\r\n\r\n"]).await?).await?.starts_with("HTTP/1.1 400"));

    // The preface, empty settings, and one frame of headers.
    let fields: &[u8] = b"\x82\x86\x04\x06/loose\x01\x05front\x00\x03x-\xff\x011";
    let preface: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
    let mut client = send(&[preface, &[0, 0, fields.len() as u8, 1, 5, 0, 0, 0, 1], fields]).await?;
    const HEADERS: u8 = 1;
    const RESET: u8 = 3;
    const GO_AWAY: u8 = 7;
    let mut frame = [0; 9];
    while client.read_exact(&mut frame).await.is_ok() && ![RESET, GO_AWAY].contains(&frame[3]) {
        assert_ne!(frame[3], HEADERS);
        client.read_exact(&mut vec![0; usize::from(frame[1]) << 8 | usize::from(frame[2])]).await?;
    }

    let mut client = send(&[request, b"x-fine: \xff\r\n\r\n"]).await?;
    let (mut peer, _) = server.accept().await?;
    peer.read_u8().await?;
    peer.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\nx-\xff: 1\r\n\r\n").await?;
    assert!(read_head(&mut client).await?.starts_with("HTTP/1.1 502"));
    pool_empties(&mesh).await
}

#[tokio::test]
async fn an_upload_goes_on_while_its_response_is_held() -> Result<()> {
    let (module, audit) = (assorted()?, settings("audit", json!({})));
    let servers = [TcpListener::bind("127.0.0.1:0").await?, TcpListener::bind("127.0.0.1:0").await?];
    let services = [("front", &servers[0]), ("leaf", &servers[1])].map(|(name, server)| Service {
        application: server.local_addr().ok().map(|address| address.port()),
        ..service(&module, name, &audit)
    });
    let mesh = Mesh::start(&options(), &services).await?;
    let ports = mesh.ports["front"];
    const CHUNKED: &str = "transfer-encoding: chunked\r\n\r\n";
    for _ in 0..3 {
        let mut client = TcpStream::connect(("127.0.0.1", ports.inbound)).await?;
        client.write_all(format!("POST /loose HTTP/1.1\r\nhost: front\r\n{CHUNKED}").as_bytes()).await?;
        let (mut front, _) = servers[0].accept().await?;
        let head = read_head(&mut front).await?;
        let baggage = head.lines().find(|line| line.starts_with("baggage")).unwrap();

        // The response is held because this call is still out.
        let mut call = TcpStream::connect(("127.0.0.1", ports.outbound)).await?;
        call.write_all(format!("GET / HTTP/1.1\r\nhost: leaf\r\n{baggage}\r\n\r\n").as_bytes()).await?;
        let _leaf = servers[1].accept().await?;
        front.write_all(format!("HTTP/1.1 200 OK\r\nconnection: close\r\n{CHUNKED}").as_bytes()).await?;
        sleep(Duration::from_millis(15)).await;
        client.write_all(b"4\r\nlate\r\n0\r\n\r\n").await?;

        assert!(timeout(Duration::from_secs(20), read_head(&mut front)).await??.contains("late"));
        assert!(timeout(Duration::from_secs(20), read_head(&mut client)).await??.starts_with("HTTP/1.1 200"));
    }
    Ok(())
}

#[tokio::test]
async fn a_websocket_upgrade_is_a_call_and_its_frames_pass_unchanged() -> Result<()> {
    let (module, enforce, server) =
        (assorted()?, settings("enforce", json!({})), TcpListener::bind("127.0.0.1:0").await?);
    let leaf = Service { application: Some(server.local_addr()?.port()), ..service(&module, "leaf", &enforce) };
    let mesh = Mesh::start(&options(), &[service(&module, "front", &enforce), leaf]).await?;
    let root = Open::start(&mesh, None, &front("/loose")).await?;

    const UPGRADE: &str = "connection: upgrade\r\nupgrade: websocket\r\n\r\n";
    let mut client = TcpStream::connect(("127.0.0.1", mesh.ports["front"].outbound)).await?;
    client
        .write_all(
            format!(
                "GET / HTTP/1.1\r\nhost: leaf\r\nbaggage: {}\r\n{UPGRADE}",
                root.visit.headers["baggage"].to_str()?
            )
            .as_bytes(),
        )
        .await?;
    let (mut peer, _) = server.accept().await?;
    assert!(read_head(&mut peer).await?.contains("upgrade: websocket"));
    peer.write_all(format!("HTTP/1.1 101 Switching Protocols\r\n{UPGRADE}").as_bytes()).await?;
    let head = read_head(&mut client).await?;
    assert!(head.starts_with("HTTP/1.1 101") && !head.contains("safepar"), "{head}");
    assert_eq!(root.verdict().await?, "200 loose=accepted");

    let (frame, mut received) = (*b"\x82\x04\x00\xff\r\n", [0; 6]);
    client.write_all(&frame).await?;
    peer.read_exact(&mut received).await?;
    peer.write_all(&received).await?;
    client.read_exact(&mut received).await?;
    assert_eq!(received, frame);
    pool_empties(&mesh).await
}

#[tokio::test]
async fn two_filters_in_one_sidecar_leave_each_other_alone() -> Result<()> {
    let other = fixture("neighbour", "api front, mid; policy few = front { mid { .. } };")?;
    let modules = [
        (assorted()?, settings("enforce", json!({}))),
        (other, settings("audit", json!({ "key": "another key, long enough" }))),
    ];
    let service = |name| {
        Service::new(name, |direction| {
            modules.iter().map(|(module, settings)| safepar_filter(module, name, direction, settings)).collect()
        })
    };
    let mesh = Mesh::start(
        &safepar_mesh::Options { forwarded: vec!["x-safepar-context"], ..options() },
        &["front", "mid", "leaf"].map(service),
    )
    .await?;
    for (script, expected) in [
        ("front { mid { leaf } }", "200 few=accepted,chain=accepted"),
        ("front { mid { leaf }; leaf }", "200 few=violated,chain=accepted"),
        ("front { mid { mid } }", "403 few=accepted,chain=violated !mid"),
    ] {
        assert_eq!(play(&mesh, &at("/chain", script)).await?, expected, "{script}");
    }
    pool_empties(&mesh).await
}

/// The filter remembers which configuration a stream belongs to only for a short while after Envoy creates it.
#[tokio::test]
async fn streams_that_an_earlier_filter_holds_back_keep_their_configuration() -> Result<()> {
    let delay = json!({ "name": "delay", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.fault.v3.HTTPFault",
        "delay": { "fixed_delay": "1s", "percentage": { "numerator": 10 } },
    } });
    let module = assorted()?;
    let filters = |name, direction: &str| {
        vec![
            delay.clone(),
            safepar_filter(&module, name, direction, &settings("enforce", json!({ "direction": direction }))),
        ]
    };
    let services = ["front", "leaf"].map(|name| Service::new(name, |direction| filters(name, direction)));
    let script = at("/loose", "front { leaf }").over_http2();
    for series in [if *HOST == Host::Wasm { "1.36" } else { "1.38" }, "1.40"] {
        let mesh =
            Mesh::start(&safepar_mesh::Options::new(safepar_mesh::tools::install_envoy(series)?), &services).await?;
        let results = futures_util::future::try_join_all((0..1000).map(|_| play(&mesh, &script))).await?;
        assert!(results.iter().all(|result| result == "200 loose=accepted"));
    }
    Ok(())
}
