//! What a slot remembers of calls whose own records are elsewhere, or gone.
//!
//! Every attempt at a call looks first at one slot, the call's *home*. So a call that has had to take another slot leaves
//! a note there, and so does one that has made calls when its record there is overwritten. Notes outlast a slot's owners.

use crate::bytes::Reader;
use crate::filter::protocol::state::CallId;
use arrayvec::ArrayVec;

const MAX_NOTES: usize = 32;
const NOTE_BYTES: usize = 19;
pub const MAX_NOTES_BYTES: usize = 1 + MAX_NOTES * NOTE_BYTES;

/// In place of a call: the slot has been taken from a request that had not ended, or had failed.
pub const UNSURE: CallId = [0xff; 6];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Note {
    pub call: CallId,
    /// Where its record is, unless that has been overwritten.
    pub slot: u32,
    /// It has made calls, or may yet.
    pub has_effects: bool,
    /// Milliseconds since 1970.
    pub until: u64,
}

#[derive(Clone, Default)]
pub struct Notes(ArrayVec<Note, MAX_NOTES>);

impl Notes {
    /// The bytes of a list, for those who only pass it on.
    pub fn take<'a>(bytes: &mut Reader<'a>) -> Option<&'a [u8]> {
        bytes.take(1 + usize::from(*bytes.0.first()?) * NOTE_BYTES)
    }

    /// Those that still hold.
    pub fn decode(bytes: &[u8], now: u64) -> Self {
        let mut bytes = Reader(bytes.get(1..).unwrap_or_default());
        let note = || {
            Some(Note { call: bytes.array()?, slot: bytes.u32()?, has_effects: bytes.u8()? != 0, until: bytes.u64()? })
        };
        Self(core::iter::from_fn(note).filter(|note| note.until >= now).take(MAX_NOTES).collect())
    }

    pub fn encode(&self, into: &mut Vec<u8>) {
        into.push(self.0.len() as u8);
        for note in &self.0 {
            let fields =
                [&note.call[..], &note.slot.to_le_bytes(), &[note.has_effects.into()], &note.until.to_le_bytes()];
            fields.iter().for_each(|field| into.extend_from_slice(field));
        }
    }

    pub fn find(&self, call: CallId) -> Option<Note> {
        self.0.iter().copied().find(|note| note.call == call)
    }

    pub fn remove(&mut self, call: CallId) {
        self.0.retain(|note| note.call != call);
    }

    /// In a full list, the note that ends soonest gives way.
    pub fn insert(&mut self, note: Note) {
        self.remove(note.call);
        if self.0.try_push(note).is_err()
            && let Some(soonest) = self
                .0
                .iter_mut()
                .filter(|other| other.call != UNSURE)
                .min_by_key(|other| other.until)
                .filter(|other| other.until <= note.until || note.call == UNSURE)
        {
            *soonest = note;
        }
    }
}
