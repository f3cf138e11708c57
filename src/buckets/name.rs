//! Metric names: `<type>:<namespace>/<name>@<unit>`.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::ParseError;

const NAMESPACES: [&str; 4] = ["sessions", "spans", "transactions", "custom"];
const MAX_NAME_BYTES: usize = 150;
const MAX_UNIT_BYTES: usize = 15;

/// How the values of a metric merge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum MetricType {
    /// `c`: values are summed.
    Counter,
    /// `d`: all values are kept.
    Distribution,
    /// `s`: distinct values are kept.
    Set,
    /// `g`: last, least, greatest, sum and count are kept.
    Gauge,
}

impl FromStr for MetricType {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text {
            "c" | "m" => Ok(Self::Counter),
            "d" | "h" | "ms" => Ok(Self::Distribution),
            "s" => Ok(Self::Set),
            "g" => Ok(Self::Gauge),
            _ => Err(ParseError::Type),
        }
    }
}

/// A full name in its normal form, such as `d:custom/response_time@millisecond`.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct MetricName(Box<str>);

impl MetricName {
    /// Normalises `[<namespace>/]<name>[@<unit>]`.
    pub fn new(metric_type: MetricType, text: &str) -> Result<Self, ParseError> {
        let mut parts = text.split('@');
        let path = parts.next().unwrap_or_default();
        let (namespace, name) = path.split_once('/').unwrap_or(("custom", path));
        let unit = normalize_unit(parts.next().unwrap_or_default())?;
        if !NAMESPACES.contains(&namespace) {
            return Err(ParseError::Namespace);
        }
        if !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
            return Err(ParseError::Name);
        }

        let name = clean_name(name);
        let letter = match metric_type {
            MetricType::Counter => 'c',
            MetricType::Distribution => 'd',
            MetricType::Set => 's',
            MetricType::Gauge => 'g',
        };
        Ok(Self(format!("{letter}:{namespace}/{name}@{unit}").into()))
    }

    /// Wraps a name that Baton itself emits, which must already be in normal form.
    pub(crate) fn built_in(name: &'static str) -> Self {
        debug_assert_eq!(name.parse::<Self>().as_ref().map(Self::as_str), Ok(name));
        Self(name.into())
    }

    /// Returns the full name.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Returns the part before the `:`.
    pub fn metric_type(&self) -> MetricType {
        self.0[..1].parse().unwrap_or(MetricType::Counter)
    }

    /// Returns the part between the `:` and the `/`.
    pub fn namespace(&self) -> &str {
        self.0[2..].split('/').next().unwrap_or_default()
    }
}

fn is_word_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

fn normalize_unit(unit: &str) -> Result<String, ParseError> {
    let unit = match unit {
        "" => "none",
        "ns" => "nanosecond",
        "ms" => "millisecond",
        "s" => "second",
        _ if unit.len() <= MAX_UNIT_BYTES && unit.chars().all(is_word_character) => unit,
        _ => return Err(ParseError::Unit),
    };
    Ok(unit.to_ascii_lowercase())
}

/// Replaces each run of invalid characters with one underscore, and cuts the name to its limit.
fn clean_name(name: &str) -> String {
    let mut cleaned = String::new();
    let mut after_invalid = false;
    for character in name.chars() {
        if cleaned.len() == MAX_NAME_BYTES {
            break;
        }
        let is_valid = is_word_character(character) || character == '.';
        if is_valid {
            cleaned.push(character);
        } else if !after_invalid {
            cleaned.push('_');
        }
        after_invalid = !is_valid;
    }
    cleaned
}

impl FromStr for MetricName {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (metric_type, rest) = text.split_once(':').ok_or(ParseError::Type)?;
        Self::new(metric_type.parse()?, rest)
    }
}

impl TryFrom<String> for MetricName {
    type Error = ParseError;

    fn try_from(text: String) -> Result<Self, ParseError> {
        text.parse()
    }
}

impl fmt::Display for MetricName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}
