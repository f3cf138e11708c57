//! One item of an envelope: what it is, and what it counts as.

use std::borrow::Cow;

use bytes::Bytes;

use super::{Category, Quantities};
use crate::json::{Document, Id, NewValue, NodeRef};

pub(crate) mod content_type {
    pub const JSON: &str = "application/json";
    pub const BINARY: &str = "application/octet-stream";
    pub const ENVELOPE: &str = "application/x-sentry-envelope";
    pub const LOGS: &str = "application/vnd.sentry.items.log+json";
    pub const SPANS: &str = "application/vnd.sentry.items.span.v2+json";
    pub const TRACE_METRICS: &str = "application/vnd.sentry.items.trace-metric+json";
    pub const TRACE_ATTACHMENT: &str = "application/vnd.sentry.trace-attachment";
    pub const OLD_TRACE_ATTACHMENT: &str = "application/vnd.sentry.attachment.v2";
    pub const ATTACHMENT_REFERENCE: &str = "application/vnd.sentry.attachment-ref+json";
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(test, derive(strum::EnumIter))]
pub(crate) enum ItemKind {
    Event,
    Transaction,
    Security,
    RawSecurity,
    Feedback,
    FormData,
    Nel,
    Attachment(AttachmentKind),
    /// An attachment of a trace or of a version 2 span.
    TraceAttachment,
    UnrealReport,
    UserReport,
    Session,
    Sessions,
    ClientReport,
    Profile,
    ProfileChunk,
    ReplayEvent,
    ReplayRecording,
    ReplayVideo,
    CheckIn,
    /// A standalone span in the format of a transaction's children.
    Span,
    /// A container of version 2 spans.
    Spans,
    Logs,
    TraceMetrics,
    Statsd,
    MetricBuckets,
    /// Only ever made inside a relay, and refused on the wire.
    Integration,
    Unknown,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum AttachmentKind {
    #[default]
    Plain,
    ViewHierarchy,
    Minidump,
    /// An event in MessagePack.
    EventPayload,
    Breadcrumbs,
    /// Any other crash report.
    Crash,
    Unknown,
}

impl AttachmentKind {
    fn of(attachment_type: Option<&str>) -> Self {
        match attachment_type {
            None | Some("event.attachment" | "unreal.context" | "unreal.logs") => Self::Plain,
            Some("event.view_hierarchy") => Self::ViewHierarchy,
            Some("event.minidump") => Self::Minidump,
            Some("event.payload") => Self::EventPayload,
            Some("event.breadcrumbs") => Self::Breadcrumbs,
            Some(
                "event.applecrashreport" | "playstation.prosperodump" | "nswitch.dying_message",
            ) => Self::Crash,
            Some(_) => Self::Unknown,
        }
    }
}

impl ItemKind {
    fn of(name: &str, headers: NodeRef<'_>) -> Self {
        let has_type = |wanted| {
            headers
                .str("content_type")
                .is_some_and(|found| found.eq_ignore_ascii_case(wanted))
        };
        match name {
            "event" => Self::Event,
            "transaction" => Self::Transaction,
            "security" => Self::Security,
            "raw_security" => Self::RawSecurity,
            "feedback" => Self::Feedback,
            "form_data" => Self::FormData,
            "nel" => Self::Nel,
            "attachment"
                if has_type(content_type::TRACE_ATTACHMENT)
                    || has_type(content_type::OLD_TRACE_ATTACHMENT) =>
            {
                Self::TraceAttachment
            }
            "attachment" => {
                let attachment_type = headers.str("attachment_type");
                Self::Attachment(AttachmentKind::of(attachment_type.as_deref()))
            }
            "unreal_report" => Self::UnrealReport,
            "user_report" => Self::UserReport,
            "session" => Self::Session,
            "sessions" => Self::Sessions,
            "client_report" => Self::ClientReport,
            "profile" => Self::Profile,
            "profile_chunk" | "profile_chunk_ui" => Self::ProfileChunk,
            "replay_event" => Self::ReplayEvent,
            "replay_recording" => Self::ReplayRecording,
            "replay_video" => Self::ReplayVideo,
            "check_in" => Self::CheckIn,
            "span" if has_type(content_type::SPANS) => Self::Spans,
            "span" => Self::Span,
            "log" => Self::Logs,
            "trace_metric" => Self::TraceMetrics,
            "statsd" => Self::Statsd,
            "metric_buckets" => Self::MetricBuckets,
            "integration" => Self::Integration,
            _ => Self::Unknown,
        }
    }

