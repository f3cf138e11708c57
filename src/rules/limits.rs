//! Rate limits: learned from a backend's answers, or given as quotas of zero.

use std::fmt;
use std::time::{Duration, SystemTime};

use serde::Deserialize;

use crate::protocol::{Category, Fate, Item, ItemKind, Outcome, Quantities};

/// How long a client is told to stay away from a quota of zero.
const QUOTA_PAUSE: Duration = Duration::from_secs(60);
const LONGEST_LIMIT: Duration = Duration::from_secs(31 * 86_400);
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

fn parse_seconds(text: &str) -> Option<Duration> {
    let seconds = text
        .trim()
        .parse::<f64>()
        .ok()
        .filter(|seconds| *seconds >= 0.0)?;
    Some(Duration::from_secs(seconds.ceil() as u64).min(LONGEST_LIMIT))
}

/// Reads `Retry-After`, which is a number of seconds or a date.
pub(crate) fn parse_retry_after(text: &str, now: SystemTime) -> Option<SystemTime> {
    if let Some(pause) = parse_seconds(text) {
        return Some(now + pause);
    }
    let date = chrono::DateTime::parse_from_rfc2822(text).ok()?;
    Some(SystemTime::from(date).min(now + LONGEST_LIMIT))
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

    fn seconds_left(&self, now: SystemTime) -> u64 {
        self.until
            .duration_since(now)
            .map_or(0, |left| left.as_secs_f64().ceil() as u64)
    }

    fn parse(entry: &str, now: SystemTime) -> Option<Self> {
        let mut parts = entry.trim().split(':');
        let length = parse_seconds(parts.next()?)?;
        let mut part = || parts.next().unwrap_or_default();
        let mut categories = mask(part().split(';'));
        // Transactions are billed as spans, so a limit on either stops both.
        let tracing = bit(Category::Transaction) | bit(Category::Span);
        if categories & tracing != 0 {
            categories |= tracing;
        }
        let scope = match part() {
            "organization" => Scope::Organization,
            "project" => Scope::Project,
            _ => Scope::Key,
        };
        let reason = label(part());
        let namespaces = part().split(';').filter_map(label).take(16).collect();
        Some(Self {
            categories,
            scope,
            reason,
            namespaces,
            until: now + length,
            length,
            is_bare: false,
        })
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
    /// Reads `X-Sentry-Rate-Limits`.
    pub fn parse(header: &str, now: SystemTime) -> Self {
        let mut limits = Self::default();
        for limit in header
            .split(',')
            .filter_map(|entry| RateLimit::parse(entry, now))
        {
            limits.add(limit);
        }
        limits.prune(now);
        limits
    }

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

    /// Takes the limited items out of `items`.
    pub fn enforce(&self, items: &mut Vec<Item>) -> Enforcement {
        let mut enforcement = Enforcement::default();
        if self.is_empty() {
            return enforcement;
        }
        let mut check = |categories: &[Category]| {
            let limits = categories
                .iter()
                .flat_map(|&category| self.covering(category));
            for limit in limits.filter(|limit| limit.namespaces.is_empty()) {
                enforcement.applied.add(limit.clone());
            }
            self.longest(categories.iter().copied())
        };
        let event = items
            .iter()
            .find(|item| item.kind().is_event())
            .map(|item| deciding_categories(item, true));
        let event = event.or_else(|| {
            items
                .iter()
                .any(|item| item.kind().is_crash())
                .then(|| vec![Category::Error])
        });
        let event_limit = event.as_deref().and_then(&mut check);

        let mut limited = Vec::<(&RateLimit, Vec<Item>)>::new();
        for mut item in std::mem::take(items) {
            let shared = event_limit.filter(|_| item.kind().is_event_bound());
            match shared.or_else(|| check(&deciding_categories(&item, event.is_some()))) {
                None => items.push(item),
                // The file is the event, which is not limited; the last hop reads it, then drops it.
                Some(_) if shared.is_none() && item.kind().is_crash() => {
                    item.set_header("rate_limited", crate::json::NewValue::Bool(true));
                    items.push(item);
                }
                Some(limit) => match limited.iter_mut().find(|(known, _)| *known == limit) {
                    Some((_, group)) => group.push(item),
                    None => limited.push((limit, vec![item])),
                },
            }
        }
        if items
            .iter()
            .any(|item| matches!(item.kind(), ItemKind::Statsd | ItemKind::MetricBuckets))
        {
            for limit in self.covering(Category::MetricBucket) {
                enforcement.applied.add(limit.clone());
            }
        }
        enforcement.limited = limited
            .into_iter()
            .map(|(limit, group)| (limit.clone(), group))
            .collect();
        enforcement
    }

    /// The value of `Retry-After`.
    pub fn retry_after(&self, now: SystemTime) -> u64 {
        self.0
            .iter()
            .map(|limit| limit.seconds_left(now))
            .max()
            .unwrap_or(0)
    }

    /// The value of `X-Sentry-Rate-Limits`.
    pub fn header(&self, now: SystemTime) -> String {
        self.0
            .iter()
            .map(|limit| Entry(limit, now).to_string())
            .collect::<Vec<_>>()
            .join(", ")
    }
}

/// The categories of which a limit on any removes the item.
fn deciding_categories(item: &Item, has_event: bool) -> Vec<Category> {
    let own = |quantities: Quantities| {
        quantities
            .iter()
            .map(|(category, _)| category)
            .collect::<Vec<_>>()
    };
    match item.kind() {
        ItemKind::Transaction => vec![Category::Transaction],
        ItemKind::Profile if !has_event => own(item.quantities().and(Category::Transaction, 1)),
        ItemKind::TraceAttachment if item.headers().member("span_id").is_some() => {
            own(item.quantities().and(Category::Span, 1))
        }
        _ => own(item.quantities()),
    }
}

#[derive(Debug, Default)]
pub(crate) struct Enforcement {
    /// The items that were removed, under the limit that removed them.
    pub limited: Vec<(RateLimit, Vec<Item>)>,
    /// The limits that the sender should hear of.
    pub applied: RateLimits,
}

struct Entry<'a>(&'a RateLimit, SystemTime);

