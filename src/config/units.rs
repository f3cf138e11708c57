//! Sizes and durations, as `config.yml` writes them.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

const UNITS: [(&str, u64); 9] = [
    ("TiB", 1 << 40),
    ("GiB", 1 << 30),
    ("MiB", 1 << 20),
    ("KiB", 1 << 10),
    ("B", 1),
    ("TB", 1_000_000_000_000),
    ("GB", 1_000_000_000),
    ("MB", 1_000_000),
    ("kB", 1000),
];

/// A number of bytes, or a text such as `1.5 MiB`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "String")]
pub(crate) struct Size(pub usize);

impl Size {
    pub const fn kib(count: usize) -> Self {
        Self(count << 10)
    }

    pub const fn mib(count: usize) -> Self {
        Self(count << 20)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0} is no size like 1024, 10MB or 1.5GiB")]
pub(crate) struct ParseSizeError(Value);

impl TryFrom<Value> for Size {
    type Error = ParseSizeError;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        match value.as_u64().or_else(|| parse_size(value.as_str()?)) {
            Some(bytes) if bytes < 1 << 50 => Ok(Self(bytes as usize)),
            _ => Err(ParseSizeError(value)),
        }
    }
}

fn parse_size(text: &str) -> Option<u64> {
    let text = text.trim();
    let unit_start = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(unit_start.unwrap_or(text.len()));
    let number: f64 = number.parse().ok()?;
    let factor = unit_factor(unit.trim_start())?;
    Some((number * factor as f64) as u64)
}

fn unit_factor(unit: &str) -> Option<u64> {
    match unit {
        "" => Some(1),
        // Sentry Relay reads exactly this spelling as binary, so Baton does too.
        "KB" => Some(1024),
        _ => {
            let known = UNITS.iter().find(|(name, _)| {
                // Kubernetes leaves the `B` out.
                let short = name.trim_end_matches('B');
                name.eq_ignore_ascii_case(unit) || (short.eq_ignore_ascii_case(unit) && unit != "m")
            });
            known.map(|(_, factor)| *factor)
        }
    }
}

impl From<Size> for String {
    fn from(Size(bytes): Size) -> Self {
        let fits = |&(_, factor): &(&str, u64)| bytes > 0 && (bytes as u64).is_multiple_of(factor);
        let (unit, factor) = UNITS.into_iter().find(fits).unwrap_or(("B", 1));
        format!("{}{unit}", bytes as u64 / factor)
    }
}

const TIME_UNITS: [(&str, u64); 6] = [
    ("ms", 1),
    ("s", 1000),
    ("m", 60_000),
    ("min", 60_000),
    ("h", 3_600_000),
    ("d", 86_400_000),
];

#[derive(Debug, thiserror::Error)]
#[error("{0} is no whole number of {1}, and no time like 30s, 5m or 1h")]
pub(crate) struct ParseTimeError(Value, &'static str);

/// Reads a time as a whole number of the unit that lasts `unit_millis`. A bare number is in that unit.
fn parse_time(value: &Value, unit_millis: u64) -> Option<u32> {
    let Some(text) = value.as_str().map(str::trim) else {
        return value.as_u64()?.try_into().ok();
    };
    let Some(unit_start) = text.find(char::is_alphabetic) else {
        return text.parse().ok();
    };
    let (number, unit) = text.split_at(unit_start);
    let (_, factor) = TIME_UNITS.iter().find(|(name, _)| *name == unit)?;
    let count = number.trim().parse::<f64>().ok()? * *factor as f64 / unit_millis as f64;
    (count.fract() == 0.0 && (0.0..=u32::MAX.into()).contains(&count)).then_some(count as u32)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value")]
pub(crate) struct Seconds(pub u32);

impl TryFrom<Value> for Seconds {
    type Error = ParseTimeError;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        parse_time(&value, 1000)
            .map(Self)
            .ok_or(ParseTimeError(value, "seconds"))
    }
}

impl Seconds {
    pub fn get(self) -> Duration {
        Duration::from_secs(self.0.into())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value")]
pub(crate) struct Millis(pub u32);

impl TryFrom<Value> for Millis {
    type Error = ParseTimeError;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        parse_time(&value, 1)
            .map(Self)
            .ok_or(ParseTimeError(value, "milliseconds"))
    }
}

impl Millis {
    pub fn get(self) -> Duration {
        Duration::from_millis(self.0.into())
    }
}
