//! Several globs tried as one.

use super::Pattern;
use super::matcher::lowercase;
use super::pairs::BytePairs;

/// Matches if any of its patterns does; so an empty set matches nothing.
///
/// ```
/// use baton::pattern::{Pattern, PatternSet};
///
/// let patterns = ["*-SNAPSHOT", "shop@0.*"].into_iter().map(Pattern::new);
/// let set: PatternSet = patterns.collect::<Result<_, _>>()?;
/// assert!(set.is_match("shop@0.9"));
/// # Ok::<(), baton::pattern::Error>(())
/// ```
#[derive(Debug, Clone, Default, PartialEq)]
pub struct PatternSet(Vec<Pattern>);

impl PatternSet {
    /// Returns whether some pattern matches the whole of `subject`.
    pub fn is_match(&self, subject: &str) -> bool {
        let pairs = if self.0.len() > 1 {
            BytePairs::of_subject(subject)
        } else {
            BytePairs::ALL
        };
        let mut lowered = None;
        self.0.iter().any(|pattern| {
            if !pairs.contains(pattern.required_pairs()) {
                false
            } else if pattern.ignores_case() {
                pattern.matches_prepared(lowered.get_or_insert_with(|| lowercase(subject)))
            } else {
                pattern.matches_prepared(subject)
            }
        })
    }

    /// Returns whether the set has no pattern.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the patterns, in the order given.
    pub fn iter(&self) -> impl Iterator<Item = &Pattern> {
        self.0.iter()
    }
}

impl FromIterator<Pattern> for PatternSet {
    fn from_iter<I: IntoIterator<Item = Pattern>>(patterns: I) -> Self {
        Self(patterns.into_iter().collect())
    }
}
