//! Whether Baton can take data.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::config::{LiveConfig, Readiness};
use crate::queue::Queue;
use crate::system;
use crate::upstream::Upstream;

const SHORTEST_INTERVAL: Duration = Duration::from_millis(50);

pub(crate) struct Health {
    config: LiveConfig,
    queue: Queue,
    upstream: Arc<Upstream>,
    is_short_of_memory: AtomicBool,
    reload_problem: parking_lot::Mutex<Option<String>>,
}

/// One check of readiness.
pub(crate) struct Check {
    pub name: &'static str,
    /// This is `None` if the check passes.
    pub problem: Option<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("memory is over its limit")]
pub(crate) struct ShortOfMemory;

impl Health {
    pub fn new(config: LiveConfig, queue: Queue, upstream: Arc<Upstream>) -> Self {
        let health = Self {
            config,
            queue,
            upstream,
            is_short_of_memory: AtomicBool::new(false),
            reload_problem: Default::default(),
        };
        health.measure_memory();
        health
    }

    /// Measures the memory at intervals, for as long as the task lives.
    pub async fn watch_memory(self: Arc<Self>) {
        loop {
            let interval = self.config.get().health.refresh_interval_ms.get();
            tokio::time::sleep(interval.max(SHORTEST_INTERVAL)).await;
            self.measure_memory();
        }
    }

    fn measure_memory(&self) {
        let limits = &self.config.get().health;
        let by_share = system::available_memory()
            .map(|total| (total as f64 * limits.max_memory_percent) as u64);
        let by_size = limits.max_memory_bytes.map(|size| size.0 as u64);
        let limit = by_share.into_iter().chain(by_size).min();

        let is_short = system::own_memory()
            .zip(limit)
            .is_some_and(|(used, limit)| used >= limit);
        let was_short = self.is_short_of_memory.swap(is_short, Relaxed);
        if is_short && !was_short {
            tracing::warn!("memory is over the limit of `health`; answering 503 until it falls");
        }
    }

    pub fn check_memory(&self) -> Result<(), ShortOfMemory> {
        if self.is_short_of_memory.load(Relaxed) {
            Err(ShortOfMemory)
        } else {
            Ok(())
        }
    }

    pub fn checks(&self) -> [Check; 3] {
        let is_registered =
            self.upstream.is_registered() || self.config.get().auth.ready == Readiness::Always;
        [
            Check {
                name: "registration",
                problem: (!is_registered)
                    .then(|| "not registered with the upstream yet".to_owned()),
            },
            Check {
                name: "queue",
                problem: self.queue.fault().map(|error| error.to_string()),
            },
            Check {
                name: "memory",
                problem: self.check_memory().err().map(|error| error.to_string()),
            },
        ]
    }

    pub fn set_reload_problem(&self, problem: Option<String>) {
        *self.reload_problem.lock() = problem;
    }

    /// Returns why the files in the config folder are not all in force. Baton is ready all the same.
    pub fn reload_problem(&self) -> Option<String> {
        self.reload_problem.lock().clone()
    }

    pub fn is_ready(&self) -> bool {
        self.checks().iter().all(|check| check.problem.is_none())
    }
}
