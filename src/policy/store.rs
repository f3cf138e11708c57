//! The current rules, swapped in while requests read them.
//!
//! A request never waits here. It gets what is known, and a missing config is queued for fetching.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use foldhash::HashMap;
use indexmap::IndexSet;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use super::local::LocalRules;
use super::{Global, Policy, Project};
use crate::protocol::ProjectKey;

/// This bound and the next limit the memory that made-up keys can take.
const MAX_WANTED: usize = 20_000;
const MAX_DISABLED: usize = 50_000;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Expiry {
    pub fresh_for: Duration,
    pub grace: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Freshness {
    Fresh,
    /// The config is still used, and is fetched again.
    Stale,
    Expired,
}

impl Expiry {
    fn freshness(self, age: Duration) -> Freshness {
        match age.checked_sub(self.fresh_for) {
            None => Freshness::Fresh,
            Some(overdue) if overdue < self.grace => Freshness::Stale,
            Some(_) => Freshness::Expired,
        }
    }
}

/// What is known of a key.
#[derive(Debug, Clone)]
pub(crate) enum ProjectState {
    Enabled(Arc<Project>),
    Disabled,
    Pending,
}

pub(crate) enum Lookup {
    Ready(Policy),
    Disabled,
    /// The project's config, its trace root's or the global one has not arrived.
    Pending,
}

struct Entry {
    /// The config, or `None` for a key that is unknown or disabled.
    project: Option<Arc<Project>>,
    /// This is `None` for a config from an earlier run, which serves until it is replaced.
    fetched_at: Option<Instant>,
    /// Whether a refresh is under way. The entry does not expire meanwhile.
    is_wanted: AtomicBool,
}

pub(crate) struct Policies {
    /// In proxy mode there are no project configs, and any key passes.
    has_projects: bool,
    /// This is `None` unless configs are fetched on demand.
    expiry: Option<Expiry>,
    global: ArcSwapOption<Global>,
    local: ArcSwap<LocalRules>,
    projects: RwLock<HashMap<ProjectKey, Entry>>,
    wanted: Mutex<IndexSet<ProjectKey>>,
    /// While the upstream cannot be reached, no config expires.
    pub is_cut_off: AtomicBool,
    /// Signalled when a key is added to those wanted.
    pub has_wants: Notify,
    /// Signalled to all who wait when a config arrives.
    pub changed: Notify,
}

impl Policies {
    pub fn new(has_projects: bool, expiry: Option<Expiry>) -> Self {
        Self {
            has_projects,
            expiry,
            global: ArcSwapOption::from(expiry.is_none().then(Arc::default)),
            local: ArcSwap::default(),
            projects: RwLock::default(),
            wanted: Mutex::default(),
            is_cut_off: AtomicBool::new(false),
            has_wants: Notify::new(),
            changed: Notify::new(),
        }
    }

    pub fn has_projects(&self) -> bool {
        self.has_projects
    }

    /// Returns the policy for an envelope of `key`, whose trace began under `root_key`.
    pub fn lookup(
        &self,
        key: ProjectKey,
        project_id: Option<u64>,
        root_key: Option<ProjectKey>,
        now: Instant,
    ) -> Lookup {
        let mut project = None;
        let mut root = None;
        if self.has_projects {
            let own = self.project_state(key, now);
            let root_state = root_key
                .filter(|root| *root != key)
                .map(|root| self.project_state(root, now));
            let own = match own {
                ProjectState::Enabled(own) => own,
                ProjectState::Disabled => return Lookup::Disabled,
                ProjectState::Pending => return Lookup::Pending,
            };
            root = match root_state {
                None if root_key == Some(key) => Some(own.clone()),
                None => None,
                Some(ProjectState::Enabled(root)) => {
                    let is_same_organization =
                        root.scoping.organization_id == own.scoping.organization_id;
                    is_same_organization.then_some(root)
                }
                Some(ProjectState::Disabled) => None,
                Some(ProjectState::Pending) => return Lookup::Pending,
            };
            project = Some(own);
        }
        let Some(global) = self.global() else {
            return Lookup::Pending;
        };
        let project_id = project
            .as_ref()
            .and_then(|project| project.scoping.project_id)
            .or(project_id);
        Lookup::Ready(Policy {
            local: self.local.load().for_project(key, project_id),
            project,
            root,
            global,
        })
    }

    /// Returns what is known of `key`, and asks for its config if that is missing or stale.
    pub fn project_state(&self, key: ProjectKey, now: Instant) -> ProjectState {
        let projects = self.projects.read();
        let entry = projects.get(&key);
        let known = || {
            entry
                .and_then(|entry| entry.project.clone())
                .map_or(ProjectState::Disabled, ProjectState::Enabled)
        };
        let Some(expiry) = self.expiry else {
            return known();
        };
        let freshness = entry.map_or(Freshness::Expired, |entry| {
            self.freshness(entry, expiry, now)
        });
        match freshness {
            Freshness::Fresh => known(),
            Freshness::Stale => {
                if self.want(key)
                    && let Some(entry) = entry
                {
                    entry.is_wanted.store(true, Relaxed);
                }
                known()
            }
            Freshness::Expired => {
                self.want(key);
                ProjectState::Pending
            }
        }
    }

    fn freshness(&self, entry: &Entry, expiry: Expiry, now: Instant) -> Freshness {
        let by_age = entry.fetched_at.map_or(Freshness::Stale, |at| {
            expiry.freshness(now.saturating_duration_since(at))
        });
        // A config that has only just come must be usable, however short its life is set to be.
        let is_new = entry
            .fetched_at
            .is_some_and(|at| now < at + Duration::from_millis(500));
        match by_age {
            Freshness::Expired
                if is_new || entry.is_wanted.load(Relaxed) || self.is_cut_off.load(Relaxed) =>
            {
                Freshness::Stale
            }
            other => other,
        }
    }

    /// Queues `key` for fetching. Returns `false` if the queue has no room for it.
    fn want(&self, key: ProjectKey) -> bool {
        let mut wanted = self.wanted.lock();
        if wanted.len() < MAX_WANTED && wanted.insert(key) {
            self.has_wants.notify_one();
        }
        wanted.contains(&key)
    }

    /// Returns the keys to fetch, each with the revision of the config that is held for it.
    pub fn wanted(&self) -> Vec<(ProjectKey, Option<String>)> {
        let projects = self.projects.read();
        let revision = |key| projects.get(key)?.project.as_ref()?.revision.clone();
        self.wanted
            .lock()
            .iter()
            .map(|key| (*key, revision(key)))
            .collect()
    }

    /// Returns the config that is held for a key, however old, and does not ask for a new one.
    pub fn held(&self, key: ProjectKey) -> Option<Arc<Project>> {
        self.projects.read().get(&key)?.project.clone()
    }

    /// Each enabled project that is held, with the age of its config.
    pub fn all_held(&self, now: Instant) -> Vec<(ProjectKey, Arc<Project>, Option<Duration>)> {
        let describe = |(key, entry): (&ProjectKey, &Entry)| {
            let project = entry.project.clone()?;
            let age = entry.fetched_at.map(|at| now.saturating_duration_since(at));
            Some((*key, project, age))
        };
        self.projects.read().iter().filter_map(describe).collect()
    }

    /// Stores a key's config. `fetched_at` is `None` for a config from an earlier run.
    pub fn set_project(
        &self,
        key: ProjectKey,
        project: Option<Arc<Project>>,
        fetched_at: Option<Instant>,
    ) {
        let mut projects = self.projects.write();
        if project.is_none() && projects.len() % MAX_DISABLED == MAX_DISABLED - 1 {
            projects.retain(|_, entry| entry.project.is_some());
        }
        let project = project.filter(|project| !project.is_disabled);
        projects.insert(
            key,
            Entry {
                project,
                fetched_at,
                is_wanted: AtomicBool::new(false),
            },
        );
        self.wanted.lock().swap_remove(&key);
        self.changed.notify_waiters();
    }

    /// Replaces all project configs at once.
    pub fn set_projects(&self, projects: Vec<Arc<Project>>, now: Instant) {
        let enabled = projects.iter().filter(|project| !project.is_disabled);
        let entry = |project: &Arc<Project>| Entry {
            project: Some(project.clone()),
            fetched_at: Some(now),
            is_wanted: false.into(),
        };
        *self.projects.write() = enabled
            .flat_map(|project| project.keys.iter().map(move |key| (*key, entry(project))))
            .collect();
    }

    /// Forgets expired configs and returns their keys. Asks again for those older than `refresh_at`.
    pub fn expire(&self, refresh_at: Option<Duration>, now: Instant) -> Vec<ProjectKey> {
        let Some(expiry) = self.expiry else {
            return Vec::new();
        };
        let mut projects = self.projects.write();
        let expired = projects
            .extract_if(|_, entry| self.freshness(entry, expiry, now) == Freshness::Expired);
        let expired = expired.map(|(key, _)| key).collect();
        for (&key, entry) in projects.iter() {
            let is_due = entry.fetched_at.is_none_or(|at| {
                entry.project.is_some() && refresh_at.is_some_and(|age| now >= at + age)
            });
            if is_due && self.want(key) {
                entry.is_wanted.store(true, Relaxed);
            }
        }
        expired
    }

    pub fn global(&self) -> Option<Arc<Global>> {
        self.global.load_full()
    }

    pub fn set_global(&self, global: Global) {
        self.global.store(Some(Arc::new(global)));
        self.changed.notify_waiters();
    }

    pub fn local(&self) -> Arc<LocalRules> {
        self.local.load_full()
    }

    pub fn set_local(&self, rules: LocalRules) {
        self.local.store(Arc::new(rules));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_config_in_use_outlives_its_grace_and_an_idle_one_does_not() {
        let start = Instant::now();
        let secs = Duration::from_secs;
        let key = "a".repeat(32).parse().unwrap();
        for (case, uses, want) in [
            ("last fresh second", &[299][..], (true, 0)),
            ("stale", &[300], (true, 1)),
            ("grace used up", &[420], (false, 1)),
            (
                "asked for in time, and never answered",
                &[419, 9999],
                (true, 1),
            ),
            ("asked for too late", &[420, 421], (false, 1)),
        ] {
            let policies = Policies::new(
                true,
                Some(Expiry {
                    fresh_for: secs(300),
                    grace: secs(120),
                }),
            );
            policies.set_project(
                key,
                Some(Arc::new(Project::compile("{}").unwrap())),
                Some(start),
            );
            let mut last = ProjectState::Pending;
            for &at in uses {
                last = policies.project_state(key, start + secs(at));
            }
            let is_enabled = matches!(last, ProjectState::Enabled(_));
            assert_eq!((is_enabled, policies.wanted().len()), want, "{case}");
        }
    }
}
