//! A slot's record. `docs/formats.md` has the layout.

use super::notes::{MAX_NOTES_BYTES, Notes};
use crate::bytes::Reader;
use crate::filter::protocol::state::CallId;
use crate::filter::protocol::{name_key, policy, policy_by_fingerprint, policy_by_name};
use crate::monitor::{Frame, Ledger, MAX_FRAME_BYTES, MAX_LEDGER_BYTES, Scope};
use crate::numbering::Numbering;
use crate::tables::{Block, MAX_POLICIES, Policy, Rules};

const VERSION: u8 = 2;
const HEAD_BYTES: usize = 25;
const PART_HEAD_BYTES: usize = 9;
const PARTS_BYTES: usize = MAX_POLICIES * (PART_HEAD_BYTES + MAX_FRAME_BYTES + MAX_LEDGER_BYTES);
pub const MAX_RECORD_BYTES: usize = HEAD_BYTES + MAX_NOTES_BYTES + 1 + PARTS_BYTES;

/// A part's flags. A filter that cannot read a frame says so there, when it sees a call of that request.
const STRICT: u8 = 1;
const MISSED_BY_OTHER_VERSION: u8 = 2;
const MISSED_AS_UNKNOWN: u8 = 4;
const IN_PREFLIGHT: u8 = 8;

/// The start of a record. Its layout is the same in every version, so that any release can free or spoil a slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    /// The request has not been answered. A record stays after that, to tell late calls and repeated state.
    pub live: bool,
    /// A filter that could read none of the frames has seen a call of theirs.
    pub spoilt: bool,
    /// A call has come with the handle.
    pub called: bool,
    /// The request failed before it made a call, so a retry repeats nothing.
    pub repeatable: bool,
    /// It is not live, as nobody waits for its answer any more, but its application may still be at work.
    pub abandoned: bool,
    /// It came with state, which a retry would bring again.
    pub is_call: bool,
    /// Its answer was `ok`, so a retry is unlikely.
    pub succeeded: bool,
    /// One of its bodies had failed when it ended.
    pub has_failed: bool,
    pub attempt: u8,
    pub nonce: u64,
    pub call: CallId,
    /// Milliseconds since 1970.
    pub deadline: u64,
}

impl Head {
    pub fn decode(record: &[u8]) -> Option<Self> {
        let mut bytes = Reader(record);
        let [_version, flags, attempt] = bytes.array()?;
        let [live, spoilt, called, repeatable, abandoned, is_call, succeeded, has_failed] =
            [1, 2, 4, 8, 16, 32, 64, 128].map(|bit| flags & bit != 0);
        let (nonce, call, deadline) = (bytes.u64()?, bytes.array()?, bytes.u64()?);
        Some(Self {
            live,
            spoilt,
            called,
            repeatable,
            abandoned,
            is_call,
            succeeded,
            has_failed,
            attempt,
            nonce,
            call,
            deadline,
        })
    }

    fn encode(&self, version: u8, into: &mut Vec<u8>) {
        let flags = [
            self.has_failed,
            self.succeeded,
            self.is_call,
            self.abandoned,
            self.repeatable,
            self.called,
            self.spoilt,
            self.live,
        ];
        let mut bytes = [version; HEAD_BYTES];
        (bytes[1], bytes[2]) = (flags.iter().fold(0, |bits, &flag| bits << 1 | u8::from(flag)), self.attempt);
        bytes[3..11].copy_from_slice(&self.nonce.to_le_bytes());
        bytes[11..17].copy_from_slice(&self.call);
        bytes[17..].copy_from_slice(&self.deadline.to_le_bytes());
        into.extend_from_slice(&bytes);
    }

    /// Writes `record` with this head in place of its own, and its frames unread.
    pub fn replace_in(&self, record: &[u8], into: &mut Vec<u8>) {
        self.encode(record.first().copied().unwrap_or(VERSION), into);
        into.extend_from_slice(record.get(HEAD_BYTES..).unwrap_or_default());
    }

    /// Its application may make calls that are not late.
    pub fn is_at_work(&self) -> bool {
        self.live || self.abandoned
    }
}

/// The most that a record of this crate can take.
pub fn most_bytes(rules: &Rules) -> usize {
    let counts = |block: &Block| 12 * block.arms.len() + 4 * block.points.len();
    let ledger = |policy: &Policy| if policy.has_values() { MAX_LEDGER_BYTES } else { 0 };
    let part =
        |policy: &Policy| PART_HEAD_BYTES + 13 + policy.blocks.iter().map(counts).max().unwrap_or(0) + ledger(policy);
    HEAD_BYTES + MAX_NOTES_BYTES + 1 + rules.policies.iter().map(part).sum::<usize>()
}

/// The bytes of a record's notes. Other versions have none.
pub fn notes_of(record: &[u8]) -> Option<&[u8]> {
    Notes::take(&mut Reader(record.get(HEAD_BYTES..).filter(|_| record.first() == Some(&VERSION))?))
}

