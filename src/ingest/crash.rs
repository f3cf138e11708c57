//! Uploads of native crash reporters: minidumps, Unreal archives, and attachments in forms.

use std::io;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::StatusCode;
use uuid::Uuid;

use super::request::Submitted;
use super::{ApiError, ApiResult, IngestRequest};
use crate::blocking::offload;
use crate::policy::{Feature, Lookup};
use crate::protocol::convert::{form, unreal};
use crate::protocol::encoding::{Encoding, read_capped};
use crate::protocol::{
    AttachmentKind, Envelope, Item, ItemKind, RequestMeta, content_type, parse_uuid, random_uuid,
};

const DUMP_FIELD: &str = "upload_file_minidump";
const MAX_FIELDS: usize = 1000;

/// An xz decoder may take this much for its dictionary.
const XZ_MEMORY_BYTES: usize = 128 << 20;

/// One field of a multipart form.
struct Field {
    name: String,
    file_name: Option<String>,
    media_type: Option<String>,
    content: Bytes,
}

fn invalid_form(error: multer::Error) -> ApiError {
    ApiError::bad_request("invalid multipart data").because(error)
}

/// The parser copies the body, and never waits, since all of the body is there.
async fn fields_of(
    request: &mut IngestRequest,
    body: Bytes,
    boundary: String,
) -> Result<Vec<Field>, ApiError> {
    request.memory.grow(body.len())?;
    let size = body.len();
    let parse = async move {
        let mut form = multer::Multipart::new(
            futures_util::stream::iter([Ok::<_, io::Error>(body)]),
            boundary,
        );
        let mut fields = Vec::new();
        while let Some(field) = form.next_field().await.map_err(invalid_form)? {
            if fields.len() == MAX_FIELDS {
                return Err(ApiError::bad_request(format!(
                    "more than {MAX_FIELDS} multipart fields"
                )));
            }
            fields.push(Field {
                name: field.name().unwrap_or_default().to_owned(),
                file_name: field.file_name().map(String::from),
                media_type: field
                    .content_type()
                    .map(|media| media.essence_str().to_owned()),
                content: field.bytes().await.map_err(invalid_form)?,
            });
        }
        Ok(fields)
    };
    if size <= crate::blocking::LARGE {
        return parse.await;
    }
    offload(size, || tokio::runtime::Handle::current().block_on(parse)).await
}

/// Returns each file of the form as an attachment, and all other fields as one `form_data` item.
async fn read_form(
    request: &mut IngestRequest,
    attachment_type: fn(&str) -> &'static str,
) -> Result<Vec<Item>, ApiError> {
    let boundary = multer::parse_boundary(request.header("content-type").unwrap_or_default())
        .map_err(invalid_form)?;
    let body = request
        .read_required_body(request.config.limits.max_attachments_size.0)
        .await?;
    let mut items = Vec::new();
    let mut form_data = Vec::new();
    for field in fields_of(request, body, boundary).await? {
        match field.file_name {
            Some(name) => items.push(attachment(
                field.content,
                &name,
                field.media_type.as_deref(),
                attachment_type(&field.name),
            )),
            None => form::append_field(
                &mut form_data,
                &field.name,
                &String::from_utf8_lossy(&field.content),
            ),
        }
    }
    if !form_data.is_empty() {
        items.push(Item::new("form_data", form_data).with_header("content_type", "text/plain"));
    }
    Ok(items)
}

fn attachment(content: Bytes, name: &str, media_type: Option<&str>, attachment_type: &str) -> Item {
    // A client must not pass its file off as one of Sentry's own kinds.
    let media_type = media_type.filter(|media| !media.starts_with("application/vnd.sentry"));
    Item::new("attachment", content)
        .with_header("attachment_type", attachment_type)
        .with_header("filename", name)
        .with_header("content_type", media_type.unwrap_or(content_type::BINARY))
}

/// Crash reporters get the event's id as text, and no word of rate limits.
fn event_id_as_text(submitted: Submitted) -> Response {
    submitted
        .event_id
        .unwrap_or_default()
        .to_string()
        .into_response()
}

