//! The `safepar` command, run as a user runs it.

mod agent;
mod check;
mod commands;
mod deploy;
mod docs;
mod envoy;
mod files;
mod formats;
mod infer;
mod install;
mod real_spans;
mod report;
mod spans;
mod values;
mod watch;

use safepar_conformance::spans::{Format, Span, document};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::process::Command;

const SAFEPAR: &str = env!("CARGO_BIN_EXE_safepar");

#[derive(Debug, PartialEq)]
struct Output {
    status: i32,
    out: String,
    err: String,
}

impl Output {
    fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { status: output.status.code().unwrap_or(-1), out: text(&output.stdout), err: text(&output.stderr) }
    }

    #[track_caller]
    fn succeeded(self) -> String {
        assert_eq!(self.status, 0, "{}\n{}", self.out, self.err);
        self.out
    }

    fn runs(&self) -> Vec<Value> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Each run's verdict, or for a violation its kind.
    fn verdicts(&self) -> String {
        self.runs()
            .iter()
            .map(|run| run.get("kind").unwrap_or(&run["verdict"]).as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
            .join(" ")
    }
}

/// A folder to run commands in.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With `p.safepar`.
    fn with_policy(policy: &str) -> Self {
        let folder = Self::new();
        folder.write("p.safepar", policy);
        folder
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, contents).unwrap();
        path
    }

    /// In `line`, `safepar` is the command under test and `$FILTERS` the folder of filter crates.
    fn shell(&self, line: &str) -> Command {
        let path = format!("{}:{}", Path::new(SAFEPAR).parent().unwrap().display(), std::env::var("PATH").unwrap());
        let mut shell = Command::new("bash");
        shell
            .args(["-eo", "pipefail", "-c", line])
            .current_dir(self.path())
            .env("PATH", path)
            .env_remove("CLICOLOR_FORCE");
        shell
            .env("FILTERS", safepar_envoy_tests::repository().join("filters"))
            .env("CARGO_TARGET_DIR", safepar_envoy_tests::module_target_dir());
        shell
    }

    fn run(&self, line: &str) -> Output {
        Output::of(&mut self.shell(line))
    }

    fn check(&self, format: Format, spans: &[Span]) -> Output {
        self.write("t.json", document(format, spans));
        self.run("safepar check p.safepar t.json --format json")
    }
}

/// Makes sure of Envoy and the wasm target, which commands find but do not install.
fn with_tools() -> Folder {
    assert!(safepar_envoy_tests::ENVOY.is_file() && !safepar_envoy_tests::RUSTC.as_os_str().is_empty());
    Folder::new()
}
