//! The glob dialect of Sentry's configs.

use std::fmt;
use std::iter::Peekable;
use std::str::{Chars, FromStr};

use super::matcher::{Matcher, Options, Sequence, Token};
use super::pairs::BytePairs;
use super::{Error, ErrorKind};

/// A glob, compared with the whole of a subject.
///
/// | Syntax | Matches |
/// |-|-|
/// | `?` | one character |
/// | `*` | any run of characters, also none |
/// | `[abc]`, `[a-z]`, `[!a-z]` | one character in, or not in, the set |
/// | `{a,b}` | either branch; a branch may be empty or hold wildcards, but no braces |
/// | `\x` | `x` itself |
///
/// The empty pattern matches nothing. As in Sentry, a brace that is never closed is no error: it
/// is ignored with all that follows it.
///
/// ```
/// use baton::pattern::Pattern;
///
/// let pattern = Pattern::builder("/api/*").case_insensitive(true).separator('/').build()?;
/// assert!(pattern.is_match("/API/users"));
/// assert!(!pattern.is_match("/api/users/7"));
/// # Ok::<(), baton::pattern::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Pattern {
    source: String,
    options: Options,
    /// This is `None` for a pattern that matches nothing.
    matcher: Option<Matcher>,
}

impl Pattern {
    /// Compiles a case-sensitive pattern.
    pub fn new(source: &str) -> Result<Self, Error> {
        Self::builder(source).build()
    }

    /// Starts a pattern with options.
    pub fn builder(pattern: &str) -> PatternBuilder<'_> {
        PatternBuilder {
            pattern,
            options: Options::default(),
            max_complexity: u64::MAX,
        }
    }

    /// Returns whether the whole of `subject` matches.
    pub fn is_match(&self, subject: &str) -> bool {
        self.matches_prepared(&self.options.prepare(subject))
    }

    /// Returns the text that the pattern was compiled from.
    pub fn as_str(&self) -> &str {
        &self.source
    }

    pub(super) fn ignores_case(&self) -> bool {
        self.options.ignore_case
    }

    pub(super) fn matches_prepared(&self, subject: &str) -> bool {
        self.matcher
            .as_ref()
            .is_some_and(|matcher| matcher.matches(subject))
    }

    /// Returns a text that every match contains. It is in lower case if the pattern ignores case.
    pub(crate) fn required_literal(&self) -> Option<&str> {
        self.matcher.as_ref()?.required_literal()
    }

    pub(super) fn required_pairs(&self) -> BytePairs {
        self.matcher
            .as_ref()
            .map_or(BytePairs::ALL, |matcher| matcher.required_pairs)
    }
}

impl FromStr for Pattern {
    type Err = Error;

    fn from_str(pattern: &str) -> Result<Self, Error> {
        Self::new(pattern)
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.source)
    }
}

/// The options of a [`Pattern`].
#[derive(Debug, Clone)]
#[must_use]
pub struct PatternBuilder<'a> {
    pattern: &'a str,
    options: Options,
    max_complexity: u64,
}

impl PatternBuilder<'_> {
    /// Compares after Unicode lower-casing: `É` matches `é`, but `ß` does not match `SS`.
    pub fn case_insensitive(mut self, enabled: bool) -> Self {
        self.options.ignore_case = enabled;
        self
    }

    /// Refuses a pattern whose brace groups, multiplied, have more branches than this.
    pub fn max_complexity(mut self, maximum: u64) -> Self {
        self.max_complexity = maximum;
        self
    }

    /// Names a character that `*` and `?` do not match.
    pub fn separator(mut self, separator: char) -> Self {
        self.options.separator = Some(separator);
        self
    }

    /// Compiles the pattern.
    pub fn build(self) -> Result<Pattern, Error> {
        let error = |kind| Error {
            pattern: self.pattern.to_owned(),
            kind,
        };
        let (tokens, found) = parse(self.pattern, self.options.ignore_case).map_err(error)?;
        if found > self.max_complexity {
            return Err(error(ErrorKind::TooComplex {
                found,
                maximum: self.max_complexity,
            }));
        }
        let matcher = (!tokens.is_empty()).then(|| Matcher::new(tokens, self.options));
        Ok(Pattern {
            source: self.pattern.to_owned(),
            options: self.options,
            matcher,
        })
    }
}

/// Returns the tokens and the complexity.
fn parse(pattern: &str, ignore_case: bool) -> Result<(Vec<Token>, u64), ErrorKind> {
    let mut characters = pattern.chars().peekable();
    let mut top = Sequence::default();
    let mut complexity = 0u64;
    // The branches of the open group, the one being read last. Empty outside braces.
    let mut group: Vec<Sequence> = Vec::new();
    while let Some(character) = characters.next() {
        let in_group = !group.is_empty();
        let current = group.last_mut().unwrap_or(&mut top);
        match character {
            '?' => current.0.push(Token::AnyCharacter),
            '*' => current.any_run(),
            '[' => current.0.extend(parse_set(&mut characters)?),
            '\\' => {
                let escaped = characters.next().ok_or(ErrorKind::BadEscape)?;
                current.character(escaped, ignore_case);
            }
            '{' if !in_group => group.push(Sequence::default()),
            ',' if in_group => group.push(Sequence::default()),
            '}' if in_group => {
                complexity = complexity.max(1).saturating_mul(group.len() as u64);
                let branches: Vec<_> = group.drain(..).map(|branch| branch.0).collect();
                if branches.iter().any(|branch| !branch.is_empty()) {
                    top.0.push(Token::Branches(branches));
                }
            }
            '{' | '}' | ']' => return Err(ErrorKind::Unexpected(character)),
            _ => current.character(character, ignore_case),
        }
    }
    Ok((top.0, complexity))
}

/// Reads a set after its `[`. Returns `None` for a set without members, which is ignored.
fn parse_set(characters: &mut Peekable<Chars<'_>>) -> Result<Option<Token>, ErrorKind> {
    let negated = characters.next_if_eq(&'!').is_some();
    let mut ranges = Vec::<std::ops::RangeInclusive<char>>::new();
    let mut after_dash = false;
    loop {
        let member = match characters.next().ok_or(ErrorKind::Unclosed('['))? {
            ']' => return Ok((!ranges.is_empty()).then_some(Token::Set { negated, ranges })),
            '[' => return Err(ErrorKind::Unexpected('[')),
            '-' if !after_dash && !ranges.is_empty() && characters.peek() != Some(&']') => {
                after_dash = true;
                continue;
            }
            '\\' => characters.next().ok_or(ErrorKind::BadEscape)?,
            other => other,
        };
        let start = if std::mem::take(&mut after_dash) {
            ranges.pop().map_or(member, |r| *r.start())
        } else {
            member
        };
        if start > member {
            return Err(ErrorKind::DescendingRange(start, member));
        }
        ranges.push(start..=member);
    }
}