pub(super) async fn attachments(mut request: IngestRequest) -> ApiResult {
    let sender = request.authenticated_sender()?;
    let event_id = request.parameter("event_id").and_then(parse_uuid);
    let event_id = event_id.ok_or_else(|| ApiError::bad_request("bad event id"))?;
    let mut envelope = Envelope::of(read_form(&mut request, |_| "event.attachment").await?);
    envelope.set_event_id(event_id);
    request.submit(envelope, sender).await?.unless_limited()?;
    Ok(StatusCode::CREATED.into_response())
}

pub(super) async fn unreal(mut request: IngestRequest) -> ApiResult {
    let sender = request.authenticated_sender()?;
    let limit = request.config.limits.max_attachments_size.0;
    let body = request.read_required_body(limit).await?;
    let items = if expands_archives(&request, &sender).await {
        let archive = request.decode(Encoding::Deflate, body, limit).await?;
        unreal::attachments(archive)
            .ok_or_else(|| ApiError::bad_request("invalid Unreal crash archive"))?
    } else {
        vec![Item::new("unreal_report", body).with_header("content_type", content_type::BINARY)]
    };
    let mut envelope = Envelope::of(items);
    if let Some(user) = request.query("UserID") {
        envelope.set_header("unreal_user_id", &user);
    }
    Ok(event_id_as_text(request.submit(envelope, sender).await?))
}

/// Returns whether the upstream wants this archive unpacked, which lets rules reach its files.
async fn expands_archives(request: &IngestRequest, sender: &RequestMeta) -> bool {
    let processor = &request.ingest.processor;
    if processor
        .policies
        .global()
        .is_some_and(|global| global.unreal_expansion_rate() == 0.0)
    {
        return false;
    }
    let Lookup::Ready(policy) = processor
        .await_policy(sender, None, request.config.http.timeout.get())
        .await
    else {
        return false;
    };
    let has_feature = policy
        .project
        .is_some_and(|project| project.has(Feature::UnrealExpansion));
    has_feature && fastrand::f64() < policy.global.unreal_expansion_rate()
}

fn attachment_type_of_field(name: &str) -> &'static str {
    match name {
        DUMP_FIELD => "event.minidump",
        "__sentry-event" => "event.payload",
        "__sentry-breadcrumb1" | "__sentry-breadcrumb2" => "event.breadcrumbs",
        "view-hierarchy.json" => "event.view_hierarchy",
        _ => "event.attachment",
    }
}

pub(super) async fn minidump(mut request: IngestRequest) -> ApiResult {
    let sender = request.authenticated_sender()?;
    let limit = request.config.limits.max_attachment_size.0;
    let mut items = match request.media_type().as_str() {
        content_type::BINARY | "application/x-dmp" => {
            let body = request.read_required_body(limit).await?;
            vec![attachment(body, "Minidump", None, "event.minidump")]
        }
        _ => read_form(&mut request, attachment_type_of_field).await?,
    };
    let dump = items
        .iter_mut()
        .find(|item| item.kind() == ItemKind::Attachment(AttachmentKind::Minidump));
    let dump = dump.ok_or_else(missing_dump)?;
    *dump = plain_dump(&mut request, dump, limit).await?;

    let mut envelope = Envelope::of(items);
    let event_id = stated_event_id(&envelope.items, request.config.limits.max_event_size.0);
    envelope.set_event_id(event_id.unwrap_or_else(random_uuid));
    Ok(event_id_as_text(request.submit(envelope, sender).await?))
}

fn missing_dump() -> ApiError {
    ApiError::bad_request("missing minidump")
}

/// Returns the dump without the form or the compression that it came in.
async fn plain_dump(
    request: &mut IngestRequest,
    dump: &Item,
    limit: usize,
) -> Result<Item, ApiError> {
    let content = unnest(request, dump.payload().clone()).await?;
    let content = decompress(request, content, limit).await?;
    if !content.starts_with(b"MDMP") && !content.starts_with(b"PMDM") {
        return Err(ApiError::bad_request("invalid minidump"));
    }
    let name = dump.headers().str("filename").unwrap_or_default();
    let bare_name = [".gz", ".xz", ".bz2", ".zst"]
        .into_iter()
        .find_map(|suffix| name.strip_suffix(suffix));
    Ok(attachment(
        content,
        bare_name.unwrap_or(&name),
        Some("application/x-dmp"),
        "event.minidump",
    ))
}

