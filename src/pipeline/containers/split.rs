//! Divides a container: into entries that are dropped, and into smaller containers.

use crate::json::{Document, Id, NewValue};
use crate::pipeline::entry;
use crate::protocol::{Category, Item, ItemKind, Quantities};

/// A member beside `items` is repeated in each smaller container, so a long one is left out.
const MAX_SHARED_MEMBER_BYTES: usize = 256;

/// What is left of a container's count as entries are taken out. The shares add up to what was
/// received.
pub(in crate::pipeline) struct Remainder {
    kind: ItemKind,
    count: usize,
    size: usize,
}

impl Remainder {
    pub fn of(container: &Item) -> Self {
        Self {
            kind: container.kind(),
            count: container.count(),
            size: container.counted_size(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Takes out one entry, and returns the bytes that it counts as.
    fn take_bytes(&mut self, size: usize) -> usize {
        self.count = self.count.saturating_sub(1);
        // The last entry takes the rest.
        let size = if self.count == 0 {
            self.size
        } else {
            size.min(self.size.saturating_sub(1))
        };
        self.size -= size;
        size
    }

    /// Takes out one entry of about `size` bytes, and returns what it counts as.
    pub fn take(&mut self, size: usize) -> Quantities {
        let size = self.take_bytes(size);
        match self.kind {
            ItemKind::Spans => Quantities::of(Category::Span, 1),
            ItemKind::TraceMetrics => {
                Quantities::of(Category::TraceMetric, 1).and(Category::TraceMetricByte, size)
            }
            _ => Quantities::of(Category::LogItem, 1).and(Category::LogByte, size),
        }
    }

    /// Makes `container` count as what is left, and gives it the text of `document`.
    pub fn write(&self, container: &mut Item, document: &Document<'_>) {
        container.set_header("item_count", NewValue::Unsigned(self.count as u64));
        container.set_counted_size(self.size);
        container.set_payload(document.to_json());
    }
}

/// Makes smaller containers of the entries of one that is like them.
pub(in crate::pipeline) struct Splitter {
    template: Item,
    /// The text before the first entry.
    opening: String,
}

impl Splitter {
    pub fn new(container: &Item, document: &Document<'_>) -> Self {
        let content_type = container.headers().str("content_type");
        let template = Item::new(&container.type_name(), "")
            .with_header("content_type", content_type.as_deref());
        let mut opening = String::from("{");
        for name in ["version", "ingest_settings"] {
            if let Some(value) = document.root().get(name).map(|value| value.to_json())
                && value.len() <= MAX_SHARED_MEMBER_BYTES
            {
                opening.extend(["\"", name, "\":", &value, ","]);
            }
        }
        opening.push_str("\"items\":[");
        Self { template, opening }
    }

    /// Moves `entries` out of `document` into a container of their own.
    pub fn split_off(
        &self,
        document: &mut Document<'_>,
        remainder: &mut Remainder,
        entries: &[Id],
    ) -> Item {
        let mut text = self.opening.clone();
        let mut counted_size = 0;
        for (index, &id) in entries.iter().enumerate() {
            if index > 0 {
                text.push(',');
            }
            let value = document.value(id);
            text.push_str(&value.to_json());
            counted_size += remainder.take_bytes(entry::size_of(value));
            document.remove(id);
        }
        text.push_str("]}");

        let count = NewValue::Unsigned(entries.len() as u64);
        let mut container = self
            .template
            .clone()
            .with_header("item_count", count)
            .with_payload(text);
        container.set_counted_size(counted_size);
        container
    }
}
