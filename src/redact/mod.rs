//! Finds personal data and secrets by what they look like, wherever they stand, and replaces them.
//!
//! [`detect`] finds them in one text. A [`Search`] runs that over [JSON](json) and [files](file),
//! and notes what it found and where, but never the value.

mod config;
mod detect;
mod escapes;
mod file;
mod findings;
mod json;
mod names;
mod replace;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

pub(crate) use self::config::{Detector, RedactConfig, Unreadable};
use self::config::{DetectorSet, Exceptions};
use self::detect::{Hints, Match};
pub(crate) use self::findings::{Finding, Findings};
use self::replace::Replacement;

/// JSON inside a string is opened to this depth. Below that it is searched as text.
const MAX_NESTED_JSON: usize = 4;

/// One compiled `redact` section.
#[derive(Debug)]
pub(crate) struct Redactor {
    detectors: DetectorSet,
    replacement: Replacement,
    exceptions: Exceptions,
    pub unreadable: Unreadable,
}

/// The content is of a kind that cannot be searched.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("it is neither text nor JSON")]
pub(crate) struct NotText;

impl Redactor {
    /// Returns a redactor that finds everything, for looking at what would leave.
    pub fn for_all() -> Self {
        Self {
            detectors: DetectorSet::ALL,
            replacement: Replacement::Label,
            exceptions: Exceptions::default(),
            unreadable: Unreadable::Pass,
        }
    }

    pub fn finds(&self, detector: Detector) -> bool {
        self.detectors.has(detector)
    }

    /// Begins to search an item of this type, and adds what is found to `findings`.
    pub fn search<'s>(&'s self, item_type: &'s str, findings: &'s mut Findings) -> Search<'s> {
        Search {
            redactor: self,
            item_type,
            findings,
        }
    }
}

/// The search of one item. Its methods return `None` for content in which nothing was found.
pub(crate) struct Search<'s> {
    redactor: &'s Redactor,
    item_type: &'s str,
    findings: &'s mut Findings,
}

/// Where a text stands: the keys that lead to it.
type Path<'p> = [Cow<'p, str>];

impl Search<'_> {
    /// Redacts one text, which stands under the keys of `path`.
    pub fn text(&mut self, text: &str, path: &[&str]) -> Option<String> {
        let name = names::classify(path.last().copied().unwrap_or_default());
        let matches = match name.secret {
            Some(secrecy) if self.is_secret(text, secrecy) => {
                vec![Match::whole(text, Detector::Secret)]
            }
            _ => self.find(text, name.hints),
        };
        let path: Vec<_> = path.iter().map(|&key| Cow::from(key)).collect();
        self.replace(text, &matches, &path)
    }

    /// Redacts a text in place. It stands under the keys of `path`.
    pub fn in_place(&mut self, text: &mut String, path: &[&str]) {
        if let Some(redacted) = self.text(text, path) {
            *text = redacted;
        }
    }

    #[inline(always)]
    fn find(&self, text: &str, hints: Hints) -> Vec<Match> {
        detect::find(text, self.redactor.detectors, hints)
    }

    fn is_secret(&self, value: &str, secrecy: names::Secrecy) -> bool {
        self.redactor.finds(Detector::Secret) && names::is_secret_value(value, secrecy)
    }

    /// Notes the matches, and returns whether they are to be replaced.
    fn note(&mut self, matches: &[Match], path: &Path<'_>) -> bool {
        if matches.is_empty() || self.redactor.exceptions.spare(path) {
            return false;
        }
        let path = findings::describe(path);
        for found in matches {
            self.findings.add(
                Finding {
                    detector: found.detector,
                    item_type: findings::label(self.item_type).into_owned(),
                    path: path.clone(),
                },
                1,
            );
        }
        true
    }

    fn replace(&mut self, text: &str, matches: &[Match], path: &Path<'_>) -> Option<String> {
        self.note(matches, path)
            .then(|| self.redactor.replacement.apply(text, matches))
    }
}
