//! Wires the parts together, runs them, and stops them in order.

mod listeners;
pub(crate) mod logging;
mod parts;
mod server;
mod stages;
mod statsd;
mod storage;
mod tls;

use std::path::Path;
use std::time::Duration;

use anyhow::bail;
use tokio::runtime::Builder;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;

#[cfg(test)]
pub(crate) use self::parts::Parts as TestParts;
use self::parts::Parts;
use self::stages::Stages;
use self::statsd::StatsdReporter;
use self::storage::open_queue;
pub(crate) use self::storage::{open_store, store_options};
pub(crate) use self::tls::Certificate;
use crate::config::{ConfigSource, Mode, Role, Setup};
use crate::config_fetch::files::Files;
use crate::config_fetch::{Cache, ConfigFetcher};
use crate::delivery::{self, Reporter, Scheduler};
use crate::queue::{Fsync, Reclaim};

pub(crate) const MISSING_CREDENTIALS: &str = "managed mode needs credentials: run `baton credentials generate` and add the \
    public key to Sentry's trusted relays, or set `relay.mode: proxy`";

/// Serves until a signal to stop.
pub(crate) fn run(setup: Setup) -> anyhow::Result<()> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let threads = setup
        .config
        .limits
        .max_thread_count
        .unwrap_or(cores)
        .clamp(1, cores);
    let mut builder = if threads == 1 {
        Builder::new_current_thread()
    } else {
        Builder::new_multi_thread()
    };
    let runtime = builder
        .worker_threads(threads)
        .max_blocking_threads(threads + 16)
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(serve(setup));
    runtime.shutdown_timeout(Duration::from_secs(2));
    outcome
}

struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    fn new() -> std::io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

async fn serve(setup: Setup) -> anyhow::Result<()> {
    if setup.config.relay.mode == Mode::Managed && setup.credentials.is_none() {
        bail!(MISSING_CREDENTIALS);
    }
    let mut stop_signals = StopSignals::new()?;
    let hangup = signal(SignalKind::hangup())?;
    // Sentry Relay pauses its spool on this. By default it would end the process.
    let _ignored = signal(SignalKind::user_defined1())?;

    let (queue, queue_folder) = open_queue(&setup)?;
    let parts = Parts::new(&setup, queue)?;
    let mut background = start_background(&setup, &parts, queue_folder.as_deref(), hangup)?;
    let mut stages = Stages::new();
    if setup.config.queue.role != Role::Ingest {
        start_delivery(&parts, &mut stages);
    }

    let addresses = listeners::listen(&setup, &parts, &mut stages.listening)?;
    let upstream = parts.admin.destinations.load()[0].address();
    tracing::info!(mode = ?setup.config.relay.mode, "listening on {}, delivering to {upstream}", addresses.ingest);
    if setup.source == ConfigSource::Standalone {
        listeners::greet(&addresses, &upstream);
    }

    // None of these tasks ends by itself, so one that does has crashed.
    let crash = tokio::select! {
        () = stop_signals.next() => None,
        Some(ended) = background.join_next() => Some(ended),
        Some(ended) = stages.delivering.join_next() => Some(ended),
        Some(ended) = stages.transforming.tasks.join_next() => Some(ended),
    };
    if let Some(ended) = crash {
        bail!(
            "a task ended unexpectedly ({ended:?}); the queue is intact, so a restart loses nothing"
        );
    }

    tracing::info!("stopping: finishing requests, then delivering what is queued");
    // A second signal stops the waiting. What is queued stays so.
    tokio::select! {
        () = stages.shut_down(&parts.delivery) => {}
        () = stop_signals.next() => {}
    }
    background.shutdown().await;
    if let Some(store) = parts.delivery.queue.local() {
        store.checkpoint(Fsync::Yes, Reclaim::All);
    }
    Ok(())
}

/// Starts the tasks that run until the very end.
fn start_background(
    setup: &Setup,
    parts: &Parts,
    queue_folder: Option<&Path>,
    hangup: Signal,
) -> anyhow::Result<JoinSet<()>> {
    let context = &parts.delivery;
    let mut tasks = JoinSet::new();
    tasks.spawn(Files::of(setup).follow(
        context.config.clone(),
        context.policies.clone(),
        hangup,
    )?);

    if setup.config.relay.mode == Mode::Managed {
        let fetcher = ConfigFetcher {
            config: context.config.clone(),
            policies: context.policies.clone(),
            upstream: context.upstream.clone(),
            cache: Cache::new(queue_folder, &setup.config.relay.upstream.0),
        };
        fetcher.restore();
        tokio::spawn(fetcher.clone().stay_registered());
        tasks.spawn(fetcher.clone().fetch_global_config());
        tasks.spawn(fetcher.fetch_project_configs());
    }
    if let Some(store) = context.queue.local() {
        tasks.spawn(store.clone().run());
        tasks.spawn(parts.processor.clone().release_waiting(store.clone()));
    }
    tasks.spawn(parts.admin.health.clone().watch_memory());
    tasks.spawn(Reporter(context.clone()).run());
    if let Some(reporter) = StatsdReporter::new(parts.admin.clone())? {
        tasks.spawn(reporter.run());
    }
    Ok(tasks)
}

fn start_delivery(parts: &Parts, stages: &mut Stages) {
    let stop = stages.transforming.stop.clone();
    stages
        .transforming
        .tasks
        .spawn(delivery::aggregate(parts.delivery.clone(), stop));
    for destination in parts.admin.destinations.load().iter() {
        stages
            .delivering
            .spawn(Scheduler::new(destination.clone()).run(stages.phase.subscribe()));
    }
}
