//! The tasks that carry data, and the order in which they stop.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::delivery::{self, Destination};
use crate::intake::Intake;
use crate::queue::{INTERNAL, Stream};

/// Tasks that stop together.
#[derive(Default)]
pub(super) struct Stage {
    pub tasks: JoinSet<()>,
    pub stop: CancellationToken,
}

impl Stage {
    async fn finish(mut self, deadline: Instant) {
        self.stop.cancel();
        let _ = timeout_at(deadline, async {
            while self.tasks.join_next().await.is_some() {}
        })
        .await;
    }
}

#[derive(Default)]
pub(super) struct Stages {
    pub listening: Stage,
    pub aggregating: Stage,
    pub delivering: Stage,
}

impl Stages {
    /// Stops each once those that feed it have, within about `limits.shutdown_timeout`.
    pub async fn wind_down(self, intake: &Intake, destinations: &[Arc<Destination>]) {
        let deadline = Instant::now() + intake.config.limits.shutdown_timeout.get();
        self.listening.finish(deadline).await;
        drain(intake, destinations, &[Stream::Waiting], deadline).await;
        self.aggregating
            .finish(deadline + Duration::from_secs(1))
            .await;
        let _ = timeout_at(
            deadline + Duration::from_secs(1),
            delivery::flush_reports(intake),
        )
        .await;
        drain(
            intake,
            destinations,
            &[Stream::Urgent, Stream::Bulk],
            deadline,
        )
        .await;
        self.delivering
            .finish(deadline + Duration::from_secs(2))
            .await;
    }
}

/// Waits until the streams are empty for each destination that is up, or nothing has moved for a while.
async fn drain(
    intake: &Intake,
    destinations: &[Arc<Destination>],
    streams: &[Stream],
    deadline: Instant,
) {
    let Some(store) = intake.queue.local() else {
        return;
    };
    let left_for = |destination: &Destination, stream| {
        store.backlog(
            stream,
            if stream == Stream::Waiting {
                INTERNAL
            } else {
                &destination.name
            },
        )
    };
    let left = || {
        destinations
            .iter()
            .filter(|one| !one.is_down())
            .flat_map(|one| streams.iter().map(|&stream| left_for(one, stream)))
            .sum::<u64>()
    };
    let mut last = left();
    let mut moved_at = Instant::now();
    while last > 0 && Instant::now() < deadline.min(moved_at + Duration::from_secs(2)) {
        tokio::time::sleep(Duration::from_millis(10)).await;
        if std::mem::replace(&mut last, left()) > last {
            moved_at = Instant::now();
        }
    }
}
