//! Checks that refuse an envelope whole.

use crate::config::{Config, Limits};
use crate::json::{self, Document, NodeRef, Problem};
use crate::policy::{Feature, Project};
use crate::protocol::{Envelope, Item, ItemKind, Outcome, RequestMeta, convert};
use crate::rules::origin::Origin;

/// The copies of an envelope's header, in the envelopes that it is split into, may be this large.
const MAX_HEADER_COPIES_BYTES: usize = 16 << 20;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum AdmitError {
    #[error("event submission rejected with_reason: ProjectId")]
    ProjectId,
    #[error("event submission rejected with_reason: Cors")]
    Origin,
    #[error("event submission rejected with_reason: FeatureDisabled({0:?})")]
    FeatureDisabled(Feature),
    #[error("event submission rejected with_reason: MissingSignature")]
    MissingSignature,
    #[error("event submission rejected with_reason: InvalidSignature")]
    InvalidSignature,
    #[error(
        "envelope exceeded size limits for type '{0}' (https://develop.sentry.dev/sdk/envelopes/#size-limits)"
    )]
    TooLarge(String),
    #[error("a payload exceeds a limit: {0}")]
    Excess(json::Error),
    #[error("the envelope's header is too large to be repeated for so many items")]
    HeaderTooLarge,
}

impl AdmitError {
    pub fn outcome(&self) -> Outcome {
        Outcome::invalid(match self {
            Self::ProjectId => "project_id",
            Self::Origin => "cors",
            Self::FeatureDisabled(_) => "feature_disabled",
            Self::MissingSignature => "missing_signature",
            Self::InvalidSignature => "invalid_signature",
            Self::TooLarge(kind) => {
                return crate::protocol::Fate::Invalid.because(format!("too_large:{kind}"));
            }
            Self::Excess(_) => "invalid_json",
            Self::HeaderTooLarge => "too_large:header",
        })
    }
}

/// Whether the project takes data from this sender at all.
pub(crate) fn admit(
    envelope: &Envelope,
    sender: &RequestMeta,
    project: &Project,
    config: &Config,
) -> Result<(), AdmitError> {
    let is_other_project = sender
        .project_id
        .zip(project.scoping.project_id)
        .is_some_and(|(stated, real)| stated != real);
    if is_other_project && !config.relay.override_project_ids {
        return Err(AdmitError::ProjectId);
    }
    if sender
        .origin
        .as_deref()
        .is_some_and(|origin| !Origin::new(origin).is_matched_by(&project.allowed_origins))
    {
        return Err(AdmitError::Origin);
    }
    let required = envelope
        .headers
        .root()
        .get("required_features")
        .into_iter()
        .flat_map(NodeRef::elements);
    if let Some(missing) = required
        .filter_map(|name| Feature::from_name(&name.as_str()?))
        .find(|&feature| !project.has(feature))
    {
        return Err(AdmitError::FeatureDisabled(missing));
    }
    if project.requires_signature && !sender.is_internal {
        let signature = sender
            .signature
            .as_deref()
            .ok_or(AdmitError::MissingSignature)?;
        let window = Some((sender.received_at, config.auth.signature_max_age.get()));
        project
            .trusted_relays
            .iter()
            .find(|key| key.verify(b"", signature, window))
            .ok_or(AdmitError::InvalidSignature)?;
    }
    Ok(())
}

pub(crate) fn check_sizes(envelope: &Envelope, limits: &Limits) -> Result<(), AdmitError> {
    use ItemKind as K;

    if super::footprint::header_copies(envelope) > MAX_HEADER_COPIES_BYTES {
        return Err(AdmitError::HeaderTooLarge);
    }
    let mut events = 0;
    let mut attachments = 0;
    let mut reports = 0;
    let mut sessions = 0;
    for item in &envelope.items {
        let size = item.payload().len();
        let pooled = |pool: &mut usize, amount, limit| {
            *pool += amount;
            *pool <= limit
        };
        // The sender of a converted batch did not choose its size, so each entry is measured later.
        let per_entry = |limit: crate::config::Size| {
            (size / item.count() <= limit.0 || item.flag(convert::CONVERTED))
                && size <= limits.max_container_size.0
        };
        let mut name = None;
        let fits = match item.kind() {
            K::Event
            | K::Transaction
            | K::Security
            | K::RawSecurity
            | K::Feedback
            | K::FormData
            | K::Nel
            | K::ReplayEvent => {
                name = Some("event");
                pooled(&mut events, size, limits.max_event_size.0)
            }
            K::Attachment(_) | K::TraceAttachment | K::UnrealReport | K::UserReport => {
                size <= limits.max_attachment_size.0
                    && pooled(&mut attachments, size, limits.max_attachments_size.0)
            }
            K::Session | K::Sessions => pooled(&mut sessions, 1, limits.max_session_count),
            K::ClientReport => pooled(&mut reports, size, limits.max_client_reports_size.0),
            K::Profile | K::ProfileChunk => size <= limits.max_profile_size.0,
            K::ReplayRecording | K::ReplayVideo => size <= limits.max_replay_compressed_size.0,
            K::CheckIn => size <= limits.max_check_in_size.0,
            K::Span | K::Spans => per_entry(limits.max_span_size),
            K::Logs => per_entry(limits.max_log_size),
            K::TraceMetrics => per_entry(limits.max_trace_metric_size),
            K::Statsd => size <= limits.max_statsd_size.0,
            K::MetricBuckets => size <= limits.max_metric_buckets_size.0,
            K::Integration | K::Unknown => true,
        };
        if !fits {
            return Err(AdmitError::TooLarge(
                name.map_or_else(|| size_label(item), String::from),
            ));
        }
    }
    Ok(())
}

fn size_label(item: &Item) -> String {
    use crate::protocol::AttachmentKind as A;
    match item.kind() {
        ItemKind::Attachment(A::Minidump) => "attachment:minidump".into(),
        ItemKind::Attachment(A::ViewHierarchy) => "attachment:view_hierarchy".into(),
        ItemKind::Attachment(_) | ItemKind::TraceAttachment => "attachment:attachment".into(),
        _ => item.type_name().into(),
    }
}

pub(super) fn is_excess(error: &json::Error) -> bool {
    matches!(error.problem, Problem::TooDeep | Problem::TooLarge)
}

/// For an envelope that has to wait for its config: finds now what the pipeline would refuse later.
pub(crate) fn check_depth(items: &[Item]) -> Result<(), AdmitError> {
    use ItemKind as K;
    let read = items.iter().filter(|item| {
        item.kind().is_event() || matches!(item.kind(), K::Logs | K::Spans | K::TraceMetrics)
    });
    read.filter_map(|item| Document::parse(item.payload()).err())
        .find(is_excess)
        .map_or(Ok(()), |error| Err(AdmitError::Excess(error)))
}
