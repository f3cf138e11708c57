//! The `trace` envelope header, on which all parts of a trace are sampled alike.

use std::borrow::Cow;

use uuid::Uuid;

use super::{Envelope, ProjectKey, parse_uuid};
use crate::json::{Id, Kind, NewValue, NodeRef};

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct TraceContext {
    pub trace_id: Uuid,
    /// Names the project in which the trace began.
    pub public_key: ProjectKey,
    pub release: Option<String>,
    pub environment: Option<String>,
    pub transaction: Option<String>,
    pub sample_rate: Option<f64>,
    pub user_id: Option<String>,
    pub user_segment: Option<String>,
    pub replay_id: Option<Uuid>,
}

/// A member that may be missing, but spoils the header if `read` cannot read it.
fn optional<'d, T>(
    header: NodeRef<'d>,
    name: &str,
    read: impl FnOnce(NodeRef<'d>) -> Option<T>,
) -> Option<Option<T>> {
    header
        .get(name)
        .map_or(Some(None), |value| read(value).map(Some))
}

impl TraceContext {
    /// The envelope's header, unless it is missing or malformed in any part.
    pub fn of(envelope: &Envelope) -> Option<Self> {
        let header = envelope.headers.root().get("trace")?;
        let text = |name| optional(header, name, |value| value.as_str().map(Cow::into_owned));
        let rate = |value: NodeRef<'_>| value.as_f64().or_else(|| value.as_str()?.parse().ok());
        optional(header, "sampled", |value| {
            matches!(value.kind(), Kind::Bool | Kind::String).then_some(())
        })?;

        let present = |text: Option<String>| text.filter(|text| !text.is_empty());
        let mut user = [present(text("user_id")?), present(text("user_segment")?)];
        if user == [None, None] {
            user = ["id", "segment"]
                .map(|name| present(header.get("user")?.str(name).map(Cow::into_owned)));
        }
        let [user_id, user_segment] = user;
        Some(Self {
            trace_id: parse_uuid(&header.str("trace_id")?)?,
            public_key: Self::root_key(envelope)?,
            release: text("release")?,
            environment: text("environment")?,
            transaction: text("transaction")?.or(text("segment_name")?),
            sample_rate: optional(header, "sample_rate", |v| {
                rate(v).filter(|rate| rate.is_finite() && *rate >= 0.0)
            })?,
            user_id,
            user_segment,
            replay_id: optional(header, "replay_id", |value| parse_uuid(&value.as_str()?))?,
        })
    }

    pub fn root_key(envelope: &Envelope) -> Option<ProjectKey> {
        envelope
            .headers
            .root()
            .get("trace")?
            .str("public_key")?
            .parse()
            .ok()
    }

    /// Replaces the envelope's header.
    pub fn write(&self, envelope: &mut Envelope) {
        let headers = &mut envelope.headers;
        let trace = headers.set(Id::ROOT, "trace", NewValue::Object);
        for (name, value) in [
            (
                "trace_id",
                Some(self.trace_id.simple().to_string()).as_deref(),
            ),
            ("public_key", Some(self.public_key.as_str())),
            ("release", self.release.as_deref()),
            ("environment", self.environment.as_deref()),
            ("transaction", self.transaction.as_deref()),
            (
                "sample_rate",
                self.sample_rate.map(|rate| format!("{rate:?}")).as_deref(),
            ),
            ("user_id", self.user_id.as_deref()),
            ("user_segment", self.user_segment.as_deref()),
            (
                "replay_id",
                self.replay_id.map(|id| id.to_string()).as_deref(),
            ),
        ] {
            if let Some(value) = value {
                headers.append(trace, name, value);
            }
        }
    }

    /// Changes one member of the envelope's header, and keeps all others.
    pub fn amend(envelope: &mut Envelope, name: &str, value: &str) {
        let headers = &mut envelope.headers;
        if let Some(trace) = headers
            .root()
            .get("trace")
            .and_then(|trace| trace.of(Kind::Object))
            .map(NodeRef::id)
        {
            if name == "transaction" {
                headers.take(trace, "segment_name");
            }
            headers.set(trace, name, value);
        }
    }
}
