//! One proxy between all services. Each request passes as its caller's call and then as its callee's request, and its
//! response the other way round.

use super::inbound::{self, Requests};
use super::outbound::{self, Calls};
use super::{Worker, context};
use crate::filter::host::{Flow, HeaderMap, Host, Property, StreamId};
use crate::filter::http::{Headers, Request};
use crate::filter::protocol::identity::Services;
use crate::filter::protocol::wait::{Patience, Wait};
use crate::request::ServiceName;

/// Room for what one leg hands to the other.
pub struct Relay {
    cluster: Vec<u8>,
    dialled: Vec<u8>,
    state: Vec<u8>,
}

impl Relay {
    pub fn with_capacity(bytes: usize) -> Self {
        let [cluster, dialled, state] = [(); 3].map(|()| Vec::with_capacity(bytes));
        Self { cluster, dialled, state }
    }
}

/// A waypoint routes by the address that was dialled, so there a caller could write any `:authority`.
fn asked_host<'a>(host: &impl Host, authority: &'a [u8], cluster: &'a [u8], dialled: &'a mut Vec<u8>) -> &'a [u8] {
    let Some(routed) = ServiceName::host_of_cluster(cluster).filter(|_| cluster.starts_with(b"inbound-vip|")) else {
        return authority;
    };
    host.property(Property::FilterChain, dialled);
    ServiceName::host_of_cluster(dialled).unwrap_or(routed)
}

/// Fails, having changed nothing, if the request is to wait.
pub fn on_request(
    host: &impl Host,
    (worker, Relay { cluster, dialled, state }): (&mut Worker, &mut Relay),
    (requests, calls, stream): (&mut Requests, &mut Calls, StreamId),
    (headers, request): (Headers, &Request),
    patience: Patience,
) -> Result<Flow, Wait> {
    host.property(Property::Cluster, cluster);
    let authority = asked_host(host, request.authority, cluster, dialled);
    state.clear();
    let route = Some((authority, &cluster[..]));
    let keep_state = &mut |_: &str, sent: &[u8]| state.extend_from_slice(sent);
    let left = outbound::leave(host, worker, (calls, stream), (headers, request, route), patience, keep_state)?;
    if request.state.is_present() {
        host.remove_header(HeaderMap::Request, &worker.sidecar.state_header);
    }
    if left.is_refused {
        host.forbid(&[]);
        return Ok(Flow::Stop);
    }
    if left.is_external {
        context::rewrite_carriers(host, &worker.sidecar, (headers, request), None, &mut worker.buffer);
        return Ok(Flow::Continue);
    }
    let services = Services::of_route(worker.sidecar.rules, &worker.sidecar.workload, authority, cluster);
    Ok(inbound::on_request(host, worker, (requests, stream), (headers, request, Some((state, left.now))), &services))
}
