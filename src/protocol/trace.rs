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

/// Reads a member that may be missing. Returns `Some(None)` if it is missing, and `None` if it is
/// there but `read` cannot read it, which makes the whole header invalid.
fn optional<'d, T>(
    header: NodeRef<'d>,
    name: &str,
    read: impl FnOnce(NodeRef<'d>) -> Option<T>,
) -> Option<Option<T>> {
    match header.get(name) {
        Some(value) => read(value).map(Some),
        None => Some(None),
    }
}

/// Reads a sample rate, which may be sent as a number or as a string.
fn read_sample_rate(value: NodeRef<'_>) -> Option<f64> {
    let rate = value.as_f64().or_else(|| value.as_str()?.parse().ok())?;
    (rate.is_finite() && rate >= 0.0).then_some(rate)
}

impl TraceContext {
    /// Reads the envelope's header. Returns `None` if it is missing or any part is malformed.
    pub fn of(envelope: &Envelope) -> Option<Self> {
        let header = envelope.headers.root().get("trace")?;
        let text = |name| optional(header, name, |value| value.as_str().map(Cow::into_owned));
        if let Some(sampled) = header.get("sampled")
            && !matches!(sampled.kind(), Kind::Bool | Kind::String)
        {
            return None;
        }

        let present = |text: Option<String>| text.filter(|text| !text.is_empty());
        let mut user_id = present(text("user_id")?);
        let mut user_segment = present(text("user_segment")?);
        if user_id.is_none()
            && user_segment.is_none()
            && let Some(user) = header.get("user")
        {
            user_id = present(user.str("id").map(Cow::into_owned));
            user_segment = present(user.str("segment").map(Cow::into_owned));
        }
        Some(Self {
            trace_id: parse_uuid(&header.str("trace_id")?)?,
            public_key: Self::root_key(envelope)?,
            release: text("release")?,
            environment: text("environment")?,
            transaction: text("transaction")?.or(text("segment_name")?),
            sample_rate: optional(header, "sample_rate", read_sample_rate)?,
            user_id,
            user_segment,
            replay_id: optional(header, "replay_id", |value| parse_uuid(&value.as_str()?))?,
        })
    }

    pub fn root_key(envelope: &Envelope) -> Option<ProjectKey> {
        let header = envelope.headers.root().get("trace")?;
        header.str("public_key")?.parse().ok()
    }

    /// Replaces the envelope's header.
    pub fn write(&self, envelope: &mut Envelope) {
        let headers = &mut envelope.headers;
        let trace = headers.set(Id::ROOT, "trace", NewValue::Object);
        let trace_id = self.trace_id.simple().to_string();
        let sample_rate = self.sample_rate.map(|rate| format!("{rate:?}"));
        let replay_id = self.replay_id.map(|id| id.to_string());
        for (name, value) in [
            ("trace_id", Some(trace_id.as_str())),
            ("public_key", Some(self.public_key.as_str())),
            ("release", self.release.as_deref()),
            ("environment", self.environment.as_deref()),
            ("transaction", self.transaction.as_deref()),
            ("sample_rate", sample_rate.as_deref()),
            ("user_id", self.user_id.as_deref()),
            ("user_segment", self.user_segment.as_deref()),
            ("replay_id", replay_id.as_deref()),
        ] {
            if let Some(value) = value {
                headers.append(trace, name, value);
            }
        }
    }

    /// Changes one member of the envelope's header, and keeps all others.
    pub fn amend(envelope: &mut Envelope, name: &str, value: &str) {
        let headers = &mut envelope.headers;
        let Some(trace) = headers.find(Id::ROOT, "trace") else {
            return;
        };
        if !headers.value(trace).is(Kind::Object) {
            return;
        }
        if name == "transaction" {
            headers.take(trace, "segment_name");
        }
        headers.set(trace, name, value);
    }
}
