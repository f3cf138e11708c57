//! Prepares what is decided later: which traces are wanted, what waits, and what budgets are charged.

use std::ops::Range;
use std::sync::Arc;

use uuid::Uuid;

use super::sampling::{SampledAs, SamplingDecision};
use super::sequence::{Notes, Passed, Subject};
use super::{Processing, entry, events};
use crate::json::NodeRef;
use crate::protocol::{Category, Hold, Summary, parse_uuid};
use crate::rules::budget::BudgetCategory;
use crate::rules::counters::Counter;
use crate::rules::fingerprint::fingerprint;
use crate::rules::random_number;
use crate::rules::subjects::{ItemFields, RuleOwner, attribute};

/// Says that a rule of `keepTraces` wants a trace.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Mark {
    pub trace_id: Uuid,
    pub rule: Arc<str>,
}

/// What some items cost the budgets of their category.
#[derive(Debug, Clone)]
pub(crate) struct Charge {
    pub category: BudgetCategory,
    /// The positions in the part's container, unless it is about the whole part.
    pub entries: Option<Range<usize>>,
    /// Items of one name are thinned alike.
    pub name_id: u64,
    pub label: String,
    pub amount: u64,
    /// The items pass if this number, from 0 to 1, is below the rate of their name.
    pub draw: f64,
    /// The replay whose segments are all kept or all dropped.
    pub replay_id: Option<Uuid>,
}

impl Charge {
    pub fn new(category: BudgetCategory, name: &str, amount: u64, draw: f64) -> Self {
        Self {
            category,
            entries: None,
            name_id: Counter::id_of([name]),
            label: Summary::shortened(name),
            amount,
            draw,
            replay_id: None,
        }
    }
}

fn trace_id_in(event: NodeRef<'_>) -> Option<Uuid> {
    parse_uuid(&event.at(&["contexts", "trace"])?.str("trace_id")?)
}

impl Processing<'_> {
    /// Marks the item's trace if a rule wants it.
    pub(super) fn mark(&self, subject: &Subject<'_>, notes: &mut Notes) {
        let rules = &self.context.policy.local.keep_rules;
        if rules.is_empty()
            || !matches!(
                subject.category,
                Category::Error | Category::Transaction | Category::Span
            )
        {
            return;
        }
        let stated = if subject.category == Category::Error {
            subject.payload.and_then(trace_id_in)
        } else {
            None
        };
        let Some(trace_id) = stated.or_else(|| self.trace_id_of(subject)) else {
            return;
        };
        if notes
            .marks
            .last()
            .is_some_and(|mark| mark.trace_id == trace_id)
        {
            return;
        }
        let view = self.view(&subject.fields, RuleOwner::Local);
        for named in rules
            .iter()
            .filter(|named| named.rule.matches(subject.category, view))
        {
            if !named.is_dry_run {
                return notes.marks.push(Mark {
                    trace_id,
                    rule: named.name.clone(),
                });
            }
            notes.hit_once(named.name.clone());
        }
    }

    /// Returns how an item waits for the verdict on its trace, if it does. Its name is added later.
    ///
    /// An item that sampling would keep waits too. If it left at once with the weight of its rate,
    /// while its like were rescued with a weight of 1, traces with errors would be counted twice.
    pub(super) fn hold(&self, subject: &Subject<'_>, local: &SamplingDecision) -> Option<Hold> {
        let rules = &self.context.policy.local;
        let wait_seconds = rules.wait?;
        let rate = local.rate.unwrap_or(1.0);
        let may_be_dropped = rate < 1.0
            || rules
                .budgets_of(BudgetCategory::Span)
                .any(|named| !named.is_dry_run);
        if !may_be_dropped
            || local.has_reservoirs()
            || matches!(subject.sampled_as?, SampledAs::Error(_))
        {
            return None;
        }
        let trace_id = self.trace_id_of(subject)?;
        let draw = local
            .draw
            .unwrap_or_else(|| random_number(self.salted(trace_id)));
        Some(Hold {
            trace_id,
            wait_seconds,
            rate,
            draw,
            rule: local.rule.as_deref().unwrap_or_default().to_owned(),
            name: String::new(),
            has_mirror_copy: false,
        })
    }

    /// Returns whether [`Self::charge`] has anything to do.
    pub(super) fn has_charges(&self) -> bool {
        !self.context.policy.local.budgets.is_empty()
    }

    /// Adds what an item costs. Operators see the names, so the item must have been scrubbed.
    pub(super) fn charge(&self, subject: &Subject<'_>, passed: &mut Passed) {
        let Some(category) = BudgetCategory::of(subject.category) else {
            return;
        };
        if self
            .context
            .policy
            .local
            .budgets_of(category)
            .next()
            .is_none()
        {
            return;
        }
        if let Some(hold) = &mut passed.hold {
            hold.name = Summary::shortened(&self.trace_name(subject));
            return;
        }
        let payload = subject.payload;
        let name = || payload.map(fingerprint).unwrap_or_default();
        passed.charges.push(match category {
            BudgetCategory::Span => self.span_charge(subject, passed),
            BudgetCategory::Error => {
                let charge = Charge::new(category, &name(), 1, fastrand::f64());
                Charge {
                    label: payload.and_then(events::title).unwrap_or_default(),
                    ..charge
                }
            }
            BudgetCategory::LogByte => {
                let charge = Charge::new(
                    category,
                    &name(),
                    payload.map_or(1, entry::size_of) as u64,
                    fastrand::f64(),
                );
                let template = payload.and_then(|log| {
                    attribute(log, "sentry.message.template")
                        .or_else(|| log.get("body"))?
                        .as_str()
                });
                Charge {
                    label: template
                        .as_deref()
                        .map(Summary::shortened)
                        .unwrap_or_default(),
                    ..charge
                }
            }
            BudgetCategory::Replay => {
                let replay_id = payload.and_then(|event| parse_uuid(&event.str("replay_id")?));
                Charge {
                    replay_id: replay_id.or(self.processed.header.event_id()),
                    ..Charge::new(category, "replays", 1, fastrand::f64())
                }
            }
        });
    }

    fn span_charge(&self, subject: &Subject<'_>, passed: &Passed) -> Charge {
        let children = subject
            .payload
            .and_then(|event| event.get("spans"))
            .filter(|_| subject.category == Category::Transaction);
        let amount = 1 + children.map_or(0, |spans| spans.elements().count() as u64);
        // What sampling has kept has a number below its rate, which is stretched to the whole range.
        let draw = match (passed.draw, self.trace_id_of(subject)) {
            (Some(draw), _) => (draw / passed.local_rate.unwrap_or(1.0)).fract(),
            (None, Some(trace_id)) => random_number(self.salted(trace_id)),
            (None, None) => fastrand::f64(),
        };
        Charge::new(
            BudgetCategory::Span,
            &Summary::shortened(&self.trace_name(subject)),
            amount,
            draw,
        )
    }

    /// Returns the name of the trace's root, so that all parts of a trace are thinned alike.
    fn trace_name<'s>(&'s self, subject: &Subject<'s>) -> std::borrow::Cow<'s, str> {
        if let Some(name) = self
            .trace
            .as_ref()
            .and_then(|trace| trace.transaction.as_deref())
        {
            return name.into();
        }
        let own = match &subject.fields {
            ItemFields::Span(span) => span.segment_name(),
            _ => subject.input.transaction_name.clone(),
        };
        own.unwrap_or_default()
    }
}