    /// Returns whether the payload is an event, or becomes one.
    pub fn is_event(self) -> bool {
        matches!(
            self,
            Self::Event | Self::Transaction | Self::Security | Self::RawSecurity | Self::Feedback
        )
    }

    /// Returns whether this is a file from which the last hop makes an error event.
    pub fn is_crash(self) -> bool {
        use AttachmentKind::{Breadcrumbs, Crash, EventPayload, Minidump};
        matches!(
            self,
            Self::UnrealReport | Self::Attachment(Minidump | EventPayload | Breadcrumbs | Crash)
        )
    }

    pub fn creates_event(self) -> bool {
        self.is_event() || self.is_crash()
    }

    /// Returns whether the item belongs to the envelope's event, and shares its fate.
    pub fn is_event_bound(self) -> bool {
        self.creates_event()
            || matches!(
                self,
                Self::FormData
                    | Self::Attachment(_)
                    | Self::UserReport
                    | Self::Profile
                    | Self::ReplayEvent
            )
    }

    pub fn is_unknown(self) -> bool {
        matches!(
            self,
            Self::Unknown | Self::Attachment(AttachmentKind::Unknown)
        )
    }
}

/// One item of an [`Envelope`](super::Envelope): a JSON header and a payload.
#[derive(Debug, Clone)]
pub struct Item {
    kind: ItemKind,
    headers: Document<'static>,
    payload: Bytes,
    /// The size that the ledger counts. Rewriting the payload does not change it.
    counted_size: usize,
}

impl Item {
    /// Makes an item of a type such as `event` or `attachment`.
    pub fn new(type_name: &str, payload: impl Into<Bytes>) -> Self {
        let mut headers = Document::object();
        let payload = payload.into();
        headers.append(Id::ROOT, "type", type_name);
        headers.append(Id::ROOT, "length", NewValue::Unsigned(payload.len() as u64));
        Self::from_parts(headers, payload)
    }

    pub(super) fn from_parts(headers: Document<'static>, payload: Bytes) -> Self {
        let kind = ItemKind::of(
            &headers.root().str("type").unwrap_or_default(),
            headers.root(),
        );
        Self {
            kind,
            headers,
            counted_size: payload.len(),
            payload,
        }
    }

    /// Returns the `type` header.
    pub fn type_name(&self) -> Cow<'_, str> {
        self.headers().str("type").unwrap_or_default()
    }

