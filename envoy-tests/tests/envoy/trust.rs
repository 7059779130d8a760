use crate::*;
use base64::prelude::*;
use safepar_envoy_tests::*;
use safepar_mesh::Service;
use safepar_runtime::filter::protocol::state::{Key, RequestState, RequestWriter};
use serde_json::json;

/// A `vault` with no filter shows the test real state, which is then tried on one that has the filter.
#[tokio::test]
async fn state_that_is_forged_altered_stale_or_replayed_gains_nothing() -> Result<()> {
    let (module, enforce) = (filter("vault")?, settings("enforce", json!({})));
    let guarded = |name: &str, service: &str| Service {
        name: name.to_owned(),
        ..safepar_envoy_tests::service(&module, service, &enforce)
    };
    let tap = Service { name: "vault".to_owned(), without_sidecar: true, ..Service::default() };
    let mesh = Mesh::start(
        &options(),
        &[guarded("billing", "billing"), tap, guarded("real", "vault"), guarded("gateway", "gateway")],
    )
    .await?;
    let capture = async || {
        anyhow::Ok(
            state_header(mesh.play(&Script::parse("billing { vault }")).await?[1].arrived.as_ref().unwrap()).unwrap(),
        )
    };
    let (name, value) = capture().await?;
    assert!(name.len() + value.len() <= 128, "{name}: {value}");
    let present =
        async |service: &str, value: &[u8]| call(&mesh, None, &Request::to(service).header(&name, value)).await;

    let bytes = BASE64_URL_SAFE_NO_PAD.decode(&value)?;
    for index in 0..bytes.len() {
        let mut altered = bytes.clone();
        altered[index] ^= 1;
        assert_eq!(present("real", BASE64_URL_SAFE_NO_PAD.encode(altered).as_bytes()).await?, 403, "byte {index}");
    }
    let key = Key::new(KEY.as_bytes(), "vault");
    let room = &mut Vec::new();
    let state = RequestState::open(std::slice::from_ref(&key), value.as_bytes(), room).unwrap();
    let sealed = |age, key: &Key| {
        let room = &mut Vec::new();
        let mut copy = RequestWriter::new(state.issued - age, state.api, state.call, room);
        state.entries().for_each(|entry| copy.push(entry));
        copy.seal(key).to_vec()
    };
    assert_eq!(sealed(0, &key), value.as_bytes());
    assert_eq!(present("real", &sealed(0, &Key::new(b"guess", "vault"))).await?, 403);
    assert_eq!(present("real", &sealed(60, &key)).await?, 403);
    assert_eq!(call(&mesh, None, &Request::to("real").header(&name, &value).header(&name, &value)).await?, 403);
    assert_eq!(mesh.stat("bad_state").await?, bytes.len() as u64 + 3);

    // State for `vault` is none at another API, and the calls made there have no run behind them.
    let elsewhere = Open::start(&mesh, None, &Request::to("gateway").header(&name, &value)).await?;
    assert!(!elsewhere.visit.headers.contains_key("baggage") && state_header(&elsewhere.visit.headers).is_none());
    // The step is a branch of an open block, which may ignore it, so it is not refused.
    assert_eq!(logged(&mesh, "gateway", "reason"), ["misdirected"]);
    assert_eq!(call(&mesh, Some(&elsewhere.visit), &Request::to("real")).await?, 403);

    // The state itself is good for the one call that it was made for.
    assert_eq!([present("real", value.as_bytes()).await?, present("real", value.as_bytes()).await?], [200, 403]);

    // An application's own state header never leaves its sidecar.
    let (_, fresh) = capture().await?;
    assert_eq!(call(&mesh, Some(&elsewhere.visit), &Request::to("real").header(&name, fresh)).await?, 403);
    Ok(())
}

#[tokio::test]
async fn an_answer_cannot_be_forged_or_borrowed_from_another_call() -> Result<()> {
    let (module, enforce) = (filter("quorum")?, settings("enforce", json!({})));
    let mut services = services(&module, "console run", &enforce);
    services.push(Service { name: "auth".to_owned(), without_sidecar: true, ..Service::default() });
    services.push(Service { name: "real".to_owned(), ..service(&module, "auth", &enforce) });
    let mesh = Mesh::start(&options(), &services).await?;

    // The first call is passed on to a real sidecar, and its authentic answer is given to both.
    let root = Open::start(&mesh, None, &Request::to("console")).await?;
    let first = Open::start(&mesh, Some(&root.visit), &Request::to("auth")).await?;
    let second = Open::start(&mesh, Some(&root.visit), &Request::to("auth")).await?;
    let (name, state) = state_header(&first.visit.headers).unwrap();
    let authentic = Open::start(&mesh, None, &Request::to("real").header(&name, state)).await?.finish(200).await?;
    let answer = Reply::from(200).header(&name, state_header(&authentic.headers).unwrap().1)?;
    for call in [first, second] {
        assert_eq!(state_header(&call.finish(answer.clone()).await?.headers), None);
    }
    assert_eq!(call(&mesh, Some(&root.visit), &Request::to("run")).await?, 403);
    let forged = Reply::from(500).header("x-safepar-verdict", "quorum=accepted")?.header(&name, "junk")?;
    let reply = root.finish(forged).await?;
    assert_eq!((reply.verdicts(), state_header(&reply.headers)), ("quorum=inconclusive", None));
    assert_eq!(logged(&mesh, "console", "reason"), ["no_state"]);
    Ok(())
}

