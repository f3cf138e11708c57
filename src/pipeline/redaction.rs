//! The last step: redacts all that leaves, so that nothing which Baton copied or derived escapes.

use std::borrow::Cow;

use bytes::Bytes;

use super::replays::Video;
use super::{Detail, Part, Processed, Processing, changes, payload};
use crate::buckets::Bucket;
use crate::config::Limits;
use crate::json::{Document, Id, NewValue};
use crate::protocol::encoding::Encoding;
use crate::protocol::{Item, ItemKind, Outcome, Summary};
use crate::redact::{Findings, NotText, Redactor, Search, Unreadable};
use crate::scrub::inflate_recording;

/// One redactor's pass over the result of the pipeline.
pub(super) struct Redaction<'r> {
    pub redactor: &'r Redactor,
    /// It only notes what it finds.
    pub is_dry_run: bool,
    pub limits: &'r Limits,
    pub findings: Findings,
}

impl Processing<'_> {
    pub(super) fn redact(&mut self) {
        let context = self.context;
        for named in &context.policy.local.redactors {
            let before = (context.detail == Detail::Explanation).then(|| payloads(&self.processed));
            let mut redaction = Redaction {
                redactor: &named.rule,
                is_dry_run: named.is_dry_run,
                limits: &context.config.limits,
                findings: Findings::default(),
            };
            redaction.apply(&mut self.processed);

            for ((item_type, before), (_, after)) in
                before.into_iter().flatten().zip(payloads(&self.processed))
            {
                let [before, after] = [&before, &after].map(|bytes| String::from_utf8_lossy(bytes));
                self.processed
                    .changes
                    .extend(changes::between(&item_type, &before, &after));
            }
            if !redaction.findings.is_empty() {
                self.processed.hits.push(named.name.clone());
                self.processed.findings.merge(redaction.findings);
            }
        }
    }
}

fn payloads(processed: &Processed) -> Vec<(String, Bytes)> {
    let firsts = processed.parts.iter().filter_map(|part| part.items.first());
    firsts
        .map(|item| (item.type_name().into_owned(), item.payload().clone()))
        .collect()
}

