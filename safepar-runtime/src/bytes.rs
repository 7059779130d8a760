//! Reading and writing bytes without a way to panic.

/// A cursor over untrusted bytes. Numbers are little-endian. Modules are optimised for size, which inlines nothing unasked.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline(always)]
    pub fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(length)?;
        self.0 = rest;
        Some(taken)
    }

    #[inline(always)]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    #[inline(always)]
    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    #[inline(always)]
    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    #[inline(always)]
    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    #[inline(always)]
    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }
}

/// At most `N` bytes, kept in place. What does not fit is dropped, so owners size it for their worst case.
#[derive(Clone, Copy)]
pub struct Fixed<const N: usize> {
    bytes: [u8; N],
    length: usize,
}

impl<const N: usize> Default for Fixed<N> {
    fn default() -> Self {
        Self { bytes: [0; N], length: 0 }
    }
}

impl<const N: usize> Fixed<N> {
    #[cfg(feature = "proxy-wasm")]
    pub fn of(bytes: &[u8]) -> Self {
        let mut fixed = Self::default();
        fixed.push(bytes);
        fixed
    }

    #[cfg(feature = "proxy-wasm")]
    pub fn push(&mut self, bytes: &[u8]) {
        let end = N.min(self.length + bytes.len());
        if let (Some(room), Some(bytes)) = (self.bytes.get_mut(self.length..end), bytes.get(..end - self.length)) {
            room.copy_from_slice(bytes);
        }
        self.length = end;
    }

    /// Replaces the contents with what `write` puts in the buffer; it returns how much that is.
    pub fn fill(&mut self, write: impl FnOnce(&mut [u8]) -> Option<usize>) -> Option<()> {
        self.length = 0;
        self.length = write(&mut self.bytes)?.min(N);
        Some(())
    }
}

impl<const N: usize> core::ops::Deref for Fixed<N> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.bytes.get(..self.length).unwrap_or_default()
    }
}

/// FNV-1a, for names that two builds must turn into the same number.
#[derive(Clone, Copy)]
pub struct Fnv(pub u32);

impl Fnv {
    pub const START: Self = Self(0x811c_9dc5);

    /// Adds one field.
    pub fn field(self, bytes: impl IntoIterator<Item = u8>) -> Self {
        let step = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
        Self(bytes.into_iter().chain([0xff]).fold(self.0, step))
    }

    pub fn short(self) -> u16 {
        (self.0 >> 16) as u16 ^ self.0 as u16
    }
}

/// What comes before the first `separator`, and what comes after it if there is one.
pub fn split_once(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    let mut parts = text.splitn(2, |&byte| byte == separator);
    (parts.next().unwrap_or_default(), parts.next())
}

/// The first byte of percent-encoded text, and the text after it.
pub fn decode_one(text: &[u8]) -> Option<(u8, &[u8])> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    if let [b'%', high, low, rest @ ..] = text
        && let (Some(high), Some(low)) = (digit(high), digit(low))
    {
        return Some(((high * 16 + low) as u8, rest));
    }
    text.split_first().map(|(first, rest)| (*first, rest))
}

pub fn decoded(mut text: &[u8]) -> impl Iterator<Item = u8> + Clone {
    core::iter::from_fn(move || {
        let (byte, rest) = decode_one(text)?;
        text = rest;
        Some(byte)
    })
}
