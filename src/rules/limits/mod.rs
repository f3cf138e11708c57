//! Rate limits: learned from a backend's answers, or given as quotas of zero.

mod enforce;
mod header;
#[cfg(test)]
mod tests;

use std::time::{Duration, SystemTime};

use serde::Deserialize;

pub(crate) use self::header::parse_retry_after;
use crate::protocol::{Category, Fate, Outcome, Quantities};

/// How long a client is told to stay away from a quota of zero.
const QUOTA_PAUSE: Duration = Duration::from_secs(60);
const MAX_LIMITS: usize = 64;
/// Stands in a category mask for names that Baton does not know.
const UNKNOWN: u64 = 1 << 62;
/// Categories that no item counts as: the hours of continuous profiling, of backends and of user interfaces.
const PROFILE_HOURS: [(&str, u64); 2] = [
    ("profile_duration", 1 << 17),
    ("profile_duration_ui", 1 << 25),
];

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Scope {
    #[default]
    Organization,
    Project,
    Key,
    #[serde(other)]
    Unknown,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct RateLimit {
    /// One bit per category; none means all.
    categories: u64,
    scope: Scope,
    reason: Option<String>,
    /// The metric namespaces to which it is confined, if any.
    namespaces: Vec<String>,
    until: SystemTime,
    /// How long it was to last when it was announced.
    length: Duration,
    /// It stands for a 429 that named no limit.
    is_bare: bool,
}

fn bit(category: Category) -> u64 {
    1 << category as u8
}

fn mask<'a>(names: impl Iterator<Item = &'a str>) -> u64 {
    let other = |name| {
        PROFILE_HOURS
            .iter()
            .find(|(known, _)| *known == name)
            .map_or(UNKNOWN, |(_, bit)| *bit)
    };
    let bits = names
        .filter(|name| !name.is_empty())
        .map(|name| Category::from_name(name).map_or(other(name), bit));
    bits.fold(0, |mask, bit| mask | bit)
}

/// What is kept of a reason goes back out in a header.
fn label(text: &str) -> Option<String> {
    let plain = text
        .chars()
        .filter(|c| c.is_ascii_graphic() && !matches!(c, ',' | ':' | ';'));
    Some(plain.take(100).collect::<String>()).filter(|label| !label.is_empty())
}

impl RateLimit {
    pub fn outcome(&self) -> Outcome {
        Fate::RateLimited.because(self.reason.clone().unwrap_or_default())
    }

    pub fn until(&self) -> SystemTime {
        self.until
    }

    pub fn length(&self) -> Duration {
        self.length
    }
}

/// One entry of a config's `quotas`. Baton counts nothing, so only a limit of zero has an effect.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Quota {
    categories: Option<Vec<String>>,
    scope: Scope,
    scope_id: Option<String>,
    limit: Option<u64>,
    namespace: Option<String>,
    reason_code: Option<String>,
}

/// The numbers by which a quota's `scopeId` names whom it is for.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Scoping {
    pub organization_id: Option<u64>,
    pub project_id: Option<u64>,
    pub key_id: Option<u64>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct RateLimits(Vec<RateLimit>);

impl RateLimits {
    /// Returns the limit on everything that a 429 stands for if it names none.
    pub fn bare(length: Duration, now: SystemTime) -> Self {
        Self(vec![RateLimit {
            categories: 0,
            scope: Scope::Key,
            reason: Some("generic".into()),
            namespaces: Vec::new(),
            until: now + length,
            length,
            is_bare: true,
        }])
    }

    /// Keeps only the limits that a backend has named.
    #[must_use]
    pub fn named(mut self) -> Self {
        self.0.retain(|limit| !limit.is_bare);
        self
    }

    /// Keeps only the limits that were announced for at least `length`.
    #[must_use]
    pub fn lasting(mut self, length: Duration) -> Self {
        self.0.retain(|limit| limit.length >= length);
        self
    }

