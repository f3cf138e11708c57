//! The rate limits that one destination has announced, by DSN key.

use std::time::SystemTime;

use foldhash::HashMap;
use parking_lot::RwLock;

use crate::protocol::ProjectKey;
use crate::rules::limits::RateLimits;

const MAX_KEYS: usize = 50_000;

#[derive(Debug, Default)]
pub(crate) struct LearnedLimits(RwLock<HashMap<ProjectKey, RateLimits>>);

impl LearnedLimits {
    pub fn learn(&self, key: ProjectKey, limits: RateLimits, now: SystemTime) {
        if limits.is_empty() {
            return;
        }
        let mut keys = self.0.write();
        if !keys.contains_key(&key) && keys.len() % 1024 == 1023 {
            keys.retain(|_, limits| limits.retry_after(now) > 0);
        }
        if keys.len() < MAX_KEYS || keys.contains_key(&key) {
            let known = keys.entry(key).or_default();
            known.prune(now);
            known.merge(limits);
        }
    }

    /// Returns the limits on `key` that have not expired.
    pub fn get(&self, key: ProjectKey, now: SystemTime) -> RateLimits {
        let mut limits = self.0.read().get(&key).cloned().unwrap_or_default();
        limits.prune(now);
        limits
    }
}
