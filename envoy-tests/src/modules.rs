//! Building modules.

use crate::{RUSTC, module_target_dir, repository};
use anyhow::{Context, Result, ensure};
use safepar_mesh::tools::{self, Target};
use std::fs::{self, File};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// What runs the filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    Wasm,
    Native,
}

/// The one for tests that name none. `make test` runs them with each.
pub static HOST: LazyLock<Host> = LazyLock::new(|| match std::env::var("SAFEPAR_TEST_HOST").as_deref() {
    Ok("native") => Host::Native,
    Ok("wasm") | Err(_) => Host::Wasm,
    Ok(other) => panic!("SAFEPAR_TEST_HOST is `{other}`, and not `wasm` or `native`"),
});

impl Host {
    pub fn build(self, folder: &Path) -> Result<PathBuf> {
        let target = if self == Self::Wasm { Target::Wasm(&RUSTC) } else { Target::Native };
        tools::build(folder, target, Some(&module_target_dir()))
    }

    /// The module of a crate in `filters/`.
    pub fn filter(self, name: &str) -> Result<PathBuf> {
        self.build(&repository().join("filters").join(name))
    }

    /// The module of a crate with this name and these policies.
    pub fn fixture(self, name: &str, policies: &str) -> Result<PathBuf> {
        self.fixture_crate(name, &source(policies))
    }

    /// The module of a crate with this name and this `lib.rs`.
    pub fn fixture_crate(self, name: &str, source: &str) -> Result<PathBuf> {
        self.build_with(repository(), name, source)
    }

    fn build_with(self, safepar: &Path, name: &str, source: &str) -> Result<PathBuf> {
        let (folder, _lock) = write_with(safepar, name, source)?;
        // Two versions of one crate build to one file, so each is copied out under a name of its own.
        let built = self.build(&folder)?;
        let bytes = fs::read(&built)?;
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(&bytes);
        let module = folder.join(format!("{hash:x}")).with_extension(built.extension().unwrap_or_default());
        if !module.exists() {
            fs::write(&module, bytes)?;
        }
        Ok(module)
    }
}

pub fn filter(name: &str) -> Result<PathBuf> {
    HOST.filter(name)
}

pub fn fixture(name: &str, policies: &str) -> Result<PathBuf> {
    HOST.fixture(name, policies)
}

/// A Wasm module, built with SafePar as it was at a commit.
pub fn fixture_at(commit: &str, name: &str, policies: &str) -> Result<PathBuf> {
    Host::Wasm.build_with(&release(commit)?, name, &source(policies))
}

fn source(policies: &str) -> String {
    format!("safepar_macros::safepar! {{ {policies} }}")
}

/// A folder with the files of a commit.
fn release(commit: &str) -> Result<PathBuf> {
    let folder = module_target_dir().join("releases").join(commit);
    let (archive, part) = (folder.with_extension("tar"), folder.with_extension("part"));
    if !folder.exists() {
        fs::create_dir_all(&part)?;
        let git = Command::new("git").current_dir(repository()).args(["archive", commit, "-o"]).arg(&archive).status();
        ensure!(
            git.is_ok_and(|status| status.success()),
            "cannot read commit {commit}: this test needs `git`, and a clone with its history (`git fetch --unshallow`)"
        );
        let tar = Command::new("tar").current_dir(&part).arg("-xf").arg(&archive).status()?;
        ensure!(tar.success(), "cannot unpack {}", archive.display());
        fs::remove_file(archive)?;
        fs::rename(part, &folder)?;
    }
    Ok(folder)
}

/// Writes a crate like those in `filters/`. Returns its folder, and a lock on that.
pub fn write_fixture(name: &str, source: &str) -> Result<(PathBuf, File)> {
    write_with(repository(), name, source)
}

fn write_with(safepar: &Path, name: &str, source: &str) -> Result<(PathBuf, File)> {
    let (folder, filters) = (module_target_dir().join("fixtures").join(name), safepar.join("filters"));
    fs::create_dir_all(folder.join("src"))?;
    let lock = File::create(folder.join("lock"))?;
    lock.lock()?;
    let workspace = fs::read_to_string(filters.join("Cargo.toml"))?;
    let profile = &workspace[workspace.find("[profile").context("the filters have a profile")?..];
    let model = if source.contains("proxy_wasm") { "own-filter" } else { "quorum" };
    let package = fs::read_to_string(filters.join(model).join("Cargo.toml"))?.replace(model, name);
    let manifest = format!("{}\n[workspace]\n{profile}", package.replace("../..", &safepar.to_string_lossy()));
    for (path, text) in [("Cargo.toml", manifest.as_str()), ("src/lib.rs", source)] {
        if fs::read_to_string(folder.join(path)).ok().as_deref() != Some(text) {
            fs::write(folder.join(path), text)?;
        }
    }
    fs::copy(filters.join("Cargo.lock"), folder.join("Cargo.lock"))?;
    Ok((folder, lock))
}
