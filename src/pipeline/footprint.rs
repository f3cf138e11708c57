//! How much memory an envelope takes on its way through the pipeline, told before it starts.
//!
//! The factors are measured: `tests::growth` checks them against the bytes that are allocated.

use wide::u8x32;

use crate::protocol::{AttachmentKind, Envelope, Item, ItemKind};

/// A payload is held as it came, as it is rewritten, and compressed.
const COPIES: usize = 3;
/// A JSON value takes a node in each of two indexes, and may get a note when it is scrubbed.
const INDEX_BYTES_PER_VALUE: usize = 200;
/// A value in a tree of `serde_json::Value` takes about this much, with its map's tables.
const TREE_BYTES_PER_VALUE: usize = 300;
/// A line or a session that becomes buckets takes about this much, with copies of its tags.
const BUCKET_BYTES_PER_VALUE: usize = 1200;
/// A payload below this size is not searched.
const SMALL_BYTES: usize = 32 << 10;
/// Nor is one below this size for its index, because each thread holds only one index at a time.
const SMALL_INDEXED_BYTES: usize = crate::blocking::LARGE / 2;

/// Returns at least the number of values in a JSON text, or of names and values in a form.
/// For a text of less than `small_bytes`, it returns only the usual number.
fn count_values(text: &[u8], small_bytes: usize) -> usize {
    if text.len() < small_bytes {
        return text.len() / 32;
    }
    let (blocks, rest) = text.as_chunks::<32>();
    let mut count = rest.len() + 1;
    for &block in blocks {
        let is = |separator| u8x32::from(block).simd_eq(u8x32::splat(separator));
        let starts = is(b',') | is(b'[') | is(b'{') | is(b'&') | is(b';') | is(b'\n');
        count += starts.to_bitmask().count_ones() as usize;
    }
    count
}

/// Returns the memory that indexing and scrubbing a JSON text takes.
pub(crate) fn index_footprint(text: &[u8]) -> usize {
    text.len() + count_values(text, SMALL_INDEXED_BYTES) * INDEX_BYTES_PER_VALUE
}

/// Returns the memory that a JSON text takes as a tree.
pub(crate) fn tree_footprint(text: &[u8]) -> usize {
    2 * text.len() + count_values(text, SMALL_BYTES) * TREE_BYTES_PER_VALUE
}

/// The memory that an item needs beyond the copies of its payload.
enum Need {
    None,
    /// It is needed only while the item is processed.
    Passing(usize),
    /// It is needed until the envelope is queued.
    Lasting(usize),
}

fn need_of(item: &Item) -> Need {
    use {AttachmentKind as A, ItemKind as K};
    let text = item.payload();
    match item.kind() {
        K::Event
        | K::Transaction
        | K::Security
        | K::Feedback
        | K::ReplayEvent
        | K::Span
        | K::Spans
        | K::Logs
        | K::TraceMetrics
        | K::ClientReport
        | K::Attachment(A::ViewHierarchy) => Need::Passing(index_footprint(text)),
        K::TraceAttachment => {
            let length = item.number("meta_length").unwrap_or(0).min(text.len());
            Need::Passing(index_footprint(&text[..length]))
        }
        K::RawSecurity | K::Nel => Need::Passing(tree_footprint(text)),
        // One byte of MessagePack, or a few of a field's name, can be a whole value.
        K::FormData | K::Attachment(A::EventPayload | A::Breadcrumbs) => {
            Need::Lasting(text.len().min(1 << 20) * TREE_BYTES_PER_VALUE / 4)
        }
        K::Session | K::Sessions | K::Statsd | K::MetricBuckets => {
            Need::Lasting(count_values(text, SMALL_BYTES) * BUCKET_BYTES_PER_VALUE)
        }
        // Large recordings are inflated one at a time, and so are bounded together.
        K::ReplayRecording | K::ReplayVideo => Need::None,
        K::Attachment(_)
        | K::UnrealReport
        | K::UserReport
        | K::Profile
        | K::ProfileChunk
        | K::CheckIn
        | K::Integration
        | K::Unknown => Need::None,
    }
}

/// Returns the memory that an envelope takes, from its decoded body to its records in the queue.
pub(crate) fn footprint(envelope: &Envelope) -> usize {
    let mut lasting = COPIES * envelope.estimated_size() + header_copies(envelope);
    let mut passing = 0;
    for item in &envelope.items {
        match need_of(item) {
            Need::None => {}
            Need::Passing(bytes) => passing = passing.max(bytes),
            Need::Lasting(bytes) => lasting += bytes,
        }
    }
    lasting + passing
}

/// Returns the bytes that copies of the envelope's header may take. Each item, and each span of a
/// trace of its own, may travel on in an envelope of its own.
pub(super) fn header_copies(envelope: &Envelope) -> usize {
    /// A header of this size costs less than the span that it would travel with.
    const USUAL_BYTES: usize = 1024;

    let spans = envelope
        .items
        .iter()
        .filter(|item| item.kind() == ItemKind::Spans)
        .map(Item::count);
    let excess = envelope.header_size().saturating_sub(USUAL_BYTES);
    envelope.header_size() * envelope.items.len() + excess.saturating_mul(spans.sum())
}
