//! `TRYBUILD=overwrite cargo test -p safepar-ui-tests` rewrites the expected messages.

#[test]
fn diagnostics() {
    let cases = trybuild::TestCases::new();
    cases.compile_fail("fail/*.rs");
    cases.pass("pass/*.rs");
}
