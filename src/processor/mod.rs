//! Takes a parsed envelope through the pipeline, into the queue and into the ledger.

mod batch;
mod budgets;
mod charges;
mod counters;
mod encoder;
mod redis;
mod slot_file;
mod traces;
mod upkeep;
mod waiting;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use self::batch::QueueBatch;
pub(crate) use self::budgets::Budgets;
use self::counters::Answers;
pub(crate) use self::counters::Counters;
use self::encoder::Route;
pub(crate) use self::redis::SharedCounts;
pub(crate) use self::traces::WantedTraces;
pub(crate) use self::waiting::WaitingRoom;
use crate::blocking::{Job, offload, yield_once};
use crate::buckets::Bucket;
use crate::config::{Config, LiveConfig, OnRateLimit};
use crate::ledger::Ledger;
use crate::pipeline::{self, AdmitError, Context, Detail, Processed};
use crate::policy::{Lookup, Policies, Policy};
use crate::protocol::{Envelope, Hold, ItemKind, Outcome, ProjectKey, RequestMeta, TraceContext};
use crate::queue::{AppendError, Queue};
use crate::rules::limits::RateLimits;
use crate::upstream::Upstream;

/// An envelope of up to this size stays in the CPU's cache while other requests have their turn.
const SMALL_BYTES: usize = 64 << 10;

