//! Finding or installing Envoy and the wasm target, and building a filter.

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

const GET_ENVOY: &str = include_str!("../scripts/get-envoy");
const GET_WASM_RUSTC: &str = include_str!("../scripts/get-wasm-rustc");

fn run(script: &str, argument: &str, failure: &str) -> Result<PathBuf> {
    let output = Command::new("bash")
        .args(["-c", script, "safepar", argument])
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run `bash`")?;
    ensure!(output.status.success(), "{failure}");
    Ok(String::from_utf8(output.stdout)?.trim_end().into())
}

pub fn find_envoy() -> Result<PathBuf> {
    run(
        GET_ENVOY,
        "--find",
        "Envoy is not installed: run `safepar setup`, or put Envoy 1.36 or later on PATH or in SAFEPAR_ENVOY",
    )
}

/// `series` is such as `1.36`, or empty for any Envoy.
pub fn install_envoy(series: &str) -> Result<PathBuf> {
    run(GET_ENVOY, series, "cannot install Envoy: put Envoy 1.36 or later on PATH or in SAFEPAR_ENVOY")
}

pub fn find_wasm_rustc() -> Result<PathBuf> {
    run(
        GET_WASM_RUSTC,
        "--find",
        "Rust's wasm32-wasip1 target is not installed: run `safepar setup`, or `rustup target add wasm32-wasip1`",
    )
}

pub fn install_wasm_rustc() -> Result<PathBuf> {
    run(GET_WASM_RUSTC, "", "cannot install Rust's wasm32-wasip1 target")
}

#[derive(Clone, Copy)]
pub enum Target<'a> {
    /// With a rustc that has the target.
    Wasm(&'a Path),
    Native,
}

/// Builds the crate in a folder, and returns its module. Cargo's messages go to standard error.
pub fn build(folder: &Path, target: Target, target_dir: Option<&Path>) -> Result<PathBuf> {
    ensure!(
        folder.join("Cargo.toml").is_file(),
        "{} is not a crate's folder: it has no Cargo.toml (`safepar new` makes one)",
        folder.display()
    );
    let mut cargo = Command::new("cargo");
    cargo.args(["build", "--quiet", "--release", "--message-format", "json-render-diagnostics"]);
    cargo.envs(target_dir.map(|dir| ("CARGO_TARGET_DIR", dir)));
    let ending = match target {
        Target::Wasm(rustc) => {
            cargo.args(["--target", "wasm32-wasip1"]).env("RUSTC", rustc);
            ".wasm"
        }
        Target::Native => {
            // With `abort`, as older crates have it, a panic would end Envoy.
            cargo.args(["--features", "safepar-runtime/native"]).env("CARGO_PROFILE_RELEASE_PANIC", "unwind");
            // The crate's profile is for a small Wasm module, and Cargo has none for each target.
            cargo.env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "3");
            cargo.args(["--config", "profile.release.package.safepar-runtime.opt-level=3"]);
            ".so"
        }
    };
    let output = cargo.current_dir(folder).stderr(Stdio::inherit()).output().context("cannot run `cargo`")?;
    ensure!(output.status.success(), "{} does not build: see Cargo's messages above", folder.display());
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>().flatten();
    // A macro is a shared library too.
    let messages = messages
        .filter(|message| message["target"]["kind"].as_array().is_some_and(|kinds| kinds.contains(&"cdylib".into())));
    let files = messages.flat_map(|message| message["filenames"].as_array().cloned().unwrap_or_default());
    match &files
        .filter_map(|file| file.as_str().filter(|file| file.ends_with(ending)).map(PathBuf::from))
        .collect::<Vec<_>>()[..]
    {
        [module] => Ok(module.clone()),
        [] => bail!(
            "{} builds no module: its Cargo.toml needs `crate-type = [\"cdylib\"]` under `[lib]`",
            folder.display()
        ),
        _ => bail!("{} is a workspace of several filters: name one crate's folder", folder.display()),
    }
}
