//! A bucket, and its JSON form.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, de};

use super::{BucketValue, MetricName, ParseError};
use crate::protocol::time;

/// The estimated memory of a bucket, apart from its name, tags and values.
const BUCKET_MEMORY_BYTES: usize = 88;
/// The estimated JSON size of a bucket, apart from its name, tags and values.
const BUCKET_JSON_BYTES: usize = 50;
/// The estimated JSON size of one value.
const VALUE_JSON_BYTES: usize = 8;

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
    /// Returns a bucket without tags.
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
        if let Some(value) = value.into()
            && let Some((key, value)) = clean_tag(key, value)
        {
            self.tags.insert(key, value);
        }
        self
    }

    /// Returns the estimated memory, in bytes.
    pub fn cost(&self) -> usize {
        BUCKET_MEMORY_BYTES + self.text_size() + self.value.cost()
    }

    fn text_size(&self) -> usize {
        let tag_sizes = self.tags.iter().map(|(key, value)| key.len() + value.len());
        self.name.as_str().len() + tag_sizes.sum::<usize>()
    }

    fn json_size(&self) -> usize {
        BUCKET_JSON_BYTES + self.text_size() + VALUE_JSON_BYTES * self.value.len()
    }

    /// Cuts a long list of values into buckets of about `max_bytes` of JSON.
    fn into_chunks(mut self, max_bytes: usize) -> Vec<Self> {
        if self.json_size() <= max_bytes {
            return vec![self];
        }
        // Each chunk repeats the tags. Its values take at least a quarter of their room, so that
        // the chunks together are at most five times the size of the bucket.
        let overhead = BUCKET_JSON_BYTES + self.text_size();
        let values_per_chunk =
            max_bytes.saturating_sub(overhead).max(overhead / 4) / VALUE_JSON_BYTES;
        let value = std::mem::replace(&mut self.value, BucketValue::Counter(0.0));
        let mut chunks = Vec::new();
        for value in value.into_chunks(values_per_chunk) {
            chunks.push(Self {
                value,
                ..self.clone()
            });
            // Only the first chunk counts the merges, so that they are not counted twice.
            self.metadata.merges = 0;
        }
        chunks
    }

    /// Packs buckets into batches of about `max_bytes` of JSON, splitting long lists of values.
    pub(crate) fn into_batches(buckets: Vec<Self>, max_bytes: usize) -> Vec<Vec<Self>> {
        let mut batches = Vec::<Vec<Self>>::new();
        let mut used = 0;
        for chunk in buckets
            .into_iter()
            .flat_map(|bucket| bucket.into_chunks(max_bytes))
        {
            let size = chunk.json_size();
            match batches.last_mut() {
                Some(batch) if used + size <= max_bytes => {
                    used += size;
                    batch.push(chunk);
                }
                _ => {
                    used = size;
                    batches.push(vec![chunk]);
                }
            }
        }
        batches
    }
}

/// Removes control characters from a tag's value. Returns `None` if the key has an ASCII one.
pub(super) fn clean_tag(key: &str, value: &str) -> Option<(String, String)> {
    if key.contains(|c: char| c.is_ascii_control()) {
        return None;
    }
    Some((key.to_owned(), value.replace(char::is_control, "")))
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
    match seconds {
        Some(seconds) if seconds >= 0.0 => Ok(seconds as u64),
        _ => Err(de::Error::custom(ParseError::Timestamp)),
    }
}
