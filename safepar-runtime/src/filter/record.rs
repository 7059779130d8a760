//! A slot's record, and the handle that names it. `docs/formats.md` has both layouts.

use crate::bytes::{Fixed, Reader};
use crate::monitor::{Frame, MAX_FRAME_BYTES};
use crate::tables::{MAX_POLICIES, Policy, Rules};
use crate::wire::CallId;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

const VERSION: u8 = 1;
const HEAD_BYTES: usize = 25;
pub const MAX_RECORD_BYTES: usize = HEAD_BYTES + MAX_POLICIES * (7 + MAX_FRAME_BYTES);

/// The start of a record. Its layout is the same in every version, so that any release can free or spoil a slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    /// The request has not been answered. A record stays after that, to tell late calls and repeated state.
    pub live: bool,
    /// A filter that could not read the frames has seen a call of theirs.
    pub spoilt: bool,
    /// A call has come with the handle.
    pub called: bool,
    /// The request failed before it made a call, so a retry repeats nothing.
    pub repeatable: bool,
    pub attempt: u8,
    pub nonce: u64,
    pub call: CallId,
    /// Milliseconds since 1970.
    pub deadline: u64,
}

/// One policy's part of a record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watched {
    pub policy: usize,
    pub strict: bool,
    pub frame: Frame,
}

impl Head {
    pub fn decode(record: &[u8]) -> Option<Self> {
        let mut bytes = Reader(record);
        let [_version, flags, attempt] = bytes.array()?;
        let [live, spoilt, called, repeatable] = [1, 2, 4, 8].map(|bit| flags & bit != 0);
        Some(Self {
            live,
            spoilt,
            called,
            repeatable,
            attempt,
            nonce: bytes.u64()?,
            call: bytes.array()?,
            deadline: bytes.u64()?,
        })
    }

    fn encode(&self, version: u8, into: &mut Vec<u8>) {
        let flags = u8::from(self.live)
            | u8::from(self.spoilt) << 1
            | u8::from(self.called) << 2
            | u8::from(self.repeatable) << 3;
        into.clear();
        for field in
            [&[version, flags, self.attempt][..], &self.nonce.to_le_bytes(), &self.call, &self.deadline.to_le_bytes()]
        {
            into.extend_from_slice(field);
        }
    }

    /// Writes `record` with this head in place of its own, and its frames unread.
    pub fn replace_in(&self, record: &[u8], into: &mut Vec<u8>) {
        self.encode(record.first().copied().unwrap_or(VERSION), into);
        into.extend_from_slice(record.get(HEAD_BYTES..).unwrap_or_default());
    }
}

pub fn encode(rules: &Rules, head: &Head, frames: &[Watched], into: &mut Vec<u8>) {
    head.encode(VERSION, into);
    for (watched, policy) in frames.iter().filter_map(|watched| Some((watched, rules.policies.get(watched.policy)?))) {
        into.extend_from_slice(&policy.fingerprint.to_le_bytes());
        into.extend_from_slice(&[watched.strict.into(), 0, 0]);
        let start = into.len();
        watched.frame.encode(policy, |bytes| into.extend_from_slice(bytes));
        let length = (into.len() - start) as u16;
        if let Some(place) = into.get_mut(start - 2..start) {
            place.copy_from_slice(&length.to_le_bytes());
        }
    }
}

pub fn policy_by_fingerprint(rules: &Rules, fingerprint: u32) -> Option<(usize, &'static Policy)> {
    rules.policies.iter().enumerate().find(|(_, policy)| policy.fingerprint == fingerprint)
}

/// Fails if the record is of another version of the layout or of a policy.
pub fn decode_frames(rules: &Rules, record: &[u8], into: &mut Vec<Watched>) -> Option<()> {
    let mut bytes = Reader(record.get(HEAD_BYTES..).filter(|_| record.first() == Some(&VERSION))?);
    into.clear();
    while !bytes.0.is_empty() && into.len() < rules.policies.len() {
        let (index, policy) = policy_by_fingerprint(rules, bytes.u32()?)?;
        let (strict, length) = (bytes.u8()? != 0, bytes.u16()?);
        into.push(Watched { policy: index, strict, frame: Frame::decode(policy, bytes.take(length.into())?)? });
    }
    bytes.0.is_empty().then_some(())
}

