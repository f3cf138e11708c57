//! The engine under both dialects.
//!
//! It takes one token at a time and keeps the set of all offsets at which the tokens so far can
//! end. Nothing is tried twice, so no pattern takes exponential time.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use super::pairs::BytePairs;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Token {
    Literal(String),
    AnyCharacter,
    AnyRun,
    Set {
        negated: bool,
        ranges: Vec<RangeInclusive<char>>,
    },
    Branches(Vec<Vec<Token>>),
}

/// Collects tokens, joining neighbours that mean the same as one.
#[derive(Default)]
pub(super) struct Sequence(pub Vec<Token>);

impl Sequence {
    pub fn character(&mut self, character: char, ignore_case: bool) {
        let character = if ignore_case {
            lower(character)
        } else {
            character
        };
        match self.0.last_mut() {
            Some(Token::Literal(text)) => text.push(character),
            _ => self.0.push(Token::Literal(character.into())),
        }
    }

    pub fn any_run(&mut self) {
        if self.0.last() != Some(&Token::AnyRun) {
            self.0.push(Token::AnyRun);
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Options {
    pub ignore_case: bool,
    pub separator: Option<char>,
}

impl Options {
    /// Returns the form of a subject that [`Matcher::matches`] takes.
    pub fn prepare(self, subject: &str) -> Cow<'_, str> {
        if self.ignore_case {
            lowercase(subject)
        } else {
            Cow::Borrowed(subject)
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Matcher {
    tokens: Vec<Token>,
    options: Options,
    /// Every subject that matches has these.
    pub required_pairs: BytePairs,
}

impl Matcher {
    pub fn new(tokens: Vec<Token>, options: Options) -> Self {
        let mut required_pairs = BytePairs::default();
        for token in &tokens {
            if let Token::Literal(text) = token {
                required_pairs.add(text);
            }
        }
        Self {
            tokens,
            options,
            required_pairs,
        }
    }

    /// Returns the only text that matches, if there are no wildcards.
    pub fn as_literal(&self) -> Option<&str> {
        match &self.tokens[..] {
            [Token::Literal(text)] => Some(text),
            _ => None,
        }
    }

    /// Returns the longest text that every match contains.
    pub fn required_literal(&self) -> Option<&str> {
        let literals = self.tokens.iter().filter_map(|token| match token {
            Token::Literal(text) => Some(text.as_str()),
            _ => None,
        });
        literals.max_by_key(|text| text.len())
    }

    pub fn matches(&self, subject: &str) -> bool {
        let mut tokens = &self.tokens[..];
        let mut subject = subject;
        // Literals at either end have only one possible position.
        if let [Token::Literal(head), rest @ ..] = tokens {
            let Some(stripped) = subject.strip_prefix(head.as_str()) else {
                return false;
            };
            tokens = rest;
            subject = stripped;
        }
        if let [rest @ .., Token::Literal(tail)] = tokens {
            let Some(stripped) = subject.strip_suffix(tail.as_str()) else {
                return false;
            };
            tokens = rest;
            subject = stripped;
        }
        if tokens.is_empty() {
            return subject.is_empty();
        }
        let is_missing =
            |token: &Token| matches!(token, Token::Literal(text) if !contains(subject, text));
        if tokens.iter().any(is_missing) {
            return false;
        }
        match (tokens, self.options.separator) {
            // The check above has already decided `*` and `*literal*`.
            ([Token::AnyRun] | [Token::AnyRun, Token::Literal(_), Token::AnyRun], None) => true,
            _ => self.advance(tokens, subject, vec![0]).last() == Some(&subject.len()),
        }
    }

    /// Maps the ascending offsets where `tokens` may start to those where they can end.
    fn advance(&self, tokens: &[Token], subject: &str, mut offsets: Vec<usize>) -> Vec<usize> {
        for token in tokens {
            if offsets.is_empty() {
                break;
            }
            match token {
                Token::Literal(text) => {
                    step(&mut offsets, subject, |rest| {
                        rest.starts_with(text.as_str()).then_some(text.len())
                    });
                }
                Token::AnyCharacter => {
                    step_character(&mut offsets, subject, |c| Some(c) != self.options.separator)
                }
                Token::Set { negated, ranges } => {
                    step_character(&mut offsets, subject, |c| {
                        self.is_member(c, ranges) != *negated
                    });
                }
                Token::AnyRun => offsets = self.run_ends(subject, &offsets),
                Token::Branches(branches) => {
                    let starts = std::mem::take(&mut offsets);
                    for branch in branches {
                        offsets.extend(self.advance(branch, subject, starts.clone()));
                        offsets.sort();
                        offsets.dedup();
                    }
                }
            }
        }
        offsets
    }

    /// Returns every offset at which a `*` can end, if it begins at one of `starts`.
    fn run_ends(&self, subject: &str, starts: &[usize]) -> Vec<usize> {
        let mut ends: Vec<usize> = Vec::new();
        for &start in starts {
            if ends.last().is_none_or(|&reached| reached < start) {
                let separator = self
                    .options
                    .separator
                    .and_then(|separator| subject[start..].find(separator));
                let end = separator.map_or(subject.len(), |at| start + at);
                ends.extend((start..=end).filter(|&at| subject.is_char_boundary(at)));
            }
        }
        ends
    }

    fn is_member(&self, character: char, ranges: &[RangeInclusive<char>]) -> bool {
        let holds = |character| ranges.iter().any(|range| range.contains(&character));
        if holds(character) {
            return true;
        }
        self.options.ignore_case && holds(single(character.to_uppercase()).unwrap_or(character))
    }
}

fn contains(subject: &str, text: &str) -> bool {
    // The standard search is vectorised for up to 32 bytes, and slow to set up for more.
    let start = &text[..text.floor_char_boundary(32)];
    text.len() <= subject.len()
        && subject.contains(start)
        && (start.len() == text.len() || subject.contains(text))
}

/// Moves each offset on by the `length` that matches there, and drops it if nothing does.
fn step(offsets: &mut Vec<usize>, subject: &str, length: impl Fn(&str) -> Option<usize>) {
    offsets.retain_mut(|at| {
        let Some(matched) = length(&subject[*at..]) else {
            return false;
        };
        *at += matched;
        true
    });
}

fn step_character(offsets: &mut Vec<usize>, subject: &str, accepts: impl Fn(char) -> bool) {
    step(offsets, subject, |rest| {
        let character = rest.chars().next()?;
        accepts(character).then(|| character.len_utf8())
    });
}

fn single(mut characters: impl ExactSizeIterator<Item = char>) -> Option<char> {
    if characters.len() == 1 {
        characters.next()
    } else {
        None
    }
}

fn lower(character: char) -> char {
    if character.is_ascii() {
        return character.to_ascii_lowercase();
    }
    single(character.to_lowercase()).unwrap_or(character)
}

/// Lower-cases each character to exactly one character, so that `?` matches the same number of them
/// whether or not case is ignored.
pub(crate) fn lowercase(text: &str) -> Cow<'_, str> {
    if !text.is_ascii() {
        let lowered = text.to_ascii_lowercase();
        let is_done = lowered
            .chars()
            .all(|character| character.is_ascii() || lower(character) == character);
        if is_done {
            return Cow::Owned(lowered);
        }
        return Cow::Owned(lowered.chars().map(lower).collect());
    }
    // Unlike `any`, a fold has no early exit, so the compiler can vectorise it.
    let has_uppercase = text
        .bytes()
        .fold(false, |found, byte| found | byte.is_ascii_uppercase());
    if has_uppercase {
        Cow::Owned(text.to_ascii_lowercase())
    } else {
        Cow::Borrowed(text)
    }
}
