//! The registry of attribute names: which are personal, and which have been renamed.

use std::sync::LazyLock;

use super::Pii;
use crate::json::{KeyMap, NodeRef};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Attribute {
    pub class: Pii,
    /// The name that takes its place. Where Sentry keeps both names, copying is left to the next hop.
    pub new_name: Option<&'static str>,
}

static REGISTRY: LazyLock<KeyMap<Attribute>> = LazyLock::new(|| {
    let rows = include_str!("attributes.tsv")
        .lines()
        .filter(|line| !line.starts_with('#'));
    rows.map(|row| {
        let mut columns = row.split('\t');
        let name = columns.next().unwrap_or_default();
        let class = match columns.next() {
            Some("never") => Pii::Never,
            Some("manual") => Pii::Named,
            _ => Pii::Always,
        };

        // A name with a free last segment is kept with the dot that it ends in.
        (
            name.trim_end_matches("<key>"),
            Attribute {
                class,
                new_name: columns.next(),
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

/// Returns the class of the attribute's value, if its name is registered.
pub(crate) fn class_of(attribute: NodeRef<'_>) -> Option<Pii> {
    let by_prefix = || {
        let name = attribute.key();
        REGISTRY.get(&name[..=name.rfind('.')?])
    };
    lookup(attribute)
        .or_else(by_prefix)
        .map(|known| known.class)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::json::{Document, Id};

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
            let mut attributes = Document::object();
            let attribute = attributes.append(Id::ROOT, name, "");
            assert_eq!(class_of(attributes.value(attribute)), want, "{name}");
        }
    }
}
