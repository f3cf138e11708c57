//! Replays: an event, a recording, and for mobile apps a video, which share one fate.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::as_sent::AsSent;
use super::sequence::{Group, Subject, UpstreamReach, Verdict};
use super::{Processing, normalize, payload, unread};
use crate::json::Id;
use crate::log_limit::log_rate_limited;
use crate::policy::Feature;
use crate::protocol::schema::{conform, tables};
use crate::protocol::{Annotated, Category, Item, ItemKind, Outcome};
use crate::rules::builtin::FilterInput;
use crate::rules::subjects::{EventFields, ItemFields};

/// The pieces of a `replay_video` item, which is a MessagePack map.
pub(super) struct Video(BTreeMap<String, Bytes>);

impl Video {
    pub const EVENT: &str = "replay_event";
    pub const RECORDING: &str = "replay_recording";

    /// Returns `None` unless the map holds an event, a recording and a video.
    pub fn unpack(packed: &[u8]) -> Option<Self> {
        /// Any other piece is left out, since no rule would read it.
        #[derive(serde::Deserialize)]
        struct Pieces {
            replay_event: Bytes,
            replay_recording: Bytes,
            replay_video: Bytes,
        }

        let mut reader = rmp_serde::Deserializer::new(packed);
        reader.set_max_depth(16);
        let pieces: Pieces = serde::Deserialize::deserialize(&mut reader).ok()?;
        if pieces.replay_video.is_empty() {
            return None;
        }
        let named = [
            (Self::EVENT, pieces.replay_event),
            (Self::RECORDING, pieces.replay_recording),
            ("replay_video", pieces.replay_video),
        ];
        Some(Self(
            named
                .into_iter()
                .map(|(name, piece)| (name.to_owned(), piece))
                .collect(),
        ))
    }

    pub fn piece(&mut self, name: &str) -> &mut Bytes {
        self.0.entry(name.to_owned()).or_default()
    }

    pub fn pack(&self) -> Vec<u8> {
        rmp_serde::to_vec(&self.0).unwrap_or_default()
    }
}

pub(super) fn process(processing: &mut Processing<'_>, mut items: Vec<Item>) {
    items.sort_by_key(|item| item.kind() != ItemKind::ReplayEvent);
    match process_items(processing, &mut items) {
        Ok(verdict) => processing.processed.settle(items, verdict),
        Err(outcome) => processing.drop(items, outcome),
    }
}

/// The events decide, and the recordings are read only if those pass.
fn process_items(
    processing: &mut Processing<'_>,
    items: &mut Vec<Item>,
) -> Result<Verdict, Outcome> {
    let mut first_passed = None;
    for item in items.iter_mut() {
        let verdict = match item.kind() {
            ItemKind::ReplayEvent => {
                let mut event = item.payload().clone();
                let verdict = process_event(processing, &mut event)?;
                item.set_payload(event);
                verdict
            }
            ItemKind::ReplayVideo => process_video(processing, item)?,
            _ => {
                item.set_payload(scrub_recording(processing, item.payload())?);
                continue;
            }
        };
        match verdict {
            Ok(passed) => _ = first_passed.get_or_insert(passed),
            Err(stopped) => return Ok(Err(stopped)),
        }
    }
    Ok(first_passed.map_or_else(|| unread::apply_rules(processing, items), Ok))
}

fn process_video(processing: &mut Processing<'_>, item: &mut Item) -> Result<Verdict, Outcome> {
    let project = processing.context.policy.project.as_ref();
    if project.is_some_and(|project| project.has(Feature::ReplayVideoDisabled)) {
        return Err(Outcome::invalid("feature_disabled"));
    }
    let mut video =
        Video::unpack(item.payload()).ok_or(Outcome::invalid("invalid_replay_video"))?;
    let verdict = process_event(processing, video.piece(Video::EVENT))?;
    if verdict.is_ok() {
        let recording = video.piece(Video::RECORDING);
        *recording = scrub_recording(processing, recording)?;
        item.set_payload(video.pack());
    }
    Ok(verdict)
}

/// Applies the rules to an event, and rewrites it if it passes.
fn process_event(processing: &mut Processing<'_>, bytes: &mut Bytes) -> Result<Verdict, Outcome> {
    let text = payload::as_utf8(bytes);
    let mut payload = processing
        .read(&text)
        .ok_or(Outcome::invalid("invalid_replay"))?;
    payload.load_notes(Id::ROOT);
    let mut as_sent = (!processing.is_for_sentry()).then(|| AsSent::of(&payload));
    conform(&mut payload, Id::ROOT, &tables::REPLAY);

    let root = payload.document.root();
    let segment = root
        .get("segment_id")
        .and_then(|id| u16::try_from(id.as_u64()?).ok());
    if processing.is_for_sentry() && (segment.is_none() || root.str("replay_id").is_none()) {
        return Err(Outcome::invalid("invalid_replay"));
    }
    normalize::replay(processing, &mut payload);
    if let Some(as_sent) = &mut as_sent {
        normalize::replay_for_any_backend(processing, &mut as_sent.payload);
        as_sent.begin_scrubbing(&payload);
    }

    let mut event = ReplayEvent(payload);
    let verdict = processing.apply_rules_to_one(&mut event);
    if verdict.is_ok() {
        let as_sent = as_sent.map(|as_sent| as_sent.finish(&event.0, processing.context.policy));
        *bytes = payload::write(as_sent.unwrap_or(event.0), &text);
    }
    Ok(verdict)
}

struct ReplayEvent<'p>(Annotated<'p>);

impl Group for ReplayEvent<'_> {
    fn subject<'s>(&'s self, _: usize, processing: &'s Processing<'_>) -> Subject<'s> {
        let event = self.0.document.root();
        let client = processing.context.sender.client.as_deref();
        Subject {
            category: Category::Replay,
            fields: ItemFields::Event(EventFields {
                event,
                is_transaction: false,
                client,
                derivations: None,
            }),
            input: FilterInput::of_event(event, processing.client_address),
            payload: Some(event),
            sampled_as: None,
            upstream_reach: UpstreamReach::Filters,
            segment: None,
        }
    }

    fn scrub(&mut self, _: usize, processing: &mut Processing<'_>) -> Result<(), Outcome> {
        processing.scrub("replay_event", &mut self.0, Id::ROOT, &tables::REPLAY);
        Ok(())
    }
}

fn scrub_recording(processing: &Processing<'_>, recording: &Bytes) -> Result<Bytes, Outcome> {
    let policy = processing.context.policy;
    let limit = processing.context.config.limits.max_recording_size();
    // The project's own scrubber comes last, and reads recordings only if the project asks for that.
    let count = if policy.allows(Feature::ReplayScrubbing) {
        usize::MAX
    } else {
        policy.local.scrubbers.len()
    };

    let mut scrubbed = recording.clone();
    for scrubber in policy.scrubbers().take(count) {
        match scrubber.scrub_recording(&scrubbed, limit) {
            Ok(bytes) => scrubbed = bytes.into(),
            Err(error) => {
                log_rate_limited!(debug, "dropped a replay: {error}");
                return Err(Outcome::invalid("invalid_replay_recording"));
            }
        }
    }
    Ok(scrubbed)
}
