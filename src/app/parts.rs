//! Makes the parts of a running Baton, and gives each the handles that it uses.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use arc_swap::ArcSwap;

use super::store_options;
use crate::admin::Admin;
use crate::config::{ConfigSource, EmitOutcomes, LiveConfig, Mode, Setup};
use crate::delivery::{DeliveryContext, Destination};
use crate::health::Health;
use crate::ingest::{AdmissionControl, Ingest};
use crate::ledger::{Ledger, Recent, Reports};
use crate::policy::{Expiry, Policies};
use crate::processor::{
    Budgets, Counters, EnvelopeProcessor, SharedCounts, WaitingRoom, WantedTraces,
};
use crate::protocol::time;
use crate::queue::Queue;
use crate::upstream::Upstream;

pub(crate) struct Parts {
    pub processor: Arc<EnvelopeProcessor>,
    pub ingest: Arc<Ingest>,
    pub delivery: DeliveryContext,
    pub admin: Arc<Admin>,
}

fn policies(setup: &Setup) -> Policies {
    let config = &setup.config;
    let expiry = Expiry {
        fresh_for: config.cache.project_expiry.get(),
        grace: config.cache.project_grace_period.get(),
    };
    match config.relay.mode {
        Mode::Managed => Policies::new(true, Some(expiry)),
        Mode::Static => Policies::new(true, None),
        Mode::Proxy => Policies::new(false, None),
    }
}

fn ledger(setup: &Setup, queue: &Queue, started_at: SystemTime) -> Ledger {
    let config = &setup.config;
    let is_reporting = config.outcomes.emit_outcomes != EmitOutcomes::False
        && setup.source != ConfigSource::Standalone;
    let report_interval = u64::from(config.outcomes.aggregator.bucket_interval.0);
    let reports = Reports::new(is_reporting.then_some(report_interval));
    let recent = config.admin.listen.map(|_| Recent::default());
    let recovers_before = queue.local().map(|_| started_at);
    Ledger::new(
        &store_options(setup).destinations,
        recovers_before,
        reports,
        recent,
    )
}

impl Parts {
    pub fn new(setup: &Setup, queue: Queue, queue_folder: Option<&Path>) -> anyhow::Result<Self> {
        // Records keep their time in milliseconds, and are compared with this one.
        let started_at = time::from_millis(time::millis(SystemTime::now()));
        let config = LiveConfig::new(setup.config.clone());
        let policies = Arc::new(policies(setup));
        let ledger = Arc::new(ledger(setup, &queue, started_at));
        let upstream = Arc::new(Upstream::new(setup)?);
        let shared = SharedCounts::of(&setup.config.redis)?;
        let counters = Arc::new(Counters::open(queue_folder, shared.clone())?);
        let budgets = Arc::new(Budgets::open(queue_folder, shared.clone())?);
        let traces = Arc::new(WantedTraces::new(shared));
        let health = Arc::new(Health::new(config.clone(), queue.clone(), upstream.clone()));
        let threads = tokio::runtime::Handle::current().metrics().num_workers();
        let admission = Arc::new(AdmissionControl::new(
            threads,
            setup.config.limits.max_lag_ms.get(),
        ));

        let processor = Arc::new(EnvelopeProcessor {
            config: config.clone(),
            policies: policies.clone(),
            ledger: ledger.clone(),
            queue: queue.clone(),
            upstream: upstream.clone(),
            counters: counters.clone(),
            budgets: budgets.clone(),
            traces: traces.clone(),
            waiting: WaitingRoom::default(),
        });
        let ingest = Ingest::new(processor.clone(), health.clone(), admission.clone());

        let delivery = DeliveryContext {
            config: config.clone(),
            queue: queue.clone(),
            ledger: ledger.clone(),
            policies: policies.clone(),
            upstream,
            clock: Arc::new(SystemTime::now),
        };
        let destinations = Arc::new(ArcSwap::from_pointee(Destination::all(setup, &delivery)?));

        let admin = Arc::new(Admin {
            config,
            policies,
            ledger,
            queue,
            counters,
            budgets,
            traces,
            history: Default::default(),
            admission,
            health,
            destinations,
            started_at,
        });
        Ok(Self {
            processor,
            ingest,
            delivery,
            admin,
        })
    }
}
