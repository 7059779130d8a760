//! Walks the outer objects and arrays of JSON of any size, and leaves each value inside them to `serde_json`.
//!
//! `serde_json` is fast only on a slice. This keeps a window of the input, and widens it when a value does not fit.

use serde::Deserialize;
use serde::de::IgnoredAny;
use std::io::Read;

const CHUNK: usize = 256 * 1024;
pub const MAX_VALUE_BYTES: usize = 64 << 20;
const MAX_DEPTH: usize = 32;

pub struct Error {
    pub line: usize,
    pub column: usize,
    pub cause: String,
    /// Nothing more can be read.
    pub is_fatal: bool,
}

pub type Result<T> = std::result::Result<T, Error>;

/// What was made of a value, and the bytes that it took.
pub type Parsed<T> = serde_json::Result<(T, usize)>;

/// The first value in some bytes.
pub fn first<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Parsed<T> {
    let mut values = serde_json::Deserializer::from_slice(bytes).into_iter();
    // With no value left, asking for one gives the right error.
    let value = values.next().unwrap_or_else(|| serde_json::from_slice(b""))?;
    Ok((value, values.byte_offset()))
}

pub struct Stream<'a> {
    reader: Box<dyn Read + 'a>,
    window: Vec<u8>,
    position: usize,
    at_end: bool,
    /// Reading has failed. What came before that is still parsed.
    failure: Option<std::io::Error>,
    /// The line and column, from 0, of a place in the window at or before `position`.
    counted: (usize, (usize, usize)),
    depth: usize,
}

impl<'a> Stream<'a> {
    pub fn new(reader: Box<dyn Read + 'a>) -> Self {
        Self { reader, window: Vec::new(), position: 0, at_end: false, failure: None, counted: (0, (0, 0)), depth: 0 }
    }

    /// The current line and column, from 1.
    pub fn place(&mut self) -> (usize, usize) {
        let (from, (line, column)) = self.counted;
        let passed = &self.window[from..self.position];
        let column = memchr::memrchr(b'\n', passed).map_or(column + passed.len(), |newline| passed.len() - newline - 1);
        let line = line + memchr::memchr_iter(b'\n', passed).count();
        self.counted = (self.position, (line, column));
        (line + 1, column + 1)
    }

    pub fn error(&mut self, cause: impl Into<String>) -> Error {
        let (line, column) = self.place();
        Error { line, column, cause: cause.into(), is_fatal: false }
    }

    fn ends_early(&mut self) -> Error {
        self.position = self.window.len();
        let cause = self.failure.take().map_or("the file ends in the middle of a document".to_owned(), |failure| {
            format!("cannot read further: {failure}")
        });
        Error { is_fatal: true, ..self.error(cause) }
    }

    /// At least doubles what is unread, unless the input ends.
    fn widen(&mut self) {
        self.place();
        self.counted.0 = 0;
        self.window.drain(..std::mem::take(&mut self.position));
        let wanted = self.window.len().max(CHUNK);
        match self.reader.by_ref().take(wanted as u64).read_to_end(&mut self.window) {
            Ok(count) => self.at_end = count < wanted,
            Err(failure) => (self.at_end, self.failure) = (true, Some(failure)),
        }
    }

    /// The next byte that is not white space. Joined files may have a byte-order mark before each document.
    pub fn peek(&mut self) -> Result<Option<u8>> {
        loop {
            match &self.window[self.position..] {
                rest if rest.len() < 256 && !self.at_end => self.widen(),
                [b' ' | b'\t' | b'\r' | b'\n', ..] => self.position += 1,
                [0xef, 0xbb, 0xbf, ..] if self.depth == 0 => self.position += 3,
                [] if self.failure.is_some() => return Err(self.ends_early()),
                rest => return Ok(rest.first().copied()),
            }
        }
    }

    /// After [`Self::peek`].
    pub fn is_at_list_of_objects(&self) -> bool {
        self.window[self.position..].strip_prefix(b"[").is_some_and(|rest| rest.trim_ascii_start().starts_with(b"{"))
    }

