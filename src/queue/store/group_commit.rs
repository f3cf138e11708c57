//! The task that writes a [`Store`]'s appends, and takes its checkpoints.
//!
//! Appends gather in one batch while the previous batch is written and synced, and while more keep
//! coming. So the number of syncs follows the disk's speed, and not the number of requests.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::Store;
use crate::blocking;
use crate::config::SyncPolicy;
use crate::queue::{Fsync, Reclaim};

/// While there is traffic, settled segments are deleted this often.
const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(100);
/// While writes fail, the disk is tried this often.
const DISK_PROBE_INTERVAL: Duration = Duration::from_millis(250);
/// A batch is written once it has not grown for this many turns of the scheduler.
const QUIET_TURNS: u32 = 2;
/// A batch that keeps growing is written after this long.
const MAX_GATHERING: Duration = Duration::from_millis(15);

/// When the next of each periodic step is due, if it is needed.
#[derive(Default)]
struct Schedule {
    checkpoint: Option<Instant>,
    sync: Option<Instant>,
    disk_probe: Option<Instant>,
}

impl Schedule {
    fn earliest(&self) -> Option<Instant> {
        let all = [self.checkpoint, self.sync, self.disk_probe];
        all.into_iter().flatten().min()
    }
}

/// Returns whether a step is due, and if so takes it off the schedule.
fn take_if_due(step: &mut Option<Instant>, now: Instant) -> bool {
    step.take_if(|due| *due <= now).is_some()
}

impl Store {
    /// Writes batches and takes checkpoints, for as long as the task lives.
    pub async fn run(self: Arc<Self>) {
        let mut schedule = Schedule::default();
        loop {
            match schedule.earliest() {
                Some(due) => tokio::select! {
                    () = self.has_work.notified() => {}
                    () = sleep_until(due) => {}
                },
                None => self.has_work.notified().await,
            }
            self.gather().await;
            let now = Instant::now();
            let has_written = self.write_batch().await;
            self.run_due_steps(&mut schedule, now).await;

            if has_written && self.options.sync == SyncPolicy::Interval {
                schedule
                    .sync
                    .get_or_insert(now + self.options.sync_interval);
            }
            if has_written || self.wants_checkpoint() {
                schedule.checkpoint.get_or_insert(now + CHECKPOINT_INTERVAL);
            }
            if self.is_failing() {
                schedule.disk_probe.get_or_insert(now + DISK_PROBE_INTERVAL);
            }
        }
    }

    /// Lets the requests that are under way join the batch, since a sync takes as much CPU as two
    /// of them. This only ever yields, so it is over at once when nothing else is ready to run.
    async fn gather(&self) {
        let began = Instant::now();
        let mut known_size = 0;
        let mut quiet_turns = 0;
        while quiet_turns < QUIET_TURNS && began.elapsed() < MAX_GATHERING {
            tokio::task::yield_now().await;
            let size = self.batch_len();
            quiet_turns = if size == known_size {
                quiet_turns + 1
            } else {
                0
            };
            known_size = size;
        }
    }

    async fn run_due_steps(self: &Arc<Self>, schedule: &mut Schedule, now: Instant) {
        let is_checkpoint_due = take_if_due(&mut schedule.checkpoint, now);
        let is_sync_due = take_if_due(&mut schedule.sync, now);
        if is_checkpoint_due || is_sync_due {
            let fsync = if is_sync_due { Fsync::Yes } else { Fsync::No };
            let store = self.clone();
            blocking::spawn(move || store.checkpoint(fsync, Reclaim::Worthwhile)).await;
        }
        if take_if_due(&mut schedule.disk_probe, now) {
            let store = self.clone();
            blocking::spawn(move || store.probe_disk()).await;
        }
    }
}
