//! Header maps, the carriers in them, state and handles.

#![no_main]

use safepar_runtime::filter::carriers::CARRIERS;
use safepar_runtime::filter::headers::{Headers, Reply, Request};
use safepar_runtime::filter::record::Handle;
use safepar_runtime::outcome::Response;
use safepar_runtime::wire::{Key, RequestState, ResponseState};

const MEMBER: &[u8] = b"safepar-0a1b2c";
const STATE: &[u8] = b"x-safepar-0a1b2c";

fn check(headers: Headers) {
    let keys = [Key::new(b"secret", "filter")];
    let request = Request::parse(headers, STATE);
    std::hint::black_box((request.is_mirrored(), request.ids()));
    let reply = Reply::parse(headers, STATE, &[], &mut Response::default());
    assert!(request.state.value().and_then(|text| RequestState::open(&keys, text)).is_none());
    assert!(reply.state.value().and_then(|text| ResponseState::open(&keys, [0; 6], text)).is_none());

    for carrier in &CARRIERS {
        if let Some((text, handle)) = carrier.find(headers, MEMBER).and_then(|text| Some((text, Handle::parse(text)?)))
        {
            assert_eq!(&*handle.to_text(), text);
        }
        // Adding a handle and taking it out again leaves the user's members, and none of ours.
        let [mut theirs, mut added, mut map, mut removed] = Default::default();
        carrier.rewrite(headers, MEMBER, None, &mut theirs);
        let rewrite = carrier.rewrite(headers, MEMBER, Some(b"H"), &mut added);
        Headers::serialize(&[(carrier.header, &added)], &mut map);
        let found = carrier.find(Headers(&map), MEMBER);
        assert!(found == Some(b"H") || (found.is_none() && !rewrite.carries));
        carrier.rewrite(Headers(&map), MEMBER, None, &mut removed);
        assert_eq!(removed, theirs);
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check(Headers(bytes));
    // Random bytes are seldom a whole map, so they are also read as lines of names and values.
    let mut lines = bytes.split(|&byte| byte == b'\n');
    let pairs: Vec<_> = std::iter::from_fn(|| lines.next().zip(lines.next())).collect();
    let mut map = Vec::new();
    Headers::serialize(&pairs, &mut map);
    check(Headers(&map));
});
