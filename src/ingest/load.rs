//! Turns requests away, unread, while there are more than the CPU can take.
//!
//! The measure is lag: how long a task that is ready waits for its turn. SDKs do not send again after a 503, so a
//! burst may wait. Only when the lag has lasted is each round of waiting requests cut off at `limits.max_lag_ms`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::ledger::log_sparingly;

const PROBE_INTERVAL: Duration = Duration::from_millis(100);
/// Lag counts as a burst until it has lasted for this many times its limit.
const BURST: u32 = 5;

pub(crate) struct Load {
    lag: Mutex<Lag>,
    /// The requests that were turned away.
    pub shed: AtomicU64,
}

#[derive(Debug)]
struct Lag {
    /// Zero if there is none.
    limit: Duration,
    /// When the probe should next get its turn.
    due: Instant,
    /// When the probes began to be late.
    since: Option<Instant>,
}

impl Lag {
    /// Shedding holds the lag near its limit, so it ends only when the lag falls well below that.
    fn probed(&mut self, now: Instant) {
        let lag = now.saturating_duration_since(self.due);
        let is_late = lag > if self.since.is_some() { self.limit / 4 } else { self.limit };
        (self.since, self.due) = (is_late.then(|| self.since.unwrap_or(now)), now + PROBE_INTERVAL);
    }

    fn is_excessive(&self, now: Instant) -> bool {
        let has_lasted = self.since.is_some_and(|since| now.saturating_duration_since(since) >= self.limit * BURST);
        has_lasted && !self.limit.is_zero() && now.saturating_duration_since(self.due) > self.limit
    }
}

impl Load {
    pub(super) fn new(max_lag: Duration) -> Self {
        Self { lag: Mutex::new(Lag { limit: max_lag, due: Instant::now(), since: None }), shed: AtomicU64::new(0) }
    }

    /// Measures the lag, for as long as the task lives.
    pub async fn probe(&self) {
        loop {
            self.lag.lock().probed(Instant::now());
            tokio::time::sleep(PROBE_INTERVAL).await;
        }
    }

    pub(super) fn admit(&self) -> Result<(), &'static str> {
        if !self.lag.lock().is_excessive(Instant::now()) {
            return Ok(());
        }
        self.shed.fetch_add(1, Relaxed);
        log_sparingly!(warn, "more requests come than the CPU can take; answering 503 to the excess");
        Err("more requests come than this relay can take")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_lag_that_lasts_turns_requests_away() {
        let millis = Duration::from_millis;
        // Each case: the limit, the lag of each probe, the wait of a request, and whether it is turned away.
        for (case, limit, lags, wait, want) in [
            ("a burst", 1000, &[2000, 2000][..], 2000, false),
            ("one long pause", 1000, &[60_000], 2000, false),
            ("lag that lasts", 1000, &[2000, 2000, 2000], 1001, true),
            ("early in its round", 1000, &[2000, 2000, 2000], 1000, false),
            ("held down by shedding", 1000, &[2000, 2000, 2000, 251], 1001, true),
            ("recovered", 1000, &[2000, 2000, 2000, 250], 1001, false),
            ("always below the limit", 1000, &[1000; 9], 1001, false),
            ("no limit", 0, &[2000, 2000, 2000], 2000, false),
        ] {
            let mut lag = Lag { limit: millis(limit), due: Instant::now(), since: None };
            lags.iter().for_each(|&late| lag.probed(lag.due + millis(late)));
            assert_eq!(lag.is_excessive(lag.due + millis(wait)), want, "{case}");
        }
    }
}
