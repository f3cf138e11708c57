//! Who may fill how much of the queue, so that no key and no kind of data starves another.

use foldhash::{HashMap, HashSet};

use super::{Lane, Priority};
use crate::protocol::ProjectKey;

/// Keys beyond this many are not tracked, and count as holding nothing.
const MAX_KEYS: usize = 50_000;

/// Why new data does not fit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum NoRoom {
    #[error("the queue is full")]
    Full,
    #[error("the queue is full, but for the room that is kept for errors")]
    KeptForErrors,
    #[error("this key's share of the queue is full, because its data cannot be delivered")]
    KeyShare,
}

/// The unsettled bytes of one key.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
struct Holding {
    urgent: u64,
    bulk: u64,
}

impl Holding {
    fn total(self) -> u64 {
        self.urgent + self.bulk
    }

    fn of_priority(&mut self, priority: Priority) -> &mut u64 {
        match priority {
            Priority::Urgent => &mut self.urgent,
            Priority::Bulk => &mut self.bulk,
        }
    }
}

/// What each key has waiting for the upstream, and which keys are in trouble there.
#[derive(Debug, Default)]
pub(crate) struct Shares {
    holdings: HashMap<ProjectKey, Holding>,
    troubled: HashSet<Lane>,
    records: u64,
}

impl Shares {
    /// Returns how many records are known to wait for the upstream.
    pub fn records(&self) -> u64 {
        self.records
    }

    /// Counts one record.
    pub fn add(&mut self, lane: Lane, bytes: u64) {
        self.records += 1;
        if self.holdings.len() < MAX_KEYS || self.holdings.contains_key(&lane.key) {
            let holding = self.holdings.entry(lane.key).or_default();
            *holding.of_priority(lane.priority()) += bytes;
        }
    }

    pub fn remove(&mut self, lane: Lane, bytes: u64) {
        self.records = self.records.saturating_sub(1);
        let Some(holding) = self.holdings.get_mut(&lane.key) else {
            return;
        };
        let held = holding.of_priority(lane.priority());
        // The table may have been full when the record was added.
        *held = held.saturating_sub(bytes);
        if holding.total() == 0 {
            self.holdings.remove(&lane.key);
        }
    }

    /// Names the lanes whose records fail, are refused or are held while others are delivered.
    pub fn set_troubled(&mut self, lanes: HashSet<Lane>) {
        self.troubled = lanes;
    }

    /// Returns the key that holds the most, and its bytes.
    pub fn largest(&self) -> Option<(ProjectKey, u64)> {
        let totals = self.holdings.iter().map(|(key, held)| (*key, held.total()));
        totals.max_by_key(|(_, bytes)| *bytes)
    }

    /// Decides whether `lane` may bring the queue to `wanted` of its `limit` bytes.
    pub fn admit(&self, lane: Lane, wanted: u64, limit: u64) -> Result<(), NoRoom> {
        let holding = self.holdings.get(&lane.key).copied().unwrap_or_default();
        let is_urgent = lane.priority() == Priority::Urgent;
        if wanted > limit {
            return Err(NoRoom::Full);
        }
        if self.troubled.contains(&lane) {
            // Spans that have used up the key's quarter still leave some room for its errors.
            let has_few_errors = is_urgent && holding.urgent < limit / 16;
            let has_own_room = holding.total() < limit / 4 || has_few_errors;
            // Several keys in trouble must not fill the queue together either.
            if !has_own_room || wanted > limit - limit / 8 {
                return Err(NoRoom::KeyShare);
            }
        }
        if !is_urgent && wanted > limit - limit / 4 {
            return Err(NoRoom::KeptForErrors);
        }
        // In an outage nobody is to blame, but the last sixteenth is for keys that hold little.
        if wanted > limit - limit / 16 && holding.urgent > limit / 64 {
            return Err(NoRoom::Full);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Category::{Error, Span};

    #[test]
    fn each_part_of_the_queue_is_kept_for_those_who_need_it() {
        use NoRoom::{Full, KeptForErrors, KeyShare};
        let lane = |category| Lane {
            key: ProjectKey::NONE,
            category,
        };
        // The limit is 6,400 bytes. `held` gives the key's bytes of errors and of spans.
        for (case, category, held, is_troubled, wanted, want) in [
            (
                "spans up to three quarters",
                Span,
                [0, 4000],
                false,
                4800,
                Ok(()),
            ),
            (
                "spans beyond",
                Span,
                [0, 0],
                false,
                4801,
                Err(KeptForErrors),
            ),
            ("errors beyond", Error, [3000, 0], false, 6000, Ok(())),
            (
                "a heavy key at the end",
                Error,
                [101, 0],
                false,
                6001,
                Err(Full),
            ),
            (
                "a light key at the end",
                Error,
                [100, 4000],
                false,
                6400,
                Ok(()),
            ),
            ("past the limit", Error, [0, 0], false, 6401, Err(Full)),
            (
                "trouble within its share",
                Span,
                [0, 1599],
                true,
                1700,
                Ok(()),
            ),
            (
                "trouble past its share",
                Span,
                [0, 1600],
                true,
                1700,
                Err(KeyShare),
            ),
            (
                "errors beside held spans",
                Error,
                [399, 1600],
                true,
                2100,
                Ok(()),
            ),
            (
                "more errors beside them",
                Error,
                [400, 1600],
                true,
                2100,
                Err(KeyShare),
            ),
            (
                "many keys in trouble",
                Error,
                [0, 0],
                true,
                5601,
                Err(KeyShare),
            ),
        ] {
            let mut shares = Shares::default();
            shares.add(lane(Error), held[0]);
            shares.add(lane(Span), held[1]);
            if is_troubled {
                shares.set_troubled([lane(category)].into_iter().collect());
            }
            assert_eq!(shares.admit(lane(category), wanted, 6400), want, "{case}");
        }
    }
}
