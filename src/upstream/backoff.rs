//! Pauses that grow with each failure.

use std::time::Duration;

const SHORTEST_PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Backoff {
    pub first: Duration,
    pub longest: Duration,
}

impl Backoff {
    /// Returns the pauses that `http.retry_delay` and `http.max_retry_interval` ask for.
    pub fn of(http: &crate::config::Http) -> Self {
        Self {
            first: http.retry_delay.get(),
            longest: http.max_retry_interval.get(),
        }
    }

    /// Returns the pause after so many failures in a row. It grows by half each time.
    pub fn pause(self, failures: u32) -> Duration {
        let growth = 1.5f64.powi(failures.saturating_sub(1).min(40) as i32);
        let grown = self.first.max(SHORTEST_PAUSE).mul_f64(growth);
        grown.min(self.longest.max(SHORTEST_PAUSE))
    }
}

/// Shortens a pause by up to half at random, so that many clients do not retry in step.
pub(crate) fn jitter(pause: Duration) -> Duration {
    pause.mul_f64(0.5 + fastrand::f64() / 2.0)
}
