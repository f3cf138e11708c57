//! Wires the parts together, runs them, and stops them in order.

pub(crate) mod logging;
mod server;
mod statsd;
mod tls;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow, bail};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tower_service::Service;

use self::server::Server;
pub(crate) use self::tls::Certificate;
use crate::admin::Admin;
use crate::config::{EmitOutcomes, Mode, Origin, Role, Setup, Storage, reachable};
use crate::delivery::{self, Destination};
use crate::ingest::{Audience, Ingest};
use crate::intake::{Counters, Intake};
use crate::ledger::{Ledger, Recent, Reports};
use crate::policy::{Expiry, Policies};
use crate::protocol::time;
use crate::queue::{INTERNAL, OpenQueueError, Queue, Store, StoreOptions, Stream, UPSTREAM};
use crate::sync::{self, Cache, files::Files};
use crate::upstream::Upstream;

pub(crate) const MISSING_CREDENTIALS: &str = "managed mode needs credentials: run `baton credentials generate` and add the \
    public key to Sentry's trusted relays, or set `relay.mode: proxy`";

/// Serves until a signal to stop.
pub(crate) fn run(setup: Setup) -> anyhow::Result<()> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let threads = setup.config.limits.max_thread_count.unwrap_or(cores).clamp(1, cores);
    let mut builder = if threads == 1 {
        tokio::runtime::Builder::new_current_thread()
    } else {
        tokio::runtime::Builder::new_multi_thread()
    };
    let runtime = builder.worker_threads(threads).max_blocking_threads(threads + 16).enable_all().build()?;
    let outcome = runtime.block_on(serve(setup));
    runtime.shutdown_timeout(Duration::from_secs(2));
    outcome
}

pub(crate) fn store_options(setup: &Setup) -> StoreOptions {
    let (config, mirrors) = (&setup.config, setup.config.destinations.iter().map(|mirror| mirror.name.clone()));
    StoreOptions {
        max_bytes: config.spool.envelopes.max_disk_size.0 as u64,
        sync: config.queue.sync,
        sync_interval: config.queue.sync_interval_ms.get(),
        destinations: [UPSTREAM.to_owned()].into_iter().chain(mirrors).collect(),
    }
}

/// The queue in the first folder that can be written.
pub(crate) fn open_store(setup: &Setup) -> anyhow::Result<(Store, PathBuf)> {
    let mut faults = Vec::new();
    for folder in setup.queue_folders() {
        match Store::open(&folder, store_options(setup)) {
            Ok(store) => return Ok((store, folder)),
            // A folder that holds a backlog is never passed over for an empty one.
            Err(error @ OpenQueueError::Unwritable { .. }) if !folder.join("lock").exists() => {
                faults.push(error.to_string())
            }
            Err(error) => return Err(error.into()),
        }
    }
    bail!(
        "{}; set `queue.path` to a writable folder, or `queue.storage: memory` to accept that a restart loses data",
        faults.join("; ")
    )
}

fn open_queue(setup: &Setup) -> anyhow::Result<(Queue, Option<PathBuf>)> {
    #[cfg(feature = "kafka")]
    if setup.config.queue.kafka.brokers.is_some() {
        return Ok((Arc::new(crate::queue::Kafka::connect(&setup.config.queue.kafka)?), None));
    }
    if setup.config.queue.storage == Storage::Memory {
        tracing::warn!("the queue is in memory: what has not been delivered is lost when Baton stops");
        return Ok((Arc::new(Arc::new(Store::in_memory(store_options(setup))?)), None));
    }
    let (store, folder) = open_store(setup)?;
    tracing::info!(bytes = store.size(), "the queue is in {}", folder.display());
    Ok((Arc::new(Arc::new(store)), Some(folder)))
}

