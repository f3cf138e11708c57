//! The unsettled records of one destination, sorted into lanes that take turns.
//!
//! A lane holds the records of one DSN key and one category. Lanes fail, wait and recover apart, so
//! one key's trouble delays no other. Nothing here does I/O or reads the clock.

mod backlog;

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use tokio::time::Instant;

use self::backlog::Backlog;
pub(super) use self::backlog::{Entry, Totals};
use super::destination::Feedback;
use super::lane_health::{Access, Failure, LaneHealth, Success};
use super::limiter::{ConcurrencyLimiter, Slot};
use super::next_step::Blame;
use crate::protocol::ProjectKey;
use crate::queue::{Lane, Priority, Record};
use crate::upstream::{Backoff, jitter};

/// A record of more bytes than this is a large upload.
const LARGE_BYTES: usize = 1 << 20;

/// The monitors of one key are spread over this many lanes.
const ORDERED_LANES: u32 = 64;

/// Beyond this many lanes, empty ones are forgotten even if they were failing.
const MAX_IDLE_LANES: usize = 50_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct LaneId {
    pub lane: Lane,
    track: Track,
}

/// Records of one key and category that must not wait for each other, or must.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Track {
    Normal,
    Large,
    /// Check-ins. They are sent one at a time and in order, because Sentry pairs them by that.
    Ordered(u32),
}

impl LaneId {
    pub fn of(record: &Record, key: ProjectKey) -> Self {
        let track = match record.monitor {
            Some(monitor) => Track::Ordered(monitor % ORDERED_LANES),
            None if record.body.len() > LARGE_BYTES => Track::Large,
            None => Track::Normal,
        };
        Self {
            lane: Lane {
                key,
                ..record.lane()
            },
            track,
        }
    }

    pub fn is_large(self) -> bool {
        self.track == Track::Large
    }

    fn is_ordered(self) -> bool {
        matches!(self.track, Track::Ordered(_))
    }

    pub fn priority(self) -> Priority {
        self.lane.priority()
    }
}

#[derive(Debug, Default)]
struct LaneState {
    backlog: Backlog,
    health: LaneHealth,
    /// The entries that are out for a request, or on their way to the `retry` stream.
    taken: usize,
    /// An ordered lane sends nothing before this, so that no record overtakes an earlier one.
    blocked_until: Option<Instant>,
    is_in_line: bool,
}

/// A record whose request is to start now.
#[derive(Debug)]
pub(super) struct Turn {
    pub id: LaneId,
    pub entry: Entry,
    pub slot: Slot,
    pub started_at: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Lanes {
    lanes: HashMap<LaneId, LaneState>,
    /// For each priority, the lanes that may have something to send, in the order of their turns.
    lines: [VecDeque<LaneId>; 2],
    totals: [Totals; 2],
    shared: Shared,
}

/// What the lanes know of the destination as a whole.
#[derive(Debug, Default)]
struct Shared {
    paused_keys: HashMap<ProjectKey, Instant>,
    last_success: Option<Success>,
}

impl LaneState {
    fn access(&self, id: LaneId, shared: &Shared, now: Instant) -> Access {
        if shared
            .paused_keys
            .get(&id.lane.key)
            .is_some_and(|&until| now < until)
        {
            return Access::Closed;
        }
        self.health.access(shared.last_success, now)
    }

    /// Returns the kind of request that the lane would make now, if any.
    fn wanted_slot(&self, id: LaneId, shared: &Shared, now: Instant) -> Option<Slot> {
        if id.is_ordered()
            && (self.taken > 0 || self.blocked_until.is_some_and(|until| now < until))
        {
            return None;
        }
        let slot = match self.access(id, shared, now) {
            Access::Probe if self.taken == 0 && self.backlog.totals().entries > 0 => Slot::Probe,
            Access::Open if self.backlog.has_ready() => match id.priority() {
                Priority::Urgent if self.taken == 0 => Slot::FirstUrgent,
                _ => Slot::Regular,
            },
            _ => return None,
        };
        Some(if id.is_large() { Slot::Large } else { slot })
    }

    fn take_next(&mut self, id: LaneId) -> Option<Entry> {
        let prefers_new = self.health.has_new_records() && !id.is_ordered();
        let newest = if prefers_new {
            self.backlog.take_newest()
        } else {
            None
        };
        newest.or_else(|| self.backlog.take_oldest())
    }
}

impl Lanes {
    pub fn totals(&self, priority: Priority) -> Totals {
        self.totals[priority as usize]
    }

    pub fn len(&self) -> usize {
        self.totals.iter().map(|totals| totals.entries).sum()
    }

    /// Returns whether there is no lane that needs upkeep.
    pub fn is_idle(&self) -> bool {
        self.lanes.is_empty() && self.shared.paused_keys.is_empty()
    }

