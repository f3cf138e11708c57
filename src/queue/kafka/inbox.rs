//! Lets a destination settle Kafka's messages in any order.
//!
//! Kafka keeps one offset for each partition, so the offset stays at the oldest unsettled message.
//! A message cannot be fetched a second time, so each is kept in memory until it is settled.

use std::collections::BTreeMap;
use std::ops::Range;
use std::task::{Context, Poll, ready};

use bytes::Bytes;

use super::member::GroupMember;
use crate::queue::Stream;
use crate::queue::inbox::{Arrival, Inbox, Place};
use crate::stream::{Consumer, Error, Event, Message, Offsets, Partition, Payload};

/// No more is fetched while the unsettled messages take this much memory.
const MAX_UNSETTLED_BYTES: usize = 16 << 20;

pub(super) struct KafkaInbox {
    member: GroupMember,
    stream: Stream,
    partitions: BTreeMap<u16, PartitionState>,
    unsettled_bytes: usize,
}

struct PartitionState {
    partition: Partition,
    unsettled: BTreeMap<u64, Bytes>,
    /// The offset after the last message that was fetched.
    fetched: u64,
    committed: u64,
}

impl KafkaInbox {
    pub fn new(member: GroupMember, stream: Stream) -> Self {
        Self {
            member,
            stream,
            partitions: BTreeMap::new(),
            unsettled_bytes: 0,
        }
    }

    fn is_crowded(&self) -> bool {
        self.unsettled_bytes >= MAX_UNSETTLED_BYTES
    }

    fn poll_member(&mut self, context: &mut Context<'_>) -> Poll<Result<Arrival, Error>> {
        loop {
            match ready!(self.member.poll(context))? {
                Event::Assigned(_) => {}
                Event::Revoked => return Poll::Ready(Ok(Arrival::Revoked)),
                Event::Message(message) => {
                    if let Some(arrival) = self.keep(&message) {
                        return Poll::Ready(Ok(arrival));
                    }
                }
            }
        }
    }

    fn keep(&mut self, message: &Message<Bytes>) -> Option<Arrival> {
        let Payload::Broker {
            value,
            partition,
            offset,
        } = message.payload()
        else {
            return None;
        };
        let index = partition.index.try_into().ok()?;
        let state = self
            .partitions
            .entry(index)
            .or_insert_with(|| PartitionState {
                partition: partition.clone(),
                unsettled: BTreeMap::new(),
                fetched: 0,
                committed: *offset,
            });
        state.fetched = offset + 1;
        if state.unsettled.insert(*offset, value.clone()).is_none() {
            self.unsettled_bytes += value.len();
        }
        let place = Place::new(self.stream, index, *offset..offset + 1);
        Some(Arrival::Record(place, value.clone()))
    }
}

impl Inbox for KafkaInbox {
    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Result<Arrival, Error>> {
        self.member.set_paused(self.is_crowded());
        self.poll_member(context)
    }

    fn poll_paused(&mut self, context: &mut Context<'_>) -> Poll<Result<Arrival, Error>> {
        self.member.set_paused(true);
        self.poll_member(context)
    }

    fn load(&mut self, place: Place) -> Result<Option<Bytes>, Error> {
        let state = self.partitions.get(&place.partition);
        Ok(state.and_then(|state| state.unsettled.get(&place.offsets().start).cloned()))
    }

    fn settle(&mut self, place: Place) {
        let state = self.partitions.get_mut(&place.partition);
        if let Some(bytes) = state.and_then(|state| state.unsettled.remove(&place.offsets().start))
        {
            self.unsettled_bytes -= bytes.len();
        }
    }

    fn flush(&mut self) {
        let mut offsets = Offsets::default();
        for state in self.partitions.values_mut() {
            let oldest = state
                .unsettled
                .keys()
                .next()
                .copied()
                .unwrap_or(state.fetched);
            if oldest > state.committed {
                state.committed = oldest;
                let partition = state.partition.clone();
                let marker = Message::<()>::gap(partition, oldest..oldest, std::time::UNIX_EPOCH);
                offsets.merge(marker.committable().clone());
            }
        }
        if !offsets.is_empty() {
            // A failed commit repeats messages, and loses none.
            let _ = self.member.commit(&offsets);
        }
    }

    fn crowded_offsets(&self) -> Vec<Range<u64>> {
        Vec::from_iter(self.is_crowded().then_some(0..u64::MAX))
    }

    fn release(&mut self) {
        self.flush();
        self.partitions.clear();
        self.unsettled_bytes = 0;
        self.member.release();
    }
}
