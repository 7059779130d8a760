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
        let mut text = Fixed::default();
        text.fill(|bytes| {
            let bytes: &mut [u8; 38] = bytes.try_into().ok()?;
            bytes[..14].copy_from_slice(&self.to_short_bytes());
            let Some(Issue { issuer, name_key, guarded }) = self.origin else {
                return base64::encode_in_place(bytes, 14);
            };
            bytes[0] = 2;
            bytes[14..18].copy_from_slice(&issuer.to_le_bytes());
            bytes[18..20].copy_from_slice(&name_key.to_le_bytes());
            bytes[20..28].copy_from_slice(&guarded.to_le_bytes());
            base64::encode_in_place(bytes, 28)
        });
        text
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        Self::from_bytes(base64::decode(text, &mut [0; 32])?)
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
