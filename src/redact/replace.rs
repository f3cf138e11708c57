//! What stands in the place of a match: a label, or a pseudonym.

use std::fmt;
use std::net::Ipv6Addr;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::config::Detector;
use super::detect::Match;

/// The domain of pseudonymous e-mail addresses. No mail can ever go to `.invalid`.
pub(super) const PSEUDONYM_DOMAIN: &str = "pseudonym.invalid";
/// The first 32 bits of pseudonymous IP addresses, which lie in the range for private networks.
pub(super) const PSEUDONYM_NETWORK: u128 = 0xfdba_7041;

pub(super) enum Replacement {
    Label,
    Pseudonym(Box<Hmac<Sha256>>),
}

/// The key is never shown.
impl fmt::Debug for Replacement {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Label => "Label",
            Self::Pseudonym(_) => "Pseudonym",
        })
    }
}

impl Replacement {
    pub fn pseudonyms(key: &[u8]) -> Self {
        let mac = Hmac::new_from_slice(key).expect("HMAC takes a key of any length");
        Self::Pseudonym(Box::new(mac))
    }

    /// Returns the first 128 bits of a match's HMAC, unless labels are written.
    fn digest(&self, found: &Match) -> Option<u128> {
        let Self::Pseudonym(mac) = self else {
            return None;
        };
        let digest = Hmac::clone(mac)
            .chain_update(&found.value)
            .finalize()
            .into_bytes();
        digest.first_chunk().copied().map(u128::from_be_bytes)
    }

    fn text_for(&self, found: &Match) -> String {
        let name = found.detector.name();
        let Some(digest) = self.digest(found) else {
            return ["[", name, "]"].concat();
        };
        // Letters alone cannot be taken for a number of any kind when a later hop searches again.
        let letters: String = digest
            .to_be_bytes()
            .iter()
            .map(|byte| char::from(b'a' + byte % 26))
            .collect();
        match found.detector {
            Detector::Email => format!("{letters}@{PSEUDONYM_DOMAIN}"),
            Detector::Ip => Ipv6Addr::from(PSEUDONYM_NETWORK << 96 | digest >> 32).to_string(),
            _ => format!("[{name}:{letters}]"),
        }
    }

    /// Returns the JSON for a match in a field that takes only numbers.
    pub fn number_for(&self, found: &Match) -> String {
        // It has 15 digits, so that JavaScript holds it exactly, and starts as no card does.
        const FIRST: u128 = 900_000_000_000_000;
        const COUNT: u128 = 100_000_000_000_000;
        self.digest(found).map_or("null".to_owned(), |digest| {
            (FIRST + digest % COUNT).to_string()
        })
    }

    /// `matches` must be ascending and apart.
    pub fn apply(&self, text: &str, matches: &[Match]) -> String {
        let mut redacted = String::with_capacity(text.len());
        let mut copied = 0;
        for found in matches {
            redacted.push_str(&text[copied..found.range.start]);
            redacted.push_str(&self.text_for(found));
            copied = found.range.end;
        }
        redacted.push_str(&text[copied..]);
        redacted
    }
}
