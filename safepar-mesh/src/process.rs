//! Child processes and folders that do not outlive this process, however it ends.
//!
//! A small shell watches a pipe from this process. The pipe closes on drop, on Ctrl-C and on SIGKILL alike. The shell
//! is in a process group of its own, so that a signal from the terminal cannot end it before it has cleaned up.

use anyhow::{Context, Result};
use std::ffi::OsStr;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

const SUPERVISE: &str = r#"exec 3<&0; "$@" >&2 3<&- & child=$!; echo $child
{ read -r _ <&3; kill -KILL $child; } >/dev/null 2>&1 & wait $child 2>/dev/null; kill $! 2>/dev/null"#;
const REMOVE: &str = r#"read -r _; rm -rf -- "$1""#;

struct Watcher(Child);

impl Watcher {
    fn spawn(script: &str, configure: impl FnOnce(&mut Command) -> &mut Command) -> Result<Self> {
        let mut shell = Command::new("sh");
        configure(
            shell.args(["-c", script, "safepar-mesh"]).stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0),
        );
        shell.spawn().map(Self).context("cannot run `sh`")
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        self.0.wait().ok();
    }
}

pub struct Process {
    watcher: Watcher,
    pub id: u32,
    log: PathBuf,
}

impl Process {
    /// All that the program prints goes to `log`.
    pub fn spawn(command: impl IntoIterator<Item = impl AsRef<OsStr>>, log: &Path) -> Result<Self> {
        let file = File::create(log).with_context(|| format!("cannot write {}", log.display()))?;
        let mut watcher = Watcher::spawn(SUPERVISE, |shell| shell.args(command).stderr(file))?;
        let mut id = String::new();
        BufReader::new(watcher.0.stdout.take().context("the shell has no output")?).read_line(&mut id)?;
        Ok(Self { watcher, id: id.trim().parse().context("the shell started no process")?, log: log.to_owned() })
    }

    pub fn has_exited(&mut self) -> bool {
        self.watcher.0.try_wait().is_ok_and(|status| status.is_some())
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }
}

pub(crate) struct Folder {
    _watcher: Watcher,
    pub path: PathBuf,
}

impl Folder {
    pub fn new() -> Result<Self> {
        let path = tempfile::Builder::new().prefix("safepar-mesh-").tempdir()?.keep();
        Ok(Self { _watcher: Watcher::spawn(REMOVE, |shell| shell.arg(&path).stderr(Stdio::null()))?, path })
    }
}
