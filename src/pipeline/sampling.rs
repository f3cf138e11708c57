//! Samples an item, first by the operator's rules and then by the upstream's.

use std::sync::Arc;

use sha1::{Digest, Sha1};
use uuid::Uuid;

use super::sequence::{Notes, Subject};
use super::{Claim, Detail, Processing};
use crate::protocol::{Fate, Outcome, parse_uuid};
use crate::rules::counters::Counter;
use crate::rules::subjects::{ItemFields, RuleOwner};
use crate::rules::{Fields, RuleType, SamplingConfig, Walk};

/// Which kinds of sampling rule apply to an item.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum SampledAs {
    /// Rules of type `error`, which decide by this event id.
    Error(Uuid),
    /// Rules of type `transaction`, which decide by this event id, and those for its trace.
    Transaction(Uuid),
    /// The rules for its trace. Local rules of type `transaction` hold for it too.
    Span,
    /// Only the rules for its trace.
    TraceData,
}

#[derive(Debug, Clone, Default)]
pub(super) struct SamplingDecision {
    /// Why the item is dropped, unless a reservoir has room.
    outcome: Option<Outcome>,
    reservoirs: Vec<Counter>,
    pub rate: Option<f64>,
    /// The item's random number, and the rule that compared it with the rate.
    pub draw: Option<f64>,
    pub rule: Option<Arc<str>>,
}

impl SamplingDecision {
    /// Returns the outcome, if the item is dropped for certain.
    pub fn dropped(&self) -> Option<Outcome> {
        if self.reservoirs.is_empty() {
            self.outcome.clone()
        } else {
            None
        }
    }

    pub fn has_reservoirs(&self) -> bool {
        !self.reservoirs.is_empty()
    }

    /// Returns the claim on the reservoirs that matched, if any did.
    pub fn into_claim(self) -> Option<Claim> {
        if self.reservoirs.is_empty() {
            return None;
        }
        Some(Claim {
            counters: self.reservoirs,
            otherwise: self.outcome,
            ..Claim::default()
        })
    }
}

