//! Patterns for file paths, the same on every platform.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::{Chars, FromStr};

use super::matcher::{Matcher, Options, Sequence, Token};
use super::{Error, ErrorKind};

const SEPARATORS: [char; 2] = ['/', '\\'];
const MAX_NESTING: usize = 16;

/// A pattern that is compared with a path component by component. Both `/` and `\` separate.
///
/// | Syntax | Matches |
/// |-|-|
/// | `?`, `*` | one character, or any run, within a component |
/// | `[abc]`, `[!abc]` | one character in, or not in, the set. There are no ranges |
/// | `[[:alpha:]]` | one character of a class |
/// | `[\*]` | a special character; escapes exist only inside a set |
/// | `{a\|b}` | either branch |
/// | `**` | any number of components, also none |
///
/// The classes are `alpha`, `digit`, `alphanumeric`, `uppercase`, `lowercase` and `whitespace`.
///
/// A pattern that starts at the root matches on any drive. A relative one matches no absolute
/// path, so "anywhere" is written `/**/name`.
///
/// ```
/// use baton::pattern::{PathMatch, PathPattern};
///
/// let pattern = PathPattern::new("/opt/{app|lib}/**/*.so")?;
/// assert!(pattern.is_match("/opt/lib/x/libshop.so"));
/// assert_eq!(pattern.match_against("/opt"), PathMatch::Incomplete);
/// assert_eq!(pattern.common_root_dir(), "/opt");
/// # Ok::<(), baton::pattern::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct PathPattern {
    source: String,
    options: Options,
    prefix: Option<PathPrefix>,
    components: Vec<Component>,
    root: String,
}

/// What an absolute path starts with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PathPrefix {
    /// `/` or `\`.
    Root,
    /// `C:\` or `\\?\C:\`, with the letter in upper case.
    Drive(char),
}

/// The result of comparing a path with a [`PathPattern`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum PathMatch {
    /// The path matches.
    Matched,
    /// Neither the path nor anything below it matches.
    NotMatched,
    /// The path does not match, but something below it might.
    Incomplete,
    /// The pattern is absolute and the path is not.
    PathNotAbsolute,
    /// The pattern is relative and the path is not.
    PathIsAbsolute,
    /// The path is a network or device path.
    UnsupportedPath,
}

#[derive(Debug, Clone, PartialEq)]
enum Component {
    Name(Matcher),
    AnyDepth,
}

impl PathPattern {
    /// Compiles a case-sensitive pattern.
    pub fn new(pattern: &str) -> Result<Self, Error> {
        Self::compile(pattern, Options::default())
    }

    /// Compiles a pattern that ignores case.
    pub fn case_insensitive(pattern: &str) -> Result<Self, Error> {
        let options = Options {
            ignore_case: true,
            separator: None,
        };
        Self::compile(pattern, options)
    }

    fn compile(pattern: &str, options: Options) -> Result<Self, Error> {
        let error = |kind| Error {
            pattern: pattern.to_owned(),
            kind,
        };
        let (prefix, components) = parse(pattern, options).map_err(error)?;
        // The root keeps the case that it was written in.
        let (_, as_written) = parse(pattern, Options::default()).map_err(error)?;
        let root = root_of(prefix, &as_written);
        Ok(Self {
            source: pattern.to_owned(),
            options,
            prefix,
            components,
            root,
        })
    }

    /// Returns the text that the pattern was compiled from.
    pub fn as_str(&self) -> &str {
        &self.source
    }

    /// Returns whether the pattern starts at the root or at a drive.
    pub fn is_absolute(&self) -> bool {
        self.prefix.is_some()
    }

    /// Returns what the pattern starts with, if it is absolute.
    pub fn prefix(&self) -> Option<PathPrefix> {
        self.prefix
    }

    /// Returns whether the pattern holds `**`, and so can match both a path and paths below it.
    pub fn has_wildcard(&self) -> bool {
        self.components.contains(&Component::AnyDepth)
    }

    /// Returns the deepest directory that holds every match, with `/` as the separator.
    pub fn common_root_dir(&self) -> &str {
        &self.root
    }

