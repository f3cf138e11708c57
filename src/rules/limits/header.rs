//! Reads and writes `X-Sentry-Rate-Limits` and `Retry-After`.

use std::fmt;
use std::time::{Duration, SystemTime};

use super::{PROFILE_HOURS, RateLimit, RateLimits, Scope, UNKNOWN, bit, label, mask};
use crate::protocol::Category;

const LONGEST_LIMIT: Duration = Duration::from_secs(31 * 86_400);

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
