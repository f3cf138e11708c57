//! Writes what the rules have decided into a payload, and into its notes.

use std::borrow::Cow;

use smallvec::smallvec;

use super::text::Change;
use crate::json::{Id, NewValue};
use crate::protocol::{Annotated, Remark};

pub(super) fn apply_change(payload: &mut Annotated<'_>, id: Id, change: Change<'_>) {
    match change {
        Change::Keep => {}
        Change::Null(rule) => {
            payload.document.replace(id, NewValue::Null);
            let note = payload.note(id);
            note.remarks.push(Remark::removed(rule));
            note.original = None;
        }
        Change::Rewrite(text, remarks) => {
            let length = payload
                .document
                .value(id)
                .as_str()
                .map(|old| old.chars().count() as u64);
            payload.document.replace(id, &text);
            let note = payload.note(id);
            note.remarks = remarks;
            note.length = note.length.or(length);
        }
    }
}

/// A scrubbed address is no address any more, but a hash of it can still tell users apart.
pub(super) fn rescue_address(payload: &mut Annotated<'_>, user: Id) {
    let user = payload.document.value(user);
    let is_spoilt =
        |text: Cow<'_, str>| text != "{{auto}}" && text.parse::<std::net::IpAddr>().is_err();
    let Some(address) = user
        .get("ip_address")
        .filter(|address| address.as_str().is_some_and(is_spoilt))
    else {
        return;
    };
    let is_anonymous = ["id", "username", "email"]
        .iter()
        .all(|key| user.get(key).is_none());
    let user = user.id();
    let address = address.id();
    if is_anonymous {
        payload.document.move_to(address, user, "id");
    }
    let emptied = payload.document.set(user, "ip_address", NewValue::Null);
    *payload.note(emptied) = crate::protocol::Meta {
        remarks: smallvec![Remark::removed("pii:ip_address")],
        ..Default::default()
    };
}
