//! The grammars of W3C Baggage and Trace Context, read as strictly as any library does. Several libraries drop a whole
//! header, and so the handle, over one member that is malformed.

use crate::bytes::{decode_one, decoded, split_once};

/// Appends a member to a list, in a form that every library takes. It fails, perhaps half way, if there is none.
pub type Grammar = fn(member: &[u8], list: &mut Vec<u8>) -> Option<()>;

const MAX_BAGGAGE_MEMBER: usize = 4096;

fn is_token(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte))
}

fn decodes_to_utf8(value: &[u8]) -> bool {
    let mut bytes = decoded(value);
    while let Some(first) = bytes.next() {
        let (mut letter, length) = ([first, 0, 0, 0], first.leading_ones().clamp(1, 4) as usize);
        letter.iter_mut().take(length).skip(1).zip(&mut bytes).for_each(|(place, byte)| *place = byte);
        if letter.get(..length).is_none_or(|letter| core::str::from_utf8(letter).is_err()) {
            return false;
        }
    }
    true
}

/// A key, with a value if it has one.
fn baggage_pair(pair: &[u8], list: &mut Vec<u8>) -> Option<()> {
    let (key, value) = split_once(pair, b'=');
    let (key, mut unread) = (key.trim_ascii(), value.unwrap_or_default().trim_ascii());
    (is_token(key) && decodes_to_utf8(unread)).then_some(())?;
    list.extend_from_slice(key);
    list.extend(value.map(|_| b'='));
    while let Some((byte, rest)) = decode_one(unread) {
        let spelling = unread.get(..unread.len() - rest.len())?;
        if spelling.len() > 1 || (byte.is_ascii_graphic() && !b"\"%\\".contains(&byte)) {
            list.extend_from_slice(spelling);
        } else {
            list.push(b'%');
            list.extend([byte >> 4, byte & 15].iter().filter_map(|&digit| b"0123456789ABCDEF".get(usize::from(digit))));
        }
        unread = rest;
    }
    Some(())
}

pub fn baggage(member: &[u8], list: &mut Vec<u8>) -> Option<()> {
    let (start, mut pairs) = (list.len(), member.split(|&byte| byte == b';'));
    baggage_pair(pairs.next().filter(|pair| member.len() <= MAX_BAGGAGE_MEMBER && pair.contains(&b'='))?, list)?;
    for property in pairs {
        list.push(b';');
        if baggage_pair(property, list).is_none() {
            list.pop();
        }
    }
    (list.len() - start <= MAX_BAGGAGE_MEMBER).then_some(())
}

fn is_vendor(name: &[u8], longest: usize) -> bool {
    let is_letter = |byte: &u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-' | b'*' | b'/');
    name.len() <= longest && name.iter().all(is_letter)
}

pub fn tracestate(member: &[u8], list: &mut Vec<u8>) -> Option<()> {
    let (key, value) = split_once(member, b'=');
    let key_is_valid = match split_once(key, b'@') {
        (name @ [b'a'..=b'z', ..], None) => is_vendor(name, 256),
        (tenant @ [b'a'..=b'z' | b'0'..=b'9', ..], Some(system @ [b'a'..=b'z', ..])) => {
            is_vendor(tenant, 241) && is_vendor(system, 14)
        }
        _ => false,
    };
    let value_is_valid =
        (1..=256).contains(&value?.len()) && value?.iter().all(|&byte| matches!(byte, b' '..=b'~') && byte != b'=');
    let is_new = list.split(|&byte| byte == b',').all(|earlier| split_once(earlier, b'=').0 != key);
    (key_is_valid && value_is_valid && is_new).then(|| list.extend_from_slice(member))
}

/// Libraries forward `tracestate` only beside one.
pub fn is_traceparent(value: &[u8]) -> bool {
    let is_hex = |field: &[u8], length| {
        field.len() == length && field.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
    };
    let is_id = |field: &[u8], length| is_hex(field, length) && field.iter().any(|&byte| byte != b'0');
    let mut fields = value.split(|&byte| byte == b'-');
    matches!(
        [(); 5].map(|()| fields.next()),
        [Some(b"00"), Some(trace), Some(span), Some([b'0', b'0'..=b'3']), None] if is_id(trace, 32) && is_id(span, 16)
    )
}
