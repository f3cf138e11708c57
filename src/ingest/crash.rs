//! Uploads of native crash reporters: minidumps, Unreal archives, and attachments as multipart forms.

use std::io;

use axum::response::IntoResponse;
use bytes::Bytes;
use http::StatusCode;
use uuid::Uuid;

use super::{Answer, ApiError, Call};
use crate::intake::offload;
use crate::policy::{Feature, Lookup};
use crate::protocol::convert::{form, unreal};
use crate::protocol::encoding::{Encoding, read_capped};
use crate::protocol::{
    AttachmentKind, Envelope, Item, ItemKind, RequestMeta, content_type, parse_uuid, random_uuid,
};

const DUMP_FIELD: &str = "upload_file_minidump";
const MAX_PARTS: usize = 1000;

/// A part of a form: its field, its file name if it is a file, its content type and its bytes.
type Part = (String, Option<String>, Option<String>, Bytes);

async fn parts_of(body: Bytes, boundary: String) -> Result<Vec<Part>, ApiError> {
    let invalid = |error| ApiError::bad_request("invalid multipart data").because(error);
    let mut form = multer::Multipart::new(
        futures_util::stream::iter([Ok::<_, io::Error>(body)]),
        boundary,
    );
    let mut parts = Vec::new();
    while let Some(part) = form.next_field().await.map_err(invalid)? {
        if parts.len() == MAX_PARTS {
            return Err(ApiError::bad_request(format!(
                "more than {MAX_PARTS} multipart fields"
            )));
        }
        let field = part.name().unwrap_or_default().to_owned();
        let file = part.file_name().map(String::from);
        parts.push((
            field,
            file,
            part.content_type()
                .map(|media| media.essence_str().to_owned()),
            part.bytes().await.map_err(invalid)?,
        ));
    }
    Ok(parts)
}

/// Each file as an attachment, and all other fields as one `form_data` item.
async fn read_form(
    call: &mut Call<'_>,
    attachment_type: fn(&str) -> &'static str,
) -> Result<Vec<Item>, ApiError> {
    let boundary = multer::parse_boundary(call.header("content-type").unwrap_or_default());
    let boundary =
        boundary.map_err(|error| ApiError::bad_request("invalid multipart data").because(error))?;
    let body = call
        .read_required_body(call.ingest.intake.config.limits.max_attachments_size.0)
        .await?;
    let mut items = Vec::new();
    let mut fields = Vec::new();
    for (field, file, media_type, bytes) in parts_of(body, boundary).await? {
        match file {
            Some(name) => items.push(attachment(
                bytes,
                &name,
                media_type.as_deref(),
                attachment_type(&field),
            )),
            None => form::append_field(&mut fields, &field, &String::from_utf8_lossy(&bytes)),
        }
    }
    items.extend(
        (!fields.is_empty())
            .then(|| Item::new("form_data", fields).with_header("content_type", "text/plain")),
    );
    Ok(items)
}

fn attachment(bytes: Bytes, name: &str, media_type: Option<&str>, attachment_type: &str) -> Item {
    // A client must not pass its file off as one of Sentry's own kinds.
    let media_type = media_type
        .filter(|media| !media.starts_with("application/vnd.sentry"))
        .unwrap_or(content_type::BINARY);
    Item::new("attachment", bytes)
        .with_header("attachment_type", attachment_type)
        .with_header("filename", name)
        .with_header("content_type", media_type)
}

pub(super) async fn attachments(call: &mut Call<'_>, event_id: &str) -> Answer {
    let sender = call.sender(call.auth(None)?);
    let event_id = parse_uuid(event_id).ok_or_else(|| ApiError::bad_request("bad event id"))?;
    let mut envelope = Envelope::of(read_form(call, |_| "event.attachment").await?);
    envelope.set_event_id(event_id);
    ApiError::unless_limited(call.submit(envelope, sender).await?.1)?;
    Ok(StatusCode::CREATED.into_response())
}

pub(super) async fn unreal(call: &mut Call<'_>, key: &str) -> Answer {
    let sender = call.sender(call.auth(Some(key))?);
    let body = call
        .read_required_body(call.ingest.intake.config.limits.max_attachments_size.0)
        .await?;
    let items = if expands_archives(call, &sender).await {
        let limit = call.ingest.intake.config.limits.max_attachments_size.0;
        let archive = call.decode(Encoding::Deflate, body, limit).await?;
        unreal::attachments(archive)
            .ok_or_else(|| ApiError::bad_request("invalid Unreal crash archive"))?
    } else {
        vec![Item::new("unreal_report", body).with_header("content_type", content_type::BINARY)]
    };
    let mut envelope = Envelope::of(items);
    if let Some(user) = call.query("UserID") {
        envelope.set_header("unreal_user_id", &user);
    }
    Ok(call
        .submit(envelope, sender)
        .await?
        .0
        .unwrap_or_default()
        .to_string()
        .into_response())
}

/// Whether the upstream wants this archive unpacked, which also lets the scrubber reach its files.
async fn expands_archives(call: &Call<'_>, sender: &RequestMeta) -> bool {
    let intake = &call.ingest.intake;
    let rate = intake
        .policies
        .global()
        .map(|global| global.unreal_expansion_rate());
    if rate == Some(0.0) {
        return false;
    }
    let Lookup::Ready(policy) = intake
        .await_policy(sender, None, intake.config.http.timeout.get())
        .await
    else {
        return false;
    };
    policy
        .project
        .as_ref()
        .is_some_and(|project| project.has(Feature::UnrealExpansion))
        && fastrand::f64() < policy.global.unreal_expansion_rate()
}

