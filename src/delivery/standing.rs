//! How each DSN key has been faring at one destination, so that one key's trouble stays its own.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::protocol::ProjectKey;

/// After this many refusals in a row, a key that used to be delivered is taken to be in an outage.
const MAX_REFUSALS: u32 = 100;
/// After this many failures in a row, a key's new records go straight to the retry stream.
const MAX_FAILURES: u32 = 5;
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const MAX_KEYS: usize = 50_000;

#[derive(Default)]
pub(super) struct Standings(HashMap<ProjectKey, Standing>);

#[derive(Default)]
struct Standing {
    was_delivered: bool,
    refusals: u32,
    failures: u32,
    probed_at: Option<Instant>,
}

impl Standings {
    fn of(&mut self, key: ProjectKey) -> &mut Standing {
        if self.0.len() >= MAX_KEYS && !self.0.contains_key(&key) {
            self.0.clear();
        }
        self.0.entry(key).or_default()
    }

    pub fn delivered(&mut self, key: ProjectKey) {
        *self.of(key) = Standing {
            was_delivered: true,
            ..Standing::default()
        };
    }

    /// Counts a 401, 403 or 404, and returns whether to believe it. `is_established` says that
    /// there is other reason to think the key good than a delivery by this run.
    pub fn refused(&mut self, key: ProjectKey, is_established: bool) -> bool {
        if !is_established
            && self
                .0
                .get(&key)
                .is_none_or(|standing| !standing.was_delivered)
        {
            return true;
        }
        let standing = self.of(key);
        standing.refusals = standing.refusals.saturating_add(1);
        standing.refusals <= MAX_REFUSALS
    }

    /// Counts a failure of a new record that was no outage of the destination.
    pub fn failed(&mut self, key: ProjectKey, now: Instant) {
        let standing = self.of(key);
        standing.failures = standing.failures.saturating_add(1);
        standing.probed_at = Some(now);
    }

    /// Whether a new record of the key gets a request now. A failing key gets one a second.
    pub fn admits(&mut self, key: ProjectKey, now: Instant) -> bool {
        let Some(standing) = self
            .0
            .get_mut(&key)
            .filter(|standing| standing.failures >= MAX_FAILURES)
        else {
            return true;
        };
        let is_due = standing
            .probed_at
            .is_none_or(|at| now >= at + PROBE_INTERVAL);
        standing.probed_at = if is_due {
            Some(now)
        } else {
            standing.probed_at
        };
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_key_is_probed_once_a_second_until_it_is_delivered() {
        let mut standings = Standings::default();
        let key = ProjectKey::NONE;
        let start = Instant::now();
        for _ in 0..MAX_FAILURES {
            standings.failed(key, start);
        }
        let admitted = [999, 1000, 1001]
            .map(|millis| standings.admits(key, start + Duration::from_millis(millis)));
        assert_eq!(admitted, [false, true, false]);
        standings.delivered(key);
        assert!(standings.admits(key, start));
    }

    #[test]
    fn refusals_of_a_good_key_are_believed_a_hundred_times() {
        let mut standings = Standings::default();
        let key = ProjectKey::NONE;
        assert!((0..200).all(|_| standings.refused(key, false)));
        standings.delivered(key);
        assert_eq!(
            (0..200).filter(|_| standings.refused(key, false)).count(),
            100
        );
    }
}