impl fmt::Display for Entry<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(limit, now) = *self;
        let known = Category::ALL
            .iter()
            .filter(|&&category| limit.categories & bit(category) != 0)
            .map(|c| c.name());
        let others = PROFILE_HOURS.into_iter().chain([("unknown", UNKNOWN)]);
        let names: Vec<_> = known
            .chain(
                others
                    .filter(|(_, bit)| limit.categories & bit != 0)
                    .map(|(name, _)| name),
            )
            .collect();
        let scope = ["organization", "project", "key", "key"][limit.scope as usize];
        write!(
            formatter,
            "{}:{}:{scope}",
            limit.seconds_left(now),
            names.join(";")
        )?;
        match (
            limit.reason.as_deref().unwrap_or_default(),
            limit.namespaces.join(";").as_str(),
        ) {
            ("", "") => Ok(()),
            (reason, "") => write!(formatter, ":{reason}"),
            (reason, namespaces) => write!(formatter, ":{reason}:{namespaces}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

    #[test]
    fn headers_are_read_and_written() {
        for (header, want) in [
            (
                "59.1:span:project:why, x:error, 2:warp, 9::organization",
                "60:transaction;span:project:why, 2:unknown:key, 9::organization",
            ),
            ("1:error:key:a,5:error:key:b,3:error:key:c", "5:error:key:b"),
            (
                "30:metric_bucket:project::custom;spans",
                "30:metric_bucket:project::custom;spans",
            ),
            ("1e99:error", "2678400:error:key"),
            ("0:error", ""),
        ] {
            assert_eq!(
                RateLimits::parse(header, UNIX_EPOCH).header(UNIX_EPOCH),
                want
            );
        }
        let bare = RateLimits::bare(Duration::from_secs(7), UNIX_EPOCH);
        assert_eq!(bare.header(UNIX_EPOCH), "7::key:generic");
    }

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let want = Some(UNIX_EPOCH + Duration::from_secs(9));
        let read = ["9", "Thu, 01 Jan 1970 00:00:09 GMT", "soon"]
            .map(|text| parse_retry_after(text, UNIX_EPOCH));
        assert_eq!(read, [want, want, None]);
    }

    #[test]
    fn a_limit_takes_what_depends_on_the_limited() {
        let dump =
            || Item::new("attachment", "MDMP").with_header("attachment_type", "event.minidump");
        let items = |names: &[&str]| {
            names
                .iter()
                .map(|&name| {
                    if name == "dump" {
                        dump()
                    } else {
                        Item::new(name, "x")
                    }
                })
                .collect()
        };
        for (header, sent, want) in [
            (
                "9:error",
                &["event", "attachment", "session"][..],
                &["session"][..],
            ),
            ("9:error", &["attachment"], &["attachment"]),
            ("9:error", &["dump", "attachment"], &[]),
            ("9:attachment", &["dump", "attachment"], &["attachment"]),
            ("9:transaction", &["profile"], &[]),
            ("9:log_byte", &["log", "event"], &["event"]),
            (
                "9:",
                &["client_report", "hologram", "check_in"],
                &["client_report", "hologram"],
            ),
        ] {
            let mut kept: Vec<Item> = items(sent);
            RateLimits::parse(header, UNIX_EPOCH).enforce(&mut kept);
            assert_eq!(
                kept.iter().map(Item::type_name).collect::<Vec<_>>(),
                want,
                "{header} {sent:?}"
            );
        }
    }

    #[test]
    fn only_a_zero_quota_in_scope_limits() {
        let quotas: Vec<Quota> = serde_json::from_str(
            r#"[{"limit": 5}, {"limit": 0, "scope": "project", "scopeId": "7"},
                {"limit": 0, "scope": "project", "scopeId": "42", "categories": ["error"], "reasonCode": "off"}]"#,
        )
        .unwrap();
        let mut limits = RateLimits::default();
        limits.add_quotas(
            &quotas,
            Scoping {
                project_id: Some(42),
                ..Scoping::default()
            },
            UNIX_EPOCH,
        );
        assert_eq!(limits.header(UNIX_EPOCH), "60:error:project:off");
    }
}
