//! The result of the pipeline in terms that people read: each item's fate, and each field that was scrubbed.

use std::time::{Instant, SystemTime};

use bytes::Bytes;
use indexmap::IndexSet;
use serde::Serialize;
use serde_json::Value;

use super::changes::Change;
use super::redaction::Redaction;
use super::{Context, Detail, Part, Processed};
use crate::config::{Config, Limits};
use crate::json::{Document, Id};
use crate::policy::{Lookup, Policies, Policy};
use crate::protocol::auth::Dsn;
use crate::protocol::encoding::{DecodeError, Encoding};
use crate::protocol::{
    Addresses, Envelope, EnvelopeError, Fate, Item, ItemKind, Outcome, ProjectKey, RequestMeta,
    TraceContext, parse_uuid, time,
};
use crate::redact::{Finding, Findings, Redactor};
use crate::scrub::inflate_recording;

/// An envelope or a bare event, and whose it is taken to be unless it says.
pub(crate) struct Sample {
    pub bytes: Bytes,
    pub key: Option<ProjectKey>,
    pub project_id: Option<u64>,
    pub at: SystemTime,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SampleError {
    #[error(transparent)]
    Compression(#[from] DecodeError),
    #[error("{0}")]
    Text(String),
    #[error("neither a JSON event nor an envelope: {0}")]
    Envelope(EnvelopeError),
}

#[derive(Debug, Serialize)]
pub(crate) struct Explanation {
    pub items: Vec<ItemFate>,
    /// Rules that matched without dropping anything.
    pub matched: Vec<String>,
    /// The rules of `keepTraces` that want the sample's trace.
    pub keeps_trace: Vec<String>,
    /// What `redact` has found, in dry runs too.
    pub redacted: Vec<Finding>,
    /// What the detectors find in what would be sent.
    pub still_leaving: Vec<Finding>,
    pub note: Option<&'static str>,
    /// Every byte that would be sent, with recordings inflated.
    #[serde(skip)]
    sent: Vec<u8>,
}

#[derive(Debug, Serialize)]
pub(crate) struct ItemFate {
    #[serde(rename = "type")]
    pub item_type: String,
    /// `delivered` for what would be sent on.
    pub fate: Fate,
    pub reason: Option<String>,
    pub rule: Option<String>,
    /// The rule's file, or `upstream`.
    pub file: Option<String>,
    pub sample_rate: Option<f64>,
    /// Throttles, reservoirs and budgets on whose counts the fate depends.
    pub counted_by: Vec<String>,
    /// How long it waits for its trace. The fate is the one that it meets if no rule wants that.
    pub waits_seconds: Option<u32>,
    pub scrubbed: Vec<Change>,
    /// The payload that would be sent, if it is JSON.
    pub payload: Option<Value>,
}

/// Runs the real pipeline on a sample. Nothing is sent or counted.
pub(crate) fn explain(
    sample: Sample,
    config: &Config,
    policies: &Policies,
    now: Instant,
) -> Result<Explanation, SampleError> {
    let mut envelope = read_sample(sample.bytes.clone(), config.limits.max_envelope_size.0)?;
    let (key, project_id) = owner_of(&sample, &envelope, policies, now);
    let root = TraceContext::root_key(&envelope).filter(|root| policies.held(*root).is_some());
    let is_known = !policies.has_projects() || policies.held(key).is_some();
    let (policy, note) = match is_known.then(|| policies.lookup(key, project_id, root, now)) {
        Some(Lookup::Ready(policy)) => (policy, None),
        _ => {
            let policy = Policy {
                local: policies.local().for_project(key, project_id),
                ..Policy::default()
            };
            (
                policy,
                Some("No config is known for this project, so only local rules were applied."),
            )
        }
    };

    // A sample is judged as if it had just been sent, however long ago it was saved.
    envelope.headers.take(Id::ROOT, "sent_at");
    let timestamp_of = |item: &Item| {
        time::read(
            Document::parse(item.payload())
                .ok()?
                .root()
                .get("timestamp")?,
        )
    };
    let happened_at = envelope
        .items
        .iter()
        .find_map(timestamp_of)
        .map_or(sample.at, time::from_seconds);
    let mut sender = RequestMeta::anonymous(key, policy.project_id().or(project_id), happened_at);
    sender.absorb(&envelope, Addresses::Trusted);
    let context = Context {
        config,
        sender: &sender,
        policy: &policy,
        learned: &Default::default(),
        public_key: None,
        now: sample.at,
        detail: Detail::Explanation,
    };
    let mut processed = match super::check_sizes(&envelope, &config.limits) {
        Ok(()) => super::process(envelope, context),
        Err(rejection) => Processed::dropping(envelope, rejection.outcome()),
    };
    policy.local.remove_from(&mut sender);
    sender.stamp(&mut processed.header);
    Ok(Explanation {
        note,
        ..Explanation::of(processed, &policy, &config.limits)
    })
}

/// Takes key and project from the caller, or else the envelope, or else the only project that is known.
fn owner_of(
    sample: &Sample,
    envelope: &Envelope,
    policies: &Policies,
    now: Instant,
) -> (ProjectKey, Option<u64>) {
    let dsn = envelope
        .headers
        .root()
        .str("dsn")
        .and_then(|dsn| dsn.parse::<Dsn>().ok());
    let project_id = sample.project_id.or(dsn.as_ref().map(|dsn| dsn.project_id));
    let held = policies.all_held(now);
    let mut candidates = held
        .iter()
        .map(|(key, project, _)| (*key, project.scoping.project_id))
        .filter(|(_, id)| project_id.is_none() || *id == project_id);
    let only = candidates
        .next()
        .filter(|(_, first)| candidates.all(|(_, id)| id == *first));
    let key = sample
        .key
        .or(dsn.map(|dsn| dsn.key))
        .or(only.map(|(key, _)| key))
        .or(TraceContext::root_key(envelope));
    (key.unwrap_or(ProjectKey::NONE), project_id)
}

fn read_sample(bytes: Bytes, limit: usize) -> Result<Envelope, SampleError> {
    let bytes = match *bytes {
        [0x1f, 0x8b, ..] => Encoding::Gzip.decode(bytes, limit)?,
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0xef, 0xbb, 0xbf, ..] => {
            crate::config::text::decode(&bytes)
                .map_err(|error| SampleError::Text(error.to_string()))?
                .into()
        }
        _ => bytes,
    };
    let Ok(event) = Document::parse(&bytes) else {
        return Envelope::parse(bytes).map_err(SampleError::Envelope);
    };
    let is_transaction = event.root().str("type").as_deref() == Some("transaction");
    let item_type = if is_transaction {
        "transaction"
    } else {
        "event"
    };
    let mut envelope = Envelope::of(vec![Item::new(item_type, event.to_json())]);
    if let Some(id) = event.root().str("event_id").and_then(|id| parse_uuid(&id)) {
        envelope.set_event_id(id);
    }
    Ok(envelope)
}

impl ItemFate {
    fn new(item_type: String, outcome: &Outcome, sample_rate: Option<f64>) -> Self {
        let (file, rule) = outcome
            .rule
            .as_deref()
            .and_then(|name| name.split_once('#'))
            .unzip();
        Self {
            sample_rate: sample_rate
                .filter(|_| matches!(item_type.as_str(), "event" | "transaction" | "span")),
            item_type,
            fate: outcome.fate,
            reason: Some(outcome.reason.to_string()).filter(|reason| !reason.is_empty()),
            rule: rule.map(String::from),
            file: file.map(String::from),
            counted_by: Vec::new(),
            waits_seconds: None,
            scrubbed: Vec::new(),
            payload: None,
        }
    }
}

/// Returns the names of the rules that count a part.
fn counting_rules(part: &Part, policy: &Policy) -> Vec<String> {
    let claimed = part
        .claims
        .iter()
        .filter_map(|claim| claim.otherwise.as_ref()?.rule.as_deref());
    let held = part
        .hold
        .as_ref()
        .map(|_| crate::rules::budget::BudgetCategory::Span);
    let categories = part
        .charges
        .iter()
        .map(|charge| charge.category)
        .chain(held);
    let charged = categories
        .flat_map(|category| policy.local.budgets_of(category))
        .map(|named| &*named.name);
    let names: IndexSet<_> = claimed.chain(charged).collect();
    names.into_iter().map(String::from).collect()
}

fn bytes_of(processed: &Processed, limits: &Limits) -> Vec<u8> {
    let mut bytes = Vec::new();
    if !processed.parts.is_empty() {
        bytes.extend(processed.header.to_vec());
    }
    for item in processed
        .parts
        .iter()
        .flat_map(|part| part.items.iter().chain(&part.for_mirrors))
    {
        bytes.extend(item.headers().to_json().bytes());
        bytes.extend(item.payload());
        // This spells out what the sender has escaped.
        if let Ok(value) = serde_json::from_slice::<Value>(item.payload()) {
            bytes.extend(value.to_string().into_bytes());
        }
        if item.kind() == ItemKind::ReplayRecording
            && let Some(line_end) = memchr::memchr(b'\n', item.payload())
            && let Ok((entries, _turn)) = inflate_recording(
                item.payload().slice(line_end + 1..),
                limits.max_recording_size(),
            )
        {
            bytes.extend(entries);
        }
    }
    for owned in &processed.buckets {
        bytes.extend(serde_json::to_vec(&owned.bucket).unwrap_or_default());
    }
    bytes
}

impl Explanation {
    fn of(mut processed: Processed, policy: &Policy, limits: &Limits) -> Self {
        let mut items = Vec::new();
        for part in &processed.parts {
            let is_wanted = |trace_id| processed.marks.iter().any(|mark| mark.trace_id == trace_id);
            let outcome = match &part.hold {
                Some(hold) if hold.draw >= hold.rate && !is_wanted(hold.trace_id) => {
                    super::sampled_locally(&hold.rule)
                }
                _ => Fate::Delivered.because(""),
            };
            for item in &part.items {
                items.push(ItemFate {
                    counted_by: counting_rules(part, policy),
                    waits_seconds: part.hold.as_ref().map(|hold| hold.wait_seconds),
                    scrubbed: processed
                        .changes
                        .extract_if(.., |change| change.item_type == item.type_name())
                        .collect(),
                    payload: serde_json::from_slice(item.payload()).ok(),
                    ..ItemFate::new(item.type_name().into(), &outcome, processed.sample_rate)
                });
            }
        }
        for dropped in &processed.dropped {
            for _ in 0..dropped.matches {
                let fate_of = |item_type: &String| {
                    ItemFate::new(item_type.clone(), &dropped.outcome, processed.sample_rate)
                };
                items.extend(dropped.item_types.iter().map(fate_of));
            }
        }

        let sent = bytes_of(&processed, limits);
        let mut search = Redaction {
            redactor: &Redactor::for_all(),
            is_dry_run: true,
            limits,
            findings: Findings::default(),
        };
        search.apply(&mut processed);
        let places = |findings: &Findings| {
            findings
                .iter()
                .map(|(finding, _)| finding.clone())
                .collect()
        };
        Self {
            items,
            matched: processed.hits.iter().map(ToString::to_string).collect(),
            keeps_trace: processed
                .marks
                .iter()
                .map(|mark| mark.rule.to_string())
                .collect(),
            redacted: places(&processed.findings),
            still_leaving: places(&search.findings),
            note: None,
            sent,
        }
    }

    /// Returns whether `text` is anywhere in what would be sent, as it is or as JSON writes it.
    pub fn would_send(&self, text: &str) -> bool {
        let quoted = Value::from(text).to_string();
        let escaped = &quoted[1..quoted.len() - 1];
        [text, escaped]
            .iter()
            .any(|form| memchr::memmem::find(&self.sent, form.as_bytes()).is_some())
    }
}
