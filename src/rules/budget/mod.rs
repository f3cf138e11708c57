//! Budgets: at most so much of a category in each period, spread over the whole of it.

mod account;
mod pacer;
mod period;
#[cfg(test)]
mod tests;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) use self::account::{Account, Allowance, Balance, Offer};
pub(crate) use self::period::Period;
use self::period::{Per, PeriodError};
use crate::protocol::Category;

/// What a budget counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum BudgetCategory {
    Error,
    Span,
    LogByte,
    Replay,
}

impl BudgetCategory {
    /// Returns the budget that an item of `category` is charged to. A transaction counts as spans.
    pub fn of(category: Category) -> Option<Self> {
        match category {
            Category::Error => Some(Self::Error),
            Category::Span | Category::Transaction => Some(Self::Span),
            Category::LogItem => Some(Self::LogByte),
            Category::Replay => Some(Self::Replay),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Error => "error",
            Self::Span => "span",
            Self::LogByte => "log_byte",
            Self::Replay => "replay",
        }
    }
}

/// Makes `limit` last a period, by thinning the commonest items first.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct BudgetConfig {
    id: String,
    category: BudgetCategory,
    limit: u64,
    /// `month`, `day`, `hour`, or a number of seconds.
    per: Per,
    /// The day on which a month begins, in UTC.
    reset_day: Option<u32>,
}

#[derive(Debug, Clone)]
pub(crate) struct Budget {
    pub id: String,
    pub category: BudgetCategory,
    pub limit: u64,
    pub period: Period,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BudgetError {
    #[error("it must be at least 1; a filter can drop everything")]
    NoLimit,
    #[error(transparent)]
    Period(#[from] PeriodError),
}

impl BudgetError {
    /// Returns the key of the budget that is wrong.
    pub fn key(&self) -> &'static str {
        match self {
            Self::NoLimit => "limit",
            Self::Period(PeriodError::Unknown) => "per",
            Self::Period(PeriodError::NoSuchDay | PeriodError::DayWithoutMonth) => "resetDay",
        }
    }
}

impl TryFrom<BudgetConfig> for Budget {
    type Error = BudgetError;

    fn try_from(config: BudgetConfig) -> Result<Self, BudgetError> {
        if config.limit == 0 {
            return Err(BudgetError::NoLimit);
        }
        let period = Period::new(&config.per, config.reset_day)?;
        Ok(Self {
            id: config.id,
            category: config.category,
            limit: config.limit,
            period,
        })
    }
}
