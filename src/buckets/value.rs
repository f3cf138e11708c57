//! The values of a bucket, and how they merge.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

/// The values that a bucket has collected.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", content = "value")]
pub enum BucketValue {
    /// A sum.
    #[serde(rename = "c")]
    Counter(f64),
    /// Every value, in order of arrival.
    #[serde(rename = "d")]
    Distribution(Vec<f64>),
    /// The distinct values; see [`hash_set_member`].
    #[serde(rename = "s")]
    Set(BTreeSet<u32>),
    /// A summary of readings.
    #[serde(rename = "g")]
    Gauge(Gauge),
}

/// A summary of readings.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Gauge {
    /// The latest reading.
    pub last: f64,
    /// The least.
    pub min: f64,
    /// The greatest.
    pub max: f64,
    /// Their sum.
    pub sum: f64,
    /// How many there were.
    pub count: u64,
}

impl Gauge {
    /// Returns the summary of one reading.
    pub fn single(value: f64) -> Self {
        Self {
            last: value,
            min: value,
            max: value,
            sum: value,
            count: 1,
        }
    }
}

pub(super) fn saturating_sum(a: f64, b: f64) -> f64 {
    (a + b).clamp(f64::MIN, f64::MAX)
}

impl BucketValue {
    /// Adds the values of `other`. If it is of another type, nothing changes and it is handed back.
    pub fn merge(&mut self, other: Self) -> Result<(), Self> {
        match (self, other) {
            (Self::Counter(sum), Self::Counter(more)) => *sum = saturating_sum(*sum, more),
            (Self::Distribution(values), Self::Distribution(more)) => values.extend(more),
            (Self::Set(values), Self::Set(more)) => values.extend(more),
            (Self::Gauge(old), Self::Gauge(new)) => {
                *old = Gauge {
                    last: new.last,
                    min: old.min.min(new.min),
                    max: old.max.max(new.max),
                    sum: saturating_sum(old.sum, new.sum),
                    count: old.count.saturating_add(new.count),
                };
            }
            (_, other) => return Err(other),
        }
        Ok(())
    }

    /// Returns the number of values: 1 for a counter, 5 for a gauge.
    pub fn len(&self) -> usize {
        match self {
            Self::Counter(_) => 1,
            Self::Distribution(values) => values.len(),
            Self::Set(values) => values.len(),
            Self::Gauge(_) => 5,
        }
    }

    /// Returns whether this is a distribution or set without values.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns the estimated memory, in bytes.
    pub fn cost(&self) -> usize {
        48 + match self {
            Self::Counter(_) | Self::Gauge(_) => 0,
            Self::Distribution(values) => 8 * values.len(),
            Self::Set(values) => 4 * values.len(),
        }
    }

    /// Cuts a distribution or set into pieces of at most `size` values.
    pub(super) fn into_chunks(self, size: usize) -> Vec<Self> {
        match self {
            _ if self.len() <= size => vec![self],
            Self::Distribution(values) => values
                .chunks(size)
                .map(|chunk| Self::Distribution(chunk.to_vec()))
                .collect(),
            Self::Set(values) => {
                let values = Vec::from_iter(values);
                values
                    .chunks(size)
                    .map(|chunk| Self::Set(chunk.iter().copied().collect()))
                    .collect()
            }
            Self::Counter(_) | Self::Gauge(_) => vec![self],
        }
    }
}

/// Returns the number that stands for `text` in a set: its 32-bit FNV-1a hash.
pub fn hash_set_member(text: &str) -> u32 {
    text.bytes().fold(2_166_136_261, |hash, byte| {
        (hash ^ u32::from(byte)).wrapping_mul(16_777_619)
    })
}
