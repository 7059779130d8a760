//! The plugin configuration: what loads is JSON, and is safe to run with.

#![no_main]

use safepar_runtime::filter::config::{Config, MAX_RUNS, json};
use safepar_runtime::tables::Rules;
use std::sync::LazyLock;

static RULES: LazyLock<&Rules> =
    LazyLock::new(|| safepar_compiler::compile_text("api a; policy p = a; policy q = a;").program.unwrap().rules);

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if json::parse(bytes).is_ok() {
        serde_json::from_slice::<serde_json::Value>(bytes)
            .err()
            .inspect(|error| assert!(error.to_string().starts_with("number out of range")));
    }
    match Config::parse(bytes, &RULES) {
        Ok(config) => {
            assert!(config.enforced == 0 || !config.secrets.is_empty());
            assert!((1..=MAX_RUNS).contains(&config.max_runs) && config.run_timeout_millis > 0);
            assert!(config.by_request_id || config.carriers.contains(&true));
        }
        Err(message) => assert!(message.bytes().all(|byte| (b' '..=b'~').contains(&byte))),
    }
});
