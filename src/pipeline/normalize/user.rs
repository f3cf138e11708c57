//! The user's address, and keys that do not belong in `user` itself.

use std::net::IpAddr;

use super::report_type;
use crate::json::{Id, NewValue, NodeRef};
use crate::pipeline::Processing;
use crate::protocol::schema::tables;
use crate::protocol::{Annotated, ItemKind};

/// If the address is a copy of the request's, returns that original, its text and the copy.
pub(super) fn normalize(
    processing: &Processing<'_>,
    payload: &mut Annotated<'_>,
    kind: ItemKind,
) -> Option<(Id, String, Id)> {
    let document = &mut payload.document;
    if let Some(user) = document.find(Id::ROOT, "user") {
        // A copy of the id, name or address, which every hop makes afresh from what is left of them.
        document.take(user, "sentry_user");
        let strays = document
            .value(user)
            .children()
            .filter(|member| tables::USER.field(*member).is_none());
        let strays: Vec<_> = strays
            .map(|member| (member.id(), member.key().to_owned()))
            .collect();
        // In a replay they stay where they are, and rules name them there.
        if !strays.is_empty()
            && kind != ItemKind::ReplayEvent
            && (processing.has_project_config() || processing.scrubs())
        {
            let data = document.container(user, "data", NewValue::Object);
            let taken: foldhash::HashMap<_, _> = document
                .value(data)
                .children()
                .map(|member| (member.key().to_owned(), member.id()))
                .collect();
            for (stray, key) in strays {
                if let Some(&displaced) = taken.get(&key) {
                    document.remove(displaced);
                }
                document.move_to_end(stray, data, &key);
            }
        }
    }
    infer_address(processing, payload, kind)
}

fn infer_address(
    processing: &Processing<'_>,
    payload: &mut Annotated<'_>,
    kind: ItemKind,
) -> Option<(Id, String, Id)> {
    let client = processing.usable_address();
    let remote = payload
        .document
        .root()
        .at(&["request", "env", "REMOTE_ADDR"]);
    if let Some(remote) = remote
        .filter(|remote| remote.as_str().as_deref() == Some("{{auto}}") && client.is_some())
        .map(NodeRef::id)
    {
        payload.document.replace(remote, client.as_ref());
    }
    let event = payload.document.root();
    let field = event.get("user").and_then(|user| user.member("ip_address"));
    let sent = field.and_then(NodeRef::as_str);
    let holds_report = || report_type(event).is_some() || event.at(&["contexts", "nel"]).is_some();
    let is_report = kind == ItemKind::Security
        || kind != ItemKind::ReplayEvent
            && processing.has_project_config()
            && client.is_some()
            && holds_report();
    if !is_report && sent.as_deref().is_some_and(|sent| sent != "{{auto}}") {
        return None;
    }
    let original = event
        .at(&["request", "env", "REMOTE_ADDR"])
        .filter(|_| !is_report);
    let remote = original
        .and_then(NodeRef::as_str)
        .filter(|text| text.parse::<IpAddr>().is_ok());
    let original = original.filter(|_| remote.is_some()).map(NodeRef::id);
    let setting = event
        .at(&["sdk", "settings", "infer_ip"])
        .map(|setting| setting.as_str().unwrap_or_default());
    let infers_by_habit = matches!(
        event.str("platform").as_deref(),
        Some("javascript" | "cocoa" | "objc")
    ) && field.is_none_or(|field| !payload.was_removed(field.id()));
    let address = match setting.as_deref() {
        _ if is_report => client,
        Some("auto") => remote.map(String::from).or(client),
        None | Some("legacy") => remote
            .map(String::from)
            .or(client.filter(|_| sent.is_some() || infers_by_habit)),
        Some(_) => {
            if let Some(auto) = field.filter(|_| sent.is_some()).map(NodeRef::id) {
                payload.document.remove(auto);
            }
            return None;
        }
    }?;
    let user = payload
        .document
        .container(Id::ROOT, "user", NewValue::Object);
    let copy = payload.document.set(user, "ip_address", &address);
    Some((original?, address, copy))
}
