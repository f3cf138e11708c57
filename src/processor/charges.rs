//! Asks the budgets about the charges that the pipeline has left, and turns their rulings into answers.

use std::sync::Arc;

use foldhash::HashSet;

use super::EnvelopeProcessor;
use super::budgets::Ruling;
use super::counters::Answers;
use crate::pipeline::{Answer, Charge, Effect, Processed};
use crate::policy::local::RuleSet;
use crate::protocol::{Fate, Outcome};
use crate::rules::budget::{Allowance, BudgetCategory, Offer};
use crate::rules::counters::Counter;

/// Spans are sampled, since those that pass declare their rate. Other items cannot.
pub(super) fn over_budget(category: BudgetCategory, budget: Arc<str>) -> Outcome {
    let fate = if category == BudgetCategory::Span {
        Fate::Sampled
    } else {
        Fate::Throttled
    };
    Outcome {
        rule: Some(budget),
        ..fate.because("budget")
    }
}

/// Returns what a budget's word means for the items of a charge, the first of them or a later one.
fn effect_of(
    category: BudgetCategory,
    allowance: &mut Result<Allowance, Arc<str>>,
) -> Option<Effect> {
    match allowance {
        Err(budget) => Some(Effect::Drop {
            outcome: over_budget(category, budget.clone()),
            buckets: Vec::new(),
        }),
        Ok(allowance) => match category {
            BudgetCategory::Span => {
                (allowance.rate < 1.0).then_some(Effect::Thinned(allowance.rate))
            }
            BudgetCategory::Error | BudgetCategory::LogByte => {
                let held_back = std::mem::take(&mut allowance.held_back);
                (held_back > 0).then_some(Effect::HeldBack(held_back))
            }
            BudgetCategory::Replay => None,
        },
    }
}

impl EnvelopeProcessor {
    /// Takes all charges out of `processed`. What `answers` already drops costs nothing.
    pub(super) async fn answer_charges(
        &self,
        processed: &mut Processed,
        rules: &RuleSet,
        answers: &mut Answers,
    ) {
        let drops = answers
            .effects
            .iter()
            .filter(|answer| matches!(answer.effect, Effect::Drop { .. }));
        let dropped: HashSet<_> = drops.map(|answer| (answer.part, answer.entry)).collect();
        for (position, part) in processed.parts.iter_mut().enumerate() {
            if dropped.contains(&(position, None)) {
                continue;
            }
            for mut charge in std::mem::take(&mut part.charges) {
                let mut entries = charge
                    .entries
                    .clone()
                    .map_or(vec![None], |range| range.map(Some).collect());
                let before = entries.len() as u64;
                entries.retain(|&entry| !dropped.contains(&(position, entry)));
                if entries.is_empty() {
                    continue;
                }
                charge.amount = (charge.amount * entries.len() as u64).div_ceil(before);

                let mut ruling = self.rule_on(&charge, rules).await;
                processed.hits.append(&mut ruling.hits);
                answers.spent.of_budgets.append(&mut ruling.spent);
                for entry in entries {
                    let effect = effect_of(charge.category, &mut ruling.allowance);
                    answers.effects.extend(effect.map(|effect| Answer {
                        part: position,
                        entry,
                        effect,
                    }));
                }
                tokio::task::coop::consume_budget().await;
            }
        }
    }

    /// The first segment of a replay pays for all, and the others share its fate.
    async fn rule_on(&self, charge: &Charge, rules: &RuleSet) -> Ruling {
        let budgets: Vec<_> = rules.budgets_of(charge.category).collect();
        let offer = Offer {
            name_id: charge.name_id,
            label: &charge.label,
            amount: charge.amount,
            draw: charge.draw,
            is_wanted: false,
        };
        let Some(replay_id) = charge.replay_id else {
            return self.budgets.rule_on(&budgets, offer).await;
        };
        let verdict_id = Counter::id_of(["replay budget", &replay_id.to_string()]);
        if let Some(is_kept) = self.counters.recall(verdict_id).await {
            let refusing = budgets.iter().find(|named| !is_kept && !named.is_dry_run);
            let allowance = refusing.map_or(
                Ok(Allowance {
                    rate: 1.0,
                    held_back: 0,
                }),
                |named| Err(named.name.clone()),
            );
            return Ruling {
                allowance,
                hits: Vec::new(),
                spent: Vec::new(),
            };
        }
        let mut ruling = self.budgets.rule_on(&budgets, offer).await;
        self.counters
            .remember(verdict_id, ruling.allowance.is_ok())
            .await;
        // The verdict stays even if this segment is refused, so its price must too.
        ruling.spent.clear();
        ruling
    }
}
