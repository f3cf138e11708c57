//! How a destination has been answering.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::upstream::SendError;

/// The upper bounds, in seconds, of the latency histogram.
pub(crate) const LATENCY_BOUNDS: [f64; 9] = [0.005, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

#[derive(Debug, Clone, Default)]
pub(crate) struct Stats {
    /// Requests by the first bound that they stayed within.
    pub latencies: [u64; LATENCY_BOUNDS.len() + 1],
    pub total_seconds: f64,
    /// Failed requests by step.
    pub errors: BTreeMap<&'static str, u64>,
    /// Why the last request failed, if it did.
    pub last_error: Option<String>,
    /// How many requests in a row have had to be made again.
    pub failures_in_a_row: u32,
}

impl Stats {
    pub(super) fn record(&mut self, took: Duration, error: Option<&SendError>) {
        let seconds = took.as_secs_f64();
        self.latencies[LATENCY_BOUNDS.partition_point(|&bound| bound < seconds)] += 1;
        self.total_seconds += seconds;
        self.last_error = error.map(ToString::to_string);
        if let Some(error) = error {
            *self.errors.entry(error.step()).or_default() += 1;
        }
    }

    pub fn requests(&self) -> u64 {
        self.latencies.iter().sum()
    }
}