pub(super) async fn minidump(call: &mut Call<'_>) -> Answer {
    let sender = call.sender(call.auth(None)?);
    let limit = call.ingest.intake.config.limits.max_attachment_size.0;
    let mut items = match call.media_type().as_str() {
        content_type::BINARY | "application/x-dmp" => {
            vec![attachment(
                call.read_required_body(limit).await?,
                "Minidump",
                None,
                "event.minidump",
            )]
        }
        _ => {
            let attachment_type = |field: &str| match field {
                DUMP_FIELD => "event.minidump",
                "__sentry-event" => "event.payload",
                "__sentry-breadcrumb1" | "__sentry-breadcrumb2" => "event.breadcrumbs",
                "view-hierarchy.json" => "event.view_hierarchy",
                _ => "event.attachment",
            };
            read_form(call, attachment_type).await?
        }
    };
    let dump = items
        .iter_mut()
        .find(|item| item.kind() == ItemKind::Attachment(AttachmentKind::Minidump));
    let dump = dump.ok_or_else(|| ApiError::bad_request("missing minidump"))?;
    let bytes = unpack(call, unnest(dump.payload().clone()).await?, limit).await?;
    if !bytes.starts_with(b"MDMP") && !bytes.starts_with(b"PMDM") {
        return Err(ApiError::bad_request("invalid minidump"));
    }
    let name = dump.headers().str("filename").unwrap_or_default();
    let bare = [".gz", ".xz", ".bz2", ".zst"]
        .into_iter()
        .find_map(|suffix| name.strip_suffix(suffix))
        .unwrap_or(&name);
    *dump = attachment(bytes, bare, Some("application/x-dmp"), "event.minidump");

    let mut envelope = Envelope::of(items);
    envelope.set_event_id(stated_event_id(&envelope.items).unwrap_or_else(random_uuid));
    Ok(call
        .submit(envelope, sender)
        .await?
        .0
        .unwrap_or_default()
        .to_string()
        .into_response())
}

/// Electron on Linux sends as its dump a whole form, which holds the real one.
async fn unnest(bytes: Bytes) -> Result<Bytes, ApiError> {
    let boundary = bytes.strip_prefix(b"--").and_then(|rest| {
        str::from_utf8(&rest[..memchr::memchr(b'\r', &rest[..rest.len().min(80)])?]).ok()
    });
    let Some(boundary) = boundary.map(String::from) else {
        return Ok(bytes);
    };
    let inner = parts_of(bytes, boundary)
        .await?
        .into_iter()
        .find(|(field, ..)| field == DUMP_FIELD);
    inner
        .map(|(.., bytes)| bytes)
        .ok_or_else(|| ApiError::bad_request("missing minidump"))
}

async fn unpack(call: &mut Call<'_>, bytes: Bytes, limit: usize) -> Result<Bytes, ApiError> {
    let unpack: fn(&[u8], usize) -> io::Result<Bytes> = match *bytes {
        [0x1f, 0x8b, ..] => return call.decode(Encoding::Gzip, bytes, limit).await,
        [0x28, 0xb5, 0x2f, 0xfd, ..] => return call.decode(Encoding::Zstd, bytes, limit).await,
        [b'B', b'Z', b'h', ..] => {
            |bytes, limit| read_capped(Ok(bzip2::bufread::BzDecoder::new(bytes)), limit)
        }
        [0xfd, b'7', b'z', b'X', b'Z', ..] => |bytes, limit| {
            let decoder =
                liblzma::stream::Stream::new_stream_decoder(128 << 20, 0).map_err(io::Error::from);
            read_capped(
                decoder.map(|stream| liblzma::bufread::XzDecoder::new_stream(bytes, stream)),
                limit,
            )
        },
        _ => return Ok(bytes),
    };
    // These two are too slow to be measured first, so the worst case is reserved.
    call.reserved.grow(limit)?;
    let unpacked = offload(usize::MAX, move || unpack(&bytes, limit)).await;
    let unpacked = unpacked
        .map_err(|error| ApiError::bad_request("invalid compression container").because(error))?;
    if unpacked.len() > limit {
        Err(ApiError::too_large(limit))
    } else {
        Ok(unpacked)
    }
}

fn stated_event_id(items: &[Item]) -> Option<Uuid> {
    #[derive(serde::Deserialize)]
    struct Event {
        event_id: String,
    }
    let of = |kind| {
        items
            .iter()
            .find(|item| item.kind() == kind)
            .map(Item::payload)
    };
    let packed = of(ItemKind::Attachment(AttachmentKind::EventPayload)).and_then(|bytes| {
        let mut reader = rmp_serde::Deserializer::new(&bytes[..]);
        reader.set_max_depth(100);
        <Event as serde::Deserialize>::deserialize(&mut reader).ok()
    });
    let in_form = || {
        form::fields(of(ItemKind::FormData)?).find_map(|(name, value)| match name {
            "sentry" => serde_json::from_str(value).ok(),
            _ => (name == "sentry[event_id]").then(|| Event {
                event_id: value.to_owned(),
            }),
        })
    };
    parse_uuid(&packed.or_else(in_form)?.event_id)
}
