//! The queue on Kafka: a topic for each stream, and a consumer group for each of its readers.

mod member;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use rdkafka::ClientConfig;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{DeliveryFuture, FutureProducer, FutureRecord, Producer as _};

use self::member::GroupMember;
use super::{AppendError, Confirmation, QueueBackend, Record, Store, Stream, Unconfirmed};
use crate::config;
use crate::ledger::log_rate_limited;
use crate::stream::{Consumer, Error};

/// How long an append may take before the sender gets 503.
const APPEND_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Kafka {
    config: config::Kafka,
    producer: Mutex<FutureProducer>,
    failed_at: Arc<Mutex<Option<Instant>>>,
}

/// The operator's properties lie over `defaults`, and under what the promise of a 200 rests on.
fn client_config(
    config: &config::Kafka,
    defaults: &[(&str, &str)],
    fixed: &[(&str, &str)],
) -> ClientConfig {
    let brokers = [
        (
            "bootstrap.servers",
            config.brokers.as_deref().unwrap_or_default(),
        ),
        ("client.id", "baton"),
    ];
    let own = config
        .properties
        .iter()
        .map(|(key, value)| (key.as_str(), value.0.as_str()));
    let all = brokers
        .into_iter()
        .chain(defaults.iter().copied())
        .chain(own)
        .chain(fixed.iter().copied());
    all.map(|(key, value)| (key.to_owned(), value.to_owned()))
        .collect()
}

fn topic_of(config: &config::Kafka, stream: Stream) -> String {
    format!("{}-{}", config.topic, stream.name())
}

/// A property's value may be a password, so it is left out.
fn describe(error: KafkaError) -> String {
    match error {
        KafkaError::ClientConfig(_, problem, key, _) => {
            format!("queue.kafka.properties: {key}: {problem}")
        }
        other => other.to_string(),
    }
}

fn new_producer(config: &config::Kafka) -> Result<FutureProducer, KafkaError> {
    let timeout = APPEND_TIMEOUT.as_millis().to_string();
    let defaults = [
        ("message.timeout.ms", timeout.as_str()),
        ("linger.ms", "2"),
        ("queue.buffering.max.kbytes", "65536"),
    ];
    client_config(
        config,
        &defaults,
        &[("acks", "all"), ("enable.idempotence", "true")],
    )
    .create()
}

impl Kafka {
    /// Returns at once; the brokers may come later.
    pub fn connect(config: &config::Kafka) -> anyhow::Result<Self> {
        let producer = new_producer(config).map_err(|error| anyhow::anyhow!(describe(error)))?;
        tokio::spawn(ensure_topics(config.clone(), producer.clone()));
        Ok(Self {
            config: config.clone(),
            producer: Mutex::new(producer),
            failed_at: Arc::default(),
        })
    }

    /// An idempotent producer that has met a fatal error refuses all from then on, so it is replaced.
    fn producer(&self) -> Result<FutureProducer, AppendError> {
        let mut producer = self.producer.lock();
        if let Some((_, cause)) = producer.client().fatal_error() {
            log_rate_limited!(
                error,
                "the Kafka producer has failed, and starts again: {cause}"
            );
            *producer =
                new_producer(&self.config).map_err(|error| AppendError::Failed(describe(error)))?;
        }
        Ok(producer.clone())
    }
}

