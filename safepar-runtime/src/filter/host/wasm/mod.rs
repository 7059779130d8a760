//! The filter as a proxy-wasm module, on the `proxy-wasm` crate.

mod envoy;
#[allow(unsafe_code)]
mod gaps;
#[allow(unsafe_code)]
pub mod pool;

use super::{Flow, HeaderMap, StreamId, WAKE_MILLIS};
use crate::filter::Filter;
use crate::filter::protocol::member_name;
use crate::tables::Rules;
use core::cell::{Cell, OnceCell, RefCell};
use core::time::Duration;
use envoy::Envoy;
use proxy_wasm::hostcalls;
use proxy_wasm::traits::{Context, HttpContext, RootContext};
use proxy_wasm::types::{Action, ContextType, LogLevel, NewRootContext};
use std::rc::Rc;

const IDLE_TICK: Duration = Duration::from_secs(1);

/// A crate's name and rules, and what makes its filter from those and a configuration.
type Module = (&'static str, &'static Rules, fn(&Envoy, &str, &'static Rules, &[u8]) -> Result<Filter, String>);

thread_local! {
    static MODULE: Cell<Option<Module>> = const { Cell::new(None) };
    /// The user's own filters, by `root_id`.
    static OTHERS: RefCell<Vec<(&'static str, NewRootContext)>> = const { RefCell::new(Vec::new()) };
}

/// Called by the `_initialize` that `safepar!` exports. Being inline, it has the code that runs only at start-up compiled
/// with the policy crate, whose profile is for size alone.
#[inline]
pub fn initialize(name: &'static str, rules: &'static Rules) {
    start((name, rules, Filter::new));
}

fn start(module: Module) {
    gaps::run_constructors();
    MODULE.set(Some(module));
    proxy_wasm::set_root_context(|context| {
        let root_id = hostcalls::get_property(vec!["plugin_root_id"]).ok().flatten().unwrap_or_default();
        let other = OTHERS.with_borrow(|others| others.iter().copied().find(|(id, _)| id.as_bytes() == root_id));
        other.map_or_else(|| Box::new(Root::default()) as _, |(_, new_root)| new_root(context))
    });
}

/// Called by the constructor that `add_filter!` defines.
#[inline]
pub fn add_filter(root_id: &'static str, new_root: NewRootContext) {
    gaps::export_all_callbacks();
    OTHERS.with_borrow_mut(|others| others.push((root_id, new_root)));
}

/// One configuration on one worker. Envoy gives all plugins with the same module and `vm_id` one VM there.
struct Plugin {
    filter: RefCell<Filter>,
    envoy: Envoy,
    /// The tick is short, to wake streams that are held.
    is_waking: Cell<bool>,
}

#[derive(Default)]
struct Root(Rc<OnceCell<Plugin>>);

struct Stream {
    plugin: Rc<OnceCell<Plugin>>,
    id: StreamId,
    /// Most events come after this has turned false, and then touch none of the filter's memory.
    is_followed: bool,
}

impl Plugin {
    fn with<T: Default>(&self, event: impl FnOnce(&mut Filter, &Envoy) -> T) -> T {
        pool::serving(false, || {
            self.filter.try_borrow_mut().map(|mut filter| event(&mut filter, &self.envoy)).unwrap_or_default()
        })
    }

    fn set_waking(&self, is_waking: bool) {
        if self.is_waking.replace(is_waking) != is_waking {
            hostcalls::set_tick_period(if is_waking { Duration::from_millis(WAKE_MILLIS) } else { IDLE_TICK }).ok();
        }
    }
}

impl Context for Root {}

impl RootContext for Root {
    fn on_configure(&mut self, _: usize) -> bool {
        // Envoy configures a root again with the same text when a listener is updated. Its streams must survive.
        if self.0.get().is_some() {
            return true;
        }
        let Some((name, rules, new_filter)) = MODULE.get() else { return false };
        let (envoy, json) = (Envoy::new(member_name(name)), self.get_plugin_configuration().unwrap_or_default());
        match pool::serving(false, || new_filter(&envoy, name, rules, &json)) {
            Ok(filter) => {
                self.set_tick_period(IDLE_TICK);
                self.0.set(Plugin { filter: RefCell::new(filter), envoy, is_waking: Cell::new(false) }).is_ok()
            }
            Err(error) => {
                hostcalls::log(LogLevel::Error, &format!("safepar: {error}")).ok();
                false
            }
        }
    }

    fn on_tick(&mut self) {
        gaps::delete_deferred();
        let Some(plugin) = self.0.get() else { return };
        let still_held = plugin.with(|filter, envoy| {
            envoy.settle_gauge();
            filter.report_memory(envoy, envoy::memory_bytes());
            let mut still_held = 0;
            while let Some(stream) = filter.held(still_held) {
                hostcalls::set_effective_context(stream as u32).ok();
                match filter.on_wake(envoy, stream) {
                    (Flow::Hold, _) => still_held += 1,
                    (Flow::Continue, HeaderMap::Request) => _ = hostcalls::resume_http_request(),
                    (Flow::Continue, _) => _ = hostcalls::resume_http_response(),
                    (Flow::Stop, _) => {}
                }
            }
            still_held
        });
        plugin.set_waking(still_held > 0);
    }

    fn get_type(&self) -> Option<ContextType> {
        Some(ContextType::HttpContext)
    }

    fn create_http_context(&self, context: u32) -> Option<Box<dyn HttpContext>> {
        // The SDK files the box away once this has returned, so the pool serves on until the stream's first event.
        pool::serve(true);
        Some(Box::new(Stream { plugin: self.0.clone(), id: context as StreamId, is_followed: true }))
    }
}

impl Stream {
    #[inline(always)]
    fn on(&mut self, event: impl FnOnce(&mut Filter, &Envoy, StreamId) -> Flow) -> Action {
        let Some(plugin) = self.is_followed.then(|| self.plugin.get()).flatten() else { return Action::Continue };
        pool::serve(false);
        let handled = plugin.with(|filter, envoy| Some((event(filter, envoy, self.id), filter.follows(self.id))));
        let flow;
        (flow, self.is_followed) = handled.unwrap_or((Flow::Continue, true));
        match flow {
            Flow::Continue => Action::Continue,
            Flow::Stop => Action::Pause,
            Flow::Hold => {
                plugin.set_waking(true);
                Action::Pause
            }
        }
    }
}

impl Context for Stream {}

impl HttpContext for Stream {
    fn on_http_request_headers(&mut self, _: usize, _: bool) -> Action {
        self.on(|filter, envoy, id| filter.on_request(envoy, id))
    }

    fn on_http_response_headers(&mut self, _: usize, is_last: bool) -> Action {
        self.on(|filter, envoy, id| filter.on_response_headers(envoy, id, is_last))
    }

    fn on_http_response_body(&mut self, size: usize, is_last: bool) -> Action {
        self.on(|filter, envoy, id| filter.on_response_body(envoy, id, || size, is_last))
    }

    fn on_http_response_trailers(&mut self, _: usize) -> Action {
        self.on(|filter, envoy, id| filter.on_response_trailers(envoy, id))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.on(|filter, envoy, id| {
            filter.on_delete(envoy, id);
            Flow::Continue
        });
    }
}
