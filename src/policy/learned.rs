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
        if !keys.contains_key(&key) && (keys.len() % 1024 == 1023 || keys.len() >= MAX_KEYS) {
            make_room(&mut keys, now);
        }
        let known = keys.entry(key).or_default();
        known.prune(now);
        known.merge(limits);
    }

    pub fn clear(&self) {
        self.0.write().clear();
    }

    /// Returns the limits on `key` that have not expired.
    pub fn get(&self, key: ProjectKey, now: SystemTime) -> RateLimits {
        let mut limits = self.0.read().get(&key).cloned().unwrap_or_default();
        limits.prune(now);
        limits
    }
}

/// Forgets the limits that have ended. If the table is still full, also forgets the tenth that
/// will end soonest. A destination then only has to announce those again.
fn make_room(keys: &mut HashMap<ProjectKey, RateLimits>, now: SystemTime) {
    keys.retain(|_, limits| limits.retry_after(now) > 0);
    if keys.len() < MAX_KEYS - MAX_KEYS / 10 {
        return;
    }
    let mut by_end: Vec<_> = keys
        .iter()
        .map(|(key, limits)| (limits.retry_after(now), *key))
        .collect();
    let (soonest, ..) = by_end.select_nth_unstable(MAX_KEYS / 10);
    for (_, key) in soonest {
        keys.remove(key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_table_still_learns() {
        let learned = LearnedLimits::default();
        let now = SystemTime::UNIX_EPOCH;
        let key = |number: usize| format!("{number:032}").parse().unwrap();
        for number in 0..2 * MAX_KEYS {
            learned.learn(key(number), RateLimits::parse("60:error:key", now), now);
            assert!(!learned.get(key(number), now).is_empty());
        }
        assert!(learned.0.read().len() <= MAX_KEYS);
    }
}
