//! The queue on Kafka: a topic for each stream, and a consumer group for each of its readers.

mod client;
mod inbox;
mod member;
mod topics;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{DeliveryFuture, FutureProducer, FutureRecord, Producer as _};

use self::client::{KafkaSetupError, client_config, topic_of};
use self::inbox::KafkaInbox;
use self::member::GroupMember;
use super::backend::QueueBackend;
use super::{
    AppendError, AppendKind, Confirmation, Inbox, NoRoom, Record, Store, Stream, Unconfirmed,
};
use crate::config;
use crate::log_limit::log_rate_limited;
use crate::stream::{Consumer, Error};

/// How long an append may take before the sender gets 503.
const APPEND_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Kafka {
    config: config::Kafka,
    producer: Mutex<FutureProducer>,
    failed_at: Arc<Mutex<Option<Instant>>>,
}

fn new_producer(config: &config::Kafka) -> Result<FutureProducer, KafkaSetupError> {
    let timeout = APPEND_TIMEOUT.as_millis().to_string();
    let defaults = [
        ("message.timeout.ms", timeout.as_str()),
        ("linger.ms", "2"),
        ("queue.buffering.max.kbytes", "65536"),
    ];
    let fixed = [("acks", "all"), ("enable.idempotence", "true")];
    Ok(client_config(config, &defaults, &fixed).create()?)
}

impl Kafka {
    /// Returns at once; the brokers may come later.
    pub fn connect(config: &config::Kafka) -> Result<Self, KafkaSetupError> {
        let producer = new_producer(config)?;
        tokio::spawn(topics::ensure_all(config.clone(), producer.clone()));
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
            *producer = new_producer(&self.config)
                .map_err(|error| AppendError::Failed(error.to_string()))?;
        }
        Ok(producer.clone())
    }
}

/// Returns the key of a record that must share a partition with others.
fn partition_key(stream: Stream, record: &Record) -> Option<Vec<u8>> {
    match (stream, record.monitor) {
        // One consumer must see all buckets of a project to merge them.
        (Stream::Buckets, _) => Some(record.sender.key.as_str().into()),
        (Stream::Held, _) => record.trace_id.map(|id| id.into_bytes().into()),
        // Only one partition keeps an order.
        (_, Some(monitor)) => Some(monitor.to_le_bytes().into()),
        (_, None) => None,
    }
}

fn append_error(error: &KafkaError) -> AppendError {
    match error.rdkafka_error_code() {
        Some(RDKafkaErrorCode::MessageSizeTooLarge) => AppendError::TooLarge,
        Some(RDKafkaErrorCode::QueueFull) => NoRoom::Full.into(),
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
    fn append(
        &self,
        records: &[(Stream, Record)],
        _: AppendKind,
    ) -> Result<Confirmation, AppendError> {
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
            let key = partition_key(*stream, record);
            let mut message = FutureRecord::<[u8], _>::to(&topic).payload(&payload);
            message.key = key.as_deref();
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

    fn inbox(&self, stream: Stream, reader: &str) -> Result<Box<dyn Inbox>, Error> {
        let member = GroupMember::join(&self.config, stream, reader)?;
        Ok(Box::new(KafkaInbox::new(member, stream)))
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
        cluster.create_topic("baton-urgent", 3, 1).unwrap();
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
        assert_eq!(
            kafka.append(&records, AppendKind::New).unwrap().await,
            Ok(())
        );
    }
}