/// Writes `record` with other notes, or nothing if it has no place for any.
pub fn replace_notes(record: &[u8], notes: &Notes, into: &mut Vec<u8>) {
    if let Some((old, (head, rest))) = notes_of(record).zip(record.split_at_checked(HEAD_BYTES)) {
        into.extend_from_slice(head);
        notes.encode(into);
        into.extend_from_slice(rest.get(old.len()..).unwrap_or_default());
    }
}

/// One policy's part of a record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watched {
    pub policy: usize,
    pub strict: bool,
    pub in_preflight: bool,
    /// A filter that could not read the frame has seen a call: one with another version of the policy, or with none.
    pub missed: Option<Missed>,
    pub frame: Frame,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Missed {
    OtherVersion,
    UnknownPolicy,
}

/// A record as it is being changed. It is written back in the version in which it was read.
pub struct Record {
    numbering: Numbering,
    pub head: Head,
    /// Counts, modulo 256, the calls that were given up.
    pub given_up: u8,
    pub frames: Vec<Watched>,
    pub ledgers: Ledgers,
    /// The parts of policies that this build does not have, as they were.
    foreign: Vec<u8>,
}

/// One for each policy, or none if the crate has no values. They are large, so they stay in place.
pub struct Ledgers(Vec<Ledger>);

impl Ledgers {
    pub fn of(&mut self, rules: &Rules, index: usize) -> Option<&mut Ledger> {
        self.0.get_mut(index).filter(|_| policy(rules, index).has_values())
    }
}

impl Record {
    pub fn with_room_for(rules: &Rules) -> Self {
        let (frames, foreign) = (Vec::with_capacity(rules.policies.len()), Vec::with_capacity(PARTS_BYTES));
        let ledgers = match rules.policies.iter().any(Policy::has_values) {
            true => Ledgers(rules.policies.iter().map(|_| Ledger::default()).collect()),
            false => Ledgers(Vec::new()),
        };
        Self { numbering: Numbering::Stable, head: Head::default(), given_up: 0, frames, ledgers, foreign }
    }

    /// `scopes` has one for each of the frames whose policy has values.
    pub fn start(&mut self, head: Head, frames: impl Iterator<Item = Watched>, scopes: &[(usize, Scope)]) {
        for &(policy, scope) in scopes {
            self.ledgers.0.get_mut(policy).into_iter().for_each(|ledger| ledger.restart(scope));
        }
        (self.numbering, self.head, self.given_up) = (Numbering::Stable, head, 0);
        self.foreign.clear();
        self.frames.clear();
        self.frames.extend(frames.take(self.frames.capacity()));
    }

    /// Version 1 has no place for `given_up`.
    pub fn counts_given_up(&self) -> bool {
        self.numbering == Numbering::Stable
    }

    /// Fails if the layout is of a later version, or of version 1 and another build of the crate.
    pub fn decode(&mut self, rules: &Rules, record: &[u8]) -> Option<()> {
        self.start(Head::decode(record)?, core::iter::empty(), &[]);
        let mut bytes = Reader(record.get(HEAD_BYTES..)?);
        match *record.first()? {
            1 => self.numbering = Numbering::Own,
            VERSION => self.given_up = Notes::take(&mut bytes).and(bytes.u8())?,
            _ => return None,
        }
        while let start @ [_, ..] = bytes.0 {
            let fingerprint = bytes.u32()?;
            if self.numbering == Numbering::Stable {
                bytes.u16()?;
            }
            let (flags, length) = (bytes.u8()?, bytes.u16()?);
            let frame = bytes.take(length.into())?;
            let Some(index) = policy_by_fingerprint(rules, self.numbering, fingerprint) else {
                (self.numbering == Numbering::Stable).then_some(())?;
                self.foreign.extend_from_slice(start.get(..start.len() - bytes.0.len())?);
                continue;
            };
            let mut frame = Frame::decode(policy(rules, index), self.numbering, frame, self.ledgers.of(rules, index))?;
            let missed = if self.head.spoilt || flags & MISSED_BY_OTHER_VERSION != 0 {
                frame.lose_place();
                Some(Missed::OtherVersion)
            } else if flags & MISSED_AS_UNKNOWN != 0 {
                frame.excuse();
                Some(Missed::UnknownPolicy)
            } else {
                None
            };
            (self.frames.len() < self.frames.capacity()).then_some(())?;
            self.frames.push(Watched {
                policy: index,
                strict: flags & STRICT != 0,
                in_preflight: flags & IN_PREFLIGHT != 0,
                missed,
                frame,
            });
        }
        Some(())
    }

