//! The state header between sidecars. `docs/formats.md` has the layout.
//!
//! A request's state says where each policy's body starts, and a response's how each ended. The MAC of a response
//! covers the id of the call, so it answers that call alone.
//!
//! Both are lists of entries, and the first release skips those whose fingerprint it does not know. What has been added
//! since is in entries of that sort, so sidecars of both releases understand each other.

use super::base64;
use crate::bytes::{Fixed, Reader};
use crate::monitor::{Ending, Kind, MAX_SCOPE_BYTES, Salt, Scope};
use crate::tables::{ApiId, MAX_POLICIES, StateId};
use core::hash::Hasher;
use sha2::{Digest, Sha256};
use siphasher::sip128::{Hasher128, SipHasher24};
use subtle::ConstantTimeEq;

const VERSION: u8 = 1;
const TAG_BYTES: usize = 16;
pub const MAX_TEXT_BYTES: usize = (20 + (21 + 7 * SCOPE_ENTRIES) * MAX_POLICIES + TAG_BYTES).div_ceil(3) * 4;
const SCOPE_ENTRIES: usize = MAX_SCOPE_BYTES.div_ceil(6);
const REQUEST: u8 = b'>';
const RESPONSE: u8 = b'<';
const PAD: u8 = b'^';

/// Random, and new for each call.
pub type CallId = [u8; 6];

/// A key for SipHash-2-4 with 128 bits of output, bound to one filter. HMAC-SHA-256 would cost a sidecar several
/// per cent more, for tags that live half a minute.
#[derive(Clone)]
pub struct Key(SipHasher24);

#[inline(never)]
pub(super) fn sha256(parts: &[&[u8]]) -> [u8; 32] {
    Sha256::digest(parts.concat()).into()
}

impl Key {
    pub fn new(secret: &[u8], filter: &str) -> Self {
        // A crate's name has no zero byte, so no two pairs give one input.
        let digest = sha256(&[filter.as_bytes(), &[0], secret]);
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

    /// Hides a salt, or shows it again. Whoever had it could try out guesses at the values that are hashed with it.
    fn wrap(&self, (issued, call, fingerprint): (u32, CallId, u32), mut salt: Salt) -> Salt {
        let mut context = Fixed::<14>::of(&call);
        [issued, fingerprint].iter().for_each(|field| context.push(&field.to_le_bytes()));
        salt.0.iter_mut().zip(self.tag(&[PAD], &context)).for_each(|(byte, pad)| *byte ^= pad);
        salt
    }

    /// Turns a payload into a header's value.
    fn seal<'a>(&self, context: &[u8], payload: &'a mut Vec<u8>) -> &'a [u8] {
        let tag = self.tag(context, payload);
        payload.extend_from_slice(&tag);
        let length = payload.len();
        payload.resize((4 * length).div_ceil(3), 0);
        base64::encode_in_place(payload, length);
        payload
    }
}

/// The key that has sealed a text, and the payload after its version.
fn open<'k, 'a>(keys: &'k [Key], context: &[u8], text: &[u8], buffer: &'a mut Vec<u8>) -> Option<(&'k Key, &'a [u8])> {
    buffer.resize(text.len().min(MAX_TEXT_BYTES), 0);
    let (payload, tag) = base64::decode(text, buffer)?.split_last_chunk::<TAG_BYTES>()?;
    keys.iter().find(|key| key.tag(context, payload).ct_eq(tag).into()).zip(payload.strip_prefix(&[VERSION]))
}

/// A body that starts at the callee, in the ids of one build of the crate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Body {
    pub crate_fingerprint: u32,
    pub state: StateId,
    /// A fault below this call is a violation: no `..` above can ignore it.
    pub strict: bool,
    pub vouches: bool,
}

/// How one policy has taken the call, in stable ids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Step {
    pub fingerprint: u32,
    pub name_key: u16,
    pub entry: u16,
    pub site: u16,
    /// A block if `in_block`, and else a state.
    pub origin: u16,
    pub in_block: bool,
    /// A fault in the caller's body is a violation.
    pub strict: bool,
    /// It is a branch of an open block.
    pub optional: bool,
    pub named: bool,
    /// `..` has taken it, so only the block's bans apply.
    pub ignored: bool,
    /// The step is not the API that was asked for, but that of the route.
    pub by_route: bool,
    /// The run is that of a CORS preflight, and so was every call on the way here.
    pub in_preflight: bool,
}