    /// Returns a header's value, as JSON text.
    pub fn header(&self, name: &str) -> Option<Cow<'_, str>> {
        self.headers().member(name).map(NodeRef::to_json)
    }

    /// Returns the bytes after the header line.
    pub fn payload(&self) -> &Bytes {
        &self.payload
    }

    /// Replaces the payload, and with it the `length` header.
    pub fn set_payload(&mut self, payload: impl Into<Bytes>) {
        self.payload = payload.into();
        self.headers.set(
            Id::ROOT,
            "length",
            NewValue::Unsigned(self.payload.len() as u64),
        );
    }

    #[must_use]
    pub(crate) fn with_payload(mut self, payload: impl Into<Bytes>) -> Self {
        self.set_payload(payload);
        self
    }

    pub(crate) fn kind(&self) -> ItemKind {
        self.kind
    }

    pub(crate) fn headers(&self) -> NodeRef<'_> {
        self.headers.root()
    }

    pub(crate) fn set_header<'t>(&mut self, name: &str, value: impl Into<NewValue<'t>>) {
        self.headers.set(Id::ROOT, name, value);
        if matches!(name, "type" | "content_type" | "attachment_type") {
            self.kind = ItemKind::of(&self.type_name(), self.headers());
        }
    }

    #[must_use]
    pub(crate) fn with_header<'t>(mut self, name: &str, value: impl Into<NewValue<'t>>) -> Self {
        self.set_header(name, value);
        self
    }

    pub(crate) fn replace_headers(&mut self, headers: Document<'static>) {
        self.headers = headers;
    }

    pub(crate) fn remove_header(&mut self, name: &str) {
        self.headers.take(Id::ROOT, name);
    }

    pub(crate) fn flag(&self, name: &str) -> bool {
        self.headers().get(name).and_then(NodeRef::as_bool) == Some(true)
    }

    pub(crate) fn number(&self, name: &str) -> Option<usize> {
        self.headers().get(name)?.as_u64()?.try_into().ok()
    }

    pub(crate) fn has_content_type(&self, wanted: &str) -> bool {
        self.headers()
            .str("content_type")
            .is_some_and(|found| found.eq_ignore_ascii_case(wanted))
    }

    /// Returns how many entries the item says it holds, but never more than it has bytes.
    pub(crate) fn count(&self) -> usize {
        self.number("item_count")
            .map_or(1, |count| count.clamp(1, self.payload.len().max(1)))
    }

    pub(crate) fn counted_size(&self) -> usize {
        self.counted_size
    }

    pub(crate) fn set_counted_size(&mut self, size: usize) {
        self.counted_size = size;
    }

    /// Returns whether a profile comes from a user interface, or `None` if it names no platform.
    pub(crate) fn is_ui_profile(&self) -> Option<bool> {
        Some(Self::is_ui_platform(&self.headers().str("platform")?))
    }

    pub(crate) fn is_ui_platform(platform: &str) -> bool {
        matches!(platform, "cocoa" | "android" | "javascript")
    }

    fn attachment_size(&self) -> usize {
        let size = match self.kind {
            ItemKind::TraceAttachment => self
                .counted_size
                .saturating_sub(self.number("meta_length").unwrap_or(0)),
            _ if self.has_content_type(content_type::ATTACHMENT_REFERENCE) => {
                self.number("attachment_length").unwrap_or(0)
            }
            _ => self.counted_size,
        };
        size.max(1)
    }

    /// Returns what the item counts as by itself. The error that a crash file becomes is counted by
    /// [`Self::total`].
    pub(crate) fn quantities(&self) -> Quantities {
        use {Category as C, ItemKind as K};
        let of = Quantities::of;
        match self.kind {
            K::Event => of(C::Error, 1),
            K::Transaction if self.flag("spans_extracted") => of(C::Transaction, 1),
            K::Transaction => {
                let children = self.number("span_count").unwrap_or(0);
                // The transaction is itself a span.
                let spans = children.min(self.payload.len()) + 1;
                of(C::Transaction, 1).and(C::Span, spans)
            }
            K::Security | K::RawSecurity => of(C::Security, 1),
            K::Feedback | K::UserReport => of(C::Feedback, 1),
            K::Attachment(_) | K::TraceAttachment => {
                of(C::Attachment, self.attachment_size()).and(C::AttachmentItem, 1)
            }
            K::Session | K::Sessions => of(C::Session, self.count()),
            K::Profile => match self.is_ui_profile() {
                None => of(C::Profile, 1),
                Some(true) => of(C::Profile, 1).and(C::ProfileUi, 1),
                Some(false) => of(C::Profile, 1).and(C::ProfileBackend, 1),
            },
            K::ProfileChunk if self.is_ui_profile() == Some(true) => {
                of(C::ProfileChunkUi, self.count())
            }
            K::ProfileChunk => of(C::ProfileChunk, self.count()),
            K::ReplayEvent | K::ReplayRecording | K::ReplayVideo => of(C::Replay, 1),
            K::CheckIn => of(C::Monitor, self.count()),
            K::Span | K::Spans => of(C::Span, self.count()),
            K::Logs | K::Nel => {
                of(C::LogItem, self.count()).and(C::LogByte, self.counted_size.max(1))
            }
            K::TraceMetrics => {
                of(C::TraceMetric, self.count()).and(C::TraceMetricByte, self.counted_size.max(1))
            }
            K::UnrealReport | K::FormData => Quantities::default(),
            K::ClientReport | K::Statsd | K::MetricBuckets | K::Integration | K::Unknown => {
                of(C::Other, 1)
            }
        }
    }

    /// Returns what the items of one envelope count as together.
    pub(crate) fn total(items: &[Self]) -> Quantities {
        let mut sum = Quantities::default();
        for item in items {
            sum.merge(&item.quantities());
        }
        let has_crash = items.iter().any(|item| item.kind.is_crash());
        if has_crash && !items.iter().any(|item| item.kind.is_event()) {
            sum.add(Category::Error, 1);
        }
        sum
    }
}