/// Electron on Linux sends a whole form as its dump, and the real one is inside that.
async fn unnest(request: &mut IngestRequest, content: Bytes) -> Result<Bytes, ApiError> {
    let Some(boundary) = leading_boundary(&content).map(String::from) else {
        return Ok(content);
    };
    let fields = fields_of(request, content, boundary).await?;
    let dump = fields.into_iter().find(|field| field.name == DUMP_FIELD);
    dump.map(|field| field.content).ok_or_else(missing_dump)
}

fn leading_boundary(content: &[u8]) -> Option<&str> {
    const MAX_BOUNDARY_BYTES: usize = 80;
    let line = content.strip_prefix(b"--")?;
    let end = memchr::memchr(b'\r', &line[..line.len().min(MAX_BOUNDARY_BYTES)])?;
    str::from_utf8(&line[..end]).ok()
}

async fn decompress(
    request: &mut IngestRequest,
    content: Bytes,
    limit: usize,
) -> Result<Bytes, ApiError> {
    let decode: fn(&[u8], usize) -> io::Result<Bytes> = match *content {
        [0x1f, 0x8b, ..] => return request.decode(Encoding::Gzip, content, limit).await,
        [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            return request.decode(Encoding::Zstd, content, limit).await;
        }
        [b'B', b'Z', b'h', ..] => decode_bzip2,
        [0xfd, b'7', b'z', b'X', b'Z', ..] => decode_xz,
        _ => return Ok(content),
    };
    // These two are too slow to be measured first, so the worst case is reserved. Besides the
    // result, that is a buffer which grows and a dictionary.
    let limit = limit.min(request.memory.headroom() / 3);
    let before = request.memory.needed();
    request.memory.grow(2 * limit)?;
    let decoded = offload(usize::MAX, move || decode(&content, limit)).await;
    let decoded = decoded
        .map_err(|error| ApiError::bad_request("invalid compression container").because(error))?;
    if decoded.len() > limit {
        return Err(ApiError::too_large(limit));
    }
    request.memory.resize(before + decoded.len())?;
    Ok(decoded)
}

fn decode_bzip2(content: &[u8], limit: usize) -> io::Result<Bytes> {
    read_capped(Ok(bzip2::bufread::BzDecoder::new(content)), limit)
}

fn decode_xz(content: &[u8], limit: usize) -> io::Result<Bytes> {
    let stream = liblzma::stream::Stream::new_stream_decoder(XZ_MEMORY_BYTES as u64, 0)?;
    read_capped(
        Ok(liblzma::bufread::XzDecoder::new_stream(content, stream)),
        limit,
    )
}

#[derive(serde::Deserialize)]
struct EventId {
    event_id: String,
}

/// Returns the event id that the reporter has put into its event file or its form.
fn stated_event_id(items: &[Item], max_event_size: usize) -> Option<Uuid> {
    let payload_of = |kind| {
        let item = items.iter().find(|item| item.kind() == kind)?;
        (item.payload().len() <= max_event_size).then(|| &item.payload()[..])
    };
    let packed =
        payload_of(ItemKind::Attachment(AttachmentKind::EventPayload)).and_then(id_in_message_pack);
    parse_uuid(&packed.or_else(|| id_in_form(payload_of(ItemKind::FormData)?))?)
}

fn id_in_message_pack(payload: &[u8]) -> Option<String> {
    let mut reader = rmp_serde::Deserializer::new(payload);
    reader.set_max_depth(100);
    let event: EventId = serde::Deserialize::deserialize(&mut reader).ok()?;
    Some(event.event_id)
}

fn id_in_form(payload: &[u8]) -> Option<String> {
    form::fields(payload).find_map(|(name, value)| match name {
        "sentry" => serde_json::from_str(value)
            .ok()
            .map(|event: EventId| event.event_id),
        "sentry[event_id]" => Some(value.to_owned()),
        _ => None,
    })
}
