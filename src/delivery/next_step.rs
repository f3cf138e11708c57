//! Decides what follows an attempt. `docs/queue.md` shows the same table to operators.

use std::time::{Duration, SystemTime};

use super::keys::KeyHealth;
use super::sink::SendResult;
use crate::config::OnRateLimit;
use crate::upstream::SendError;

/// After this many refusals in a row, a key that was being delivered has its records retried, so
/// that a passing fault of the backend does not discard a backlog.
const MAX_REFUSALS: u32 = 100;

/// A longer `Retry-After` is more likely a mistake than a plan.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    Delivered,
    /// The record becomes a dead letter.
    Refused,
    /// The answer names limits. What they cover is dropped or held, and the rest was taken.
    Limited,
    /// A 429 named no limit. Nothing of this key is sent until the pause is over.
    PauseKey {
        pause: Duration,
        drops_record: bool,
    },
    /// The record is sent again, but not before `pause` if the destination asked for one.
    Retry {
        blame: Blame,
        pause: Option<Duration>,
    },
}

/// How far a failure is likely to reach.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Blame {
    /// The record never got there, so no other record would.
    Destination,
    /// The fault may be the record's, its key's or the destination's.
    Unknown,
    /// The destination refuses this key.
    Key,
}

/// What is known before the answer, besides the time.
#[derive(Debug, Clone, Copy)]
pub(super) struct State {
    pub key: KeyHealth,
    pub on_rate_limit: OnRateLimit,
    /// The pause for a 429 that says nothing of its length.
    pub default_pause: Duration,
}

pub(super) fn next_step(answer: &SendResult, state: State, now: SystemTime) -> Step {
    let pause = answer.retry_after.map(|at| {
        let asked = at.duration_since(now).unwrap_or_default();
        asked.min(LONGEST_PAUSE)
    });
    let retry = |blame| Step::Retry { blame, pause };

    let status = match &answer.error {
        None => return Step::Delivered,
        Some(SendError::Status(status, _)) => status.as_u16(),
        Some(SendError::Unreadable(_)) => return Step::Refused,
        Some(SendError::Timeout | SendError::Broken(_)) => return retry(Blame::Unknown),
        Some(
            SendError::Dns(_) | SendError::Connect(_) | SendError::Tls(_) | SendError::File(_),
        ) => {
            return retry(Blame::Destination);
        }
    };
    match status {
        429 if !answer.limits.is_empty() => Step::Limited,
        429 => {
            // The other requests that were in flight get the same answer. They are backlog.
            let is_first = state.key.paused_until.is_none_or(|until| until <= now);
            Step::PauseKey {
                pause: pause.unwrap_or(state.default_pause),
                drops_record: is_first && state.on_rate_limit == OnRateLimit::Drop,
            }
        }
        401 | 403 | 404 if state.key.is_established && state.key.refusals >= MAX_REFUSALS => {
            retry(Blame::Key)
        }
        407 | 408 | 421 | 425 => retry(Blame::Unknown),
        400..500 => Step::Refused,
        _ => retry(Blame::Unknown),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::limits::RateLimits;

    #[test]
    fn each_answer_has_its_step() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1000);
        let secs = Duration::from_secs;
        let status = |code: u16| SendResult::from(SendError::status(code.try_into().unwrap(), b""));
        let after = |code, seconds| SendResult {
            retry_after: Some(now + secs(seconds)),
            ..status(code)
        };
        let named = SendResult {
            limits: RateLimits::parse("60:error:key", now),
            ..status(429)
        };

        let plain = State {
            key: KeyHealth::default(),
            on_rate_limit: OnRateLimit::Drop,
            default_pause: secs(60),
        };
        let with_key = |is_established, refusals, paused_until| State {
            key: KeyHealth {
                is_established,
                refusals,
                paused_until,
            },
            ..plain
        };
        let holding = State {
            on_rate_limit: OnRateLimit::Hold,
            ..plain
        };
        let retry = |blame, pause: Option<u64>| Step::Retry {
            blame,
            pause: pause.map(secs),
        };
        let again = retry(Blame::Unknown, None);
        let pause = |seconds, drops_record| Step::PauseKey {
            pause: secs(seconds),
            drops_record,
        };

        #[rustfmt::skip]
        let cases = [
            ("taken", SendResult::default(), plain, Step::Delivered),
            ("no route", SendError::Connect(String::new()).into(), plain, retry(Blame::Destination, None)),
            ("no progress", SendError::Timeout.into(), plain, again),
            ("unreadable", SendError::Unreadable(String::new()).into(), plain, Step::Refused),
            ("redirect elsewhere", status(302), plain, again),
            ("proxy login", status(407), plain, again),
            ("request timeout", status(408), plain, again),
            ("misdirected", status(421), plain, again),
            ("too early", status(425), plain, again),
            ("server error", status(500), plain, again),
            ("busy", after(503, 5), plain, retry(Blame::Unknown, Some(5))),
            ("busy for a day", after(503, 86_400), plain, retry(Blame::Unknown, Some(3600))),
            ("named limit", named, plain, Step::Limited),
            ("bare 429", after(429, 2), plain, pause(2, true)),
            ("bare 429 without a time", status(429), plain, pause(60, true)),
            ("bare 429 under hold", status(429), holding, pause(60, false)),
            ("bare 429 in a pause", after(429, 2), with_key(true, 0, Some(now + secs(1))), pause(2, false)),
            ("bare 429 after a pause", after(429, 2), with_key(true, 0, Some(now)), pause(2, true)),
            ("bad request", status(400), with_key(true, 100, None), Step::Refused),
            ("too large", status(413), plain, Step::Refused),
            ("hundredth refusal", status(403), with_key(true, 99, None), Step::Refused),
            ("further refusals", status(403), with_key(true, 100, None), retry(Blame::Key, None)),
            ("a key that never worked", status(401), with_key(false, 100, None), Step::Refused),
        ];
        for (case, answer, state, want) in cases {
            assert_eq!(next_step(&answer, state, now), want, "{case}");
        }
    }
}