fn assemble(setup: &Setup, queue: Queue) -> anyhow::Result<Arc<Intake>> {
    let (config, started_at) = (&setup.config, time::from_millis(time::millis(SystemTime::now())));
    let expiry =
        Expiry { fresh_for: config.cache.project_expiry.get(), grace: config.cache.project_grace_period.get() };
    let is_reporting = config.outcomes.emit_outcomes != EmitOutcomes::False && setup.origin != Origin::Standalone;
    let reports = Reports::new(is_reporting.then_some(config.outcomes.aggregator.bucket_interval.0.into()));
    let recent = config.admin.listen.map(|_| Recent::default());
    Ok(Arc::new(Intake {
        policies: Policies::new(
            config.relay.mode != Mode::Proxy,
            (config.relay.mode == Mode::Managed).then_some(expiry),
        ),
        ledger: Ledger::new(&store_options(setup).destinations, queue.local().map(|_| started_at), reports, recent),
        upstream: Upstream::new(setup).map_err(|error| anyhow!(error))?,
        counters: Counters::new(&config.redis).map_err(|error| anyhow!(error))?,
        config: config.clone(),
        limits: Arc::default(),
        waiting: Default::default(),
        cohort: Default::default(),
        needs_gzip: Arc::default(),
        queue,
        started_at,
    }))
}

/// Tasks that stop together.
#[derive(Default)]
struct Stage {
    tasks: JoinSet<()>,
    stop: CancellationToken,
}

impl Stage {
    async fn finish(mut self, deadline: Instant) {
        self.stop.cancel();
        let _ = timeout_at(deadline, async { while self.tasks.join_next().await.is_some() {} }).await;
    }
}

