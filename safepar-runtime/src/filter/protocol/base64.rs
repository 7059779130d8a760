//! Base64url without padding. The crates for it are either a fortieth of a module or a seventh of its time.

const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

/// Replaces the bytes in `buffer[..length]` by their text, and returns its length. Fails if that does not fit.
pub fn encode_in_place(buffer: &mut [u8], length: usize) -> Option<usize> {
    let letters = (4 * length).div_ceil(3);
    // From the end, where a letter overwrites only bytes that have been read.
    for index in (0..letters).rev() {
        let (at, shift) = (index * 6 / 8, 10 - index * 6 % 8);
        let next = if at + 1 < length { *buffer.get(at + 1)? } else { 0 };
        let bits = usize::from(*buffer.get(at)?) << 8 | usize::from(next);
        *buffer.get_mut(index)? = *LETTERS.get(bits >> shift & 63)?;
    }
    Some(letters)
}

/// Fails on any text but the one that encoding gives.
pub fn decode(text: &[u8], mut write: impl FnMut(u8)) -> Option<()> {
    let (mut bits, mut count) = (0u32, 0);
    for &letter in text {
        let digit = match letter {
            b'A'..=b'Z' => letter - b'A',
            b'a'..=b'z' => letter - b'a' + 26,
            b'0'..=b'9' => letter - b'0' + 52,
            b'-' => 62,
            b'_' => 63,
            _ => return None,
        };
        (bits, count) = (bits << 6 | u32::from(digit), count + 6);
        if count >= 8 {
            count -= 8;
            write((bits >> count) as u8);
        }
    }
    (count < 6 && bits & ((1 << count) - 1) == 0).then_some(())
}

#[cfg(test)]
mod tests {
    use base64::prelude::*;

    #[test]
    fn it_writes_reads_and_refuses_what_the_base64_crate_does() {
        let mut random = fastrand::Rng::with_seed(10);
        for _ in 0..3000 {
            let bytes: Vec<_> = (0..random.usize(..40)).map(|_| random.u8(..)).collect();
            let mut text = [&bytes[..], &[0xff; 20]].concat();
            let length = super::encode_in_place(&mut text, bytes.len()).unwrap();
            text.truncate(length);
            assert_eq!(text, BASE64_URL_SAFE_NO_PAD.encode(&bytes).as_bytes());

            text.extend((0..random.usize(..3)).map(|_| random.choice(*b"AQg_=+").unwrap()));
            let mut read = Vec::new();
            let ours = super::decode(&text, |byte| read.push(byte)).map(|()| read);
            assert_eq!(ours, BASE64_URL_SAFE_NO_PAD.decode(&text).ok());
        }
    }
}
