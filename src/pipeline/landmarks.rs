//! The attributes of an entry that Baton itself reads.
//!
//! An entry has dozens of attributes, so all of these are found in one pass.

use std::sync::LazyLock;

use indexmap::IndexMap;

use crate::json::{Document, Id, KeyMap, Kind, NodeRef};
use crate::protocol::schema::attributes;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Landmark {
    BrowserName,
    BrowserVersion,
    ClientAddress,
    Description,
    IsLocalhost,
    ObservedTime,
    Operation,
    Release,
    SegmentName,
    UserAgent,
}

impl Landmark {
    const ALL: [Self; 10] = [
        Self::BrowserName,
        Self::BrowserVersion,
        Self::ClientAddress,
        Self::Description,
        Self::IsLocalhost,
        Self::ObservedTime,
        Self::Operation,
        Self::Release,
        Self::SegmentName,
        Self::UserAgent,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::BrowserName => "sentry.browser.name",
            Self::BrowserVersion => "sentry.browser.version",
            Self::ClientAddress => "client.address",
            Self::Description => "sentry.description",
            Self::IsLocalhost => "sentry.is_localhost",
            Self::ObservedTime => "sentry.observed_timestamp_nanos",
            Self::Operation => "sentry.op",
            Self::Release => "sentry.release",
            Self::SegmentName => "sentry.segment.name",
            Self::UserAgent => "user_agent.original",
        }
    }
}

/// What an attribute's name means to Baton.
#[derive(Default)]
struct Meaning {
    landmark: Option<Landmark>,
    is_retired: bool,
}

static MEANINGS: LazyLock<KeyMap<Meaning>> = LazyLock::new(|| {
    let mut meanings = IndexMap::<_, Meaning>::new();
    for landmark in Landmark::ALL {
        meanings.entry(landmark.name()).or_default().landmark = Some(landmark);
    }
    for name in attributes::retired_names() {
        meanings.entry(name).or_default().is_retired = true;
    }
    meanings.into_iter().collect()
});

/// Where the landmarks of one entry are.
#[derive(Debug, Clone, Copy)]
pub(super) struct Landmarks {
    /// The object that holds all attributes, if the entry has one.
    pub attributes: Option<Id>,
    /// The root stands for one that is missing.
    found: [Id; Landmark::ALL.len()],
    /// Some attribute has a name that is retired.
    pub has_retired: bool,
}

impl Landmarks {
    pub fn of(entry: NodeRef<'_>) -> Self {
        let attributes = entry.get("attributes").and_then(|all| all.of(Kind::Object));
        let mut landmarks = Self {
            attributes: attributes.map(NodeRef::id),
            found: [Id::ROOT; _],
            has_retired: false,
        };
        if let Some(all) = attributes {
            let meanings = &*MEANINGS;
            for attribute in all.children() {
                landmarks.note(meanings, attribute);
            }
        }
        landmarks
    }

    /// Takes in an attribute that has been added to the entry.
    pub fn add(&mut self, attribute: NodeRef<'_>) {
        self.note(&MEANINGS, attribute);
    }

    #[inline(always)]
    fn note(&mut self, meanings: &KeyMap<Meaning>, attribute: NodeRef<'_>) {
        if let Some(meaning) = meanings.of(attribute) {
            self.has_retired |= meaning.is_retired;
            if let Some(landmark) = meaning.landmark {
                self.found[landmark as usize] = attribute.id();
            }
        }
    }

    /// Returns the attribute, even if it is `null`.
    pub fn member(&self, landmark: Landmark) -> Option<Id> {
        Some(self.found[landmark as usize]).filter(|&id| id != Id::ROOT)
    }

    /// Returns the attribute, unless it is `null`.
    pub fn get<'d>(&self, document: &'d Document<'_>, landmark: Landmark) -> Option<NodeRef<'d>> {
        let attribute = document.value(self.member(landmark)?);
        (!attribute.is(Kind::Null)).then_some(attribute)
    }

    #[inline]
    pub fn value<'d>(&self, document: &'d Document<'_>, landmark: Landmark) -> Option<NodeRef<'d>> {
        self.get(document, landmark)?.get("value")
    }
}
