//! What the producer, the consumers and the admin client have in common.

use rdkafka::ClientConfig;
use rdkafka::error::KafkaError;

use crate::config;
use crate::queue::Stream;

#[derive(Debug, thiserror::Error)]
pub(crate) enum KafkaSetupError {
    /// The property's value may be a password, so it is left out.
    #[error("queue.kafka.properties: {key}: {problem}")]
    Property { key: String, problem: String },
    #[error(transparent)]
    Other(KafkaError),
}

impl From<KafkaError> for KafkaSetupError {
    fn from(error: KafkaError) -> Self {
        match error {
            KafkaError::ClientConfig(_, problem, key, _) => Self::Property { key, problem },
            other => Self::Other(other),
        }
    }
}

/// The operator's properties override `defaults`. Those in `fixed` override the operator's,
/// because the promise of a 200 rests on them.
pub(super) fn client_config(
    config: &config::Kafka,
    defaults: &[(&str, &str)],
    fixed: &[(&str, &str)],
) -> ClientConfig {
    let mut client = ClientConfig::new();
    client.set(
        "bootstrap.servers",
        config.brokers.as_deref().unwrap_or_default(),
    );
    client.set("client.id", "baton");
    // A topic that the broker creates by itself gets the broker's number of partitions, often 1.
    client.set("allow.auto.create.topics", "false");
    for (key, value) in defaults {
        client.set(*key, *value);
    }
    for (key, value) in &config.properties {
        client.set(key, &value.0);
    }
    for (key, value) in fixed {
        client.set(*key, *value);
    }
    client
}

pub(super) fn topic_of(config: &config::Kafka, stream: Stream) -> String {
    format!("{}-{}", config.topic, stream.name())
}
