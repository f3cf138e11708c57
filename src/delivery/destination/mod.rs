//! One destination: makes an attempt for a record, and enters its fate into the ledger.

mod rate_limits;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::DeliveryContext;
use super::file::FileSink;
use super::http::HttpSender;
use super::keys::KeyTable;
use super::lane_health::FAILURES_UNTIL_PROBING;
use super::next_step::{Blame, State, Step, next_step};
use super::sink::{SendResult, Sink};
use super::stats::Stats;
use crate::config::{ConfigSource, Mirror, MirrorTarget, Mode, STANDALONE_FOLDER, Setup};
use crate::ledger::{Attempts, OutcomeScope};
use crate::log_limit::log_rate_limited;
use crate::policy::LearnedLimits;
use crate::protocol::{Fate, Outcome, ProjectKey, Quantities};
use crate::queue::{Record, UPSTREAM};
use crate::rules::limits::RateLimits;
use crate::upstream::{ClientSetupError, SendError};

/// What the protocol tells clients to assume of a 429 that does not say for how long.
const PROTOCOL_PAUSE: Duration = Duration::from_secs(60);

pub(crate) struct Destination {
    pub name: String,
    pub(super) context: DeliveryContext,
    sink: ArcSwap<Box<dyn Sink>>,
    limits: Arc<LearnedLimits>,
    keys: Mutex<KeyTable>,
    stats: Mutex<Stats>,
}

/// What an attempt has come to.
#[derive(Debug, Clone, Copy)]
pub(super) struct Attempt {
    /// The record needs no further attempt.
    pub is_settled: bool,
    pub feedback: Feedback,
}

/// What an attempt tells about the records that are like this one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Feedback {
    /// No request was made.
    None,
    Accepted,
    /// The destination works, but did not take all of the record.
    Declined,
    /// A rate limit covers such records for this long.
    Held(Duration),
    KeyPaused(Duration),
    Failed {
        blame: Blame,
        pause: Option<Duration>,
    },
}

fn sink_of_mirror(setup: &Setup, mirror: &Mirror) -> Result<Box<dyn Sink>, ClientSetupError> {
    Ok(match mirror.target() {
        MirrorTarget::Dsn(dsn) => Box::new(HttpSender::for_mirror(setup, dsn.clone())?),
        MirrorTarget::File(path) => {
            Box::new(FileSink::new(setup.resolve(path), mirror.max_file_size))
        }
    })
}

impl Destination {
    /// Makes the upstream's destination, and after it one for each mirror.
    pub fn all(
        setup: &Setup,
        context: &DeliveryContext,
    ) -> Result<Vec<Arc<Self>>, ClientSetupError> {
        let mut destinations = vec![Arc::new(Self::upstream(setup, context))];
        for mirror in &setup.config.destinations {
            let sink = sink_of_mirror(setup, mirror)?;
            destinations.push(Arc::new(Self::new(
                &mirror.name,
                sink,
                Arc::default(),
                context,
            )));
        }
        Ok(destinations)
    }

    /// Sends as `fresh` would from now on. What was learned of another address is forgotten.
    pub fn take_over(&self, fresh: &Self) {
        if self.address() != fresh.address() {
            self.limits.clear();
            *self.keys.lock() = KeyTable::default();
        }
        self.sink.store(fresh.sink.load_full());
    }

    fn upstream(setup: &Setup, context: &DeliveryContext) -> Self {
        let sink: Box<dyn Sink> = if setup.source == ConfigSource::Standalone {
            let path = PathBuf::from_iter([STANDALONE_FOLDER, "envelopes.jsonl"]);
            Box::new(FileSink::new(path, Mirror::default().max_file_size))
        } else {
            Box::new(HttpSender::for_upstream(
                context.upstream.clone(),
                context.config.clone(),
            ))
        };
        Self::new(UPSTREAM, sink, context.upstream.limits.clone(), context)
    }

    pub(super) fn new(
        name: &str,
        sink: Box<dyn Sink>,
        limits: Arc<LearnedLimits>,
        context: &DeliveryContext,
    ) -> Self {
        Self {
            name: name.to_owned(),
            context: context.clone(),
            sink: ArcSwap::from_pointee(sink),
            limits,
            keys: Mutex::default(),
            stats: Mutex::default(),
        }
    }

    /// Returns the destination's URL or path.
    pub fn address(&self) -> String {
        self.sink.load().address()
    }

    pub fn stats(&self) -> Stats {
        self.stats.lock().clone()
    }

    /// Returns whether requests have been failing one after another, or cannot be made at all.
    pub fn is_down(&self) -> bool {
        !self.is_ready() || self.stats.lock().failures_in_a_row >= FAILURES_UNTIL_PROBING
    }

    pub(super) fn is_ready(&self) -> bool {
        self.sink.load().is_ready()
    }

    pub(super) fn is_upstream(&self) -> bool {
        self.name == UPSTREAM
    }

    /// Returns the key by which this destination knows a record. A mirror gets all projects under
    /// one DSN, so they share its limits and its faults.
    pub(super) fn key_of(&self, record: &Record) -> ProjectKey {
        if self.is_upstream() {
            record.sender.key
        } else {
            ProjectKey::NONE
        }
    }

    /// Sends a record once, unless a known rate limit covers all of it.
    pub(super) async fn attempt(&self, record: &mut Record) -> Attempt {
        let key = self.key_of(record);
        if let Some(skipped) = self.skip_if_limited(record).await {
            return skipped;
        }

        record.attempts = record.attempts.saturating_add(1);
        let began = Instant::now();
        let answer = self.sink.load_full().send(record).await;
        let step = self.decide(record, &answer);
        self.update_stats(began.elapsed(), &answer, step);
        self.limits
            .learn(key, answer.limits.clone(), self.context.now());

        let Some(error) = &answer.error else {
            self.settle(
                record,
                &record.quantities,
                &Fate::Delivered.because(""),
                None,
            );
            return Attempt {
                is_settled: true,
                feedback: Feedback::Accepted,
            };
        };
        // Boxing the rare steps keeps the future of the usual one small.
        Box::pin(self.take_step(record, step, error, answer.limits.clone())).await
    }

