//! Dynamic sampling: rules, their decay, and the verdict that all relays reach alike.

#[cfg(test)]
mod tests;
mod wire;

use std::collections::BTreeSet;
use std::time::SystemTime;

use rand_pcg::Pcg32;
use rand_pcg::rand_core::Rng;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub(crate) use self::wire::Rule as SamplingRuleSchema;
use super::shortlist::Shortlist;
use super::{Condition, Fields};
use crate::protocol::time;

/// A project's sampling rules, read from any form that Sentry has published.
///
/// Reading fails if any rule is malformed or unsupported, since the rest alone would give wrong rates.
///
/// ```
/// use std::time::{Duration, UNIX_EPOCH};
///
/// use baton::rules::{SamplingConfig, SamplingValue};
///
/// let config: SamplingConfig = serde_json::from_str(r#"{"version": 2, "rules": [{
///     "id": 1500, "type": "trace", "condition": {"op": "and", "inner": []},
///     "samplingValue": {"type": "factor", "value": 2.0},
///     "timeRange": {"start": "1970-01-01T00:00:00Z", "end": "1970-01-01T00:01:40Z"},
///     "decayingFn": {"type": "linear", "decayedValue": 1.0}}]}"#)?;
/// let halfway = UNIX_EPOCH + Duration::from_secs(50);
/// assert_eq!(config.rules()[0].value_at(halfway), Some(SamplingValue::Factor { value: 1.5 }));
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Debug, Default, Deserialize)]
#[serde(try_from = "wire::Config")]
pub struct SamplingConfig {
    rules: Vec<SamplingRule>,
    shortlist: Shortlist,
}

/// One rule of a [`SamplingConfig`].
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(try_from = "wire::Rule")]
#[non_exhaustive]
pub struct SamplingRule {
    /// Names the rule in outcomes.
    pub id: u32,
    /// What the rule applies to.
    pub rule_type: RuleType,
    /// Which of those it applies to.
    pub condition: Condition,
    /// What it does, before decay.
    pub value: SamplingValue,
    /// When it becomes active.
    pub start: Option<SystemTime>,
    /// When it stops being active.
    pub end: Option<SystemTime>,
    /// The value that a linear decay approaches; `None` for a constant rule.
    pub decays_to: Option<f64>,
}

/// What a [`SamplingRule`] applies to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum RuleType {
    /// Whole traces that began in the project, by `trace.*` fields.
    Trace,
    /// The project's own transactions and spans, by `trace.*` fields.
    Project,
    /// The project's transactions, one by one, by `event.*` fields.
    Transaction,
    /// The project's errors, by `event.*` fields.
    Error,
}

/// What a matching [`SamplingRule`] does.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "camelCase")]
#[non_exhaustive]
pub enum SamplingValue {
    /// Decides: keeps this share, after minimum and factors.
    SampleRate {
        /// From 0 to 1.
        value: f64,
    },
    /// Multiplies the rate of the rule that decides.
    Factor {
        /// The multiplier.
        value: f64,
    },
    /// Raises the rate of the rule that decides, if this is the first minimum to match.
    MinimumSampleRate {
        /// From 0 to 1.
        value: f64,
    },
    /// Keeps the first items that match, whatever later rules say.
    Reservoir {
        /// How many.
        limit: u64,
    },
}

impl SamplingConfig {
    /// The rules, in order.
    pub fn rules(&self) -> &[SamplingRule] {
        &self.rules
    }
}

impl FromIterator<SamplingRule> for SamplingConfig {
    fn from_iter<I: IntoIterator<Item = SamplingRule>>(rules: I) -> Self {
        let rules = Vec::from_iter(rules);
        Self {
            shortlist: Shortlist::new(rules.iter().map(|rule| Some(&rule.condition))),
            rules,
        }
    }
}

impl SamplingRule {
    /// The rule's value after decay; `None` while it is inactive.
    ///
    /// A linear rule is only ever active with both ends set and a value that does not rise.
    pub fn value_at(&self, now: SystemTime) -> Option<SamplingValue> {
        if self.start.is_some_and(|start| now < start) || self.end.is_some_and(|end| end <= now) {
            return None;
        }
        let mut decayed = self.value;
        if let Some(target) = self.decays_to
            && let SamplingValue::SampleRate { value }
            | SamplingValue::Factor { value }
            | SamplingValue::MinimumSampleRate { value } = &mut decayed
        {
            let [start, end, now] =
                [self.start?, self.end?, now].map(|time| time::seconds(time).floor());
            if *value < target {
                return None;
            }
            let progress = if start < end {
                ((now - start) / (end - start)).clamp(0.0, 1.0)
            } else {
                0.0
            };
            *value += (target - *value) * progress;
        }
        Some(decayed)
    }
}

