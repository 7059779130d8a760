//! Sidecars whose modules differ in one policy.

use crate::*;
use safepar_envoy_tests::*;
use safepar_mesh::Options;
use std::sync::LazyLock;

fn version(more: &str) -> PathBuf {
    let apis = r#"api front { path: "/run" } api leaf;"#;
    fixture("versioned", &format!("{apis} policy same = front {{ leaf* }}; {more}")).unwrap()
}

static WITHOUT: LazyLock<PathBuf> = LazyLock::new(|| version(""));
static OLD: LazyLock<PathBuf> = LazyLock::new(|| version("policy changed = front { leaf? };"));
static NEW: LazyLock<PathBuf> = LazyLock::new(|| version("policy changed = front { leaf+ };"));

async fn mixed(front: &Path, leaf: &Path, settings: &Value) -> Result<Mesh> {
    let services = [service(front, "front", settings), service(leaf, "leaf", settings)];
    Mesh::start(&Options { reloadable: true, ..options() }, &services).await
}

fn has_reason(mesh: &Mesh, reason: &str) -> bool {
    let reasons = [logged(mesh, "front", "reason"), logged(mesh, "leaf", "reason")].concat();
    reasons.iter().any(|found| found == reason)
}

#[tokio::test]
async fn a_policy_that_a_callee_or_the_other_direction_lacks_refuses_nothing() -> Result<()> {
    let (deny, valid) = (enforcing("deny"), at("/run", "front { leaf }"));
    let mesh = mixed(&OLD, &WITHOUT, &deny).await?;
    assert_eq!(play(&mesh, &valid).await?, "200 same=accepted,changed=inconclusive");
    assert!(has_reason(&mesh, "unknown_policy"));

    let mesh = mixed(&OLD, &OLD, &deny).await?;
    reload_one(&mesh, &WITHOUT, "front", "outbound", &deny).await?;
    assert_eq!(play(&mesh, &valid).await?, "200 same=accepted,changed=inconclusive");
    assert!(has_reason(&mesh, "unknown_policy"));
    pool_empties(&mesh).await
}

#[tokio::test]
async fn two_versions_of_a_policy_are_a_loss() -> Result<()> {
    for (settings, expected) in [
        (settings("audit", json!({})), "200 same=accepted,changed=inconclusive"),
        (enforcing("allow"), "200 same=accepted,changed=inconclusive"),
    ] {
        let mesh = mixed(&OLD, &NEW, &settings).await?;
        assert_eq!(play(&mesh, &at("/run", "front { leaf }")).await?, expected);
        assert!(has_reason(&mesh, "other_version"));
    }
    let mesh = mixed(&OLD, &NEW, &enforcing("deny")).await?;
    let played = mesh.play(&at("/run", "front { leaf }")).await?;
    let reply = played[0].reply.as_ref().unwrap();
    assert_eq!((reply.status, reply.verdict("changed"), &played[1].arrived), (403, Some("inconclusive"), &None));
    Ok(())
}

#[tokio::test]
async fn a_policy_that_changes_during_a_request_spares_the_others() -> Result<()> {
    let audit = settings("audit", json!({}));
    let mesh = mixed(&OLD, &NEW, &audit).await?;
    // The new version sees calls of a request that the old one will answer, which must not seem to have made none.
    let root = Open::start(&mesh, None, &front("/run")).await?;
    reload(&mesh, &NEW, "front", &audit).await?;
    for _ in 0..2 {
        call(&mesh, Some(&root.visit), &Request::to("leaf")).await?;
    }
    assert_eq!(root.verdict().await?, "200 same=accepted,changed=inconclusive");
    assert_eq!(play(&mesh, &at("/run", "front { leaf; leaf }")).await?, "200 same=accepted,changed=accepted");
    pool_empties(&mesh).await
}
