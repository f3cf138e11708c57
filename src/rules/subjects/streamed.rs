//! A span that comes without a transaction, as local rules see it.
//!
//! Its segment is what a transaction used to be, so `event.*` reads the segment. A child carries
//! the segment's name, release and environment. The rest is known only if the segment came in the
//! same envelope.

use std::borrow::Cow;

use super::event::{milliseconds, release_part};
use super::view::Visibility;
use super::{Payload, attribute, field, id_field};
use crate::json::NodeRef;
use crate::protocol::{TraceContext, time};
use crate::rules::{FieldValue, Fields};

pub(super) const RELEASE: &[&str] = &["sentry.release", "resource.service.version"];
pub(super) const ENVIRONMENT: &[&str] = &[
    "sentry.environment",
    "resource.deployment.environment.name",
    "resource.deployment.environment",
];

#[derive(Clone, Copy)]
pub(crate) struct StreamedSpan<'d> {
    pub own: Payload<'d>,
    /// The span's segment, if it is at hand. That may be the span itself.
    pub segment: Option<NodeRef<'d>>,
    pub trace: Option<&'d TraceContext>,
}

/// Where streamed spans hold a field of a transaction.
enum Counterpart<'p> {
    Name,
    Release,
    Environment,
    Constant(&'static str),
    /// The first of these attributes, which every span has.
    Shared(&'static [&'static str]),
    /// The first of these attributes, which the segment has and its children may have.
    Inherited(&'static [&'static str]),
    Tag(&'p str),
    /// The first of these attributes of the segment. On a child they mean something else.
    OfSegment(&'static [&'static str]),
    Header(&'p str),
    Duration,
    Status,
    TraceId,
    /// Only errors have the field.
    Missing,
}

/// Returns the counterpart of a path below `event.`, if it has one.
fn counterpart(path: &str) -> Option<Counterpart<'_>> {
    use Counterpart as C;
    Some(match path {
        "transaction" => C::Name,
        "release" | "release.package" | "release.version.short" | "release.build" => C::Release,
        "environment" => C::Environment,
        "type" => C::Constant("transaction"),
        "level" => C::Constant("info"),
        "dist" => C::Shared(&["sentry.dist"]),
        "platform" => C::Shared(&["sentry.platform"]),
        "sdk.name" => C::Shared(&["sentry.sdk.name"]),
        "sdk.version" => C::Shared(&["sentry.sdk.version"]),
        "user.id" => C::Inherited(&["user.id"]),
        "user.email" => C::Inherited(&["user.email"]),
        "user.username" => C::Inherited(&["user.name", "user.username"]),
        "user.ip_address" => C::Inherited(&["user.ip_address", "client.address"]),
        "contexts.browser.name" => C::Inherited(&["sentry.browser.name", "browser.name"]),
        "contexts.browser.version" => C::Inherited(&["sentry.browser.version", "browser.version"]),
        "contexts.os.name" => C::Inherited(&["os.name"]),
        "server_name" => C::OfSegment(&["server.address"]),
        "request.url" => C::OfSegment(&["url.full", "http.url"]),
        "request.method" => C::OfSegment(&["http.request.method", "http.method"]),
        "request.query_string" => C::OfSegment(&["url.query", "http.query"]),
        "contexts.response.status_code" => C::OfSegment(&["http.response.status_code"]),
        "contexts.trace.op" => C::OfSegment(&["sentry.op"]),
        "contexts.trace.origin" => C::OfSegment(&["sentry.origin"]),
        "transaction.source" | "transaction_info.source" => C::OfSegment(&[
            "sentry.segment.name.source",
            "sentry.span.source",
            "sentry.source",
        ]),
        "contexts.trace.status" => C::Status,
        "contexts.trace.trace_id" => C::TraceId,
        "duration" => C::Duration,
        _ if let Some(name) = path.strip_prefix("tags.") => C::Tag(name),
        _ if let Some(name) = path.strip_prefix("contexts.trace.data.") => C::Tag(name),
        _ if let Some(name) = path.strip_prefix("request.headers.") => C::Header(name),
        _ => match path.split('.').next()? {
            "exception" | "exceptions" | "message" | "logentry" | "logger" | "threads"
            | "stacktrace" | "fingerprint" | "culprit" | "csp" | "debug_meta" => C::Missing,
            _ => return None,
        },
    })
}

/// Returns whether streamed spans can tell the value of a path below `event.`.
pub(crate) fn has_counterpart(path: &str) -> bool {
    counterpart(path).is_some()
}

/// Returns an attribute of a version 2 span, or the same from the data of an older one.
pub(crate) fn span_attribute<'d>(span: NodeRef<'d>, name: &str) -> Option<NodeRef<'d>> {
    attribute(span, name).or_else(|| span.at(&["data", name]))
}

fn first_attribute<'d>(span: NodeRef<'d>, names: &[&str]) -> Option<NodeRef<'d>> {
    names.iter().find_map(|name| span_attribute(span, name))
}

/// Returns how many milliseconds a span of either form took.
pub(crate) fn span_duration(span: NodeRef<'_>) -> Option<f64> {
    let start = time::read(span.get("start_timestamp")?)?;
    let end = time::read(
        span.get("end_timestamp")
            .or_else(|| span.get("timestamp"))?,
    )?;
    Some(milliseconds(end - start).max(0.0))
}

