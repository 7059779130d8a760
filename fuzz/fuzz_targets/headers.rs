//! Header maps, the carriers in them, state, handles, and gRPC-Web bodies.

#![no_main]

use safepar_runtime::filter::http::carriers::CARRIERS;
use safepar_runtime::filter::http::grpc_web::Scanner;
use safepar_runtime::filter::http::{Headers, Reply, Request};
use safepar_runtime::filter::protocol::handle::Handle;
use safepar_runtime::filter::protocol::state::{Key, RequestState, ResponseState};
use safepar_runtime::outcome::Response;

const MEMBER: &[u8] = b"safepar-0a1b2c";
const STATE: &str = "x-safepar-0a1b2c";

fn check(headers: Headers) {
    let keys = [Key::new(b"secret", "filter")];
    let request = Request::parse(headers, STATE);
    std::hint::black_box((request.is_mirrored(), request.ids()));
    let reply = Reply::parse(headers, STATE, &[], &mut Response::default());
    assert!(request.state.value().is_none_or(|text| RequestState::open(&keys, text, &mut Vec::new()).is_none()));
    assert!(reply.state.value().is_none_or(|text| ResponseState::open(&keys, [0; 6], text, &mut Vec::new()).is_none()));

    for (carrier, field) in CARRIERS.iter().zip(request.carriers) {
        assert!(field.only_member(MEMBER).is_none_or(|text| carrier.find(headers, MEMBER) == Some(text)));
        if let Some((text, handle)) = carrier.find(headers, MEMBER).and_then(|text| Some((text, Handle::parse(text)?)))
        {
            assert_eq!(&*handle.to_text(), text);
        }
        // The handle always gets in, and what has been repaired needs no more repair.
        let [mut added, mut again] = Default::default();
        carrier.rewrite(Some(headers), MEMBER, Some(b"H"), &mut added);
        let map = vec![(carrier.header, &added)];
        assert!(carrier.find(Headers(&map), MEMBER) == Some(b"H") && added.is_ascii() && added.len() <= 8192);
        carrier.rewrite(Some(Headers(&map)), MEMBER, Some(b"H"), &mut again);
        assert_eq!(again, added);
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    std::hint::black_box([false, true].map(|is_text| Scanner::new(is_text).read(bytes)));
    let mut lines = bytes.split(|&byte| byte == b'\n');
    let pairs: Vec<_> = std::iter::from_fn(|| lines.next().zip(lines.next())).collect();
    check(Headers(&pairs));
});
