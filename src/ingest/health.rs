//! Liveness and readiness.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::json;

use super::ApiError;
use crate::config::Readiness;
use crate::intake::Intake;

pub(crate) struct Health {
    intake: Arc<Intake>,
    is_short_of_memory: AtomicBool,
}

/// The number after `name` in a file of the kernel's, or its first number.
fn figure(path: &str, name: &str) -> Option<u64> {
    std::fs::read_to_string(path)
        .ok()?
        .lines()
        .find_map(|line| line.strip_prefix(name))?
        .split_whitespace()
        .next()?
        .parse()
        .ok()
}

/// This process's resident memory in bytes, where the system tells.
pub(crate) fn own_memory() -> Option<u64> {
    figure("/proc/self/status", "VmRSS:").map(|kib| kib << 10)
}

/// The memory that this process may have: its control group's limit, or else the machine's.
fn available_memory() -> Option<u64> {
    let machine = figure("/proc/meminfo", "MemTotal:").map(|kib| kib << 10);
    let group = [
        "/sys/fs/cgroup/memory.max",
        "/sys/fs/cgroup/memory/memory.limit_in_bytes",
    ]
    .map(|path| figure(path, ""));
    group.into_iter().chain([machine]).flatten().min()
}

impl Health {
    pub(super) fn new(intake: Arc<Intake>) -> Self {
        let health = Self {
            intake,
            is_short_of_memory: AtomicBool::new(false),
        };
        health.measure_memory();
        health
    }

    fn measure_memory(&self) {
        let limits = &self.intake.config.health;
        let by_share =
            available_memory().map(|total| (total as f64 * limits.max_memory_percent) as u64);
        let limit = by_share
            .into_iter()
            .chain(limits.max_memory_bytes.map(|size| size.0 as u64))
            .min();
        let is_short = own_memory()
            .zip(limit)
            .is_some_and(|(used, limit)| used >= limit);
        if is_short && !self.is_short_of_memory.load(Relaxed) {
            tracing::warn!("memory is over the limit of `health`; answering 503 until it falls");
        }
        self.is_short_of_memory.store(is_short, Relaxed);
    }

    pub async fn watch_memory(self: Arc<Self>) {
        loop {
            tokio::time::sleep(
                self.intake
                    .config
                    .health
                    .refresh_interval_ms
                    .get()
                    .max(Duration::from_millis(50)),
            )
            .await;
            self.measure_memory();
        }
    }

    pub(super) fn check_memory(&self) -> Result<(), &'static str> {
        if self.is_short_of_memory.load(Relaxed) {
            Err("memory is over its limit")
        } else {
            Ok(())
        }
    }

    /// Each check of readiness by name, with its fault if it fails.
    pub fn checks(&self) -> [(&'static str, Option<String>); 3] {
        let is_registered = *self.intake.upstream.is_registered.borrow()
            || self.intake.config.auth.ready == Readiness::Always;
        [
            (
                "registration",
                (!is_registered).then(|| "not registered with the upstream yet".to_owned()),
            ),
            (
                "queue",
                self.intake.queue.fault().map(|fault| fault.to_string()),
            ),
            ("memory", self.check_memory().err().map(String::from)),
        ]
    }

    /// The routes under `/api/relay/`.
    pub(super) fn serve(&self, route: &[&str]) -> Response {
        let is_healthy = match route {
            ["healthcheck", "live"] => true,
            ["healthcheck", "ready"] => self.checks().iter().all(|(_, fault)| fault.is_none()),
            ["autoscaling"] => {
                let memory = own_memory()
                    .zip(available_memory())
                    .map_or(0.0, |(used, total)| used as f64 / total as f64);
                let queued = self.intake.queue.local().map_or(0, |store| store.size());
                return format!(
                    "relay_up 1\nrelay_memory_usage {memory}\nrelay_spool_total_size {queued}\n"
                )
                .into_response();
            }
            _ => return ApiError::not_found().into_response(),
        };
        (
            if is_healthy {
                StatusCode::OK
            } else {
                StatusCode::SERVICE_UNAVAILABLE
            },
            Json(json!({"is_healthy": is_healthy})),
        )
            .into_response()
    }
}
