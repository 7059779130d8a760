//! SafePar as it is outside the checkout.

use crate::*;
use anyhow::Result;
use safepar_envoy_tests::{Host, mesh, repository, settings};
use safepar_mesh::Script;
use std::sync::LazyLock;

/// The URL of a repository with the working tree as it is now, committed or not.
static GIT_URL: LazyLock<String> = LazyLock::new(|| {
    let copy = Path::new(env!("CARGO_TARGET_TMPDIR")).join("snapshot.git");
    let script =
        r#"rm -rf "$GIT_DIR"; git init -q; git add -A; git -c user.name=test -c user.email= commit -qm snapshot"#;
    let mut git = Command::new("bash");
    git.args(["-ec", script]).current_dir(repository()).env("GIT_DIR", &copy).env("GIT_WORK_TREE", repository());
    Output::of(
        git.env("GIT_AUTHOR_DATE", "2026-01-01T00:00Z")
            .env("GIT_COMMITTER_DATE", "2026-01-01T00:00Z")
            .env_remove("GIT_INDEX_FILE"),
    )
    .succeeded();
    format!("file://{}", copy.display())
});

/// Runs a `cargo install` into the folder, unoptimised to save time.
fn install(folder: &Folder, line: &str) {
    // Installs share their compiled dependencies, and each moves the one binary out of that folder.
    let lock = std::fs::File::create(Path::new(env!("CARGO_TARGET_TMPDIR")).join("install.lock")).unwrap();
    lock.lock().unwrap();
    let mut shell = folder.shell(line);
    shell
        .env("CARGO_INSTALL_ROOT", folder.path().join(".cargo-root"))
        .env("CARGO_TARGET_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).join("install"));
    Output::of(
        shell
            .env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0")
            .env("CARGO_PROFILE_RELEASE_LTO", "off")
            .env("SAFEPAR_GIT", &*GIT_URL),
    )
    .succeeded();
}

/// Runs with the installed command, and not the one under test.
fn installed(folder: &Folder, line: &str) -> Output {
    Output::of(
        folder
            .shell(line)
            .env("PATH", format!("{}/.cargo-root/bin:{}", folder.path().display(), std::env::var("PATH").unwrap())),
    )
}

#[test]
fn the_getting_started_page_leads_from_install_to_a_refused_call() {
    let (folder, mut printed, mut quoted) = (with_tools(), String::new(), 0);
    for (language, code) in crate::docs::blocks("docs/getting-started.md") {
        match language.as_str() {
            "sh" if code.contains("cargo install") => install(&folder, &code),
            "sh" => printed = installed(&folder, &code).succeeded(),
            "text" => {
                assert!(printed.contains(&code), "the page has\n{code}\nbut the command printed\n{printed}");
                quoted += code.matches("refused before it reached its service").count();
            }
            _ => {}
        }
    }
    assert!(quoted > 0);
    assert!(["my-policy.tar", "safepar.yaml"].iter().all(|file| folder.path().join(file).is_file()));
}

#[test]
fn a_built_crate_still_builds_once_its_folder_has_moved() {
    let line = "unset CARGO_TARGET_DIR; safepar new first; safepar package first; mv first second
        echo '// A change.' >> second/src/lib.rs; safepar package second";
    with_tools().run(line).succeeded();
}

#[test]
fn the_command_installs_from_packages_and_makes_crates_that_build() {
    let folder = with_tools();
    let crates =
        ["runtime", "compiler", "macros", "traces", "analysis", "mesh", "cli"].map(|name| format!("safepar-{name}"));
    let each =
        |template: &str, count| crates[..count].iter().map(|name| template.replace("NAME", name)).collect::<String>();
    let package = format!(
        "cargo package --quiet --no-verify --allow-dirty --manifest-path \"$FILTERS/../Cargo.toml\" --target-dir packaged {}",
        each("-p NAME ", 7)
    );
    let unpack = each("mkdir NAME; tar -xzf packaged/package/NAME-*.crate --strip-components 1 -C NAME; ", 7);
    let patches = each("--config 'patch.crates-io.NAME.path=\"NAME\"' ", 6);
    install(
        &folder,
        &format!("{package}; {unpack} cargo install --quiet --path safepar-cli {patches}; rm -r {}", each("NAME ", 6)),
    );
    installed(&folder, "safepar new from-packages; cd from-packages; cargo clippy --quiet -- -D warnings; cargo test --quiet; safepar package .").succeeded();
    let tried = installed(&folder, "safepar try --native from-packages").succeeded();
    assert!(tried.contains("refused before it reached its service"), "{tried}");
}

#[tokio::test]
async fn a_crate_can_depend_on_a_git_url_and_the_host_sees_its_diagnostics() -> Result<()> {
    let folder = with_tools();
    let dependencies: String =
        ["macros", "runtime"].map(|name| format!("safepar-{name} = {{ git = \"{}\" }}\n", *GIT_URL)).concat();
    folder.write("Cargo.toml", format!("[package]\nname = \"by-git\"\nedition = \"2021\"\n[lib]\ncrate-type = [\"cdylib\"]\n[dependencies]\n{dependencies}"));
    folder.write("src/lib.rs", "safepar_macros::safepar! { api a, b; policy p = a { b*; b }; }");
    assert!(folder.run("cargo check --quiet").err.contains("ambiguous policy"));
    folder.write("src/lib.rs", "safepar_macros::safepar! { api a, b; policy p = a { b+ }; }");
    folder.run("cargo clippy --quiet -- -D warnings").succeeded();
    let mesh = mesh(&Host::Wasm.build(folder.path())?, "a b", &settings("audit", Value::Null)).await?;
    for (script, verdict) in [("a { b; b }", "p=accepted"), ("a { b | b }", "p=violated")] {
        assert_eq!(mesh.play(&Script::parse(script)).await?[0].reply.as_ref().unwrap().verdicts(), verdict);
    }
    Ok(())
}
