//! The periods of a budget. They are in UTC, and are given in seconds since 1970.

use std::ops::Range;

use chrono::{DateTime, Datelike, Months, NaiveDate, NaiveTime};
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(
    untagged,
    expecting = "expected month, day, hour, or a number of seconds"
)]
pub(super) enum Per {
    Seconds(u32),
    Named(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Period {
    /// A month that lacks the day begins on its last.
    Month { reset_day: u32 },
    /// Each begins at a multiple of its length.
    Seconds(u32),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum PeriodError {
    #[error("expected month, day, hour, or a number of seconds above 0")]
    Unknown,
    #[error("expected a day from 1 to 31")]
    NoSuchDay,
    #[error("it has a meaning only with `per: month`")]
    DayWithoutMonth,
}

impl Period {
    pub(super) fn new(per: &Per, reset_day: Option<u32>) -> Result<Self, PeriodError> {
        let seconds = match per {
            Per::Named(name) if name == "month" => {
                return match reset_day.unwrap_or(1) {
                    reset_day @ 1..=31 => Ok(Self::Month { reset_day }),
                    _ => Err(PeriodError::NoSuchDay),
                };
            }
            Per::Named(name) if name == "day" => 86_400,
            Per::Named(name) if name == "hour" => 3600,
            Per::Seconds(seconds @ 1..) => *seconds,
            Per::Named(_) | Per::Seconds(0) => return Err(PeriodError::Unknown),
        };
        if reset_day.is_some() {
            Err(PeriodError::DayWithoutMonth)
        } else {
            Ok(Self::Seconds(seconds))
        }
    }

    /// Returns the period that holds the second `at`.
    pub fn around(self, at: u64) -> Range<u64> {
        match self {
            Self::Month { reset_day } => month_around(at, reset_day).unwrap_or(at..at + 1),
            Self::Seconds(length) => {
                let start = at - at % u64::from(length);
                start..start + u64::from(length)
            }
        }
    }
}

/// A stored account is found by this text, so it must not change.
impl std::fmt::Display for Period {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Month { reset_day } => write!(formatter, "month from day {reset_day}"),
            Self::Seconds(86_400) => write!(formatter, "day"),
            Self::Seconds(3600) => write!(formatter, "hour"),
            Self::Seconds(seconds) => write!(formatter, "{seconds} seconds"),
        }
    }
}

fn month_around(at: u64, reset_day: u32) -> Option<Range<u64>> {
    let reset_in = |month: NaiveDate| {
        let day = month.with_day(reset_day.min(month.num_days_in_month().into()))?;
        u64::try_from(day.and_time(NaiveTime::MIN).and_utc().timestamp()).ok()
    };
    let month = DateTime::from_timestamp_secs(at.try_into().ok()?)?
        .date_naive()
        .with_day(1)?;
    let reset = reset_in(month)?;
    if at < reset {
        Some(reset_in(month.checked_sub_months(Months::new(1))?)?..reset)
    } else {
        Some(reset..reset_in(month.checked_add_months(Months::new(1))?)?)
    }
}
