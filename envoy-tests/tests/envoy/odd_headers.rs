//! Nothing that a client sends switches a policy off, or gets a valid request refused.

use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::{Options, Service};

/// What real clients send, and a strict library drops the whole header over.
fn odd_members() -> Vec<Vec<u8>> {
    let many = (0..200).map(|index| format!("k{index}=v")).collect::<Vec<_>>().join(",");
    let (long, full) = (format!("a={}", "x".repeat(9000)), vec![format!("a={}", "x".repeat(2044)); 4].join(","));
    let texts = [
        "synthetic",
        "name=Zo\u{eb}",
        "name=Ann Lee",
        "=x",
        "a b=c",
        "a=\"q\"",
        "a=%zz",
        "a=5%",
        ",,;",
        &many,
        &long,
        &full,
    ];
    texts.iter().map(|text| text.as_bytes().to_vec()).chain([b"a=\xff\xfe".to_vec()]).collect()
}

/// By the W3C's grammars and limits.
fn is_well_formed(name: &str, header: &[u8]) -> bool {
    let (max_bytes, max_members) = if name == "baggage" { (8192, 64) } else { (512, 32) };
    let is_member = |member: &str| {
        member.split_once('=').is_some_and(|(key, value)| {
            let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
            if name == "tracestate" {
                return key.starts_with(|letter: char| letter.is_ascii_lowercase())
                    && key
                        .bytes()
                        .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-' | b'*' | b'/' | b'@'))
                    && (1..=256).contains(&value.len())
                    && value.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b'=');
            }
            !key.is_empty()
                && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte))
                && value.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte))
                && value.split('%').skip(1).all(is_escape)
        })
    };
    let text = String::from_utf8_lossy(header);
    header.len() <= max_bytes && text.split(',').count() <= max_members && text.split(',').all(is_member)
}

#[tokio::test]
async fn malformed_and_full_carriers_reach_the_application_well_formed_and_with_the_handle() -> Result<()> {
    for header in ["baggage", "tracestate"] {
        for setting in EITHER_SETTING {
            let settings = settings("enforce", json!({ "context": [header], "on_inconclusive": setting }));
            let options = Options { forwarded: vec![header], ..options() };
            let mesh = Mesh::start(&options, &services(&everyday()?, "front mid leaf", &settings)).await?;
            for odd in odd_members() {
                let sent = [b"first=1,", &odd[..]].concat();
                let with = |script| {
                    at("/guarded", script).with("front", |call| call.request = front("/guarded").header(header, &sent))
                };
                let (valid, case) =
                    (with("front { leaf; mid }"), format!("{header}: {:.40}", String::from_utf8_lossy(&odd)));
                let played = mesh.play(&valid).await?;
                assert_eq!(summary(&valid, &played), "200 guarded=accepted", "{case}");
                let got = &played[0].arrived.as_ref().unwrap()[header];
                assert!(is_well_formed(header, got.as_bytes()), "{case} became {got:?}");
                assert!(got.to_str()?.split(',').any(|member| member == "first=1"), "{case} became {got:?}");
                assert_eq!(
                    play(&mesh, &with("front { leaf -> 403; mid }")).await?,
                    "403 guarded=violated !mid",
                    "{case}"
                );
                assert_eq!(play(&mesh, &with("front")).await?, "403 guarded=violated", "{case}");
            }
            assert_eq!(mesh.stat("lost_evidence").await?, 0);
        }
    }
    Ok(())
}

#[tokio::test]
async fn an_accent_and_a_space_are_repaired_and_not_dropped() -> Result<()> {
    let mesh = mesh(&everyday()?, "front", &enforcing("deny")).await?;
    let root = Open::start(&mesh, None, &front("/guarded").header("baggage", "name=Zo\u{eb} Lee")).await?;
    let got = root.visit.headers["baggage"].as_bytes().to_ascii_lowercase();
    assert!(got.ends_with(b",name=zo%c3%ab%20lee"), "{:?}", root.visit.headers["baggage"]);
    Ok(())
}

