//! Counts of what was found and where, in bounded memory.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::Serialize;

use super::config::{Detector, DetectorSet};
use super::detect::{self, Hints};
use super::names;
use super::replace::Replacement;

/// Beyond this many places, findings are counted under [`OTHER`].
const MAX_PLACES: usize = 1000;
const MAX_KEYS: usize = 8;
const MAX_KEY_BYTES: usize = 64;
const OTHER: &str = "(other)";

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct Finding {
    pub detector: Detector,
    pub item_type: String,
    /// The keys that lead to it, with dots between them. Positions in lists are left out.
    pub path: String,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Findings(BTreeMap<Finding, u64>);

impl Findings {
    pub fn add(&mut self, mut finding: Finding, count: u64) {
        if self.0.len() >= MAX_PLACES && !self.0.contains_key(&finding) {
            finding.item_type = OTHER.to_owned();
            finding.path = OTHER.to_owned();
        }
        *self.0.entry(finding).or_default() += count;
    }

    pub fn merge(&mut self, other: Self) {
        if self.is_empty() {
            *self = other;
            return;
        }
        for (finding, count) in other.0 {
            self.add(finding, count);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Finding, u64)> {
        self.0.iter().map(|(finding, count)| (finding, *count))
    }
}

/// Returns a name that came with a payload in a form that is safe to show, since it can be personal
/// itself.
pub(super) fn label(name: &str) -> Cow<'_, str> {
    if name.len() > MAX_KEY_BYTES {
        return "…".into();
    }
    if names::classify(name).is_clean {
        return name.into();
    }
    let matches = detect::find(name, DetectorSet::ALL, Hints::default());
    Replacement::Label.apply(name, &matches).into()
}

pub(super) fn describe(path: &super::Path<'_>) -> String {
    let mut text = String::with_capacity(MAX_KEY_BYTES);
    for (index, key) in path.iter().take(MAX_KEYS).enumerate() {
        if index > 0 {
            text.push('.');
        }
        text.push_str(&label(key));
    }
    text
}
