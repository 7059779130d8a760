//! Finding input, and turning it into UTF-8 however it was saved.

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::{Path, PathBuf};

pub struct Source {
    pub path: PathBuf,
    /// It was found in a folder, and its name does not say that it is JSON.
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
                        may_be_foreign: !name.contains(".json") && !name.contains(".ndjson"),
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

/// Opens a file, or `-`, as UTF-8. `progress` is told of each number of bytes read from the file itself.
pub fn open<'a>(path: &Path, progress: &'a dyn Fn(usize)) -> io::Result<Box<dyn Read + 'a>> {
    let file: Box<dyn Read> = if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let (head, bytes) = peek(Counted(file, progress))?;
    let bytes: Box<dyn Read> =
        if head.starts_with(&[0x1f, 0x8b]) { Box::new(MultiGzDecoder::new(bytes)) } else { Box::new(bytes) };
    let (head, bytes) = peek(bytes)?;
    // JSON, or a policy, starts with an ASCII character, so UTF-16 shows even without its mark.
    let mark: &[u8] = match head[..] {
        [1..0x80, 0] => &[0xff, 0xfe],
        [0, 1..0x80] => &[0xfe, 0xff],
        _ => &[],
    };
    Ok(Box::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(mark.chain(bytes))))
}

/// The first two bytes, and a reader that still has them.
fn peek(mut reader: impl Read) -> io::Result<(Vec<u8>, impl Read)> {
    let mut head = Vec::new();
    reader.by_ref().take(2).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(reader)))
}

struct Counted<'a>(Box<dyn Read>, &'a dyn Fn(usize));

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&count| self.1(count))
    }
}
