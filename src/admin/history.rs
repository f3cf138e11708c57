//! The fates and the backlog of the last hours, for the chart.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::Admin;
use super::status::fates;
use crate::protocol::time;
use crate::queue::{Stream, UPSTREAM};

const STEP: Duration = Duration::from_secs(5);
/// That is six hours.
const MAX_POINTS: usize = 4320;

type Totals = BTreeMap<&'static str, u64>;

struct Point {
    at: u64,
    /// How many items met each fate since the point before.
    fates: Vec<(&'static str, u64)>,
    backlog_bytes: u64,
}

#[derive(Default)]
pub(crate) struct History {
    points: VecDeque<Point>,
    totals: Totals,
}

impl History {
    fn next_point(&self, totals: &Totals, backlog_bytes: u64, now: SystemTime) -> Point {
        let growth = totals.iter().map(|(&fate, total)| {
            (
                fate,
                total.saturating_sub(*self.totals.get(fate).unwrap_or(&0)),
            )
        });
        Point {
            at: time::whole_seconds(now),
            fates: growth.filter(|(_, count)| *count > 0).collect(),
            backlog_bytes,
        }
    }

    fn record(&mut self, totals: Totals, backlog_bytes: u64, now: SystemTime) {
        if self.points.len() == MAX_POINTS {
            self.points.pop_front();
        }
        self.points
            .push_back(self.next_point(&totals, backlog_bytes, now));
        self.totals = totals;
    }
}

impl Admin {
    fn upstream_backlog(&self) -> u64 {
        self.queue.local().map_or(0, |store| {
            Stream::DELIVERED
                .iter()
                .map(|&stream| store.backlog(stream, UPSTREAM))
                .sum()
        })
    }

    /// Adds a point at every step, for as long as the task lives.
    pub async fn keep_history(self: Arc<Self>) {
        loop {
            let totals = fates(&self.ledger.snapshot());
            self.history
                .lock()
                .record(totals, self.upstream_backlog(), SystemTime::now());
            tokio::time::sleep(STEP).await;
        }
    }

    /// Returns the points of the last `seconds`. The last of them covers the step that is under way.
    pub(super) fn history(&self, seconds: u64, now: SystemTime) -> Value {
        let history = self.history.lock();
        let current = history.next_point(
            &fates(&self.ledger.snapshot()),
            self.upstream_backlog(),
            now,
        );
        let from = current.at.saturating_sub(seconds);
        let points = history
            .points
            .iter()
            .chain([&current])
            .filter(|point| point.at >= from);
        let describe = |point: &Point| json!({"at": point.at, "fates": point.fates.iter().copied().collect::<Value>(), "backlog_bytes": point.backlog_bytes});
        json!({"step_seconds": STEP.as_secs(), "points": points.map(describe).collect::<Value>()})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn points_hold_differences_and_the_oldest_give_way() {
        let mut history = History::default();
        for step in 1..=5000 {
            history.record(
                [("delivered", step * 3), ("filtered", 1)].into(),
                0,
                time::from_millis(step * 5000),
            );
        }
        assert_eq!(history.points.len(), MAX_POINTS);
        assert!(
            history
                .points
                .iter()
                .all(|point| point.fates == [("delivered", 3)])
        );
    }
}
