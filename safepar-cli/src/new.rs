//! `safepar new`.

use anyhow::{Context, Result, ensure};
use include_dir::{Dir, include_dir};
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

/// Links to the crates that a policy depends on. They are not published, so each new crate gets a copy. Their
/// manifests go by another name here, since Cargo leaves a folder with a `Cargo.toml` out of a package.
static BUNDLED: Dir = include_dir!("$CARGO_MANIFEST_DIR/bundled");

#[derive(clap::Args)]
pub struct Arguments {
    /// The folder to make. Its name is the crate's, and the filter's in headers and metrics
    name: PathBuf,
}

fn copy(folder: &Dir, to: &Path) -> std::io::Result<()> {
    fs::create_dir_all(to.join(folder.path()))?;
    for file in folder.files() {
        let path = if file.path().ends_with("manifest.toml") {
            file.path().with_file_name("Cargo.toml")
        } else {
            file.path().to_owned()
        };
        fs::write(to.join(path), file.contents())?;
    }
    folder.dirs().try_for_each(|inner| copy(inner, to))
}

pub fn run(Arguments { name: folder }: &Arguments, out: &mut dyn Write) -> Result<()> {
    let name = folder.file_name().unwrap_or_default().to_string_lossy();
    let is_valid = name.starts_with(|first: char| first.is_ascii_lowercase())
        && name.len() <= 64
        && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-_".contains(&byte));
    ensure!(
        is_valid,
        "`{name}` cannot be a crate's name: use lower-case letters, digits and `-`, starting with a letter"
    );
    let is_taken = BUNDLED.dirs().any(|bundled| bundled.path() == Path::new(&name.replace('_', "-")));
    ensure!(!is_taken, "`{name}` is the name of one of SafePar's own crates: choose another");
    ensure!(
        !folder.exists() || folder.read_dir().is_ok_and(|mut entries| entries.next().is_none()),
        "{} exists already: choose another name",
        folder.display()
    );
    let write = || {
        fs::create_dir_all(folder.join("src"))?;
        fs::write(folder.join("Cargo.toml"), include_str!("../template/manifest.toml").replace("{name}", &name))?;
        fs::write(folder.join("src/lib.rs"), include_str!("../template/policy.txt"))?;
        fs::write(folder.join(".gitignore"), "/target\n")?;
        copy(&BUNDLED, &folder.join("safepar"))
    };
    write().with_context(|| format!("cannot write {}", folder.display()))?;
    let folder = folder.display();
    Ok(writeln!(
        out,
        "Made {folder}. Its policy is in {folder}/src/lib.rs; see it enforced with `safepar try {folder}`."
    )?)
}
