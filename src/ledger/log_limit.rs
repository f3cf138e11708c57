//! Logging for faults that can repeat with every request.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const QUIET: Duration = Duration::from_secs(60);
/// A text may quote a reply that is never twice the same, so each call site has a ration.
const MAX_MESSAGES: usize = 16;

/// Logs a message at most once a minute, with the number of those held back before it.
macro_rules! log_rate_limited {
    ($level:ident, $($message:tt)*) => {{
        static SITE: $crate::ledger::CallSite = $crate::ledger::CallSite::new();
        if let Some(message) = SITE.admit(format!($($message)*), std::time::Instant::now()) {
            tracing::$level!("{message}");
        }
    }};
}
pub(crate) use log_rate_limited;

pub(crate) struct CallSite(Mutex<History>);

struct History {
    logged_at: BTreeMap<String, Instant>,
    held_back: u64,
}

impl CallSite {
    pub const fn new() -> Self {
        Self(Mutex::new(History {
            logged_at: BTreeMap::new(),
            held_back: 0,
        }))
    }

    /// The text to log for `message`, with control characters made harmless; `None` if it is held back.
    pub fn admit(&self, message: String, now: Instant) -> Option<String> {
        let message = message[..message.floor_char_boundary(1000)].replace(char::is_control, " ");
        let mut history = self.0.lock();
        history
            .logged_at
            .retain(|_, logged_at| now < *logged_at + QUIET);
        if history.logged_at.len() >= MAX_MESSAGES || history.logged_at.contains_key(&message) {
            history.held_back += 1;
            return None;
        }
        history.logged_at.insert(message.clone(), now);
        Some(match std::mem::take(&mut history.held_back) {
            0 => message,
            count => format!("{message} (and {count} more of this kind since the last)"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_summed_up_once_a_minute() {
        let site = CallSite::new();
        let start = Instant::now();
        let seen = [("a", 0), ("b\n", 1), ("a", 1), ("a", 59), ("a", 60)].map(|(text, at)| {
            site.admit(text.into(), start + Duration::from_secs(at))
                .unwrap_or_default()
        });
        assert_eq!(
            seen,
            [
                "a",
                "b ",
                "",
                "",
                "a (and 2 more of this kind since the last)"
            ]
        );
    }

    #[test]
    fn texts_that_always_differ_do_not_flood() {
        let site = CallSite::new();
        let now = Instant::now();
        assert_eq!(
            (0..1000)
                .filter_map(|id| site.admit(format!("request {id}"), now))
                .count(),
            MAX_MESSAGES
        );
    }
}
