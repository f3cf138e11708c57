//! The config in force, which a reload replaces while requests read it.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::Config;

/// A handle on the config in force. All of its clones see a reload.
#[derive(Debug, Clone)]
pub(crate) struct LiveConfig(Arc<ArcSwap<Config>>);

impl LiveConfig {
    pub fn new(config: Config) -> Self {
        Self(Arc::new(ArcSwap::from_pointee(config)))
    }

    /// Returns the config as it is now. A later reload does not change the returned value.
    pub fn get(&self) -> Arc<Config> {
        self.0.load_full()
    }
}
