use crate::*;
use base64::prelude::*;
use safepar_envoy_tests::*;
use safepar_mesh::{Options, Service};

const ANN: &str = "sign/?wire=secret@x-officer=ann";
const BOB: &str = "sign/?wire=%73ecret@x-officer=bob";

#[tokio::test]
async fn values_are_compared_across_sidecars_and_never_logged() -> Result<()> {
    let mesh = mesh(&valued()?, "front mid sign send", &enforcing("deny")).await?;
    for (signers, sent, expected) in [
        (format!("{ANN} | {BOB} | sign"), "secret", "200 four_eyes=accepted"),
        (format!("{ANN} | {BOB}"), "secret2", "403 four_eyes=violated !send"),
        (format!("{ANN} * 3"), "secret", "403 four_eyes=violated !send"),
        (format!("{ANN} | sign/?wire=secret2@x-officer=bob"), "secret", "403 four_eyes=violated !send"),
        (format!("{ANN} | {BOB}@x-officer=eve"), "secret", "403 four_eyes=violated !send"),
        (format!("{ANN} | sign/?wire=secret&wire=secret2@x-officer=bob"), "secret", "403 four_eyes=violated !send"),
    ] {
        let script = format!("front/wires/secret {{ mid {{ {signers} }}; send/out/{sent} }}");
        assert_eq!(run(&mesh, &script).await?, expected, "{script}");
    }
    assert_eq!(logged(&mesh, "front", "expected")[0], "`wire` to be the same as the earlier `id`");
    assert_eq!(mesh.stat("violation.value").await?, 1);
    assert!(mesh.sidecars.values().all(|sidecar| !sidecar.log().contains("secret")));
    Ok(())
}

#[tokio::test]
async fn state_has_only_hashes_that_differ_from_run_to_run() -> Result<()> {
    let mut services = services(&valued()?, "front", &enforcing("allow"));
    services.push(Service::new("mid", |_| Vec::new()));
    let mesh = Mesh::start(&options(), &services).await?;
    let mut states = Vec::new();
    for _ in 0..2 {
        let played = mesh.play(&Script::parse("front/wires/secret { mid }")).await?;
        let (_, state) =
            played[1].arrived.as_ref().and_then(state_header).context("a callee with no filter sees the state")?;
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(state)?;
        let entries = bytes[13..bytes.len() - 16].chunks(7).filter(|entry| entry[6] == 0x30);
        states.push(entries.flat_map(|entry| entry[..6].to_vec()).collect::<Vec<_>>());
    }
    // The salt, the set of variables, and one hash.
    assert_eq!((states[0].len(), states[0][16]), (30, 1));
    assert!(states[0][..16] != states[1][..16] && states[0][17..25] != states[1][17..25]);
    Ok(())
}

#[tokio::test]
async fn a_run_with_values_goes_on_through_a_rotation_of_the_key() -> Result<()> {
    let (module, new) = (valued()?, "another key, also long enough");
    let services = services(&module, "front mid sign send", &enforcing("deny"));
    let mesh = Mesh::start(&Options { reloadable: true, ..options() }, &services).await?;
    let request = |text: &str| Script::parse(text).calls.remove(0).request;
    let rotate = async |keys: Value, services: &[&str]| {
        for service in services {
            reload(&mesh, &module, service, &settings("enforce", json!({ "key": keys }))).await?;
        }
        anyhow::Ok(())
    };
    let all = ["front", "mid", "sign", "send"];
    let root = Open::start(&mesh, None, &front("/wires/secret")).await?;
    rotate(json!([KEY, new]), &all).await?;
    rotate(json!([new, KEY]), &all).await?;
    let mid = Open::start(&mesh, Some(&root.visit), &request("mid")).await?;
    assert_eq!(call(&mesh, Some(&mid.visit), &request(ANN)).await?, 200);
    rotate(json!([new]), &all).await?;
    assert_eq!(call(&mesh, Some(&mid.visit), &request(BOB)).await?, 200);
    mid.finish(200).await?;
    assert_eq!(call(&mesh, Some(&root.visit), &request("send/out/secret")).await?, 200);
    assert_eq!(root.verdict().await?, "200 four_eyes=accepted");
    Ok(())
}

#[tokio::test]
async fn only_a_tool_that_was_vetted_runs() -> Result<()> {
    let mesh = mesh(&valued()?, "front tools", &enforcing("deny")).await?;
    let tools =
        |action: &str, tools: [&str; 2]| tools.map(|tool| format!("tools@x-do={action}@x-tool={tool}")).join(" | ");
    for (applied, expected) in [(["b", "a"], "200 agent=accepted"), (["a", "a"], "403 agent=violated !tools")] {
        let script = format!("front/agent {{ {}; {} }}", tools("vet", ["a", "b"]), tools("apply", applied));
        assert_eq!(run(&mesh, &script).await?, expected);
    }
    Ok(())
}

#[tokio::test]
async fn giving_a_header_or_a_parameter_twice_gains_nothing() -> Result<()> {
    let mesh = mesh(&valued()?, "front store tools send", &enforcing("allow")).await?;
    for (script, expected) in [
        (
            "front/browse?safe=on { store/?do=read; store/?do=read&do=list; tools@x-do=vet@x-do=list }",
            "200 browse=accepted",
        ),
        ("front/browse?safe=off", "200"),
        ("front/browse?safe=off&safe=on", "403 browse=violated"),
        ("front/browse?safe=on { store/?do=read&do=list }", "403 browse=violated"),
        ("front/browse?safe=on { store/?do=read; tools@x-do=list@x-do=apply }", "403 browse=violated !tools"),
        ("store/?do=list&do=purge", "403 protect_purge=violated !store"),
        ("front/tenant@x-tenant=a { send/out/a }", "200 tenant=accepted"),
        ("front/tenant@x-tenant=a@x-tenant=b { send/out/a }", "403 tenant=violated !front"),
        ("front/tenant", "403 tenant=violated !front"),
    ] {
        assert_eq!(run(&mesh, script).await?, expected, "{script}");
    }
    let mut preflight = Script::parse("front/tenant@origin=a@access-control-request-method=GET");
    preflight.calls[0].request.method = "OPTIONS".to_owned();
    assert_eq!(play(&mesh, &preflight).await?, "200");
    Ok(())
}
