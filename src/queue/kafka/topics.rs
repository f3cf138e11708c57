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
/// This leaves time for the broker to create the topics before the first append gives up.
const CREATE_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_secs(2);

/// Asks for the broker's own replication factor.
const DEFAULT_REPLICATION: TopicReplication<'static> = TopicReplication::Fixed(-1);

#[derive(Debug, thiserror::Error)]
enum EnsureTopicError {
    #[error("the brokers cannot be reached: {0}")]
    Unreachable(KafkaError),
    #[error(transparent)]
    Client(#[from] KafkaSetupError),
    #[error("{topics} cannot be created ({cause}); create them, or allow Baton to")]
    Missing { topics: String, cause: KafkaError },
}

/// Returns once every topic exists.
pub(super) async fn ensure_all(config: config::Kafka, producer: FutureProducer) {
    while let Err(error) = ensure(&config, &producer).await {
        log_rate_limited!(error, "Kafka's topics: {error}");
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

async fn ensure(config: &config::Kafka, producer: &FutureProducer) -> Result<(), EnsureTopicError> {
    let streams = Stream::ALL
        .into_iter()
        .filter(|&stream| stream != Stream::Waiting);
    let missing = missing_among(
        streams.map(|stream| topic_of(config, stream)).collect(),
        producer.clone(),
    )
    .await?;
    if missing.is_empty() {
        return Ok(());
    }
    let admin = client_config(config, &[], &[])
        .create()
        .map_err(KafkaSetupError::from)?;
    let Err(cause) = create(config, &admin, &missing).await else {
        return Ok(());
    };

    // Some brokers make a topic when it is asked for, though they let no client create one.
    let asking = client_config(config, &[], &[("allow.auto.create.topics", "true")])
        .create()
        .map_err(KafkaSetupError::from)?;
    let still_missing = missing_among(missing, asking).await?;
    if !still_missing.is_empty() {
        return Err(EnsureTopicError::Missing {
            topics: still_missing.join(", "),
            cause,
        });
    }
    tracing::warn!(
        "Baton cannot create Kafka's topics ({cause}), so they have the broker's number of partitions, and not `queue.kafka.partitions`"
    );
    Ok(())
}

async fn create(
    config: &config::Kafka,
    admin: &AdminClient<DefaultClientContext>,
    topics: &[String],
) -> Result<(), KafkaError> {
    let mut wanted = Vec::new();
    for topic in topics {
        let mut new = NewTopic::new(topic, config.partitions.max(1).into(), DEFAULT_REPLICATION);
        // Each node reads all marks when it starts, so they are not kept for long.
        if *topic == topic_of(config, Stream::Marks) {
            new = new
                .set("retention.ms", "21600000")
                .set("segment.ms", "3600000");
        }
        wanted.push(new);
    }
    let options = AdminOptions::new().request_timeout(Some(CREATE_TIMEOUT));
    for result in admin.create_topics(&wanted, &options).await? {
        match result {
            Ok(_) | Err((_, RDKafkaErrorCode::TopicAlreadyExists)) => {}
            Err((_, code)) => return Err(KafkaError::AdminOp(code)),
        }
    }
    Ok(())
}

async fn missing_among(
    topics: Vec<String>,
    producer: FutureProducer,
) -> Result<Vec<String>, EnsureTopicError> {
    blocking::spawn(move || {
        let mut missing = Vec::new();
        for topic in topics {
            let metadata = producer
                .client()
                .fetch_metadata(Some(&topic), TIMEOUT)
                .map_err(EnsureTopicError::Unreachable)?;
            let exists = metadata
                .topics()
                .iter()
                .any(|found| found.error().is_none() && !found.partitions().is_empty());
            if !exists {
                missing.push(topic);
            }
        }
        Ok(missing)
    })
    .await
}
