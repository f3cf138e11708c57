//! Answers the pipeline's claims, from this node's counts or from those shared through Redis.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::budgets::Spending;
use super::redis::SharedCounts;
use super::slot_file::{SlotFile, SlotFileError};
use crate::pipeline::{Answer, Claim, Effect, Processed};
use crate::protocol::time;
use crate::rules::counters::{Counter, CounterTable, Grant};

pub(crate) struct Counters {
    table: Mutex<CounterTable>,
    pub(super) file: Option<SlotFile<3>>,
    shared: Option<Arc<SharedCounts>>,
}

/// All that the items of one envelope have used up.
#[derive(Default)]
pub(super) struct Spent {
    pub of_counters: Vec<Count>,
    pub of_budgets: Vec<Spending>,
}

/// One count that an item has used up.
pub(super) struct Count {
    counter: Counter,
    /// How many denied items the granted one tells of.
    held_back: u32,
    /// Redis has counted it too.
    is_shared: bool,
}

#[derive(Default)]
pub(super) struct Answers {
    pub effects: Vec<Answer>,
    pub spent: Spent,
}

fn now() -> u64 {
    time::whole_seconds(SystemTime::now())
}

impl Counters {
    /// Without a folder, the counts last as long as the process, or as long as Redis has them.
    pub fn open(
        folder: Option<&Path>,
        shared: Option<Arc<SharedCounts>>,
    ) -> Result<Self, SlotFileError> {
        let mut table = CounterTable::default();
        let now = now();
        let restore = |number, slot| table.restore(number, slot, now);
        let file = folder
            .map(|folder| SlotFile::open(&folder.join("counts"), restore))
            .transpose()?;
        Ok(Self {
            table: Mutex::new(table),
            file,
            shared,
        })
    }

    /// Changes one count, and saves it.
    fn update<T>(&self, change: impl FnOnce(&mut CounterTable, u64) -> T) -> T {
        let mut table = self.table.lock();
        let result = change(&mut table, now());
        if let Some((file, (number, slot))) = self.file.as_ref().zip(table.last_used()) {
            file.write(number, slot);
        }
        result
    }

    /// Returns whether Redis answered when it was last asked, or `None` without Redis.
    pub fn is_redis_up(&self) -> Option<bool> {
        self.shared.as_ref().map(|shared| shared.is_up())
    }

    /// Takes all claims out of `processed`, and answers them.
    pub(super) async fn answer(&self, processed: &mut Processed) -> Answers {
        let mut answers = Answers::default();
        for (position, part) in processed.parts.iter_mut().enumerate() {
            // What is dropped already uses up no further count.
            let mut dropped_entry = None;
            for claim in std::mem::take(&mut part.claims) {
                let entry = claim.entry;
                if dropped_entry == Some(entry) {
                    continue;
                }
                let grant =
                    Box::pin(self.answer_claim(&claim, &mut answers.spent.of_counters)).await;
                if let Some(effect) = claim.effect(grant) {
                    if matches!(effect, Effect::Drop { .. }) {
                        dropped_entry = Some(entry);
                    }
                    answers.effects.push(Answer {
                        part: position,
                        entry,
                        effect,
                    });
                }
                tokio::task::coop::consume_budget().await;
            }
        }
        answers
    }

    async fn answer_claim(&self, claim: &Claim, spent: &mut Vec<Count>) -> Grant {
        let Some(id) = claim.shared_verdict else {
            return self.count(claim, spent).await;
        };
        if let Some(is_granted) = self.recall(id).await {
            return if is_granted {
                Grant::Granted { held_back: 0 }
            } else {
                Grant::Denied
            };
        }
        let grant = self.count(claim, spent).await;
        self.remember(id, grant != Grant::Denied).await;
        grant
    }

    /// Returns the verdict that some node has reached for the items which share `id`.
    pub(super) async fn recall(&self, id: u64) -> Option<bool> {
        let known = self.table.lock().recall(id, now());
        if known.is_some() {
            return known;
        }
        let verdict = self.shared.as_ref()?.recall(id).await?;
        self.update(|table, now| table.remember(id, verdict, now));
        Some(verdict)
    }

    pub(super) async fn remember(&self, id: u64, verdict: bool) {
        self.update(|table, now| table.remember(id, verdict, now));
        if let Some(shared) = &self.shared {
            shared.remember(id, verdict).await;
        }
    }

    async fn count(&self, claim: &Claim, spent: &mut Vec<Count>) -> Grant {
        for &counter in &claim.counters {
            let shared_grant = self.claim_shared(counter).await;
            let grant =
                shared_grant.unwrap_or_else(|| self.update(|table, now| table.claim(counter, now)));
            if let Grant::Granted { held_back } = grant {
                spent.push(Count {
                    counter,
                    held_back,
                    is_shared: shared_grant.is_some(),
                });
                return grant;
            }
        }
        Grant::Denied
    }

    /// Returns Redis's answer, unless it is down or this node already knows that there is no room.
    async fn claim_shared(&self, counter: Counter) -> Option<Grant> {
        let shared = self.shared.as_ref()?;
        if self.table.lock().is_exhausted(counter, now()) {
            return None;
        }
        let answer = shared.claim(counter).await?;
        Some(self.update(|table, now| {
            table.follow(counter, answer.count, now + answer.seconds_left, now)
        }))
    }

    pub(super) fn refund(&self, spent: &[Count]) {
        for &Count {
            counter,
            held_back,
            is_shared,
        } in spent
        {
            self.update(|table, now| table.refund(counter, held_back, now));
            if is_shared && let Some(shared) = self.shared.clone() {
                tokio::spawn(async move { shared.refund(counter).await });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn counts_and_verdicts_outlast_the_process() {
        let folder = tempfile::tempdir().unwrap();
        let open = || Counters::open(Some(folder.path()), None).unwrap();
        let counter = Counter::new(["rule"], 1, 3600);
        let claim = |counters: &Counters| counters.update(|table, now| table.claim(counter, now));
        let first = open();
        assert_eq!(claim(&first), Grant::Granted { held_back: 0 });
        first.update(|table, now| table.remember(7, true, now));

        let second = open();
        assert_eq!(claim(&second), Grant::Denied);
        assert_eq!(second.table.lock().recall(7, now()), Some(true));
    }

    #[tokio::test]
    async fn a_count_that_redis_never_saw_is_not_taken_back_there() {
        let server = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let config =
            serde_json::json!({"url": format!("redis://{}", server.local_addr().unwrap())});
        let counters = Counters::open(
            None,
            SharedCounts::of(&serde_json::from_value(config).unwrap()).unwrap(),
        )
        .unwrap();
        let counter = Counter::new(["rule"], 1, 60);
        assert_eq!(
            counters.table.lock().claim(counter, now()),
            Grant::Granted { held_back: 0 }
        );

        counters.refund(&[Count {
            counter,
            held_back: 0,
            is_shared: false,
        }]);
        assert!(
            tokio::time::timeout(Duration::from_millis(100), server.accept())
                .await
                .is_err()
        );
        assert!(!counters.table.lock().is_exhausted(counter, now()));
    }
}
