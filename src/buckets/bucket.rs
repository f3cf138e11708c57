//! A bucket, and its JSON form.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, de};

use super::{BucketValue, MetricName, ParseError, statsd};
use crate::protocol::time;

/// The values of one metric, with one set of tags, in one span of time.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Bucket {
    /// The start of the span, in seconds since 1970.
    #[serde(deserialize_with = "read_timestamp")]
    pub timestamp: u64,
    /// The length of the span in seconds; 0 before aggregation.
    #[serde(default)]
    pub width: u64,
    /// The metric.
    pub name: MetricName,
    /// What was measured.
    #[serde(flatten)]
    pub value: BucketValue,
    /// Names and values, without control characters.
    #[serde(
        default,
        skip_serializing_if = "BTreeMap::is_empty",
        deserialize_with = "read_tags"
    )]
    pub tags: BTreeMap<String, String>,
    /// What relays have noted about the bucket.
    #[serde(default, skip_serializing_if = "BucketMetadata::is_default")]
    pub metadata: BucketMetadata,
}

/// What relays note about a [`Bucket`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BucketMetadata {
    /// How many buckets were merged into this one.
    pub merges: u32,
    /// When the first of them reached a relay, in seconds since 1970.
    pub received_at: Option<u64>,
}

impl Default for BucketMetadata {
    fn default() -> Self {
        Self {
            merges: 1,
            received_at: None,
        }
    }
}

impl BucketMetadata {
    fn is_default(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn received(at: u64) -> Self {
        Self {
            merges: 1,
            received_at: Some(at),
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.merges = self.merges.saturating_add(other.merges);
        self.received_at = self.received_at.into_iter().chain(other.received_at).min();
    }
}

impl Bucket {
    /// A bucket without tags.
    pub fn new(name: MetricName, value: BucketValue, timestamp: u64) -> Self {
        Self {
            timestamp,
            width: 0,
            name,
            value,
            tags: BTreeMap::new(),
            metadata: BucketMetadata::default(),
        }
    }

    /// Adds a tag, unless the value is missing.
    #[must_use]
    pub fn with_tag<'v>(mut self, key: &str, value: impl Into<Option<&'v str>>) -> Self {
        self.tags
            .extend(value.into().and_then(|value| clean_tag(key, value)));
        self
    }

    /// Reads one line such as `response_time@millisecond:36:49|d|#route:index|T1615889440`.
    /// Without a `T` part, the bucket's time is `now`.
    pub fn parse_statsd(line: &str, now: u64) -> Result<Self, ParseError> {
        statsd::parse(line, now)
    }

    /// The estimated memory, in bytes.
    pub fn cost(&self) -> usize {
        88 + self.text_size() + self.value.cost()
    }

    fn text_size(&self) -> usize {
        self.name.as_str().len()
            + self
                .tags
                .iter()
                .map(|(key, value)| key.len() + value.len())
                .sum::<usize>()
    }

    /// Packs buckets into batches of about `max_bytes` of JSON, splitting long lists of values.
    pub(crate) fn into_batches(buckets: Vec<Self>, max_bytes: usize) -> Vec<Vec<Self>> {
        let mut batches = Vec::<Vec<Self>>::new();
        let mut room = 0;
        for bucket in buckets {
            let mut next = Some(bucket);
            while let Some(mut bucket) = next.take() {
                let overhead = 50 + bucket.text_size();
                let is_splittable = matches!(
                    bucket.value,
                    BucketValue::Distribution(_) | BucketValue::Set(_)
                );
                if room < overhead + 8 * if is_splittable { 1 } else { bucket.value.len() } {
                    batches.push(Vec::new());
                    room = max_bytes;
                }
                let fitting = (room.saturating_sub(overhead) / 8).max(1);
                next = bucket.value.split_off(fitting).map(|value| Self {
                    value,
                    metadata: BucketMetadata {
                        merges: 0,
                        ..bucket.metadata
                    },
                    ..bucket.clone()
                });
                room = room.saturating_sub(overhead + 8 * bucket.value.len());
                if let Some(batch) = batches.last_mut() {
                    batch.push(bucket);
                }
            }
        }
        batches
    }
}

/// A key with a control character loses the tag; a value only loses the character.
pub(super) fn clean_tag(key: &str, value: &str) -> Option<(String, String)> {
    (!key.contains(|c: char| c.is_ascii_control()))
        .then(|| (key.to_owned(), value.replace(char::is_control, "")))
}

fn read_tags<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<BTreeMap<String, String>, D::Error> {
    let tags = BTreeMap::<String, String>::deserialize(deserializer)?;
    Ok(tags
        .iter()
        .filter_map(|(key, value)| clean_tag(key, value))
        .collect())
}

fn read_timestamp<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let value = serde_json::Value::deserialize(deserializer)?;
    let seconds = value
        .as_f64()
        .or_else(|| time::parse_zoned(value.as_str()?).map(time::seconds));
    seconds
        .filter(|seconds| *seconds >= 0.0)
        .map(|seconds| seconds as u64)
        .ok_or(de::Error::custom(ParseError::Timestamp))
}