fn request_header<'d>(segment: NodeRef<'d>, name: &str) -> Option<NodeRef<'d>> {
    let name = name.to_ascii_lowercase();
    if name == "user-agent"
        && let Some(agent) = span_attribute(segment, "user_agent.original")
    {
        return Some(agent);
    }
    let value = span_attribute(segment, &format!("http.request.header.{name}"))?;
    Some(value.elements().next().unwrap_or(value))
}

impl<'d> StreamedSpan<'d> {
    pub fn new(
        span: NodeRef<'d>,
        segment: Option<NodeRef<'d>>,
        trace: Option<&'d TraceContext>,
    ) -> Self {
        Self {
            own: Payload {
                root: "span.",
                payload: span,
            },
            segment,
            trace,
        }
    }

    pub fn segment_name(&self) -> Option<Cow<'d, str>> {
        let carried = || {
            first_attribute(
                self.own.payload,
                &["sentry.segment.name", "sentry.transaction", "transaction"],
            )?
            .as_str()
        };
        self.segment
            .and_then(|segment| segment.str("name"))
            .or_else(carried)
    }

    pub fn release(&self) -> Option<Cow<'d, str>> {
        let stated = first_attribute(self.own.payload, RELEASE).and_then(NodeRef::as_str);
        stated.or_else(|| self.trace?.release.as_deref().map(Cow::from))
    }

    fn environment(&self) -> Option<Cow<'d, str>> {
        let stated = first_attribute(self.own.payload, ENVIRONMENT).and_then(NodeRef::as_str);
        stated.or_else(|| self.trace?.environment.as_deref().map(Cow::from))
    }

    fn inherited(&self, names: &[&str]) -> Option<NodeRef<'d>> {
        let of_segment = self
            .segment
            .and_then(|segment| first_attribute(segment, names));
        of_segment.or_else(|| first_attribute(self.own.payload, names))
    }

    fn of_transaction(&self, path: &str) -> Option<FieldValue<'d>> {
        match counterpart(path)? {
            Counterpart::Name => self.segment_name().map(FieldValue::Str),
            Counterpart::Release if path == "release" => self.release().map(FieldValue::Str),
            Counterpart::Release => Some(FieldValue::text(
                release_part(&self.release()?, path)?.to_owned(),
            )),
            Counterpart::Environment => self.environment().map(FieldValue::Str),
            Counterpart::Constant(text) => Some(FieldValue::text(text)),
            Counterpart::Shared(names) | Counterpart::Inherited(names) => {
                field(self.inherited(names)?)
            }
            Counterpart::Tag(name) => field(self.inherited(&[name])?),
            Counterpart::OfSegment(names) => field(first_attribute(self.segment?, names)?),
            Counterpart::Header(name) => field(request_header(self.segment?, name)?),
            Counterpart::Duration => span_duration(self.segment?).map(FieldValue::Float),
            Counterpart::Status => field(self.segment?.get("status")?),
            Counterpart::TraceId => id_field(self.own.payload.get("trace_id")?),
            Counterpart::Missing => None,
        }
    }

    /// Reads a field by the name that the other form of span has for it.
    fn by_other_name(&self, path: &str) -> Option<FieldValue<'d>> {
        let span = self.own.payload;
        match path {
            "duration" => span_duration(span).map(FieldValue::Float),
            "description" => field(span.get("name")?),
            "op" => field(attribute(span, "sentry.op")?),
            "origin" => field(attribute(span, "sentry.origin")?),
            "name" => field(span.get("description")?),
            _ if let Some(name) = path.strip_prefix("data.") => field(attribute(span, name)?),
            _ => field(span.at(&[
                "data",
                path.strip_prefix("attributes.")?.strip_suffix(".value")?,
            ])?),
        }
    }

    /// Stands in for the trace header, which spans from OTLP do not have.
    fn of_trace(&self, path: &str) -> Option<FieldValue<'d>> {
        match path {
            "release" | "environment" | "transaction" | "user.id" => self.of_transaction(path),
            _ => None,
        }
    }

    pub(super) fn visibility(&self, path: &str) -> Visibility {
        let (root, below) = path.split_once('.').unwrap_or_default();
        let is_known = match (root, counterpart(below)) {
            ("span", _) => true,
            ("event", None) => false,
            (
                "event",
                Some(Counterpart::Name | Counterpart::Inherited(_) | Counterpart::Tag(_)),
            ) => self.segment.is_some() || self.of_transaction(below).is_some(),
            (
                "event",
                Some(
                    Counterpart::OfSegment(_)
                    | Counterpart::Header(_)
                    | Counterpart::Duration
                    | Counterpart::Status,
                ),
            ) => self.segment.is_some(),
            ("event", Some(_)) => true,
            _ => return Visibility::Foreign,
        };
        if is_known {
            Visibility::Visible
        } else {
            Visibility::Unknown
        }
    }

    pub fn as_trace(&self) -> impl Fields + use<'d> {
        TraceOfSpan(*self)
    }
}

impl Fields for StreamedSpan<'_> {
    fn get(&self, path: &str) -> Option<FieldValue<'_>> {
        match path.split_once('.')? {
            ("span", below) => self.own.get(path).or_else(|| self.by_other_name(below)),
            ("event", below) => self.of_transaction(below),
            _ => None,
        }
    }

    fn any_element(&self, path: &str, test: &mut dyn FnMut(&dyn Fields) -> bool) -> Option<bool> {
        self.own.any_element(path, test)
    }
}

struct TraceOfSpan<'d>(StreamedSpan<'d>);

impl Fields for TraceOfSpan<'_> {
    fn get(&self, path: &str) -> Option<FieldValue<'_>> {
        self.0.of_trace(path.strip_prefix("trace.")?)
    }
}
