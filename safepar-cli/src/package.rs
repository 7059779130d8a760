//! `safepar package`: an OCI image layout in a tar file. Nothing in it depends on the time or the machine.

use crate::policy::Crate;
use anyhow::{Context, Result};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use std::io::Write;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// A policy crate's folder
    #[arg(value_name = "CRATE")]
    folder: PathBuf,
    /// The archive to write [default: NAME.tar]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

fn archive(files: &[(String, &[u8])]) -> Result<Vec<u8>> {
    let mut archive = tar::Builder::new(Vec::new());
    for (path, bytes) in files {
        let mut header = tar::Header::new_ustar();
        header.set_size(bytes.len() as u64);
        header.set_mode(0o644);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(0);
        archive.append_data(&mut header, path, *bytes)?;
    }
    Ok(archive.into_inner()?)
}

fn digest(bytes: &[u8]) -> String {
    format!("sha256:{:x}", Sha256::digest(bytes))
}

fn descriptor(kind: &str, bytes: &[u8]) -> Value {
    json!({ "mediaType": format!("application/vnd.oci.image.{kind}"), "digest": digest(bytes), "size": bytes.len() })
}

/// The archive, and the digest of its manifest.
fn image(module: &[u8]) -> Result<(Vec<u8>, String)> {
    let files = archive(&[("plugin.wasm".to_owned(), module)])?;
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    gzip.write_all(&files)?;
    let layer = gzip.finish()?;
    // Istio runs the module on any platform, but tools and registries want an image to name one.
    let config = json!({ "architecture": "amd64", "os": "linux", "config": {}, "rootfs": { "type": "layers", "diff_ids": [digest(&files)] } }).to_string();
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": "application/vnd.oci.image.manifest.v1+json",
        "config": descriptor("config.v1+json", config.as_bytes()),
        "layers": [descriptor("layer.v1.tar+gzip", &layer)],
    })
    .to_string();
    let mut entry = descriptor("manifest.v1+json", manifest.as_bytes());
    entry["annotations"] = json!({ "org.opencontainers.image.ref.name": "latest" });
    let index =
        json!({ "schemaVersion": 2, "mediaType": "application/vnd.oci.image.index.v1+json", "manifests": [entry] })
            .to_string();
    let mut files = vec![
        ("oci-layout".to_owned(), &br#"{"imageLayoutVersion":"1.0.0"}"#[..]),
        ("index.json".to_owned(), index.as_bytes()),
    ];
    files.extend(
        [manifest.as_bytes(), config.as_bytes(), &layer]
            .map(|blob| (format!("blobs/{}", digest(blob).replace(':', "/")), blob)),
    );
    Ok((archive(&files)?, digest(manifest.as_bytes())))
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<()> {
    let filter = Crate::load(&arguments.folder)?;
    let (image, digest) = image(&std::fs::read(filter.build(false)?)?)?;
    let path = arguments.output.clone().unwrap_or_else(|| format!("{}.tar", filter.name).into());
    std::fs::write(&path, image).with_context(|| format!("cannot write {}", path.display()))?;
    writeln!(out, "Wrote {}, an OCI image with the digest {digest}. To push it:", path.display())?;
    Ok(writeln!(
        out,
        "  skopeo copy oci-archive:{} docker://REGISTRY/{}:{}",
        path.display(),
        filter.name,
        filter.version
    )?)
}