#[tokio::test]
async fn the_handle_gets_through_stock_opentelemetry_whatever_the_baggage() -> Result<()> {
    let (module, folder) = (everyday()?, tempfile::tempdir()?);
    let (instrument, python) = (python_tool("opentelemetry-instrument")?, python_tool("python")?);
    let (shop, proxy) = (repository().join("envoy-tests/apps/shop.py"), folder.path().join("proxy"));
    let variable = format!("PROXY_FILE={}", proxy.display());
    let environment =
        ["env", &variable, "OTEL_TRACES_EXPORTER=none", "OTEL_METRICS_EXPORTER=none", "OTEL_LOGS_EXPORTER=none"];
    let command =
        [&environment.map(AsRef::as_ref)[..], &[instrument.as_ref(), python.as_ref(), shop.as_ref()]].concat();
    let (_shop, port) = application(&command, &folder.path().join("log")).await?;
    for setting in EITHER_SETTING {
        let services = services(&module, "flask leaf mid", &enforcing(setting));
        let services =
            Vec::from_iter(services.into_iter().map(|service| Service { application: Some(port), ..service }));
        let mesh = Mesh::start(&options(), &services).await?;
        std::fs::write(&proxy, format!("http://127.0.0.1:{}", mesh.ports["flask"].outbound))?;
        for odd in odd_members() {
            for (calls, expected) in [("leaf;mid", "200 flask=accepted"), ("leaf/403;mid", "403 flask=violated")] {
                let request = Request { path: format!("/?calls={calls}"), ..Request::to("flask") };
                let reply = mesh.send(None, &request.header("baggage", &odd))?.reply().await?;
                let found = format!("{} {}", reply.status, reply.verdicts());
                assert_eq!(found, expected, "{:.40}", String::from_utf8_lossy(&odd));
            }
        }
        assert_eq!(mesh.stat("calls_without_context").await?, 0);
    }
    Ok(())
}

#[tokio::test]
async fn huge_repeated_and_binary_headers_trap_nothing_and_audit_changes_no_answer() -> Result<()> {
    let mesh = mesh(
        &filter("bounded-write")?,
        "save write",
        &settings("audit", json!({ "context": ["baggage", "header", "tracestate", "request_id"] })),
    )
    .await?;
    let member =
        mesh.play(&Script::parse("save")).await?[0].arrived.as_ref().unwrap()["baggage"].to_str()?[..14].to_owned();
    let state = format!("x-{member}");
    let own = format!("{member}=\u{e9}%,{member}=,{member}").into_bytes();
    for value in [vec![0xff, 0xfe, b'=', 0x80], vec![b'a'; 28_000], b",,=;%,".repeat(2000), Vec::new(), own] {
        for name in [
            "baggage",
            "tracestate",
            "x-safepar-context",
            &state,
            "x-request-id",
            "traceparent",
            "grpc-status",
            "x-envoy-attempt-count",
        ] {
            for (text, verdict) in [("save { write }", "accepted"), ("save { write * 4 }", "violated")] {
                let mut script = Script::parse(text);
                for (index, call) in script.calls.iter_mut().enumerate() {
                    // A call already has what its parent forwards.
                    if index == 0 || name != "baggage" {
                        call.request = call.request.clone().header(name, &value).header(name, &value);
                    }
                    call.reply = call.reply.clone().header(name, &value)?.header(name, &value)?;
                }
                let played = mesh.play(&script).await?;
                for reply in played.iter().map(|call| call.reply.as_ref().unwrap()) {
                    assert_eq!(
                        (reply.status, &reply.body[..]),
                        (200, &b"from the service"[..]),
                        "{name} of {} bytes",
                        value.len()
                    );
                }
                assert_eq!(
                    played[0].reply.as_ref().unwrap().verdict("bounded_write").unwrap(),
                    verdict,
                    "{name} of {} bytes",
                    value.len()
                );
            }
        }
    }
    assert_eq!(run(&mesh, "save { write }").await?, "200 bounded_write=accepted");
    pool_empties(&mesh).await
}
