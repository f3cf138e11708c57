//! The queue on Kafka: a topic for each stream, and a consumer group for each of its readers.
//!
//! A rebalance is not answered inside librdkafka's callback. It is handed to the processor, which
//! finishes and commits its work first, and only then are the partitions let go.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer as _, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{DeliveryFuture, FutureProducer, FutureRecord, Producer as _};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientConfig, ClientContext, Message as _, Offset, TopicPartitionList};
use tokio::time::{Interval, MissedTickBehavior};

use super::{AppendError, Backend, Confirmation, Record, Store, Stream, Unconfirmed};
use crate::config;
use crate::ledger::log_sparingly;
use crate::protocol::time;
use crate::stream::{Consumer, Error, Event, Message, Offsets, Partition, Topic};

/// How long an append may take before the sender gets 503.
const APPEND_TIMEOUT: Duration = Duration::from_secs(5);
/// A consumer is polled this often even when paused, so that it stays in its group.
const TICK: Duration = Duration::from_millis(200);

pub(crate) struct Kafka {
    config: config::Kafka,
    producer: FutureProducer,
    failed_at: Arc<Mutex<Option<Instant>>>,
}

/// The operator's properties lie over `defaults`, and under what the promise of a 200 rests on.
fn client_config(config: &config::Kafka, defaults: &[(&str, &str)], fixed: &[(&str, &str)]) -> ClientConfig {
    let brokers = [("bootstrap.servers", config.brokers.as_deref().unwrap_or_default()), ("client.id", "baton")];
    let own = config.properties.iter().map(|(key, value)| (key.as_str(), value.0.as_str()));
    let all = brokers.into_iter().chain(defaults.iter().copied()).chain(own).chain(fixed.iter().copied());
    all.map(|(key, value)| (key.to_owned(), value.to_owned())).collect()
}

fn topic_of(config: &config::Kafka, stream: Stream) -> String {
    format!("{}-{}", config.topic, stream.name())
}

/// A property's value may be a password, so it is left out.
fn describe(error: KafkaError) -> String {
    match error {
        KafkaError::ClientConfig(_, problem, key, _) => format!("queue.kafka.properties: {key}: {problem}"),
        other => other.to_string(),
    }
}

impl Kafka {
    /// Returns at once; the brokers may come later.
    pub fn connect(config: &config::Kafka) -> anyhow::Result<Self> {
        let timeout = APPEND_TIMEOUT.as_millis().to_string();
        let defaults =
            [("message.timeout.ms", timeout.as_str()), ("linger.ms", "2"), ("queue.buffering.max.kbytes", "65536")];
        let producer = client_config(config, &defaults, &[("acks", "all"), ("enable.idempotence", "true")]).create();
        let producer: FutureProducer = producer.map_err(|error| anyhow::anyhow!(describe(error)))?;
        tokio::spawn(ensure_topics(config.clone(), producer.clone()));
        Ok(Self { config: config.clone(), producer, failed_at: Arc::default() })
    }
}

