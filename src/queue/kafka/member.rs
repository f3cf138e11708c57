//! Reads one stream as a member of a consumer group.
//!
//! A rebalance is not answered inside librdkafka's callback. It is handed to the processor, which
//! finishes and commits its work first, and only then are the partitions let go.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use rdkafka::consumer::{BaseConsumer, Consumer as _, ConsumerContext};
use rdkafka::error::KafkaError;
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, Message as _, Offset, TopicPartitionList};
use tokio::time::{Interval, MissedTickBehavior};

use super::client::{KafkaSetupError, client_config, topic_of};
use crate::config;
use crate::log_limit::log_rate_limited;
use crate::protocol::time;
use crate::queue::Stream;
use crate::stream::{Consumer, Error, Event, Message, Offsets, Partition, Topic};

/// A consumer is polled this often even when paused, so that it stays in its group.
const TICK: Duration = Duration::from_millis(200);

#[derive(Default)]
struct Rebalances {
    /// New partitions, or `None` for a revocation.
    pending: Mutex<VecDeque<Option<TopicPartitionList>>>,
    /// No processor is left to answer.
    is_closing: AtomicBool,
}

impl ClientContext for Rebalances {
    fn error(&self, _: KafkaError, reason: &str) {
        log_rate_limited!(
            warn,
            "Kafka: {}",
            reason.split(" (after ").next().unwrap_or(reason)
        );
    }
}

impl ConsumerContext for Rebalances {
    fn rebalance(
        &self,
        client: &BaseConsumer<Self>,
        code: RDKafkaRespErr,
        partitions: &mut TopicPartitionList,
    ) {
        if self.is_closing.load(Relaxed) {
            let _ = client.unassign();
        } else {
            self.pending.lock().push_back(
                (code == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS)
                    .then(|| partitions.clone()),
            );
        }
    }
}

pub(super) struct GroupMember {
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
    pub fn join(config: &config::Kafka, stream: Stream, reader: &str) -> Result<Self, Error> {
        let topic = topic_of(config, stream);
        let group = format!("{topic}-{reader}");
        let waker = Arc::new(AtomicWaker::new());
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
        let created =
            client_config(config, &defaults, &fixed).create_with_context(Rebalances::default());
        let mut client: BaseConsumer<Rebalances> = created.map_err(KafkaSetupError::from)?;
        let wakes = waker.clone();
        client.set_nonempty_callback(move || wakes.wake());
        client.subscribe(&[&topic])?;
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let client = Arc::new(client);
        let topic = Topic::new(&topic);
        Ok(Self {
            client,
            topic,
            waker,
            tick,
            fetched: VecDeque::new(),
            is_paused: false,
            is_fetching: true,
        })
    }

    fn set_fetching(&mut self, is_fetching: bool) -> Result<(), KafkaError> {
        let was_fetching = std::mem::replace(&mut self.is_fetching, is_fetching);
        match (was_fetching, is_fetching) {
            (true, false) => self.client.pause(&self.client.assignment()?),
            (false, true) => self.client.resume(&self.client.assignment()?),
            _ => Ok(()),
        }
    }

    fn fetch(&mut self) -> Result<(), KafkaError> {
        match self.client.poll(Duration::ZERO) {
            None => {}
            Some(Err(error @ KafkaError::MessageConsumptionFatal(_))) => return Err(error),
            Some(Err(error)) => {
                log_rate_limited!(warn, "Kafka topic {}: {error}", self.topic.as_str())
            }
            Some(Ok(message)) => {
                let partition =
                    Partition::new(self.topic.clone(), message.partition().cast_unsigned());
                let offset = message.offset().cast_unsigned();
                let timestamp =
                    time::from_millis(message.timestamp().to_millis().unwrap_or(0).cast_unsigned());
                let payload = Bytes::copy_from_slice(message.payload().unwrap_or_default());
                self.fetched.push_back(Message::from_broker(
                    payload,
                    partition,
                    offset..offset + 1,
                    timestamp,
                ));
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
                .map_or(Poll::Pending, |message| {
                    Poll::Ready(Ok(Event::Message(message)))
                });
        };
        self.fetched.clear();
        let Some(partitions) = change else {
            return Poll::Ready(Ok(Event::Revoked));
        };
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
            log_rate_limited!(warn, "Kafka topic {}: {error}", self.topic.as_str());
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
