//! Paces the requests to one destination.
//!
//! Concurrency grows by one with each success and halves with each failure. After several failures
//! in a row only one request at a time probes, with growing pauses. Urgent records go first,
//! and otherwise the order is that of arrival: the queue's cursor waits for the oldest record.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::upstream::backoff;

const FAILURES_UNTIL_PROBING: u32 = 5;
const FIRST_LIMIT: usize = 8;

pub(super) struct Gate {
    state: Mutex<State>,
    max_concurrency: usize,
    first_pause: Duration,
    longest_pause: Duration,
}

#[derive(Debug, Default)]
struct State {
    limit: usize,
    in_flight: usize,
    line: BTreeMap<Place, Arc<Notify>>,
    arrivals: u64,
    failures: u32,
    successes: u64,
    /// Set while probing.
    next_probe: Option<Instant>,
}

/// The right to make one request.
pub(super) struct Permit<'a>(&'a Gate);

/// Whether the record can wait, and its number of arrival.
type Place = (bool, u64);

/// Keeps a place in the line for as long as it lives.
struct Ticket<'a>(&'a Gate, Place);

impl State {
    fn has_room(&self) -> bool {
        self.in_flight < self.limit && self.next_probe.is_none_or(|at| at <= Instant::now())
    }

    fn wake_first(&self) {
        if let Some((_, turn)) = self
            .line
            .first_key_value()
            .filter(|_| self.in_flight < self.limit)
        {
            turn.notify_one();
        }
    }
}

impl Gate {
    pub fn new(max_concurrency: usize, first_pause: Duration, longest_pause: Duration) -> Self {
        let max_concurrency = max_concurrency.max(1);
        let state = Mutex::new(State {
            limit: FIRST_LIMIT.min(max_concurrency),
            ..State::default()
        });
        Self {
            state,
            max_concurrency,
            first_pause,
            longest_pause,
        }
    }

    pub async fn enter(&self, is_urgent: bool) -> Permit<'_> {
        let (ticket, turn) = {
            let mut state = self.state.lock();
            if state.line.is_empty() && state.has_room() {
                state.in_flight += 1;
                return Permit(self);
            }
            state.arrivals += 1;
            let place = (!is_urgent, state.arrivals);
            (
                Ticket(self, place),
                state.line.entry(place).or_default().clone(),
            )
        };
        loop {
            let probe_at = {
                let mut state = self.state.lock();
                let is_first = state.line.keys().next() == Some(&ticket.1);
                if is_first && state.has_room() {
                    state.in_flight += 1;
                    return Permit(self);
                }
                state
                    .next_probe
                    .filter(|_| is_first && state.in_flight < state.limit)
            };
            match probe_at {
                Some(at) => _ = timeout_at(at, turn.notified()).await,
                None => turn.notified().await,
            }
        }
    }

    pub fn successes(&self) -> u64 {
        self.state.lock().successes
    }

    pub fn is_probing(&self) -> bool {
        self.state.lock().next_probe.is_some()
    }
}

impl Permit<'_> {
    /// The destination gave an answer that settles the record.
    pub fn answered(self) {
        let mut state = self.0.state.lock();
        state.failures = 0;
        state.next_probe = None;
        state.limit = (state.limit + 1).min(self.0.max_concurrency);
        state.successes += 1;
    }

    /// Outside an outage the fault may be this record's, so the next one gets its turn soon.
    pub fn failed(self, is_outage: bool) {
        let gate = self.0;
        let mut state = self.0.state.lock();
        let was_probe = state.in_flight == 1 || state.failures < FAILURES_UNTIL_PROBING;
        state.limit = (state.limit / 2).max(1);
        state.failures = state.failures.saturating_add(was_probe.into());
        if let Some(probes) = state.failures.checked_sub(FAILURES_UNTIL_PROBING) {
            let longest = if is_outage {
                gate.longest_pause
            } else {
                gate.longest_pause.min(gate.first_pause / 4)
            };
            state.limit = 1;
            state.next_probe =
                Some(Instant::now() + backoff(probes + 1, gate.first_pause, longest));
        }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.in_flight -= 1;
        state.wake_first();
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.line.remove(&self.1);
        state.wake_first();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_outage_is_probed_by_one_and_urgent_records_go_first() {
        let gate = Gate::new(100, Duration::from_secs(1), Duration::from_secs(1));
        let second = Duration::from_secs(1);
        let start = Instant::now();
        let order = Mutex::new(Vec::new());
        join_all((0..40).map(|n| (n % 2 == 1, &gate, &order)).map(
            |(is_urgent, gate, order)| async move {
                loop {
                    let permit = gate.enter(is_urgent).await;
                    tokio::time::sleep(second / 100).await;
                    order
                        .lock()
                        .push((is_urgent, start.elapsed() > 10 * second));
                    if start.elapsed() > 10 * second {
                        return permit.answered();
                    }
                    permit.failed(true);
                }
            },
        ))
        .await;
        let (after, during): (Vec<(bool, bool)>, Vec<_>) = order
            .into_inner()
            .into_iter()
            .partition(|(_, is_after)| *is_after);
        assert!(during.len() < 35, "{} requests in the outage", during.len());
        assert!(
            after.len() == 40 && after[..15].iter().all(|(is_urgent, _)| *is_urgent),
            "{after:?}"
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_newcomer_does_not_pass_those_who_wait() {
        let gate = Gate::new(1, Duration::ZERO, Duration::ZERO);
        let order = Mutex::new(Vec::new());
        join_all((0..3).map(|worker| (worker, &gate, &order)).map(
            |(worker, gate, order)| async move {
                for _ in 0..3 {
                    let permit = gate.enter(false).await;
                    tokio::time::sleep(Duration::from_millis(1)).await;
                    order.lock().push(worker);
                    permit.answered();
                }
            },
        ))
        .await;
        assert_eq!(order.into_inner(), [0, 1, 2].repeat(3));
    }
}