    pub fn is_open(&self, id: LaneId, now: Instant) -> bool {
        match self.lanes.get(&id) {
            Some(state) => state.access(id, &self.shared, now) == Access::Open,
            None => LaneState::default().access(id, &self.shared, now) == Access::Open,
        }
    }

    /// Adds a record that has just been read.
    pub fn add(&mut self, id: LaneId, entry: Entry) {
        let is_new = entry.place.stream != crate::queue::Stream::Retry;
        self.totals[id.priority() as usize].add(&entry);
        let state = self.lanes.entry(id).or_default();
        state.backlog.insert(entry, None);
        if is_new {
            state.health.note_new_record();
        }
        self.line_up(id);
    }

    fn line_up(&mut self, id: LaneId) {
        if let Some(state) = self.lanes.get_mut(&id)
            && !state.is_in_line
        {
            state.is_in_line = true;
            self.lines[id.priority() as usize].push_back(id);
        }
    }

    /// Takes the next record of `priority` for which the limiter has room.
    pub fn next_turn(
        &mut self,
        priority: Priority,
        limiter: &ConcurrencyLimiter,
        now: Instant,
    ) -> Option<Turn> {
        if !limiter.has_any_room(priority, now) {
            return None;
        }
        let line = &mut self.lines[priority as usize];
        let mut position = 0;
        while let Some(&id) = line.get(position) {
            let state = self.lanes.entry(id).or_default();
            let Some(slot) = state.wanted_slot(id, &self.shared, now) else {
                state.is_in_line = false;
                line.remove(position);
                continue;
            };
            if !limiter.has_room(slot) {
                position += 1;
                continue;
            }
            line.remove(position);
            line.push_back(id);
            let entry = state.take_next(id)?;
            state.taken += 1;
            self.totals[priority as usize].subtract(&entry);
            return Some(Turn {
                id,
                entry,
                slot,
                started_at: now,
            });
        }
        None
    }

    /// Updates a lane with what its request has shown. Returns how long the record is to rest.
    pub fn learn(
        &mut self,
        turn: &mut Turn,
        feedback: Feedback,
        backoff: Backoff,
        now: Instant,
    ) -> Option<Instant> {
        let state = self.lanes.entry(turn.id).or_default();
        if feedback == Feedback::Accepted {
            let latest = self.shared.last_success.map(|success| success.started_at);
            let started_at = latest.map_or(turn.started_at, |latest| latest.max(turn.started_at));
            self.shared.last_success = Some(Success {
                started_at,
                finished_at: now,
            });
        }
        match feedback {
            Feedback::None
            | Feedback::Failed {
                blame: Blame::Destination,
                ..
            } => {}
            Feedback::Accepted | Feedback::Declined => {
                if state.health.is_failing() {
                    state.backlog.wake_all();
                }
                state.health.recover();
            }
            // The limit is looked up again now and then, in case the config has changed.
            Feedback::Held(time) => state.health.hold(
                now + time.clamp(
                    Duration::from_millis(50),
                    backoff.longest.max(Duration::from_secs(1)),
                ),
            ),
            Feedback::KeyPaused(pause) => {
                self.shared
                    .paused_keys
                    .insert(turn.id.lane.key, now + pause.max(backoff.first));
            }
            Feedback::Failed { blame, pause } => {
                let was_probe = state.health.is_failing();
                let failure = Failure {
                    blame,
                    priority: turn.id.priority(),
                    started_at: turn.started_at,
                };
                state
                    .health
                    .fail(failure, self.shared.last_success, backoff, now);
                if let Some(pause) = pause {
                    state.health.pause(now + pause);
                }
                if turn.id.is_ordered() && state.health.is_failing() {
                    return None;
                }
                if was_probe {
                    // The next probe takes another record, in case this one is the cause.
                    return Some(now + backoff.longest * 2);
                }
                turn.entry.own_failures += 1;
                return Some(now + jitter(backoff.pause(turn.entry.own_failures)));
            }
        }
        None
    }

    /// Ends the absence of an entry that was taken. `unsettled` is the entry if it is to stay.
    pub fn give_back(&mut self, id: LaneId, unsettled: Option<Entry>, not_before: Option<Instant>) {
        let state = self.lanes.entry(id).or_default();
        state.taken = state.taken.saturating_sub(1);
        if id.is_ordered() {
            state.blocked_until = state.blocked_until.max(not_before);
        }
        if let Some(entry) = unsettled {
            self.totals[id.priority() as usize].add(&entry);
            state
                .backlog
                .insert(entry, not_before.filter(|_| !id.is_ordered()));
        }
        self.line_up(id);
    }