impl Redaction<'_> {
    pub fn apply(&mut self, processed: &mut Processed) {
        if !processed.parts.is_empty() {
            self.redact_header(&mut processed.header.headers);
        }
        let mut parts = std::mem::take(&mut processed.parts);
        for part in &mut parts {
            self.redact_part(part, processed);
        }
        processed.parts = parts;
        for owned in &mut processed.buckets {
            self.redact_bucket(&mut owned.bucket);
        }

        // These are copies of what has been counted above, or stay on this machine.
        let mut uncounted = Findings::default();
        let mut search = self.redactor.search("", &mut uncounted);
        if !self.is_dry_run {
            for (report, _) in &mut processed.reports {
                search.in_place(&mut report.reason, &[]);
            }
        }
        for release in processed
            .dropped
            .iter_mut()
            .filter_map(|dropped| dropped.release.as_mut())
        {
            search.in_place(release, &["release"]);
        }
        for part in &mut processed.parts {
            redact_labels(part, &mut search);
        }
    }

    /// Baton writes the members that tell of the sender anew, from facts that are redacted apart.
    fn redact_header(&mut self, header: &mut Document<'static>) {
        if !self.is_dry_run {
            for name in ["dsn", "origin", "remote_addr", "forwarded_for"] {
                header.take(Id::ROOT, name);
            }
        }
        let redacted = self
            .redactor
            .search("envelope", &mut self.findings)
            .json(&header.to_json());
        if let Ok(Some(text)) = redacted
            && !self.is_dry_run
        {
            *header = Document::parse(text.as_bytes())
                .map_or_else(|_| Document::object(), Document::into_owned);
        }
    }

    /// An item that cannot be read is dropped. The whole part goes with its event or its recording.
    fn redact_part(&mut self, part: &mut Part, processed: &mut Processed) {
        let before = Item::total(&part.items);
        let mut dropped = Vec::new();
        for mut item in std::mem::take(&mut part.items) {
            if self.redact_item(&mut item).is_ok()
                || self.is_dry_run
                || self.redactor.unreadable == Unreadable::Pass
            {
                part.items.push(item);
            } else {
                dropped.push(item);
            }
        }
        if dropped.iter().any(|item| {
            !matches!(
                item.kind(),
                ItemKind::Attachment(_)
                    | ItemKind::TraceAttachment
                    | ItemKind::Profile
                    | ItemKind::UserReport
                    | ItemKind::UnrealReport
            )
        }) {
            dropped.extend(std::mem::take(part).items);
        }
        if !dropped.is_empty() {
            processed.drop(&dropped, Outcome::invalid("unreadable"));
            // A crash file stands for an error only if no event is left to be that error.
            if let Some(last) = processed.dropped.last_mut() {
                last.quantities = before.minus(&Item::total(&part.items));
            }
        }

        if let Some(item) = &mut part.for_mirrors {
            let mut uncounted = Redaction {
                findings: Findings::default(),
                ..*self
            };
            if uncounted.redact_item(item).is_err() {
                part.for_mirrors = None;
            }
        }
    }

    /// Redacts as much of an item as can be read, and fails if that is not all of it.
    fn redact_item(&mut self, item: &mut Item) -> Result<(), NotText> {
        let item_type = item.type_name().into_owned();
        let mut search = self.redactor.search(&item_type, &mut self.findings);
        let header = search.json_below(&item.headers().to_json(), &[Cow::from("(header)")])?;
        let mut new = Rewrite::default();
        let outcome = new.search_payload(item, &mut search, self.limits);
        if self.is_dry_run {
            return outcome;
        }

        if let Some(header) = header {
            item.replace_headers(
                Document::parse(header.as_bytes())
                    .map_err(|_| NotText)?
                    .into_owned(),
            );
        }
        if let Some(length) = new.meta_length {
            item.set_header("meta_length", NewValue::Unsigned(length as u64));
        }
        if let Some(payload) = new.payload {
            item.set_payload(payload);
        }
        outcome
    }

    fn redact_bucket(&mut self, bucket: &mut Bucket) {
        let mut search = self.redactor.search("metric_buckets", &mut self.findings);
        let mut changed = Vec::new();
        for (key, value) in &bucket.tags {
            let new_key = search.text(key, &["tags"]);
            let new_value = search.text(value, &["tags", key]);
            if new_key.is_some() || new_value.is_some() {
                changed.push((
                    key.clone(),
                    new_key.unwrap_or_else(|| key.clone()),
                    new_value.unwrap_or_else(|| value.clone()),
                ));
            }
        }
        let (_, name) = bucket.name.as_str().split_once('/').unwrap_or_default();
        let (name, _) = name.rsplit_once('@').unwrap_or((name, ""));
        let redacted_name = search.text(name, &["name"]).map(|new| {
            bucket
                .name
                .as_str()
                .replacen(name, &new.replace(['[', ']', ':'], "_"), 1)
        });
        if self.is_dry_run {
            return;
        }

        for (position, (old_key, key, value)) in changed.into_iter().enumerate() {
            bucket.tags.remove(&old_key);
            let key = if bucket.tags.contains_key(&key) {
                format!("{key}#{position}")
            } else {
                key
            };
            bucket.tags.insert(key, value);
        }
        if let Some(name) = redacted_name {
            bucket.name = name
                .parse()
                .unwrap_or_else(|_| crate::buckets::MetricName::built_in("c:custom/redacted@none"));
        }
    }
}

/// Redacts what operators are shown of a part. A dry run does that too.
fn redact_labels(part: &mut Part, search: &mut Search<'_>) {
    let Summary { title, release } = &mut part.summary;
    if let Some(release) = release {
        search.in_place(release, &["release"]);
    }
    let names = part.charges.iter_mut().map(|charge| &mut charge.label);
    for label in names
        .chain(title)
        .chain(part.hold.as_mut().map(|hold| &mut hold.name))
    {
        search.in_place(label, &[]);
    }
}

