//! Keeps the policies fresh: from the upstream, from files, and across restarts.

mod cache;
pub(crate) mod files;
mod global;
mod projects;
mod registration;

use std::sync::Arc;

pub(crate) use self::cache::Cache;
pub(crate) use self::registration::register;
use crate::config::LiveConfig;
use crate::policy::Policies;
use crate::upstream::Upstream;

/// Registers with the upstream and fetches its configs, in managed mode.
#[derive(Clone)]
pub(crate) struct ConfigFetcher {
    pub config: LiveConfig,
    pub policies: Arc<Policies>,
    pub upstream: Arc<Upstream>,
    pub cache: Cache,
}