    fn decide(&self, record: &Record, answer: &SendResult) -> Step {
        let config = self.context.config.get();
        let now = self.context.now();
        let key = self.key_of(record);
        let mut keys = self.keys.lock();
        let mut health = keys.get(key);
        if answer.error.is_some() && !health.is_established {
            let is_backlog = self
                .context
                .ledger
                .is_from_earlier_run(record.sender.received_at);
            health.is_established =
                is_backlog || self.context.policies.held(record.sender.key).is_some();
        }
        // Sentry names its limits, so a bare 429 on the way there comes from some proxy.
        let is_sentry = self.is_upstream() && config.relay.mode == Mode::Managed;
        let state = State {
            key: health,
            on_rate_limit: config.http.on_rate_limit,
            default_pause: if is_sentry {
                config.http.retry_delay.get()
            } else {
                PROTOCOL_PAUSE
            },
        };
        let step = next_step(answer, state, now);
        keys.set(key, health.after(answer, step, now));
        step
    }

    fn update_stats(&self, took: Duration, answer: &SendResult, step: Step) {
        let mut stats = self.stats.lock();
        stats.record(took, answer.error.as_ref());
        stats.failures_in_a_row = match step {
            Step::Retry { .. } => stats.failures_in_a_row.saturating_add(1),
            _ => 0,
        };
    }

    async fn take_step(
        &self,
        record: &Record,
        step: Step,
        error: &SendError,
        limits: RateLimits,
    ) -> Attempt {
        let (is_settled, feedback) = match step {
            Step::Delivered => (true, Feedback::Accepted),
            Step::Refused => {
                self.refuse(record, error).await;
                (true, Feedback::Declined)
            }
            Step::Limited => return self.apply_limits(record, limits).await,
            Step::PauseKey {
                pause,
                drops_record,
            } => {
                self.pause_key(record, pause);
                if drops_record {
                    let outcome = Fate::RateLimited.because("generic");
                    self.settle(record, &record.quantities, &outcome, Some("status 429"));
                }
                (drops_record, Feedback::KeyPaused(pause))
            }
            Step::Retry { blame, pause } => {
                self.note_retry(record, error);
                (false, Feedback::Failed { blame, pause })
            }
        };
        Attempt {
            is_settled,
            feedback,
        }
    }

    fn note_retry(&self, record: &Record, error: &SendError) {
        log_rate_limited!(
            warn,
            destination = self.name.as_str(),
            project = record.sender.project_id,
            status = error.status_code(),
            step = error.step(),
            "cannot deliver to {}, and will try again: {error}",
            self.name
        );
        if let Some(recent) = &self.context.ledger.recent {
            let reply = error.to_string();
            let attempts = Attempts {
                count: record.attempts,
                reply: Some(&reply),
            };
            recent.retrying(scope(record, &record.quantities), &self.name, attempts);
        }
    }

    async fn refuse(&self, record: &Record, error: &SendError) {
        log_rate_limited!(
            warn,
            destination = self.name.as_str(),
            project = record.sender.project_id,
            status = error.status_code(),
            step = error.step(),
            "{} refused data: {error}",
            self.name
        );
        let reply = error.to_string();
        let reason = error
            .status_code()
            .map_or("unreadable".to_owned(), |status| status.to_string());
        self.settle(
            record,
            &record.quantities,
            &Fate::Refused.because(reason),
            Some(&reply),
        );
        let letter = Record {
            note: Some(reply),
            ..self.own_copy(record)
        };
        self.context.queue.dead_letter(letter).await;
    }

    /// Returns a copy of a record that is for this destination alone.
    pub(super) fn own_copy(&self, record: &Record) -> Record {
        Record {
            destinations: smallvec::smallvec![self.name.clone().into()],
            ..record.clone()
        }
    }

    /// Gives up a record that has waited too long, or that takes too much of the queue.
    pub(super) fn expire(&self, record: &Record, reason: &'static str) {
        log_rate_limited!(
            warn,
            destination = self.name.as_str(),
            project = record.sender.project_id,
            "gave up on data for {}: {reason}",
            self.name
        );
        self.settle_unanswered(record, &Fate::Expired.because(reason));
    }

    fn settle(
        &self,
        record: &Record,
        quantities: &Quantities,
        outcome: &Outcome,
        reply: Option<&str>,
    ) {
        let attempts = Attempts {
            count: record.attempts,
            reply,
        };
        self.context
            .ledger
            .settle(&self.name, scope(record, quantities), outcome, attempts);
    }

    /// Settles a record with a fate that the destination does not know of. The upstream is told.
    fn settle_unanswered(&self, record: &Record, outcome: &Outcome) {
        if self.is_upstream() {
            self.context
                .ledger
                .reports
                .add_outcome(scope(record, &record.quantities), outcome);
        }
        let last_error = match outcome.fate {
            Fate::Expired => self.stats.lock().last_error.clone(),
            _ => None,
        };
        self.settle(record, &record.quantities, outcome, last_error.as_deref());
    }
}

fn scope<'a>(record: &Record, quantities: &'a Quantities) -> OutcomeScope<'a> {
    OutcomeScope {
        trace_id: record.trace_id,
        ..OutcomeScope::new(&record.sender, record.event_id, quantities)
    }
}
