//! Merges the bucket stream in memory, and commits it only once the merged buckets are queued.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use tokio_util::sync::CancellationToken;

use super::DeliveryContext;
use crate::blocking;
use crate::buckets::{Aggregator, Bucket, InsertError};
use crate::config::Config;
use crate::log_limit::log_rate_limited;
use crate::protocol::encoding::Encoding;
use crate::protocol::{
    Category, Envelope, Item, ProjectKey, Quantities, RequestMeta, content_type, time,
};
use crate::queue::{INTERNAL, Record, Stream};
use crate::stream::{
    Commit, CommitOffsets, DeadLetters, Error, Partition, Processor, Produce, Reduce, Reducer,
    RunTask, Strategy, StrategyFactory,
};

const BATCH_ROUTE: &str = "api/0/relays/metrics/";

/// On stopping, the last flush gets this long.
const JOIN_TIMEOUT: Duration = Duration::from_secs(1);
const RESTART_PAUSE: Duration = Duration::from_secs(1);

/// A DSN key, and its project's id.
type Owner = (ProjectKey, Option<u64>);
type OwnedBuckets = (Owner, Vec<Bucket>);

/// Merges buckets until `stop`, and queues them for the upstream when their time is up. After a
/// failure it starts again from the last commit.
pub(crate) async fn aggregate(context: DeliveryContext, stop: CancellationToken) {
    while !stop.is_cancelled() {
        if let Err(error) = run_processor(&context, &stop).await {
            log_rate_limited!(
                error,
                stream = Stream::Buckets.name(),
                "reading the queue has failed, and starts again: {error}"
            );
            stop.run_until_cancelled(tokio::time::sleep(RESTART_PAUSE))
                .await;
        }
    }
}

async fn run_processor(context: &DeliveryContext, stop: &CancellationToken) -> Result<(), Error> {
    let consumer = context.queue.consumer(Stream::Buckets, INTERNAL)?;
    Processor::new(consumer, Chain(context.clone()), JOIN_TIMEOUT)
        .run(stop.cancelled())
        .await
}

struct Chain(DeliveryContext);

impl StrategyFactory<Bytes> for Chain {
    fn create_with_partitions(
        &mut self,
        commit: Commit,
        _: &[Partition],
    ) -> Box<dyn Strategy<Bytes>> {
        let context = self.0.clone();
        let flush = move |flushed| queue_flushed(context.clone(), flushed);
        let merge = Reduce::new(
            Window::new(&self.0.config.get()),
            Produce::new(flush, CommitOffsets::new(commit)),
        );

        let context = self.0.clone();
        let set_aside = move |bytes| keep_unreadable(context.clone(), bytes);
        let decode = |bytes: Bytes| Ok(read_buckets(&bytes).ok_or(bytes));
        Box::new(RunTask::new(decode, DeadLetters::new(set_aside, merge)))
    }
}

fn read_buckets(bytes: &Bytes) -> Option<OwnedBuckets> {
    let record = Record::decode(bytes).ok()?;
    let buckets = serde_json::from_slice(&record.body).ok()?;
    Some(((record.sender.key, record.sender.project_id), buckets))
}

async fn keep_unreadable(context: DeliveryContext, bytes: Bytes) -> Result<(), Error> {
    log_rate_limited!(
        error,
        stream = Stream::Buckets.name(),
        "a queue record cannot be read; it goes to the dead letters"
    );
    context
        .queue
        .dead_letter(Record::of_unreadable(bytes, context.now()))
        .await;
    Ok(())
}

struct Window {
    aggregator: Aggregator<Owner>,
    interval: Duration,
    delay: Duration,
}

impl Window {
    fn new(config: &Config) -> Self {
        let config = &config.aggregator;
        Self {
            aggregator: Aggregator::new(
                config.bucket_interval.0.into(),
                config.max_total_bucket_bytes.0,
            ),
            interval: config.bucket_interval.get().max(Duration::from_secs(1)),
            delay: config.initial_delay.get(),
        }
    }
}

impl Reducer<OwnedBuckets> for Window {
    type Output = Vec<OwnedBuckets>;

    fn add(&mut self, (owner, buckets): OwnedBuckets) -> Result<(), OwnedBuckets> {
        let mut buckets = buckets.into_iter();
        while let Some(bucket) = buckets.next() {
            match self.aggregator.insert(owner, bucket) {
                Ok(()) => {}
                Err(InsertError::Full(bucket)) => {
                    return Err((owner, [*bucket].into_iter().chain(buckets).collect()));
                }
                Err(error) => {
                    log_rate_limited!(warn, project = owner.1, "dropped a bucket: {error}")
                }
            }
        }
        Ok(())
    }

    /// A batch stays open until the current interval has ended, and late data has had its time.
    fn batch_time(&self) -> Duration {
        let elapsed = time::millis(SystemTime::now()) % self.interval.as_millis() as u64;
        self.interval - Duration::from_millis(elapsed) + self.delay
    }

    fn take(&mut self) -> Vec<OwnedBuckets> {
        self.aggregator.flush()
    }
}

async fn queue_flushed(context: DeliveryContext, flushed: Vec<OwnedBuckets>) -> Result<(), Error> {
    let config = context.config.get();
    let encoding = context.upstream.encoding(&config);
    let now = context.now();
    let size = flushed
        .iter()
        .flat_map(|(_, buckets)| buckets)
        .map(Bucket::cost)
        .sum();
    let records =
        blocking::offload(size, move || to_records(flushed, &config, encoding, now)).await?;

    context.queue.hand_over(&records).await?;
    for (_, record) in &records {
        context.ledger.receive_for_upstream(&record.quantities);
    }
    Ok(())
}

fn to_records(
    flushed: Vec<OwnedBuckets>,
    config: &Config,
    encoding: Encoding,
    now: SystemTime,
) -> serde_json::Result<Vec<(Stream, Record)>> {
    // The next hop takes no item above its limit, which by default is far below `max_flush_bytes`.
    let max_bytes = config
        .aggregator
        .max_flush_bytes
        .0
        .min(config.limits.max_metric_buckets_size.0 / 4);
    let default_partitions = 64 * config.aggregator.bucket_interval.0.min(1000);
    let partitions = config
        .aggregator
        .flush_partitions
        .unwrap_or(default_partitions)
        .max(1);

    let mut records = Vec::new();
    for ((key, project_id), buckets) in flushed {
        for batch in Bucket::into_batches(buckets, max_bytes) {
            let quantities = Quantities::of(Category::MetricBucket, batch.len());
            let mut record = Record::new(RequestMeta::own(key, project_id, now), quantities, "");
            record.shard = Some(crc32c::crc32c(key.as_str().as_bytes()) % partitions);
            let body = if config.http.global_metrics {
                record.route = Some(BATCH_ROUTE.into());
                serde_json::to_vec(&serde_json::json!({"buckets": {key.as_str(): batch}}))?
            } else {
                let item = Item::new("metric_buckets", serde_json::to_vec(&batch)?)
                    .with_header("content_type", content_type::JSON);
                Envelope::of(vec![item]).to_vec()
            };
            records.push((Stream::Bulk, record.with_body(body, encoding)));
        }
    }
    Ok(records)
}
