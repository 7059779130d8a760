//! A request's headers and query. Of one that is given twice, some servers take the first, some the last, and some both.

use super::fields::Headers;
use crate::bytes::{decode_one, split_once};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Parameter {
    Header(&'static str),
    Query(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Condition {
    pub parameter: Parameter,
    pub text: &'static str,
}

impl Parameter {
    /// Shows what each occurrence says, still encoded, and whether every server sees that occurrence.
    pub(super) fn each<'a>(self, path: &'a [u8], headers: Headers<'a>, see: &mut dyn FnMut(&'a [u8], bool)) {
        let name = match self {
            Self::Header(name) => return headers.values(name).for_each(|text| see(text.trim_ascii(), true)),
            Self::Query(name) => name,
        };
        let query = split_once(split_once(path, b'#').0, b'?').1.unwrap_or_default();
        for pair in query.split(|&byte| byte == b'&') {
            // Some servers also split at `;`.
            for (index, part) in [pair].into_iter().chain(pair.split(|&byte| byte == b';').skip(1)).enumerate() {
                let (key, text) = split_once(part, b'=');
                if self.decode(key).eq(name.bytes()) {
                    see(text.unwrap_or_default(), index == 0);
                }
            }
        }
    }

    /// Where some servers would cut a value in two. A proxy may have joined two headers into one.
    pub fn separator(self) -> u8 {
        if let Self::Header(_) = self { b',' } else { b';' }
    }

    /// In a query, `+` is a space.
    pub(super) fn decode(self, mut text: &[u8]) -> impl Iterator<Item = u8> {
        core::iter::from_fn(move || {
            let (byte, rest) = match (self, text.split_first()?) {
                (Self::Header(_), (&byte, rest)) => (byte, rest),
                (Self::Query(_), (b'+', rest)) => (b' ', rest),
                (Self::Query(_), _) => decode_one(text)?,
            };
            text = rest;
            Some(byte)
        })
    }
}

impl Condition {
    /// `None` if servers would disagree.
    pub fn holds(&self, path: &[u8], headers: Headers) -> Option<bool> {
        let fits = |text: &[u8]| self.parameter.decode(text).eq(self.text.bytes());
        let separator = self.parameter.separator();
        let (mut surely, mut possibly, mut differs) = (false, false, false);
        self.parameter.each(path, headers, &mut |text, is_sure| {
            let is_whole = fits(text);
            surely |= is_whole && is_sure;
            differs |= !is_whole;
            possibly |= is_whole || text.split(|&byte| byte == separator).any(|part| fits(part.trim_ascii()));
        });
        if surely && !differs { Some(true) } else { (!possibly).then_some(false) }
    }
}
