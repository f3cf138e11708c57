//! The figures of `/metrics` and of StatsD, gathered from the parts that keep them.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::Admin;
use crate::config::Mode;
use crate::delivery::LATENCY_BOUNDS;
use crate::protocol::time;
use crate::system;

pub(crate) type Labels = Vec<(&'static str, String)>;

/// All series of one name.
pub(crate) struct Family {
    pub name: &'static str,
    pub help: &'static str,
    pub kind: FamilyKind,
    pub series: Vec<(Labels, f64)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FamilyKind {
    Counter,
    Gauge,
}

/// How long the requests to one destination took.
pub(super) struct Latencies {
    pub labels: Labels,
    pub total_seconds: f64,
    /// Each upper bound, with the requests that stayed within it but not within the one before.
    pub buckets: Vec<(f64, u64)>,
}

impl Family {
    fn counter(name: &'static str, help: &'static str) -> Self {
        Self {
            name,
            help,
            kind: FamilyKind::Counter,
            series: Vec::new(),
        }
    }

    fn gauge(name: &'static str, help: &'static str) -> Self {
        Self {
            kind: FamilyKind::Gauge,
            ..Self::counter(name, help)
        }
    }

    fn add(&mut self, labels: &[(&'static str, &str)], value: f64) {
        let labels = labels.iter().map(|&(name, text)| (name, text.to_owned()));
        self.series.push((labels.collect(), value));
    }

    /// Adds the one series of a family without labels, if its value is known.
    fn with(mut self, value: impl Into<Option<f64>>) -> Self {
        self.series
            .extend(value.into().map(|value| (Labels::new(), value)));
        self
    }
}

impl Admin {
    pub fn families(&self) -> Vec<Family> {
        let mut families = Vec::new();
        families.extend(self.ledger_families());
        families.extend(self.budget_families());
        families.extend(self.rule_families());
        families.extend(self.queue_families());
        families.extend(self.destination_families());
        families.extend(self.readiness_families());
        families.extend(self.process_families());
        families
    }

    fn ledger_families(&self) -> [Family; 5] {
        let snapshot = self.ledger.snapshot();
        let mut received = Family::counter(
            "baton_items_received_total",
            "Items received, in the unit of their category",
        );
        for (category, sum) in snapshot.received {
            received.add(&[("category", category.name())], sum as f64);
        }

        let mut recovered = Family::counter(
            "baton_items_recovered_total",
            "Items that an earlier run left in the queue",
        );
        let mut queued = Family::gauge(
            "baton_items_queued",
            "Items received by this run and not settled yet",
        );
        for (family, sums) in [
            (&mut recovered, snapshot.recovered),
            (&mut queued, snapshot.queued),
        ] {
            for ((destination, category), sum) in sums {
                family.add(
                    &[("destination", &destination), ("category", category.name())],
                    sum as f64,
                );
            }
        }

        let mut settled = Family::counter(
            "baton_items_settled_total",
            "Items whose fate at a destination is settled",
        );
        for (key, sum) in snapshot.settled {
            let labels = [
                ("destination", &*key.destination),
                ("category", key.category.name()),
                ("fate", key.fate.name()),
                ("reason", &key.reason),
            ];
            settled.add(&labels, sum as f64);
        }

        let mut hits = Family::counter(
            "baton_rule_hits_total",
            "Matches of each rule, those of dry runs included",
        );
        for (rule, count) in snapshot.rule_hits {
            hits.add(&[("rule", &rule)], count as f64);
        }
        [received, recovered, queued, settled, hits]
    }

    fn budget_families(&self) -> [Family; 4] {
        let budgets = self.budgets();
        let family = |name, help, member: &str| {
            let mut family = Family::gauge(name, help);
            for budget in &budgets {
                let label = |name: &str| budget[name].as_str().unwrap_or_default();
                family.add(
                    &[("budget", label("name")), ("category", label("category"))],
                    budget[member].as_f64().unwrap_or_default(),
                );
            }
            family
        };
        [
            family(
                "baton_budget_spent",
                "What a budget has spent in this period",
                "spent",
            ),
            family(
                "baton_budget_limit",
                "What a budget may spend in a period",
                "limit",
            ),
            family(
                "baton_budget_projected",
                "What it will have spent at the end, if traffic stays as it is",
                "projected",
            ),
            family(
                "baton_budget_lowest_rate",
                "The rate at which it keeps the name that it thins the most",
                "lowest_rate",
            ),
        ]
    }

    fn rule_families(&self) -> [Family; 2] {
        let mut sums = std::collections::BTreeMap::<_, u64>::new();
        for (finding, count) in self.ledger.findings.lock().iter() {
            *sums
                .entry((finding.detector.name(), finding.item_type.clone()))
                .or_default() += count;
        }
        let mut findings = Family::counter(
            "baton_findings_total",
            "Personal data and secrets that redaction has found, in dry runs too",
        );
        for ((detector, item_type), count) in sums {
            findings.add(
                &[("detector", detector), ("item_type", &item_type)],
                count as f64,
            );
        }
        let early = Family::counter(
            "baton_traces_released_early_total",
            "Envelopes whose wait for their trace was cut short for lack of room",
        );
        [
            findings,
            early.with(self.traces.released_early.load(Relaxed) as f64),
        ]
    }

    fn queue_families(&self) -> [Family; 5] {
        let mut bytes = Family::gauge(
            "baton_queue_bytes",
            "Bytes of a stream that its reader has yet to finish",
        );
        let mut ages = Family::gauge(
            "baton_queue_age_seconds",
            "Age of the oldest of those records",
        );
        for backlog in self.backlogs() {
            let labels = [("stream", backlog.stream), ("reader", &backlog.reader)];
            bytes.add(&labels, backlog.bytes as f64);
            ages.add(&labels, backlog.oldest_seconds);
        }
        let store = self.queue.local();
        [
            bytes,
            ages,
            Family::gauge(
                "baton_queue_size_bytes",
                "Bytes that count against the queue's limit",
            )
            .with(store.map(|store| store.size() as f64)),
            Family::gauge("baton_queue_limit_bytes", "The queue's limit")
                .with(store.map(|store| store.max_bytes() as f64)),
            Family::counter(
                "baton_queue_damaged_total",
                "Damaged records that were skipped",
            )
            .with(store.map_or(0, |store| store.damaged()) as f64),
        ]
    }

    fn destination_families(&self) -> [Family; 2] {
        let mut up = Family::gauge(
            "baton_destination_up",
            "Whether the destination is taking data",
        );
        let mut errors = Family::counter(
            "baton_destination_errors_total",
            "Failed requests, by the step that failed",
        );
        for destination in self.destinations.load().iter() {
            let name = ("destination", destination.name.as_str());
            up.add(&[name], f64::from(!destination.is_down()));
            for (step, count) in destination.stats().errors {
                errors.add(&[name, ("step", step)], count as f64);
            }
        }
        [up, errors]
    }

    pub(super) fn latencies(&self) -> Vec<Latencies> {
        let mut all = Vec::new();
        for destination in self.destinations.load().iter() {
            let stats = destination.stats();
            let bounds = LATENCY_BOUNDS.into_iter().chain([f64::MAX]);
            all.push(Latencies {
                labels: vec![("destination", destination.name.clone())],
                total_seconds: stats.total_seconds,
                buckets: bounds.zip(stats.latencies).collect(),
            });
        }
        all
    }

    fn readiness_families(&self) -> [Family; 6] {
        let mut ready = Family::gauge("baton_ready", "Whether each check of readiness passes");
        for check in self.health.checks() {
            ready.add(&[("check", check.name)], f64::from(check.problem.is_none()));
        }

        let projects = self.policies.all_held(Instant::now());
        let uptime = self.started_at.elapsed().unwrap_or_default();
        let oldest = projects.iter().map(|(.., age)| age.unwrap_or(uptime)).max();
        let config_age = if self.config.get().relay.mode == Mode::Managed {
            oldest
        } else {
            None
        };
        [
            ready,
            Family::gauge(
                "baton_config_in_force",
                "Whether the files in the config folder are all in force",
            )
            .with(f64::from(self.health.reload_problem().is_none())),
            Family::gauge(
                "baton_config_age_seconds",
                "Age of the oldest project config in use",
            )
            .with(config_age.map(|age| age.as_secs_f64())),
            Family::gauge("baton_projects", "Project configs in use").with(projects.len() as f64),
            Family::gauge(
                "baton_redis_up",
                "Whether Redis answered when it was last asked",
            )
            .with(self.counters.is_redis_up().map(f64::from)),
            Family::counter(
                "baton_requests_shed_total",
                "Requests that got 503 undecoded, for lack of CPU",
            )
            .with(self.admission.shed.load(Relaxed) as f64),
        ]
    }

    fn process_families(&self) -> [Family; 3] {
        [
            Family::gauge("process_resident_memory_bytes", "Resident memory")
                .with(system::own_memory().map(|bytes| bytes as f64)),
            Family::counter("process_cpu_seconds_total", "User and system time")
                .with(system::cpu_seconds()),
            Family::gauge(
                "process_start_time_seconds",
                "Start of the process, in seconds since 1970",
            )
            .with(time::seconds(self.started_at)),
        ]
    }
}
