//! Queries and values: another spelling changes none, and giving a parameter once more never makes it certain.

#![no_main]

use safepar_compiler::execution::{Recorded, Request};
use safepar_runtime::tables::Rules;
use std::sync::LazyLock;

const POLICY: &str = r#"
    api row { service: "db", path: "/rows/{id}:go/{*rest}", query: "key" = "{key}", header: "x-who" = "{who}" }
    api drop { service: "db", path: "/rows/{id}:go/{*rest}", query: "do" = "drop", header: "x-who" = "root" }
    policy p = row(id, rest, key, who);"#;
static RULES: LazyLock<&Rules> = LazyLock::new(|| safepar_compiler::compile_text(POLICY).program.unwrap().rules);

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut lines = text.lines();
    let path = lines.next().unwrap_or_default().to_owned();
    let request = Request {
        host: "db".to_owned(),
        method: "GET",
        path,
        headers: lines.map(|line| ("x-who", line.into())).collect(),
    };
    let read = |request: &Request| (request.classify(&RULES), request.particulars(&RULES));
    let (api, particulars) = read(&request);

    let respelt = Request { path: request.path.replace('o', "%6f"), ..request.clone() };
    assert_eq!(read(&respelt), (api, particulars.clone()));

    if request.path.contains('?') && !request.path.contains('#') {
        let (other, again) = read(&Request { path: format!("{}&do=list&key=%00%00", request.path), ..request });
        let is_drop = |api| RULES.api(api).is_some_and(|api| api.name == "drop");
        assert!(!is_drop(other) && (!is_drop(api) || again.doubts == [api]));
        for ((value, before), (_, after)) in particulars.values.iter().zip(&again.values) {
            assert!(
                after == before
                    || (value.name == "key" && (*after == Recorded::Conflicting || *before == Recorded::Missing))
            );
        }
    }
});