async fn ensure_topics(config: config::Kafka, producer: FutureProducer) {
    for stream in Stream::ALL.into_iter().filter(|stream| *stream != Stream::Waiting) {
        let topic = topic_of(&config, stream);
        while let Err(problem) = ensure_topic(&config, &producer, &topic).await {
            log_sparingly!(error, "Kafka topic {topic}: {problem}");
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    }
}

async fn ensure_topic(config: &config::Kafka, producer: &FutureProducer, topic: &str) -> Result<(), String> {
    let (producer, name) = (producer.clone(), topic.to_owned());
    let look = move || {
        let metadata = producer.client().fetch_metadata(Some(&name), APPEND_TIMEOUT)?;
        Ok(metadata.topics().iter().any(|topic| topic.error().is_none() && !topic.partitions().is_empty()))
    };
    let exists: Result<_, KafkaError> = tokio::task::spawn_blocking(look).await.map_err(|error| error.to_string())?;
    if exists.map_err(|error| format!("the brokers cannot be reached: {error}"))? {
        return Ok(());
    }
    let admin: AdminClient<DefaultClientContext> = client_config(config, &[], &[]).create().map_err(describe)?;
    // A factor of -1 is the broker's default.
    let wanted = [NewTopic::new(topic, config.partitions.max(1).into(), TopicReplication::Fixed(-1))];
    let results = admin
        .create_topics(&wanted, &AdminOptions::new().request_timeout(Some(APPEND_TIMEOUT)))
        .await
        .map_err(describe)?;
    match results.into_iter().find_map(Result::err) {
        None | Some((_, RDKafkaErrorCode::TopicAlreadyExists)) => Ok(()),
        Some((_, code)) => Err(format!("it is missing, and cannot be created ({code}); create it, or allow Baton to")),
    }
}

fn append_error(error: &KafkaError) -> AppendError {
    match error.rdkafka_error_code() {
        Some(RDKafkaErrorCode::MessageSizeTooLarge) => AppendError::TooLarge,
        Some(RDKafkaErrorCode::QueueFull) => AppendError::Full,
        _ => AppendError::Failed(error.to_string()),
    }
}

async fn acknowledged(delivery: Result<DeliveryFuture, AppendError>) -> Result<(), AppendError> {
    let report = delivery?.await.map_err(|_| AppendError::Failed("the producer has stopped".into()))?;
    report.map(drop).map_err(|(error, _)| append_error(&error))
}

impl Backend for Kafka {
    fn append(&self, records: &[(Stream, Record)], _: bool) -> Result<Confirmation, AppendError> {
        let mut payloads: Vec<_> = records.iter().map(|(_, record)| record.encode()).enumerate().collect();
        // The largest goes first, so that a 413 leaves no part of its envelope behind.
        payloads.sort_by_key(|(_, payload)| std::cmp::Reverse(payload.len()));
        let mut deliveries = Vec::new();
        for (position, payload) in payloads {
            let (stream, record) = &records[position];
            let topic = topic_of(&self.config, *stream);
            let message = FutureRecord::<str, _>::to(&topic).payload(&payload);
            // One consumer must see all buckets of a project to merge them.
            let message = if *stream == Stream::Buckets { message.key(record.sender.key.as_str()) } else { message };
            match self.producer.send_result(message).map_err(|(error, _)| append_error(&error)) {
                Err(error) if deliveries.is_empty() => return Err(error),
                delivery => deliveries.push((position, delivery)),
            }
        }
        let failed_at = self.failed_at.clone();
        Ok(Box::pin(async move {
            let mut failure = None;
            for (position, delivery) in deliveries {
                if let Err(error) = acknowledged(delivery).await {
                    log_sparingly!(error, "Kafka did not take a record: {error}");
                    *failed_at.lock() = matches!(error, AppendError::Failed(_)).then(Instant::now);
                    failure.get_or_insert(Unconfirmed { error, lost: Vec::new() }).lost.push(position);
                }
            }
            failure.map_or(Ok(()), Err)
        }))
    }

    fn consumer(&self, stream: Stream, reader: &str) -> Result<Box<dyn Consumer<Bytes>>, Error> {
        let topic = topic_of(&self.config, stream);
        let (group, waker) = (format!("{topic}-{reader}"), Arc::new(AtomicWaker::new()));
        let defaults = [
            ("auto.commit.interval.ms", "500"),
            ("queued.max.messages.kbytes", "4096"),
            ("topic.metadata.refresh.interval.ms", "5000"),
            ("fetch.wait.max.ms", "100"),
            ("fetch.queue.backoff.ms", "20"),
        ];
        let fixed = [
            ("group.id", group.as_str()),
            ("auto.offset.reset", "earliest"),
            // Only offsets that a strategy has committed are stored, and only stored ones reach the broker.
            ("enable.auto.offset.store", "false"),
            ("enable.auto.commit", "true"),
            ("partition.assignment.strategy", "range,roundrobin"),
        ];
        let created = client_config(&self.config, &defaults, &fixed).create_with_context(Rebalances::default());
        let (mut client, wakes): (BaseConsumer<Rebalances>, _) = (created.map_err(describe)?, waker.clone());
        client.set_nonempty_callback(move || wakes.wake());
        client.subscribe(&[&topic])?;
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (client, topic) = (Arc::new(client), Topic::new(&topic));
        Ok(Box::new(GroupMember {
            client,
            topic,
            waker,
            tick,
            fetched: VecDeque::new(),
            is_paused: false,
            is_fetching: true,
        }))
    }

    fn fault(&self) -> Option<AppendError> {
        // It lapses by itself: an unready node gets no traffic that could show the brokers to be back.
        self.failed_at
            .lock()
            .filter(|at| at.elapsed() < APPEND_TIMEOUT)
            .map(|_| AppendError::Failed("Kafka did not take the last record".into()))
    }

    fn local(&self) -> Option<&Arc<Store>> {
        None
    }
}

#[derive(Default)]
struct Rebalances {
    /// New partitions, or `None` for a revocation.
    pending: Mutex<VecDeque<Option<TopicPartitionList>>>,
    /// No processor is left to answer.
    is_closing: AtomicBool,
}

impl ClientContext for Rebalances {
    fn error(&self, _: KafkaError, reason: &str) {
        log_sparingly!(warn, "Kafka: {}", reason.split(" (after ").next().unwrap_or(reason));
    }
}

impl ConsumerContext for Rebalances {
    fn rebalance(&self, client: &BaseConsumer<Self>, code: RDKafkaRespErr, partitions: &mut TopicPartitionList) {
        if self.is_closing.load(Relaxed) {
            let _ = client.unassign();
        } else {
            self.pending
                .lock()
                .push_back((code == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS).then(|| partitions.clone()));
        }
    }
}

struct GroupMember {
    client: Arc<BaseConsumer<Rebalances>>,
    topic: Topic,
    waker: Arc<AtomicWaker>,
    tick: Interval,
    /// Taken from the client, and not yet given to the processor.
    fetched: VecDeque<Message<Bytes>>,
    is_paused: bool,
    /// Pausing the client discards what it has fetched, so that is left until a pause has lasted.
    is_fetching: bool,
}

impl GroupMember {
    fn set_fetching(&mut self, is_fetching: bool) -> Result<(), KafkaError> {
        match (std::mem::replace(&mut self.is_fetching, is_fetching), is_fetching) {
            (true, false) => self.client.pause(&self.client.assignment()?),
            (false, true) => self.client.resume(&self.client.assignment()?),
            _ => Ok(()),
        }
    }

    fn fetch(&mut self) -> Result<(), KafkaError> {
        match self.client.poll(Duration::ZERO) {
            None => {}
            Some(Err(error @ KafkaError::MessageConsumptionFatal(_))) => return Err(error),
            Some(Err(error)) => log_sparingly!(warn, "Kafka topic {}: {error}", self.topic.as_str()),
            Some(Ok(message)) => {
                let (partition, offset) = (
                    Partition::new(self.topic.clone(), message.partition().cast_unsigned()),
                    message.offset().cast_unsigned(),
                );
                let timestamp = time::from_millis(message.timestamp().to_millis().unwrap_or(0).cast_unsigned());
                let payload = Bytes::copy_from_slice(message.payload().unwrap_or_default());
                self.fetched.push_back(Message::from_broker(payload, partition, offset..offset + 1, timestamp));
            }
        }
        Ok(())
    }
}

impl Consumer<Bytes> for GroupMember {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Event<Bytes>, Error>> {
        self.waker.register(context.waker());
        let mut has_ticked = false;
        while self.tick.poll_tick(context).is_ready() {
            has_ticked = true;
        }
        if has_ticked || !self.is_paused {
            self.set_fetching(!self.is_paused)?;
            if has_ticked || self.fetched.is_empty() {
                self.fetch()?;
            }
        }
        let Some(change) = self.client.context().pending.lock().pop_front() else {
            return self
                .fetched
                .pop_front_if(|_| !self.is_paused)
                .map_or(Poll::Pending, |message| Poll::Ready(Ok(Event::Message(message))));
        };
        self.fetched.clear();
        let Some(partitions) = change else { return Poll::Ready(Ok(Event::Revoked)) };
        self.client.assign(&partitions)?;
        // A pause outlasts the assignment in which it was made.
        self.is_fetching = false;
        let named = partitions
            .elements()
            .iter()
            .map(|one| Partition::new(self.topic.clone(), one.partition().cast_unsigned()))
            .collect();
        Poll::Ready(Ok(Event::Assigned(named)))
    }

    fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    fn commit(&mut self, offsets: &Offsets) -> Result<(), Error> {
        let mut list = TopicPartitionList::new();
        for (partition, offset) in offsets.iter() {
            list.add_partition_offset(
                partition.topic.as_str(),
                partition.index.cast_signed(),
                Offset::Offset(offset.cast_signed()),
            )?;
        }
        // It fails for a partition that was lost meanwhile, whose new owner repeats the work.
        let _ = self.client.store_offsets(&list);
        Ok(())
    }

    fn release(&mut self) {
        if let Err(error) = self.client.unassign() {
            log_sparingly!(warn, "Kafka topic {}: {error}", self.topic.as_str());
        }
    }
}

impl Drop for GroupMember {
    // Leaving the group commits and waits for the broker, which must not hold up other tasks.
    fn drop(&mut self) {
        self.client.context().is_closing.store(true, Relaxed);
        let client = self.client.clone();
        let leave = move || {
            let _ = client.unassign();
            // The last owner closes it, and that should be this thread.
            while Arc::strong_count(&client) > 1 {
                std::thread::yield_now();
            }
        };
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn_blocking(leave);
        }
    }
}
