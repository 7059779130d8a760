//! The list headers that carry a handle through an application, and the user's own members in them.

use super::headers::Headers;
use crate::bytes::{decoded, split_once};

pub struct Carrier {
    /// Its name in the `context` setting.
    pub setting: &'static str,
    pub header: &'static [u8],
    /// The bytes and members past which tracing libraries drop some or all. `None` if no library parses it.
    limits: Option<(usize, usize)>,
}

pub const CARRIERS: [Carrier; 3] = [
    Carrier { setting: "baggage", header: b"baggage", limits: Some((8192, 64)) },
    Carrier { setting: "header", header: b"x-safepar-context", limits: None },
    Carrier { setting: "tracestate", header: b"tracestate", limits: Some((512, 32)) },
];

/// How a carrier is to change.
#[derive(Debug, PartialEq, Eq)]
pub struct Rewrite {
    /// The header must be replaced by the new value, or removed if that is empty.
    pub changed: bool,
    /// The handle was added, and no library has a reason to drop it.
    pub carries: bool,
}

/// Libraries decode and trim keys, so any spelling that could turn into ours is ours.
fn is_own(member: &[u8], key: &[u8]) -> bool {
    let spelling = split_once(member, b'=').0;
    let letters = decoded(spelling).filter(|&byte| byte > b' ' && byte != b'+');
    spelling.len() >= key.len() && letters.map(|byte| byte.to_ascii_lowercase()).eq(key.iter().copied())
}

/// Some libraries drop the whole header over one member that is not.
fn is_well_formed(member: &[u8]) -> bool {
    let (key, Some(value)) = split_once(member, b'=') else { return false };
    let key = key.trim_ascii();
    let escapes_are_whole = || {
        value
            .split(|&byte| byte == b'%')
            .skip(1)
            .all(|rest| matches!(rest, [high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit()))
    };
    !key.is_empty()
        && member.len() <= 4096
        && key.iter().all(|byte| byte.is_ascii_graphic() && !b"\"(),:;<>?[\\]{}".contains(byte))
        && value
            .split(|&byte| byte == b';' || byte == b'=')
            .all(|part| part.trim_ascii().iter().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(byte)))
        && escapes_are_whole()
}

impl Carrier {
    /// The value of this filter's member.
    pub fn find<'a>(&self, headers: Headers<'a>, key: &[u8]) -> Option<&'a [u8]> {
        let value = split_once(headers.members(self.header).find(|member| is_own(member, key))?, b'=').1?;
        Some(split_once(value, b';').0.trim_ascii())
    }

    /// Writes the user's members as one value, after `handle` if there is room for it. One header, since some
    /// libraries read only the first.
    pub fn rewrite(&self, headers: Headers, key: &[u8], handle: Option<&[u8]>, value: &mut Vec<u8>) -> Rewrite {
        value.clear();
        if let Some(handle) = handle {
            [key, b"=", handle].iter().for_each(|part| value.extend_from_slice(part));
        }
        let own_bytes = value.len();
        let (mut members, mut had_own, mut well_formed) = (0, false, true);
        for member in headers.members(self.header) {
            if is_own(member, key) {
                had_own = true;
                continue;
            }
            members += 1;
            well_formed = well_formed && handle.is_some() && is_well_formed(member);
            if !value.is_empty() {
                value.push(b',');
            }
            value.extend_from_slice(member);
        }
        let added = handle.is_some() && self.limits.is_none_or(|(bytes, most)| value.len() <= bytes && members < most);
        if handle.is_some() && !added {
            value.drain(..value.len().min(own_bytes + 1));
        }
        Rewrite { changed: added || had_own, carries: added && (well_formed || self.limits.is_none()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &[u8] = b"safepar-0a1b2c";

    fn rewrite(values: &[&str], handle: Option<&str>) -> (String, Rewrite) {
        let pairs: Vec<(&[u8], &[u8])> = values.iter().map(|value| (&b"baggage"[..], value.as_bytes())).collect();
        let (mut bytes, mut value) = (Vec::new(), Vec::new());
        Headers::serialize(&pairs, &mut bytes);
        let rewrite = CARRIERS[0].rewrite(Headers(&bytes), KEY, handle.map(str::as_bytes), &mut value);
        (String::from_utf8(value).unwrap(), rewrite)
    }

    #[test]
    fn the_users_members_survive_and_no_spelling_of_ours_does() {
        let mut random = fastrand::Rng::with_seed(4);
        let ours = ["safepar-0a1b2c=x", " SAFEPAR%2d0a1b2c = y;p", "+safepar-0a1b2c=z"];
        for _ in 0..500 {
            let theirs: Vec<_> =
                (0..random.usize(..70)).map(|n| format!("k{n}={};p", "v".repeat(random.usize(..260)))).collect();
            let mut members = theirs.clone();
            members.insert(random.usize(..=members.len()), random.choice(ours).unwrap().to_owned());
            let values: Vec<_> = members.chunks(random.usize(1..80)).map(|chunk| chunk.join(" , ")).collect();
            let values: Vec<_> = values.iter().map(String::as_str).collect();
            assert_eq!(rewrite(&values, None).0, theirs.join(","));

            let with_handle = [vec!["safepar-0a1b2c=H".to_owned()], theirs.clone()].concat();
            let fits = with_handle.len() <= 64 && with_handle.join(",").len() <= 8192;
            let expected = if fits { with_handle.join(",") } else { theirs.join(",") };
            assert_eq!(rewrite(&values, Some("H")), (expected, Rewrite { changed: true, carries: fits }));
        }
    }

    #[test]
    fn a_header_without_our_member_is_left_alone() {
        assert!(!rewrite(&["a=1", "safepar-ffffff=other"], None).1.changed);
    }

    #[test]
    fn a_malformed_member_puts_the_handle_in_doubt() {
        for member in ["novalue", "=x", "a b=c", "a=\"q\"", "a=%zz", "a=b c", "a=é"] {
            assert_eq!(rewrite(&[member], Some("H")).1, Rewrite { changed: true, carries: false }, "{member}");
        }
    }
}
