//! A ban, a root and a `protect` hold for what was asked for, and for what the call turned out to be.

use crate::identity::{calling, cluster};
use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::{Options, Route};

async fn routed(setting: &str, dialled: &str) -> Result<Mesh> {
    let routes = vec![
        Route { host: "inventory", prefix: "/api/", to: "inventory", rewrite: "/" },
        Route { host: "memo", prefix: "/", to: "cache", rewrite: "/" },
        Route { host: "cache", prefix: "/moved", to: "leaf", rewrite: "/moved" },
        Route { host: "safe", prefix: "/", to: "vault", rewrite: "/" },
        Route { host: "vault", prefix: "/moved", to: "leaf", rewrite: "/moved" },
    ];
    let workloads =
        [("cache-0", "cache cache-headless"), ("vault-0", "vault vault-headless"), ("inventory", "inventory")];
    cluster(Options { routes, passthrough: Some(dialled.to_owned()), ..istio() }, setting, &workloads).await
}

fn host(target: &str) -> &str {
    target.split('/').next().unwrap()
}

#[tokio::test]
async fn a_banned_api_is_reached_under_no_name() -> Result<()> {
    for setting in EITHER_SETTING {
        let mesh = routed(setting, "cache-0").await?;
        for policy in ["not", "lacking", "zero"] {
            let path = format!("/{policy}");
            for target in ["leaf", "inventory/api/stock"] {
                assert_eq!(play(&mesh, &calling(&path, target)).await?, format!("200 {policy}=accepted"), "{target}");
            }
            let pods = ["cache", "cache-headless", "memo", "cache/moved", "127.0.0.1:9080", "harmless"];
            for target in pods.into_iter().chain(["inventory/api/purge", "inventory/api/clear"]) {
                let expected = format!("403 {policy}=violated !{}", host(target));
                assert_eq!(play(&mesh, &calling(&path, target)).await?, expected, "{target} under {setting}");
            }
        }
        pool_empties(&mesh).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_protected_api_is_reached_under_no_name() -> Result<()> {
    for setting in EITHER_SETTING {
        let mesh = routed(setting, "vault-0").await?;
        let pods = ["vault", "vault-headless", "safe", "vault/moved", "127.0.0.1:9080", "harmless"];
        for target in pods.into_iter().chain(["inventory/api/secrets", "inventory/api/tokens"]) {
            // Outside any run, under a wildcard, and under `..`.
            for path in ["/other", "/not", "/zero"] {
                let found = play(&mesh, &calling(path, target)).await?;
                assert!(found.ends_with(&format!(" !{}", host(target))), "{path} {target} under {setting}: {found}");
            }
        }
        assert_eq!(play(&mesh, &calling("/keys", "vault")).await?, "200 keys=accepted");
    }
    Ok(())
}

#[tokio::test]
async fn a_root_starts_a_run_whether_it_is_named_before_or_after_a_rewrite() -> Result<()> {
    for setting in EITHER_SETTING {
        let mesh = routed(setting, "leaf").await?;
        for (root, caller) in [("reset", "/other"), ("reindex", "/other"), ("reset", "/not"), ("reindex", "/not")] {
            for (callee, expected) in
                [("leaf", (200, Some("accepted"), true)), ("cache", (403, Some("violated"), false))]
            {
                let script = at(caller, &format!("front {{ inventory {{ {callee} }} }}"))
                    .with("inventory", |call| call.request.path = format!("/api/{root}"));
                let played = mesh.play(&script).await?;
                let reply = played[1].reply.as_ref().unwrap();
                assert_eq!(
                    (reply.status, reply.verdict(root), played[2].arrived.is_some()),
                    expected,
                    "{root} from {caller}"
                );
            }
        }
    }
    Ok(())
}
