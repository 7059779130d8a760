//! A policy and a filter of your own in one module, so that Envoy runs both in one VM.
//!
//! Envoy's configuration has an HTTP filter for each, with the same module and `vm_id`. The one whose `root_id` is
//! `stamp` adds its own `configuration` to each response, as a header.

use proxy_wasm::traits::{Context, HttpContext, RootContext};
use proxy_wasm::types::{Action, ContextType};

safepar_macros::safepar! {
    api checkout, fraud, pay;

    /// Nothing is paid before the fraud check has passed.
    policy checked = checkout { fraud -> ok; pay };

    accept checked: checkout { fraud; pay };
    reject checked: checkout { pay };
}

safepar_runtime::add_filter!("stamp", |_| Box::new(Stamp::default()));

#[derive(Clone, Default)]
struct Stamp(Vec<u8>);

impl Context for Stamp {}

impl RootContext for Stamp {
    fn on_configure(&mut self, _: usize) -> bool {
        self.0 = self.get_plugin_configuration().unwrap_or_default();
        true
    }

    fn get_type(&self) -> Option<ContextType> {
        Some(ContextType::HttpContext)
    }

    fn create_http_context(&self, _: u32) -> Option<Box<dyn HttpContext>> {
        Some(Box::new(self.clone()))
    }
}

impl HttpContext for Stamp {
    fn on_http_response_headers(&mut self, _: usize, _: bool) -> Action {
        self.set_http_response_header_bytes("x-stamp", Some(&self.0));
        Action::Continue
    }
}
