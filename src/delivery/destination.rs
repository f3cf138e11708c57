//! Takes one record to one destination, until its fate there is settled.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use super::file::FileSink;
use super::gate::{Gate, Permit};
use super::http::{Backend, Reply};
use super::standing::Standings;
use super::stats::Stats;
use crate::config::{ConfigSource, OnRateLimit, STANDALONE_FOLDER, Setup};
use crate::intake::Intake;
use crate::ledger::{Attempts, OutcomeScope, log_rate_limited};
use crate::policy::LearnedLimits;
use crate::protocol::{Envelope, Fate, Item, Outcome, ProjectKey, Quantities};
use crate::queue::{Record, Stream, UPSTREAM};
use crate::rules::limits::RateLimits;
use crate::upstream::{Failure, backoff};

/// A record that fails this often steps aside even in an outage, in case it is the cause.
const MAX_ATTEMPTS_IN_PLACE: u32 = 3;

pub(crate) struct Destination {
    pub name: String,
    pub(super) intake: Arc<Intake>,
    sink: Sink,
    gate: Gate,
    /// Records that have failed before are paced apart, so that they slow no others.
    retry_gate: Gate,
    limits: Arc<LearnedLimits>,
    standings: Mutex<Standings>,
    pub stats: Mutex<Stats>,
}

enum Sink {
    Http(Box<Backend>),
    File(FileSink),
}

/// What one attempt comes to.
enum Attempt {
    Delivered,
    Limited(Option<RateLimits>),
    Refused(Failure),
    Failed(Failure),
}

impl Destination {
    /// The upstream, then the mirrors.
    pub fn all(setup: &Setup, intake: &Arc<Intake>) -> Result<Vec<Arc<Self>>, String> {
        let config = &setup.config;
        let default_size = crate::config::Mirror::default().max_file_size.0;
        let new = |name: &str, sink, limits| {
            let new_gate = |most| {
                Gate::new(
                    most,
                    config.http.retry_delay.get(),
                    config.http.max_retry_interval.get(),
                )
            };
            let [gate, retry_gate] =
                [1, 2].map(|share| new_gate(config.limits.max_concurrent_requests / share));
            Arc::new(Self {
                name: name.into(),
                intake: intake.clone(),
                sink,
                gate,
                retry_gate,
                limits,
                standings: Mutex::default(),
                stats: Mutex::default(),
            })
        };
        let upstream = match setup.source {
            ConfigSource::Standalone => Sink::File(FileSink::new(
                [STANDALONE_FOLDER, "envelopes.jsonl"].iter().collect(),
                default_size,
            )),
            _ => Sink::Http(Box::new(Backend::upstream(setup, intake)?)),
        };
        let mut all = vec![new(UPSTREAM, upstream, intake.limits.clone())];
        for mirror in &config.destinations {
            let sink = match (&mirror.dsn, &mirror.file) {
                (Some(dsn), _) => Sink::Http(Box::new(Backend::mirror(setup, dsn.clone())?)),
                (None, file) => Sink::File(FileSink::new(
                    setup.resolve(file.as_deref().unwrap_or("".as_ref())),
                    mirror.max_file_size.0,
                )),
            };
            all.push(new(&mirror.name, sink, Arc::default()));
        }
        Ok(all)
    }

    /// Its URL or path.
    pub fn address(&self) -> String {
        match &self.sink {
            Sink::Http(backend) => backend.url().to_string(),
            Sink::File(file) => file.path.display().to_string(),
        }
    }

    /// Whether requests have been failing one after another.
    pub fn is_down(&self) -> bool {
        self.gate.is_probing()
            || self.retry_gate.is_probing() && self.stats.lock().last_error.is_some()
            || self.name == UPSTREAM && !*self.intake.upstream.is_registered.borrow()
    }

