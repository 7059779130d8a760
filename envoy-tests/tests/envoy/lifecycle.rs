use anyhow::Result;
use safepar_envoy_tests::*;
use safepar_mesh::{Mesh, Service, eventually};
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

const HOLD: &str = "SAFEPAR_TEST_HOLD_MESH";

fn is_running(process: &str) -> bool {
    std::fs::read_to_string(format!("/proc/{process}/status")).is_ok_and(|status| !status.contains("zombie"))
}

/// The test runs itself as the process that is to be interrupted.
#[tokio::test]
async fn a_mesh_leaves_nothing_behind_when_it_is_dropped_interrupted_or_killed() -> Result<()> {
    let mesh = Mesh::start(&options(), &[Service::new("a", |_| Vec::new())]).await?;
    let envoy = mesh.sidecars["a"].process_id().unwrap().to_string();
    if std::env::var_os(HOLD).is_some() {
        println!("\nenvoy {envoy}");
        std::io::stdin().read_line(&mut String::new())?;
        return Ok(());
    }
    assert!(is_running(&envoy));
    drop(mesh);
    assert!(!is_running(&envoy));

    for signal in ["-INT", "-KILL"] {
        let folder = tempfile::tempdir()?;
        // A shell's background jobs inherit an ignored SIGINT, which a terminal's do not.
        let mut command = Command::new("env");
        command
            .arg("--default-signal=INT")
            .arg(std::env::current_exe()?)
            .args(["a_mesh_leaves_nothing_behind", "--nocapture"]);
        let mut holder = command
            .env(HOLD, "")
            .env("TMPDIR", folder.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .process_group(0)
            .spawn()?;
        let mut lines = BufReader::new(holder.stdout.take().unwrap()).lines();
        let envoy = lines.find_map(|line| Some(line.ok()?.strip_prefix("envoy ")?.to_owned())).unwrap();
        assert!(is_running(&envoy) && folder.path().read_dir()?.count() == 1);
        // To the whole group, as Ctrl-C is.
        Command::new("sh").args(["-c", &format!("kill {signal} -{}", holder.id())]).status()?;
        eventually("the mesh to go", async || {
            Ok((!is_running(&envoy) && folder.path().read_dir()?.count() == 0).then_some(()))
        })
        .await?;
        assert!(!holder.wait()?.success());
    }
    Ok(())
}
