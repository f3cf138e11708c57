//! Merges buckets of the same metric, tags and time.

use std::collections::BTreeMap;
use std::hash::Hash;

use indexmap::IndexMap;
use indexmap::map::Entry;

use super::{Bucket, BucketMetadata, BucketValue, MetricName};

/// What buckets must have in common to be merged.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Series {
    timestamp: u64,
    name: MetricName,
    tags: BTreeMap<String, String>,
}

/// Merges buckets within a limit of memory. `K` names whose they are, such as a project.
#[derive(Debug)]
pub struct Aggregator<K> {
    interval: u64,
    max_bytes: usize,
    bytes: usize,
    owners: IndexMap<K, IndexMap<Series, (BucketValue, BucketMetadata)>>,
}

/// Why an [`Aggregator`] hands a bucket back.
#[derive(Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum InsertError {
    /// There is no room until the next flush.
    #[error("the aggregator is full")]
    Full(Box<Bucket>),
    /// Its values are of another type than those it would merge with.
    #[error("the bucket's type differs from that of earlier ones with its name")]
    TypeMismatch(BucketValue),
}

impl<K: Hash + Eq> Aggregator<K> {
    /// Merges within spans of `interval` seconds, and holds about `max_bytes` by [`Bucket::cost`].
    pub fn new(interval: u64, max_bytes: usize) -> Self {
        Self {
            interval: interval.max(1),
            max_bytes,
            bytes: 0,
            owners: IndexMap::new(),
        }
    }

    /// Adds a bucket. An empty aggregator takes one of any size.
    pub fn insert(&mut self, owner: K, bucket: Bucket) -> Result<(), InsertError> {
        let cost = bucket.cost();
        if self.bytes > 0 && self.bytes.saturating_add(cost) > self.max_bytes {
            return Err(InsertError::Full(Box::new(bucket)));
        }
        let series = Series {
            timestamp: bucket.timestamp - bucket.timestamp % self.interval,
            name: bucket.name,
            tags: bucket.tags,
        };
        let owned = self.owners.entry(owner).or_default();
        match owned.entry(series) {
            Entry::Vacant(slot) => {
                slot.insert((bucket.value, bucket.metadata));
                self.bytes += cost;
            }
            Entry::Occupied(slot) => {
                let (value, metadata) = slot.into_mut();
                let before = value.cost();
                value
                    .merge(bucket.value)
                    .map_err(InsertError::TypeMismatch)?;
                metadata.merge(bucket.metadata);
                self.bytes += value.cost() - before;
            }
        }
        Ok(())
    }

    /// Returns the estimated memory of what is held.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Takes all buckets out, by owner, in order of first arrival.
    pub fn flush(&mut self) -> Vec<(K, Vec<Bucket>)> {
        let width = self.interval;
        let bucket = |(
            Series {
                timestamp,
                name,
                tags,
            },
            (value, metadata),
        )| Bucket {
            timestamp,
            width,
            name,
            value,
            tags,
            metadata,
        };
        self.bytes = 0;
        let owners = std::mem::take(&mut self.owners).into_iter();
        owners
            .map(|(owner, series)| (owner, series.into_iter().map(bucket).collect()))
            .collect()
    }
}
