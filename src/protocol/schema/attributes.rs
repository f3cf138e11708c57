//! The registry of attribute names: which are personal, and which have been renamed.

use std::sync::LazyLock;

use super::Pii;
use crate::json::{KeyMap, NodeRef};

/// Returns each name with its class, and with its new name if it is retired.
fn rows() -> impl Iterator<Item = (&'static str, Pii, Option<&'static str>)> {
    let lines = include_str!("attributes.tsv").lines();
    lines.filter(|line| !line.starts_with('#')).map(|line| {
        let mut columns = line.split('\t');
        let name = columns.next().unwrap_or_default();
        let class = match columns.next() {
            Some("never") => Pii::Never,
            Some("manual") => Pii::Named,
            _ => Pii::Always,
        };
        (name, class, columns.next())
    })
}

/// A name with a free last segment is kept with the dot that it ends in.
static CLASSES: LazyLock<KeyMap<Pii>> = LazyLock::new(|| {
    rows()
        .map(|(name, class, _)| (name.trim_end_matches("<key>"), class))
        .collect()
});

static NEW_NAMES: LazyLock<KeyMap<&'static str>> = LazyLock::new(|| {
    rows()
        .filter_map(|(name, _, new_name)| Some((name, new_name?)))
        .collect()
});

/// Returns the class of an attribute's value, if its name is registered.
pub(crate) fn class_of(name: &str) -> Option<Pii> {
    let by_prefix = || CLASSES.get(&name[..=name.rfind('.')?]);
    CLASSES.get(name).or_else(by_prefix).copied()
}

pub(crate) fn retired_names() -> impl Iterator<Item = &'static str> {
    rows().filter_map(|(name, _, new_name)| new_name.and(Some(name)))
}

/// Returns the attributes whose names are retired, each with its new name. Where Sentry keeps both
/// names, copying is left to the next hop.
pub(crate) fn retired(
    attributes: NodeRef<'_>,
) -> impl Iterator<Item = (NodeRef<'_>, &'static str)> {
    let new_names = &*NEW_NAMES;
    attributes
        .children()
        .filter_map(|one| Some((one, *new_names.of(one)?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classes_come_from_the_registry() {
        for (name, want) in [
            ("user.email", Some(Pii::Always)),
            ("url.full", Some(Pii::Always)),
            ("sentry.release", Some(Pii::Never)),
            ("gen_ai.usage.reasoning.output_tokens", Some(Pii::Named)),
            ("http.request.header.authorization", Some(Pii::Always)),
            ("my.own", None),
        ] {
            assert_eq!(class_of(name), want, "{name}");
        }
    }
}
