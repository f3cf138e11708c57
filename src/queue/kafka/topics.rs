//! Creates the topics that are missing.

use std::time::Duration;

use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{FutureProducer, Producer as _};

use super::client::{KafkaSetupError, client_config, topic_of};
use crate::blocking;
use crate::config;
use crate::log_limit::log_rate_limited;
use crate::queue::Stream;

const TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_secs(2);

/// Asks for the broker's own replication factor.
const DEFAULT_REPLICATION: TopicReplication<'static> = TopicReplication::Fixed(-1);

#[derive(Debug, thiserror::Error)]
enum EnsureTopicError {
    #[error("the brokers cannot be reached: {0}")]
    Unreachable(KafkaError),
    #[error(transparent)]
    Client(#[from] KafkaSetupError),
    #[error("it is missing, and cannot be created ({0}); create it, or allow Baton to")]
    Missing(String),
}

/// Returns once every topic exists.
pub(super) async fn ensure_all(config: config::Kafka, producer: FutureProducer) {
    for stream in Stream::ALL {
        if stream == Stream::Waiting {
            continue;
        }
        let topic = topic_of(&config, stream);
        while let Err(error) = ensure(&config, &producer, &topic).await {
            log_rate_limited!(error, topic = topic, "Kafka topic {topic}: {error}");
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

async fn ensure(
    config: &config::Kafka,
    producer: &FutureProducer,
    topic: &str,
) -> Result<(), EnsureTopicError> {
    if exists(producer.clone(), topic.to_owned())
        .await
        .map_err(EnsureTopicError::Unreachable)?
    {
        return Ok(());
    }
    let admin: AdminClient<DefaultClientContext> = client_config(config, &[], &[])
        .create()
        .map_err(KafkaSetupError::from)?;
    let mut wanted = NewTopic::new(topic, config.partitions.max(1).into(), DEFAULT_REPLICATION);
    // Each node reads all marks when it starts, so they are not kept for long.
    if topic == topic_of(config, Stream::Marks) {
        wanted = wanted
            .set("retention.ms", "21600000")
            .set("segment.ms", "3600000");
    }
    let wanted = [wanted];
    let options = AdminOptions::new().request_timeout(Some(TIMEOUT));
    let results = admin.create_topics(&wanted, &options).await;
    let results = results.map_err(|error| EnsureTopicError::Missing(error.to_string()))?;
    match results.into_iter().find_map(Result::err) {
        None | Some((_, RDKafkaErrorCode::TopicAlreadyExists)) => Ok(()),
        Some((_, code)) => Err(EnsureTopicError::Missing(code.to_string())),
    }
}

async fn exists(producer: FutureProducer, topic: String) -> Result<bool, KafkaError> {
    blocking::spawn(move || {
        let metadata = producer.client().fetch_metadata(Some(&topic), TIMEOUT)?;
        let mut topics = metadata.topics().iter();
        Ok(topics.any(|topic| topic.error().is_none() && !topic.partitions().is_empty()))
    })
    .await
}