    /// Ends the pauses that are over, and lines up the lanes that can send again.
    pub fn refresh(&mut self, now: Instant) {
        self.shared.paused_keys.retain(|_, until| now < *until);
        let has_room = self.lanes.len() <= MAX_IDLE_LANES;
        self.lanes.retain(|_, state| {
            let is_in_use =
                state.taken > 0 || state.is_in_line || state.backlog.totals().entries > 0;
            is_in_use
                || state.blocked_until.is_some_and(|until| now < until)
                || (has_room && state.health.is_notable(now))
        });
        for (&id, state) in &mut self.lanes {
            state.backlog.wake_due(now);
            if state.access(id, &self.shared, now) != Access::Open {
                self.totals[id.priority() as usize].cached_bytes -= state.backlog.drop_cache();
            }
            if !state.is_in_line && state.wanted_slot(id, &self.shared, now).is_some() {
                state.is_in_line = true;
                self.lines[id.priority() as usize].push_back(id);
            }
        }
    }

    /// Gives a probe to the failing lane that has waited longest. Errors and other data get one
    /// each, and so do confined faults and others, so that no group can crowd out another.
    pub fn grant_probes(&mut self, now: Instant) {
        let mut longest_waiting = HashMap::<(usize, bool), (Instant, LaneId)>::default();
        for (&id, state) in &self.lanes {
            let can_probe = state.taken == 0 && state.backlog.totals().entries > 0;
            if can_probe && let Some(since) = state.health.waiting_for_probe_since(now) {
                let group = (id.priority() as usize, state.health.is_confined());
                let best = longest_waiting.entry(group).or_insert((since, id));
                if since < best.0 {
                    *best = (since, id);
                }
            }
        }
        for (_, id) in longest_waiting.into_values() {
            self.lanes.entry(id).or_default().health.give_turn();
        }
    }

    /// Ends every pause that Baton chose itself, so that all records get one more try.
    pub fn wake_all(&mut self) {
        for state in self.lanes.values_mut() {
            state.backlog.wake_all();
            state.health.give_turn();
            state.blocked_until = None;
        }
    }

    /// Returns the lanes whose records pile up for a reason of their own.
    pub fn troubled(&self, now: Instant) -> HashSet<Lane> {
        let is_troubled = |id: &LaneId, state: &LaneState| {
            state.health.is_troubled(now) || self.shared.paused_keys.contains_key(&id.lane.key)
        };
        let troubled = self
            .lanes
            .iter()
            .filter(|(id, state)| is_troubled(id, state));
        troubled.map(|(id, _)| id.lane).collect()
    }

    /// Takes at most `most` entries that were received before `cutoff_ms`.
    pub fn take_older(&mut self, cutoff_ms: u64, most: usize) -> Vec<(LaneId, Entry)> {
        self.take(most, |_, state, most| {
            state.backlog.take_older(cutoff_ms, most)
        })
    }

    /// Takes at most `most` entries for which `test` holds.
    pub fn take_matching(
        &mut self,
        test: impl Fn(&Entry) -> bool,
        most: usize,
    ) -> Vec<(LaneId, Entry)> {
        self.take(most, |_, state, most| {
            state.backlog.take_matching(&test, most)
        })
    }

    /// Takes at most `most` entries that belong in the `retry` stream, because their lane is
    /// troubled.
    pub fn take_troubled(&mut self, most: usize, now: Instant) -> Vec<(LaneId, Entry)> {
        self.take(most, |_, state, most| {
            let most = if state.health.is_troubled(now) {
                most
            } else {
                0
            };
            state.backlog.take_unmoved(most)
        })
    }

    /// Takes at most `most` entries that cannot be sent now, and for which `test` holds.
    pub fn take_stuck(
        &mut self,
        test: impl Fn(&Entry) -> bool,
        most: usize,
        now: Instant,
    ) -> Vec<(LaneId, Entry)> {
        let paused_keys: HashSet<_> = self.shared.paused_keys.keys().copied().collect();
        self.take(most, |id, state, most| {
            if paused_keys.contains(&id.lane.key) || state.health.access(None, now) != Access::Open
            {
                state.backlog.take_matching(&test, most)
            } else {
                state.backlog.take_failed(&test, most)
            }
        })
    }

    /// Each entry that is taken must be answered with [`Self::give_back`].
    fn take(
        &mut self,
        most: usize,
        mut choose: impl FnMut(LaneId, &mut LaneState, usize) -> Vec<Entry>,
    ) -> Vec<(LaneId, Entry)> {
        let mut taken = Vec::new();
        for (&id, state) in &mut self.lanes {
            if taken.len() >= most {
                break;
            }
            for entry in choose(id, state, most - taken.len()) {
                state.taken += 1;
                self.totals[id.priority() as usize].subtract(&entry);
                taken.push((id, entry));
            }
        }
        taken.sort_by_key(|(_, entry)| entry.order());
        taken
    }
}
