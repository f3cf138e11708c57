//! The rules that keep a whole trace for something that happened in it.

use schemars::JsonSchema;
use serde::Deserialize;

use super::subjects::{ItemFields, StreamedSpan, View, span_duration};
use super::{Condition, ConditionSchema, Trial};
use crate::json::NodeRef;
use crate::protocol::Category;

/// Spans wait no longer than this, so that a mark is remembered for longer than any of them.
pub(crate) const MAX_WAIT_SECONDS: u32 = 600;

/// Keeps whole traces that local sampling or a budget would drop.
#[derive(Debug, Deserialize, JsonSchema)]
pub(crate) struct KeepTraces {
    /// The seconds for which spans and transactions wait on disk.
    #[serde(default = "default_wait")]
    pub wait: u32,
    #[schemars(with = "Vec<Trial<KeepRule>>")]
    pub rules: Vec<KeepRule>,
}

fn default_wait() -> u32 {
    30
}

/// Keeps the trace of an item that meets all of the rule's tests.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct KeepRule {
    pub id: String,
    #[serde(default)]
    pub has_error: bool,
    /// The trace has a segment or transaction that took longer than this.
    pub slower_than_ms: Option<f64>,
    #[schemars(with = "Option<ConditionSchema>")]
    pub condition: Option<Condition>,
}

impl KeepRule {
    /// Returns whether an item, which no filter has dropped, keeps its trace.
    pub fn matches(&self, category: Category, view: View<'_>) -> bool {
        if self.has_error && category != Category::Error {
            return false;
        }
        if let Some(limit) = self.slower_than_ms
            && segment_duration(view.item).is_none_or(|duration| duration <= limit)
        {
            return false;
        }
        self.condition
            .as_ref()
            .is_none_or(|condition| holds(condition, view) || holds_for_a_child(condition, view))
    }
}

fn segment_duration(item: &ItemFields<'_>) -> Option<f64> {
    match item {
        ItemFields::Event(fields) if fields.is_transaction => span_duration(fields.event),
        ItemFields::Span(span) => span_duration(span.segment?),
        _ => None,
    }
}

fn holds(condition: &Condition, view: View<'_>) -> bool {
    view.is_subject_of(condition) && condition.matches(&view)
}

/// A condition on `span.*` holds for a transaction if it holds for one of its spans.
fn holds_for_a_child(condition: &Condition, view: View<'_>) -> bool {
    let ItemFields::Event(fields) = view.item else {
        return false;
    };
    if !fields.is_transaction || !condition.paths().any(|path| path.starts_with("span.")) {
        return false;
    }
    let children = fields
        .event
        .get("spans")
        .into_iter()
        .flat_map(NodeRef::elements);
    children
        .chain(fields.event.at(&["contexts", "trace"]))
        .any(|span| {
            let item = ItemFields::Span(StreamedSpan::new(span, None, None));
            holds(
                condition,
                View {
                    item: &item,
                    ..view
                },
            )
        })
}
