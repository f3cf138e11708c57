//! The attachments of spans, which share the fates of their spans.

use crate::json::NodeRef;
use crate::protocol::{Item, parse_span_id};

/// The attachments of spans, by the id of their span.
pub(super) struct FilesBySpan(indexmap::IndexMap<Option<u64>, Vec<Item>>);

impl FilesBySpan {
    pub fn take(files: &mut Vec<Item>) -> Self {
        let mut by_span = indexmap::IndexMap::<_, Vec<Item>>::new();
        for file in files.drain(..) {
            let span_id = file
                .headers()
                .str("span_id")
                .and_then(|id| parse_span_id(&id));
            by_span.entry(span_id).or_default().push(file);
        }
        Self(by_span)
    }

    pub fn remove(&mut self, span: NodeRef<'_>) -> Vec<Item> {
        if self.0.is_empty() {
            return Vec::new();
        }
        let span_id = span.str("span_id").and_then(|id| parse_span_id(&id));
        span_id
            .and_then(|id| self.0.swap_remove(&Some(id)))
            .unwrap_or_default()
    }

    pub fn into_rest(self) -> Vec<Item> {
        self.0.into_values().flatten().collect()
    }
}
