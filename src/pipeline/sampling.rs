//! Samples an envelope, first by the operator's rules and then by the upstream's.

use sha1::{Digest, Sha1};
use uuid::Uuid;

use super::{Claim, OwnedBucket, Processing};
use crate::protocol::{Envelope, Fate, Outcome, TraceContext};
use crate::rules::counters::Counter;
use crate::rules::{Fields, RuleType, SamplingConfig, Walk};

/// The member of the trace header that counts how many hops have sampled by local rules.
const LOCAL_HOPS: &str = "baton_hops";

/// What is being sampled.
#[derive(Clone, Copy)]
pub(super) enum Subject<'a> {
    Error(&'a dyn Fields, Uuid),
    Transaction(&'a dyn Fields, Uuid),
    /// Spans and trace attachments, which only their trace header speaks for.
    TraceData,
}

#[derive(Debug, Default)]
pub(super) struct SamplingDecision {
    /// Why it is dropped, unless a reservoir has room.
    outcome: Option<Outcome>,
    reservoirs: Vec<Counter>,
    pub rate: Option<f64>,
}

impl SamplingDecision {
    /// The outcome, if it is dropped for certain.
    pub fn dropped(&self) -> Option<Outcome> {
        self.outcome.clone().filter(|_| self.reservoirs.is_empty())
    }

    /// The claim on its reservoirs, if any matched. `buckets` gives the metrics of a drop.
    pub fn into_claim(self, buckets: impl FnOnce() -> Vec<OwnedBucket>) -> Option<Claim> {
        (!self.reservoirs.is_empty()).then(|| Claim {
            counters: self.reservoirs,
            entry: None,
            buckets: self.outcome.as_ref().map(|_| buckets()).unwrap_or_default(),
            otherwise: self.outcome,
            dry_run: None,
        })
    }
}

impl Processing<'_> {
    fn walk(
        &self,
        subject: Subject<'_>,
        own: Option<&SamplingConfig>,
        root: Option<&SamplingConfig>,
        seed: &dyn Fn(Uuid) -> Uuid,
    ) -> Walk {
        let mut walk = Walk::new(self.context.now);
        match (subject, own) {
            (Subject::Error(event, id), Some(own)) => {
                walk.pass(own, RuleType::Error, event, seed(id))
            }
            (Subject::Transaction(event, id), Some(own)) => {
                walk.pass(own, RuleType::Transaction, event, seed(id))
            }
            _ => {}
        }
        if let Some(trace) = self
            .trace
            .as_ref()
            .filter(|_| !matches!(subject, Subject::Error(..)))
        {
            if let Some(own) = own {
                walk.pass(own, RuleType::Project, trace, seed(trace.trace_id));
            }
            if let Some(root) = root {
                walk.pass(root, RuleType::Trace, trace, seed(trace.trace_id));
            }
        }
        if matches!(subject, Subject::TraceData) {
            walk.reservoirs.clear();
        }
        walk
    }

    fn ruling(
        &mut self,
        walk: &Walk,
        origin: &str,
        name: impl Fn(u32) -> std::sync::Arc<str>,
        outcome: impl Fn() -> Outcome,
    ) -> SamplingDecision {
        let counter = |&(id, limit): &(u32, u64)| {
            Counter::new(
                [origin, self.context.sender.key.as_str(), &id.to_string()],
                limit,
                u32::MAX,
            )
        };
        let reservoirs = walk.reservoirs.iter().map(counter).collect();
        let Some(decision) = walk.decision else {
            return SamplingDecision {
                reservoirs,
                ..SamplingDecision::default()
            };
        };
        self.processed.sample_rate =
            Some(self.processed.sample_rate.unwrap_or(1.0) * decision.rate);
        if decision.is_kept && self.context.detail > super::Detail::None {
            self.processed.hits.push(name(decision.rule_id));
        }
        SamplingDecision {
            outcome: (!decision.is_kept).then(|| outcome().by_rule(name(decision.rule_id))),
            reservoirs,
            rate: Some(decision.rate),
        }
    }

    /// To the next hop this must look like an SDK's sampling, so the random number is made
    /// independent of any that a later hop derives, a later Baton included.
    pub(super) fn sample_locally(&mut self, subject: Subject<'_>) -> SamplingDecision {
        let local = &self.context.policy.local;
        if local.sampling.rules().is_empty() && local.trial_sampling.is_none() {
            return SamplingDecision::default();
        }
        let hops = local_hops(&self.processed.header);
        let salted = |id: Uuid| {
            let digest = Sha1::new()
                .chain_update(hops.to_le_bytes())
                .chain_update(id)
                .finalize();
            digest
                .first_chunk()
                .map_or(id, |&bytes| Uuid::from_bytes(bytes))
        };
        let walk = self.walk(
            subject,
            Some(&local.sampling),
            Some(&local.sampling),
            &salted,
        );
        let trial = local.trial_sampling.as_ref().and_then(|trial| {
            self.walk(subject, Some(trial), Some(trial), &salted)
                .decision
        });
        if let Some(trial) =
            trial.filter(|trial| !trial.is_kept && walk.decision.is_none_or(|real| real.is_kept))
        {
            self.processed.hits.push(local.sampling_name(trial.rule_id));
        }
        self.ruling(
            &walk,
            "local reservoir",
            |id| local.sampling_name(id),
            || Fate::Sampled.because("sample_rate"),
        )
    }

    pub(super) fn sample_for_upstream(&mut self, subject: Subject<'_>) -> SamplingDecision {
        let policy = self.context.policy;
        let Some(project) = &policy.project else {
            return SamplingDecision::default();
        };
        // A later hop may know filters that this one does not, and what they drop must not be counted.
        let has_all_filters = project.filters.generic.is_supported()
            && policy.global.filters.is_supported()
            && policy.global.has_sound_filters;
        if !has_all_filters && !matches!(subject, Subject::TraceData) {
            return SamplingDecision::default();
        }
        let root = policy.root.as_ref().unwrap_or(project);
        let walk = self.walk(
            subject,
            project.sampling.as_deref(),
            root.sampling.as_deref(),
            &|id| id,
        );
        self.ruling(
            &walk,
            "reservoir",
            |id| format!("upstream#{id}").into(),
            || Fate::Sampled.because(walk.reason()).indexed_only(),
        )
    }
}

fn local_hops(envelope: &Envelope) -> u32 {
    envelope
        .headers
        .root()
        .get("trace")
        .and_then(|trace| trace.str(LOCAL_HOPS)?.parse().ok())
        .unwrap_or(0)
}

/// Multiplies the header's sample rate, from which the backend works out how much there was.
pub(super) fn declare_local_rate(envelope: &mut Envelope, rate: f64) {
    if let Some(trace) = TraceContext::of(envelope).filter(|_| rate < 1.0) {
        TraceContext::amend(
            envelope,
            "sample_rate",
            &format!("{:?}", trace.sample_rate.unwrap_or(1.0) * rate),
        );
        TraceContext::amend(
            envelope,
            LOCAL_HOPS,
            &local_hops(envelope).saturating_add(1).to_string(),
        );
    }
}
