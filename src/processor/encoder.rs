//! Turns what the pipeline has kept into records for the queue.

use std::borrow::Cow;

use indexmap::IndexMap;

use super::traces::encode_marks;
use crate::buckets::Bucket;
use crate::config::{Config, Mirror};
use crate::pipeline::{Mark, OwnedBucket, Part, Processed};
use crate::protocol::encoding::Encoding;
use crate::protocol::{Envelope, Item, Quantities, RequestMeta};
use crate::queue::{Record, Stream};

/// Buckets are stored in records of about this size, so that reading one takes little memory.
const BUCKET_RECORD_BYTES: usize = 256 << 10;

/// Where the kept items go next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    Delivery,
    /// They wait for their project's config. The local rules have been applied.
    WaitingAfterLocalRules,
    /// They wait for their project's config, and no rule has been applied.
    Waiting,
}

fn is_wanted_by(mirror: &Mirror, record: &Record) -> bool {
    let has_project = |ids: &Vec<u64>| record.sender.project_id.is_some_and(|id| ids.contains(&id));
    let has_category = |names: &Vec<String>| {
        let mut categories = record
            .quantities
            .iter()
            .map(|(category, _)| category.name());
        categories.any(|category| names.iter().any(|name| name == category))
    };
    mirror.projects.as_ref().is_none_or(has_project)
        && mirror.categories.as_ref().is_none_or(has_category)
}

/// Gives a record its envelope. If there is a `copy` of the first item for the mirrors, they get a
/// record of their own with that in its place.
pub(super) fn with_mirror_copy(
    record: Record,
    mut envelope: Envelope,
    copy: Option<Item>,
    encoding: Encoding,
) -> (Record, Option<Record>) {
    let mut record = record.with_envelope(&envelope, encoding);
    let Some((copy, first)) = copy.zip(envelope.items.first_mut()) else {
        return (record, None);
    };
    *first = copy;
    let for_mirrors = Record {
        destinations: record.destinations.drain(1..).collect(),
        ..record.clone()
    };
    (record, Some(for_mirrors.with_envelope(&envelope, encoding)))
}

pub(super) struct Encoder<'a> {
    pub config: &'a Config,
    pub sender: &'a RequestMeta,
    pub route: Route,
    pub encoding: Encoding,
    /// The records of the parts for mirrors, where those differ from the upstream's.
    pub copies: Vec<(Stream, Record)>,
}

impl Encoder<'_> {
    /// Returns the record of a part, and the names of the mirrors that get the part.
    pub fn record_of(
        &mut self,
        processed: &Processed,
        part: &mut Part,
    ) -> ((Stream, Record), Vec<String>) {
        let monitor = part.monitor();
        let mut envelope = processed.envelope_of(part);
        let mut record = Record::new(self.sender.clone(), Item::total(&envelope.items), "");
        record.event_id = envelope.event_id();
        record.monitor = monitor;
        record.hold = part.hold.take().map(Box::new);
        record.trace_id = record
            .hold
            .as_ref()
            .map(|hold| hold.trace_id)
            .or(part.trace_id);
        if self.route != Route::Delivery {
            record.has_passed_local_rules = self.route == Route::WaitingAfterLocalRules;
            return (
                (
                    Stream::Waiting,
                    record.with_envelope(&envelope, Encoding::Zstd),
                ),
                Vec::new(),
            );
        }

        let mut mirrors = Vec::new();
        for (mirror, &meets_condition) in self.config.destinations.iter().zip(&part.mirrors) {
            if meets_condition && is_wanted_by(mirror, &record) {
                mirrors.push(mirror.name.clone());
            }
        }
        record
            .destinations
            .extend(mirrors.iter().cloned().map(Cow::from));
        let copy = part.for_mirrors.take().filter(|_| !mirrors.is_empty());
        if let Some(hold) = &mut record.hold {
            hold.has_mirror_copy = copy.is_some();
            envelope.items.extend(copy);
            return (
                (Stream::Held, record.with_envelope(&envelope, self.encoding)),
                mirrors,
            );
        }
        let (record, copy) = with_mirror_copy(record, envelope, copy, self.encoding);
        self.copies.extend(copy.map(|copy| (copy.stream(), copy)));
        ((record.stream(), record), mirrors)
    }

    pub fn mark_record(&self, marks: &[Mark]) -> Option<(Stream, Record)> {
        marks.first()?;
        let sender = RequestMeta::anonymous(self.sender.key, None, self.sender.received_at);
        let body = encode_marks(marks.iter().map(|mark| mark.trace_id));
        Some((
            Stream::Marks,
            Record::new(sender, Quantities::default(), body),
        ))
    }

    pub fn bucket_records(&self, buckets: Vec<OwnedBucket>) -> Vec<(Stream, Record)> {
        let mut by_owner = IndexMap::<_, Vec<_>>::new();
        for owned in buckets {
            by_owner
                .entry((owned.key, owned.project_id))
                .or_default()
                .push(owned.bucket);
        }
        let mut records = Vec::new();
        for ((key, project_id), buckets) in by_owner {
            for batch in Bucket::into_batches(buckets, BUCKET_RECORD_BYTES) {
                let sender = RequestMeta::anonymous(key, project_id, self.sender.received_at);
                let body = serde_json::to_vec(&batch).unwrap_or_default();
                records.push((
                    Stream::Buckets,
                    Record::new(sender, Quantities::default(), body),
                ));
            }
        }
        records
    }
}
