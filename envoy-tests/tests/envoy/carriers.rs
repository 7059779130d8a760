use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::Options;
use serde_json::json;

async fn mesh_with(context: &[&str], forwarded: &'static str) -> Result<Mesh> {
    let settings = settings("enforce", json!({ "context": context }));
    Mesh::start(
        &Options { forwarded: vec![forwarded], ..options() },
        &services(&assorted()?, "front mid leaf", &settings),
    )
    .await
}

#[tokio::test]
async fn each_carrier_is_enough_alone() -> Result<()> {
    let default = &["baggage", "header"][..];
    for (context, header) in [
        (default, "baggage"),
        (default, "x-safepar-context"),
        (&["tracestate"], "tracestate"),
        (&["request_id"], "x-request-id"),
    ] {
        let mesh = mesh_with(context, header).await?;
        assert_eq!(play(&mesh, &at("/chain", "front { mid { leaf }; leaf }")).await?, "200 chain=accepted", "{header}");
        assert_eq!(
            play(&mesh, &at("/chain", "front { mid { leaf { mid } } }")).await?,
            "403 chain=violated !mid",
            "{header}"
        );
        pool_empties(&mesh).await?;
    }
    Ok(())
}

#[tokio::test]
async fn visits_that_a_request_id_cannot_tell_apart_are_inconclusive() -> Result<()> {
    let mesh = mesh_with(&["request_id"], "x-request-id").await?;
    assert_eq!(play(&mesh, &at("/twice", "front { mid { leaf }; mid { leaf } }")).await?, "200 twice=accepted");
    assert_eq!(play(&mesh, &at("/twice", "front { mid { leaf } * 2 }")).await?, "403 twice=inconclusive !leaf !leaf");
    assert_eq!(logged(&mesh, "mid", "reason"), ["ambiguous_request_id"; 2]);
    // Visits that make no calls need not be told apart.
    assert_eq!(play(&mesh, &at("/wide", "front { leaf * 1000 }").over_http2()).await?, "200 wide=accepted");

    // The call of a visit that no policy watches must not pass for that of one that is.
    let root = Open::start(&mesh, None, &front("/chain")).await?;
    let watched = Open::start(&mesh, Some(&root.visit), &Request::to("mid")).await?;
    let other =
        Open::start(&mesh, None, &Request::to("mid").header("x-request-id", &root.visit.headers["x-request-id"]))
            .await?;
    call(&mesh, Some(&other.visit), &Request::to("leaf")).await?;
    other.finish(200).await?;
    watched.finish(200).await?;
    assert_eq!(root.verdict().await?, "403 chain=inconclusive");
    pool_empties(&mesh).await
}

#[tokio::test]
async fn the_users_members_survive_repeated_headers_and_full_ones() -> Result<()> {
    for (header, max_bytes, max_members) in [("baggage", 8192, 64), ("tracestate", 512, 32)] {
        let mesh = mesh_with(&[header], header).await?;
        let members = |count: usize| (0..count).map(|index| format!("k{index}=v")).collect::<Vec<_>>().join(",");
        let padded = |bytes: usize| {
            format!(
                "a={},b={},c={}",
                "x".repeat(bytes / 3),
                "y".repeat(bytes / 3),
                "z".repeat(bytes - bytes / 3 * 2 - 8)
            )
        };
        let alone = mesh.play(&at("/chain", "front { mid { leaf } }")).await?;
        let room = max_bytes - alone[0].arrived.as_ref().unwrap()[header].len() - ",".len();
        // A value of `tracestate` may have no `=`.
        let with_property = if header == "baggage" { "a=1;p=2" } else { "a=1;p" };
        for (values, fits) in [
            (vec![with_property.to_owned(), "b=2,c=3".to_owned()], true),
            (vec![members(max_members - 1)], true),
            (vec![padded(room)], true),
            (vec![members(max_members)], false),
            (vec![padded(room + 1)], false),
        ] {
            let mut script = at("/chain", "front { mid { leaf } }");
            script.calls[0].request =
                values.iter().fold(front("/chain"), |request, value| request.header(header, value));
            let played = mesh.play(&script).await?;
            assert_eq!(summary(&script, &played), "200 chain=accepted", "{values:?}");
            // A full header loses its last member.
            let sent = values.join(",");
            let kept = if fits { &sent } else { sent.rsplit_once(',').unwrap().0 };
            for headers in played.iter().map(|call| call.arrived.as_ref().unwrap()) {
                let [value] =
                    headers.get_all(header).iter().map(|value| value.to_str().unwrap()).collect::<Vec<_>>()[..]
                else {
                    panic!("{headers:?}")
                };
                let theirs: Vec<_> = value.split(',').filter(|member| !member.starts_with("safepar-")).collect();
                assert_eq!(theirs.join(","), kept);
                assert!(value.len() <= max_bytes && value.split(',').count() <= max_members);
            }
        }
    }
    Ok(())
}

#[tokio::test]
async fn junk_in_the_context_header_costs_no_verdict() -> Result<()> {
    let mesh = mesh_with(&["header"], "x-safepar-context").await?;
    let mut script = at("/chain", "front { mid { leaf } }");
    script.calls[0].request = front("/chain").header("x-safepar-context", "not a member,".repeat(1000));
    assert_eq!(play(&mesh, &script).await?, "200 chain=accepted");
    Ok(())
}

#[tokio::test]
async fn calls_that_drop_their_context_are_unseen_and_counted() -> Result<()> {
    let mesh = mesh_with(&["baggage"], "baggage").await?;
    let dropped = at("/chain", "front { mid { leaf } }").with("leaf", |call| call.request.drops_context = true);
    assert_eq!(play(&mesh, &dropped).await?, "403 chain=violated");
    assert_eq!(logged(&mesh, "mid", "kind"), ["incomplete"]);
    assert_eq!(mesh.stat("calls_without_context").await?, 1);
    Ok(())
}