/// The number in `[0, 1)` that every relay derives from a trace or event id. An item is kept if
/// this is below its rate.
pub fn random_number(id: Uuid) -> f64 {
    let (high, low) = id.as_u64_pair();
    (Pcg32::new(high, low).next_u64() >> 11) as f64 / (1u64 << 53) as f64
}

/// A walk through rules. Factors and the minimum carry over from one pass to the next.
#[derive(Debug)]
pub(crate) struct Walk {
    now: SystemTime,
    factor: f64,
    minimum: Option<f64>,
    matched: Vec<u32>,
    /// Matching reservoirs as id and limit. One with room overrules the decision.
    pub reservoirs: Vec<(u32, u64)>,
    pub decision: Option<Decision>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Decision {
    pub rule_id: u32,
    pub rule_type: RuleType,
    pub rate: f64,
    /// The item's random number.
    pub draw: f64,
    pub is_kept: bool,
}

impl Walk {
    pub fn new(now: SystemTime) -> Self {
        Self {
            now,
            factor: 1.0,
            minimum: None,
            matched: Vec::new(),
            reservoirs: Vec::new(),
            decision: None,
        }
    }

    /// Tries the rules of one type, unless an earlier pass has decided.
    pub fn pass(
        &mut self,
        config: &SamplingConfig,
        rule_type: RuleType,
        item: &dyn Fields,
        seed: Uuid,
    ) {
        self.pass_where(config, rule_type, item, seed, |_| true);
    }

    /// Works like [`Self::pass`], but skips each rule whose condition `can_decide` refuses.
    pub fn pass_where(
        &mut self,
        config: &SamplingConfig,
        rule_type: RuleType,
        item: &dyn Fields,
        seed: Uuid,
        can_decide: impl Fn(&Condition) -> bool,
    ) {
        if self.decision.is_some() || !config.rules.iter().any(|rule| rule.rule_type == rule_type) {
            return;
        }
        for index in config.shortlist.candidates(item) {
            let rule = &config.rules[index];
            if self.decision.is_none()
                && rule.rule_type == rule_type
                && let Some(value) = rule.value_at(self.now)
                && can_decide(&rule.condition)
                && rule.condition.matches(item)
            {
                self.apply(rule, value, seed);
            }
        }
    }

    fn apply(&mut self, rule: &SamplingRule, value: SamplingValue, seed: Uuid) {
        match value {
            SamplingValue::MinimumSampleRate { .. } if self.minimum.is_some() => return,
            SamplingValue::Reservoir { limit } => return self.reservoirs.push((rule.id, limit)),
            SamplingValue::MinimumSampleRate { value } => self.minimum = Some(value),
            SamplingValue::Factor { value } => self.factor *= value,
            SamplingValue::SampleRate { value } => {
                let raised = value.max(self.minimum.unwrap_or(0.0));
                let rate = (raised * self.factor).clamp(0.0, 1.0);
                let draw = random_number(seed);
                self.decision = Some(Decision {
                    rule_id: rule.id,
                    rule_type: rule.rule_type,
                    rate,
                    draw,
                    is_kept: draw < rate,
                });
            }
        }
        self.matched.push(rule.id);
    }

    /// `Sampled:` and the matched rules, grouped as Sentry's statistics expect them.
    pub fn reason(&self) -> String {
        let group = |id: u32| match id {
            1000..=1005 => id,
            1400..=1599 => id / 100 * 100,
            3000..=4999 => 3000,
            _ => 0,
        };
        let groups: BTreeSet<_> = self
            .matched
            .iter()
            .map(|&id| (group(id) == 0, group(id)))
            .collect();
        format!(
            "Sampled:{}",
            groups
                .iter()
                .map(|(_, id)| id.to_string())
                .collect::<Vec<_>>()
                .join(",")
        )
    }
}
