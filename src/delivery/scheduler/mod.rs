//! The task that delivers to one destination.
//!
//! Each round takes in the requests that have ended, saves what they settled, reads new records
//! into their lanes, and starts as many requests as there is room for. Progress is saved before new
//! requests start, so a kill repeats only those that were in flight.

mod reading;
mod upkeep;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::destination::{Attempt, Destination, Feedback};
use super::lanes::{Entry, LaneId, Lanes, Turn};
use super::limiter::{ConcurrencyLimiter, Slot};
use super::next_step::Blame;
use super::source::Source;
use crate::queue::{Place, Priority, Record, Stream};
use crate::stream::BoxFuture;
use crate::upstream::Backoff;

/// While records wait, pauses and probes are looked at this often.
const TICK: Duration = Duration::from_millis(100);

/// A round handles about this many records in each of its steps, and then lets other tasks run.
const BATCH: usize = 256;

/// When Baton stops, an upload is expected to be at least this fast.
const EXPECTED_BYTES_PER_SECOND: f64 = 1e6;

/// How far Baton has got with stopping.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Running,
    /// No request may start that is not expected to end before the deadline.
    Stopping {
        deadline: Instant,
    },
    /// As `Stopping`, and nothing more will be added to the queue.
    Draining {
        deadline: Instant,
    },
}

impl Phase {
    fn deadline(self) -> Option<Instant> {
        match self {
            Self::Running => None,
            Self::Stopping { deadline } | Self::Draining { deadline } => Some(deadline),
        }
    }
}

/// The result of work that a round has started.
enum Finished {
    Request(Turn, Attempt),
    /// Records were to be copied to the `retry` stream.
    Move {
        entries: Vec<(LaneId, Entry)>,
        has_succeeded: bool,
    },
    DeadLetter(Place),
}

pub(crate) struct Scheduler {
    destination: Arc<Destination>,
    /// One for each of [`Stream::DELIVERED`].
    sources: [Source; 3],
    lanes: Lanes,
    limiter: ConcurrencyLimiter,
    backoff: Backoff,
    jobs: FuturesUnordered<BoxFuture<'static, Finished>>,
    phase: Phase,
    next_serial: u64,
    /// The `retry` stream has been read to its end once. It holds the oldest check-ins.
    has_read_retries: bool,
    /// About how long the slower requests have been taking.
    request_time: Duration,
    upkeep: upkeep::State,
    /// This round has left work undone, so the next one follows at once.
    has_more_work: bool,
}

impl Scheduler {
    pub fn new(destination: Arc<Destination>) -> Self {
        let context = &destination.context;
        let config = context.config.get();
        Self {
            sources: Stream::DELIVERED
                .map(|stream| Source::new(&context.queue, stream, &destination.name)),
            lanes: Lanes::default(),
            limiter: ConcurrencyLimiter::new(config.limits.max_concurrent_requests),
            backoff: Backoff::of(&config.http),
            jobs: FuturesUnordered::new(),
            phase: Phase::Running,
            next_serial: 0,
            has_read_retries: false,
            request_time: Duration::ZERO,
            upkeep: upkeep::State::new(Instant::now()),
            has_more_work: false,
            destination,
        }
    }

    /// Delivers until the phase is `Draining` and nothing more can be done.
    pub async fn run(mut self, mut phases: watch::Receiver<Phase>) {
        while !matches!(self.phase, Phase::Draining { .. }) {
            tokio::select! {
                () = self.work() => {}
                changed = phases.changed() => match changed {
                    Ok(()) => self.enter(*phases.borrow_and_update()),
                    Err(_) => self.enter(Phase::Draining { deadline: Instant::now() }),
                },
            }
        }
        self.work().await;
    }

    fn enter(&mut self, phase: Phase) {
        if self.phase == Phase::Running {
            self.lanes.wake_all();
            self.lanes.refresh(Instant::now());
            self.limiter.end_pause();
        }
        self.phase = phase;
    }

    /// Runs rounds until Baton is draining and no request is left.
    async fn work(&mut self) {
        let mut tick = pin!(sleep_until(Instant::now()));
        poll_fn(|context| {
            let now = Instant::now();
            self.has_more_work = false;
            self.finish_jobs(context, now);
            self.keep_up(now);
            self.read_records(context, now);
            self.sources.iter_mut().for_each(Source::flush);
            self.start_requests(now);
            // A new job is first polled in the next round.
            if self.has_more_work {
                context.waker().wake_by_ref();
            } else if matches!(self.phase, Phase::Draining { .. }) && self.jobs.is_empty() {
                return Poll::Ready(());
            } else if let Some(due) = self.next_upkeep() {
                if tick.deadline() != due {
                    tick.as_mut().reset(due);
                }
                if tick.as_mut().poll(context).is_ready() {
                    context.waker().wake_by_ref();
                }
            }
            Poll::Pending
        })
        .await;
    }

