//! The chain that judges held spans when their wait is over, and commits once those kept are queued.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use tokio_util::sync::CancellationToken;

use crate::blocking::offload;
use crate::log_limit::log_rate_limited;
use crate::pipeline::redeclare;
use crate::processor::EnvelopeProcessor;
use crate::processor::budgets::Spending;
use crate::processor::charges::over_budget;
use crate::processor::encoder::with_mirror_copy;
use crate::protocol::{Category, Hold, Outcome};
use crate::queue::{INTERNAL, Record, Stream, UnreadableRecord};
use crate::rules::budget::{BudgetCategory, Offer};
use crate::rules::counters::Counter;
use crate::stream::{
    Commit, CommitOffsets, Delay, Error, Partition, Processor, Reduce, Reducer, RunTasks, Strategy,
    StrategyFactory,
};

/// Held spans may take one part in this many of the queue. Beyond that, their wait is cut short.
const HELD_SHARE: u64 = 4;
/// The first record in line is looked at this often, to see whether that has happened.
const RECHECK_INTERVAL: Duration = Duration::from_millis(100);
const BATCH_TIME: Duration = Duration::from_millis(20);
const BATCH_BYTES: usize = 1 << 20;
const JOIN_TIMEOUT: Duration = Duration::from_secs(1);
const RESTART_PAUSE: Duration = Duration::from_secs(1);

/// Returns how much longer spans wait. A clock that has stepped back does not hold them for ever.
fn time_left(received_at: SystemTime, wait: Duration, now: SystemTime) -> Duration {
    let left = (received_at + wait).duration_since(now).unwrap_or_default();
    if left > wait * 2 {
        Duration::ZERO
    } else {
        left
    }
}

struct Chain(Arc<EnvelopeProcessor>);

impl StrategyFactory<Bytes> for Chain {
    fn create_with_partitions(
        &mut self,
        commit: Commit,
        _: &[Partition],
    ) -> Box<dyn Strategy<Bytes>> {
        let processor = self.0.clone();
        let judge = move |batch| processor.clone().release_batch(batch);
        let batches = Reduce::new(
            Batch::default(),
            RunTasks::new(judge, 1, CommitOffsets::new(commit)),
        );
        let processor = self.0.clone();
        Box::new(Delay::new(
            move |bytes| processor.time_until_due(bytes),
            batches,
        ))
    }
}

#[derive(Default)]
struct Batch {
    records: Vec<Bytes>,
    bytes: usize,
}

impl Reducer<Bytes> for Batch {
    type Output = Vec<Bytes>;

    fn add(&mut self, record: Bytes) -> Result<(), Bytes> {
        if self.bytes >= BATCH_BYTES {
            return Err(record);
        }
        self.bytes += record.len();
        self.records.push(record);
        Ok(())
    }

    fn batch_time(&self) -> Duration {
        BATCH_TIME
    }

    fn take(&mut self) -> Vec<Bytes> {
        std::mem::take(self).records
    }
}

/// What becomes of one batch.
#[derive(Default)]
struct Verdicts {
    /// Each held record, with its outcome unless it is kept.
    judged: Vec<(Record, Option<Outcome>)>,
    for_delivery: Vec<(Stream, Record)>,
    spent: Vec<Spending>,
}

impl EnvelopeProcessor {
    /// Releases held spans until `stop`. After a failure it starts again from the last commit.
    pub async fn release_held(self: Arc<Self>, stop: CancellationToken) {
        let mut is_restored = self.traces.is_restored.subscribe();
        stop.run_until_cancelled(async {
            is_restored
                .wait_for(|&is_restored| is_restored)
                .await
                .is_ok()
        })
        .await;
        while !stop.is_cancelled() {
            if let Err(error) = self.clone().run_chain(&stop).await {
                log_rate_limited!(
                    error,
                    stream = Stream::Held.name(),
                    "reading the queue has failed, and starts again: {error}"
                );
                stop.run_until_cancelled(tokio::time::sleep(RESTART_PAUSE))
                    .await;
            }
        }
    }

    async fn run_chain(self: Arc<Self>, stop: &CancellationToken) -> Result<(), Error> {
        let consumer = self.queue.consumer(Stream::Held, INTERNAL)?;
        Processor::new(consumer, Chain(self), JOIN_TIMEOUT)
            .run(stop.cancelled())
            .await
    }

    fn time_until_due(&self, bytes: &Bytes) -> Duration {
        let Ok(Record {
            sender,
            hold: Some(hold),
            ..
        }) = Record::decode(bytes)
        else {
            return Duration::ZERO;
        };
        let left = time_left(
            sender.received_at,
            Duration::from_secs(hold.wait_seconds.into()),
            SystemTime::now(),
        );
        let is_crowded = || {
            self.queue.local().is_some_and(|store| {
                store.backlog(Stream::Held, INTERNAL) > store.max_bytes() / HELD_SHARE
            })
        };
        if !left.is_zero() && is_crowded() {
            self.traces.released_early.fetch_add(1, Relaxed);
            log_rate_limited!(
                warn,
                "waiting spans fill their share of the queue, so their wait is cut short; raise `spool.envelopes.max_disk_size` or lower `keepTraces.wait`"
            );
            return Duration::ZERO;
        }
        left.min(RECHECK_INTERVAL)
    }

