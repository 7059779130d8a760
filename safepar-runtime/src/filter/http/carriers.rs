//! The list headers that carry a handle through an application, and the user's own members in them.

use super::Headers;
use super::members::{self, Grammar};
use crate::bytes::{decoded, split_once};

pub struct Carrier {
    /// Its name in the `context` setting.
    pub setting: &'static str,
    pub header: &'static str,
    grammar: Grammar,
    /// The bytes and members past which tracing libraries drop some or all.
    limits: (usize, usize),
}

pub const CARRIERS: [Carrier; 3] = [
    Carrier { setting: "baggage", header: "baggage", grammar: members::baggage, limits: (8192, 64) },
    Carrier { setting: "header", header: "x-safepar-context", grammar: members::baggage, limits: (8192, 64) },
    Carrier { setting: "tracestate", header: "tracestate", grammar: members::tracestate, limits: (512, 32) },
];

/// Libraries decode and trim keys, so any spelling that could turn into ours is ours.
fn is_own(member: &[u8], key: &[u8]) -> bool {
    let spelling = split_once(member, b'=').0;
    let letters = decoded(spelling).filter(|&byte| byte > b' ' && byte != b'+');
    spelling.len() >= key.len() && letters.map(|byte| byte.to_ascii_lowercase()).eq(key.iter().copied())
}

impl Carrier {
    /// The value of this filter's member.
    pub fn find<'a>(&self, headers: Headers<'a>, key: &[u8]) -> Option<&'a [u8]> {
        let value = split_once(headers.members(self.header).find(|member| is_own(member, key))?, b'=').1?;
        Some(split_once(value, b';').0.trim_ascii())
    }

    /// Writes the user's members as one value, since some libraries read only the first header. After a `handle` come
    /// only those that give no library a reason to drop it. Returns whether the header must be replaced by the value,
    /// or removed if that is empty.
    pub fn rewrite(&self, headers: Option<Headers>, key: &[u8], handle: Option<&[u8]>, value: &mut Vec<u8>) -> bool {
        value.clear();
        if let Some(handle) = handle {
            [key, b"=", handle].iter().for_each(|part| value.extend_from_slice(part));
        }
        headers.map_or(handle.is_some(), |headers| self.add_users_members(headers, key, handle.is_some(), value))
    }

    #[cold]
    fn add_users_members(&self, headers: Headers, key: &[u8], has_handle: bool, value: &mut Vec<u8>) -> bool {
        let (most_bytes, most_members) = self.limits;
        let (mut members, mut changed) = (1, has_handle);
        for member in headers.members(self.header) {
            if is_own(member, key) {
                changed = true;
                continue;
            }
            let length = value.len();
            value.extend((length > 0).then_some(b','));
            if !has_handle {
                value.extend_from_slice(member);
            } else if members < most_members && (self.grammar)(member, value).is_some() && value.len() <= most_bytes {
                members += 1;
            } else {
                value.truncate(length);
            }
        }
        changed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &[u8] = b"safepar-0a1b2c";

    fn rewrite(carrier: usize, values: &[&str], handle: Option<&str>) -> (String, bool) {
        let carrier = &CARRIERS[carrier];
        let pairs: Vec<_> = values.iter().map(|value| (carrier.header, value.as_bytes())).collect();
        let mut value = Vec::new();
        let changed = carrier.rewrite(Some(Headers(&pairs)), KEY, handle.map(str::as_bytes), &mut value);
        (String::from_utf8(value).unwrap(), changed)
    }

    #[test]
    fn the_users_members_survive_as_far_as_they_fit_and_no_spelling_of_ours_does() {
        let mut random = fastrand::Rng::with_seed(4);
        let ours = ["safepar-0a1b2c=x", " SAFEPAR%2d0a1b2c = y;p", "+safepar-0a1b2c=z"];
        for _ in 0..500 {
            let value = "v".repeat(random.usize(..260));
            let theirs: Vec<_> = (10..random.usize(10..80)).map(|n| format!("k{n}={value};p")).collect();
            let mut members = theirs.clone();
            members.insert(random.usize(..=members.len()), random.choice(ours).unwrap().to_owned());
            let values: Vec<_> = members.chunks(random.usize(1..80)).map(|chunk| chunk.join(" , ")).collect();
            let values: Vec<_> = values.iter().map(String::as_str).collect();
            assert_eq!(rewrite(0, &values, None).0, theirs.join(","));

            let mut expected = [vec!["safepar-0a1b2c=H".to_owned()], theirs].concat();
            while expected.len() > 64 || expected.join(",").len() > 8192 {
                expected.pop();
            }
            assert_eq!(rewrite(0, &values, Some("H")), (expected.join(","), true));
        }
    }

    #[test]
    fn a_header_without_our_member_is_left_alone() {
        assert!(!rewrite(0, &["a=1", "not a member", "safepar-ffffff=other"], None).1);
    }

    #[test]
    fn a_malformed_member_is_repaired_or_dropped() {
        for (carrier, member, kept) in [
            (0, "synthetic", ""),
            (0, "=x", ""),
            (0, "a b=c", ""),
            (0, "a=%ff", ""),
            (0, "a = \"q\"", ",a=%22q%22"),
            (0, "a=100%", ",a=100%25"),
            (0, "a=b c", ",a=b%20c"),
            (0, "a=é%C3%A9", ",a=%C3%A9%C3%A9"),
            (0, "a=1;;p q; r = s t;u", ",a=1;r=s%20t;u"),
            (2, "A=1", ""),
            (2, "a=é", ""),
            (2, "a=b=c", ""),
            (2, "a=", ""),
            (2, "a=1,a=2,t@v=b c", ",a=1,t@v=b c"),
        ] {
            assert_eq!(rewrite(carrier, &[member], Some("H")).0, format!("safepar-0a1b2c=H{kept}"), "{member}");
        }
    }
}
