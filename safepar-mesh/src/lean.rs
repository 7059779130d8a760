//! Hiding the callbacks that SafePar has no use for. The SDK exports them all, and Envoy enters a module for each one
//! that is exported: twice at the end of every stream, and for every chunk of a request's body. The runtime has a
//! `proxy_on_delete` of its own, which only this step can put in place of the SDK's.

use anyhow::{Context, Result};
use std::path::{Path, PathBuf};
use wasm_encoder::{ExportKind, ExportSection, Module, RawSection};
use wasmparser::{ExternalKind, Parser, Payload};

const UNUSED: [&str; 5] =
    ["proxy_on_delete", "proxy_on_done", "proxy_on_log", "proxy_on_request_body", "proxy_on_request_trailers"];

/// `None` for a module that has other filters than SafePar's, or an export that is no function, memory or global.
fn lean(module: &[u8]) -> Result<Option<Vec<u8>>> {
    let (mut lean, mut is_safepars) = (Module::new(), false);
    for payload in Parser::new(0).parse_all(module) {
        match payload? {
            Payload::ExportSection(exports) => {
                let mut kept = ExportSection::new();
                for export in exports {
                    let export = export?;
                    let kind = match export.kind {
                        _ if export.name.starts_with("safepar_own_filter_") => return Ok(None),
                        _ if UNUSED.contains(&export.name) => continue,
                        ExternalKind::Func => ExportKind::Func,
                        ExternalKind::Memory => ExportKind::Memory,
                        ExternalKind::Global => ExportKind::Global,
                        _ => return Ok(None),
                    };
                    let is_own_delete = export.name == "safepar_on_delete";
                    is_safepars |= is_own_delete;
                    kept.export(if is_own_delete { "proxy_on_delete" } else { export.name }, kind, export.index);
                }
                lean.section(&kept);
            }
            other => _ = other.as_section().map(|(id, range)| lean.section(&RawSection { id, data: &module[range] })),
        }
    }
    Ok(is_safepars.then(|| lean.finish()))
}

/// Writes the lean module beside the built one, and returns whichever is to be used.
pub fn write(built: &Path) -> Result<PathBuf> {
    let read = || lean(&std::fs::read(built)?);
    let Some(lean) = read().with_context(|| format!("cannot read {}", built.display()))? else {
        return Ok(built.to_owned());
    };
    let path = built.with_extension("lean.wasm");
    if std::fs::read(&path).ok().as_ref() != Some(&lean) {
        // Moved into place, since an Envoy may be loading it.
        let part = path.with_extension(format!("{}-{:?}", std::process::id(), std::thread::current().id()));
        std::fs::write(&part, lean)
            .and_then(|()| std::fs::rename(part, &path))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(path)
}
