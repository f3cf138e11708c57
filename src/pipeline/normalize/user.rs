//! The user's address, and keys that do not belong in `user` itself.

use std::net::IpAddr;

use super::report_type;
use crate::json::{Document, Id, NewValue, NodeRef};
use crate::pipeline::{Backend, Processing};
use crate::protocol::schema::tables;
use crate::protocol::{Annotated, ItemKind};

const AUTO: &str = "{{auto}}";
const REMOTE_ADDRESS: &[&str] = &["request", "env", "REMOTE_ADDR"];

/// If the address is a copy of the request's, returns that original, its text and the copy.
pub(super) fn normalize(
    processing: &Processing<'_>,
    payload: &mut Annotated<'_>,
    kind: ItemKind,
) -> Option<(Id, String, Id)> {
    if let Some(user) = payload.document.find(Id::ROOT, "user") {
        // This is a copy of the id, name or address. Every hop makes it from what is left of them.
        payload.document.take(user, "sentry_user");
        // In a replay, unknown keys stay where they are, and rules name them there.
        if kind != ItemKind::ReplayEvent && (processing.is_for_sentry() || processing.scrubs()) {
            move_unknown_keys(&mut payload.document, user);
        }
    }
    infer_address(processing, payload, kind, processing.backend)
}

fn move_unknown_keys(document: &mut Document<'_>, user: Id) {
    let unknown = document
        .value(user)
        .children()
        .filter(|member| tables::USER.field(*member).is_none());
    let unknown: Vec<_> = unknown
        .map(|member| (member.id(), member.key().to_owned()))
        .collect();
    if unknown.is_empty() {
        return;
    }
    let data = document.container(user, "data", NewValue::Object);
    let members = document.value(data).children();
    let taken: foldhash::HashMap<_, _> = members
        .map(|member| (member.key().to_owned(), member.id()))
        .collect();
    for (member, key) in unknown {
        if let Some(&displaced) = taken.get(&key) {
            document.remove(displaced);
        }
        document.move_to_end(member, data, &key);
    }
}

/// Where the user's address comes from.
enum Source {
    /// The field stays as it is.
    Nowhere,
    Client,
    /// The request that the event describes, if that names an address.
    Request,
    RequestOrClient,
    /// The SDK has forbidden it, so a placeholder is removed.
    Forbidden,
}

fn source(payload: &Annotated<'_>, kind: ItemKind, backend: Backend) -> Source {
    let event = payload.document.root();
    let holds_report = report_type(event).is_some() || event.at(&["contexts", "nel"]).is_some();
    // A browser writes its report itself, so the sender is the user.
    if kind == ItemKind::Security
        || (backend == Backend::Sentry && kind != ItemKind::ReplayEvent && holds_report)
    {
        return Source::Client;
    }

    let field = event.get("user").and_then(|user| user.member("ip_address"));
    let sent = field.and_then(NodeRef::as_str);
    if sent.as_deref().is_some_and(|sent| sent != AUTO) {
        return Source::Nowhere;
    }
    let setting = event
        .at(&["sdk", "settings", "infer_ip"])
        .map(|setting| setting.as_str().unwrap_or_default());
    match setting.as_deref() {
        Some("auto") => Source::RequestOrClient,
        None | Some("legacy") if sent.is_some() => Source::RequestOrClient,
        None | Some("legacy") if backend == Backend::Other => Source::Nowhere,
        None | Some("legacy") => {
            let is_client_platform = matches!(
                event.str("platform").as_deref(),
                Some("javascript" | "cocoa" | "objc")
            );
            let was_removed = field.is_some_and(|field| payload.was_removed(field.id()));
            if is_client_platform && !was_removed {
                Source::RequestOrClient
            } else {
                Source::Request
            }
        }
        Some(_) => Source::Forbidden,
    }
}

/// Fills in the user's address. Returns the same as [`normalize`].
pub(super) fn infer_address(
    processing: &Processing<'_>,
    payload: &mut Annotated<'_>,
    kind: ItemKind,
    backend: Backend,
) -> Option<(Id, String, Id)> {
    let remote = payload.document.root().at(REMOTE_ADDRESS).map(NodeRef::id);
    if let Some(remote) = remote
        && payload.document.value(remote).as_str().as_deref() == Some(AUTO)
        && let Some(client) = processing.usable_address()
    {
        payload.document.replace(remote, &client);
    }

    let stated =
        remote.and_then(|id| Some((id, payload.document.value(id).as_str()?.into_owned())));
    let stated = stated.filter(|(_, text)| text.parse::<IpAddr>().is_ok());
    let (original, address) = match (source(payload, kind, backend), stated) {
        (Source::Request | Source::RequestOrClient, Some((original, address))) => {
            (Some(original), address)
        }
        (Source::Client | Source::RequestOrClient, _) => (None, processing.usable_address()?),
        (Source::Nowhere | Source::Request, _) => return None,
        (Source::Forbidden, _) => {
            let placeholder = payload.document.root().at(&["user", "ip_address"])?.id();
            payload.document.remove(placeholder);
            return None;
        }
    };
    let user = payload
        .document
        .container(Id::ROOT, "user", NewValue::Object);
    let copy = payload.document.set(user, "ip_address", &address);
    Some((original?, address, copy))
}
