//! Wires the parts together, runs them, and stops them in order.

mod control;
#[cfg(test)]
mod in_memory;
mod listeners;
mod logging;
mod parts;
mod reload;
mod server;
mod stages;
mod statsd;
mod storage;
#[cfg(test)]
mod tests;
mod tls;

use std::path::Path;
use std::time::Duration;

use anyhow::bail;
use tokio::runtime::Builder;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;

use self::control::ControlSocket;
pub(crate) use self::control::request_change;

use self::parts::Parts;
use self::reload::{Reloader, Watcher};
use self::stages::Stages;
use self::statsd::StatsdReporter;
use self::storage::open_queue;
pub(crate) use self::storage::{open_store, store_options};
pub(crate) use self::tls::Certificate;
use crate::config::{ConfigSource, Instance, Launch, Mode, Role, Setup};
use crate::config_fetch::files::Files;
use crate::config_fetch::{Cache, ConfigFetcher};
use crate::delivery::{self, Reporter};
use crate::queue::{Fsync, Reclaim};

pub(crate) const MISSING_CREDENTIALS: &str = "managed mode needs credentials: run `baton credentials generate` and add the \
    public key to Sentry's trusted relays, or set `relay.mode: proxy`";

/// Serves until a signal to stop.
pub(crate) fn run(launch: Launch) -> anyhow::Result<()> {
    let setup = launch.load()?;
    let reloader = Reloader::new(logging::start(&setup));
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
    let outcome = runtime.block_on(serve(launch, setup, reloader));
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

async fn serve(launch: Launch, setup: Setup, mut reloader: Reloader) -> anyhow::Result<()> {
    if setup.config.relay.mode == Mode::Managed && setup.credentials.is_none() {
        bail!(MISSING_CREDENTIALS);
    }
    let mut stop_signals = StopSignals::new()?;
    let hangup = signal(SignalKind::hangup())?;
    // Sentry Relay pauses its spool on this. By default it would end the process.
    let _ignored = signal(SignalKind::user_defined1())?;

    let (queue, queue_folder) = open_queue(&setup)?;
    let parts = Parts::new(&setup, queue, queue_folder.as_deref())?;
    let watcher = Watcher::new(launch, &setup);
    reload::install(Files::of(&setup).load()?, &setup, &parts);
    let mut background = start_background(&setup, &parts, queue_folder.as_deref())?;
    let (change_sender, mut changes) = tokio::sync::mpsc::channel(1);
    background.spawn(watcher.run(parts.delivery.config.clone(), hangup, change_sender));
    let mut stages = Stages::new();
    if setup.config.queue.role != Role::Ingest {
        start_transforming(&parts, &mut stages);
    }
    reloader.run_schedulers(&parts, &mut stages);

    let addresses = listeners::listen(&setup, &parts, &mut stages.listening)?;
    let upstream = parts.admin.destinations.load()[0].address();
    tracing::info!(mode = ?setup.config.relay.mode, "listening on {}, delivering to {upstream}", addresses.ingest);
    if setup.source == ConfigSource::Standalone {
        listeners::greet(&addresses, &upstream);
    }

    let _announcement = Instance::announce(
        &setup,
        addresses.ingest,
        addresses.admin,
        queue_folder.as_deref(),
    );

    // None of these tasks ends by itself, so one that does has crashed.
    let crash = loop {
        tokio::select! {
            () = stop_signals.next() => break None,
            Some(change) = changes.recv() => reloader.apply(change, &parts, &mut stages),
            Some(ended) = background.join_next() => break Some(ended),
            Some(ended) = stages.transforming.tasks.join_next() => break Some(ended),
            Some(ended) = stages.delivering.join_next() => {
                let was_removed = ended.as_ref().is_err_and(|error| error.is_cancelled());
                if !was_removed {
                    break Some(ended);
                }
            }
        }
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
    parts.processor.sync_counts();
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
) -> anyhow::Result<JoinSet<()>> {
    let context = &parts.delivery;
    let mut tasks = JoinSet::new();
    match queue_folder.map(ControlSocket::bind).transpose() {
        Ok(Some(socket)) => _ = tasks.spawn(socket.serve(parts.processor.clone())),
        Ok(None) => {}
        Err(error) => tracing::warn!(
            "`baton queue replay` and `purge` will need Baton stopped, since it has no control socket: {error}"
        ),
    }
    if setup.config.relay.mode == Mode::Managed {
        let fetcher = ConfigFetcher {
            config: context.config.clone(),
            policies: context.policies.clone(),
            upstream: context.upstream.clone(),
            cache: Cache::new(queue_folder, context.config.clone()),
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
    if setup.config.queue.role != Role::Ingest {
        tasks.spawn(parts.processor.clone().follow_marks());
    }
    if setup.config.admin.listen.is_some() {
        tasks.spawn(parts.admin.clone().keep_history());
    }
    tasks.spawn(parts.processor.clone().keep_counts());
    tasks.spawn(parts.admin.health.clone().watch_memory());
    tasks.spawn(Reporter(context.clone()).run());
    if let Some(reporter) = StatsdReporter::new(parts.admin.clone())? {
        tasks.spawn(reporter.run());
    }
    Ok(tasks)
}

fn start_transforming(parts: &Parts, stages: &mut Stages) {
    let stop = stages.transforming.stop.clone();
    stages
        .transforming
        .tasks
        .spawn(parts.processor.clone().release_held(stop.clone()));
    stages
        .transforming
        .tasks
        .spawn(delivery::aggregate(parts.delivery.clone(), stop));
}
