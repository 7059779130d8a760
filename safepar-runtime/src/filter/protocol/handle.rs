//! What an application forwards, to say which request a call is for. `docs/formats.md` has the layout.

use super::base64;
use crate::bytes::{Fixed, Reader};

/// Only the nonce is secret, and it means nothing to any other sidecar.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Handle {
    pub slot: u32,
    pub nonce: u64,
    /// A policy that a call could violate, to answer for one that comes when the record is gone.
    pub concerns: Option<u8>,
    /// Version 1 has none.
    pub origin: Option<Issue>,
}

/// What is left to go by when the record is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Issue {
    pub issuer: u32,
    /// That of the policy that it concerns, whose index another build may not share.
    pub name_key: u16,
    /// See [`crate::tables::Policy::guarded`].
    pub guarded: u64,
}

impl Handle {
    /// Version 1, which visit records keep.
    pub fn to_short_bytes(self) -> [u8; 14] {
        let mut bytes = [1; 14];
        bytes[1..5].copy_from_slice(&self.slot.to_le_bytes());
        bytes[5..13].copy_from_slice(&self.nonce.to_le_bytes());
        bytes[13] = self.concerns.unwrap_or(u8::MAX);
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut bytes = Reader(bytes);
        let (version, slot, nonce, concerns) = (bytes.u8()?, bytes.u32()?, bytes.u64()?, bytes.u8()?);
        let origin = match version {
            1 => None,
            2 => Some(Issue { issuer: bytes.u32()?, name_key: bytes.u16()?, guarded: bytes.u64()? }),
            _ => return None,
        };
        bytes.0.is_empty().then_some(Self { slot, nonce, concerns: (concerns != u8::MAX).then_some(concerns), origin })
    }

    pub fn to_text(self) -> Fixed<38> {
        let [_, fields @ ..] = self.to_short_bytes();
        let mut bytes = Fixed::<38>::of(&[1 + u8::from(self.origin.is_some())]);
        bytes.push(&fields);
        if let Some(Issue { issuer, name_key, guarded }) = self.origin {
            bytes.push(&issuer.to_le_bytes());
            bytes.push(&name_key.to_le_bytes());
            bytes.push(&guarded.to_le_bytes());
        }
        let length = bytes.len();
        bytes.fill(|buffer| base64::encode_in_place(buffer, length));
        bytes
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut bytes = arrayvec::ArrayVec::<u8, 32>::new();
        base64::decode(text, |byte| _ = bytes.try_push(byte))?;
        Self::from_bytes(&bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_version_keeps_its_bytes() {
        let first = Handle { slot: 5, nonce: 7, concerns: Some(0), origin: None };
        let second = Handle { origin: Some(Issue { issuer: 9, name_key: 0, guarded: 1 << 63 }), ..first };
        for (handle, text) in [(first, "AQUAAAAHAAAAAAAAAAA"), (second, "AgUAAAAHAAAAAAAAAAAJAAAAAAAAAAAAAAAAgA")] {
            assert_eq!((&*handle.to_text(), Handle::parse(text.as_bytes())), (text.as_bytes(), Some(handle)));
        }
    }
}
