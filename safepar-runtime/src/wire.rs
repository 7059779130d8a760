//! The state header between sidecars. `docs/formats.md` has the layout.
//!
//! A request's state says where each policy's body starts, and a response's how each ended. The MAC of a response
//! covers the id of the call, so it answers that call alone.

use crate::bytes::{Fixed, Reader};
use crate::monitor::Ending;
use crate::tables::{ApiId, MAX_POLICIES, StateId};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use core::hash::Hasher;
use sha2::{Digest, Sha256};
use siphasher::sip128::{Hasher128, SipHasher24};
use subtle::ConstantTimeEq;

const VERSION: u8 = 1;
const TAG_BYTES: usize = 16;
const MAX_BYTES: usize = 13 + 7 * MAX_POLICIES + TAG_BYTES;
const REQUEST: u8 = b'>';
const RESPONSE: u8 = b'<';

/// A header's value.
pub type Text = Fixed<{ MAX_BYTES.div_ceil(3) * 4 }>;

/// Random, and new for each call.
pub type CallId = [u8; 6];

/// A key for SipHash-2-4 with 128 bits of output, bound to one filter. HMAC-SHA-256 would cost a sidecar several
/// per cent more, for tags that live half a minute.
#[derive(Clone)]
pub struct Key(SipHasher24);

impl Key {
    pub fn new(secret: &[u8], filter: &str) -> Self {
        // A crate's name has no zero byte, so no two pairs give one input.
        let digest = Sha256::new().chain_update(filter).chain_update([0]).chain_update(secret).finalize();
        let mut key = [0; 16];
        key.iter_mut().zip(digest).for_each(|(place, byte)| *place = byte);
        Self(SipHasher24::new_with_key(&key))
    }

    fn tag(&self, context: &[u8], payload: &[u8]) -> [u8; TAG_BYTES] {
        let mut mac = self.0;
        mac.write(context);
        mac.write(payload);
        mac.finish128().as_bytes()
    }

    fn seal(&self, context: &[u8], payload: &mut Fixed<MAX_BYTES>) -> Text {
        payload.push(&self.tag(context, payload));
        let mut text = Text::default();
        text.fill(|buffer| URL_SAFE_NO_PAD.encode_slice(&**payload, buffer).ok());
        text
    }
}

/// The payload after its version, if one of the keys sealed it.
fn open<'a>(keys: &[Key], context: &[u8], text: &[u8], buffer: &'a mut Fixed<MAX_BYTES>) -> Option<&'a [u8]> {
    buffer.fill(|buffer| URL_SAFE_NO_PAD.decode_slice(text, buffer).ok())?;
    let (payload, tag) = buffer.split_last_chunk::<TAG_BYTES>()?;
    payload.strip_prefix(&[VERSION]).filter(|_| keys.iter().any(|key| key.tag(context, payload).ct_eq(tag).into()))
}

/// One policy's part of a request's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub fingerprint: u32,
    pub state: StateId,
    /// A fault below this call is a violation: no `..` above can ignore it.
    pub strict: bool,
    pub vouches: bool,
}

#[derive(Clone, Copy)]
pub struct RequestState {
    /// Seconds since 1970, modulo 2^32.
    pub issued: u32,
    pub api: ApiId,
    pub call: CallId,
    entries: Fixed<{ 7 * MAX_POLICIES }>,
}

impl RequestState {
    pub fn new(issued: u32, api: ApiId, call: CallId) -> Self {
        Self { issued, api, call, entries: Fixed::default() }
    }

    pub fn push(&mut self, entry: Entry) {
        self.entries.push(&entry.fingerprint.to_le_bytes());
        self.entries.push(&entry.state.0.to_le_bytes());
        self.entries.push(&[u8::from(entry.strict) | u8::from(entry.vouches) << 1]);
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let mut bytes = Reader(&self.entries);
        core::iter::from_fn(move || {
            let (fingerprint, state, flags) = (bytes.u32()?, StateId(bytes.u16()?), bytes.u8()?);
            Some(Entry { fingerprint, state, strict: flags & 1 != 0, vouches: flags & 2 != 0 })
        })
    }

    pub fn seal(&self, key: &Key) -> Text {
        let mut payload = Fixed::of(&[VERSION]);
        for field in [&self.issued.to_le_bytes()[..], &self.api.0.to_le_bytes(), &self.call, &self.entries] {
            payload.push(field);
        }
        key.seal(&[REQUEST], &mut payload)
    }

