//! Exceptions and their frames.

use crate::json::{Document, Id, NodeRef};
use crate::protocol::Annotated;

/// With `fills_paths`, also gives each frame both of its paths, since a rule may name either.
/// Returns each original, its text and its copy.
pub(super) fn normalize(document: &mut Document<'_>, fills_paths: bool) -> Vec<(Id, String, Id)> {
    let exceptions = document
        .root()
        .at(&["exception", "values"])
        .map(|values| document.child_ids(values.id()))
        .unwrap_or_default();
    if let (&[only], Some(stacktrace)) = (&exceptions[..], document.find(Id::ROOT, "stacktrace"))
        && !document.value(only).is_leaf()
    {
        document.move_to(stacktrace, only, "stacktrace");
    }
    for &exception in exceptions.iter() {
        split_title(document, exception);
    }
    if !fills_paths {
        return Vec::new();
    }
    let event = document.root();
    let owners = ["exception", "threads"]
        .into_iter()
        .filter_map(|key| event.at(&[key, "values"]))
        .flat_map(NodeRef::elements)
        .chain([event]);
    let frames = owners
        .filter_map(|owner| owner.at(&["stacktrace", "frames"]))
        .flat_map(NodeRef::elements)
        .map(NodeRef::id);
    frames
        .collect::<Vec<_>>()
        .into_iter()
        .filter_map(|frame| fill_path(document, frame))
        .collect()
}

/// Sentry discards an exception that has neither type nor value, with its frames.
pub(super) fn discard_untitled(payload: &mut Annotated<'_>) {
    let is_untitled = |exception: &NodeRef<'_>| {
        !exception.is_leaf()
            && ["type", "value"]
                .iter()
                .all(|key| exception.str(key).is_none_or(|text| text.is_empty()))
    };
    let exceptions = payload
        .document
        .root()
        .at(&["exception", "values"])
        .into_iter()
        .flat_map(NodeRef::elements);
    for exception in exceptions
        .filter(is_untitled)
        .map(NodeRef::id)
        .collect::<Vec<_>>()
    {
        payload.discard(
            exception,
            r#"["missing_attribute",{"attribute":"type or value"}]"#,
        );
    }
}

/// An exception without a type, whose value reads `Word: text`, has both.
fn split_title(document: &mut Document<'_>, exception: Id) {
    let value = document.value(exception);
    let title = value
        .str("type")
        .is_none_or(|name| name.is_empty())
        .then(|| value.str("value"))
        .flatten()
        .map(String::from);
    let is_word =
        |text: &str| !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || c == '_');
    if let Some((name, text)) = title.as_deref().and_then(|title| title.split_once(':'))
        && is_word(name)
        && !text.contains('\n')
    {
        document.set(exception, "type", name);
        document.set(exception, "value", text.trim());
    }
}

fn fill_path(document: &mut Document<'_>, frame: Id) -> Option<(Id, String, Id)> {
    let path = |key| {
        document.value(frame).get(key).and_then(|path| {
            Some((
                path.id(),
                path.as_str().filter(|text| !text.is_empty())?.into_owned(),
            ))
        })
    };
    let (has_absolute, (original, text)) = match (path("abs_path"), path("filename")) {
        (Some(absolute), None) => (true, absolute),
        (None, Some(name)) => (false, name),
        _ => return None,
    };
    let url = url::Url::parse(&text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https" | "file") && url.path().len() > 1);
    let (original, copy) = match (has_absolute, url) {
        (true, url) => (
            original,
            document.set(
                frame,
                "filename",
                url.as_ref().map_or(&*text, url::Url::path),
            ),
        ),
        (false, None) => (original, document.set(frame, "abs_path", &text)),
        (false, Some(url)) => {
            document.move_to(original, frame, "abs_path");
            (original, document.set(frame, "filename", url.path()))
        }
    };
    Some((original, text, copy))
}
