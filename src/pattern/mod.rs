//! Two wildcard dialects, matched without backtracking.
//!
//! - A [`Pattern`] is the glob of Sentry's project configs: releases, messages, transaction names.
//! - A [`PathPattern`] compares file paths of any platform, component by component.
//!
//! Matching takes time proportional to the pattern's length times the subject's, at worst.
//!
//! ```
//! use baton::pattern::{PathPattern, Pattern};
//!
//! assert!(Pattern::new("shop@1.[0-3].*-{alpha,beta}")?.is_match("shop@1.2.0-beta"));
//! assert!(PathPattern::new("/**/hook[[:digit:]]*.dll")?.is_match(r"C:\Games\hook64.dll"));
//! # Ok::<(), baton::pattern::Error>(())
//! ```

mod glob;
mod matcher;
mod pairs;
mod path;
mod set;
#[cfg(test)]
mod tests;
mod typed;

pub use glob::{Pattern, PatternBuilder};
pub(crate) use matcher::lowercase;
pub use path::{PathMatch, PathPattern, PathPrefix};
pub use set::PatternSet;
pub use typed::{CaseInsensitive, CaseSensitive, PatternOptions, TypedPattern, TypedPatternSet};

/// Why a pattern does not compile.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("invalid pattern {pattern:?}: {kind}")]
pub struct Error {
    pattern: String,
    kind: ErrorKind,
}

impl Error {
    /// Returns what is wrong with the pattern.
    pub fn kind(&self) -> &ErrorKind {
        &self.kind
    }
}

/// The faults that a pattern can have.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A bracket or brace is opened and never closed.
    #[error("`{0}` is never closed")]
    Unclosed(char),
    /// A special character stands where it has no meaning.
    #[error("`{0}` must be escaped here")]
    Unexpected(char),
    /// A range such as `[z-a]`.
    #[error("the range `{0}-{1}` runs backwards")]
    DescendingRange(char, char),
    /// A backslash with nothing, or nothing escapable, after it.
    #[error("`\\` must be followed by a character that can be escaped")]
    BadEscape,
    /// More combinations of branches than [`PatternBuilder::max_complexity`] allows.
    #[error("its complexity of {found} is over the maximum of {maximum}")]
    TooComplex {
        /// The pattern's complexity.
        found: u64,
        /// The limit.
        maximum: u64,
    },
    /// A path pattern has a set without members.
    #[error("a set must have a member")]
    EmptySet,
    /// A path pattern names a class that does not exist.
    #[error("`[:{0}:]` is not one of alpha, digit, alphanumeric, uppercase, lowercase, whitespace")]
    UnknownClass(String),
    /// A path pattern has braces with fewer than two branches, or an empty one.
    #[error("braces need two or more branches, none of them empty")]
    BadBranches,
    /// A path pattern nests braces more than 16 deep.
    #[error("braces are nested too deeply")]
    TooDeep,
    /// A path pattern has `**` next to other characters.
    #[error("`**` must be a whole component")]
    PartialWildcard,
    /// A path pattern has `..` anywhere but at the start of a relative pattern.
    #[error("`..` may only begin a relative pattern")]
    ParentComponent,
    /// A path pattern starts with two backslashes, and not with `\\?\` and a drive.
    #[error("network and device paths are not supported")]
    UnsupportedPrefix,
}