    /// Returns whether `path` matches.
    pub fn is_match(&self, path: &str) -> bool {
        self.match_against(path) == PathMatch::Matched
    }

    /// Compares `path`, and says why it does not match if it does not.
    pub fn match_against(&self, path: &str) -> PathMatch {
        let Ok((prefix, rest)) = split_prefix(path) else {
            return PathMatch::UnsupportedPath;
        };
        match (self.prefix, prefix) {
            (Some(_), None) => return PathMatch::PathNotAbsolute,
            (None, Some(_)) => return PathMatch::PathIsAbsolute,
            (Some(drive @ PathPrefix::Drive(_)), Some(other)) if drive != other => {
                return PathMatch::NotMatched;
            }
            _ => {}
        }
        // `reached[n]` is true if the first `n` components can match the names read so far.
        let mut reached = vec![false; self.components.len() + 1];
        reached[0] = true;
        self.skip_empty_wildcards(&mut reached);
        let path = self.options.prepare(rest);
        for name in path.split(SEPARATORS) {
            if matches!(name, "" | ".") {
                continue;
            }
            reached[self.components.len()] = false;
            for (index, component) in self.components.iter().enumerate().rev() {
                if let Component::Name(matcher) = component {
                    let was_reached = std::mem::take(&mut reached[index]);
                    reached[index + 1] |= was_reached && matcher.matches(name);
                }
            }
            self.skip_empty_wildcards(&mut reached);
        }
        match reached.iter().rposition(|&is_reached| is_reached) {
            Some(count) if count == self.components.len() => PathMatch::Matched,
            Some(_) => PathMatch::Incomplete,
            None => PathMatch::NotMatched,
        }
    }

    fn skip_empty_wildcards(&self, reached: &mut [bool]) {
        for (index, component) in self.components.iter().enumerate() {
            reached[index + 1] |= reached[index] && matches!(component, Component::AnyDepth);
        }
    }
}

impl FromStr for PathPattern {
    type Err = Error;

    fn from_str(pattern: &str) -> Result<Self, Error> {
        Self::new(pattern)
    }
}

impl fmt::Display for PathPattern {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.source)
    }
}

