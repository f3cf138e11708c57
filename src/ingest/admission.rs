//! Lets requests at the CPU a few at a time, and turns away those that it cannot take.
//!
//! Tasks that are ready run in turn, so thousands of busy connections would leave delivery one turn in thousands.
//! Here they wait in line, with their bodies still compressed. A place is only ever held over one yield, never
//! over I/O.
//!
//! SDKs do not send again after a 503, so a burst may wait as long as it must. Only once the waits have been long
//! for some time is a request refused for its own.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::blocking::yield_once;
use crate::log_limit::log_rate_limited;

/// Delivery handles more records than this in one round, so it keeps up with ingest.
const PLACES_PER_THREAD: usize = 32;
/// Long waits count as a burst until they have lasted for this many times their limit.
const BURST: u32 = 5;

pub(crate) struct AdmissionControl {
    places: Semaphore,
    waits: Mutex<Waits>,
    /// The requests that were turned away.
    pub shed: AtomicU64,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("more requests come than this relay can take")]
pub(crate) struct Overloaded;

#[derive(Debug)]
struct Waits {
    /// This is zero if there is no limit.
    limit: Duration,
    long_since: Option<Instant>,
}

impl Waits {
    /// Refusals hold the waits near their limit, so an overload ends only with a wait that is well below it.
    fn admits(&mut self, waited: Duration, now: Instant) -> bool {
        let threshold = if self.long_since.is_some() {
            self.limit / 4
        } else {
            self.limit
        };
        let is_long = waited > threshold;
        self.long_since = is_long.then(|| self.long_since.unwrap_or(now));
        let has_lasted = self
            .long_since
            .is_some_and(|since| now - since >= self.limit * BURST);
        !has_lasted || waited <= self.limit || self.limit.is_zero()
    }
}

impl AdmissionControl {
    pub fn new(threads: usize, max_wait: Duration) -> Self {
        let waits = Mutex::new(Waits {
            limit: max_wait,
            long_since: None,
        });
        Self {
            places: Semaphore::new(threads * PLACES_PER_THREAD),
            waits,
            shed: AtomicU64::new(0),
        }
    }

    pub async fn pass(&self) -> Result<(), Overloaded> {
        let arrived = Instant::now();
        let _place = self.places.acquire().await;
        let now = Instant::now();
        if !self.waits.lock().admits(now - arrived, now) {
            self.shed.fetch_add(1, Relaxed);
            log_rate_limited!(
                warn,
                "more requests come than the CPU can take; answering 503 to the excess"
            );
            return Err(Overloaded);
        }
        yield_once().await;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn only_waits_that_have_long_been_long_turn_a_request_away() {
        // Each request: the second of its turn, and the milliseconds that it has waited.
        for (case, limit, requests, want) in [
            ("a burst", 1000, &[(0, 2000), (4, 6000)][..], true),
            ("one long pause", 1000, &[(0, 0), (60, 60_000)], true),
            ("an overload", 1000, &[(0, 2000), (5, 1001)], false),
            ("within the limit", 1000, &[(0, 2000), (5, 1000)], true),
            (
                "held down by refusals",
                1000,
                &[(0, 2000), (5, 251), (6, 1001)],
                false,
            ),
            ("recovered", 1000, &[(0, 2000), (5, 250), (6, 1001)], true),
            ("no limit", 0, &[(0, 2000), (60, 2000)], true),
        ] {
            let mut waits = Waits {
                limit: Duration::from_millis(limit),
                long_since: None,
            };
            let start = Instant::now();
            let admit = |&(at, wait)| {
                waits.admits(Duration::from_millis(wait), start + Duration::from_secs(at))
            };
            assert_eq!(
                requests.iter().map(admit).collect::<Vec<_>>().pop(),
                Some(want),
                "{case}"
            );
        }
    }

    #[tokio::test]
    async fn another_task_gets_its_turn_however_many_requests_wait() {
        let admission = Arc::new(AdmissionControl::new(1, Duration::ZERO));
        let passed = Arc::new(AtomicU64::new(0));
        for (admission, passed) in std::iter::repeat_n((admission, passed.clone()), 1000) {
            tokio::spawn(async move {
                admission
                    .pass()
                    .await
                    .map(|()| passed.fetch_add(1, Relaxed))
            });
        }
        let other = tokio::spawn(async move {
            let mut seen = 0;
            let mut most = 0;
            while seen < 1000 {
                yield_once().await;
                let now = passed.load(Relaxed);
                (seen, most) = (now, most.max(now - seen));
            }
            most
        });
        assert_eq!(other.await.unwrap(), PLACES_PER_THREAD as u64);
    }
}
