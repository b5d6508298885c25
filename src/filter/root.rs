//! The root context: one for each configuration on each worker thread.

use proxy_wasm::{
    traits::{Context, RootContext},
    types::LogLevel,
};

use super::{host, vm};
use crate::{
    policy::Policy,
    settings::{ConfigError, Secret},
    worker::TICK,
};

pub struct FilterRoot {
    pub id: u32,
}

fn load(json: &[u8]) -> Result<Policy, ConfigError> {
    let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
    let document = serde_json::from_slice(json)
        .map_err(|error| ConfigError::new("", format!("it is not JSON, in a google.protobuf.StringValue: {error}")))?;
    Policy::from_json(&document, &Secret::without_files)
}

impl Context for FilterRoot {
    fn on_http_call_response(&mut self, callout: u32, _: usize, body_size: usize, _: usize) {
        vm::enter(self.id, |vm| vm.on_reply(self.id, callout, body_size));
    }
}

impl RootContext for FilterRoot {
    fn on_configure(&mut self, _: usize) -> bool {
        let policy = load(&self.get_plugin_configuration().unwrap_or_default());
        let Ok(policy) = policy.map_err(|error| host::log(LogLevel::Critical, &format!("bad configuration: {error}")))
        else {
            return false;
        };
        host::declare_filter_state();
        let added = vm::enter(self.id, |vm| {
            vm.send(|worker, actions| worker.add_config(self.id, policy, actions));
            vm.set_timer(self.id, TICK);
        });
        added.is_some()
    }

    fn on_tick(&mut self) {
        vm::enter(self.id, |vm| vm.on_tick(self.id));
    }

    /// Reached through [`super::abi::run_root`].
    fn on_queue_ready(&mut self, _: u32) {
        vm::enter(self.id, |vm| vm.dispatch(self.id));
    }
}

impl Drop for FilterRoot {
    fn drop(&mut self) {
        vm::enter(self.id, |vm| vm.remove_root(self.id));
    }
}