    /// The first result that `decide` has for a key of the object that comes next, among those that are not far ahead.
    pub fn by_key<T>(&mut self, mut decide: impl FnMut(&[u8]) -> Option<T>) -> Option<T> {
        if self.window.len() - self.position < CHUNK / 4 && !self.at_end {
            self.widen();
        }
        let (mut rest, mut depth, mut is_key) = (&self.window[self.position..], 0, false);
        while let Some((&byte, after)) = rest.split_first() {
            rest = after;
            match byte {
                b'"' => {
                    let mut escaped = false;
                    let end = rest.iter().position(|&byte| {
                        !std::mem::replace(&mut escaped, false) && {
                            escaped = byte == b'\\';
                            byte == b'"'
                        }
                    })?;
                    if let Some(decided) = std::mem::take(&mut is_key).then(|| decide(&rest[..end])).flatten() {
                        return Some(decided);
                    }
                    rest = &rest[end + 1..];
                }
                b'{' | b'[' => (depth, is_key) = (depth + 1, depth == 0),
                b'}' | b']' if depth == 1 => return None,
                b'}' | b']' => depth -= 1,
                b',' => is_key = depth == 1,
                _ => {}
            }
        }
        None
    }

    fn expect(&mut self, wanted: &[u8]) -> Result<u8> {
        match self.peek()? {
            Some(found) if wanted.contains(&found) => {
                self.position += 1;
                Ok(found)
            }
            Some(found) => {
                let wanted: Vec<_> = wanted.iter().map(|&byte| format!("`{}`", char::from(byte))).collect();
                Err(self.error(format!("expected {}, found `{}`", wanted.join(" or "), found.escape_ascii())))
            }
            None => Err(self.ends_early()),
        }
    }

    /// `parse` is given the input from the next value on, and may be run again with more of it.
    pub fn value<T>(&mut self, mut parse: impl FnMut(&[u8]) -> Parsed<T>) -> Result<T> {
        self.peek()?;
        loop {
            let rest = &self.window[self.position..];
            let error = match parse(rest) {
                Ok((value, length)) => {
                    self.position += length;
                    return Ok(value);
                }
                Err(error) => error,
            };
            let line_start = error
                .line()
                .checked_sub(2)
                .and_then(|before| memchr::memchr_iter(b'\n', rest).nth(before))
                .map_or(0, |newline| newline + 1);
            let offset = (line_start + error.column()).min(rest.len());
            match (error.is_eof() || offset == rest.len(), self.at_end) {
                (true, _) if rest.len() >= MAX_VALUE_BYTES => {
                    return Err(Error {
                        is_fatal: true,
                        ..self.error(format!(
                            "this value is larger than {} MiB, which is the limit",
                            MAX_VALUE_BYTES >> 20
                        ))
                    });
                }
                (true, false) => self.widen(),
                _ if error.is_eof() => return Err(self.ends_early()),
                _ => {
                    self.position += offset.saturating_sub(1);
                    let message = error.to_string();
                    let cause = message.rsplit_once(" at line ").map_or(&message[..], |(cause, _)| cause);
                    let cause =
                        if cause == "invalid unicode code point" { "this text is not UTF-8 or UTF-16" } else { cause };
                    return Err(self.error(cause.chars().take(200).collect::<String>()));
                }
            }
        }
    }

    pub fn skip(&mut self) -> Result<()> {
        self.value(|bytes| first::<IgnoredAny>(bytes)).map(drop)
    }

    /// Runs `each` with the stream at each element, or at each key. `null` is taken for empty.
    fn members(&mut self, [open, close]: [u8; 2], mut each: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        if self.peek()? == Some(b'n') {
            return self.skip();
        }
        if self.depth == MAX_DEPTH {
            return Err(self.error(format!(
                "the spans are nested more than {MAX_DEPTH} deep in the document, which is the limit"
            )));
        }
        self.expect(&[open])?;
        self.depth += 1;
        let mut more = self.peek()? != Some(close);
        self.position += usize::from(!more);
        while more {
            each(self)?;
            more = self.expect(&[b',', close])? == b',';
        }
        self.depth -= 1;
        Ok(())
    }

    pub fn array(&mut self, each: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        self.members(*b"[]", each)
    }

    pub fn object(&mut self, mut each: impl FnMut(&mut Self, &str) -> Result<()>) -> Result<()> {
        self.members(*b"{}", |stream| {
            let key: String = stream.value(|bytes| first(bytes))?;
            stream.expect(b":")?;
            each(stream, &key)
        })
    }

    /// After an error, goes on to the next line.
    pub fn skip_line(&mut self) {
        self.depth = 0;
        loop {
            let newline = memchr::memchr(b'\n', &self.window[self.position..]);
            self.position = newline.map_or(self.window.len(), |newline| self.position + newline + 1);
            if newline.is_some() || self.at_end {
                return;
            }
            self.widen();
        }
    }
}