async fn ensure_topics(config: config::Kafka, producer: FutureProducer) {
    for stream in Stream::ALL
        .into_iter()
        .filter(|stream| *stream != Stream::Waiting)
    {
        let topic = topic_of(&config, stream);
        while let Err(problem) = ensure_topic(&config, &producer, &topic).await {
            log_rate_limited!(error, "Kafka topic {topic}: {problem}");
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    }
}

async fn ensure_topic(
    config: &config::Kafka,
    producer: &FutureProducer,
    topic: &str,
) -> Result<(), String> {
    let producer = producer.clone();
    let name = topic.to_owned();
    let look = move || {
        let metadata = producer
            .client()
            .fetch_metadata(Some(&name), APPEND_TIMEOUT)?;
        Ok(metadata
            .topics()
            .iter()
            .any(|topic| topic.error().is_none() && !topic.partitions().is_empty()))
    };
    let exists: Result<_, KafkaError> = tokio::task::spawn_blocking(look)
        .await
        .map_err(|error| error.to_string())?;
    if exists.map_err(|error| format!("the brokers cannot be reached: {error}"))? {
        return Ok(());
    }
    let admin: AdminClient<DefaultClientContext> =
        client_config(config, &[], &[]).create().map_err(describe)?;
    // A factor of -1 is the broker's default.
    let wanted = [NewTopic::new(
        topic,
        config.partitions.max(1).into(),
        TopicReplication::Fixed(-1),
    )];
    let results = admin
        .create_topics(
            &wanted,
            &AdminOptions::new().request_timeout(Some(APPEND_TIMEOUT)),
        )
        .await
        .map_err(describe)?;
    match results.into_iter().find_map(Result::err) {
        None | Some((_, RDKafkaErrorCode::TopicAlreadyExists)) => Ok(()),
        Some((_, code)) => Err(format!(
            "it is missing, and cannot be created ({code}); create it, or allow Baton to"
        )),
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
    let report = delivery?
        .await
        .map_err(|_| AppendError::Failed("the producer has stopped".into()))?;
    report.map(drop).map_err(|(error, _)| append_error(&error))
}

impl QueueBackend for Kafka {
    fn append(&self, records: &[(Stream, Record)], _: bool) -> Result<Confirmation, AppendError> {
        let mut payloads: Vec<_> = records
            .iter()
            .map(|(_, record)| record.encode())
            .enumerate()
            .collect();
        // The largest goes first, so that a 413 leaves no part of its envelope behind.
        payloads.sort_by_key(|(_, payload)| std::cmp::Reverse(payload.len()));
        let producer = self.producer()?;
        let mut deliveries = Vec::new();
        for (position, payload) in payloads {
            let (stream, record) = &records[position];
            let topic = topic_of(&self.config, *stream);
            let message = FutureRecord::<str, _>::to(&topic).payload(&payload);
            // One consumer must see all buckets of a project to merge them.
            let message = if *stream == Stream::Buckets {
                message.key(record.sender.key.as_str())
            } else {
                message
            };
            match producer
                .send_result(message)
                .map_err(|(error, _)| append_error(&error))
            {
                Err(error) if deliveries.is_empty() => return Err(error),
                delivery => deliveries.push((position, delivery)),
            }
        }
        let failed_at = self.failed_at.clone();
        Ok(Box::pin(async move {
            let mut failure = None;
            for (position, delivery) in deliveries {
                if let Err(error) = acknowledged(delivery).await {
                    log_rate_limited!(error, "Kafka did not take a record: {error}");
                    *failed_at.lock() = matches!(error, AppendError::Failed(_)).then(Instant::now);
                    failure
                        .get_or_insert(Unconfirmed {
                            error,
                            lost: Vec::new(),
                        })
                        .lost
                        .push(position);
                }
            }
            failure.map_or(Ok(()), Err)
        }))
    }

    fn consumer(&self, stream: Stream, reader: &str) -> Result<Box<dyn Consumer<Bytes>>, Error> {
        Ok(Box::new(GroupMember::join(&self.config, stream, reader)?))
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

#[cfg(test)]
mod tests {
    use rdkafka::mocking::MockCluster;
    use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};

    use super::*;
    use crate::protocol::{ProjectKey, RequestMeta};

    #[tokio::test]
    async fn a_producer_that_has_failed_for_good_is_replaced() {
        let cluster = MockCluster::new(1).unwrap();
        cluster.request_errors(
            RDKafkaApiKey::InitProducerId,
            &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_CLUSTER_AUTHORIZATION_FAILED],
        );
        let kafka = Kafka::connect(&config::Kafka {
            brokers: Some(cluster.bootstrap_servers()),
            ..Default::default()
        })
        .unwrap();
        let sender = RequestMeta::anonymous(ProjectKey::NONE, None, std::time::SystemTime::now());
        let records = [(Stream::Urgent, Record::new(sender, Default::default(), ""))];

        let has_failed = async {
            while kafka.producer.lock().client().fatal_error().is_none() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(30), has_failed)
            .await
            .unwrap();
        assert_eq!(kafka.append(&records, true).unwrap().await, Ok(()));
    }
}