    /// Returns once the record is settled or safe in the retry stream; with a dead letter, if refused.
    pub(super) async fn deliver(&self, mut record: Record, stream: Stream) -> Option<Record> {
        let config = &self.intake.config;
        let mut attempts_here = 0;
        let mut last_reply = None;
        let expires_at =
            record.sender.received_at + config.spool.envelopes.max_envelope_delay_secs.get();
        let key = record.sender.key;
        let is_retry = stream == Stream::Retry;
        let gate = if is_retry {
            &self.retry_gate
        } else {
            &self.gate
        };
        if !is_retry
            && !self.standings.lock().admits(key, Instant::now())
            && self.step_aside(&record).await
        {
            return None;
        }
        loop {
            let turn = self
                .unless_expired(
                    expires_at,
                    stream,
                    pin!(self.take_turn(&record, gate, stream)),
                )
                .await;
            let (attempt, permit) = match turn {
                Ok(attempt) => attempt,
                Err(reason) => {
                    log_rate_limited!(warn, "gave up on data for {}: {reason}", self.name);
                    return self.settle_unanswered(
                        &record,
                        &record.quantities,
                        &Fate::Expired.because(reason),
                        last_reply.as_deref(),
                    );
                }
            };
            record.attempts = record
                .attempts
                .saturating_add((!matches!(attempt, Attempt::Limited(None))).into());
            let failure = match attempt {
                Attempt::Failed(failure) => failure,
                Attempt::Delivered => {
                    permit.answered();
                    return self.settle(
                        &record,
                        &record.quantities,
                        &Fate::Delivered.because(""),
                        None,
                    );
                }
                Attempt::Refused(failure) => {
                    permit.answered();
                    return Some(self.refuse(record, &failure));
                }
                Attempt::Limited(answer) => {
                    if answer.is_some() {
                        permit.answered()
                    } else {
                        drop(permit)
                    }
                    record = self.apply_limits(record, answer)?;
                    if self.step_aside(&record).await {
                        return None;
                    }
                    continue;
                }
            };

            let successes = gate.successes();
            if is_retry || failure.is_outage() {
                permit.failed(failure.is_outage());
            } else {
                drop(permit);
                self.standings.lock().failed(key, Instant::now());
            }
            log_rate_limited!(
                warn,
                "cannot deliver to {}, and will try again: {failure}",
                self.name
            );
            let reply = last_reply.insert(failure.to_string());
            let first = config.http.retry_delay.get();
            let most = config.http.max_retry_interval.get();
            let attempts = Attempts {
                count: record.attempts,
                reply: Some(reply),
            };
            if let Some(recent) = &self.intake.ledger.recent {
                recent.retrying(scope(&record, &record.quantities), &self.name, attempts);
            }
            attempts_here += 1;
            if failure.is_outage() && attempts_here < MAX_ATTEMPTS_IN_PLACE {
                tokio::time::sleep(backoff(1, first, most)).await;
                if gate.successes() == successes {
                    continue;
                }
            }
            record.not_before = Some(SystemTime::now() + backoff(record.attempts, first, most));
            let is_to_blame = !matches!(
                failure,
                Failure::Dns(_) | Failure::Connect(_) | Failure::Tls(_) | Failure::File(_)
            );
            if is_to_blame && self.step_aside(&record).await {
                return None;
            }
            // Out of reach for all alike, or nowhere to step: the gate's pace is enough.
            record.not_before = record.not_before.filter(|_| is_to_blame);
        }
    }

