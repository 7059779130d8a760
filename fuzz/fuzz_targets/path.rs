//! Hosts and paths: another spelling of a request is a call of the same API.

#![no_main]

use safepar_runtime::request::{ServiceName, Target};
use safepar_runtime::tables::Rules;
use std::sync::LazyLock;

const APIS: &str = r#"api db; api row { service: "db", path: "/rows/{id}" } api files { service: "db.shop", path: "/files/{*rest}" } policy p = db;"#;
static RULES: LazyLock<&Rules> = LazyLock::new(|| safepar_compiler::compile_text(APIS).program.unwrap().rules);

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (host, path) = bytes.split_at(bytes.iter().position(|&byte| byte == b'/').unwrap_or(0));
    let classify = |host: &[u8], path: &[u8]| {
        RULES.classify(
            &ServiceName::parse(ServiceName::host_of_cluster(host).unwrap_or(host), None),
            Target::new(b"GET", path),
        )
    };
    let api = classify(host, path);
    assert_eq!(api, classify(host, &[b"//./", path, b"?a=/b"].concat()));
    assert_eq!(api, classify(host, &path.split(|&byte| byte == b'w').collect::<Vec<_>>().join(&b"%77"[..])));
    if !host.starts_with(b"outbound|") {
        assert_eq!(api, classify(&host.to_ascii_uppercase(), path));
    }
});
