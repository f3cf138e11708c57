//! Defaults that the next hop would fill in too, written so that people who read an edge's output find them.

use serde_json::{Value, json};

use super::Processing;
use crate::json::{Document, Id, Kind, NewValue};
use crate::protocol::user_agent::{Browser, windows_version};
use crate::protocol::{Item, ItemKind};

/// Contexts whose key is also their type.
const TYPED_CONTEXTS: [&str; 10] = [
    "trace", "runtime", "os", "browser", "device", "app", "gpu", "profile", "replay", "flags",
];

/// For an event that has been scrubbed; nothing here is personal that the event does not still hold.
pub(super) fn complete_event(
    processing: &Processing<'_>,
    document: &mut Document<'_>,
    kind: ItemKind,
) {
    if kind == ItemKind::Transaction && !processing.limits.is_empty() {
        unlink_limited_profile(processing, document);
    }
    if document
        .root()
        .get("measurements")
        .is_some_and(|all| all.is_leaf())
    {
        document.take(Id::ROOT, "measurements");
    }
    if kind == ItemKind::Security
        && let Some(user) = document
            .root()
            .get("user")
            .filter(|user| user.children().count() == 1)
        && let Some((user, tag)) = user
            .str("ip_address")
            .map(|address| (user.id(), format!("ip:{address}")))
    {
        document.set(user, "sentry_user", &tag);
    }
    let Some(contexts) = document.find(Id::ROOT, "contexts") else {
        return;
    };
    let mut next = document.first_child(contexts);
    while let Some(id) = next {
        next = document.next_sibling(id);
        let context = document.value(id);
        let Some(&name) = TYPED_CONTEXTS
            .iter()
            .find(|name| **name == context.key() && context.is(Kind::Object))
        else {
            continue;
        };
        if context.member("type").is_none() {
            document.append(id, "type", name);
        }
        if name == "trace" {
            if document.value(id).member("status").is_none() {
                document.append(id, "status", "unknown");
            }
            if kind == ItemKind::Transaction
                && let Some(rate) = processing
                    .trace
                    .as_ref()
                    .and_then(|trace| trace.sample_rate)
            {
                document.set(id, "client_sample_rate", NewValue::Float(rate));
            }
        }
    }
}

/// Takes the link to a continuous profile out of a transaction, if a limit keeps its chunks from arriving.
fn unlink_limited_profile(processing: &Processing<'_>, document: &mut Document<'_>) {
    let event = document.root();
    let Some(link) = event
        .at(&["contexts", "profile"])
        .filter(|link| link.get("profiler_id").is_some())
    else {
        return;
    };
    if event.str("platform").is_some_and(|platform| {
        processing
            .limits
            .stop_profiling(Item::is_ui_platform(&platform))
    }) {
        document.remove(link.id());
    }
}

/// Baton is the author of the event that a security report becomes, so it writes all of it.
pub(super) fn complete_security_event(processing: &Processing<'_>, event: &mut Value) {
    let sender = processing.context.sender;
    let Some(project) = &processing.context.policy.project else {
        return;
    };
    for (key, value) in [
        ("level", json!("error")),
        ("platform", json!("other")),
        ("version", json!(sender.version.to_string())),
        ("project", json!(project.scoping.project_id)),
        (
            "key_id",
            json!(project.scoping.key_id.map(|id| id.to_string())),
        ),
        ("grouping_config", json!(project.grouping_config)),
    ] {
        if !value.is_null() {
            event[key] = value;
        }
    }
    // Client hints tell more than the user agent, and only the next hop reads them.
    let has_hints = sender.client_hints.iter().any(Option::is_some);
    if has_hints {
        return;
    }
    let agent = sender.user_agent.as_deref().unwrap_or_default();
    let describe = |kind: &str, name: &str, version: &str| json!({kind: format!("{name} {version}"), "name": name, "version": version, "type": kind});
    if let Some(browser) = Browser::detect(agent) {
        event["contexts"]["browser"] = describe("browser", browser.family, &browser.version);
    }
    if let Some(version) = windows_version(agent) {
        event["contexts"]["client_os"] = describe("os", "Windows", version);
    }
}
