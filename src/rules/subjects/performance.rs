//! Figures that Sentry derives from a transaction: rates, scores and breakdowns.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::event::{EventFields, interval, milliseconds};
use crate::json::NodeRef;
use crate::rules::Condition;

/// The parts of a project config that say how to derive them.
#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Derivations {
    breakdowns_v2: BTreeMap<String, Breakdown>,
    performance_score: Scores,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Breakdown {
    /// Prefixes of span operations.
    matches: Vec<String>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Scores {
    profiles: Vec<ScoreProfile>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct ScoreProfile {
    #[serde(default)]
    score_components: Vec<ScoreComponent>,
    condition: Option<Condition>,
}

#[derive(Debug, Deserialize)]
struct ScoreComponent {
    measurement: String,
    weight: f64,
    p10: f64,
    p50: f64,
    #[serde(default)]
    optional: bool,
}

impl ScoreComponent {
    /// The share of a log-normal population, fixed by its two percentiles, that is worse than `value`.
    fn rate(&self, value: f64) -> f64 {
        const Z_OF_P10: f64 = 1.281_551_565_544_600_4;
        let z = (value / self.p50).ln() / ((self.p50 / self.p10).ln().abs() / Z_OF_P10);
        // Abramowitz and Stegun, formula 26.2.17: the normal tail, to within 1e-7.
        let t = 1.0 / (1.0 + 0.231_641_9 * z.abs());
        let terms = [
            1.330_274_429,
            -1.821_255_978,
            1.781_477_937,
            -0.356_563_782,
            0.319_381_530,
        ];
        let tail = terms.iter().fold(0.0, |sum, term| (sum + term) * t) * (-z * z / 2.0).exp()
            / std::f64::consts::TAU.sqrt();
        if z < 0.0 { 1.0 - tail } else { tail }
    }
}

impl EventFields<'_> {
    fn measured(&self, name: &str) -> Option<f64> {
        self.event
            .get("measurements")?
            .children()
            .find(|sent| sent.key().eq_ignore_ascii_case(name))?
            .get("value")?
            .as_f64()
    }

    pub(super) fn measurement(&self, name: &str) -> Option<f64> {
        let share = |part, whole: Option<f64>| {
            Some(self.measured(part)? / whole.filter(|whole| *whole > 0.0)?)
        };
        let derived = match name {
            "frames_slow_rate" => share("frames_slow", self.measured("frames_total")),
            "frames_frozen_rate" => share("frames_frozen", self.measured("frames_total")),
            "stall_percentage" => share("stall_total_time", self.duration()),
            _ => name
                .strip_prefix("score.")
                .and_then(|name| self.score(name)),
        };
        derived.or_else(|| self.measured(name))
    }

    /// `total`, `<measurement>`, `weight.<measurement>` or `ratio.<measurement>`, by the first profile that fits.
    fn score(&self, name: &str) -> Option<f64> {
        // A profile's condition cannot read scores, which would have no end.
        let unscored = Self {
            derivations: None,
            ..*self
        };
        self.derivations?
            .performance_score
            .profiles
            .iter()
            .find_map(|profile| {
                profile
                    .condition
                    .as_ref()
                    .filter(|condition| condition.matches(&unscored))?;
                let mut rated = Vec::new();
                for component in &profile.score_components {
                    match self.measured(&component.measurement) {
                        Some(value) => rated.push((component, component.rate(value))),
                        None if component.optional || component.weight == 0.0 => {}
                        None => return None,
                    }
                }
                let total_weight = Some(
                    rated
                        .iter()
                        .map(|(component, _)| component.weight)
                        .sum::<f64>(),
                )
                .filter(|sum| *sum > 0.0)?;
                let of = |name| {
                    rated
                        .iter()
                        .find(|(c, _)| c.measurement == name)
                        .map(|(c, rate)| (c.weight / total_weight, *rate))
                };
                Some(match name.split_once('.') {
                    None if name == "total" => Some(
                        rated.iter().map(|(c, rate)| c.weight * rate).sum::<f64>() / total_weight,
                    ),
                    Some(("weight", name)) => of(name).map(|(weight, _)| weight),
                    Some(("ratio", name)) => of(name).map(|(_, rate)| rate),
                    _ => of(name).map(|(weight, rate)| weight * rate),
                })
            })?
    }

    /// `<group>.ops.<prefix>` or `<group>.total.time`, in milliseconds.
    pub(super) fn breakdown(&self, path: &str) -> Option<f64> {
        let (group, name) = path.split_once('.')?;
        let Some(breakdown) = self
            .derivations
            .and_then(|config| config.breakdowns_v2.get(group))
        else {
            return self
                .event
                .at(&["breakdowns", group, name, "value"])?
                .as_f64();
        };
        let mut by_operation = BTreeMap::<String, Vec<(f64, f64)>>::new();
        for span in self
            .event
            .get("spans")
            .into_iter()
            .flat_map(NodeRef::elements)
        {
            let operation = span.str("op").unwrap_or_default();
            let prefix = breakdown
                .matches
                .iter()
                .find(|prefix| operation.starts_with(*prefix));
            by_operation
                .entry(prefix.map_or(operation.to_string(), Clone::clone))
                .or_default()
                .extend(interval(span));
        }
        match name.strip_prefix("ops.") {
            Some(prefix) if breakdown.matches.iter().any(|known| known == prefix) => {
                by_operation.remove(prefix).map(covered)
            }
            None if name == "total.time" => by_operation
                .into_values()
                .map(covered)
                .reduce(|sum, time| sum + time),
            _ => None,
        }
    }
}

/// The milliseconds during which at least one of the intervals runs.
pub(super) fn covered(mut intervals: Vec<(f64, f64)>) -> f64 {
    intervals.sort_by(|a, b| a.0.total_cmp(&b.0));
    let add = |(sum, reached): (f64, f64), (start, end): (f64, f64)| {
        (sum + (end - start.max(reached)).max(0.0), end.max(reached))
    };
    milliseconds(intervals.into_iter().fold((0.0, f64::MIN), add).0)
}
