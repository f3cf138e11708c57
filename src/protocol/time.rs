//! Times as the wire has them: seconds since 1970, or RFC 3339 text.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use chrono::{DateTime, NaiveDateTime, SecondsFormat, Utc};

use crate::json::NodeRef;

/// The last second of the year 9999.
const LATEST: f64 = 253_402_300_799.0;

pub(crate) fn seconds(time: SystemTime) -> f64 {
    match time.duration_since(UNIX_EPOCH) {
        Ok(since) => since.as_secs_f64(),
        Err(before) => -before.duration().as_secs_f64(),
    }
}

pub(crate) fn whole_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_secs())
}

pub(crate) fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_millis() as u64)
}

pub(crate) fn from_millis(millis: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(millis.min(LATEST as u64 * 1000))
}

/// Clamps to the years 1970 to 9999.
pub(crate) fn from_seconds(seconds: f64) -> SystemTime {
    UNIX_EPOCH + Duration::try_from_secs_f64(seconds.clamp(0.0, LATEST)).unwrap_or_default()
}

/// Reads RFC 3339 text, in which a space may stand for the `T`.
pub(crate) fn parse_zoned(text: &str) -> Option<SystemTime> {
    DateTime::parse_from_rfc3339(text)
        .ok()
        .map(SystemTime::from)
}

/// Works like [`parse_zoned`], but reads text without a zone as UTC.
pub(crate) fn parse(text: &str) -> Option<SystemTime> {
    if let Some(time) = parse_zoned(text) {
        return Some(time);
    }
    // This also reads an offset without a colon, which RFC 3339 does not allow.
    if let Ok(time) = text.parse::<DateTime<Utc>>() {
        return Some(time.into());
    }
    let naive: NaiveDateTime = text.replacen(' ', "T", 1).parse().ok()?;
    Some(naive.and_utc().into())
}

/// Reads a timestamp field as seconds.
pub(crate) fn read(value: NodeRef<'_>) -> Option<f64> {
    value
        .as_f64()
        .or_else(|| parse(&value.as_str()?).map(seconds))
        .filter(|seconds| seconds.abs() <= LATEST)
}

/// Writes a time of the years 1970 to 9999.
pub(crate) fn format(time: SystemTime) -> String {
    let time = time.clamp(UNIX_EPOCH, from_seconds(LATEST));
    DateTime::<Utc>::from(time).to_rfc3339_opts(SecondsFormat::Micros, true)
}

/// Rounds to the microseconds that Sentry keeps.
pub(crate) fn round(seconds: f64) -> f64 {
    (seconds * 1e6).round() / 1e6
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_forms_that_sdks_write() {
        for (text, want) in [
            ("2026-12-21T03:20:00Z", Some(1_797_823_200.0)),
            ("2026-12-21 04:20:00.5000000+01:00", Some(1_797_823_200.5)),
            ("2026-12-21T04:20:00+0100", Some(1_797_823_200.0)),
            ("2026-12-21T03:20:00", Some(1_797_823_200.0)),
            ("1797823200", None),
        ] {
            assert_eq!(parse(text).map(seconds), want, "{text}");
        }
    }
}
