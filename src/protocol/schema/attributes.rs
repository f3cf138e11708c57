//! The registry of attribute names: which are personal, and which have been renamed.

use std::sync::LazyLock;

use super::Pii;
use crate::json::{KeyMap, NodeRef};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Attribute {
    pub class: Pii,
    /// The name that has taken its place.
    pub replacement: Option<&'static str>,
    /// Whether the old name goes when the new one is written.
    pub is_moved: bool,
}

/// Headers that hold credentials. The registry spares all headers unless a rule names them; the
/// settings do not spare these.
const CREDENTIAL_HEADERS: [&str; 4] = [
    "authorization",
    "proxy-authorization",
    "x-api-key",
    "x-auth-token",
];

static REGISTRY: LazyLock<KeyMap<Attribute>> = LazyLock::new(|| {
    let rows = include_str!("attributes.tsv")
        .lines()
        .filter(|line| !line.starts_with('#'));
    rows.map(|row| {
        let mut columns = row.split('\t');
        let name = columns.next().unwrap_or_default();
        let class = match columns.next() {
            Some("false") => Pii::Never,
            Some("maybe") => Pii::Named,
            _ => Pii::Always,
        };
        let is_moved = columns.next() == Some("normalize");
        // A name with a free last segment is kept with the dot that it ends in.
        (
            name.trim_end_matches("<key>"),
            Attribute {
                class,
                is_moved,
                replacement: columns.next(),
            },
        )
    })
    .collect()
});

/// What is registered for the name under which `attribute` stands.
pub(crate) fn lookup(attribute: NodeRef<'_>) -> Option<&'static Attribute> {
    REGISTRY
        .of(attribute)
        .filter(|_| !attribute.key().ends_with('.'))
}

/// The class of the attribute's value. A name that is not registered may be anything.
pub(crate) fn class_of(attribute: NodeRef<'_>, is_for_settings: bool) -> Pii {
    let by_prefix = || {
        let name = attribute.key();
        let (prefix, last) = name.split_at(name.rfind('.')? + 1);
        let is_credential =
            is_for_settings && prefix.ends_with(".header.") && CREDENTIAL_HEADERS.contains(&last);
        REGISTRY.get(prefix).filter(|_| !is_credential)
    };
    lookup(attribute)
        .or_else(by_prefix)
        .map_or(Pii::Always, |known| known.class)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::json::{Document, Id};

    #[test]
    fn classes_come_from_the_registry() {
        for (name, want) in [
            ("user.email", Pii::Always),
            ("sentry.release", Pii::Never),
            ("http.request.header.accept", Pii::Named),
            ("http.request.header.accept.more", Pii::Always),
            ("http.request.header.authorization", Pii::Always),
            ("my.own", Pii::Always),
        ] {
            let mut attributes = Document::object();
            let attribute = attributes.append(Id::ROOT, name, "");
            assert_eq!(class_of(attributes.value(attribute), true), want, "{name}");
        }
    }
}
