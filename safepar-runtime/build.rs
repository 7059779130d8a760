//! The wasm linker pads every call and address to five bytes unless it is told not to, which is a tenth of a module.

fn main() {
    let variable = |name| std::env::var(name).unwrap_or_default();
    if variable("CARGO_CFG_TARGET_ARCH") == "wasm32" && variable("DEBUG") == "false" {
        // Cargo passes these on to the policy crate, which is the `cdylib`.
        println!("cargo::rustc-link-arg-cdylib=--compress-relocations");
        println!("cargo::rustc-link-arg-cdylib=--strip-debug");
    }
    println!("cargo::rerun-if-changed=build.rs");
}
