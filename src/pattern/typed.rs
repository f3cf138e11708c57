//! Globs whose options are part of their type, so that they can be deserialised.

use std::marker::PhantomData;
use std::ops::Deref;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Error, Pattern, PatternSet};

/// The compile-time options of a [`TypedPattern`]; see [`PatternBuilder`](super::PatternBuilder).
pub trait PatternOptions {
    /// Whether case is ignored.
    const CASE_INSENSITIVE: bool = false;
    /// The most combinations of branches that a pattern may have.
    const MAX_COMPLEXITY: u64 = u64::MAX;
    /// A character that wildcards do not match.
    const SEPARATOR: Option<char> = None;
}

/// The default options.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct CaseSensitive;

impl PatternOptions for CaseSensitive {}

/// The options of every glob in a Sentry config.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct CaseInsensitive;

impl PatternOptions for CaseInsensitive {
    const CASE_INSENSITIVE: bool = true;
}

/// A [`Pattern`] that is read from and written as a string.
///
/// ```
/// use baton::pattern::{CaseInsensitive, TypedPattern};
///
/// let pattern: TypedPattern<CaseInsensitive> = serde_json::from_str(r#""*timeout*""#)?;
/// assert!(pattern.is_match("Gateway Timeout"));
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct TypedPattern<O = CaseSensitive>(Pattern, PhantomData<O>);

impl<O: PatternOptions> TypedPattern<O> {
    /// Compiles a pattern with the options `O`.
    pub fn new(pattern: &str) -> Result<Self, Error> {
        let mut builder = Pattern::builder(pattern)
            .case_insensitive(O::CASE_INSENSITIVE)
            .max_complexity(O::MAX_COMPLEXITY);
        if let Some(separator) = O::SEPARATOR {
            builder = builder.separator(separator);
        }
        Ok(Self(builder.build()?, PhantomData))
    }
}

impl<O> Deref for TypedPattern<O> {
    type Target = Pattern;

    fn deref(&self) -> &Pattern {
        &self.0
    }
}

impl<O> Serialize for TypedPattern<O> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de, O: PatternOptions> Deserialize<'de> for TypedPattern<O> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

/// A [`PatternSet`] that is read from and written as a list of strings.
///
/// An invalid member does not fail the list: it is left out, and [`Self::rejected`] says why.
#[derive(Debug, Clone, PartialEq)]
pub struct TypedPatternSet<O = CaseSensitive> {
    patterns: PatternSet,
    rejected: Vec<Error>,
    options: PhantomData<O>,
}

impl<O> TypedPatternSet<O> {
    /// Returns the faults of the members that were left out.
    pub fn rejected(&self) -> &[Error] {
        &self.rejected
    }
}

impl<O> Default for TypedPatternSet<O> {
    fn default() -> Self {
        Self {
            patterns: PatternSet::default(),
            rejected: Vec::new(),
            options: PhantomData,
        }
    }
}

impl<O: PatternOptions, S: AsRef<str>> FromIterator<S> for TypedPatternSet<O> {
    fn from_iter<I: IntoIterator<Item = S>>(sources: I) -> Self {
        let mut rejected = Vec::new();
        let mut patterns = Vec::new();
        for source in sources {
            match TypedPattern::<O>::new(source.as_ref()) {
                Ok(typed) => patterns.push(typed.0),
                Err(error) => rejected.push(error),
            }
        }
        Self {
            patterns: patterns.into_iter().collect(),
            rejected,
            options: PhantomData,
        }
    }
}

impl<O> Deref for TypedPatternSet<O> {
    type Target = PatternSet;

    fn deref(&self) -> &PatternSet {
        &self.patterns
    }
}

impl<O> Serialize for TypedPatternSet<O> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter().map(Pattern::as_str))
    }
}

impl<'de, O: PatternOptions> Deserialize<'de> for TypedPatternSet<O> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let sources = Vec::<String>::deserialize(deserializer)?;
        Ok(sources.into_iter().collect())
    }
}
