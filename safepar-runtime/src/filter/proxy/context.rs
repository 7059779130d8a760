//! Giving an application the context that it must forward, and taking that out of what it sends.

use crate::bytes::Fixed;
use crate::filter::host::{HeaderMap, Host};
use crate::filter::http::carriers::CARRIERS;
use crate::filter::http::{Headers, Request, is_traceparent};
use crate::filter::protocol::Sidecar;
use crate::filter::protocol::findings::{Event, Report};
use crate::filter::protocol::handle::Handle;
use crate::filter::protocol::slots::Random;

/// The first handle in any carrier.
pub fn find_handle(sidecar: &Sidecar, headers: Headers, request: &Request, report: &mut impl Report) -> Option<Handle> {
    let (key, present) =
        (sidecar.member.as_bytes(), CARRIERS.iter().zip(request.carriers).filter(|(_, field)| field.is_present()));
    present.filter_map(|(carrier, field)| field.only_member(key).or_else(|| carrier.find(headers, key))).find_map(
        |text| {
            Handle::parse(text).or_else(|| {
                report.event(Event::BadState);
                None
            })
        },
    )
}

/// Takes this filter's members out of all carriers, and puts `handle` in the configured ones.
pub fn rewrite_carriers(
    host: &impl Host,
    sidecar: &Sidecar,
    (headers, request): (Headers, &Request),
    handle: Option<Handle>,
    value: &mut Vec<u8>,
) {
    let (key, text) = (sidecar.member.as_bytes(), handle.map(Handle::to_text));
    for ((carrier, field), configured) in CARRIERS.iter().zip(request.carriers).zip(sidecar.config.carriers) {
        let (is_all_ours, handle) = (field.only_member(key).is_some(), text.as_deref().filter(|_| configured));
        let users = (field.is_present() && !is_all_ours).then_some(headers);
        match (carrier.rewrite(users, key, handle, value) || is_all_ours, value.is_empty()) {
            (true, true) => host.remove_header(HeaderMap::Request, carrier.header),
            (true, false) => host.set_header(HeaderMap::Request, carrier.header, value),
            (false, _) => {}
        }
    }
}

/// `pattern` with a random hexadecimal digit for each `x`.
fn random_text(pattern: &[u8], random: &mut Random) -> Fixed<64> {
    let mut text = Fixed::default();
    for &letter in pattern {
        let digit = || b"0123456789abcdef".get(random.number() as usize % 16).copied();
        text.push(&[(letter == b'x').then(digit).flatten().unwrap_or(letter)]);
    }
    text
}

/// Without a valid `traceparent`, a library would drop `tracestate`. It would also start a trace, as this does.
pub fn ensure_traceparent(host: &impl Host, sidecar: &Sidecar, headers: Headers, random: &mut Random) {
    let [baggage, _, tracestate] = sidecar.config.carriers;
    let mut values = headers.values("traceparent");
    if tracestate && !baggage && !(values.next().is_some_and(is_traceparent) && values.next().is_none()) {
        let pattern = b"00-xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx-xxxxxxxxxxxxxxxx-01";
        host.set_header(HeaderMap::Request, "traceparent", &random_text(pattern, random));
    }
}

pub fn new_request_id(host: &impl Host, random: &mut Random) -> Fixed<64> {
    let id = random_text(b"xxxxxxxx-xxxx-4xxx-8xxx-xxxxxxxxxxxx", random);
    host.set_header(HeaderMap::Request, "x-request-id", &id);
    id
}
