//! Decides how many requests one destination gets at once.
//!
//! The limit grows by one with each answer, and halves with each failure. If the destination cannot
//! be reached at all, one request at a time probes it, with growing pauses.

use std::time::Duration;

use tokio::time::Instant;

use super::lane_health::LONGEST_URGENT_PAUSE;
use crate::queue::Priority;
use crate::upstream::{Backoff, jitter};

const FIRST_LIMIT: usize = 8;
const MAX_LARGE_REQUESTS: usize = 2;

/// The first few times that a destination is out of reach, it is tried again after this long.
const QUICK_PAUSE: Duration = Duration::from_millis(100);
const QUICK_TRIES: u32 = 2;

/// The kinds of request that are counted apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Slot {
    Regular,
    /// The only request of a lane of errors. It does not wait for the requests of other lanes.
    FirstUrgent,
    /// A large upload may take minutes, so it takes no place of the regular requests.
    Large,
    /// A request that finds out whether a failing lane works again.
    Probe,
}

#[derive(Debug)]
pub(super) struct ConcurrencyLimiter {
    /// `limits.max_concurrent_requests`, which all kinds together never pass.
    most: usize,
    limit: usize,
    regular: usize,
    large: usize,
    probes: usize,
    outage: Option<Outage>,
}

#[derive(Debug, Clone, Copy)]
struct Outage {
    tries: u32,
    failed_at: Instant,
    pause: Duration,
}

impl ConcurrencyLimiter {
    pub fn new(most: usize) -> Self {
        Self {
            most: most.max(1),
            limit: FIRST_LIMIT,
            regular: 0,
            large: 0,
            probes: 0,
            outage: None,
        }
    }

    pub fn most(&self) -> usize {
        self.most
    }

    pub fn set_most(&mut self, most: usize) {
        self.most = most.max(1);
    }

    fn in_flight(&self) -> usize {
        self.regular + self.large + self.probes
    }

    pub fn is_unreachable(&self) -> bool {
        self.outage.is_some()
    }

    /// Returns whether any request of this priority could start.
    pub fn has_any_room(&self, priority: Priority, now: Instant) -> bool {
        let Some(outage) = self.outage else {
            return self.in_flight() < self.most;
        };
        let pause = match priority {
            Priority::Urgent => outage.pause.min(LONGEST_URGENT_PAUSE),
            Priority::Bulk => outage.pause,
        };
        self.regular + self.probes == 0
            && self.in_flight() < self.most
            && now >= outage.failed_at + pause
    }

    /// Returns whether a request of this kind may start, given that [`Self::has_any_room`].
    pub fn has_room(&self, slot: Slot) -> bool {
        let kept_for_errors = self.most.div_ceil(10).min(self.most - 1);
        let has_shared_room = self.in_flight() < self.most - kept_for_errors;
        match slot {
            Slot::FirstUrgent => true,
            Slot::Regular => has_shared_room && self.regular < self.limit,
            Slot::Large => has_shared_room && self.large < MAX_LARGE_REQUESTS,
            Slot::Probe => has_shared_room && self.probes < self.most.div_ceil(2),
        }
    }

    fn count_of(&mut self, slot: Slot) -> &mut usize {
        match slot {
            Slot::Regular | Slot::FirstUrgent => &mut self.regular,
            Slot::Large => &mut self.large,
            Slot::Probe => &mut self.probes,
        }
    }

    pub fn start(&mut self, slot: Slot) {
        *self.count_of(slot) += 1;
    }

    pub fn finish(&mut self, slot: Slot) {
        *self.count_of(slot) -= 1;
    }

    /// Notes an answer that was no failure.
    pub fn answered(&mut self) {
        self.outage = None;
        self.limit = (self.limit + 1).min(self.most);
    }

    /// Notes a failure of a request that did get to the destination.
    pub fn failed(&mut self, slot: Slot) {
        self.outage = None;
        // That a lane goes on failing says nothing about the destination's load.
        if slot != Slot::Probe {
            self.limit = (self.limit / 2).max(1);
        }
    }

    /// Notes that a request which began at `started_at` could not reach the destination.
    pub fn unreachable(&mut self, started_at: Instant, backoff: Backoff, now: Instant) {
        let tries = match self.outage {
            // It was under way before the last failure, so it is no further try.
            Some(outage) if started_at < outage.failed_at => return,
            Some(outage) => outage.tries.saturating_add(1),
            None => 1,
        };
        let pause = match tries {
            ..=QUICK_TRIES => QUICK_PAUSE,
            _ => jitter(backoff.pause(tries - QUICK_TRIES)),
        };
        self.limit = FIRST_LIMIT.min(self.limit);
        self.outage = Some(Outage {
            tries,
            failed_at: now,
            pause,
        });
    }

    /// Lets the next probe of an outage start at once.
    pub fn end_pause(&mut self) {
        if let Some(outage) = &mut self.outage {
            outage.pause = Duration::ZERO;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(limiter: &mut ConcurrencyLimiter, slot: Slot, now: Instant) -> usize {
        let mut started = 0;
        while limiter.has_any_room(Priority::Urgent, now) && limiter.has_room(slot) {
            limiter.start(slot);
            started += 1;
        }
        started
    }

    #[test]
    fn other_requests_always_leave_room_for_errors() {
        let now = Instant::now();
        let mut limiter = ConcurrencyLimiter::new(20);
        let slots = [Slot::Large, Slot::Regular, Slot::Probe, Slot::FirstUrgent];
        assert_eq!(
            slots.map(|slot| fill(&mut limiter, slot, now)),
            [2, 8, 8, 2]
        );
    }

    #[test]
    fn an_outage_is_probed_by_one_request_and_sooner_for_errors() {
        let start = Instant::now();
        let minute = Duration::from_secs(60);
        let mut limiter = ConcurrencyLimiter::new(100);
        for _ in 0..5 {
            limiter.unreachable(
                start,
                Backoff {
                    first: minute,
                    longest: minute,
                },
                start,
            );
        }
        let soon = start + LONGEST_URGENT_PAUSE;
        assert!(!limiter.has_any_room(Priority::Bulk, soon));
        assert_eq!(fill(&mut limiter, Slot::Regular, start), 0);
        assert_eq!(fill(&mut limiter, Slot::Regular, soon), 1);
    }
}