    /// Waits until the record is due and the gate lets it pass, and makes one attempt.
    async fn take_turn<'g>(
        &self,
        record: &Record,
        gate: &'g Gate,
        stream: Stream,
    ) -> (Attempt, Permit<'g>) {
        if let Some(pause) = record
            .not_before
            .and_then(|due| due.duration_since(SystemTime::now()).ok())
        {
            tokio::time::sleep(pause.min(self.intake.config.http.max_retry_interval.get())).await;
        }
        if self.name == UPSTREAM {
            self.intake.upstream.registered().await;
        }
        let permit = gate.enter(stream == Stream::Urgent).await;
        (self.attempt(record).await, permit)
    }

    /// Runs `work`, unless the record is too old first, or a mirror's backlog must give way.
    async fn unless_expired<T>(
        &self,
        expires_at: SystemTime,
        stream: Stream,
        work: impl Future<Output = T> + Unpin,
    ) -> Result<T, &'static str> {
        let left = expires_at
            .duration_since(SystemTime::now())
            .map_err(|_| "too_old")?;
        if self.name == UPSTREAM && left > Duration::from_secs(3600) {
            return Ok(work.await);
        }
        tokio::select! {
            biased;
            () = self.intake.queue.overflow(&self.name, stream) => Err("queue_share"),
            result = work => Ok(result),
            () = tokio::time::sleep(left) => Err("too_old"),
        }
    }

    async fn attempt(&self, record: &Record) -> Attempt {
        let (key, now, began) = (record.sender.key, SystemTime::now(), Instant::now());
        let limits = self.limits.get(self.limit_key(record), now);
        if !limits.is_empty()
            && record.envelope().is_ok_and(|mut envelope| {
                !limits.enforce(&mut envelope.items).limited.is_empty() && envelope.items.is_empty()
            })
        {
            return Attempt::Limited(None);
        }
        let reply = match &self.sink {
            Sink::Http(backend) => backend.send(record).await,
            Sink::File(file) => file.write(record).await.map(|()| Reply::default()),
        };
        let Reply { failure, limits } = reply.unwrap_or_else(|failure| Reply {
            failure: Some(failure),
            ..Reply::default()
        });
        self.stats.lock().record(began.elapsed(), failure.as_ref());
        self.limits
            .learn(self.limit_key(record), limits.clone(), now);

        let Some(failure) = failure else {
            self.standings.lock().delivered(key);
            return Attempt::Delivered;
        };
        let is_established = || {
            record.sender.received_at < self.intake.started_at
                || self.intake.policies.held(key).is_some()
        };
        match failure {
            Failure::Status(status, _) => match status.as_u16() {
                429 => Attempt::Limited(Some(limits)),
                401 | 403 | 404 if !self.standings.lock().refused(key, is_established()) => {
                    Attempt::Failed(failure)
                }
                407 | 408 => Attempt::Failed(failure),
                400..500 => Attempt::Refused(failure),
                _ => Attempt::Failed(failure),
            },
            Failure::Unreadable(_) => Attempt::Refused(failure),
            _ => Attempt::Failed(failure),
        }
    }

    /// A mirror gets all projects under one key, so its limits hold for all.
    fn limit_key(&self, record: &Record) -> ProjectKey {
        if self.name == UPSTREAM {
            record.sender.key
        } else {
            ProjectKey::NONE
        }
    }

    /// Settles what a limit does not hold back, and returns the rest if it is to be held.
    /// `answer` is what a 429 said; without one, the record was not sent.
    fn apply_limits(&self, record: Record, answer: Option<RateLimits>) -> Option<Record> {
        let config = &self.intake.config;
        let now = SystemTime::now();
        let limits = answer
            .clone()
            .unwrap_or_else(|| self.limits.get(self.limit_key(&record), now));
        let mut envelope = record.envelope().unwrap_or_default();
        let limited = limits.enforce(&mut envelope.items).limited;
        let (outcome, until) = limited
            .iter()
            .map(|(limit, _)| (limit.outcome(), limit.until()))
            .next()
            .unzip();
        // A relay takes what is not limited. A 429 that names nothing of this envelope refuses all of it.
        let taken = if limited.is_empty() {
            Quantities::default()
        } else {
            Item::total(&envelope.items)
        };
        let held = record.quantities.minus(&taken);
        if !taken.is_empty() {
            self.settle(
                &record,
                &record.quantities.minus(&held),
                &Fate::Delivered.because(""),
                None,
            );
        }
        log_rate_limited!(
            warn,
            "{} is rate limiting (429) project {}",
            self.name,
            record.sender.project_id.unwrap_or(0)
        );
        if config.http.on_rate_limit == OnRateLimit::Drop {
            let outcome = outcome.unwrap_or(Fate::RateLimited.because("generic"));
            return match answer {
                Some(_) => self.settle(&record, &held, &outcome, Some("status 429")),
                None => self.settle_unanswered(&record, &held, &outcome, None),
            };
        }
        let most = config.http.max_retry_interval.get();
        let not_before = Some(
            until
                .unwrap_or(now + backoff(record.attempts, config.http.retry_delay.get(), most))
                .min(now + most),
        );
        if envelope.items.is_empty() || limited.is_empty() {
            return Some(Record {
                not_before,
                ..record
            });
        }
        let rest = Envelope {
            items: limited.into_iter().flat_map(|(_, items)| items).collect(),
            ..envelope
        };
        Some(
            Record {
                not_before,
                quantities: held,
                ..record
            }
            .with_envelope(&rest, self.intake.encoding()),
        )
    }

    /// Moves the record to the retry stream, so that the cursor can pass it. Returns whether it did.
    async fn step_aside(&self, record: &Record) -> bool {
        let own = Record {
            destinations: vec![self.name.clone()],
            ..record.clone()
        };
        self.intake
            .queue
            .transfer(&[(Stream::Retry, own)])
            .await
            .is_ok()
    }

    fn refuse(&self, record: Record, failure: &Failure) -> Record {
        let reply = failure.to_string();
        log_rate_limited!(
            warn,
            "{} refused data for project {}: {reply}",
            self.name,
            record.sender.project_id.unwrap_or(0)
        );
        let reason = if let Failure::Status(status, _) = failure {
            status.as_str().to_owned()
        } else {
            "unreadable".to_owned()
        };
        self.settle(
            &record,
            &record.quantities,
            &Fate::Refused.because(reason),
            Some(&reply),
        );
        Record {
            destinations: vec![self.name.clone()],
            note: Some(reply),
            not_before: None,
            ..record
        }
    }

    /// Always `None`: there is no dead letter.
    fn settle(
        &self,
        record: &Record,
        quantities: &Quantities,
        outcome: &Outcome,
        reply: Option<&str>,
    ) -> Option<Record> {
        self.intake.ledger.settle(
            &self.name,
            scope(record, quantities),
            outcome,
            Attempts {
                count: record.attempts,
                reply,
            },
        );
        None
    }

    /// For a fate that the upstream does not know of, and so is told.
    fn settle_unanswered(
        &self,
        record: &Record,
        quantities: &Quantities,
        outcome: &Outcome,
        reply: Option<&str>,
    ) -> Option<Record> {
        if self.name == UPSTREAM {
            self.intake
                .ledger
                .reports
                .add_outcome(scope(record, quantities), outcome);
        }
        self.settle(record, quantities, outcome, reply)
    }
}

fn scope<'a>(record: &Record, quantities: &'a Quantities) -> OutcomeScope<'a> {
    OutcomeScope::new(&record.sender, record.event_id, quantities)
}