/// Whom the call is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub asked: u32,
    pub route_key: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Body(Body),
    Route(Route),
    Step(Step),
}

/// The high half of an entry's flags. The first release reads only the two lowest bits, so those stay clear.
const BODY: u8 = 0;
const ROUTE: u8 = 0x10;
const STEP: u8 = 0x20;
/// Six bytes of the scope of the step before it.
const SCOPE: u8 = 0x30;

fn flags(bits: &[bool]) -> u8 {
    bits.iter().rev().fold(0, |flags, &bit| flags << 1 | u8::from(bit))
}

#[derive(Clone, Copy)]
pub struct RequestState<'a> {
    /// Seconds since 1970, modulo 2^32.
    pub issued: u32,
    /// Goes with [`Entry::Body`].
    pub api: ApiId,
    pub call: CallId,
    entries: &'a [u8],
    key: &'a Key,
}

/// A request's state as it is being written.
pub struct RequestWriter<'a>(&'a mut Vec<u8>, u32, CallId);

impl<'a> RequestWriter<'a> {
    pub fn new(issued: u32, api: ApiId, call: CallId, room: &'a mut Vec<u8>) -> Self {
        room.clear();
        [&[VERSION][..], &issued.to_le_bytes(), &api.0.to_le_bytes(), &call]
            .iter()
            .for_each(|field| room.extend_from_slice(field));
        Self(room, issued, call)
    }

    pub fn push(&mut self, entry: Entry) {
        let mut write = |key: u32, id: u16, flags: u8| {
            let ([a, b, c, d], [e, f]) = (key.to_le_bytes(), id.to_le_bytes());
            self.0.extend_from_slice(&[a, b, c, d, e, f, flags]);
        };
        match entry {
            Entry::Body(body) => write(body.crate_fingerprint, body.state.0, flags(&[body.strict, body.vouches])),
            Entry::Route(route) => write(route.asked, route.route_key, ROUTE),
            Entry::Step(step) => {
                write(step.fingerprint, step.entry, STEP | u8::from(step.in_preflight) << 2);
                let bits = [step.in_block, step.strict, step.optional, step.named, step.ignored, step.by_route];
                write(u32::from(step.site) << 16 | u32::from(step.origin), step.name_key, flags(&bits) << 2);
            }
        }
    }

    /// It belongs right after the step with this fingerprint. `key` is the one that will seal the state.
    pub fn push_scope(&mut self, key: &Key, fingerprint: u32, scope: &Scope) {
        let mut bytes = Fixed::<MAX_SCOPE_BYTES>::default();
        Scope { salt: key.wrap((self.1, self.2, fingerprint), scope.salt), ..*scope }
            .encode(&mut |part| bytes.push(part));
        for part in bytes.chunks(6) {
            self.0.extend(part.iter().copied().chain([0; 6]).take(6).chain([SCOPE]));
        }
    }

    pub fn seal(self, key: &Key) -> &'a [u8] {
        key.seal(&[REQUEST], self.0)
    }

    /// For [`RequestState::read`] in the same filter.
    pub fn unsealed(self) -> &'a [u8] {
        self.0.get(1..).unwrap_or_default()
    }
}

impl<'a> RequestState<'a> {
    pub fn entries(&self) -> impl Iterator<Item = Entry> + Clone {
        let mut bytes = Reader(self.entries);
        core::iter::from_fn(move || {
            loop {
                let (key, id, flags) = (bytes.u32()?, bytes.u16()?, bytes.u8()?);
                return Some(match flags & 0xf0 {
                    BODY => {
                        let [strict, vouches] = [1, 2].map(|bit| flags & bit != 0);
                        Entry::Body(Body { crate_fingerprint: key, state: StateId(id), strict, vouches })
                    }
                    ROUTE => Entry::Route(Route { asked: key, route_key: id }),
                    STEP => {
                        let in_preflight = flags & 4 != 0;
                        let (origin, site, name_key, flags) = (bytes.u16()?, bytes.u16()?, bytes.u16()?, bytes.u8()?);
                        let [in_block, strict, optional, named, ignored, by_route] =
                            [4, 8, 16, 32, 64, 128].map(|bit| flags & bit != 0);
                        let (fingerprint, entry) = (key, id);
                        Entry::Step(Step {
                            fingerprint,
                            name_key,
                            entry,
                            site,
                            origin,
                            in_block,
                            strict,
                            optional,
                            named,
                            ignored,
                            by_route,
                            in_preflight,
                        })
                    }
                    _ => continue,
                });
            }
        })
    }

