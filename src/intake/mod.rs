//! From a parsed envelope to records in the queue and entries in the books.

mod counters;
mod offload;
mod shipment;
mod turnstile;
mod waiting;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
pub(crate) use counters::Counters;
pub(crate) use offload::{LARGE, blocking, offload};
use shipment::Shipment;
pub(crate) use turnstile::Turnstile;
pub(crate) use waiting::WaitingRoom;

use crate::buckets::Bucket;
use crate::config::{Config, OnRateLimit};
use crate::ledger::Ledger;
use crate::pipeline::{self, Context, Detail, Processed, Rejection};
use crate::policy::{LearnedLimits, Lookup, Policies, Policy};
use crate::protocol::encoding::Encoding;
use crate::protocol::{Envelope, Fate, ItemKind, Quantities, RequestMeta, TraceContext};
use crate::queue::{AppendError, Queue};
use crate::rules::limits::RateLimits;
use crate::upstream::Upstream;

/// A payload of up to this size stays in the cache while other requests have their turn.
const SMALL: usize = 64 << 10;
/// How long a request waits for its config where it cannot wait in the queue.
const CONFIG_PATIENCE: Duration = Duration::from_secs(5);

/// The parts of a running Baton that ingest, delivery and the admin listener share.
pub(crate) struct Intake {
    pub config: Config,
    pub policies: Policies,
    pub ledger: Ledger,
    pub queue: Queue,
    pub upstream: Arc<Upstream>,
    /// What the upstream has announced.
    pub limits: Arc<LearnedLimits>,
    pub counters: Counters,
    pub waiting: WaitingRoom,
    pub turnstile: Turnstile,
    /// The upstream has turned out not to read zstd.
    pub needs_gzip: Arc<AtomicBool>,
    pub started_at: SystemTime,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error(transparent)]
    Queue(#[from] AppendError),
    #[error("the project's config has not arrived yet")]
    NoConfig,
}

fn size_of(envelope: &Envelope) -> usize {
    // A recording is many times its size once inflated.
    envelope
        .items
        .iter()
        .map(|item| {
            item.payload().len()
                * if item.kind() == ItemKind::ReplayRecording {
                    8
                } else {
                    1
                }
        })
        .sum()
}

/// The key of the trace's root, for envelopes that are sampled by its rules.
fn root_key(envelope: &Envelope) -> Option<crate::protocol::ProjectKey> {
    use ItemKind as K;
    let is_sampled = envelope
        .items
        .iter()
        .any(|item| matches!(item.kind(), K::Transaction | K::Spans | K::TraceAttachment));
    TraceContext::root_key(envelope).filter(|_| is_sampled)
}

impl Intake {
    /// Judges an envelope and queues what is kept. `Ok` means that it is safe, and tells the limits
    /// that the sender should hear of.
    pub async fn accept(
        self: &Arc<Self>,
        envelope: Envelope,
        sender: RequestMeta,
    ) -> Result<RateLimits, Refusal> {
        let root = root_key(&envelope);
        let mut lookup = self
            .policies
            .lookup(sender.key, sender.project_id, root, Instant::now());
        if matches!(lookup, Lookup::Pending) && self.queue.local().is_none() {
            lookup = self.await_policy(&sender, root, CONFIG_PATIENCE).await;
        }
        let checked = self.check(&envelope, &sender, &lookup);
        let policy = match (checked, lookup) {
            (Err(rejection), _) => {
                let processed = Processed::dropping(envelope, rejection.outcome());
                Shipment::new(self, processed, sender, None).book(self, &Quantities::default());
                return Err(rejection.into());
            }
            (Ok(()), Lookup::Ready(policy)) => policy,
            (Ok(()), _) => {
                return self
                    .hold(envelope, sender, root)
                    .await
                    .map(|()| RateLimits::default());
            }
        };
        let mut shipment = self.judge(envelope, sender, policy).await;
        let limits = std::mem::take(&mut shipment.limits);
        let excess = shipment.excess;
        self.ship(shipment).await?;
        excess.map_or(Ok(limits), |error| Err(Rejection::Excess(error).into()))
    }

    /// Takes buckets from a downstream relay, for a key whose policy is known.
    pub async fn accept_buckets(
        self: &Arc<Self>,
        buckets: Vec<Bucket>,
        mut sender: RequestMeta,
        policy: Policy,
    ) -> Result<(), Refusal> {
        sender.project_id = policy
            .project
            .as_ref()
            .and_then(|project| project.scoping.project_id);
        let learned = self.limits_at_ingest(&sender);
        let processed = pipeline::accept_buckets(buckets, self.context(&sender, &policy, &learned));
        self.ship(Shipment::new(self, processed, sender, Some(&policy)))
            .await
    }

