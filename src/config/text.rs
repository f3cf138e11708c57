//! Reads YAML and JSON files in the encodings that editors save, and points errors at their lines.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::de::{self, Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_saphyr::Spanned;

const MAX_FILE_BYTES: u64 = 16 << 20;

/// An error in a file, with its line and key where those are known.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) struct FileError {
    pub file: PathBuf,
    pub line: Option<u64>,
    pub key: String,
    pub problem: String,
}

impl FileError {
    fn new(path: &Path, line: Option<u64>, problem: impl ToString) -> Self {
        Self {
            file: path.to_owned(),
            line,
            key: String::new(),
            problem: problem.to_string(),
        }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.file.display())?;
        if let Some(line) = self.line {
            write!(formatter, ":{line}")?;
        }
        if !self.key.is_empty() {
            write!(formatter, ": {}", self.key)?;
        }
        write!(formatter, ": {}", self.problem)
    }
}

/// A parsed file that can still tell where each key stood.
#[derive(Debug, Default)]
pub(crate) struct TextFile {
    pub path: PathBuf,
    text: String,
    /// The content, which is `null` for an empty file.
    pub value: Value,
}

impl TextFile {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        if std::fs::metadata(path).is_ok_and(|file| file.len() > MAX_FILE_BYTES) {
            let problem = format!("it is larger than {MAX_FILE_BYTES} bytes");
            return Err(FileError::new(path, None, problem));
        }
        let bytes = std::fs::read(path).map_err(|error| FileError::new(path, None, error))?;
        let text = decode(&bytes).map_err(|error| FileError::new(path, None, error))?;
        Self::parse(path, text)
    }

    /// Parses the text as JSON. If that fails and the file is not named `*.json`, tries YAML.
    pub fn parse(path: &Path, text: String) -> Result<Self, FileError> {
        let is_json = path.extension().is_some_and(|name| name == "json");
        let value = match serde_json::from_str(&text) {
            Ok(value) => value,
            Err(_) if is_blank(&text) => Value::Null,
            Err(error) if is_json => {
                return Err(FileError::new(path, Some(error.line() as u64), error));
            }
            Err(_) => parse_yaml(path, &text)?,
        };
        Ok(Self {
            path: path.to_owned(),
            text,
            value,
        })
    }

    /// Builds an error at a key, which is given as names and indexes from the top of the file.
    pub fn error(&self, key: &[String], problem: impl ToString) -> FileError {
        let outline = serde_saphyr::from_str_with_options::<Outline>(&self.text, yaml_options())
            .unwrap_or_default();
        FileError {
            file: self.path.clone(),
            line: outline.line_of(key),
            key: key.join("."),
            problem: problem.to_string(),
        }
    }
}

/// Returns whether the text holds only comments, document markers and white space.
fn is_blank(text: &str) -> bool {
    let mut lines = text.lines().map(str::trim);
    lines.all(|line| matches!(line, "" | "---") || line.starts_with('#'))
}

fn parse_yaml(path: &Path, text: &str) -> Result<Value, FileError> {
    serde_saphyr::from_str_with_options(text, yaml_options()).map_err(|error| {
        let line = error.location().map(|at| at.line());
        FileError::new(path, line, error.without_snippet())
    })
}

/// Makes only `true` and `false` booleans, so that `off` and `no` stay strings.
fn yaml_options() -> serde_saphyr::Options {
    let mut options = serde_saphyr::Options::default();
    options.strict_booleans = true;
    options.with_snippet = false;
    options
}

/// The names and indexes of a deserialisation error's path.
pub(crate) fn key_of(path: &serde_path_to_error::Path) -> Vec<String> {
    use serde_path_to_error::Segment;
    let name = |segment: &Segment| match segment {
        Segment::Seq { index } => Some(index.to_string()),
        Segment::Map { key } => Some(key.clone()),
        Segment::Enum { .. } | Segment::Unknown => None,
    };
    path.iter().filter_map(name).collect()
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum DecodeTextError {
    #[error("it is not valid UTF-16")]
    Utf16,
    #[error("line {line} is not UTF-8; save the file as UTF-8")]
    Utf8 { line: usize },
}

impl From<DecodeTextError> for String {
    fn from(error: DecodeTextError) -> Self {
        error.to_string()
    }
}

/// Decodes UTF-8 or UTF-16, with or without a byte order mark.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, DecodeTextError> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, _) = bytes.as_chunks();
        let units: Vec<_> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| DecodeTextError::Utf16)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let valid = &bytes[..error.utf8_error().valid_up_to()];
            let line = memchr::memchr_iter(b'\n', valid).count() + 1;
            DecodeTextError::Utf8 { line }
        })?,
    };
    let text = text.trim_start_matches('\u{feff}');
    // Some Windows programs leave an end-of-file mark behind.
    Ok(text.trim_end_matches('\u{1a}').to_owned())
}

/// The keys or indexes of a value, each with its line.
#[derive(Default)]
struct Outline(Vec<OutlineEntry>);

struct OutlineEntry {
    name: String,
    line: u64,
    inner: Outline,
}

impl Outline {
    /// Returns the line of `key`, or of its nearest parent that is in the file.
    fn line_of(&self, key: &[String]) -> Option<u64> {
        let (name, rest) = key.split_first()?;
        let entry = self.0.iter().find(|entry| entry.name == *name)?;
        entry.inner.line_of(rest).or(Some(entry.line))
    }
}

impl<'de> Deserialize<'de> for Outline {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

macro_rules! scalars {
    ($($method:ident($type:ty))*) => {$(
        fn $method<E: de::Error>(self, _: $type) -> Result<Self, E> {
            Ok(self)
        }
    )*};
}

impl<'de> Visitor<'de> for Outline {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        IgnoredAny.expecting(formatter)
    }

    scalars!(visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_f64(f64) visit_str(&str));

    fn visit_unit<E: de::Error>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_none<E: de::Error>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut elements: A) -> Result<Self, A::Error> {
        while let Some(element) = elements.next_element::<Spanned<Self>>()? {
            self.0.push(OutlineEntry {
                name: self.0.len().to_string(),
                line: element.referenced.line(),
                inner: element.value,
            });
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = members.next_entry::<Spanned<String>, Self>()? {
            self.0.push(OutlineEntry {
                name: key.value,
                line: key.referenced.line(),
                inner: value,
            });
        }
        Ok(self)
    }
}
