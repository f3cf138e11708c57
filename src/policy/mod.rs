//! The rules in force: a project's, the global ones and the operator's own, each compiled once.

mod global;
mod intern;
mod learned;
pub(crate) mod local;
mod project;
mod store;

use std::sync::{Arc, LazyLock};

pub(crate) use global::Global;
pub(crate) use learned::LearnedLimits;
pub(crate) use project::{Feature, Project};
pub(crate) use store::{Expiry, Lookup, Policies, ProjectState};

use self::local::RuleSet;
use crate::rules::{Condition, GenericFilters};
use crate::scrub::Scrubber;

/// All rules that govern one envelope. They do not change while the envelope is processed.
#[derive(Debug, Clone, Default)]
pub(crate) struct Policy {
    /// The project's config, or `None` in proxy mode.
    pub project: Option<Arc<Project>>,
    /// The project in which the envelope's trace began, if it is known and of the same organisation.
    pub root: Option<Arc<Project>>,
    pub global: Arc<Global>,
    pub local: Arc<RuleSet>,
}

impl Policy {
    pub fn project_id(&self) -> Option<u64> {
        self.project.as_ref()?.scoping.project_id
    }

    /// Returns the operator's scrubbers, and then the project's.
    pub fn scrubbers(&self) -> impl Iterator<Item = &Scrubber> + Clone {
        self.local
            .scrubbers
            .iter()
            .chain(self.project.iter().flat_map(|project| &project.scrubber))
            .map(|scrubber| &**scrubber)
    }

    /// Returns whether the client's address must not be written into payloads.
    pub fn hides_addresses(&self) -> bool {
        self.local.hides_addresses() || self.scrubbers().any(|scrubber| scrubber.scrubs_addresses)
    }

    /// Returns the upstream's generic filters that are in force, each with its id.
    ///
    /// One that reads a field from a root that Baton does not know is left to the next hop. Here the
    /// field would be missing, and under `not` that would drop everything.
    pub fn upstream_filters(&self) -> impl Iterator<Item = (&str, &Condition)> {
        static NONE: LazyLock<GenericFilters> = LazyLock::new(GenericFilters::default);

        let own = self
            .project
            .as_ref()
            .map_or(&*NONE, |project| &project.filters.generic);
        own.merged(&self.global.filters)
            .filter(|(_, condition)| condition.has_known_roots())
    }

    /// Returns whether the project has the feature. Without a project config, all are allowed.
    pub fn allows(&self, feature: Feature) -> bool {
        self.project
            .as_ref()
            .is_none_or(|project| project.has(feature))
    }
}
