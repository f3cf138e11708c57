//! How a destination has been answering.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::upstream::Failure;

/// The upper bounds, in seconds, of the latency histogram.
pub(crate) const LATENCY_BOUNDS: [f64; 9] = [0.005, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

#[derive(Debug, Clone, Default)]
pub(crate) struct Stats {
    /// Requests by the first bound that they stayed within.
    pub latencies: [u64; LATENCY_BOUNDS.len() + 1],
    pub total_seconds: f64,
    /// Failed requests by step.
    pub errors: BTreeMap<&'static str, u64>,
    /// What the last request failed of, if it did.
    pub last_error: Option<String>,
}

impl Stats {
    pub(super) fn record(&mut self, took: Duration, failure: Option<&Failure>) {
        let seconds = took.as_secs_f64();
        self.latencies[LATENCY_BOUNDS.partition_point(|&bound| bound < seconds)] += 1;
        self.total_seconds += seconds;
        self.last_error = failure.map(ToString::to_string);
        if let Some(failure) = failure {
            *self.errors.entry(failure.step()).or_default() += 1;
        }
    }
}