    pub fn open(keys: &[Key], text: &[u8]) -> Option<Self> {
        let mut buffer = Fixed::default();
        let mut bytes = Reader(open(keys, &[REQUEST], text, &mut buffer)?);
        Some(Self { issued: bytes.u32()?, api: ApiId(bytes.u16()?), call: bytes.array()?, entries: Fixed::of(bytes.0) })
    }
}

#[derive(Clone, Copy, Default)]
pub struct ResponseState(Fixed<{ 5 * MAX_POLICIES }>);

fn response_context([a, b, c, d, e, f]: CallId) -> [u8; 7] {
    [RESPONSE, a, b, c, d, e, f]
}

impl ResponseState {
    pub fn push(&mut self, fingerprint: u32, ending: Ending) {
        self.0.push(&fingerprint.to_le_bytes());
        self.0.push(&[ending.to_byte()]);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn ending(&self, fingerprint: u32) -> Option<Ending> {
        let entry = self.0.chunks_exact(5).find(|entry| entry.starts_with(&fingerprint.to_le_bytes()))?;
        Ending::from_byte(*entry.last()?)
    }

    pub fn seal(&self, key: &Key, call: CallId) -> Text {
        let mut payload = Fixed::of(&[VERSION]);
        payload.push(&self.0);
        key.seal(&response_context(call), &mut payload)
    }

    pub fn open(keys: &[Key], call: CallId, text: &[u8]) -> Option<Self> {
        open(keys, &response_context(call), text, &mut Fixed::default()).map(|payload| Self(Fixed::of(payload)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::monitor::Kind;

    const CALL: CallId = *b"abcdef";
    const ENTRY: Entry = Entry { fingerprint: 0x0403_0201, state: StateId(5), strict: true, vouches: false };
    // Version 1, as released. These must open in every later release.
    const REQUEST_V1: &[u8] = b"AegDAAACAGFiY2RlZgECAwQFAAHBU7zgtYxLpwxg5Y6hZxOp";
    const RESPONSE_V1: &[u8] = b"AQECAwQS8eQxew6jVcx-0A9le3BVaw";

    fn keys(secret: &str) -> [Key; 1] {
        [Key::new(secret.as_bytes(), "filter")]
    }

    #[test]
    fn version_1_keeps_its_bytes() {
        let mut request = RequestState::new(1000, ApiId(2), CALL);
        request.push(ENTRY);
        assert_eq!(&*request.seal(&keys("key")[0]), REQUEST_V1);
        let opened = RequestState::open(&keys("key"), REQUEST_V1).unwrap();
        assert_eq!((opened.issued, opened.api, opened.call), (1000, ApiId(2), CALL));
        assert_eq!(opened.entries().collect::<Vec<_>>(), [ENTRY]);

        let mut response = ResponseState::default();
        response.push(ENTRY.fingerprint, Ending::Failed(Kind::Count));
        assert_eq!(&*response.seal(&keys("key")[0], CALL), RESPONSE_V1);
        let opened = ResponseState::open(&keys("key"), CALL, RESPONSE_V1).unwrap();
        assert_eq!((opened.ending(ENTRY.fingerprint), opened.ending(7)), (Some(Ending::Failed(Kind::Count)), None));
    }

    #[test]
    fn state_is_bound_to_its_key_filter_direction_and_call() {
        assert!(RequestState::open(&keys("other"), REQUEST_V1).is_none());
        assert!(RequestState::open(&[Key::new(b"key", "other filter")], REQUEST_V1).is_none());
        assert!(ResponseState::open(&keys("key"), CALL, REQUEST_V1).is_none());
        assert!(ResponseState::open(&keys("key"), *b"abcdeg", RESPONSE_V1).is_none());
        assert!(RequestState::open(&[keys("new"), keys("key")].concat(), REQUEST_V1).is_some());
    }

    #[test]
    fn no_altered_state_opens() {
        let (mut random, keys) = (fastrand::Rng::with_seed(2), keys("key"));
        for _ in 0..3000 {
            let mut text = REQUEST_V1.to_vec();
            let at = random.usize(..text.len());
            match random.u8(..3) {
                0 => text[at] ^= random.u8(1..),
                1 => text.truncate(at),
                _ => text.extend((0..random.usize(1..2000)).map(|_| random.alphanumeric() as u8)),
            }
            assert!(RequestState::open(&keys, &text).is_none(), "{text:?}");
        }
    }

    #[test]
    fn every_policy_fits_in_one_header() {
        let mut request = RequestState::new(0, ApiId(0), CALL);
        (0..MAX_POLICIES).for_each(|_| request.push(ENTRY));
        let opened = RequestState::open(&keys("key"), &request.seal(&keys("key")[0])).unwrap();
        assert_eq!(opened.entries().count(), MAX_POLICIES);
    }
}
