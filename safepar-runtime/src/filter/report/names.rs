//! Metric names that Istio's tag rules leave whole.

/// Istio takes the part after one of these for a tag, if another part follows.
const TAGGING_ENDS: [&str; 3] = ["cache", "component", "wasm_filter"];
/// It cuts these out of the start of a part.
const TAGGED_STARTS: [&str; 4] = ["shadow_allowed", "shadow_denied", "istio_dry_run_allow_", "istio_dry_run_deny_"];

/// Has `_` for each dot that a rule would match at. Prometheus shows both as `_`, so the name there is the usual one.
#[inline]
pub fn untaggable(name: &str) -> String {
    let (mut parts, mut safe) = (name.split('.'), String::new());
    while let Some(part) = parts.next() {
        let is_tag = TAGGING_ENDS.iter().any(|end| safe.ends_with(end)) && parts.clone().next().is_some();
        if !safe.is_empty() {
            safe.push(if is_tag || TAGGED_STARTS.iter().any(|start| part.starts_with(start)) { '_' } else { '.' });
        }
        safe.push_str(part);
    }
    safe
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_names_that_a_rule_would_cut_are_changed() {
        for (name, safe) in [
            ("policy.never_cache.verdict.accepted", "policy.never_cache_verdict.accepted"),
            ("policy.never_cache.refused", "policy.never_cache.refused"),
            ("policy.cached.verdict.accepted", "policy.cached.verdict.accepted"),
            ("policy.shadow_denied_writes.refused", "policy_shadow_denied_writes.refused"),
        ] {
            assert_eq!(super::untaggable(name), safe);
        }
    }
}
