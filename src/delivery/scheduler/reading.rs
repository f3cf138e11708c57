//! Reads new records into their lanes.
//!
//! A record whose lane is open stays in memory, and reading pauses once there are enough of those.
//! Of any other record only its place is kept, so reading goes on past it.

use std::task::Context;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::{BATCH, Finished, Phase, Scheduler};
use crate::delivery::lanes::{Entry, LaneId};
use crate::log_limit::log_rate_limited;
use crate::protocol::time;
use crate::queue::{Place, Priority, Record, Stream};

/// For each priority, this many bytes of records are kept in memory.
const MAX_CACHED_BYTES: usize = 1 << 20;

/// This many errors are sorted into lanes even while no request is free, so that one key's errors
/// need not wait for another key's.
const MAX_URGENT_ENTRIES: usize = 50_000;

/// The lanes hold no more entries than this. The `retry` stream may fill half of them, so that new
/// records can always be read.
const MAX_ENTRIES: usize = 400_000;

/// A round reads at most about this many bytes of each stream.
const BATCH_BYTES: usize = 4 << 20;

impl Scheduler {
    pub(super) fn read_records(&mut self, context: &mut Context<'_>, now: Instant) {
        for stream in [Stream::Retry, Stream::Urgent, Stream::Bulk] {
            let is_exhausted = self.read_stream(stream, context, now);
            self.has_more_work |= !is_exhausted;
            self.has_read_retries |= is_exhausted && stream == Stream::Retry;
        }
        self.recover_sources(now);
    }

    /// Returns whether there is nothing more to read for now.
    fn read_stream(&mut self, stream: Stream, context: &mut Context<'_>, now: Instant) -> bool {
        self.source(stream).open_if_due(now);
        let mut bytes_read = 0;
        for _ in 0..BATCH {
            if !self.wants_records(stream, now) {
                self.source(stream).idle(context);
                return true;
            }
            let Some((place, bytes)) = self.source(stream).next(context) else {
                return true;
            };
            bytes_read += bytes.len();
            self.admit(place, bytes, now);
            if bytes_read > BATCH_BYTES {
                break;
            }
        }
        false
    }

    fn wants_records(&self, stream: Stream, now: Instant) -> bool {
        // What is on Kafka is safe with the other nodes.
        let is_left_to_others =
            self.phase != Phase::Running && self.destination.context.queue.local().is_none();
        if is_left_to_others
            || !self.has_time_for(Duration::ZERO, now)
            || self.jobs.len() > 2 * BATCH + self.limiter.most()
        {
            return false;
        }
        let has_cache_room = |priority| self.lanes.totals(priority).cached_bytes < MAX_CACHED_BYTES;
        match stream {
            Stream::Retry => self.lanes.len() < MAX_ENTRIES / 2,
            _ if !self.has_read_retries || self.lanes.len() >= MAX_ENTRIES => false,
            Stream::Urgent => {
                has_cache_room(Priority::Urgent)
                    || self.lanes.totals(Priority::Urgent).entries < MAX_URGENT_ENTRIES
            }
            _ => has_cache_room(Priority::Bulk),
        }
    }

    fn admit(&mut self, place: Place, bytes: Bytes, now: Instant) {
        let Ok(record) = Record::decode(&bytes) else {
            return self.set_aside_unreadable(place, bytes);
        };
        if !record.is_for(&self.destination.name) {
            return self.source(place.stream).settle(place);
        }
        if self.source(place.stream).take_inherited(place)
            && self.destination.is_upstream()
            && let Some(store) = self.destination.context.queue.local()
        {
            store.shares.lock().add(record.lane(), bytes.len() as u64);
        }

        let id = LaneId::of(&record, self.destination.key_of(&record));
        self.next_serial += 1;
        let mut entry = Entry {
            place,
            received_ms: time::millis(record.sender.received_at),
            serial: self.next_serial,
            size: bytes.len().try_into().unwrap_or(u32::MAX),
            attempts: record.attempts,
            own_failures: 0,
            record: None,
        };
        if entry.received_ms < self.upkeep.cutoff_ms {
            self.destination.expire(&record, "too_old");
            return self.settle(id, &entry);
        }
        let has_room = self.lanes.totals(id.priority()).cached_bytes < MAX_CACHED_BYTES;
        if has_room && !id.is_large() && self.lanes.is_open(id, now) {
            entry.record = Some(Box::new(record));
        }
        self.lanes.add(id, entry);
    }

    fn set_aside_unreadable(&mut self, place: Place, bytes: Bytes) {
        // Every destination meets the record, and one dead letter is enough.
        if !self.destination.is_upstream() {
            return self.source(place.stream).settle(place);
        }
        log_rate_limited!(
            error,
            stream = place.stream.name(),
            "a queue record cannot be read; it goes to the dead letters"
        );
        let context = self.destination.context.clone();
        self.spawn(async move {
            context
                .queue
                .dead_letter(Record::of_unreadable(bytes, context.now()))
                .await;
            Finished::DeadLetter(place)
        });
    }

    /// Once no job is left, forgets the records of each interrupted source, and lets it go on.
    fn recover_sources(&mut self, now: Instant) {
        for stream in Stream::DELIVERED {
            if !self.source(stream).is_interrupted() || !self.jobs.is_empty() {
                continue;
            }
            for (id, _) in self
                .lanes
                .take_matching(|entry| entry.place.stream == stream, usize::MAX)
            {
                self.lanes.give_back(id, None, None);
            }
            self.source(stream).resume(now);
            self.has_more_work = true;
        }
    }
}