    /// The variables that come with a policy's step.
    pub fn scope(&self, fingerprint: u32) -> Option<Scope> {
        let mut entries = self.entries.as_chunks::<7>().0.iter();
        // The second half of a step may look like any entry.
        while let Some([a, b, c, d, .., flags]) = entries.next() {
            if flags & 0xf0 == STEP && entries.next().is_some() && [*a, *b, *c, *d] == fingerprint.to_le_bytes() {
                break;
            }
        }
        let mut bytes = Fixed::<MAX_SCOPE_BYTES>::default();
        entries.take_while(|[.., flags]| *flags == SCOPE).for_each(|[part @ .., _]| bytes.push(part));
        let scope = Scope::decode(&mut Reader(&bytes))?;
        Some(Scope { salt: self.key.wrap((self.issued, self.call, fingerprint), scope.salt), ..scope })
    }

    /// `None` if the first release has sent it.
    pub fn route(&self) -> Option<Route> {
        self.entries().find_map(|entry| if let Entry::Route(route) = entry { Some(route) } else { None })
    }

    pub fn open(keys: &'a [Key], text: &[u8], room: &'a mut Vec<u8>) -> Option<Self> {
        open(keys, &[REQUEST], text, room).and_then(|(key, payload)| Self::read(key, payload))
    }

    pub fn read(key: &'a Key, payload: &'a [u8]) -> Option<Self> {
        let mut bytes = Reader(payload);
        Some(Self { issued: bytes.u32()?, api: ApiId(bytes.u16()?), call: bytes.array()?, entries: bytes.0, key })
    }
}

/// How a body would end if its response ended now. A caller that stops reading has only this to go by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SoFar {
    Short,
    Matches,
    Failed(Kind),
}

/// What a callee says of one policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Told {
    Ended(Ending),
    /// The body goes on, and its ending will follow the response's.
    Streaming(SoFar),
    /// The call has turned out to be one that the caller's block forbids.
    Forbidden(Kind),
    /// The callee's module does not have this policy.
    Unknown,
}

impl Told {
    fn to_byte(self) -> u8 {
        match self {
            Self::Ended(ending) => ending.to_byte(),
            Self::Streaming(SoFar::Short) => 0x04,
            Self::Streaming(SoFar::Matches) => 0x05,
            Self::Streaming(SoFar::Failed(kind)) => 0x40 | kind as u8,
            Self::Unknown => 0x06,
            Self::Forbidden(kind) => 0x30 | kind as u8,
        }
    }

    fn from_byte(byte: u8) -> Option<Self> {
        let kind = Kind::ALL.get(usize::from(byte & 0x0f)).copied();
        match byte {
            0x04 => Some(Self::Streaming(SoFar::Short)),
            0x05 => Some(Self::Streaming(SoFar::Matches)),
            0x06 => Some(Self::Unknown),
            0x30..0x40 => kind.map(Self::Forbidden),
            0x40..0x50 => kind.map(|kind| Self::Streaming(SoFar::Failed(kind))),
            _ => Ending::from_byte(byte).map(Self::Ended),
        }
    }
}

/// The fingerprint of an entry that speaks for every policy which has none of its own.
pub const ALL_OTHERS: u32 = 0;

fn response_context([a, b, c, d, e, f]: CallId) -> [u8; 7] {
    [RESPONSE, a, b, c, d, e, f]
}

pub struct ResponseWriter<'a>(&'a mut Vec<u8>);

impl<'a> ResponseWriter<'a> {
    pub fn new(room: &'a mut Vec<u8>) -> Self {
        room.clear();
        room.push(VERSION);
        Self(room)
    }

    pub fn push(&mut self, fingerprint: u32, told: Told) {
        let [a, b, c, d] = fingerprint.to_le_bytes();
        self.0.extend_from_slice(&[a, b, c, d, told.to_byte()]);
    }

    /// `None` if there is nothing to tell.
    pub fn seal(self, key: &Key, call: CallId) -> Option<&'a [u8]> {
        (self.0.len() > 1).then(|| key.seal(&response_context(call), self.0))
    }

    /// For a [`ResponseState`] in the same filter.
    pub fn unsealed(self) -> Option<&'a [u8]> {
        self.0.get(1..)
    }
}

pub struct ResponseState<'a>(pub &'a [u8]);

impl<'a> ResponseState<'a> {
    pub fn open(keys: &[Key], call: CallId, text: &[u8], room: &'a mut Vec<u8>) -> Option<Self> {
        open(keys, &response_context(call), text, room).map(|(_, payload)| Self(payload))
    }