#[tokio::test]
async fn a_handle_from_outside_or_from_an_earlier_request_gains_nothing() -> Result<()> {
    let mesh = mesh(&filter("vault")?, "billing vault other", &settings("enforce", json!({ "max_runs": 2 }))).await?;
    let mut live = Open::start(&mesh, None, &Request::to("billing")).await?;
    let handle = live.visit.headers["baggage"].to_str()?.to_owned();

    // A client's handle is taken out before the application can forward it, also where no policy applies.
    for service in ["billing", "other"] {
        let request = Request::to(service)
            .header("baggage", format!("a=1,{handle}"))
            .header("x-safepar-context", &handle)
            .header("tracestate", &handle);
        let open = Open::start(&mesh, None, &request).await?;
        assert!(!format!("{:?}", open.visit.headers).contains(&handle));
        // It also means nothing to another sidecar.
        let borrowed = Request { drops_context: true, ..Request::to("vault").header("baggage", &handle) };
        assert_eq!(call(&mesh, Some(&open.visit), &borrowed).await?, if service == "billing" { 200 } else { 403 });
        open.finish(200).await?;
    }
    let mut guess = handle.clone().into_bytes();
    let in_the_nonce = handle.len() - 28;
    guess[in_the_nonce] ^= 1;
    assert_eq!(
        call(
            &mesh,
            Some(&live.visit),
            &Request { drops_context: true, ..Request::to("vault").header("baggage", guess) }
        )
        .await?,
        403
    );

    live.visit.answer(200);
    live.exchange.reply().await?;
    assert_eq!(call(&mesh, Some(&live.visit), &Request::to("vault")).await?, 403);
    // Nor does it come back to life when its slot is in use again.
    let _newer = [
        Open::start(&mesh, None, &Request::to("billing")).await?,
        Open::start(&mesh, None, &Request::to("billing")).await?,
    ];
    assert_eq!(call(&mesh, Some(&live.visit), &Request::to("vault")).await?, 403);
    Ok(())
}

#[tokio::test]
async fn an_external_api_sees_neither_state_nor_handle_and_can_be_protected() -> Result<()> {
    const STRIPE: &str = "api.stripe.example";
    let mut services = services(&assorted()?, "front leaf", &settings("enforce", json!({})));
    services.push(Service { name: STRIPE.to_owned(), without_sidecar: true, ..Service::default() });
    let mesh =
        Mesh::start(&safepar_mesh::Options { forwarded: vec!["baggage", "x-safepar-context"], ..options() }, &services)
            .await?;
    let paid = at("/pays", "front { api.stripe.example; leaf }");
    let played = mesh.play(&paid).await?;
    assert_eq!(summary(&paid, &played), "200 pays=accepted");
    assert!(!format!("{:?}", played[1].arrived).contains("safepar"));
    assert_eq!(
        play(&mesh, &at("/pays", "front { api.stripe.example -> 402; leaf }")).await?,
        "403 pays=violated !leaf"
    );

    let payout = |path| {
        at(path, "front { api.stripe.example; leaf }").with(STRIPE, |call| call.request.path = "/payouts".to_owned())
    };
    assert_eq!(play(&mesh, &payout("/pays")).await?, "200 pays=accepted");
    assert_eq!(play(&mesh, &payout("/other")).await?, "200 !api.stripe.example");
    Ok(())
}

#[tokio::test]
async fn two_spellings_of_one_request_get_one_verdict() -> Result<()> {
    let mesh =
        mesh(&filter("safe-delete")?, "console audit-log review approve", &settings("enforce", json!({}))).await?;
    let delete =
        |path: &str, script| at(path, script).with("console", |call| call.request.method = "DELETE".to_owned());
    let paths = [
        "/databases/x",
        "/databases/x?y=/z",
        "//databases//x/",
        "/a/../databases/./x",
        "/%64atabases/%78",
        "/databases%2Fx",
        "/databases/a%2Fb",
        "/x/%2e%2E/databases;v=1/x",
    ];
    let hosts = [
        "audit-log",
        "AUDIT-Log",
        "audit-log:8080",
        "audit-log.shop",
        "audit-log.shop.svc.cluster.local",
        "Audit-Log.shop.svc.cluster.local.:80",
    ];
    for (path, host) in paths.into_iter().zip(hosts.into_iter().cycle()) {
        let valid = delete(path, "console { audit-log; review { approve } * 2 }")
            .with("audit-log", |call| call.request.authority = Some(host.to_owned()));
        assert_eq!(play(&mesh, &valid).await?, "200 safe_delete=accepted", "{path} {host}");
        assert_eq!(play(&mesh, &delete(path, "console")).await?, "403 safe_delete=violated", "{path}");
    }
    assert_eq!(play(&mesh, &delete("/databases/x/tables", "console")).await?, "200");
    assert_eq!(play(&mesh, &at("/databases/x", "console")).await?, "200");
    Ok(())
}

#[tokio::test]
async fn a_call_under_a_false_name_is_caught_by_its_callee() -> Result<()> {
    let mut services = services(&filter("personal-data")?, "accounts ads", &settings("enforce", json!({})));
    services[1].aliases.push("harmless".to_owned());
    let mesh = Mesh::start(&options(), &services).await?;
    let script = at("/users/7/export", "accounts { ads }")
        .with("ads", |call| call.request.authority = Some("harmless".to_owned()));
    assert_eq!(play(&mesh, &script).await?, "403 stays_in_house=violated !ads");
    Ok(())
}
