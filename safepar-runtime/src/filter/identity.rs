//! Who this filter is, and which service it stands in front of.

use super::host::Host;
use crate::request::ServiceName;
use crate::tables::Rules;
use sha2::{Digest, Sha256};

/// Names that follow from the crate's name alone, so that they last through changes to its policies, and so that two
/// filters in one sidecar never touch each other's.
pub struct Names {
    /// The key of this filter's member in a carrier, and the prefix of its shared data.
    pub member: String,
    pub state_header: String,
}

impl Names {
    pub fn new(filter: &str) -> Self {
        let digits: String = Sha256::digest(filter).iter().take(3).map(|byte| format!("{byte:02x}")).collect();
        Self { member: format!("safepar-{digits}"), state_header: format!("x-safepar-{digits}") }
    }
}

fn node_metadata(host: &impl Host, path: &str) -> Option<String> {
    let mut value = Vec::new();
    host.property(format!("xds\0node\0metadata\0{path}").as_bytes(), &mut value);
    String::from_utf8(value).ok().filter(|value| !value.is_empty())
}

/// The configured service, else Istio's workload.
pub fn local_service(host: &impl Host, rules: &Rules, configured: Option<&str>) -> Option<ServiceName> {
    let namespace = node_metadata(host, "NAMESPACE");
    let parse = |name: &str| ServiceName::parse(name.as_bytes(), namespace.as_deref());
    if let Some(name) = configured {
        return Some(parse(name));
    }
    // A workload is often `reviews-v1` where its service is `reviews`, so its labels are tried too.
    let sources =
        ["WORKLOAD_NAME", "LABELS\0service.istio.io/canonical-name", "LABELS\0app.kubernetes.io/name", "LABELS\0app"];
    let names: Vec<_> =
        sources.iter().filter_map(|source| node_metadata(host, source)).map(|name| parse(&name)).collect();
    names.iter().find(|name| !rules.apis_of(name).is_empty()).or(names.first()).copied()
}