impl Processing<'_> {
    /// Returns the trace that an item belongs to. Spans from OTLP have no trace header.
    pub(super) fn trace_id_of(&self, subject: &Subject<'_>) -> Option<Uuid> {
        if let Some(trace) = &self.trace {
            return Some(trace.trace_id);
        }
        parse_uuid(&subject.payload?.str("trace_id")?)
    }

    /// To the next hop, local sampling must look like an SDK's. So its random number is made
    /// independent of any that a later hop derives, a later Baton included.
    pub(super) fn salted(&self, id: Uuid) -> Uuid {
        if let Some((last, salted)) = self.last_salted.get()
            && last == id
        {
            return salted;
        }
        let digest = Sha1::new()
            .chain_update(self.local_hops.to_le_bytes())
            .chain_update(id)
            .finalize();
        let salted = digest
            .first_chunk()
            .map_or(id, |&bytes| Uuid::from_bytes(bytes));
        self.last_salted.set(Some((id, salted)));
        salted
    }

    fn walk_locally(
        &self,
        subject: &Subject<'_>,
        sampled_as: SampledAs,
        rules: &SamplingConfig,
    ) -> Walk {
        let mut walk = Walk::new(self.context.now);
        let view = self.view(&subject.fields, RuleOwner::Local);
        let trace_id = self.trace_id_of(subject);
        let own = match sampled_as {
            SampledAs::Error(id) => Some((RuleType::Error, id)),
            SampledAs::Transaction(id) => Some((RuleType::Transaction, id)),
            // A segment and its children come apart, and have only the trace's id in common.
            SampledAs::Span => trace_id.map(|id| (RuleType::Transaction, id)),
            SampledAs::TraceData => None,
        };
        if let Some((rule_type, id)) = own {
            walk.pass_where(rules, rule_type, &view, self.salted(id), |condition| {
                view.is_subject_of(condition)
            });
        }

        if let Some(trace_id) = trace_id
            && !matches!(sampled_as, SampledAs::Error(_))
        {
            let mut pass = |trace: &dyn Fields| {
                for rule_type in [RuleType::Project, RuleType::Trace] {
                    walk.pass(rules, rule_type, trace, self.salted(trace_id));
                }
            };
            match (&self.trace, &subject.fields) {
                (Some(trace), _) => pass(trace),
                (None, ItemFields::Span(span)) => pass(&span.as_trace()),
                (None, _) => {}
            }
        }
        // A reservoir counts events. It could not keep the spans of one trace together.
        if matches!(sampled_as, SampledAs::Span | SampledAs::TraceData) {
            walk.reservoirs.clear();
        }
        walk
    }

    pub(super) fn sample_locally(
        &self,
        subject: &Subject<'_>,
        notes: &mut Notes,
    ) -> SamplingDecision {
        let local = &self.context.policy.local;
        let has_rules = !local.sampling.rules().is_empty() || local.trial_sampling.is_some();
        let Some(sampled_as) = subject.sampled_as.filter(|_| has_rules) else {
            return SamplingDecision::default();
        };

        let walk = self.walk_locally(subject, sampled_as, &local.sampling);
        if let Some(trial_rules) = &local.trial_sampling
            && let Some(trial) = self.walk_locally(subject, sampled_as, trial_rules).decision
            && !trial.is_kept
            && walk.decision.is_none_or(|real| real.is_kept)
        {
            notes.hit_once(local.sampling_name(trial.rule_id));
        }
        let outcome = sampled_locally("");
        self.decision_of(&walk, outcome, |id| local.sampling_name(id), notes)
    }

    pub(super) fn sample_for_upstream(
        &self,
        subject: &Subject<'_>,
        notes: &mut Notes,
    ) -> SamplingDecision {
        let own = match subject.sampled_as {
            None => return SamplingDecision::default(),
            Some(SampledAs::Span | SampledAs::TraceData) => {
                return self.sample_trace_for_upstream(notes);
            }
            Some(SampledAs::Error(id)) => (RuleType::Error, id),
            Some(SampledAs::Transaction(id)) => (RuleType::Transaction, id),
        };
        // A later hop may know filters that this one does not, and what they drop must not be counted.
        let policy = self.context.policy;
        let has_all_filters = policy.global.has_sound_filters
            && policy.global.filters.is_supported()
            && policy
                .project
                .as_ref()
                .is_some_and(|project| project.filters.generic.is_supported());
        if !has_all_filters || !self.context.config.relay.upstream_sampling {
            return SamplingDecision::default();
        }

        let mut walk = Walk::new(self.context.now);
        let (rule_type, id) = own;
        if let Some(rules) = policy
            .project
            .as_ref()
            .and_then(|project| project.sampling.as_ref())
        {
            walk.pass(
                rules,
                rule_type,
                &self.view(&subject.fields, RuleOwner::Upstream),
                id,
            );
        }
        if rule_type != RuleType::Error {
            self.walk_trace_for_upstream(&mut walk);
        }
        self.upstream_decision_of(&walk, notes)
    }

    /// Returns the one decision of the upstream's rules for all spans of the envelope.
    pub(super) fn sample_trace_for_upstream(&self, notes: &mut Notes) -> SamplingDecision {
        let decide = || {
            let mut walk = Walk::new(self.context.now);
            if self.context.config.relay.upstream_sampling {
                self.walk_trace_for_upstream(&mut walk);
            }
            walk.reservoirs.clear();
            self.upstream_decision_of(&walk, notes)
        };
        self.upstream_trace_decision.get_or_init(decide).clone()
    }

    fn walk_trace_for_upstream(&self, walk: &mut Walk) {
        let policy = self.context.policy;
        let (Some(project), Some(trace)) = (&policy.project, &self.trace) else {
            return;
        };
        let root = policy.root.as_ref().unwrap_or(project);
        for (owner, rule_type) in [(project, RuleType::Project), (root, RuleType::Trace)] {
            if let Some(rules) = &owner.sampling {
                walk.pass(rules, rule_type, trace, trace.trace_id);
            }
        }
    }

    fn upstream_decision_of(&self, walk: &Walk, notes: &mut Notes) -> SamplingDecision {
        let is_dropped = walk.decision.is_some_and(|decision| !decision.is_kept);
        let reason = if is_dropped {
            walk.reason()
        } else {
            String::new()
        };
        let outcome = Fate::Sampled.because(reason).indexed_only();
        self.decision_of(walk, outcome, |id| format!("upstream#{id}").into(), notes)
    }

    /// `outcome` is that of a drop, and `name_of` gives the name of the rule with some id.
    fn decision_of(
        &self,
        walk: &Walk,
        outcome: Outcome,
        name_of: impl Fn(u32) -> Arc<str>,
        notes: &mut Notes,
    ) -> SamplingDecision {
        let key = self.context.sender.key;
        let counter = |&(id, limit): &(u32, u64)| {
            Counter::new(["reservoir", &name_of(id), key.as_str()], limit, u32::MAX)
        };
        let mut result = SamplingDecision {
            reservoirs: walk.reservoirs.iter().map(counter).collect(),
            ..SamplingDecision::default()
        };

        if let Some(decision) = walk.decision {
            let rule = name_of(decision.rule_id);
            result.rate = Some(decision.rate);
            result.draw = Some(decision.draw);
            result.rule = Some(rule.clone());
            if !decision.is_kept {
                result.outcome = Some(outcome.by_rule(rule));
            } else if self.context.detail > Detail::None {
                notes.hit_once(rule);
            }
        }
        result
    }
}

/// Returns the outcome of an item that the local sampling rule with this name has dropped.
pub(crate) fn sampled_locally(rule: &str) -> Outcome {
    Outcome {
        rule: (!rule.is_empty()).then(|| rule.into()),
        ..Fate::Sampled.because("sample_rate")
    }
}
