//! YAML and JSON files as people save them, and errors that point into them.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::de::{self, Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_saphyr::Spanned;

const MAX_FILE_BYTES: u64 = 16 << 20;

/// A fault in a file, at a line and key where those are known.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) struct FileError {
    pub file: PathBuf,
    pub line: Option<u64>,
    pub key: String,
    pub problem: String,
}

impl fmt::Display for FileError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.file.display())?;
        self.line
            .map(|line| write!(formatter, ":{line}"))
            .transpose()?;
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
    /// `null` for an empty file.
    pub value: Value,
}

impl TextFile {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let error = |problem: String| FileError {
            file: path.to_owned(),
            line: None,
            key: String::new(),
            problem,
        };
        if std::fs::metadata(path).is_ok_and(|file| file.len() > MAX_FILE_BYTES) {
            return Err(error(format!("it is larger than {MAX_FILE_BYTES} bytes")));
        }
        Self::parse(
            path,
            decode(&std::fs::read(path).map_err(|cause| error(cause.to_string()))?)
                .map_err(error)?,
        )
    }

    pub fn parse(path: &Path, text: String) -> Result<Self, FileError> {
        let error = |line, problem| FileError {
            file: path.to_owned(),
            line,
            key: String::new(),
            problem,
        };
        let value = match serde_json::from_str(&text) {
            Ok(value) => value,
            Err(_)
                if text.lines().all(|line| {
                    matches!(line.trim(), "" | "---") || line.trim().starts_with('#')
                }) =>
            {
                Value::Null
            }
            Err(cause)
                if path
                    .extension()
                    .is_some_and(|extension| extension == "json") =>
            {
                return Err(error(Some(cause.line() as u64), cause.to_string()));
            }
            Err(_) => {
                serde_saphyr::from_str_with_options(&text, yaml_options()).map_err(|cause| {
                    error(
                        cause.location().map(|at| at.line()),
                        cause.without_snippet().to_string(),
                    )
                })?
            }
        };
        Ok(Self {
            path: path.to_owned(),
            text,
            value,
        })
    }

    /// An error at a key, given as names and indexes from the top.
    pub fn error(&self, key: &[String], problem: impl ToString) -> FileError {
        let outline = serde_saphyr::from_str_with_options::<Outline>(&self.text, yaml_options())
            .unwrap_or_default();
        let steps = key.iter().scan(&outline, |outline, name| {
            let (_, line, inner) = outline.0.iter().find(|(found, ..)| found == name)?;
            *outline = inner;
            Some(*line)
        });
        FileError {
            file: self.path.clone(),
            line: steps.last(),
            key: key.join("."),
            problem: problem.to_string(),
        }
    }
}

/// Only `true` and `false` are booleans, so that `off` and `no` stay the words that they look like.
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

/// UTF-8 or UTF-16, with or without a byte order mark.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, String> {
    let wide = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| "it is not valid UTF-16".to_owned())
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => wide(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => wide(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line =
                memchr::memchr_iter(b'\n', &bytes[..error.utf8_error().valid_up_to()]).count() + 1;
            format!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    // An end-of-file mark is what some Windows tools leave behind.
    Ok(text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}')
        .to_owned())
}

/// The keys or indexes of a value, each with its line.
#[derive(Default)]
struct Outline(Vec<(String, u64, Outline)>);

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
            self.0.push((
                self.0.len().to_string(),
                element.referenced.line(),
                element.value,
            ));
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = members.next_entry::<Spanned<String>, Self>()? {
            self.0.push((key.value, key.referenced.line(), value));
        }
        Ok(self)
    }
}
