//! Wires the parts together, runs them, and stops them in order.

pub(crate) mod logging;
mod server;
mod stages;
mod statsd;
mod storage;
mod tls;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow, bail};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tower_service::Service;

use self::server::Server;
use self::stages::{Stage, Stages};
use self::storage::open_queue;
pub(crate) use self::storage::{open_store, store_options};
pub(crate) use self::tls::Certificate;
use crate::admin::Admin;
use crate::config::{ConfigSource, EmitOutcomes, Mode, Role, Setup, reachable};
use crate::config_fetch::{self, Cache, files::Files};
use crate::delivery::{self, Destination};
use crate::ingest::{Audience, Ingest};
use crate::intake::{Counters, Intake, Turnstile};
use crate::ledger::{Ledger, Recent, Reports};
use crate::policy::{Expiry, Policies};
use crate::protocol::time;
use crate::queue::{Queue, Stream};
use crate::upstream::Upstream;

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
        tokio::runtime::Builder::new_current_thread()
    } else {
        tokio::runtime::Builder::new_multi_thread()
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

fn assemble(setup: &Setup, queue: Queue) -> anyhow::Result<Arc<Intake>> {
    let config = &setup.config;
    let started_at = time::from_millis(time::millis(SystemTime::now()));
    let expiry = Expiry {
        fresh_for: config.cache.project_expiry.get(),
        grace: config.cache.project_grace_period.get(),
    };
    let is_reporting = config.outcomes.emit_outcomes != EmitOutcomes::False
        && setup.source != ConfigSource::Standalone;
    let reports =
        Reports::new(is_reporting.then_some(config.outcomes.aggregator.bucket_interval.0.into()));
    let recent = config.admin.listen.map(|_| Recent::default());
    Ok(Arc::new(Intake {
        policies: Policies::new(
            config.relay.mode != Mode::Proxy,
            (config.relay.mode == Mode::Managed).then_some(expiry),
        ),
        ledger: Ledger::new(
            &store_options(setup).destinations,
            queue.local().map(|_| started_at),
            reports,
            recent,
        ),
        upstream: Upstream::new(setup).map_err(|error| anyhow!(error))?,
        counters: Counters::new(&config.redis).map_err(|error| anyhow!(error))?,
        config: config.clone(),
        limits: Arc::default(),
        waiting: Default::default(),
        turnstile: Turnstile::new(
            tokio::runtime::Handle::current().metrics().num_workers(),
            config.limits.max_lag_ms.get(),
        ),
        needs_gzip: Arc::default(),
        queue,
        started_at,
    }))
}

async fn serve(setup: Setup) -> anyhow::Result<()> {
    let config = &setup.config;
    if config.relay.mode == Mode::Managed && setup.credentials.is_none() {
        bail!(MISSING_CREDENTIALS);
    }
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let hangup = signal(SignalKind::hangup())?;
    // Sentry Relay pauses its spool on this; by default it would end the process.
    let _ignored = signal(SignalKind::user_defined1())?;
    let (queue, queue_folder) = open_queue(&setup)?;
    let intake = assemble(&setup, queue)?;
    let destinations = Destination::all(&setup, &intake).map_err(|error| anyhow!(error))?;
    let ingest = Ingest::new(intake.clone());

    // These never end by themselves, so one that does has crashed.
    let mut background = JoinSet::new();
    background.spawn(Files::of(&setup).follow(intake.clone(), hangup)?);
    if config.relay.mode == Mode::Managed {
        let cache = Cache::new(queue_folder.as_deref(), &intake.upstream.url);
        cache.restore(&intake);
        tokio::spawn(config_fetch::stay_registered(intake.clone(), cache.clone()));
        background.spawn(config_fetch::fetch_global_config(
            intake.clone(),
            cache.clone(),
        ));
        background.spawn(config_fetch::fetch_project_configs(intake.clone(), cache));
    }
    if let Some(store) = intake.queue.local() {
        background.spawn(store.clone().run());
        background.spawn(intake.clone().release_waiting());
    }
    background.spawn(ingest.health.clone().watch_memory());
    background.spawn(delivery::report_periodically(intake.clone()));
    let admin = Arc::new(Admin {
        intake: intake.clone(),
        health: ingest.health.clone(),
        destinations: destinations.clone(),
    });
    if let Some(reporter) = statsd::reporter(admin.clone())? {
        background.spawn(reporter);
    }

    let mut stages = Stages::default();
    let Stages {
        listening,
        aggregating,
        delivering,
    } = &mut stages;
    if config.queue.role != Role::Ingest {
        aggregating.tasks.spawn(delivery::aggregate(
            intake.clone(),
            aggregating.stop.clone(),
        ));
        for (destination, stream) in destinations
            .iter()
            .flat_map(|destination| Stream::DELIVERED.map(|stream| (destination, stream)))
        {
            delivering.tasks.spawn(delivery::deliver(
                destination.clone(),
                stream,
                delivering.stop.clone(),
            ));
        }
    }
    listen(&setup, &ingest, admin, listening)?;

    let crash = tokio::select! {
        _ = terminate.recv() => None,
        _ = interrupt.recv() => None,
        Some(ended) = background.join_next() => Some(ended),
        Some(ended) = delivering.tasks.join_next() => Some(ended),
        Some(ended) = aggregating.tasks.join_next() => Some(ended),
    };
    if let Some(ended) = crash {
        bail!(
            "a task ended unexpectedly ({ended:?}); the queue is intact, so a restart loses nothing"
        );
    }
    tracing::info!("stopping: finishing requests, then delivering what is queued");
    let wind_down = stages.wind_down(&intake, &destinations);
    // A second signal stops the waiting. What is queued stays so.
    tokio::select! { () = wind_down => {}, _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    background.shutdown().await;
    if let Some(store) = intake.queue.local() {
        store.tidy(true, true);
    }
    Ok(())
}

fn listen(
    setup: &Setup,
    ingest: &Arc<Ingest>,
    admin: Arc<Admin>,
    stage: &mut Stage,
) -> anyhow::Result<()> {
    let config = &setup.config;
    let internal = setup.internal_address();
    let audience = match (config.queue.role, internal) {
        (Role::Deliver, _) => Audience::Operators,
        (_, Some(_)) => Audience::Clients,
        (_, None) => Audience::Everyone,
    };
    let main = Server::bind(
        setup.address(),
        &config.limits,
        Certificate::acceptor(setup)?,
    )
    .context("`relay.host` and `relay.port`")?;
    let internal = internal
        .map(|address| Server::bind(address, &config.limits, None))
        .transpose()
        .context("`relay.internal_port`")?;
    let address = reachable(main.address()?);
    tracing::info!(mode = ?config.relay.mode, "listening on {}, delivering to {}", main.address()?, admin.destinations[0].address());
    for (server, audience) in [(main, audience)]
        .into_iter()
        .chain(internal.map(|server| (server, Audience::Operators)))
    {
        let ingest = ingest.clone();
        stage.tasks.spawn(server.serve(
            move |request, peer| ingest.clone().serve(request, peer, audience),
            stage.stop.clone(),
        ));
    }

    let page = match config
        .admin
        .listen
        .map(|address| Server::bind(address, &config.limits, None))
        .transpose()
    {
        Err(error) if setup.source == ConfigSource::Standalone => {
            tracing::warn!("going on without the admin page: {error}");
            None
        }
        bound => bound.context("`admin.listen`")?,
    };
    let page_address = page.as_ref().map(Server::address).transpose()?;
    if setup.source == ConfigSource::Standalone {
        greet(address, page_address, &admin.destinations[0].address());
    }
    if let Some(server) = page {
        let router = admin.router();
        let stop = stage.stop.clone();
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
    println!(
        "Baton is running without a config. It scrubs personal data and writes what it keeps to {file}\n"
    );
    println!("  DSN    http://{key}@{address}/1");
    if let Some(page) = page {
        println!("  Admin  http://{page}/");
    }
    println!("\nTry it:\n");
    println!(
        r#"  curl 'http://{address}/api/1/store/?sentry_key={key}' -d '{{"message":"hello","extra":{{"password":"hunter2"}}}}'"#
    );
    println!("\nTo forward to a backend instead: baton run --upstream https://sentry.example.com/");
}
