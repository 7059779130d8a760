use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::Service;
use serde_json::{Value, json};

const POLICY: &str = r#"
    api front { service: "front", method: POST, path: "/test.Peer/Act" }
    api pay, ship, refund;
    outcome declined { grpc: 9 }
    policy order = front { pay -> { ok => ship, declined => refund } };"#;

#[tokio::test]
async fn a_real_grpc_client_and_server_are_judged_by_their_trailers() -> Result<()> {
    let (module, folder) = (fixture("grpc", POLICY)?, tempfile::tempdir()?);
    let (python, peer) = (python_tool("python")?, repository().join("envoy-tests/apps/grpc_peer.py"));
    let (_server, port) =
        application(&[python.as_ref(), peer.as_ref(), "serve".as_ref()], &folder.path().join("log")).await?;
    for mode in ["enforce", "audit"] {
        let services = services(&module, "front pay ship refund", &settings(mode, json!({})));
        let services: Vec<_> =
            services.into_iter().map(|service| Service { application: Some(port), ..service }).collect();
        let mut mesh = Mesh::start(&options(), &services).await?;
        let ports = mesh.ports["front"];
        let call =
            |service: &str, request: Value| json!({ "port": ports.outbound, "service": service, "request": request });
        // The root's status, its number of messages and its verdict, then the status of each call.
        let act = |request: Value| -> Result<String> {
            let root = json!({ "port": ports.inbound, "service": "front", "request": request });
            let output = std::process::Command::new(&python).arg(&peer).args(["call", &root.to_string()]).output()?;
            let text = String::from_utf8(output.stdout)?;
            assert_eq!(text.matches("x-safepar").count(), 1, "{text}");
            let got: Value = serde_json::from_str(&text)?;
            let calls: Vec<Value> = serde_json::from_str(got["headers"]["x-calls"].as_str().unwrap_or("[]"))?;
            let parts = [
                got["status"].clone(),
                got["messages"].as_array().unwrap().len().into(),
                got["headers"]["x-safepar-verdict"].clone(),
            ];
            Ok(parts
                .iter()
                .chain(calls.iter().map(|call| &call["status"]))
                .map(|part| part.to_string().replace('"', ""))
                .collect::<Vec<_>>()
                .join(" "))
        };
        let denied = if mode == "enforce" { "PERMISSION_DENIED" } else { "OK" };
        let (paid, ship, refund) =
            (call("pay", json!({ "messages": 3 })), call("ship", json!({ "messages": 1 })), call("refund", json!({})));
        let declined_at_once = call("pay", json!({ "status": "FAILED_PRECONDITION" }));
        let declined_after_messages = call("pay", json!({ "messages": 2, "status": "FAILED_PRECONDITION" }));

        assert_eq!(act(json!({ "calls": [paid, ship], "messages": 50 }))?, "OK 50 order=accepted OK OK");
        // A stream may make its calls after its headers have gone.
        assert_eq!(act(json!({ "calls": [paid, ship], "headers_first": true }))?, "OK 0 order=accepted OK OK");
        for declined in [&declined_at_once, &declined_after_messages] {
            assert_eq!(act(json!({ "calls": [declined, refund] }))?, "OK 0 order=accepted FAILED_PRECONDITION OK");
            assert_eq!(
                act(json!({ "calls": [declined, ship], "messages": 1 }))?,
                format!("{denied} 1 order=violated FAILED_PRECONDITION {denied}")
            );
        }
        assert_eq!(act(json!({}))?, format!("{denied} 0 order=violated"));
        assert_eq!(act(json!({ "status": "NOT_FOUND" }))?, "NOT_FOUND 0 order=violated");
        assert_eq!(act(json!({ "messages": 1, "status": "NOT_FOUND" }))?, "NOT_FOUND 1 order=violated");

        // Envoy's own failure is an HTTP 200 too.
        mesh.sidecars.get_mut("pay").unwrap().stop();
        assert_eq!(
            act(json!({ "calls": [paid, ship], "messages": 1 }))?,
            format!("{denied} 1 order=violated UNAVAILABLE {denied}")
        );
        pool_empties(&mesh).await?;
    }
    Ok(())
}
