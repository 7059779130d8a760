//! A workload is every Service that selects it, however it is addressed.

use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::config::module_filter;
use safepar_mesh::{Options, Service};

pub fn names() -> Result<PathBuf> {
    fixture("names", include_str!("../../fixtures/names.safepar"))
}

/// `front` and `leaf`, and more workloads, each with the Services that select it.
pub async fn cluster(options: Options, setting: &str, more: &[(&str, &str)]) -> Result<Mesh> {
    let (module, settings) = (names()?, enforcing(setting));
    let all = [("front", "front"), ("leaf", "leaf")].iter().chain(more);
    Mesh::start(&options, &Vec::from_iter(all.map(|(name, services)| workload(&module, name, services, &settings))))
        .await
}

/// A request for a path of `front`, which makes one call: a host, and perhaps a path.
pub fn calling(path: &str, target: &str) -> Script {
    let (host, rest) = target.split_once('/').unwrap_or((target, ""));
    let mut script = at(path, &format!("front {{ {host} }}"));
    script.calls[1].request.path = format!("/{rest}");
    script
}

#[tokio::test]
async fn a_workload_with_helm_names_is_a_root_a_callee_and_protected() -> Result<()> {
    for setting in EITHER_SETTING {
        let mesh = cluster(istio(), setting, &[("rel-console-api", "console"), ("rel-vault-api", "vault")]).await?;
        for host in ["console", "127.0.0.1:9080", "leaf"] {
            let wipe = |script| {
                at("/wipe", script).with("rel-console-api", |call| call.request.authority = Some(host.to_owned()))
            };
            assert_eq!(play(&mesh, &wipe("rel-console-api { leaf }")).await?, "200 wipe=accepted", "{host}");
            assert_eq!(play(&mesh, &wipe("rel-console-api { front }")).await?, "403 wipe=violated !front", "{host}");
        }
        assert_eq!(play(&mesh, &calling("/keys", "vault")).await?, "200 keys=accepted");
        assert_eq!(run(&mesh, "leaf { vault }").await?, "200 !vault");
        assert_eq!(run(&mesh, "rel-vault-api").await?, "403 protect_vault=violated !rel-vault-api");
    }
    Ok(())
}

#[tokio::test]
async fn a_workload_is_each_of_its_services_and_says_so_once() -> Result<()> {
    let mesh = cluster(istio(), "deny", &[("db-0", "db db-headless"), ("cache-0", "cache-headless cache")]).await?;
    // Enough at once to reach every worker.
    mesh.play(&Script::parse("db-0 * 8")).await?;
    for host in ["db", "db-headless", "db.shop.svc.cluster.local"] {
        assert_eq!(play(&mesh, &calling("/either", host)).await?, "200 either=accepted", "{host}");
    }
    assert_eq!(play(&mesh, &calling("/cached", "cache")).await?, "200 cached=accepted");
    let log = mesh.sidecars["db-0"].log();
    let lines: Vec<_> = log.lines().filter_map(|line| line.split_once("safepar: this sidecar serves")).collect();
    let [(_, apis)] = lines[..] else { panic!("{log}") };
    let words: Vec<_> = apis.split(|letter: char| !letter.is_alphanumeric() && letter != '_').collect();
    assert_eq!(["db", "db_headless", "cache"].map(|api| words.contains(&api)), [true, true, false], "{apis}");
    Ok(())
}

#[tokio::test]
async fn labels_count_only_if_no_policy_knows_a_service_of_the_workload() -> Result<()> {
    // Only Wasm can read labels.
    let (module, settings) =
        (Host::Wasm.fixture("names", include_str!("../../fixtures/names.safepar"))?, enforcing("deny"));
    let all = [("front", "front"), ("console", "unheard-of"), ("vault", "cache")];
    let mesh = Mesh::start(&istio(), &all.map(|(name, services)| workload(&module, name, services, &settings))).await?;
    assert_eq!(play(&mesh, &at("/wipe", "console")).await?, "403 wipe=violated");
    assert_eq!(play(&mesh, &calling("/cached", "cache")).await?, "200 cached=accepted");
    assert_eq!(run(&mesh, "vault").await?, "200");
    Ok(())
}

#[tokio::test]
async fn a_root_that_names_its_workload_holds_whatever_else_is_declared() -> Result<()> {
    let policies =
        r#"api root { service: "front-v1" } api _shop { service: "shop" } api leaf; policy p = root { leaf };"#;
    let front = workload(&Host::Wasm.fixture("own-name", policies)?, "front", "shop", &enforcing("deny"));
    assert_eq!(run(&Mesh::start(&istio(), &[front]).await?, "front").await?, "403 p=violated");
    Ok(())
}

#[tokio::test]
async fn the_service_setting_may_be_a_list() -> Result<()> {
    let (module, listed) = (names()?, settings("enforce", json!({ "service": ["db", "db-headless", "console"] })));
    let both = Service {
        selected_by: vec!["db".to_owned(), "db-headless".to_owned()],
        ..Service::new("both", |direction| vec![module_filter(direction, &module, &listed, "FAIL_CLOSED")])
    };
    let mesh = Mesh::start(&options(), &[service(&module, "front", &enforcing("deny")), both]).await?;
    for host in ["db", "db-headless"] {
        assert_eq!(play(&mesh, &calling("/either", host)).await?, "200 either=accepted", "{host}");
    }
    assert_eq!(play(&mesh, &at("/wipe", "both")).await?, "403 wipe=violated");
    Ok(())
}

#[tokio::test]
async fn a_step_cannot_be_taken_at_another_pod() -> Result<()> {
    for setting in EITHER_SETTING {
        // No Service is called `catalog` here, so its name leads to whichever pod the caller dials.
        let mesh = cluster(Options { passthrough: Some("leaf".to_owned()), ..istio() }, setting, &[]).await?;
        assert_eq!(play(&mesh, &calling("/browse", "catalog")).await?, "403 browse=violated !catalog");
    }
    Ok(())
}

#[tokio::test]
async fn a_host_outside_the_mesh_is_not_the_service_of_its_first_label() -> Result<()> {
    for options in [istio(), options()] {
        let mut services = services(&names()?, "front leaf slack", &enforcing("deny"));
        services.push(Service { name: "slack.com".to_owned(), without_sidecar: true, ..Service::default() });
        let mesh = Mesh::start(&options, &services).await?;
        assert_eq!(play(&mesh, &calling("/notify", "slack")).await?, "200 notify=accepted");
        assert_eq!(play(&mesh, &calling("/notify", "slack.com")).await?, "403 notify=violated !slack.com");
        if options.istio_namespace.is_some() {
            // `play` checks that no state gets there.
            assert_eq!(play(&mesh, &at("/plain", "front { slack.com; leaf }")).await?, "200 plain=accepted");
            assert_eq!(play(&mesh, &calling("/lacking", "slack.com")).await?, "200 lacking=accepted");
        }
    }
    Ok(())
}
