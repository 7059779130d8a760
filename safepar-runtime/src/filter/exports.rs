//! What a policy crate exports.

/// Exports the filter for a crate's rules. Anywhere but in a module it only keeps them in use.
#[doc(hidden)]
#[macro_export]
macro_rules! export_filter {
    ($rules:ident, $has_extras:literal) => {
        #[allow(dead_code)]
        const MODULE: (&str, &$crate::tables::Rules) = (::core::env!("CARGO_CRATE_NAME"), &$rules);
        // SAFETY: the host calls this name, and a module has it once.
        #[cfg(target_arch = "wasm32")]
        #[unsafe(no_mangle)]
        extern "C" fn _initialize() {
            if $has_extras {
                $crate::extras::turn_on();
            }
            $crate::filter::host::wasm::initialize(MODULE.0, MODULE.1);
        }
        $crate::export_native!(MODULE);
    };
}

#[cfg(not(all(feature = "native", not(target_arch = "wasm32"))))]
#[doc(hidden)]
#[macro_export]
macro_rules! export_native {
    ($module:ident) => {};
}

/// Adds a `proxy-wasm` filter of your own to the Wasm module, to run in the same VM as SafePar.
///
/// Envoy's configuration chooses it by its `root_id`, which Istio calls `pluginName`; any other is SafePar's. The second
/// argument is what `proxy_wasm::set_root_context` takes. Use this in place of `proxy_wasm::main!` and the SDK's
/// `set_…_context` functions, of which a module can have only one. `filters/own-filter` is an example.
#[macro_export]
macro_rules! add_filter {
    ($root_id:literal, $new_root:expr $(,)?) => {
        const _: () = {
            #[allow(dead_code)]
            const NEW_ROOT: fn(u32) -> ::std::boxed::Box<dyn ::proxy_wasm::traits::RootContext> = $new_root;
            // SAFETY: this section lists the functions that run, once, when the module starts.
            #[cfg(target_arch = "wasm32")]
            #[unsafe(link_section = ".init_array")]
            #[used]
            static CONSTRUCTOR: extern "C" fn() = {
                extern "C" fn add() {
                    $crate::filter::host::wasm::add_filter($root_id, NEW_ROOT);
                }
                add
            };
        };
    };
}
