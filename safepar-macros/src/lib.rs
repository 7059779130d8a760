//! Call-tree policies that compile to Envoy filters. See [`safepar!`].

#![forbid(unsafe_code)]

/// Compiles policies into a proxy-wasm filter.
///
/// Use it once, in a `cdylib` that also depends on `safepar-runtime`, and build with
/// `cargo build --release --target wasm32-wasip1`.
///
/// ```
/// safepar_macros::safepar! {
///     api delete { service: "console", method: DELETE, path: "/databases/{name}" }
///     api log, review, approve;
///
///     let approved = review { approve };
///
///     /// A delete is logged, then approved by at least two concurrent reviews.
///     policy safe_delete = delete { log; par { approved >= 2, .. } };
///
///     accept safe_delete: delete { log; par { approved, approved, review } };
///     reject safe_delete: delete { log; par { approved, review } };
/// }
/// ```
///
/// A policy that a sidecar could read in two ways does not compile:
///
/// ```compile_fail
/// safepar_macros::safepar! {
///     api save, write;
///     policy p = save { par { write >= 2 }; write };
/// }
/// ```
#[proc_macro]
pub fn safepar(input: proc_macro::TokenStream) -> proc_macro::TokenStream {
    safepar_compiler::expand(input.into()).into()
}