/// What an application forwards. Only the nonce is secret, and it means nothing to any other sidecar.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Handle {
    pub slot: u32,
    pub nonce: u64,
    /// A policy that a call could violate, to answer for one that comes when the record is gone.
    pub concerns: Option<u8>,
}

impl Handle {
    pub fn to_bytes(self) -> [u8; 14] {
        let mut bytes = [VERSION; 14];
        bytes[1..5].copy_from_slice(&self.slot.to_le_bytes());
        bytes[5..13].copy_from_slice(&self.nonce.to_le_bytes());
        bytes[13] = self.concerns.unwrap_or(u8::MAX);
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut bytes = Reader(bytes.strip_prefix(&[VERSION])?);
        let handle = Self {
            slot: bytes.u32()?,
            nonce: bytes.u64()?,
            concerns: Some(bytes.u8()?).filter(|&policy| policy != u8::MAX),
        };
        bytes.0.is_empty().then_some(handle)
    }

    pub fn to_text(self) -> Fixed<19> {
        let mut text = Fixed::default();
        text.fill(|buffer| URL_SAFE_NO_PAD.encode_slice(self.to_bytes(), buffer).ok());
        text
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut bytes = Fixed::<16>::default();
        bytes.fill(|buffer| URL_SAFE_NO_PAD.decode_slice(text, buffer).ok())?;
        Self::from_bytes(&bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tables::{Arm, Block, StateId};

    const BLOCK: Block = Block {
        fork: StateId(0),
        join: StateId(0),
        open: true,
        live: true,
        arms: &[Arm { text: "a", min: 2, max: None }],
        points: &[StateId(0)],
    };
    static RULES: Rules = Rules {
        policies: &[Policy {
            name: "p",
            fingerprint: 0x0403_0201,
            may_abort: false,
            start: StateId(0),
            states: &[],
            calls: phf::Map::new(),
            sites: &[],
            blocks: &[BLOCK],
        }],
        ..Rules::EMPTY
    };

    // Version 1, as released. These must open in every later release.
    const RECORD_V1: &[u8] = b"\x01\x05\x02\x07\0\0\0\0\0\0\0abcdef\x09\0\0\0\0\0\0\0\
        \x01\x02\x03\x04\x01\x19\0\x02\0\0\x01\xff\x03\0\0\0\x01\0\0\0\x01\0\0\0\x02\0\0\0\x06\0\0\0";
    const HANDLE_V1: &[u8] = b"AQUAAAAHAAAAAAAAAAA";

    #[test]
    fn version_1_keeps_its_bytes() {
        let head =
            Head { live: true, called: true, attempt: 2, nonce: 7, call: *b"abcdef", deadline: 9, ..Head::default() };
        assert_eq!(Head::decode(RECORD_V1), Some(head));
        let (mut frames, mut bytes) = (Vec::new(), Vec::new());
        decode_frames(&RULES, RECORD_V1, &mut frames).unwrap();
        assert!(frames[0].strict && frames[0].frame.is_lost() && frames[0].frame.most_idle() == 6);
        encode(&RULES, &head, &frames, &mut bytes);
        assert_eq!(bytes, RECORD_V1);

        let handle = Handle { slot: 5, nonce: 7, concerns: Some(0) };
        assert_eq!((&*handle.to_text(), Handle::parse(HANDLE_V1)), (HANDLE_V1, Some(handle)));
    }

    #[test]
    fn a_later_version_keeps_its_frames_when_its_head_changes() {
        let (later, mut bytes) = ([&[2], &RECORD_V1[1..]].concat(), Vec::new());
        assert_eq!(decode_frames(&RULES, &later, &mut Vec::new()), None);
        Head { spoilt: true, ..Head::decode(&later).unwrap() }.replace_in(&later, &mut bytes);
        assert_eq!(bytes, [&[2, 7], &RECORD_V1[2..]].concat());
    }
}