/// Splits the root or drive off a path. Fails for a network or device path.
fn split_prefix(path: &str) -> Result<(Option<PathPrefix>, &str), ErrorKind> {
    let plain = path.strip_prefix(r"\\?\").unwrap_or(path);
    match plain.as_bytes() {
        [letter, b':'] | [letter, b':', b'/' | b'\\', ..] if letter.is_ascii_alphabetic() => {
            let drive = PathPrefix::Drive(char::from(letter.to_ascii_uppercase()));
            Ok((Some(drive), &plain[2..]))
        }
        _ if path.starts_with(r"\\") => Err(ErrorKind::UnsupportedPrefix),
        _ if path.starts_with(SEPARATORS) => Ok((Some(PathPrefix::Root), path)),
        _ => Ok((None, path)),
    }
}

fn root_of(prefix: Option<PathPrefix>, components: &[Component]) -> String {
    let directories = components
        .split_last()
        .map_or(components, |(_, directories)| directories);
    let names = directories.iter().map_while(|component| match component {
        Component::Name(matcher) => matcher.as_literal(),
        Component::AnyDepth => None,
    });
    let names = names.collect::<Vec<_>>().join("/");
    match prefix {
        None => names,
        Some(PathPrefix::Root) => format!("/{names}"),
        Some(PathPrefix::Drive(letter)) => format!("{letter}:/{names}"),
    }
}

fn parse(
    pattern: &str,
    options: Options,
) -> Result<(Option<PathPrefix>, Vec<Component>), ErrorKind> {
    let (prefix, mut rest) = split_prefix(pattern)?;
    let mut components = Vec::new();
    let mut may_climb = prefix.is_none();
    while !rest.is_empty() {
        let (name, after) = rest.split_once(SEPARATORS).unwrap_or((rest, ""));
        match name {
            "" | "." => rest = after,
            ".." if !may_climb => return Err(ErrorKind::ParentComponent),
            "**" => {
                components.push(Component::AnyDepth);
                rest = after;
                may_climb = false;
            }
            _ => {
                let mut characters = rest.chars();
                let (tokens, _) = parse_sequence(&mut characters, options, 0)?;
                components.push(Component::Name(Matcher::new(tokens, options)));
                rest = characters.as_str();
                may_climb = name == "..";
            }
        }
    }
    Ok((prefix, components))
}

/// What ended a sequence of tokens.
#[derive(PartialEq)]
enum SequenceEnd {
    /// A separator or the end of the pattern.
    Component,
    /// A `|`, so another branch follows.
    Branch,
    /// A `}`.
    Group,
}

/// Reads to the end of a component or, inside braces, to the end of a branch.
fn parse_sequence(
    rest: &mut Chars<'_>,
    options: Options,
    depth: usize,
) -> Result<(Vec<Token>, SequenceEnd), ErrorKind> {
    let mut sequence = Sequence::default();
    loop {
        match rest.next() {
            None | Some('/' | '\\') if depth == 0 => {
                return Ok((sequence.0, SequenceEnd::Component));
            }
            None | Some('/' | '\\') => return Err(ErrorKind::Unclosed('{')),
            Some('|') if depth > 0 => return Ok((sequence.0, SequenceEnd::Branch)),
            Some('}') if depth > 0 => return Ok((sequence.0, SequenceEnd::Group)),
            Some(stray @ (']' | '}' | '|' | ':')) => return Err(ErrorKind::Unexpected(stray)),
            Some('*') if rest.as_str().starts_with('*') => return Err(ErrorKind::PartialWildcard),
            Some('*') => sequence.any_run(),
            Some('?') => sequence.0.push(Token::AnyCharacter),
            Some('[') => sequence.0.push(parse_set(rest)?),
            Some('{') if depth == MAX_NESTING => return Err(ErrorKind::TooDeep),
            Some('{') => sequence.0.push(parse_branches(rest, options, depth + 1)?),
            Some(character) => sequence.character(character, options.ignore_case),
        }
    }
}

/// Reads a group of branches after its `{`.
fn parse_branches(
    rest: &mut Chars<'_>,
    options: Options,
    depth: usize,
) -> Result<Token, ErrorKind> {
    let mut branches = Vec::new();
    loop {
        let (branch, end) = parse_sequence(rest, options, depth)?;
        branches.push(branch);
        if end != SequenceEnd::Branch {
            break;
        }
    }
    if branches.len() < 2 || branches.iter().any(Vec::is_empty) {
        return Err(ErrorKind::BadBranches);
    }
    Ok(Token::Branches(branches))
}

/// Reads a set after its `[`.
fn parse_set(rest: &mut Chars<'_>) -> Result<Token, ErrorKind> {
    let negated = rest.as_str().starts_with('!');
    if negated {
        rest.next();
    }
    let mut ranges = Vec::new();
    loop {
        match rest.next().ok_or(ErrorKind::Unclosed('['))? {
            ']' if ranges.is_empty() => return Err(ErrorKind::EmptySet),
            ']' => return Ok(Token::Set { negated, ranges }),
            '[' => {
                let class = rest
                    .as_str()
                    .strip_prefix(':')
                    .and_then(|class| class.split_once(":]"));
                let (name, after) = class.ok_or(ErrorKind::Unexpected('['))?;
                let members =
                    class_ranges(name).ok_or_else(|| ErrorKind::UnknownClass(name.to_owned()))?;
                ranges.extend(members);
                *rest = after.chars();
            }
            '\\' => {
                let escaped = rest
                    .next()
                    .filter(|&c| r"[]{}*?\/|:".contains(c))
                    .ok_or(ErrorKind::BadEscape)?;
                ranges.push(escaped..=escaped);
            }
            member => ranges.push(member..=member),
        }
    }
}

fn class_ranges(name: &str) -> Option<Vec<RangeInclusive<char>>> {
    Some(match name {
        "alpha" => vec!['a'..='z', 'A'..='Z'],
        "digit" => vec!['0'..='9'],
        "alphanumeric" => vec!['a'..='z', 'A'..='Z', '0'..='9'],
        "uppercase" => vec!['A'..='Z'],
        "lowercase" => vec!['a'..='z'],
        "whitespace" => vec![' '..=' ', '\t'..='\r'],
        _ => return None,
    })
}
