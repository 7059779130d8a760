//! One form for all the spellings of a service's name.

use crate::bytes::{Fixed, split_once};

/// A host as an API declares it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Service {
    /// With a leading `*`, it is any host that ends in the rest.
    pub name: &'static str,
    pub namespace: Option<&'static str>,
}

impl Service {
    /// For a wildcard, what its hosts end in.
    pub fn ending(&self) -> Option<&'static str> {
        self.name.strip_prefix('*')
    }

    /// `Some(false)` if it takes a guess at the namespace.
    pub fn covers(&self, host: &ServiceName, is_external: bool) -> Option<bool> {
        match (self.ending(), self.namespace) {
            (Some(ending), _) => host.host.ends_with(ending.as_bytes()).then_some(true),
            _ if host.host.get(..host.name_length) != Some(self.name.as_bytes()) => None,
            (_, None) => (!host.is_outside()).then_some(true),
            // `stripe.com` is no service `stripe` in a namespace `com`.
            (_, Some(_)) if host.namespace.is_empty() => (!is_external).then_some(false),
            (_, Some(wanted)) => (*host.namespace == *wanted.as_bytes()).then_some(true),
        }
    }
}

impl core::fmt::Display for Service {
    fn fmt(&self, out: &mut core::fmt::Formatter) -> core::fmt::Result {
        out.write_str(self.name)?;
        self.namespace.map_or(Ok(()), |namespace| write!(out, ".{namespace}"))
    }
}

/// A host in lower case, without its port, and with Kubernetes' `name.namespace.svc.…` taken apart.
#[derive(Clone, Copy, Default)]
pub struct ServiceName {
    // One byte more than DNS allows, so that a longer host equals no declared one.
    host: Fixed<254>,
    /// How much of the host is the service's name.
    name_length: usize,
    namespace: Fixed<64>,
    /// It was written `name.namespace`, which could as well be a host on the internet.
    short: bool,
    outside: bool,
}

/// Taken for domains where no mesh says which namespaces there are. Others, such as `dev`, are as often namespaces.
const DOMAINS: [&[u8]; 6] = [b"com", b"net", b"org", b"edu", b"gov", b"io"];

fn lower_case<const N: usize>(text: &[u8]) -> Fixed<N> {
    let mut lower = Fixed::default();
    lower.fill(|buffer| {
        buffer.iter_mut().zip(text).for_each(|(place, byte)| *place = byte.to_ascii_lowercase());
        Some(text.len())
    });
    lower
}

impl ServiceName {
    /// A name without a namespace gets `local_namespace`, as it does in the cluster's DNS.
    pub fn parse(authority: &[u8], local_namespace: Option<&str>) -> Self {
        let authority = authority.trim_ascii().rsplit(|&byte| byte == b'@').next().unwrap_or_default();
        let host = match authority.strip_prefix(b"[") {
            Some(address) => split_once(address, b']').0,
            None => split_once(authority, b':').0,
        };
        let host = host.strip_suffix(b".").unwrap_or(host);
        let mut labels = host.split(|&byte| byte == b'.');
        let (name, namespace) = match (labels.next(), labels.next(), labels.next()) {
            (Some(name), Some(namespace), third) if third.is_none_or(|label| label.eq_ignore_ascii_case(b"svc")) => {
                (name, namespace)
            }
            (_, None, _) => (host, local_namespace.unwrap_or_default().as_bytes()),
            _ => (host, &[][..]),
        };
        let short = host.iter().filter(|&&byte| byte == b'.').count() == 1;
        let outside = short && DOMAINS.iter().any(|domain| domain.eq_ignore_ascii_case(namespace));
        Self {
            host: lower_case(host),
            name_length: name.len().min(254),
            namespace: lower_case(namespace),
            short,
            outside,
        }
    }

    /// In a mesh, `slack.com` is a service only if `com` is known for a namespace.
    pub fn among(self, namespaces: &[Option<&str>]) -> Self {
        Self { outside: self.short && !namespaces.contains(&self.namespace()), ..self }
    }

    /// Only an API that has this whole host can match it.
    pub fn is_outside(&self) -> bool {
        self.outside
    }

    /// The host in one of Istio's `outbound|port|subset|host` clusters, or in a waypoint's.
    pub fn host_of_cluster(cluster: &[u8]) -> Option<&[u8]> {
        let host = cluster
            .strip_prefix(b"outbound|")
            .or(cluster.strip_prefix(b"inbound-vip|"))?
            .split(|&byte| byte == b'|')
            .nth(2)?;
        // A wildcard `ServiceEntry` does not say which of its hosts is meant.
        host.first().is_some_and(|&first| first != b'*').then_some(host)
    }

    pub fn name(&self) -> &str {
        core::str::from_utf8(self.host.get(..self.name_length).unwrap_or_default()).unwrap_or_default()
    }

    pub fn namespace(&self) -> Option<&str> {
        (!self.namespace.is_empty()).then(|| core::str::from_utf8(&self.namespace).unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_service_are_equal() {
        for spelling in ["reviews", "Reviews:9080", "reviews.shop", "REVIEWS.Shop.SVC.cluster.local.:80", "u@reviews."]
        {
            let service = ServiceName::parse(spelling.as_bytes(), Some("shop"));
            assert_eq!((service.name(), service.namespace()), ("reviews", Some("shop")), "{spelling}");
        }
    }

    #[test]
    fn other_hosts_stay_whole() {
        for (host, name) in [("reviews.evil.example:443", "reviews.evil.example"), ("127.0.0.1:80", "127.0.0.1")] {
            let service = ServiceName::parse(host.as_bytes(), Some("shop"));
            assert_eq!((service.name(), service.namespace()), (name, None));
        }
        assert_eq!(ServiceName::parse(b"[::1]:80", None).name(), "::1");
    }

    #[test]
    fn only_istio_clusters_name_a_host() {
        assert_eq!(ServiceName::host_of_cluster(b"outbound|80|v2|a.b.svc"), Some(&b"a.b.svc"[..]));
        for cluster in ["PassthroughCluster", "inbound|80||", "outbound|443||*.example.com", "outbound|80||"] {
            assert_eq!(ServiceName::host_of_cluster(cluster.as_bytes()), None, "{cluster}");
        }
    }
}
