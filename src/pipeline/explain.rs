//! The result of the pipeline in terms that people read: each item's fate, and each field that was scrubbed.

use std::time::{Instant, SystemTime};

use bytes::Bytes;
use serde::Serialize;
use serde_json::Value;

use super::{Context, Detail, Processed};
use crate::config::Config;
use crate::json::{Document, Id};
use crate::policy::{Lookup, Policies, Policy};
use crate::protocol::auth::Dsn;
use crate::protocol::encoding::Encoding;
use crate::protocol::{Envelope, Fate, Item, Outcome, ProjectKey, RequestMeta, TraceContext, time};

/// An envelope or a bare event, and whose it is taken to be unless it says.
pub(crate) struct Sample {
    pub bytes: Bytes,
    pub key: Option<ProjectKey>,
    pub project_id: Option<u64>,
    pub at: SystemTime,
}

/// Runs the real pipeline on a sample. Nothing is sent or counted.
pub(crate) fn explain(
    sample: Sample,
    config: &Config,
    policies: &Policies,
    now: Instant,
) -> Result<Explanation, String> {
    let mut envelope = read_sample(sample.bytes, config.limits.max_envelope_size.0)?;
    let dsn = envelope
        .headers
        .root()
        .str("dsn")
        .and_then(|dsn| dsn.parse::<Dsn>().ok());
    let project_id = sample.project_id.or(dsn.as_ref().map(|dsn| dsn.project_id));
    let held = policies.all_held(now);
    let mut candidates = held.iter().filter(|(_, project, _)| {
        project_id.is_none_or(|id| project.scoping.project_id == Some(id))
    });
    let only = candidates.next().filter(|first| {
        candidates.all(|other| other.1.scoping.project_id == first.1.scoping.project_id)
    });
    let key = sample
        .key
        .or(dsn.map(|dsn| dsn.key))
        .or(only.map(|held| held.0))
        .or(TraceContext::root_key(&envelope));
    let key = key.unwrap_or(ProjectKey::NONE);

    let root = TraceContext::root_key(&envelope).filter(|root| policies.held(*root).is_some());
    let known = (!policies.has_projects() || policies.held(key).is_some())
        .then(|| policies.lookup(key, project_id, root, now));
    let (policy, note) = match known {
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
    let happened = envelope.items.iter().find_map(|item| {
        time::read(
            Document::parse(item.payload())
                .ok()?
                .root()
                .get("timestamp")?,
        )
    });
    let project_id = policy
        .project
        .as_ref()
        .and_then(|project| project.scoping.project_id)
        .or(project_id);
    let mut sender = RequestMeta::anonymous(
        key,
        project_id,
        happened.map_or(sample.at, time::from_seconds),
    );
    sender.absorb(&envelope, crate::protocol::Addresses::Trusted);
    let learned = &Default::default();
    let context = Context {
        config,
        sender: &sender,
        policy: &policy,
        learned,
        public_key: None,
        now: sample.at,
        detail: Detail::Explanation,
    };
    let processed = match super::check_sizes(&envelope, &config.limits) {
        Ok(()) => super::process(envelope, context),
        Err(rejection) => Processed::dropping(envelope, rejection.outcome()),
    };
    Ok(Explanation {
        note,
        ..processed.into()
    })
}

fn read_sample(bytes: Bytes, limit: usize) -> Result<Envelope, String> {
    let bytes = match *bytes {
        [0x1f, 0x8b, ..] => Encoding::Gzip
            .decode(bytes, limit)
            .map_err(|error| error.to_string())?,
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0xef, 0xbb, 0xbf, ..] => {
            crate::config::text::decode(&bytes)?.into()
        }
        _ => bytes,
    };
    let Ok(event) = Document::parse(&bytes) else {
        return Envelope::parse(bytes)
            .map_err(|error| format!("neither a JSON event nor an envelope: {error}"));
    };
    let item_type = if event.root().str("type").as_deref() == Some("transaction") {
        "transaction"
    } else {
        "event"
    };
    let mut envelope = Envelope::of(vec![Item::new(item_type, event.to_json())]);
    event
        .root()
        .str("event_id")
        .and_then(|id| crate::protocol::parse_uuid(&id))
        .inspect(|&id| envelope.set_event_id(id));
    Ok(envelope)
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub(crate) struct Change {
    #[serde(skip)]
    item_type: String,
    pub path: String,
    pub before: Value,
    pub after: Value,
}

#[derive(Debug, Serialize)]
pub(crate) struct Explanation {
    pub items: Vec<Finding>,
    /// Rules that matched without dropping anything.
    pub matched: Vec<String>,
    pub note: Option<&'static str>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Finding {
    #[serde(rename = "type")]
    pub item_type: String,
    /// `delivered` for what would be sent on.
    pub fate: Fate,
    pub reason: Option<String>,
    pub rule: Option<String>,
    /// The rule's file, or `upstream`.
    pub file: Option<String>,
    pub sample_rate: Option<f64>,
    /// Throttles and reservoirs on whose counts the fate depends.
    pub counted_by: Vec<String>,
    pub scrubbed: Vec<Change>,
    /// The payload that would be sent, if it is JSON.
    pub payload: Option<Value>,
}

pub(super) fn changes(item_type: &str, before: &str, after: &str) -> Vec<Change> {
    let [before, after] =
        [before, after].map(|text| serde_json::from_str(text).unwrap_or_default());
    let mut changes = Vec::new();
    compare(&before, &after, "", &mut |path, before, after| {
        changes.push(Change {
            item_type: item_type.to_owned(),
            path: path.to_owned(),
            before: before.clone(),
            after: after.clone(),
        });
    });
    changes
}

fn compare(
    before: &Value,
    after: &Value,
    path: &str,
    differs: &mut dyn FnMut(&str, &Value, &Value),
) {
    let below = |name: &str| {
        if path.is_empty() {
            name.to_owned()
        } else {
            format!("{path}.{name}")
        }
    };
    match (before, after) {
        _ if before == after => {}
        (Value::Object(old), Value::Object(new)) => {
            let names = old
                .keys()
                .chain(new.keys().filter(|name| !old.contains_key(*name)));
            for name in names {
                compare(&before[name], &after[name], &below(name), differs);
            }
        }
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            for (index, pair) in old.iter().zip(new).enumerate() {
                match (pair.0.as_array().map(Vec::as_slice), pair.1.get(0)) {
                    (Some([Value::String(name), value]), Some(same)) if same == name => {
                        compare(value, &pair.1[1], &below(name), differs)
                    }
                    _ => compare(pair.0, pair.1, &below(&index.to_string()), differs),
                }
            }
        }
        _ => differs(path, before, after),
    }
}

