//! Scrubs the attachments of events, of traces and of spans.

use super::{Processing, entry, payload};
use crate::json::{Document, Id, NewValue};
use crate::policy::Policy;
use crate::protocol::schema::{conform, tables};
use crate::protocol::{AttachmentKind, Item, ItemKind, Outcome, content_type};
use crate::scrub::{FileKind, Scrubber};

pub(super) fn is_of_span(item: &Item) -> bool {
    item.kind() == ItemKind::TraceAttachment && item.headers().member("span_id").is_some()
}

/// Scrubs the attachments among `items`, and drops those that must be read but cannot be.
pub(super) fn scrub(processing: &mut Processing<'_>, items: &mut Vec<Item>) {
    let policy = processing.context.policy;
    items.retain_mut(|item| {
        let result = match item.kind() {
            ItemKind::TraceAttachment => scrub_trace_attachment(processing, item),
            ItemKind::Attachment(_)
                if item.has_content_type(content_type::ATTACHMENT_REFERENCE) =>
            {
                Ok(())
            }
            ItemKind::Attachment(AttachmentKind::ViewHierarchy) => {
                scrub_view_hierarchy(policy, item)
            }
            ItemKind::Attachment(AttachmentKind::Minidump) => {
                scrub_file(policy, item, FileKind::Minidump);
                Ok(())
            }
            ItemKind::Attachment(_) => {
                scrub_file(policy, item, FileKind::Plain);
                Ok(())
            }
            _ => Ok(()),
        };
        if let Err(outcome) = &result {
            processing
                .processed
                .drop(std::slice::from_ref(item), outcome.clone());
        }
        result.is_ok()
    });
}

fn scrub_view_hierarchy(policy: &Policy, item: &mut Item) -> Result<(), Outcome> {
    if policy.scrubbers().next().is_none() {
        return Ok(());
    }
    let text = payload::as_utf8(item.payload());
    let mut document = Document::parse(&text).map_err(|_| Outcome::invalid("invalid_json"))?;
    for scrubber in policy.scrubbers() {
        scrubber.scrub_view_hierarchy(&mut document);
    }
    if document.is_edited() {
        item.set_payload(document.to_json());
    }
    Ok(())
}

fn scrub_file(policy: &Policy, item: &mut Item, kind: FileKind) {
    let applies = |scrubber: &&Scrubber| {
        scrubber.names_attachments() || (kind == FileKind::Minidump && scrubber.has_custom_rules())
    };
    if !policy.scrubbers().any(|scrubber| applies(&scrubber)) {
        return;
    }
    let name = item.headers().str("filename").unwrap_or_default();
    let mut data = item.payload().to_vec();
    for scrubber in policy.scrubbers().filter(applies) {
        scrubber.scrub_file(&name, &mut data, kind);
    }
    item.set_payload(data);
}

/// The payload is metadata in JSON, followed by the file.
fn scrub_trace_attachment(processing: &mut Processing<'_>, item: &mut Item) -> Result<(), Outcome> {
    if !processing.is_for_sentry() && !processing.scrubs() {
        return Ok(());
    }
    let length = item
        .number("meta_length")
        .filter(|&length| length <= item.payload().len());
    let length = length.ok_or(Outcome::invalid("invalid_trace_attachment"))?;
    let text = payload::as_utf8(&item.payload().slice(..length));
    let mut metadata = processing
        .read(&text)
        .ok_or(Outcome::invalid("invalid_json"))?;
    metadata.load_notes(Id::ROOT);
    conform(&mut metadata, Id::ROOT, &tables::TRACE_ATTACHMENT);
    entry::rename_attributes(&mut metadata.document, Id::ROOT);

    let name = metadata
        .document
        .root()
        .str("filename")
        .unwrap_or_default()
        .into_owned();
    processing.scrub(
        "attachment",
        &mut metadata,
        Id::ROOT,
        &tables::TRACE_ATTACHMENT,
    );
    let metadata = payload::write(metadata, &text);
    let mut scrubbed = [&metadata, &item.payload()[length..]].concat();
    for scrubber in processing.context.policy.scrubbers() {
        scrubber.scrub_file(&name, &mut scrubbed[metadata.len()..], FileKind::Plain);
    }

    item.set_header("meta_length", NewValue::Unsigned(metadata.len() as u64));
    item.set_counted_size(scrubbed.len());
    item.set_payload(scrubbed);
    Ok(())
}
