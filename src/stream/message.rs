//! Messages, and the positions that they stand for.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

/// The name of a log.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Topic(Arc<str>);

impl Topic {
    /// Names a topic.
    pub fn new(name: &str) -> Self {
        Self(name.into())
    }

    /// Returns the name.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// One ordered part of a [`Topic`].
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Partition {
    /// The topic that it is part of.
    pub topic: Topic,
    /// Its number within the topic.
    pub index: u32,
}

impl Partition {
    /// Names a partition.
    pub fn new(topic: Topic, index: u32) -> Self {
        Self { topic, index }
    }
}

impl fmt::Display for Partition {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.topic.as_str(), self.index)
    }
}

/// For each partition, the offset at which reading would resume.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Offsets(Vec<(Partition, u64)>);

impl Offsets {
    /// Returns the offset of one partition.
    pub fn get(&self, partition: &Partition) -> Option<u64> {
        self.iter()
            .find(|(known, _)| *known == partition)
            .map(|(_, offset)| offset)
    }

    /// Keeps the later offset of each partition.
    pub fn merge(&mut self, other: Self) {
        for (partition, offset) in other.0 {
            match self.0.iter_mut().find(|(known, _)| *known == partition) {
                Some((_, known)) => *known = offset.max(*known),
                None => self.0.push((partition, offset)),
            }
        }
    }

    /// Returns whether no partition has an offset.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns all partitions with their offsets.
    pub fn iter(&self) -> impl Iterator<Item = (&Partition, u64)> {
        self.0
            .iter()
            .map(|(partition, offset)| (partition, *offset))
    }
}

/// What a [`Message`] carries.
#[derive(Debug, Clone, PartialEq)]
pub enum Payload<T> {
    /// A value as it was read from the log.
    Broker {
        /// The value.
        value: T,
        /// Where it was read.
        partition: Partition,
        /// Its own offset there.
        offset: u64,
    },
    /// A value made from one or more others.
    Derived(T),
    /// No value: it was dropped, and only its offsets travel on.
    Filtered,
}

/// A payload, with its time and the offsets that may be committed once it is dealt with.
#[derive(Debug, Clone, PartialEq)]
pub struct Message<T> {
    payload: Payload<T>,
    timestamp: SystemTime,
    committable: Offsets,
}

impl<T> Message<T> {
    /// Makes a message for a value that takes up `offsets` in `partition`.
    pub fn from_broker(
        value: T,
        partition: Partition,
        offsets: Range<u64>,
        timestamp: SystemTime,
    ) -> Self {
        let committable = Offsets(vec![(partition.clone(), offsets.end)]);
        Self {
            payload: Payload::Broker {
                value,
                partition,
                offset: offsets.start,
            },
            timestamp,
            committable,
        }
    }

    /// Makes a message that stands for all messages up to `committable`. Without a value, it is a
    /// filtered marker.
    pub fn derived(value: Option<T>, committable: Offsets, timestamp: SystemTime) -> Self {
        Self {
            payload: value.map_or(Payload::Filtered, Payload::Derived),
            timestamp,
            committable,
        }
    }

    /// Returns a filtered marker for `offsets` of `partition`, at which there is nothing to read.
    pub fn gap(partition: Partition, offsets: Range<u64>, timestamp: SystemTime) -> Self {
        Self::derived(None, Offsets(vec![(partition, offsets.end)]), timestamp)
    }

    /// Returns what the message carries.
    pub fn payload(&self) -> &Payload<T> {
        &self.payload
    }

    /// Returns the value, unless this is a filtered marker.
    pub fn value(&self) -> Option<&T> {
        match &self.payload {
            Payload::Broker { value, .. } | Payload::Derived(value) => Some(value),
            Payload::Filtered => None,
        }
    }

    /// Returns the time at which the message entered the log.
    pub fn timestamp(&self) -> SystemTime {
        self.timestamp
    }

    /// Returns the offsets to commit once it is dealt with.
    pub fn committable(&self) -> &Offsets {
        &self.committable
    }

    /// Swaps the payload, and keeps time and offsets.
    pub fn replace<U>(self, value: U) -> Message<U> {
        Message::derived(Some(value), self.committable, self.timestamp)
    }

    /// Drops the payload, and keeps time and offsets.
    pub fn into_filtered<U>(self) -> Message<U> {
        self.split().1
    }

    /// Takes the value out, and leaves a filtered marker in which to [`replace`](Self::replace) it.
    pub fn split<U>(self) -> (Option<T>, Message<U>) {
        let value = match self.payload {
            Payload::Broker { value, .. } | Payload::Derived(value) => Some(value),
            Payload::Filtered => None,
        };
        (
            value,
            Message::derived(None, self.committable, self.timestamp),
        )
    }

    pub(super) fn fill(&mut self, value: T) {
        self.payload = Payload::Derived(value);
    }

    pub(super) fn into_committable(self) -> Offsets {
        self.committable
    }
}
