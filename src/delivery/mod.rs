//! Drains the queue: to the upstream, to mirrors and to files.

mod aggregate;
mod destination;
mod file;
mod gate;
mod http;
mod reports;
mod standing;
mod stats;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
pub(crate) use destination::Destination;
pub(crate) use file::describe;
pub(crate) use reports::{flush_reports, report_periodically};
pub(crate) use stats::LATENCY_BOUNDS;
use tokio_util::sync::CancellationToken;

use crate::intake::Intake;
use crate::ledger::log_rate_limited;
use crate::protocol::{Quantities, RequestMeta};
use crate::queue::{INTERNAL, Record, Stream};
use crate::stream::{
    Commit, CommitOffsets, DeadLetters, Filter, Partition, Processor, Produce, RunTask, RunTasks,
    Strategy, StrategyFactory,
};

/// How many records of one stream may be in flight, or finished behind one that is.
const WINDOW: usize = 512;
const WINDOW_BYTES: usize = 4 << 20;
/// On stopping, requests that are under way get this long, since one that is abandoned is repeated.
const JOIN_TIMEOUT: Duration = Duration::from_secs(1);

/// Makes the chain that follows decoding, for each assignment.
struct Chain<F> {
    intake: Arc<Intake>,
    build: F,
}

impl<F, S> StrategyFactory<Bytes> for Chain<F>
where
    F: FnMut(CommitOffsets) -> S + Send,
    S: Strategy<Record> + 'static,
{
    fn create_with_partitions(
        &mut self,
        commit: Commit,
        _: &[Partition],
    ) -> Box<dyn Strategy<Bytes>> {
        let intake = self.intake.clone();
        let readable = DeadLetters::new(
            move |bytes| bury(intake.clone(), unreadable(bytes)),
            (self.build)(CommitOffsets::new(commit)),
        );
        Box::new(RunTask::new(
            |bytes: Bytes| Ok(Record::decode(&bytes).map_err(|_| bytes)),
            readable,
        ))
    }
}

fn unreadable(bytes: Bytes) -> Record {
    log_rate_limited!(
        error,
        "a queue record cannot be read; it goes to the dead letters"
    );
    let sender = RequestMeta::anonymous(
        crate::protocol::ProjectKey::NONE,
        None,
        std::time::SystemTime::now(),
    );
    Record {
        note: Some("unreadable record".into()),
        destinations: Vec::new(),
        ..Record::new(sender, Quantities::default(), bytes)
    }
}

/// A dead letter is settled already, so one that cannot be kept must not hold up the queue.
async fn bury(intake: Arc<Intake>, record: Record) -> Result<(), crate::stream::Error> {
    if let Err(error) = intake.queue.transfer(&[(Stream::Dead, record)]).await {
        log_rate_limited!(error, "cannot keep a dead letter: {error}");
    }
    Ok(())
}

/// Runs a processor until `stop`. After a failure it starts again from the last commit.
async fn supervise<F, S>(
    intake: Arc<Intake>,
    stream: Stream,
    reader: &str,
    build: F,
    stop: CancellationToken,
) where
    F: FnMut(CommitOffsets) -> S + Clone + Send + 'static,
    S: Strategy<Record> + 'static,
{
    while !stop.is_cancelled() {
        let chain = Chain {
            intake: intake.clone(),
            build: build.clone(),
        };
        let outcome = match intake.queue.consumer(stream, reader) {
            Ok(consumer) => {
                Processor::new(consumer, chain, JOIN_TIMEOUT)
                    .run(stop.cancelled())
                    .await
            }
            Err(error) => Err(error),
        };
        if let Err(error) = outcome {
            log_rate_limited!(
                error,
                "reading the {} stream for {reader} failed, and starts again: {error}",
                stream.name()
            );
            stop.run_until_cancelled(tokio::time::sleep(Duration::from_secs(1)))
                .await;
        }
    }
}

/// Delivers one stream to one destination.
pub(crate) async fn deliver(
    destination: Arc<Destination>,
    stream: Stream,
    stop: CancellationToken,
) {
    let intake = destination.intake.clone();
    let name = destination.name.clone();
    let build = move |commit| {
        let intake = destination.intake.clone();
        let sender = destination.clone();
        let name = destination.name.clone();
        let refused = Produce::new(move |record| bury(intake.clone(), record), commit);
        let send = move |record| {
            let destination = sender.clone();
            async move { Ok(destination.deliver(record, stream).await) }
        };
        let sending = RunTasks::new(send, WINDOW, refused)
            .with_weight_limit(|record: &Record| record.body.len(), WINDOW_BYTES);
        Filter::new(move |record: &Record| record.is_for(&name), sending)
    };
    supervise(intake, stream, &name, build, stop).await;
}

/// Merges buckets, and queues them for the upstream when their time is up.
pub(crate) async fn aggregate(intake: Arc<Intake>, stop: CancellationToken) {
    let shared = intake.clone();
    supervise(
        intake,
        Stream::Buckets,
        INTERNAL,
        move |commit| aggregate::chain(shared.clone(), commit),
        stop,
    )
    .await;
}
