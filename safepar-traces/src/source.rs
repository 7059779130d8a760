//! Finding input, and turning it into UTF-8 however it was saved.

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::{Path, PathBuf};

pub struct Source {
    pub path: PathBuf,
    /// It was found in a folder, and its name does not say that it holds traces.
    pub may_be_foreign: bool,
}

/// Folders stand for the files in them, at any depth, except hidden ones.
pub fn expand(paths: &[PathBuf], problems: &mut Vec<String>) -> Vec<Source> {
    let mut sources = Vec::new();
    for path in paths {
        if !path.is_dir() {
            sources.push(Source { path: path.clone(), may_be_foreign: false });
            continue;
        }
        let is_visible =
            |entry: &walkdir::DirEntry| entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".");
        for entry in
            walkdir::WalkDir::new(path).follow_links(true).sort_by_file_name().into_iter().filter_entry(is_visible)
        {
            match entry {
                Ok(entry) if entry.file_type().is_file() => {
                    let name = entry.file_name().to_string_lossy().to_lowercase();
                    sources.push(Source {
                        may_be_foreign: ![".json", ".ndjson", ".binpb", ".pb"]
                            .iter()
                            .any(|ending| name.contains(ending)),
                        path: entry.into_path(),
                    });
                }
                Ok(_) => {}
                // What a loop leads to is read anyway.
                Err(error) if error.loop_ancestor().is_some() => {}
                Err(error) => problems.push(error.to_string()),
            }
        }
    }
    sources
}

impl Source {
    pub fn name(&self) -> String {
        if self.path == Path::new("-") { "standard input".to_owned() } else { self.path.display().to_string() }
    }
}

pub type Bytes<'a> = Box<dyn Read + 'a>;

pub const GZIP: &[u8] = b"\x1f\x8b";
pub const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd";

/// Opens a file, or `-`, as UTF-8. `progress` is told of each number of bytes read from the file itself.
pub fn open<'a>(path: &Path, progress: &'a dyn Fn(usize)) -> io::Result<Bytes<'a>> {
    as_text(decompressed(open_bytes(path, progress)?)?)
}

pub fn open_bytes<'a>(path: &Path, progress: &'a dyn Fn(usize)) -> io::Result<Bytes<'a>> {
    let file: Bytes = if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    Ok(Box::new(Counted(file, progress)))
}

/// zstd may start with a frame that is to be skipped.
pub fn decompressed(bytes: Bytes) -> io::Result<Bytes> {
    let (head, bytes) = peek(bytes, ZSTD.len())?;
    Ok(match () {
        () if head.starts_with(GZIP) => Box::new(MultiGzDecoder::new(bytes)),
        () if head == ZSTD || matches!(head[..], [0x50..0x60, 0x2a, 0x4d, 0x18]) => {
            Box::new(zstd::Decoder::new(bytes)?)
        }
        () => bytes,
    })
}

pub fn as_text(bytes: Bytes) -> io::Result<Bytes> {
    let (head, bytes) = peek(bytes, 2)?;
    // JSON, or a policy, starts with an ASCII character, so UTF-16 shows even without its mark.
    let mark: &[u8] = match head[..] {
        [1..0x80, 0] => &[0xff, 0xfe],
        [0, 1..0x80] => &[0xfe, 0xff],
        _ => &[],
    };
    Ok(Box::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(mark.chain(bytes))))
}

/// The first bytes, and a reader that still has them. An error that comes after some is left for that reader.
pub fn peek(mut reader: Bytes, length: usize) -> io::Result<(Vec<u8>, Bytes)> {
    let mut head = Vec::new();
    match reader.by_ref().take(length as u64).read_to_end(&mut head) {
        Err(error) if head.is_empty() => Err(error),
        Err(error) => Ok((head.clone(), Box::new(Cursor::new(head).chain(Failing(Some(error)))))),
        Ok(_) => Ok((head.clone(), Box::new(Cursor::new(head).chain(reader)))),
    }
}

struct Failing(Option<io::Error>);

impl Read for Failing {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.take().map_or(Ok(0), Err)
    }
}

struct Counted<'a>(Box<dyn Read>, &'a dyn Fn(usize));

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&count| self.1(count))
    }
}
