//! What a destination does with the records that its rate limits cover.

use std::time::Duration;

use super::{Attempt, Destination, Feedback};
use crate::blocking::offload;
use crate::config::OnRateLimit;
use crate::log_limit::log_rate_limited;
use crate::protocol::{Envelope, Fate, Item, Quantities};
use crate::queue::{Record, Stream};
use crate::rules::limits::{RateLimit, RateLimits};

/// The items of an envelope that rate limits cover.
struct LimitedPart {
    limit: RateLimit,
    envelope: Envelope,
    /// What the other items count as, or `None` if there are no others.
    others: Option<Quantities>,
}

impl LimitedPart {
    async fn of(record: &Record, limits: RateLimits) -> Option<Self> {
        if !limits.may_affect(&record.quantities) {
            return None;
        }
        let record = record.clone();
        let part = offload(record.decoded_size_estimate(), move || {
            let mut envelope = record.envelope().ok()?;
            let limited = limits.enforce(&mut envelope.items).limited;
            let limit = limited.first()?.0.clone();
            let others = (!envelope.items.is_empty()).then(|| Item::total(&envelope.items));
            envelope.items = limited.into_iter().flat_map(|(_, items)| items).collect();
            Some(Self {
                limit,
                envelope,
                others,
            })
        });
        // Boxing the rare step keeps the future of the usual one small.
        Box::pin(part).await
    }
}

impl Destination {
    /// Drops or holds a record without sending it, if a known limit covers all of it.
    pub(super) async fn skip_if_limited(&self, record: &Record) -> Option<Attempt> {
        let known = self.limits.get(self.key_of(record), self.context.now());
        let part = LimitedPart::of(record, known.named()).await?;
        let is_whole = part.others.is_none();
        is_whole.then(|| self.skip_limited(record, &part.limit))
    }

    /// Lets ingest tell the key's SDKs of a 429 that named no limit.
    pub(super) fn pause_key(&self, record: &Record, pause: Duration) {
        let now = self.context.now();
        self.limits
            .learn(self.key_of(record), RateLimits::bare(pause, now), now);
        log_rate_limited!(
            warn,
            destination = self.name.as_str(),
            project = record.sender.project_id,
            status = 429,
            "{} answered 429 and named no limit, so this project's data waits",
            self.name
        );
    }

    /// Returns for how long to hold what `limit` covers, or `None` if that is to be dropped.
    fn hold_time(&self, limit: &RateLimit) -> Option<Duration> {
        let config = self.context.config.get();
        let would_expire = limit.length() >= config.spool.envelopes.max_envelope_delay_secs.get();
        if config.http.on_rate_limit == OnRateLimit::Drop || would_expire {
            return None;
        }
        Some(
            limit
                .until()
                .duration_since(self.context.now())
                .unwrap_or_default(),
        )
    }

    /// Drops or holds a record that is not sent, because a limit that is known covers it.
    fn skip_limited(&self, record: &Record, limit: &RateLimit) -> Attempt {
        let hold_time = self.hold_time(limit);
        log_rate_limited!(
            warn,
            destination = self.name.as_str(),
            project = record.sender.project_id,
            category = record.lane().category.name(),
            "{} has announced a rate limit, so data is {}",
            self.name,
            if hold_time.is_some() {
                "held"
            } else {
                "dropped"
            }
        );
        if let Some(time) = hold_time {
            return Attempt {
                is_settled: false,
                feedback: Feedback::Held(time),
            };
        }
        self.settle_unanswered(record, &limit.outcome());
        Attempt {
            is_settled: true,
            feedback: Feedback::None,
        }
    }

    /// Handles a 429 that names limits. A relay has taken the items that they do not cover.
    pub(super) async fn apply_limits(&self, record: &Record, limits: RateLimits) -> Attempt {
        log_rate_limited!(
            warn,
            destination = self.name.as_str(),
            project = record.sender.project_id,
            status = 429,
            "{} is rate limiting this project",
            self.name
        );
        let part = LimitedPart::of(record, limits.clone()).await;
        // If the limits cover nothing of this envelope, the 429 still refuses all of it.
        let limit = part.as_ref().map(|part| &part.limit).or(limits.first());
        let outcome = limit.map_or(Fate::RateLimited.because("generic"), RateLimit::outcome);
        let hold_time = limit.and_then(|limit| self.hold_time(limit));

        let taken = part.as_ref().and_then(|part| part.others.clone());
        let limited = record.quantities.minus(&taken.clone().unwrap_or_default());
        match (hold_time, part.filter(|_| taken.is_some())) {
            (None, _) => self.settle(record, &limited, &outcome, Some("status 429")),
            (Some(time), None) => {
                return Attempt {
                    is_settled: false,
                    feedback: Feedback::Held(time),
                };
            }
            (Some(time), Some(part)) => {
                if !self
                    .queue_held_part(record, part.envelope, limited.clone())
                    .await
                {
                    return Attempt {
                        is_settled: false,
                        feedback: Feedback::Held(time),
                    };
                }
            }
        }
        if taken.is_some() {
            self.settle(
                record,
                &record.quantities.minus(&limited),
                &Fate::Delivered.because(""),
                None,
            );
        }
        Attempt {
            is_settled: true,
            feedback: Feedback::Declined,
        }
    }

    /// Queues the limited items as a record of their own. Returns whether that worked.
    async fn queue_held_part(
        &self,
        record: &Record,
        envelope: Envelope,
        quantities: Quantities,
    ) -> bool {
        let held = Record {
            quantities,
            ..self.own_copy(record)
        };
        let encoding = record.encoding;
        let held = offload(record.decoded_size_estimate(), move || {
            held.with_envelope(&envelope, encoding)
        })
        .await;
        self.context
            .queue
            .transfer(&[(Stream::Retry, held)])
            .await
            .is_ok()
    }
}