/// What has changed in one item's payload.
#[derive(Default)]
struct Rewrite {
    payload: Option<Bytes>,
    meta_length: Option<usize>,
}

impl Rewrite {
    fn search_payload(
        &mut self,
        item: &Item,
        search: &mut Search<'_>,
        limits: &Limits,
    ) -> Result<(), NotText> {
        use ItemKind as K;
        let bytes = item.payload();
        self.payload = match item.kind() {
            K::Event
            | K::Transaction
            | K::Security
            | K::RawSecurity
            | K::Feedback
            | K::Nel
            | K::UserReport
            | K::Session
            | K::Sessions
            | K::ClientReport
            | K::Profile
            | K::ProfileChunk
            | K::ReplayEvent
            | K::CheckIn
            | K::Span
            | K::Spans
            | K::Logs
            | K::TraceMetrics
            | K::MetricBuckets => json(bytes, search)?,
            K::Attachment(_) | K::Statsd | K::Integration | K::Unknown => {
                search.file(bytes)?.map(Bytes::from)
            }
            K::ReplayRecording => recording(bytes, search, limits)?,
            K::TraceAttachment => return self.search_trace_attachment(item, search),
            K::ReplayVideo => return self.search_video(bytes, search, limits),
            K::UnrealReport | K::FormData => return Err(NotText),
        };
        Ok(())
    }

    fn search_trace_attachment(
        &mut self,
        item: &Item,
        search: &mut Search<'_>,
    ) -> Result<(), NotText> {
        let bytes = item.payload();
        let length = item
            .number("meta_length")
            .filter(|&length| length <= bytes.len())
            .ok_or(NotText)?;
        let metadata = json(&bytes.slice(..length), search)?;
        let (file, outcome) = match search.file(&bytes[length..]) {
            Ok(file) => (file, Ok(())),
            Err(error) => (None, Err(error)),
        };
        if metadata.is_some() || file.is_some() {
            let metadata = metadata.as_deref().unwrap_or(&bytes[..length]);
            self.meta_length = Some(metadata.len());
            self.payload = Some(
                [metadata, file.as_deref().unwrap_or(&bytes[length..])]
                    .concat()
                    .into(),
            );
        }
        outcome
    }

    /// The event and the recording are searched, but the video itself can never be.
    fn search_video(
        &mut self,
        packed: &Bytes,
        search: &mut Search<'_>,
        limits: &Limits,
    ) -> Result<(), NotText> {
        let mut video = Video::unpack(packed).ok_or(NotText)?;
        if let Ok(Some(event)) = json(video.piece(Video::EVENT), search) {
            *video.piece(Video::EVENT) = event;
        }
        if let Ok(Some(recording)) = recording(video.piece(Video::RECORDING), search, limits) {
            *video.piece(Video::RECORDING) = recording;
        }
        self.payload = Some(video.pack().into());
        Err(NotText)
    }
}

fn json(bytes: &Bytes, search: &mut Search<'_>) -> Result<Option<Bytes>, NotText> {
    Ok(search.json(&payload::as_text(bytes))?.map(Bytes::from))
}

/// A recording is a line of JSON, and then more JSON that may be compressed.
fn recording(
    bytes: &Bytes,
    search: &mut Search<'_>,
    limits: &Limits,
) -> Result<Option<Bytes>, NotText> {
    let header_end = memchr::memchr(b'\n', bytes).ok_or(NotText)? + 1;
    let header = json(&bytes.slice(..header_end), search)?;
    let sent = bytes.slice(header_end..);
    let (entries, _turn) =
        inflate_recording(sent.clone(), limits.max_recording_size()).map_err(|_| NotText)?;
    let body = match json(&entries, search)? {
        Some(entries) => Encoding::Deflate
            .encode(&entries)
            .map_err(|_| NotText)?
            .into(),
        None if header.is_some() => sent,
        None => return Ok(None),
    };
    Ok(Some(
        [header.as_deref().unwrap_or(&bytes[..header_end]), &body]
            .concat()
            .into(),
    ))
}