/// How long a request waits for its config where it cannot wait in the queue.
const CONFIG_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct EnvelopeProcessor {
    pub config: LiveConfig,
    pub policies: Arc<Policies>,
    pub ledger: Arc<Ledger>,
    pub queue: Queue,
    pub upstream: Arc<Upstream>,
    pub counters: Arc<Counters>,
    pub budgets: Arc<Budgets>,
    pub traces: Arc<WantedTraces>,
    pub waiting: WaitingRoom,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum AcceptError {
    #[error(transparent)]
    Rejected(#[from] AdmitError),
    #[error(transparent)]
    Queue(#[from] AppendError),
    #[error("the project's config has not arrived yet")]
    NoConfig,
}

/// What the sender of an accepted envelope may be told.
#[derive(Debug, Default)]
pub(crate) struct Accepted {
    pub limits: RateLimits,
    /// How many spans or logs were dropped as invalid.
    pub invalid_entries: u64,
}

/// Returns how much work an envelope is, as a number of bytes.
fn work_size(envelope: &Envelope) -> usize {
    /// Each item costs about as much as this many bytes of a payload.
    const ITEM_BYTES: usize = 1024;
    let sizes = envelope.items.iter().map(|item| match item.kind() {
        // A recording is compressed, and can be a thousand times its size once inflated.
        ItemKind::ReplayRecording | ItemKind::ReplayVideo => item.payload().len() * 32,
        _ => item.payload().len() + ITEM_BYTES,
    });
    sizes.sum::<usize>() + envelope.header_size() * envelope.items.len()
}

/// Returns the key of the trace's root, for envelopes that are sampled by its rules.
fn root_key(envelope: &Envelope) -> Option<ProjectKey> {
    let mut kinds = envelope.items.iter().map(|item| item.kind());
    if !kinds.any(|kind| {
        matches!(
            kind,
            ItemKind::Transaction | ItemKind::Spans | ItemKind::TraceAttachment
        )
    }) {
        return None;
    }
    TraceContext::root_key(envelope)
}

impl EnvelopeProcessor {
    /// Processes an envelope and queues what is kept. `Ok` means that it is safe.
    pub async fn accept(
        self: &Arc<Self>,
        envelope: Envelope,
        sender: Box<RequestMeta>,
    ) -> Result<Accepted, AcceptError> {
        let root = root_key(&envelope);
        let timeout = if self.queue.local().is_some() {
            Duration::ZERO
        } else {
            CONFIG_TIMEOUT
        };
        let lookup = self.await_policy(&sender, root, timeout).await;
        if let Err(error) = self.admit(&envelope, &sender, &lookup) {
            self.drop_whole(envelope, *sender, error.outcome())
                .record_outcomes(self);
            return Err(error.into());
        }

        let Lookup::Ready(policy) = lookup else {
            return Box::pin(self.wait_for_config(envelope, *sender)).await;
        };
        let batch = self
            .process(envelope, sender, policy, Route::Delivery, None)
            .await;
        batch.enqueue(self).await
    }

    /// Takes buckets from a downstream relay, for a key whose policy is known.
    pub async fn accept_buckets(
        self: &Arc<Self>,
        buckets: Vec<Bucket>,
        mut sender: RequestMeta,
        policy: Policy,
    ) -> Result<Accepted, AcceptError> {
        sender.project_id = policy.project_id();
        let size = buckets.iter().map(Bucket::cost).sum();
        let this = self.clone();
        let batch = offload(size, move || {
            let processed = this.with_context(&this.config.get(), &sender, &policy, |context| {
                pipeline::accept_buckets(buckets, context)
            });
            Box::new(QueueBatch::new(&this, processed, sender, Route::Delivery))
        });
        batch.await.enqueue(self).await
    }

    /// Returns the policy for a sender, after waiting at most `timeout` for its configs.
    pub async fn await_policy(
        &self,
        sender: &RequestMeta,
        root: Option<ProjectKey>,
        timeout: Duration,
    ) -> Lookup {
        let look_up = || {
            self.policies
                .lookup(sender.key, sender.project_id, root, Instant::now())
        };
        let lookup = look_up();
        if !matches!(lookup, Lookup::Pending) || timeout.is_zero() {
            return lookup;
        }
        let arrival = async {
            loop {
                let changed = self.policies.changed.notified();
                match look_up() {
                    Lookup::Pending => changed.await,
                    known => return known,
                }
            }
        };
        Box::pin(tokio::time::timeout(timeout, arrival))
            .await
            .unwrap_or(Lookup::Pending)
    }

    fn admit(
        &self,
        envelope: &Envelope,
        sender: &RequestMeta,
        lookup: &Lookup,
    ) -> Result<(), AdmitError> {
        let config = self.config.get();
        match lookup {
            Lookup::Disabled => return Err(AdmitError::ProjectId),
            Lookup::Ready(Policy {
                project: Some(project),
                ..
            }) => pipeline::admit(envelope, sender, project, &config)?,
            Lookup::Ready(_) | Lookup::Pending => {}
        }
        pipeline::check_sizes(envelope, &config.limits)
    }

    /// Returns the upstream's limits that are applied at once, and told to the SDK.
    pub fn limits_at_ingest(&self, sender: &RequestMeta, config: &Config) -> RateLimits {
        // An SDK that hears of a limit would keep its data from the mirrors too.
        if !config.destinations.is_empty() {
            return RateLimits::default();
        }
        let limits = self.upstream.limits.get(sender.key, sender.received_at);
        match config.http.on_rate_limit {
            OnRateLimit::Drop => limits,
            OnRateLimit::Hold => {
                limits.lasting(config.spool.envelopes.max_envelope_delay_secs.get())
            }
        }
    }

    fn with_context<T>(
        &self,
        config: &Config,
        sender: &RequestMeta,
        policy: &Policy,
        work: impl FnOnce(Context<'_>) -> T,
    ) -> T {
        work(Context {
            config,
            sender,
            policy,
            learned: &self.limits_at_ingest(sender, config),
            public_key: self.upstream.public_key.as_deref(),
            now: SystemTime::now(),
            detail: if self.ledger.recent.is_some() {
                Detail::Summary
            } else {
                Detail::None
            },
        })
    }

    /// Runs the pipeline, settles its claims, and encodes what is kept.
    ///
    /// `earlier_hold` is what the local rules decided before the envelope waited for its config.
    async fn process(
        self: &Arc<Self>,
        envelope: Envelope,
        mut sender: Box<RequestMeta>,
        policy: Policy,
        route: Route,
        earlier_hold: Option<Box<Hold>>,
    ) -> Box<QueueBatch> {
        let rules = policy.local.clone();
        sender.project_id = policy.project_id().or(sender.project_id);
        let size = work_size(&envelope);
        let this = self.clone();
        let mut job = Job::begin(size).await;
        let (mut processed, sender, config) = job
            .run(move || {
                // One config holds to the end, since the parts name mirrors by their place in it.
                let config = this.config.get();
                let processed = this.with_context(&config, &sender, &policy, |context| {
                    pipeline::process(envelope, context)
                });
                policy.local.remove_from(&mut sender);
                // What waits over an `await` is boxed, to keep the request's future small.
                (Box::new(processed), sender, config)
            })
            .await;
        if size <= SMALL_BYTES {
            yield_once().await;
        }

        if let Some(hold) = earlier_hold {
            for part in &mut processed.parts {
                part.hold = Some(Hold::clone(&hold));
            }
        }

        let mut answers = Answers::default();
        let has_claims = processed.parts.iter().any(|part| !part.claims.is_empty());
        if has_claims || !rules.budgets.is_empty() {
            // The answers may come from Redis, for which no other job should wait.
            drop(job);
            answers = Box::pin(self.counters.answer(&mut processed)).await;
            if !rules.budgets.is_empty() {
                Box::pin(self.answer_charges(&mut processed, &rules, &mut answers)).await;
            }
            job = Job::begin(size).await;
        }
        let this = self.clone();
        job.run(move || {
            processed.resolve(answers.effects);
            let batch = QueueBatch::under(&config, &this, *processed, *sender, route);
            Box::new(batch.with_spent(answers.spent))
        })
        .await
    }

    fn drop_whole(&self, envelope: Envelope, sender: RequestMeta, outcome: Outcome) -> QueueBatch {
        QueueBatch::new(
            self,
            Processed::dropping(envelope, outcome),
            sender,
            Route::Delivery,
        )
    }
}
