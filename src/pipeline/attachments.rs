//! Attachments of events, of traces and of spans.

use super::sampling::Subject;
use super::{Processing, entry, judge};
use crate::json::{Document, Id, NewValue};
use crate::policy::Feature;
use crate::protocol::schema::{conform, tables};
use crate::protocol::{AttachmentKind, Item, ItemKind, Outcome, content_type};
use crate::scrub::{FileKind, Scrubber};

pub(super) fn is_of_span(item: &Item) -> bool {
    item.kind() == ItemKind::TraceAttachment && item.headers().member("span_id").is_some()
}

/// Scrubs the attachments among `items`.
pub(super) fn scrub(processing: &Processing<'_>, items: &mut [Item]) {
    let policy = processing.context.policy;
    for item in items
        .iter_mut()
        .filter(|item| !item.has_content_type(content_type::ATTACHMENT_REFERENCE))
    {
        let ItemKind::Attachment(kind) = item.kind() else {
            continue;
        };
        let reads_hierarchy =
            kind == AttachmentKind::ViewHierarchy && policy.allows(Feature::ViewHierarchyScrubbing);
        let is_minidump = kind == AttachmentKind::Minidump;
        let payload = item.payload().clone();
        if let Some(mut document) = reads_hierarchy
            .then(|| Document::parse(&payload).ok())
            .flatten()
        {
            for scrubber in policy.scrubbers() {
                scrubber.scrub_view_hierarchy(&mut document);
            }
            if document.is_edited() {
                item.set_payload(document.to_json());
            }
            continue;
        }
        let applies = |scrubber: &&Scrubber| {
            scrubber.names_attachments() || is_minidump && scrubber.has_custom_rules()
        };
        if policy.scrubbers().any(|scrubber| applies(&scrubber)) {
            let name = item.headers().str("filename").unwrap_or_default();
            let mut data = payload.to_vec();
            for scrubber in policy.scrubbers().filter(applies) {
                scrubber.scrub_file(
                    &name,
                    &mut data,
                    if is_minidump {
                        FileKind::Minidump
                    } else {
                        FileKind::Plain
                    },
                );
            }
            item.set_payload(data);
        }
    }
}

pub(super) fn process_trace_attachments(processing: &mut Processing<'_>, items: Vec<Item>) {
    if items.is_empty() {
        return;
    }
    let dropped = processing.sample_locally(Subject::TraceData).dropped();
    match dropped.or_else(|| processing.sample_for_upstream(Subject::TraceData).dropped()) {
        Some(outcome) => processing.drop(items, outcome),
        None => {
            let kept = scrub_trace_attachments(processing, items);
            processing.keep(kept);
        }
    }
}

/// Scrubs metadata and body of each, and drops those that cannot be read.
pub(super) fn scrub_trace_attachments(
    processing: &mut Processing<'_>,
    items: Vec<Item>,
) -> Vec<Item> {
    let mut kept = Vec::new();
    for mut item in items {
        match scrub_trace_attachment(processing, &mut item) {
            Ok(()) => kept.push(item),
            Err(reason) => processing.drop(vec![item], Outcome::invalid(reason)),
        }
    }
    kept
}

fn scrub_trace_attachment(
    processing: &mut Processing<'_>,
    item: &mut Item,
) -> Result<(), &'static str> {
    let length = item
        .number("meta_length")
        .filter(|&length| length <= item.payload().len());
    let length = length.ok_or("invalid_trace_attachment")?;
    let text = judge::as_utf8(&item.payload().slice(..length));
    let mut body = item.payload()[length..].to_vec();
    let mut metadata = processing.read(&text).ok_or("invalid_json")?;
    metadata.load_notes(Id::ROOT);
    conform(&mut metadata, Id::ROOT, &tables::TRACE_ATTACHMENT);
    entry::rename_attributes(&mut metadata.document, Id::ROOT);

    let name = metadata
        .document
        .root()
        .str("filename")
        .unwrap_or_default()
        .into_owned();
    for scrubber in processing.context.policy.scrubbers() {
        scrubber.scrub_file(&name, &mut body, FileKind::Plain);
    }
    processing.scrub(
        "attachment",
        &mut metadata,
        Id::ROOT,
        &tables::TRACE_ATTACHMENT,
    );
    metadata.store_notes(Id::ROOT);
    let metadata = metadata.document.to_json();
    item.set_header("meta_length", NewValue::Unsigned(metadata.len() as u64));
    item.set_payload([metadata.as_bytes(), &body].concat());
    item.set_counted_size(metadata.len() + body.len());
    Ok(())
}
