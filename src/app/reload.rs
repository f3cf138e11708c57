//! Notices changes in the config folder, and puts them in force while Baton runs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::logging::LogLevelHandle;
use super::parts::Parts;
use super::stages::Stages;
use super::store_options;
use crate::blocking;
use crate::config::{ConfigSource, Launch, LiveConfig, Role, Setup, keep_fixed_keys};
use crate::config_fetch::files::{Files, Fingerprint, Loaded};
use crate::delivery::{Destination, Scheduler};
use crate::queue::Stream;
use crate::upstream::Client;

/// A file that is being written in place is empty or cut short for a moment.
const SETTLING_TIME: Duration = Duration::from_millis(200);

/// The config folder as it is now.
pub(super) struct Reloaded {
    setup: Setup,
    files: Loaded,
    /// The keys that have changed in the file, and keep their old values until a restart.
    fixed_keys: Vec<&'static str>,
}

/// Looks at the config folder at intervals, and on SIGHUP.
#[derive(Clone)]
pub(super) struct Watcher {
    launch: Launch,
    at_start: Arc<Setup>,
    seen: Fingerprint,
}

impl Watcher {
    /// Make it before the files are first read, so that no change is missed.
    pub fn new(launch: Launch, at_start: &Setup) -> Self {
        Self {
            launch,
            seen: Files::of(at_start).fingerprint(),
            at_start: Arc::new(at_start.clone()),
        }
    }

    pub async fn run(
        mut self,
        config: LiveConfig,
        mut hangup: Signal,
        changes: mpsc::Sender<anyhow::Result<Reloaded>>,
    ) {
        loop {
            let interval = config
                .get()
                .cache
                .file_interval
                .get()
                .max(Duration::from_secs(1));
            let is_asked = tokio::time::timeout(interval, hangup.recv()).await.is_ok();
            let watcher = self.clone();
            if let Some((reloaded, fingerprint)) =
                blocking::spawn(move || watcher.look(is_asked)).await
            {
                self.seen = fingerprint;
                let _ = changes.send(reloaded).await;
            }
        }
    }

    /// Loads the folder if it has changed and then stood still.
    fn look(&self, is_asked: bool) -> Option<(anyhow::Result<Reloaded>, Fingerprint)> {
        let files = Files::of(&self.at_start);
        let before = files.fingerprint();
        if before == self.seen && !is_asked {
            return None;
        }
        std::thread::sleep(SETTLING_TIME);
        let reloaded = self.load();
        (files.fingerprint() == before).then_some((reloaded, before))
    }

    fn load(&self) -> anyhow::Result<Reloaded> {
        let mut setup = Setup::clone(&self.at_start);
        if setup.source == ConfigSource::Folder {
            setup = Launch {
                folder: Some(setup.folder),
                ..self.launch.clone()
            }
            .load()?;
        }
        let fixed_keys = keep_fixed_keys(&self.at_start, &mut setup);
        Ok(Reloaded {
            files: Files::of(&setup).load()?,
            setup,
            fixed_keys,
        })
    }
}

/// Changes the running parts.
pub(super) struct Reloader {
    log_level: LogLevelHandle,
    /// The task that delivers to each destination.
    schedulers: HashMap<String, AbortHandle>,
}

impl Reloader {
    pub fn new(log_level: LogLevelHandle) -> Self {
        Self {
            log_level,
            schedulers: HashMap::new(),
        }
    }

    /// Gives each destination a scheduler, and stops those whose destination is gone.
    pub fn run_schedulers(&mut self, parts: &Parts, stages: &mut Stages) {
        if parts.delivery.config.get().queue.role == Role::Ingest {
            return;
        }
        let destinations = parts.admin.destinations.load();
        let is_gone = |name: &String, _: &mut _| {
            destinations
                .iter()
                .all(|destination| destination.name != *name)
        };
        for (_, scheduler) in self.schedulers.extract_if(is_gone) {
            scheduler.abort();
        }
        for destination in destinations.iter() {
            let start = || {
                stages
                    .delivering
                    .spawn(Scheduler::new(destination.clone()).run(stages.phase.subscribe()))
            };
            self.schedulers
                .entry(destination.name.clone())
                .or_insert_with(start);
        }
    }