    pub fn told(&self, fingerprint: u32) -> Option<Told> {
        let &[.., byte] =
            self.0.as_chunks().0.iter().find(|&&[a, b, c, d, _]| [a, b, c, d] == fingerprint.to_le_bytes())?;
        Told::from_byte(byte)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::monitor::Digest;

    const CALL: CallId = *b"abcdef";
    const FINGERPRINT: u32 = 0x0403_0201;
    const ENTRY: Entry =
        Entry::Body(Body { crate_fingerprint: FINGERPRINT, state: StateId(5), strict: true, vouches: false });
    // Version 1, as released. These must open in every later release.
    const REQUEST_V1: &[u8] = b"AegDAAACAGFiY2RlZgECAwQFAAHBU7zgtYxLpwxg5Y6hZxOp";
    const RESPONSE_V1: &[u8] = b"AQECAwQS8eQxew6jVcx-0A9le3BVaw";

    fn keys(secret: &str) -> [Key; 1] {
        [Key::new(secret.as_bytes(), "filter")]
    }

    #[test]
    fn version_1_keeps_its_bytes() {
        let room = &mut Vec::new();
        let mut request = RequestWriter::new(1000, ApiId(2), CALL, room);
        request.push(ENTRY);
        assert_eq!(request.seal(&keys("key")[0]), REQUEST_V1);
        let key = keys("key");
        let opened = RequestState::open(&key, REQUEST_V1, room).unwrap();
        assert_eq!((opened.issued, opened.api, opened.call), (1000, ApiId(2), CALL));
        assert_eq!(opened.entries().collect::<Vec<_>>(), [ENTRY]);

        let (mut response, told) = (ResponseWriter::new(room), Told::Ended(Ending::Failed(Kind::Count)));
        response.push(FINGERPRINT, told);
        assert_eq!(response.seal(&keys("key")[0], CALL), Some(RESPONSE_V1));
        let opened = ResponseState::open(&keys("key"), CALL, RESPONSE_V1, room).unwrap();
        assert_eq!((opened.told(FINGERPRINT), opened.told(7)), (Some(told), None));
    }

    #[test]
    fn state_is_bound_to_its_key_filter_direction_and_call() {
        let room = &mut Vec::new();
        assert!(RequestState::open(&keys("other"), REQUEST_V1, room).is_none());
        assert!(RequestState::open(&[Key::new(b"key", "other filter")], REQUEST_V1, room).is_none());
        assert!(ResponseState::open(&keys("key"), CALL, REQUEST_V1, room).is_none());
        assert!(ResponseState::open(&keys("key"), *b"abcdeg", RESPONSE_V1, room).is_none());
        assert!(RequestState::open(&[keys("new"), keys("key")].concat(), REQUEST_V1, room).is_some());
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
            assert!(RequestState::open(&keys, &text, &mut Vec::new()).is_none(), "{text:?}");
        }
    }

    #[test]
    fn every_policy_fits_in_one_header_with_all_its_variables() {
        let (written, read, [new], [old]) = (&mut Vec::new(), &mut Vec::new(), keys("new"), keys("old"));
        let mut request = RequestWriter::new(0, ApiId(0), CALL, written);
        // The flags of its second half are those of a scope's entry.
        let step = Step { site: 1, origin: 2, entry: 3, named: true, optional: true, ..Step::default() };
        let scope = |number: u32| Scope { salt: Salt([0xab; 16]), variables: [Digest(u64::from(number) + 9); 8] };
        let mut entries = vec![Entry::Route(Route { asked: 4, route_key: 5 })];
        request.push(entries[0]);
        for fingerprint in 0..MAX_POLICIES as u32 {
            entries.extend([ENTRY, Entry::Step(Step { fingerprint, ..step })]);
            entries[entries.len() - 2..].iter().for_each(|&entry| request.push(entry));
            request.push_scope(&old, fingerprint, &scope(fingerprint));
        }
        let rotated = [new, old.clone()];
        let opened = RequestState::open(&rotated, request.seal(&old), read).unwrap();
        assert_eq!(opened.entries().collect::<Vec<_>>(), entries);
        assert_eq!([0, 63, 64].map(|fingerprint| opened.scope(fingerprint)), [Some(scope(0)), Some(scope(63)), None]);
        assert!(!opened.entries.windows(4).any(|bytes| bytes == [0xab; 4]), "the salt shows");
    }
}