    fn source(&mut self, stream: Stream) -> &mut Source {
        let position = Stream::DELIVERED.iter().position(|&one| one == stream);
        &mut self.sources[position.unwrap_or_default()]
    }

    fn spawn(&mut self, job: impl Future<Output = Finished> + Send + 'static) {
        self.jobs.push(Box::pin(job));
        self.has_more_work = true;
    }

    fn start_requests(&mut self, now: Instant) {
        if !self.destination.is_ready() || self.sources.iter().any(Source::is_interrupted) {
            return;
        }
        for priority in Priority::ALL {
            for _ in 0..BATCH {
                let Some(turn) = self.lanes.next_turn(priority, &self.limiter, now) else {
                    break;
                };
                self.start_request(turn, now);
            }
        }
    }

    fn start_request(&mut self, mut turn: Turn, now: Instant) {
        let record = if self.can_finish(&turn.entry, now) {
            self.record_of(&mut turn.entry)
        } else {
            None
        };
        let Some(mut record) = record else {
            self.has_more_work = true;
            return self.lanes.give_back(turn.id, None, None);
        };
        self.limiter.start(turn.slot);
        let destination = self.destination.clone();
        self.spawn(async move {
            let attempt = destination.attempt(&mut record).await;
            turn.entry.attempts = record.attempts;
            Finished::Request(turn, attempt)
        });
    }

    /// Returns whether a request for `entry` would end before Baton has to stop.
    fn can_finish(&self, entry: &Entry, now: Instant) -> bool {
        let upload_time =
            Duration::from_secs_f64(f64::from(entry.size) / EXPECTED_BYTES_PER_SECOND);
        self.has_time_for(upload_time, now)
    }

    fn has_time_for(&self, upload_time: Duration, now: Instant) -> bool {
        let expected_end = now + self.request_time.mul_f64(1.5) + upload_time;
        self.phase
            .deadline()
            .is_none_or(|deadline| expected_end < deadline)
    }

    /// Takes an entry's record out of memory, or reads it from the queue again.
    fn record_of(&mut self, entry: &mut Entry) -> Option<Box<Record>> {
        if let Some(record) = entry.record.take() {
            return Some(record);
        }
        let bytes = self.source(entry.place.stream).load(entry.place)?;
        let record = Record::decode(&bytes).ok()?;
        Some(Box::new(Record {
            attempts: entry.attempts,
            ..record
        }))
    }

    fn finish_jobs(&mut self, context: &mut Context<'_>, now: Instant) {
        while let Poll::Ready(Some(finished)) = self.jobs.poll_next_unpin(context) {
            match finished {
                Finished::Request(turn, attempt) => self.finish_request(turn, attempt, now),
                Finished::Move {
                    entries,
                    has_succeeded,
                } => self.finish_move(entries, has_succeeded, now),
                Finished::DeadLetter(place) => self.source(place.stream).settle(place),
            }
        }
    }

    fn finish_request(&mut self, mut turn: Turn, attempt: Attempt, now: Instant) {
        self.limiter.finish(turn.slot);
        match attempt.feedback {
            Feedback::None | Feedback::Held(_) | Feedback::KeyPaused(_) => {}
            Feedback::Accepted | Feedback::Declined => {
                self.limiter.answered();
                if turn.slot != Slot::Large {
                    self.request_time = self.request_time.mul_f64(0.95).max(now - turn.started_at);
                }
            }
            Feedback::Failed {
                blame: Blame::Destination,
                ..
            } => self.limiter.unreachable(turn.started_at, self.backoff, now),
            Feedback::Failed { .. } => self.limiter.failed(turn.slot),
        }
        let not_before = self
            .lanes
            .learn(&mut turn, attempt.feedback, self.backoff, now);
        if attempt.is_settled {
            self.settle(turn.id, &turn.entry);
            self.lanes.give_back(turn.id, None, None);
        } else {
            self.lanes.give_back(turn.id, Some(turn.entry), not_before);
        }
    }

    /// Lets the queue forget a record.
    fn settle(&mut self, id: LaneId, entry: &Entry) {
        self.source(entry.place.stream).settle(entry.place);
        if self.destination.is_upstream()
            && let Some(store) = self.destination.context.queue.local()
        {
            store.shares.lock().remove(id.lane, entry.size.into());
        }
    }
}