    /// The policy for a sender, after waiting at most `patience` for its configs.
    pub async fn await_policy(
        &self,
        sender: &RequestMeta,
        root: Option<crate::protocol::ProjectKey>,
        patience: Duration,
    ) -> Lookup {
        let deadline = tokio::time::Instant::now() + patience;
        loop {
            let changed = self.policies.changed.notified();
            let lookup = self
                .policies
                .lookup(sender.key, sender.project_id, root, Instant::now());
            if !matches!(lookup, Lookup::Pending)
                || tokio::time::timeout_at(deadline, changed).await.is_err()
            {
                return lookup;
            }
        }
    }

    fn check(
        &self,
        envelope: &Envelope,
        sender: &RequestMeta,
        lookup: &Lookup,
    ) -> Result<(), Rejection> {
        let project = match lookup {
            Lookup::Disabled => return Err(Rejection::ProjectId),
            Lookup::Ready(policy) => policy.project.clone(),
            Lookup::Pending => None,
        };
        project.map_or(Ok(()), |project| {
            pipeline::admit(envelope, sender, &project, &self.config)
        })?;
        pipeline::check_sizes(&envelope.items, &self.config.limits)?;
        if matches!(lookup, Lookup::Pending) {
            pipeline::check_depth(&envelope.items)
        } else {
            Ok(())
        }
    }

    /// To tell an SDK of the upstream's limits would also keep its data from mirrors, or from being held.
    pub fn limits_at_ingest(&self, sender: &RequestMeta) -> RateLimits {
        let applies = self.config.destinations.is_empty()
            && self.config.http.on_rate_limit == OnRateLimit::Drop;
        if applies {
            self.limits.get(sender.key, sender.received_at)
        } else {
            RateLimits::default()
        }
    }

    pub fn context<'a>(
        &'a self,
        sender: &'a RequestMeta,
        policy: &'a Policy,
        learned: &'a RateLimits,
    ) -> Context<'a> {
        let public_key = self
            .upstream
            .credentials
            .as_ref()
            .map(|credentials| &credentials.public_key);
        let detail = if self.ledger.recent.is_some() {
            Detail::Summary
        } else {
            Detail::None
        };
        Context {
            config: &self.config,
            sender,
            policy,
            learned,
            public_key,
            now: SystemTime::now(),
            detail,
        }
    }

    /// Runs the pipeline, settles its claims, and encodes what is kept.
    async fn judge(
        self: &Arc<Self>,
        envelope: Envelope,
        mut sender: RequestMeta,
        policy: Policy,
    ) -> Shipment {
        sender.project_id = policy
            .project
            .as_ref()
            .and_then(|project| project.scoping.project_id)
            .or(sender.project_id);
        let size = size_of(&envelope);
        let this = self.clone();
        let (mut processed, sender, policy, this) = offload(size, move || {
            let learned = this.limits_at_ingest(&sender);
            (
                pipeline::process(envelope, this.context(&sender, &policy, &learned)),
                sender,
                policy,
                this,
            )
        })
        .await;
        if size <= SMALL {
            turnstile::keep_step().await;
        }
        let grants = self.counters.settle(&mut processed).await;
        offload(size, move || Shipment {
            grants,
            ..Shipment::new(&this, processed, sender, Some(&policy))
        })
        .await
    }

    async fn ship(self: &Arc<Self>, mut shipment: Shipment) -> Result<(), Refusal> {
        let confirmation = match (!shipment.records.is_empty())
            .then(|| self.queue.append(&shipment.records, true))
            .transpose()
        {
            Ok(confirmation) => confirmation,
            Err(error) => {
                shipment.turn_away(self, &error);
                return Err(error.into());
            }
        };
        shipment.book(self, &Quantities::default());
        // The queue has its own copy; only the books' view of the records is needed from here.
        for (_, record) in shipment.records.iter_mut() {
            record.body = Bytes::new();
        }
        match confirmation {
            Some(confirmation) => Ok(shipment::Receipt::new(self.clone(), shipment, confirmation)
                .settle()
                .await?),
            None => Ok(()),
        }
    }

    /// The encoding that the upstream reads.
    pub fn encoding(&self) -> Encoding {
        if self.needs_gzip.load(Relaxed) {
            Encoding::Gzip
        } else {
            self.config.http.encoding
        }
    }

    /// Books what Baton made itself, such as flushed buckets. It is for the upstream alone.
    pub fn book_own(&self, quantities: &Quantities) {
        self.ledger.receive(quantities);
        for mirror in &self.config.destinations {
            self.ledger.settle_unqueued(
                &mirror.name,
                quantities,
                &Fate::Filtered.because("not-mirrored"),
            );
        }
    }
}