    /// Puts all of a change in force, or none of it.
    pub fn apply(&mut self, change: anyhow::Result<Reloaded>, parts: &Parts, stages: &mut Stages) {
        let problem = match change.and_then(|reloaded| self.swap_in(reloaded, parts, stages)) {
            Ok(fixed_keys) if fixed_keys.is_empty() => None,
            Ok(fixed_keys) => {
                let problem = format!(
                    "these keys keep their old values until a restart: {}",
                    fixed_keys.join(", ")
                );
                tracing::warn!("{problem}");
                Some(problem)
            }
            Err(error) => {
                let problem = format!("the config and the rules stay as they were: {error:#}")
                    .replace(char::is_control, " ");
                tracing::error!("{problem}");
                Some(problem)
            }
        };
        parts.admin.health.set_reload_problem(problem);
    }

    fn swap_in(
        &mut self,
        reloaded: Reloaded,
        parts: &Parts,
        stages: &mut Stages,
    ) -> anyhow::Result<Vec<&'static str>> {
        let Reloaded {
            setup,
            files,
            fixed_keys,
        } = reloaded;
        let context = &parts.delivery;
        let client = Client::for_upstream(&setup)?;
        let fresh = Destination::all(&setup, context)?;

        // Nothing can fail from here on. A new mirror gets its reader before any record names it.
        let options = store_options(&setup);
        warn_of_left_backlogs(parts, &options.destinations, &fixed_keys);
        context.ledger.set_destinations(&options.destinations);
        if let Some(store) = context.queue.local() {
            store.reconfigure(options);
        }
        let running = parts.admin.destinations.load_full();
        let destinations = fresh.into_iter().map(|fresh| {
            match running.iter().find(|old| old.name == fresh.name) {
                Some(old) => {
                    old.take_over(&fresh);
                    old.clone()
                }
                None => fresh,
            }
        });
        parts
            .admin
            .destinations
            .store(Arc::new(destinations.collect()));
        context
            .upstream
            .replace_client(client, setup.config.relay.mode);
        context.config.set(setup.config.clone());
        self.run_schedulers(parts, stages);
        // This ends the pauses after failures, which the change may have mended.
        stages.phase.send_modify(|_| {});

        self.log_level.set(setup.config.logging.level);
        for warning in &setup.warnings {
            tracing::warn!("{warning}");
        }
        tracing::info!(
            files = files.rules.files.len(),
            "reloaded the rules and the config"
        );
        install(files, &setup, parts);
        Ok(fixed_keys)
    }
}

pub(super) fn install(files: Loaded, setup: &Setup, parts: &Parts) {
    for warning in &files.warnings {
        tracing::warn!("{warning}");
    }
    tracing::info!("{}", files.describe_scrubbing(setup.config.relay.mode));
    files.install(&parts.delivery.policies);
}

fn warn_of_left_backlogs(parts: &Parts, destinations: &[String], fixed_keys: &[&str]) {
    let Some(store) = parts.delivery.queue.local() else {
        return;
    };
    let moves_queue = fixed_keys.iter().any(|key| key.ends_with(".path"));
    for destination in store.destinations() {
        let bytes: u64 = Stream::DELIVERED
            .iter()
            .map(|&stream| store.backlog(stream, &destination))
            .sum();
        if bytes > 0 && !destinations.contains(&destination) {
            tracing::warn!(
                destination,
                bytes,
                "this destination is no longer configured; its backlog is not kept"
            );
        } else if bytes > 0 && moves_queue {
            tracing::warn!(
                destination,
                bytes,
                "a restart with the new path would leave this backlog behind; let it drain, or move the queue's folder"
            );
        }
    }
}
