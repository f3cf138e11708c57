//! What can become of an item.

use std::borrow::Cow;

/// How an item's way through Baton ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Fate {
    Delivered,
    Filtered,
    Sampled,
    Throttled,
    RateLimited,
    Invalid,
    Refused,
    Expired,
    Aggregated,
}

impl Fate {
    pub fn name(self) -> &'static str {
        match self {
            Self::Delivered => "delivered",
            Self::Filtered => "filtered",
            Self::Sampled => "sampled",
            Self::Throttled => "throttled",
            Self::RateLimited => "rate_limited",
            Self::Invalid => "invalid",
            Self::Refused => "refused",
            Self::Expired => "expired",
            Self::Aggregated => "aggregated",
        }
    }

    pub fn because(self, reason: impl Into<Cow<'static, str>>) -> Outcome {
        Outcome {
            fate: self,
            reason: reason.into(),
            rule: None,
            is_indexed_only: false,
        }
    }
}

/// A fate, and why.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Outcome {
    pub fate: Fate,
    /// The reason, under Sentry's name for it if there is one.
    pub reason: Cow<'static, str>,
    /// The configured rule that decided, if one did.
    pub rule: Option<std::sync::Arc<str>>,
    /// Metrics still count the item; only its stored form is gone.
    pub is_indexed_only: bool,
}

impl Outcome {
    pub fn invalid(reason: &'static str) -> Self {
        Fate::Invalid.because(reason)
    }

    #[must_use]
    pub fn by_rule(self, rule: impl Into<std::sync::Arc<str>>) -> Self {
        Self {
            rule: Some(rule.into()),
            ..self
        }
    }

    #[must_use]
    pub fn indexed_only(self) -> Self {
        Self {
            is_indexed_only: true,
            ..self
        }
    }
}

/// The kinds of outcome that Sentry counts, by its numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum SentryOutcomeId {
    Filtered = 1,
    RateLimited = 2,
    Invalid = 3,
    ClientDiscard = 5,
}

/// What an operator may see of an event. The title is only ever taken from scrubbed data.
#[derive(Debug, Clone, Default, PartialEq, serde::Serialize)]
pub(crate) struct Summary {
    pub title: Option<String>,
    pub release: Option<String>,
}

impl Summary {
    /// Cuts a text to the length of a title. It ends with a whole word, because half of an address
    /// or a number could no longer be found and redacted.
    pub fn shortened(text: &str) -> String {
        const MAX_BYTES: usize = 200;

        if text.len() <= MAX_BYTES {
            return text.to_owned();
        }
        let start = &text[..text.floor_char_boundary(MAX_BYTES)];
        let words = start.trim_end_matches(|c: char| !c.is_whitespace());
        format!("{}…", words.trim_end_matches(|c: char| !c.is_alphabetic()))
    }
}
