//! Base64url without padding. The crates for it are either a fortieth of a module or a seventh of its time.

const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

const NO_DIGIT: u8 = 0xff;

/// A table, since a branch on each letter of random text is mispredicted.
#[allow(clippy::indexing_slicing, reason = "it is evaluated at compile time")]
static DIGITS: [u8; 128] = {
    let (mut digits, mut digit) = ([NO_DIGIT; 128], 0);
    while digit < LETTERS.len() {
        digits[LETTERS[digit] as usize] = digit as u8;
        digit += 1;
    }
    digits
};

/// Replaces the bytes in `buffer[..length]` by their text, and returns its length. Fails if that does not fit.
pub fn encode_in_place(buffer: &mut [u8], length: usize) -> Option<usize> {
    let letters = (4 * length).div_ceil(3);
    let buffer = buffer.get_mut(..letters)?;
    // From the end, where a letter overwrites only bytes that have been read.
    for group in (0..length.div_ceil(3)).rev() {
        let byte = |at: usize| buffer.get(3 * group + at).filter(|_| 3 * group + at < length).map_or(0, |&byte| byte);
        let mut bits = u32::from_be_bytes([byte(0), byte(1), byte(2), 0]);
        for place in buffer.get_mut(4 * group..letters.min(4 * group + 4))? {
            (*place, bits) = (*LETTERS.get(bits as usize >> 26)?, bits << 6);
        }
    }
    Some(letters)
}

/// Fails on any text but the one that encoding gives, and if the bytes do not fit.
pub fn decode<'a>(text: &[u8], room: &'a mut [u8]) -> Option<&'a [u8]> {
    let bytes = room.get_mut(..text.len() * 3 / 4)?;
    let (mut places, mut bits, mut count) = (bytes.iter_mut(), 0u32, 0);
    for &letter in text {
        let digit = DIGITS.get(usize::from(letter)).filter(|&&digit| digit != NO_DIGIT)?;
        (bits, count) = (bits << 6 | u32::from(*digit), count + 6);
        if count >= 8 {
            count -= 8;
            *places.next()? = (bits >> count) as u8;
        }
    }
    (count < 6 && bits & ((1 << count) - 1) == 0).then_some(bytes)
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
            let ours = super::decode(&text, &mut [0; 60]).map(<[u8]>::to_vec);
            assert_eq!(ours, BASE64_URL_SAFE_NO_PAD.decode(&text).ok());
        }
    }
}
