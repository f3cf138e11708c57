//! The bucket stream: merged in memory, and committed only once the merged buckets are queued.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::buckets::{Aggregator, Bucket, InsertError};
use crate::intake::Intake;
use crate::ledger::log_rate_limited;
use crate::protocol::{
    Category, Envelope, Item, ProjectKey, Quantities, RequestMeta, content_type, time,
};
use crate::queue::{Record, Stream};
use crate::stream::{CommitOffsets, Error, Produce, Reduce, Reducer, RunTask, Strategy};

const BATCH_ROUTE: &str = "api/0/relays/metrics/";

type Owner = (ProjectKey, Option<u64>);
type Owned = (Owner, Vec<Bucket>);

pub(super) fn chain(intake: Arc<Intake>, commit: CommitOffsets) -> impl Strategy<Record> + 'static {
    let config = &intake.config.aggregator;
    let window = Window {
        aggregator: Aggregator::new(
            config.bucket_interval.0.into(),
            config.max_total_bucket_bytes.0,
        ),
        interval: config.bucket_interval.get().max(Duration::from_secs(1)),
        delay: config.initial_delay.get(),
    };
    let read = |record: Record| {
        let buckets = serde_json::from_slice(&record.body).inspect_err(|error| {
            log_rate_limited!(error, "queued buckets cannot be read: {error}")
        });
        Ok((
            (record.sender.key, record.sender.project_id),
            buckets.unwrap_or_default(),
        ))
    };
    RunTask::new(
        read,
        Reduce::new(
            window,
            Produce::new(move |flushed| queue(intake.clone(), flushed), commit),
        ),
    )
}

struct Window {
    aggregator: Aggregator<Owner>,
    interval: Duration,
    delay: Duration,
}

impl Reducer<Owned> for Window {
    type Output = Vec<Owned>;

    fn add(&mut self, (owner, buckets): Owned) -> Result<(), Owned> {
        let mut buckets = buckets.into_iter();
        while let Some(bucket) = buckets.next() {
            match self.aggregator.insert(owner, bucket) {
                Ok(()) => {}
                Err(InsertError::Full(bucket)) => {
                    return Err((owner, [*bucket].into_iter().chain(buckets).collect()));
                }
                Err(error) => log_rate_limited!(warn, "dropped a bucket: {error}"),
            }
        }
        Ok(())
    }

    /// Until the current interval has ended, and late data has had its time.
    fn batch_time(&self) -> Duration {
        let elapsed = time::millis(SystemTime::now()) % self.interval.as_millis() as u64;
        self.interval - Duration::from_millis(elapsed) + self.delay
    }

    fn take(&mut self) -> Vec<Owned> {
        self.aggregator.flush()
    }
}

async fn queue(intake: Arc<Intake>, flushed: Vec<Owned>) -> Result<(), Error> {
    let config = &intake.config;
    let now = SystemTime::now();
    let mut records = Vec::new();
    // The next hop takes no item above its limit, which by default is far below `max_flush_bytes`.
    let max_bytes = config
        .aggregator
        .max_flush_bytes
        .0
        .min(config.limits.max_metric_buckets_size.0 / 4);
    let partitions = config
        .aggregator
        .flush_partitions
        .unwrap_or(64 * config.aggregator.bucket_interval.0.min(1000))
        .max(1);
    for ((key, project_id), buckets) in flushed {
        for batch in Bucket::into_batches(buckets, max_bytes) {
            let mut record = Record::new(
                RequestMeta::own(key, project_id, now),
                Quantities::of(Category::MetricBucket, batch.len()),
                "",
            );
            record.shard = Some(crc32c::crc32c(key.as_str().as_bytes()) % partitions);
            let body = if config.http.global_metrics {
                record.route = Some(BATCH_ROUTE.into());
                serde_json::to_vec(&serde_json::json!({"buckets": {key.as_str(): batch}}))?
            } else {
                let item = Item::new("metric_buckets", serde_json::to_vec(&batch)?)
                    .with_header("content_type", content_type::JSON);
                Envelope::of(vec![item]).to_vec()
            };
            records.push((Stream::Bulk, record.with_body(body, intake.encoding())));
        }
    }
    intake.queue.transfer(&records).await?;
    for (_, record) in records.iter() {
        intake.book_own(&record.quantities);
    }
    Ok(())
}
