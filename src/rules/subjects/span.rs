//! `span.*`: the spans of a transaction, and the transaction as a span.

use std::cell::OnceCell;
use std::collections::HashMap;

use super::event::{EventFields, interval, milliseconds};
use super::performance::covered;
use super::{field, id_field, walk};
use crate::json::NodeRef;
use crate::rules::{FieldValue, Fields};

/// The intervals of each span's children, by the parent's id.
type Children = HashMap<String, Vec<(f64, f64)>>;

pub(crate) struct SpanFields<'d> {
    pub transaction: EventFields<'d>,
    /// `None` for the span that stands for the transaction itself.
    pub span: Option<NodeRef<'d>>,
    /// Shared by all spans of the transaction, and filled on first use.
    pub children: &'d OnceCell<Children>,
}

impl Fields for SpanFields<'_> {
    fn get(&self, path: &str) -> Option<FieldValue<'_>> {
        let Some(path) = path.strip_prefix("span.") else {
            return self.transaction.get(path);
        };
        let event = self.transaction.event;
        let timed = self.span.unwrap_or(event);
        let own = self.span.or_else(|| event.at(&["contexts", "trace"]))?;
        let tag = |name| field(walk(timed.get("tags")?, name)?);
        match path.split_once('.').unwrap_or((path, "")) {
            ("span_id" | "parent_span_id" | "trace_id", "") => id_field(own.get(path)?),
            ("op", "") => Some(FieldValue::Str(own.str("op").unwrap_or("default".into()))),
            ("description", "") if self.span.is_none() => field(event.get("transaction")?),
            ("is_segment" | "was_transaction", "") => Some(FieldValue::Bool(self.span.is_none())),
            ("duration", "") => interval(timed)
                .map(|(start, end)| FieldValue::Float(milliseconds(end - start).max(0.0))),
            ("exclusive_time", "") => self
                .exclusive_time(own, interval(timed)?)
                .map(FieldValue::Float),
            ("measurements", _) if self.span.is_none() => {
                self.transaction.get(&format!("event.{path}"))
            }
            ("tags", name) => tag(name),
            ("data", name) => walk(own, path).and_then(field).or_else(|| tag(name)),
            ("sentry_tags", name) => self.sentry_tag(name).or_else(|| field(walk(own, path)?)),
            _ => field(walk(own, path)?),
        }
    }
}

impl SpanFields<'_> {
    /// The time during which no child of the span runs.
    fn exclusive_time(&self, own: NodeRef<'_>, (start, end): (f64, f64)) -> Option<f64> {
        let children = self.children.get_or_init(|| {
            let mut children = Children::new();
            for span in self
                .transaction
                .event
                .get("spans")
                .into_iter()
                .flat_map(NodeRef::elements)
            {
                children
                    .entry(span.str("parent_span_id").unwrap_or_default().into())
                    .or_default()
                    .extend(interval(span));
            }
            children
        });
        let within = children
            .get(&*own.str("span_id")?)
            .into_iter()
            .flatten()
            .map(|child| (child.0.max(start), child.1.min(end)));
        Some((milliseconds(end - start) - covered(within.collect())).max(0.0))
    }

    /// The tags that are copies of fields of the span or its transaction.
    fn sentry_tag(&self, name: &str) -> Option<FieldValue<'_>> {
        let path = match name {
            "op" | "status" => format!("span.{name}"),
            "category" => {
                return Some(FieldValue::text(
                    self.get("span.op")?.as_str()?.split('.').next()?.to_owned(),
                ));
            }
            "user" => "event.sentry_user".into(),
            "user.ip" => "event.user.ip_address".into(),
            "transaction.op" => "event.contexts.trace.op".into(),
            "transaction.method" => "event.request.method".into(),
            "device.class" => "event.tags.device.class".into(),
            _ => match name.split('.').next()? {
                "release" | "environment" | "transaction" | "platform" | "sdk" | "user"
                | "request" => {
                    format!("event.{name}")
                }
                "browser" | "os" | "runtime" | "device" | "gpu" | "trace" | "monitor" => {
                    format!("event.contexts.{name}")
                }
                _ => format!("span.data.{name}"),
            },
        };
        self.get(&path)
    }
}