    /// Returns whether a limit may remove some item of an envelope that counts as `quantities`.
    pub fn may_affect(&self, quantities: &Quantities) -> bool {
        // A limit on either of these also removes a profile or a span's attachment.
        let has_dependent =
            quantities.has(Category::Profile) || quantities.has(Category::Attachment);
        let parents = [Category::Transaction, Category::Span];
        let own = quantities.iter().map(|(category, _)| category);
        self.longest(own).is_some() || (has_dependent && self.longest(parents).is_some())
    }

    pub fn add_quotas(&mut self, quotas: &[Quota], scoping: Scoping, now: SystemTime) {
        for quota in quotas.iter().filter(|quota| quota.limit == Some(0)) {
            let own_id = match quota.scope {
                Scope::Organization => scoping.organization_id,
                Scope::Project => scoping.project_id,
                Scope::Key => scoping.key_id,
                Scope::Unknown => continue,
            };
            if quota
                .scope_id
                .as_ref()
                .is_none_or(|id| id.parse().is_ok_and(|id| own_id == Some(id)))
            {
                self.add(RateLimit {
                    categories: mask(quota.categories.iter().flatten().map(String::as_str)),
                    scope: quota.scope,
                    reason: quota.reason_code.as_deref().and_then(label),
                    namespaces: quota
                        .namespace
                        .as_deref()
                        .and_then(label)
                        .into_iter()
                        .collect(),
                    until: now + QUOTA_PAUSE,
                    length: QUOTA_PAUSE,
                    is_bare: false,
                });
            }
        }
    }

    fn add(&mut self, limit: RateLimit) {
        let is_alike = |known: &RateLimit| {
            known.categories == limit.categories
                && known.scope == limit.scope
                && known.namespaces == limit.namespaces
                && known.is_bare == limit.is_bare
        };
        match self.0.iter().position(is_alike) {
            Some(known) if self.0[known].until < limit.until => self.0[known] = limit,
            None if self.0.len() < MAX_LIMITS => self.0.push(limit),
            _ => {}
        }
    }

    pub fn first(&self) -> Option<&RateLimit> {
        self.0.first()
    }

    pub fn merge(&mut self, other: Self) {
        for limit in other.0 {
            self.add(limit);
        }
    }

    pub fn prune(&mut self, now: SystemTime) {
        self.0.retain(|limit| limit.until > now);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn covering(&self, category: Category) -> impl Iterator<Item = &RateLimit> {
        let is_counted = category != Category::Other;
        self.0.iter().filter(move |limit| {
            is_counted && (limit.categories == 0 || limit.categories & bit(category) != 0)
        })
    }

    /// The longest limit on any of `categories`. Expired limits must have been pruned.
    pub fn longest(&self, categories: impl IntoIterator<Item = Category>) -> Option<&RateLimit> {
        let limits = categories
            .into_iter()
            .flat_map(|category| self.covering(category));
        limits
            .filter(|limit| limit.namespaces.is_empty())
            .max_by_key(|limit| limit.until)
    }

    /// Whether the backend takes no continuous profiles of this kind.
    pub fn stop_profiling(&self, is_ui: bool) -> bool {
        let chunks = if is_ui {
            Category::ProfileChunkUi
        } else {
            Category::ProfileChunk
        };
        let (_, hours) = PROFILE_HOURS[usize::from(is_ui)];
        self.longest([chunks]).is_some() || self.0.iter().any(|limit| limit.categories & hours != 0)
    }

    /// The longest limit on the buckets of a metric namespace.
    pub fn on_namespace(&self, namespace: &str) -> Option<&RateLimit> {
        let is_meant = |limit: &&RateLimit| {
            limit.namespaces.is_empty() || limit.namespaces.iter().any(|name| name == namespace)
        };
        let on_spans = self
            .longest([Category::Span])
            .filter(|_| namespace == "spans");
        self.covering(Category::MetricBucket)
            .filter(is_meant)
            .chain(on_spans)
            .max_by_key(|limit| limit.until)
    }
}