impl From<Processed> for Explanation {
    fn from(mut processed: Processed) -> Self {
        let finding = |item_type: String, outcome: &Outcome| {
            let (file, rule) = outcome
                .rule
                .as_deref()
                .and_then(|name| name.split_once('#'))
                .unzip();
            Finding {
                sample_rate: processed
                    .sample_rate
                    .filter(|_| matches!(item_type.as_str(), "event" | "transaction" | "span")),
                item_type,
                fate: outcome.fate,
                reason: Some(outcome.reason.to_string()).filter(|reason| !reason.is_empty()),
                rule: rule.map(String::from),
                file: file.map(String::from),
                counted_by: Vec::new(),
                scrubbed: Vec::new(),
                payload: None,
            }
        };
        let mut items = Vec::new();
        for (part, item) in processed
            .parts
            .iter()
            .flat_map(|part| part.items.iter().map(move |item| (part, item)))
        {
            let rules = part
                .claims
                .iter()
                .filter_map(|claim| claim.otherwise.as_ref()?.rule.as_deref().map(String::from));
            items.push(Finding {
                counted_by: rules
                    .collect::<indexmap::IndexSet<_>>()
                    .into_iter()
                    .collect(),
                scrubbed: processed
                    .changes
                    .extract_if(.., |change| change.item_type == item.type_name())
                    .collect(),
                payload: serde_json::from_slice(item.payload()).ok(),
                ..finding(item.type_name().into(), &Fate::Delivered.because(""))
            });
        }
        for dropped in &processed.dropped {
            for _ in 0..dropped.matches {
                items.extend(
                    dropped
                        .item_types
                        .iter()
                        .map(|item_type| finding(item_type.clone(), &dropped.outcome)),
                );
            }
        }
        Self {
            items,
            note: None,
            matched: processed.hits.iter().map(ToString::to_string).collect(),
        }
    }
}
