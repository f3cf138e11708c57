//! What a scheduler does at intervals: it grants probes, expires records, and moves those that are
//! stuck to the `retry` stream, so that they keep no segment of another stream from being deleted.

use std::time::Duration;

use tokio::time::Instant;

use super::{BATCH, Finished, Phase, Scheduler, TICK};
use crate::delivery::lanes::{Entry, LaneId};
use crate::protocol::time;
use crate::queue::Stream;
use crate::upstream::Backoff;

const MOVE_INTERVAL: Duration = Duration::from_secs(1);

/// One move takes at most about this many bytes into memory.
const MOVE_BYTES: usize = 4 << 20;

/// After a move, an ordered lane waits this long for its records to be read from `retry`.
const REREAD_TIME: Duration = Duration::from_millis(200);

pub(super) struct State {
    next_tick: Instant,
    /// This is `None` while a move is under way.
    next_move: Option<Instant>,
    /// A record that was received before this is too old.
    pub cutoff_ms: u64,
    /// There may be more records to give up than the last round could handle.
    is_expiring: bool,
}

impl State {
    pub fn new(now: Instant) -> Self {
        Self {
            next_tick: now,
            next_move: Some(now + MOVE_INTERVAL),
            cutoff_ms: 0,
            is_expiring: false,
        }
    }
}

impl Scheduler {
    /// Returns when the scheduler must run again even if nothing wakes it.
    pub(super) fn next_upkeep(&self) -> Option<Instant> {
        let is_idle = self.lanes.is_idle() && self.sources.iter().all(|source| source.is_reading());
        (!is_idle).then_some(self.upkeep.next_tick)
    }

    pub(super) fn keep_up(&mut self, now: Instant) {
        if now >= self.upkeep.next_tick {
            self.upkeep.next_tick = now + TICK;
            self.upkeep.is_expiring = true;
            self.tick(now);
        }
        if self.upkeep.is_expiring {
            let expired = self.expire_old() + self.shed_over_share();
            self.upkeep.is_expiring = expired > 0;
            self.has_more_work |= expired > 0;
        }
        let is_move_due = self.upkeep.next_move.is_some_and(|due| due <= now);
        // While the destination is out of reach, all records are stuck alike.
        if is_move_due && self.phase == Phase::Running && !self.limiter.is_unreachable() {
            self.start_move(now);
        }
    }

    fn tick(&mut self, now: Instant) {
        let context = &self.destination.context;
        let config = context.config.get();
        self.backoff = Backoff::of(&config.http);
        self.limiter.set_most(config.limits.max_concurrent_requests);
        let max_delay = config.spool.envelopes.max_envelope_delay_secs.get();
        self.upkeep.cutoff_ms =
            time::millis(context.now()).saturating_sub(max_delay.as_millis() as u64);

        if self.phase == Phase::Running {
            self.lanes.grant_probes(now);
        }
        self.lanes.refresh(now);
        if self.destination.is_upstream()
            && let Some(store) = context.queue.local()
        {
            let troubled = self.lanes.troubled(now);
            store.shares.lock().set_troubled(troubled);
        }
    }

    /// Gives up records that are too old, and returns how many.
    fn expire_old(&mut self) -> usize {
        let entries = self.lanes.take_older(self.upkeep.cutoff_ms, BATCH);
        let count = entries.len();
        for (id, entry) in entries {
            self.expire(id, entry, "too_old");
        }
        count
    }

    /// Gives up a mirror's oldest records while it keeps more than its share of the queue, and
    /// returns how many.
    fn shed_over_share(&mut self) -> usize {
        let Some(stream) = self.stream_over_share() else {
            return 0;
        };
        let mut count = 0;
        for (id, entry) in self
            .lanes
            .take_matching(|entry| entry.place.stream == stream, BATCH)
        {
            if self.stream_over_share().is_some() {
                self.expire(id, entry, "queue_share");
                count += 1;
            } else {
                self.lanes.give_back(id, Some(entry), None);
            }
        }
        count
    }

    fn stream_over_share(&self) -> Option<Stream> {
        if self.destination.is_upstream() {
            return None;
        }
        self.destination
            .context
            .queue
            .local()?
            .stream_over_share(&self.destination.name)
    }

    fn expire(&mut self, id: LaneId, mut entry: Entry, reason: &'static str) {
        if let Some(record) = self.record_of(&mut entry) {
            self.destination.expire(&record, reason);
            self.settle(id, &entry);
        }
        self.lanes.give_back(id, None, None);
    }

    fn entries_to_move(&mut self, now: Instant) -> Vec<(LaneId, Entry)> {
        let troubled = self.lanes.take_troubled(BATCH, now);
        if !troubled.is_empty() {
            return troubled;
        }
        let crowded: Vec<_> = self
            .sources
            .iter()
            .flat_map(|source| {
                source
                    .crowded_offsets()
                    .into_iter()
                    .map(|offsets| (source.stream, offsets))
            })
            .collect();
        if crowded.is_empty() {
            return Vec::new();
        }
        let is_crowded = |entry: &Entry| {
            let start = entry.place.offsets().start;
            crowded
                .iter()
                .any(|(stream, offsets)| *stream == entry.place.stream && offsets.contains(&start))
        };
        self.lanes.take_stuck(is_crowded, BATCH, now)
    }

    fn start_move(&mut self, now: Instant) {
        self.upkeep.next_move = Some(now + MOVE_INTERVAL);
        let mut entries = Vec::new();
        let mut records = Vec::new();
        let mut bytes = 0;
        for (id, mut entry) in self.entries_to_move(now) {
            if bytes > MOVE_BYTES {
                self.lanes.give_back(id, Some(entry), None);
                continue;
            }
            let Some(record) = self.record_of(&mut entry) else {
                self.lanes.give_back(id, None, None);
                continue;
            };
            bytes += entry.size as usize;
            records.push((Stream::Retry, self.destination.own_copy(&record)));
            entries.push((id, entry));
        }
        if entries.is_empty() {
            return;
        }

        self.upkeep.next_move = None;
        let queue = self.destination.context.queue.clone();
        self.spawn(async move {
            let has_succeeded = queue.transfer(&records).await.is_ok();
            Finished::Move {
                entries,
                has_succeeded,
            }
        });
    }

    pub(super) fn finish_move(
        &mut self,
        entries: Vec<(LaneId, Entry)>,
        has_succeeded: bool,
        now: Instant,
    ) {
        let bytes: usize = entries.iter().map(|(_, entry)| entry.size as usize).sum();
        let has_more = has_succeeded && (entries.len() == BATCH || bytes > MOVE_BYTES);
        let is_rotating = entries
            .iter()
            .any(|(_, entry)| entry.place.stream == Stream::Retry);
        self.upkeep.next_move = Some(match (has_more, is_rotating) {
            (true, false) => now,
            (true, true) => now + TICK,
            (false, _) => now + MOVE_INTERVAL,
        });
        for (id, entry) in entries {
            if has_succeeded {
                self.settle(id, &entry);
                self.lanes.give_back(id, None, Some(now + REREAD_TIME));
            } else {
                self.lanes.give_back(id, Some(entry), None);
            }
        }
    }
}