    /// The notes belong to the slot and not to the request, so `write_notes` adds them.
    pub fn encode(&self, rules: &Rules, write_notes: impl FnOnce(&mut Vec<u8>), into: &mut Vec<u8>) {
        let is_stable = self.numbering == Numbering::Stable;
        self.head.encode(if is_stable { VERSION } else { 1 }, into);
        if is_stable {
            write_notes(into);
            into.push(self.given_up);
        }
        for watched in &self.frames {
            let policy = policy(rules, watched.policy);
            let [a, b, c, d] = self.numbering.fingerprint(policy).to_le_bytes();
            if is_stable {
                let [e, f] = name_key(policy).to_le_bytes();
                let flags = watched.missed.map_or(0, Missed::flag) | (u8::from(watched.in_preflight) * IN_PREFLIGHT);
                into.extend_from_slice(&[a, b, c, d, e, f, flags | u8::from(watched.strict), 0, 0]);
            } else {
                into.extend_from_slice(&[a, b, c, d, watched.strict.into(), 0, 0]);
            }
            let start = into.len();
            watched.frame.encode(policy, self.numbering, self.ledgers.0.get(watched.policy), |bytes| {
                into.extend_from_slice(bytes)
            });
            let length = (into.len() - start) as u16;
            if let Some(place) = into.get_mut(start - 2..start) {
                place.copy_from_slice(&length.to_le_bytes());
            }
        }
        into.extend_from_slice(&self.foreign);
    }

    /// Notes that the parts which this build cannot read have missed a call. Returns the set of policies of which a
    /// strict part is of another version.
    pub fn miss_foreign(&mut self, rules: &Rules) -> u64 {
        let (mut unread, mut others) = (&mut self.foreign[..], 0);
        while let Some(([_, _, _, _, name @ .., flags, low, high], rest)) =
            unread.split_first_chunk_mut::<PART_HEAD_BYTES>()
        {
            let namesake = policy_by_name(rules, u16::from_le_bytes(*name));
            *flags |= if namesake.is_some() { Missed::OtherVersion } else { Missed::UnknownPolicy }.flag();
            others |= namesake.filter(|_| *flags & STRICT != 0).map_or(0, |policy| 1 << policy);
            unread = rest.get_mut(usize::from(u16::from_le_bytes([*low, *high]))..).unwrap_or_default();
        }
        others
    }
}

impl Missed {
    fn flag(self) -> u8 {
        if self == Self::OtherVersion { MISSED_BY_OTHER_VERSION } else { MISSED_AS_UNKNOWN }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tables::{Arm, StateId};

    const BLOCK: Block = Block {
        fork: StateId(0),
        join: StateId(0),
        open: true,
        live: true,
        arms: &[Arm { text: "a", min: 2, max: None, by: None }],
        points: &[StateId(0)],
        keyed: 0,
    };
    static RULES: Rules = Rules {
        policies: &[Policy { name: "p", crate_fingerprint: 0x0403_0201, blocks: &[BLOCK], ..Policy::EMPTY }],
        ..Rules::EMPTY
    };

    // Version 1, as released. It must open in every later release.
    const RECORD_V1: &[u8] = b"\x01\x05\x02\x07\0\0\0\0\0\0\0abcdef\x09\0\0\0\0\0\0\0\
        \x01\x02\x03\x04\x01\x19\0\x02\0\0\x01\xff\x03\0\0\0\x01\0\0\0\x01\0\0\0\x02\0\0\0\x06\0\0\0";

    #[test]
    fn version_1_keeps_its_bytes() {
        let head =
            Head { live: true, called: true, attempt: 2, nonce: 7, call: *b"abcdef", deadline: 9, ..Head::default() };
        let (mut record, mut bytes) = (Record::with_room_for(&RULES), Vec::new());
        record.decode(&RULES, RECORD_V1).unwrap();
        let [Watched { strict: true, frame, .. }] = &record.frames[..] else { panic!() };
        assert!(record.head == head && frame.is_lost() && frame.most_idle() == 6);
        record.encode(&RULES, |_| {}, &mut bytes);
        assert_eq!(bytes, RECORD_V1);
    }

    #[test]
    fn version_2_keeps_its_bytes_and_the_parts_of_policies_that_a_build_lacks() {
        let note = b"\x01ghijkl\x04\0\0\0\x01\x0a\0\0\0\0\0\0\0";
        let part = b"\x09\x08\x07\x06\x34\x12\x01\x09\0\0\x02\0\0\xff\0\0\0\0";
        let released = [&[2], &RECORD_V1[1..HEAD_BYTES], note, &[3], part].concat();
        let (mut record, mut bytes) = (Record::with_room_for(&RULES), Vec::new());
        record.decode(&RULES, &released).unwrap();
        let notes = Notes::decode(notes_of(&released).unwrap(), 10);
        assert_eq!(
            (record.given_up, notes.find(*b"ghijkl").map(|note| (note.slot, note.has_effects))),
            (3, Some((4, true)))
        );
        record.encode(&RULES, |into| notes.encode(into), &mut bytes);
        assert_eq!(bytes, released);
    }

    #[test]
    fn a_later_version_keeps_its_frames_when_its_head_changes() {
        let (later, mut bytes) = ([&[9], &RECORD_V1[1..]].concat(), Vec::new());
        assert_eq!(Record::with_room_for(&RULES).decode(&RULES, &later), None);
        Head { spoilt: true, ..Head::decode(&later).unwrap() }.replace_in(&later, &mut bytes);
        assert_eq!(bytes, [&[9, 7], &RECORD_V1[2..]].concat());
    }
}
