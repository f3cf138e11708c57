//! What the keys above a value say about it.

use crate::redact::detect::Hints;
use crate::redact::names::{self, NameClass, Role, Secrecy};
use crate::scrub::is_session_cookie;

/// What is known of a value from the keys above it.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Context {
    pub secret: Option<Secrecy>,
    pub hints: Hints,
    /// It lies in `_meta`, where names lead to notes and not to values.
    pub is_note: bool,
}

impl Context {
    /// Returns the context of the value under `key`, in a container that has this one.
    pub fn below(self, key: &str) -> Self {
        self.below_classified(key, names::classify(key))
    }

    #[inline(always)]
    pub fn below_classified(self, key: &str, class: NameClass) -> Self {
        let NameClass {
            secret,
            mut hints,
            role,
            ..
        } = class;
        // An attribute holds its value one level down.
        if role == Role::Value || (role == Role::NotedValue && self.is_note) {
            return Self {
                is_note: false,
                ..self
            };
        }
        hints.is_version |= self.hints.is_version;
        let secret = match secret {
            // A list of packages names some that deal in secrets, each with its version.
            _ if self.hints.is_version || role == Role::Type => None,
            None if self.hints.is_cookie && is_session_cookie(key) => Some(Secrecy::Certain),
            None => self
                .secret
                .filter(|&inherited| inherited == Secrecy::Certain || self.is_note),
            own => own,
        };
        Self {
            secret,
            hints,
            is_note: self.is_note || role == Role::Notes,
        }
    }
}
