//! What the repeats of one error, log or transaction have in common.

use super::subjects::attribute;
use crate::json::NodeRef;

/// Returns the SDK's fingerprint. Without one, it is made of the exception types and in-app
/// frames, or else of the message without its numbers and ids.
pub(crate) fn fingerprint(payload: NodeRef<'_>) -> String {
    let mut parts = Vec::new();
    let mut has_default = false;
    for part in payload
        .get("fingerprint")
        .into_iter()
        .flat_map(NodeRef::elements)
    {
        let is_default = part
            .as_str()
            .is_some_and(|text| text.replace(' ', "") == "{{default}}");
        // The default can be as long as the event, so it is derived only once.
        if is_default && !has_default {
            parts.push(derived(payload));
            has_default = true;
        } else {
            parts.push(part.to_json().into_owned());
        }
    }
    if parts.is_empty() {
        derived(payload)
    } else {
        parts.join("\n")
    }
}

fn derived(payload: NodeRef<'_>) -> String {
    let mut lines = Vec::new();
    let exceptions = payload.at(&["exception", "values"]);
    for exception in exceptions.into_iter().flat_map(NodeRef::elements) {
        lines.extend(exception.str("type").map(String::from));
        let frames = in_app_frames(exception);
        if frames.is_empty() {
            lines.extend(exception.str("value").as_deref().map(without_numbers));
        }
        lines.extend(frames);
    }
    if lines.is_empty() {
        lines.extend(
            message(payload)
                .and_then(NodeRef::as_str)
                .as_deref()
                .map(without_numbers),
        );
    }
    lines.join("\n")
}

fn in_app_frames(exception: NodeRef<'_>) -> Vec<String> {
    let mut lines = Vec::new();
    let frames = exception.at(&["stacktrace", "frames"]);
    for frame in frames.into_iter().flat_map(NodeRef::elements) {
        if frame.get("in_app").and_then(NodeRef::as_bool) == Some(true) {
            let place = frame.str("module").or_else(|| frame.str("filename"));
            let function = frame.str("function").unwrap_or_default();
            lines.push(format!("{} {function}", place.unwrap_or_default()));
        }
    }
    lines
}

/// Returns the template of a message, or else the text or name that the item has.
fn message(payload: NodeRef<'_>) -> Option<NodeRef<'_>> {
    let template = payload
        .at(&["logentry", "message"])
        .or_else(|| attribute(payload, "sentry.message.template"));
    let text = template.or_else(|| payload.at(&["logentry", "formatted"]));
    text.or_else(|| {
        ["body", "name", "transaction", "monitor_slug"]
            .into_iter()
            .find_map(|key| payload.get(key))
    })
}

/// Drops every word with a digit in it. A dash joins words, so that an id goes whole.
fn without_numbers(text: &str) -> String {
    let words = text.split(|c: char| !c.is_alphanumeric() && c != '-');
    let plain =
        words.filter(|word| !word.is_empty() && !word.contains(|c: char| c.is_ascii_digit()));
    plain.collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::json::Document;

    #[test]
    fn repeats_share_a_fingerprint() {
        let of = |event: serde_json::Value| {
            fingerprint(
                Document::parse(event.to_string().as_bytes())
                    .unwrap()
                    .root(),
            )
        };
        let message = |text| json!({"logentry": {"formatted": text}});
        let crash = |value, function, line| {
            let frames = json!([{"function": value}, {"function": function, "lineno": line, "in_app": true}]);
            json!({"exception": {"values": [{"type": "E", "value": value, "stacktrace": {"frames": frames}}]}})
        };
        for (a, b, is_same) in [
            (
                message("order 17 of 9ec79c33-ec99-abcd failed"),
                message("order 2.5 of 00000000-aaaa-bbbb failed"),
                true,
            ),
            (message("order failed"), message("order late"), false),
            (crash("x", "pay", 1), crash("y", "pay", 2), true),
            (crash("x", "pay", 1), crash("x", "ship", 1), false),
            (
                json!({"fingerprint": ["db"], "transaction": "a"}),
                json!({"fingerprint": ["db"], "transaction": "b"}),
                true,
            ),
            (
                json!({"fingerprint": ["{{ default }}"], "transaction": "a"}),
                json!({"fingerprint": ["{{ default }}"]}),
                false,
            ),
        ] {
            assert_eq!(of(a.clone()) == of(b), is_same, "{a}");
        }
    }
}
