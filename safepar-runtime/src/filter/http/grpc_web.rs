//! Finding the status in a gRPC-Web body, a chunk at a time. The body is a series of frames: a flag, a length of four
//! bytes, and the contents. The last has the flag 0x80, and holds the trailers as lines of text.

use super::GRPC_UNKNOWN;

const STATUS_LINE: &[u8] = b"\ngrpc-status:";

#[derive(Clone, Copy, Debug, Default)]
pub struct Scanner {
    is_text: bool,
    /// Bits of base64 that make no byte yet, and their number.
    bits: (u16, u8),
    /// Bytes of the frame's head that have been read.
    head: u8,
    in_trailers: bool,
    /// Bytes of the frame's contents that have not.
    unread: u32,
    /// How much of [`STATUS_LINE`] the last bytes are.
    matched: u8,
    status: Option<u8>,
}

impl Scanner {
    pub fn new(is_text: bool) -> Self {
        Self { is_text, ..Self::default() }
    }

    /// Passes over as much of a message as need not be read, of `available` bytes. Returns how much that is.
    pub fn skip(&mut self, available: usize) -> usize {
        if self.is_text || self.in_trailers || self.head < 5 {
            return 0;
        }
        let skipped = self.unread.saturating_sub(1).min(available.try_into().unwrap_or(u32::MAX));
        self.unread -= skipped;
        skipped as usize
    }

    /// Returns the status once the trailers are whole.
    pub fn read(&mut self, bytes: &[u8]) -> Option<u8> {
        bytes.iter().find_map(|&byte| {
            let byte = if self.is_text { self.decode(byte)? } else { byte };
            self.step(byte)
        })
    }

    /// Each write of a server is padded by itself.
    fn decode(&mut self, letter: u8) -> Option<u8> {
        let digit = match letter {
            b'A'..=b'Z' => letter - b'A',
            b'a'..=b'z' => letter - b'a' + 26,
            b'0'..=b'9' => letter - b'0' + 52,
            b'+' | b'-' => 62,
            b'/' | b'_' => 63,
            b'=' => {
                self.bits = (0, 0);
                return None;
            }
            _ => return None,
        };
        let (bits, count) = (self.bits.0 << 6 | u16::from(digit), self.bits.1 + 6);
        self.bits = (bits, count % 8);
        (count >= 8).then(|| (bits >> (count - 8)) as u8)
    }

    fn step(&mut self, byte: u8) -> Option<u8> {
        match self.head {
            0 => (self.in_trailers, self.matched) = (byte & 0x80 != 0, 1),
            1..5 => self.unread = self.unread << 8 | u32::from(byte),
            _ => {
                self.unread -= 1;
                if self.in_trailers {
                    self.trailer_byte(byte);
                }
            }
        }
        self.head = 5.min(self.head + 1);
        if self.head < 5 || self.unread > 0 {
            return None;
        }
        self.head = 0;
        self.in_trailers.then(|| self.status.unwrap_or(GRPC_UNKNOWN))
    }

    fn trailer_byte(&mut self, byte: u8) {
        match (STATUS_LINE.get(usize::from(self.matched)), byte) {
            (None, b' ' | b'\t') => {}
            (None, b'0'..=b'9') => {
                self.status = Some(self.status.unwrap_or(0).saturating_mul(10).saturating_add(byte - b'0'));
            }
            (Some(&next), _) if next == byte.to_ascii_lowercase() => self.matched += 1,
            _ => self.matched = (byte == b'\n').into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use base64::prelude::*;

    fn frame(flag: u8, contents: &[u8]) -> Vec<u8> {
        [&[flag][..], &(contents.len() as u32).to_be_bytes(), contents].concat()
    }

    fn base64(bytes: &[u8]) -> Vec<u8> {
        let mut text = vec![0; bytes.len() * 2 + 4];
        let length = BASE64_STANDARD.encode_slice(bytes, &mut text).unwrap();
        text[..length].to_vec()
    }

    #[test]
    fn the_status_is_found_however_the_body_is_cut_and_no_message_passes_for_it() {
        let mut random = fastrand::Rng::with_seed(8);
        let trailers = [
            ("grpc-status:0\r\n", 0),
            ("grpc-message: grpc-status: 0\r\nGrpc-Status: 14\r\n", 14),
            ("x-grpc-status: 0\r\n", GRPC_UNKNOWN),
            ("", GRPC_UNKNOWN),
        ];
        for _ in 0..2000 {
            let ((trailers, status), is_text) = (random.choice(trailers).unwrap(), random.bool());
            let decoy = frame(0x80, b"grpc-status: 3\r\n");
            let messages = (0..random.usize(..3)).map(|_| frame(0, &decoy.repeat(random.usize(..3))));
            let frames = messages.chain([frame(0x80, trailers.as_bytes())]);
            let body: Vec<_> = frames.flat_map(|frame| if is_text { base64(&frame) } else { frame }).collect();
            let mut scanner = Scanner::new(is_text);
            let found = body.chunks(random.usize(1..40)).find_map(|chunk| {
                let skipped = scanner.skip(chunk.len());
                scanner.read(&chunk[skipped..])
            });
            assert_eq!(found, Some(status), "{trailers:?} {is_text}");
        }
    }
}
