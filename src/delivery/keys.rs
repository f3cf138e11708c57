//! How each DSN key has been faring at one destination.

use std::time::SystemTime;

use foldhash::HashMap;

use super::next_step::Step;
use super::sink::SendResult;
use crate::protocol::ProjectKey;
use crate::upstream::SendError;

const MAX_KEYS: usize = 50_000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct KeyHealth {
    /// There is reason to think that the key is a good one.
    pub is_established: bool,
    /// How many answers in a row were 401, 403 or 404.
    pub refusals: u32,
    /// The end of the pause that a 429 without named limits has asked for.
    pub paused_until: Option<SystemTime>,
}

impl KeyHealth {
    /// Returns the health after an answer, and the step that was taken for it.
    pub fn after(mut self, answer: &SendResult, step: Step, now: SystemTime) -> Self {
        let status = answer.error.as_ref().and_then(SendError::status_code);
        match step {
            Step::Delivered => {
                self.is_established = true;
                self.refusals = 0;
            }
            Step::PauseKey { pause, .. } => self.paused_until = Some(now + pause),
            Step::Refused if self.is_established && matches!(status, Some(401 | 403 | 404)) => {
                self.refusals += 1
            }
            Step::Refused | Step::Limited | Step::Retry { .. } => {}
        }
        self
    }
}

#[derive(Default)]
pub(super) struct KeyTable(HashMap<ProjectKey, KeyHealth>);

impl KeyTable {
    pub fn get(&self, key: ProjectKey) -> KeyHealth {
        self.0.get(&key).copied().unwrap_or_default()
    }

    pub fn set(&mut self, key: ProjectKey, health: KeyHealth) {
        // Made-up keys are only ever refused, and so take no room.
        if health == KeyHealth::default() {
            return;
        }
        if self.0.len() >= MAX_KEYS && !self.0.contains_key(&key) {
            self.0.clear();
        }
        self.0.insert(key, health);
    }
}
