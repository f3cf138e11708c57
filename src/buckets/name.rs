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
        let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
        let unit = match parts.next().unwrap_or_default() {
            "" => "none",
            "ns" => "nanosecond",
            "ms" => "millisecond",
            "s" => "second",
            unit if unit.len() <= MAX_UNIT_BYTES && unit.chars().all(is_word) => unit,
            _ => return Err(ParseError::Unit),
        };
        if !NAMESPACES.contains(&namespace) {
            return Err(ParseError::Namespace);
        }
        if !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
            return Err(ParseError::Name);
        }

        let mut after_invalid = false;
        let cleaned = name.chars().filter_map(|c| {
            let is_valid = is_word(c) || c == '.';
            let is_repeat = std::mem::replace(&mut after_invalid, !is_valid);
            if is_valid {
                Some(c)
            } else {
                (!is_repeat).then_some('_')
            }
        });
        let name: String = cleaned.take(MAX_NAME_BYTES).collect();
        let letter = ['c', 'd', 's', 'g'][metric_type as usize];
        Ok(Self(
            format!("{letter}:{namespace}/{name}@{}", unit.to_ascii_lowercase()).into(),
        ))
    }

    /// A name that Baton itself emits, and so is known to be normal.
    pub(crate) fn built_in(name: &'static str) -> Self {
        debug_assert_eq!(name.parse::<Self>().as_ref().map(Self::as_str), Ok(name));
        Self(name.into())
    }

    /// The full name.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The part before the `:`.
    pub fn metric_type(&self) -> MetricType {
        self.0[..1].parse().unwrap_or(MetricType::Counter)
    }

    /// The part between the `:` and the `/`.
    pub fn namespace(&self) -> &str {
        self.0[2..].split('/').next().unwrap_or_default()
    }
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
