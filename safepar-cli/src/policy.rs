//! Reading a POLICY or CRATE argument, and showing its diagnostics.

use crate::output::{Status, count, note, printable};
use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use anyhow::{Context, Result, anyhow, bail, ensure};
use safepar_compiler::diagnostic::{Diagnostic, Place};
use safepar_compiler::{Compilation, Program, compile_rust, compile_text};
use safepar_mesh::tools::{self, Target};
use std::fmt;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

const MAX_BYTES: u64 = 2 << 20;
/// Diagnostics shown. A file that is no policy at all can have thousands.
const MAX_SHOWN: usize = 50;

#[derive(Debug)]
pub struct Rejected(PathBuf);

impl std::error::Error for Rejected {}

impl fmt::Display for Rejected {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "the policy in {} is rejected: see above", self.0.display())
    }
}

pub struct Source {
    pub path: PathBuf,
    text: String,
}

pub struct Policy {
    pub source: Source,
    pub program: Program,
}

pub fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read =
        safepar_traces::open(path, &|_| {}).and_then(|reader| reader.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= MAX_BYTES,
        "{} is larger than {} MiB, which is the limit",
        path.display(),
        MAX_BYTES >> 20
    );
    let text = String::from_utf8(bytes).map_err(|error| {
        let line = error.as_bytes()[..error.utf8_error().valid_up_to()].split(|&byte| byte == b'\n').count();
        anyhow!("{}:{line}: this is not UTF-8: save the file as UTF-8 or UTF-16", path.display())
    })?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn compile(path: &Path) -> Result<(Source, Compilation)> {
    if path.is_dir() {
        let files = walkdir::WalkDir::new(path.join("src"))
            .sort_by_file_name()
            .into_iter()
            .flatten()
            .map(walkdir::DirEntry::into_path);
        for path in files.filter(|path| path.extension().is_some_and(|extension| extension == "rs")) {
            let text = read_text(&path)?;
            if let Some(compilation) = text.contains("safepar").then(|| compile_rust(&text)).flatten() {
                return Ok((Source { path, text }, compilation));
            }
        }
        bail!(
            "no file in {} has a `safepar!`: name a policy crate's folder, or make one with `safepar new`",
            path.join("src").display()
        );
    }
    let text = read_text(path)?;
    ensure!(
        !text.trim_start().starts_with(['{', '[']),
        "{} looks like a trace, not a policy: the policy comes first",
        path.display()
    );
    let compilation = match compile_rust(&text) {
        Some(compilation) => compilation,
        None if path.extension().is_some_and(|extension| extension == "rs") => {
            bail!("{} has no `safepar!`", path.display())
        }
        None => compile_text(&text),
    };
    Ok((Source { path: path.to_owned(), text }, compilation))
}

impl Source {
    /// `file:line`, and that line.
    pub fn line(&self, number: usize) -> (String, String) {
        let text = self.text.lines().nth(number.saturating_sub(1)).unwrap_or_default().trim();
        (
            format!("{}:{number}", self.path.display()),
            printable(&text[..text.floor_char_boundary(200)].replace('\t', " ")),
        )
    }

    fn render(&self, diagnostics: &[Diagnostic]) -> String {
        let path = self.path.to_string_lossy();
        let span = |place: Place| {
            self.text.floor_char_boundary(place.bytes().start)..self.text.floor_char_boundary(place.bytes().end)
        };
        let render = |diagnostic: &Diagnostic| {
            let other =
                diagnostic.other.iter().map(|(place, label)| AnnotationKind::Context.span(span(*place)).label(label));
            let snippet = Snippet::source(&self.text)
                .path(&*path)
                .annotation(AnnotationKind::Primary.span(span(diagnostic.place)))
                .annotations(other);
            let allow = diagnostic.lint.map(|lint| format!("`#[allow({lint})]` on the declaration turns this off"));
            let footers =
                [(Level::NOTE, diagnostic.note.clone()), (Level::HELP, diagnostic.help.clone()), (Level::NOTE, allow)];
            let footers = footers.into_iter().filter_map(|(level, text)| Some(level.message(text?)));
            let level = if diagnostic.lint.is_some() { Level::WARNING } else { Level::ERROR };
            Renderer::styled().render(&[level.primary_title(&diagnostic.message).element(snippet).elements(footers)])
                + "\n\n"
        };
        let more = diagnostics.len().checked_sub(MAX_SHOWN + 1).map(|more| format!("and {} more\n", more + 1));
        diagnostics.iter().take(MAX_SHOWN).map(render).chain(more).collect()
    }
}

/// Diagnostics go to standard error. The error is [`Rejected`] if the policy was read and does not compile.
pub fn load(path: &Path) -> Result<Policy> {
    let (source, Compilation { program, diagnostics }) = compile(path)?;
    if !diagnostics.is_empty() {
        note(source.render(&diagnostics).trim_end());
    }
    Ok(Policy { program: program.ok_or_else(|| Rejected(source.path.clone()))?, source })
}

pub fn lint(path: &Path, out: &mut dyn Write) -> Result<Status> {
    let Policy { source, program } = load(path)?;
    let names: Vec<_> = program.rules.subjects().collect();
    writeln!(
        out,
        "{}: no errors in {}, with {}",
        source.path.display(),
        names.join(", "),
        count(program.examples.len(), "example")
    )?;
    Ok(Status::Fine)
}

/// A policy crate.
pub struct Crate {
    pub folder: PathBuf,
    pub name: String,
    pub version: String,
    pub program: Program,
}

impl Crate {
    pub fn load(folder: &Path) -> Result<Self> {
        let path = folder.join("Cargo.toml");
        ensure!(
            path.is_file(),
            "{} is not a crate's folder: it has no Cargo.toml (`safepar new` makes one)",
            folder.display()
        );
        let manifest: toml::Table =
            read_text(&path)?.parse().with_context(|| format!("cannot read {}", path.display()))?;
        let field = |key| manifest.get("package")?.get(key)?.as_str().map(str::to_owned);
        let name = field("name")
            .with_context(|| format!("{} has no package: name one policy crate's folder", path.display()))?;
        Ok(Self {
            folder: folder.to_owned(),
            name,
            version: field("version").unwrap_or("latest".to_owned()),
            program: load(folder)?.program,
        })
    }

    /// Returns the module.
    pub fn build(&self, native: bool) -> Result<PathBuf> {
        let rustc = (!native).then(tools::find_wasm_rustc).transpose()?;
        note(format_args!("building {}", self.name));
        tools::build(&self.folder, rustc.as_deref().map_or(Target::Native, Target::Wasm), None)
    }
}
