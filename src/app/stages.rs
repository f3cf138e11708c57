//! The tasks that carry data, and the order in which they stop.

use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::delivery::{DeliveryContext, Phase, Reporter};
use crate::queue::{INTERNAL, Queue, Stream};

/// Tasks that stop together.
#[derive(Default)]
pub(super) struct Stage {
    pub tasks: JoinSet<()>,
    pub stop: CancellationToken,
}

impl Stage {
    async fn finish(mut self, deadline: Instant) {
        self.stop.cancel();
        join_all(&mut self.tasks, deadline).await;
    }
}

async fn join_all(tasks: &mut JoinSet<()>, deadline: Instant) {
    let _ = timeout_at(deadline, async {
        while tasks.join_next().await.is_some() {}
    })
    .await;
}

pub(super) struct Stages {
    pub listening: Stage,
    /// The tasks that move data from one stream of the queue to another.
    pub transforming: Stage,
    pub delivering: JoinSet<()>,
    pub phase: watch::Sender<Phase>,
}

impl Stages {
    pub fn new() -> Self {
        Self {
            listening: Stage::default(),
            transforming: Stage::default(),
            delivering: JoinSet::new(),
            phase: watch::Sender::new(Phase::Running),
        }
    }

    /// Stops each stage once those that feed it have, within about `limits.shutdown_timeout`.
    pub async fn shut_down(mut self, context: &DeliveryContext) {
        /// The last buckets and reports are queued even if the time is up.
        const FLUSH_GRACE: Duration = Duration::from_secs(1);
        /// A request that was expected to end in time gets this much longer.
        const REQUEST_GRACE: Duration = Duration::from_secs(2);

        let deadline = Instant::now() + context.config.get().limits.shutdown_timeout.get();
        self.phase.send_replace(Phase::Stopping { deadline });
        self.listening.finish(deadline).await;
        if context.upstream.is_registered() {
            await_release(&context.queue, deadline).await;
        }
        self.transforming.finish(deadline + FLUSH_GRACE).await;
        let _ = timeout_at(deadline + FLUSH_GRACE, Reporter(context.clone()).flush()).await;

        self.phase.send_replace(Phase::Draining { deadline });
        join_all(&mut self.delivering, deadline + REQUEST_GRACE).await;
    }
}

/// Waits until no envelope waits for its config, or none has been released for a while.
async fn await_release(queue: &Queue, deadline: Instant) {
    const STALL: Duration = Duration::from_secs(1);

    let Some(store) = queue.local() else {
        return;
    };
    let mut left = store.backlog(Stream::Waiting, INTERNAL);
    let mut moved_at = Instant::now();
    while left > 0 && Instant::now() < deadline.min(moved_at + STALL) {
        tokio::time::sleep(Duration::from_millis(10)).await;
        let now_left = store.backlog(Stream::Waiting, INTERNAL);
        if now_left < left {
            moved_at = Instant::now();
        }
        left = now_left;
    }
}
