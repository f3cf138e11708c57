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

impl TryFrom<Value> for Size {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let from_text = || {
            let text = value.as_str()?.trim();
            let (number, unit) = text.split_at(
                text.find(|c: char| !c.is_ascii_digit() && c != '.')
                    .unwrap_or(text.len()),
            );
            let factor = match unit.trim_start() {
                "" => 1,
                // Exactly this spelling is binary in Sentry Relay, and so it is here.
                "KB" => 1024,
                unit => {
                    UNITS
                        .iter()
                        .find(|(name, _)| name.eq_ignore_ascii_case(unit))?
                        .1
                }
            };
            Some((number.parse::<f64>().ok()? * factor as f64) as u64)
        };
        let bytes = value
            .as_u64()
            .or_else(from_text)
            .filter(|&bytes| bytes < 1 << 50);
        bytes
            .map(|bytes| Self(bytes as usize))
            .ok_or_else(|| format!("{value} is no size like 1024, 10MB or 1.5GiB"))
    }
}

impl From<Size> for String {
    fn from(Size(bytes): Size) -> Self {
        let fits = |&(_, factor): &(&str, u64)| bytes > 0 && (bytes as u64).is_multiple_of(factor);
        let (unit, factor) = UNITS.into_iter().find(fits).unwrap_or(("B", 1));
        format!("{}{unit}", bytes as u64 / factor)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Seconds(pub u32);

impl Seconds {
    pub fn get(self) -> Duration {
        Duration::from_secs(self.0.into())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Millis(pub u32);

impl Millis {
    pub fn get(self) -> Duration {
        Duration::from_millis(self.0.into())
    }
}
