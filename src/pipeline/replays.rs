//! Replays: an event, a recording, and for mobile apps a video, which share one fate.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{Part, Processing, judge, normalize};
use crate::json::Id;
use crate::policy::Feature;
use crate::protocol::schema::{conform, tables};
use crate::protocol::{Category, Item, ItemKind, Outcome};
use crate::rules::builtin::FilterInput;
use crate::rules::subjects::{EventFields, Opaque};

pub(super) fn process(processing: &mut Processing<'_>, mut items: Vec<Item>) {
    if items.is_empty() {
        return;
    }
    let mut part = Part {
        mirrors: judge::mirrors_for(processing.context.config, &Opaque),
        ..Part::default()
    };
    items.sort_by_key(|item| item.kind() != ItemKind::ReplayEvent);
    let judged = items.iter_mut().try_for_each(|item| {
        let payload = match item.kind() {
            ItemKind::ReplayEvent => judge_event(processing, item.payload(), &mut part)?,
            ItemKind::ReplayRecording => scrub_recording(processing, item.payload())?,
            _ => judge_video(processing, item.payload(), &mut part)?,
        };
        item.set_payload(payload);
        Ok(())
    });
    match judged {
        Ok(()) => processing.processed.parts.push(Part { items, ..part }),
        Err(outcome) => processing.drop(items, outcome),
    }
}

fn judge_event(
    processing: &mut Processing<'_>,
    bytes: &Bytes,
    part: &mut Part,
) -> Result<Bytes, Outcome> {
    let bytes = judge::as_utf8(bytes);
    let invalid = || Outcome::invalid("invalid_replay");
    let mut payload = processing.read(&bytes).ok_or_else(invalid)?;
    payload.load_notes(Id::ROOT);
    conform(&mut payload, Id::ROOT, &tables::REPLAY);
    let segment = payload
        .document
        .root()
        .get("segment_id")
        .and_then(|id| u16::try_from(id.as_u64()?).ok());
    if processing.has_project_config()
        && (segment.is_none() || payload.document.root().str("replay_id").is_none())
    {
        return Err(invalid());
    }
    normalize::replay(processing, &mut payload);

    let event = payload.document.root();
    let sender = processing.context.sender;
    let fields = EventFields {
        event,
        is_transaction: false,
        client: sender.client.as_deref(),
        derivations: None,
    };
    let input = FilterInput::of_event(event, sender.client_address());
    if let Some(outcome) = processing.filter(&fields, &input) {
        return Err(outcome);
    }
    part.claims
        .extend(processing.throttle(Category::Replay, &fields, event, &input));
    part.mirrors = judge::mirrors_for(processing.context.config, &fields);
    processing.scrub("replay_event", &mut payload, Id::ROOT, &tables::REPLAY);
    payload.store_notes(Id::ROOT);
    Ok(payload.document.to_json().into())
}

fn scrub_recording(processing: &Processing<'_>, recording: &Bytes) -> Result<Bytes, Outcome> {
    let policy = processing.context.policy;
    let limit = processing
        .context
        .config
        .limits
        .max_replay_uncompressed_size
        .0;
    let count = if policy.allows(Feature::ReplayScrubbing) {
        usize::MAX
    } else {
        policy.local.scrubbers.len()
    };
    let scrubbed = policy
        .scrubbers()
        .take(count)
        .try_fold(recording.clone(), |recording, scrubber| {
            scrubber.scrub_recording(&recording, limit).map(Bytes::from)
        });
    scrubbed.map_err(|error| {
        crate::ledger::log_rate_limited!(debug, "dropped a replay: {error}");
        Outcome::invalid("invalid_replay_recording")
    })
}

/// The item is a MessagePack map that holds event, recording and video.
fn judge_video(
    processing: &mut Processing<'_>,
    packed: &Bytes,
    part: &mut Part,
) -> Result<Bytes, Outcome> {
    if processing
        .context
        .policy
        .project
        .as_ref()
        .is_some_and(|project| project.has(Feature::ReplayVideoDisabled))
    {
        return Err(Outcome::invalid("feature_disabled"));
    }
    let invalid = || Outcome::invalid("invalid_replay_video");
    let mut pieces: BTreeMap<String, Bytes> =
        rmp_serde::from_slice(packed).map_err(|_| invalid())?;
    pieces
        .get("replay_video")
        .filter(|video| !video.is_empty())
        .ok_or_else(invalid)?;
    let event = pieces.get_mut("replay_event").ok_or_else(invalid)?;
    *event = judge_event(processing, event, part)?;
    let recording = pieces.get_mut("replay_recording").ok_or_else(invalid)?;
    *recording = scrub_recording(processing, recording)?;
    rmp_serde::to_vec(&pieces)
        .map(Bytes::from)
        .map_err(|_| invalid())
}