async fn serve(setup: Setup) -> anyhow::Result<()> {
    let config = &setup.config;
    if config.relay.mode == Mode::Managed && setup.credentials.is_none() {
        bail!(MISSING_CREDENTIALS);
    }
    let [mut terminate, mut interrupt, hangup] =
        [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?];
    // Sentry Relay pauses its spool on this; by default it would end the process.
    let _ignored = signal(SignalKind::user_defined1())?;
    let (queue, queue_folder) = open_queue(&setup)?;
    let intake = assemble(&setup, queue)?;
    let (destinations, ingest) =
        (Destination::all(&setup, &intake).map_err(|error| anyhow!(error))?, Ingest::new(intake.clone()));

    // These never end by themselves, so one that does has crashed.
    let mut background = JoinSet::new();
    background.spawn(Files::of(&setup).follow(intake.clone(), hangup)?);
    if config.relay.mode == Mode::Managed {
        let cache = Cache::new(queue_folder.as_deref(), &intake.upstream.url);
        cache.restore(&intake);
        tokio::spawn(sync::stay_registered(intake.clone(), cache.clone()));
        background.spawn(sync::fetch_global_config(intake.clone(), cache.clone()));
        background.spawn(sync::fetch_project_configs(intake.clone(), cache));
    }
    if let Some(store) = intake.queue.local() {
        background.spawn(store.clone().run());
        background.spawn(intake.clone().release_waiting());
    }
    background.spawn(ingest.health.clone().watch());
    background.spawn(delivery::report_periodically(intake.clone()));
    let admin =
        Arc::new(Admin { intake: intake.clone(), health: ingest.health.clone(), destinations: destinations.clone() });
    statsd::reporter(admin.clone())?.map(|reporter| background.spawn(reporter));

    let (mut listening, mut aggregating, mut delivering) = <(Stage, Stage, Stage)>::default();
    if config.queue.role != Role::Ingest {
        aggregating.tasks.spawn(delivery::aggregate(intake.clone(), aggregating.stop.clone()));
        for (destination, stream) in
            destinations.iter().flat_map(|destination| Stream::DELIVERED.map(|stream| (destination, stream)))
        {
            delivering.tasks.spawn(delivery::deliver(destination.clone(), stream, delivering.stop.clone()));
        }
    }
    listen(&setup, &ingest, admin, &mut listening)?;

    let crash = tokio::select! {
        _ = terminate.recv() => None,
        _ = interrupt.recv() => None,
        Some(ended) = background.join_next() => Some(ended),
        Some(ended) = delivering.tasks.join_next() => Some(ended),
        Some(ended) = aggregating.tasks.join_next() => Some(ended),
    };
    if let Some(ended) = crash {
        bail!("a task ended unexpectedly ({ended:?}); the queue is intact, so a restart loses nothing");
    }
    tracing::info!("stopping: finishing requests, then delivering what is queued");
    let deadline = Instant::now() + config.limits.shutdown_timeout.get();
    let wind_down = async {
        listening.finish(deadline).await;
        drain(&intake, &destinations, &[Stream::Waiting], deadline).await;
        aggregating.finish(deadline + Duration::from_secs(1)).await;
        let _ = timeout_at(deadline + Duration::from_secs(1), delivery::flush_reports(&intake)).await;
        drain(&intake, &destinations, &[Stream::Urgent, Stream::Bulk], deadline).await;
        delivering.finish(deadline + Duration::from_secs(2)).await;
    };
    // A second signal stops the waiting. What is queued stays so.
    tokio::select! { () = wind_down => {}, _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    background.shutdown().await;
    intake.queue.local().inspect(|store| store.tidy(true, true));
    Ok(())
}

/// Waits until the streams are empty for each destination that is up, or nothing has moved for a while.
async fn drain(intake: &Intake, destinations: &[Arc<Destination>], streams: &[Stream], deadline: Instant) {
    let Some(store) = intake.queue.local() else { return };
    let left_for = |destination: &Destination, stream| {
        store.backlog(stream, if stream == Stream::Waiting { INTERNAL } else { &destination.name })
    };
    let left = || {
        destinations
            .iter()
            .filter(|one| !one.is_down())
            .flat_map(|one| streams.iter().map(|&stream| left_for(one, stream)))
            .sum::<u64>()
    };
    let (mut last, mut moved_at) = (left(), Instant::now());
    while last > 0 && Instant::now() < deadline.min(moved_at + Duration::from_secs(2)) {
        tokio::time::sleep(Duration::from_millis(10)).await;
        if std::mem::replace(&mut last, left()) > last {
            moved_at = Instant::now();
        }
    }
}

fn listen(setup: &Setup, ingest: &Arc<Ingest>, admin: Arc<Admin>, stage: &mut Stage) -> anyhow::Result<()> {
    let (config, internal) = (&setup.config, setup.internal_address());
    let audience = match (config.queue.role, internal) {
        (Role::Deliver, _) => Audience::Operators,
        (_, Some(_)) => Audience::Clients,
        (_, None) => Audience::Everyone,
    };
    let main = Server::bind(setup.address(), &config.limits, Certificate::acceptor(setup)?)
        .context("`relay.host` and `relay.port`")?;
    let internal = internal
        .map(|address| Server::bind(address, &config.limits, None))
        .transpose()
        .context("`relay.internal_port`")?;
    let address = reachable(main.address()?);
    tracing::info!(mode = ?config.relay.mode, "listening on {}, delivering to {}", main.address()?, admin.destinations[0].address());
    for (server, audience) in [(main, audience)].into_iter().chain(internal.map(|server| (server, Audience::Operators)))
    {
        let ingest = ingest.clone();
        stage.tasks.spawn(
            server.serve(move |request, peer| ingest.clone().serve(request, peer, audience), stage.stop.clone()),
        );
    }

    let page = match config.admin.listen.map(|address| Server::bind(address, &config.limits, None)).transpose() {
        Err(error) if setup.origin == Origin::Standalone => {
            tracing::warn!("going on without the admin page: {error}");
            None
        }
        bound => bound.context("`admin.listen`")?,
    };
    let page_address = page.as_ref().map(Server::address).transpose()?;
    if setup.origin == Origin::Standalone {
        greet(address, page_address, &admin.destinations[0].address());
    }
    if let Some(server) = page {
        let (router, stop) = (admin.router(), stage.stop.clone());
        let serve = move |request: http::Request<axum::body::Body>, _| {
            let answer = router.clone().call(request);
            async { answer.await.unwrap_or_else(|never| match never {}) }
        };
        // A watcher's stream never ends, so this one is not waited for.
        tokio::spawn(server.serve(serve, stop));
    }
    Ok(())
}

fn greet(address: std::net::SocketAddr, page: Option<std::net::SocketAddr>, file: &str) {
    let key = crate::protocol::random_uuid().simple();
    println!("Baton is running without a config. It scrubs personal data and writes what it keeps to {file}\n");
    println!("  DSN    http://{key}@{address}/1");
    page.inspect(|page| println!("  Admin  http://{page}/"));
    println!("\nTry it:\n");
    println!(
        r#"  curl 'http://{address}/api/1/store/?sentry_key={key}' -d '{{"message":"hello","extra":{{"password":"hunter2"}}}}'"#
    );
    println!("\nTo forward to a backend instead: baton run --upstream https://sentry.example.com/");
}
