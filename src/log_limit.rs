//! Logging for faults that can repeat with every request.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A line is not repeated within this time.
const QUIET_PERIOD: Duration = Duration::from_secs(60);
/// A line may quote a reply that is never twice the same, so each call site may log only this
/// many different lines in one quiet period.
const MAX_LINES: usize = 16;
const MAX_MESSAGE_BYTES: usize = 1000;

/// Logs a line at most once a minute. Its field `suppressed` counts the lines that this call site
/// has held back since its last one.
///
/// Fields come before the message: `log_rate_limited!(warn, project = 42, "it failed: {error}")`.
macro_rules! log_rate_limited {
    ($level:ident, $($field:ident = $value:expr,)* $message:literal $(, $argument:expr)* $(,)?) => {{
        static SITE: $crate::log_limit::CallSite = $crate::log_limit::CallSite::new();
        let message = $crate::log_limit::printable(&format!($message $(, $argument)*));
        let fields = ($(&$value,)*);
        let line = format!("{message}{fields:?}");
        if let Some(suppressed) = SITE.admit(line, std::time::Instant::now()) {
            let ($($field,)*) = fields;
            let suppressed = std::num::NonZeroU64::new(suppressed);
            tracing::$level!($($field,)* suppressed, "{message}");
        }
    }};
}
pub(crate) use log_rate_limited;

/// Shortens a message, and replaces the control characters that could forge a line.
pub(crate) fn printable(message: &str) -> String {
    let end = message.floor_char_boundary(MAX_MESSAGE_BYTES);
    message[..end].replace(char::is_control, " ")
}

/// What one use of [`log_rate_limited`] has logged lately.
pub(crate) struct CallSite(Mutex<History>);

struct History {
    logged_at: BTreeMap<String, Instant>,
    suppressed: u64,
}

impl CallSite {
    pub const fn new() -> Self {
        Self(Mutex::new(History {
            logged_at: BTreeMap::new(),
            suppressed: 0,
        }))
    }

    /// If `line` may be logged now, returns how many lines were suppressed before it.
    pub fn admit(&self, line: String, now: Instant) -> Option<u64> {
        let mut history = self.0.lock();
        history.logged_at.retain(|_, at| now < *at + QUIET_PERIOD);
        if history.logged_at.len() >= MAX_LINES || history.logged_at.contains_key(&line) {
            history.suppressed += 1;
            return None;
        }
        history.logged_at.insert(line, now);
        Some(std::mem::take(&mut history.suppressed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_summed_up_once_a_minute() {
        let site = CallSite::new();
        let start = Instant::now();
        let seen = [("a", 0), ("b", 1), ("a", 1), ("a", 59), ("a", 60)]
            .map(|(line, at)| site.admit(line.into(), start + Duration::from_secs(at)));
        assert_eq!(seen, [Some(0), Some(0), None, None, Some(2)]);
    }

    #[test]
    fn lines_that_always_differ_do_not_flood() {
        let site = CallSite::new();
        let now = Instant::now();
        let logged = (0..1000).filter_map(|id| site.admit(format!("request {id}"), now));
        assert_eq!(logged.count(), MAX_LINES);
    }

    #[test]
    fn a_message_cannot_forge_a_line() {
        assert_eq!(printable("a\nERROR b\x1b"), "a ERROR b ");
    }
}
