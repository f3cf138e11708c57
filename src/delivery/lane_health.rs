//! Whether the records of one lane may be sent.
//!
//! A lane is open until several of its requests in a row have failed. From then on it is failing:
//! single requests probe it, and the first that works opens it again. If other lanes are delivered
//! meanwhile, the fault is confined to this lane, and it is probed less eagerly.

use std::time::Duration;

use tokio::time::Instant;

use super::next_step::Blame;
use crate::queue::Priority;
use crate::upstream::{Backoff, jitter};

pub(super) const FAILURES_UNTIL_PROBING: u32 = 5;

/// Errors are tried at least this often, unless the fault is known to be their own lane's.
pub(super) const LONGEST_URGENT_PAUSE: Duration = Duration::from_secs(3);

/// A new record may be no part of the fault, so it probes its lane this soon after a failure.
const NEW_RECORD_PAUSE: Duration = Duration::from_secs(1);

/// The destination's latest request that was accepted.
#[derive(Debug, Clone, Copy)]
pub(super) struct Success {
    pub started_at: Instant,
    pub finished_at: Instant,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Open,
    /// One request may be made.
    Probe,
    Closed,
}

#[derive(Debug, Default)]
pub(super) struct LaneHealth {
    failures: u32,
    failing: Option<Failing>,
    /// Nothing is sent before this, because the destination has asked for a pause.
    paused_until: Option<Instant>,
    /// Nothing is sent before this, because a rate limit covers the lane.
    held_until: Option<Instant>,
}

#[derive(Debug)]
struct Failing {
    since: Instant,
    failed_at: Instant,
    next_probe: Instant,
    is_confined: bool,
    has_new_records: bool,
    /// It is this lane's turn to be probed.
    has_turn: bool,
}

/// One failed request of a lane.
#[derive(Debug, Clone, Copy)]
pub(super) struct Failure {
    pub blame: Blame,
    pub priority: Priority,
    pub started_at: Instant,
}

impl LaneHealth {
    pub fn access(&self, success: Option<Success>, now: Instant) -> Access {
        if self.is_waiting(now) {
            return Access::Closed;
        }
        let Some(failing) = &self.failing else {
            return Access::Open;
        };
        let has_outage_ended =
            success.is_some_and(|success| success.finished_at > failing.failed_at);
        if failing.has_turn || (has_outage_ended && !failing.is_confined) {
            Access::Probe
        } else {
            Access::Closed
        }
    }

    fn is_waiting(&self, now: Instant) -> bool {
        self.paused_until
            .max(self.held_until)
            .is_some_and(|until| now < until)
    }

    pub fn is_failing(&self) -> bool {
        self.failing.is_some()
    }

    pub fn is_confined(&self) -> bool {
        self.failing
            .as_ref()
            .is_some_and(|failing| failing.is_confined)
    }

    /// Returns whether the lane's records pile up for a reason of their own.
    pub fn is_troubled(&self, now: Instant) -> bool {
        self.is_confined() || self.held_until.is_some_and(|until| now < until)
    }

    /// Returns whether there is anything to remember about the lane once it is empty.
    pub fn is_notable(&self, now: Instant) -> bool {
        const MEMORY: Duration = Duration::from_secs(600);
        let failed_lately = self
            .failing
            .as_ref()
            .is_some_and(|failing| now < failing.failed_at + MEMORY);
        failed_lately || self.is_waiting(now)
    }

    pub fn has_new_records(&self) -> bool {
        self.failing
            .as_ref()
            .is_some_and(|failing| failing.has_new_records)
    }

    /// If a probe is due, returns when the lane last failed. The longest wait gets the next turn.
    pub fn waiting_for_probe_since(&self, now: Instant) -> Option<Instant> {
        let failing = self.failing.as_ref().filter(|failing| !failing.has_turn)?;
        let has_news = failing.has_new_records && now >= failing.failed_at + NEW_RECORD_PAUSE;
        let is_due = has_news || now >= failing.next_probe;
        (is_due && !self.is_waiting(now)).then_some(failing.failed_at)
    }

    pub fn give_turn(&mut self) {
        if let Some(failing) = &mut self.failing {
            failing.has_turn = true;
        }
    }

    pub fn note_new_record(&mut self) {
        if let Some(failing) = &mut self.failing {
            failing.has_new_records = true;
        }
    }

    pub fn pause(&mut self, until: Instant) {
        self.paused_until = self.paused_until.max(Some(until));
    }

    pub fn hold(&mut self, until: Instant) {
        self.held_until = Some(until);
    }

    pub fn recover(&mut self) {
        self.failures = 0;
        self.failing = None;
    }

    pub fn fail(
        &mut self,
        failure: Failure,
        success: Option<Success>,
        backoff: Backoff,
        now: Instant,
    ) {
        // The requests that were in flight when the lane began to fail tell nothing new.
        if self
            .failing
            .as_ref()
            .is_some_and(|failing| failure.started_at < failing.since)
        {
            return;
        }
        self.failures = self.failures.saturating_add(1);
        let Some(probes) = self.failures.checked_sub(FAILURES_UNTIL_PROBING) else {
            return;
        };

        let since = self.failing.as_ref().map_or(now, |failing| failing.since);
        // Only a success that lies wholly between two failures shows that there is no outage.
        let others_succeed = success.is_some_and(|success| {
            since < success.started_at && success.finished_at <= failure.started_at
        });
        let is_confined = others_succeed || failure.blame == Blame::Key || self.is_confined();
        let mut pause = jitter(backoff.pause(probes + 1));
        if failure.priority == Priority::Urgent && !is_confined {
            pause = pause.min(LONGEST_URGENT_PAUSE);
        }
        self.failing = Some(Failing {
            since,
            failed_at: now,
            next_probe: now + pause,
            is_confined,
            has_new_records: false,
            has_turn: false,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_success_between_two_failures_confines_the_fault() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let minute = Duration::from_secs(60);
        let backoff = Backoff {
            first: minute,
            longest: minute,
        };
        // The lane begins to fail at second 10, and a probe that starts at second 20 fails too.
        for (case, success, want) in [
            ("an outage", None, false),
            ("a straggler from before", Some((9, 11)), false),
            ("the outage has just ended", Some((19, 21)), false),
            ("others are delivered", Some((11, 12)), true),
        ] {
            let failure = |seconds| Failure {
                blame: Blame::Unknown,
                priority: Priority::Urgent,
                started_at: at(seconds),
            };
            let mut health = LaneHealth::default();
            for _ in 0..FAILURES_UNTIL_PROBING {
                assert_eq!(health.access(None, at(10)), Access::Open);
                health.fail(failure(9), None, backoff, at(10));
            }
            let success = success.map(|(from, to)| Success {
                started_at: at(from),
                finished_at: at(to),
            });
            health.fail(failure(20), success, backoff, at(22));

            assert_eq!(health.is_troubled(at(22)), want, "{case}");
            assert_eq!(health.access(success, at(22)), Access::Closed, "{case}");
            assert_eq!(
                health.waiting_for_probe_since(at(25)).is_none(),
                want,
                "{case}"
            );
        }
    }
}