    async fn release_batch(self: Arc<Self>, batch: Vec<Bytes>) -> Result<Option<()>, Error> {
        let mut verdicts = Verdicts::default();
        for bytes in batch {
            if let Err(error) = self.judge(&bytes, &mut verdicts).await {
                log_rate_limited!(
                    error,
                    stream = Stream::Held.name(),
                    "{error}; it goes to the dead letters"
                );
                self.queue
                    .dead_letter(Record::of_unreadable(bytes, SystemTime::now()))
                    .await;
            }
            tokio::task::coop::consume_budget().await;
        }
        if let Err(error) = self.queue.hand_over(&verdicts.for_delivery).await {
            self.budgets.refund(&verdicts.spent);
            return Err(error.into());
        }
        for (record, outcome) in &verdicts.judged {
            self.enter_verdict(record, outcome.as_ref());
        }
        Ok(Some(()))
    }

    async fn judge(&self, bytes: &Bytes, verdicts: &mut Verdicts) -> Result<(), UnreadableRecord> {
        let mut record = Record::decode(bytes)?;
        let hold = record.hold.take().ok_or(UnreadableRecord::Malformed)?;
        let rate = match self.rate_for(&record, &hold, &mut verdicts.spent).await {
            Ok(rate) => rate,
            Err(outcome) => {
                verdicts.judged.push((record, Some(outcome)));
                return Ok(());
            }
        };
        let mut kept = record.clone();
        // What an earlier run left waiting is counted as received by this one.
        kept.sender.received_at = kept.sender.received_at.max(self.ledger.start_of_run());
        if rate == hold.declared_rate() && !hold.has_mirror_copy {
            verdicts.for_delivery.push((kept.stream(), kept));
        } else {
            let rewritten = offload(kept.decoded_size_estimate(), move || {
                rewrite(kept, &hold, rate)
            })
            .await?;
            verdicts.for_delivery.extend(rewritten);
        }
        verdicts.judged.push((record, None));
        Ok(())
    }

    /// Returns the probability with which spans are kept, or why they are not.
    async fn rate_for(
        &self,
        record: &Record,
        hold: &Hold,
        spent: &mut Vec<Spending>,
    ) -> Result<f64, Outcome> {
        let is_wanted = self.traces.contains(hold.trace_id);
        let rate = if is_wanted { 1.0 } else { hold.rate };
        if hold.draw >= rate {
            return Err(crate::pipeline::sampled_locally(&hold.rule));
        }
        let rules = self
            .policies
            .local()
            .for_project(record.sender.key, record.sender.project_id);
        let budgets: Vec<_> = rules.budgets_of(BudgetCategory::Span).collect();
        let offer = Offer {
            name_id: Counter::id_of([hold.name.as_str()]),
            label: &hold.name,
            amount: record.quantities.get(Category::Span).into(),
            draw: hold.draw / rate,
            is_wanted,
        };
        let mut ruling = self.budgets.rule_on(&budgets, offer).await;
        spent.append(&mut ruling.spent);
        for budget in &ruling.hits {
            self.ledger.hit(budget, 1);
        }
        let allowance = ruling
            .allowance
            .map_err(|budget| over_budget(BudgetCategory::Span, budget))?;
        Ok(rate * allowance.rate)
    }

    fn enter_verdict(&self, record: &Record, outcome: Option<&Outcome>) {
        let ledger = &self.ledger;
        ledger.resume(record.scope());
        let Some(outcome) = outcome else {
            ledger.settle_unmirrored(&record.quantities, |mirror| record.is_for(mirror));
            return;
        };
        ledger.settle_everywhere(record.scope(), outcome);
        if let Some(rule) = &outcome.rule {
            ledger.hit(rule, 1);
        }
    }
}

/// Makes kept spans declare `rate`, and gives mirrors the copy that has waited with them.
fn rewrite(
    record: Record,
    hold: &Hold,
    rate: f64,
) -> Result<Vec<(Stream, Record)>, UnreadableRecord> {
    let mut envelope = record.envelope()?;
    let copy = envelope.items.pop_if(|_| hold.has_mirror_copy);
    if rate != hold.declared_rate() {
        redeclare(&mut envelope, hold.declared_rate(), rate);
    }
    let encoding = record.encoding;
    let (original, copy) = with_mirror_copy(record, envelope, copy, encoding);
    Ok([original]
        .into_iter()
        .chain(copy)
        .map(|record| (record.stream(), record))
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_that_steps_back_does_not_hold_spans_for_ever() {
        let at = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let left = |now| time_left(at(5000), Duration::from_secs(30), at(now)).as_secs();
        assert_eq!(
            [left(5000), left(5020), left(5031), left(4995), left(1000)],
            [30, 10, 0, 35, 0]
        );
    }
}
