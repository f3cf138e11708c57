//! Ed25519 keys, and the signatures with which relays prove who they are.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use ed25519_dalek::{Digest, Sha512, Signature, Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};

use super::time;

/// How far ahead a signer's clock may run.
const CLOCK_ALLOWANCE: Duration = Duration::from_secs(15);

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("not an Ed25519 key in URL-safe base64")]
pub(crate) struct BadKey;

#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct SecretKey(SigningKey);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct PublicKey([u8; 32]);

/// The JSON that follows the dot in a signature. It is signed along with the body.
#[derive(Deserialize)]
struct Header {
    #[serde(rename = "t")]
    signed_at: Option<String>,
    #[serde(rename = "a")]
    algorithm: Option<String>,
}

impl Header {
    /// Returns whether the signature was made at most `max_age` before `now`.
    fn is_recent(&self, now: SystemTime, max_age: Duration) -> bool {
        let Some(signed_at) = self.signed_at.as_deref().and_then(time::parse_zoned) else {
            return false;
        };
        let age = (now + CLOCK_ALLOWANCE).duration_since(signed_at);
        age.is_ok_and(|age| age <= max_age + CLOCK_ALLOWANCE)
    }
}

/// Decodes `<signature>.<header>` into the signature and the bytes of the header.
fn decode_signature(text: &str) -> Option<(Signature, Vec<u8>)> {
    let (signature, header) = text.split_once('.')?;
    let signature = BASE64.decode(signature).ok()?;
    let signature = Signature::from_slice(&signature).ok()?;
    Some((signature, BASE64.decode(header).ok()?))
}

fn message(header: &[u8], body: &[u8]) -> Vec<u8> {
    [header, &[0], body].concat()
}

impl SecretKey {
    pub fn generate() -> std::io::Result<Self> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(|error| std::io::Error::other(error.to_string()))?;
        Ok(Self(SigningKey::from_bytes(&seed)))
    }

    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    pub fn sign(&self, body: &[u8], now: SystemTime) -> String {
        let header = format!(r#"{{"t":"{}"}}"#, time::format(now));
        let signature = self.0.sign(&message(header.as_bytes(), body));
        format!(
            "{}.{}",
            BASE64.encode(signature.to_bytes()),
            BASE64.encode(header)
        )
    }
}

impl PublicKey {
    /// Returns whether this key made `signature` over `body`. If `window` gives the current time
    /// and a maximum age, the signature must also be that recent.
    pub fn verify(
        &self,
        body: &[u8],
        signature: &str,
        window: Option<(SystemTime, Duration)>,
    ) -> bool {
        let Some((signature, header_bytes)) = decode_signature(signature) else {
            return false;
        };
        let Ok(header) = serde_json::from_slice::<Header>(&header_bytes) else {
            return false;
        };
        if let Some((now, max_age)) = window
            && !header.is_recent(now, max_age)
        {
            return false;
        }
        let Ok(key) = VerifyingKey::from_bytes(&self.0) else {
            return false;
        };
        let message = message(&header_bytes, body);
        match header.algorithm.as_deref() {
            None | Some("v0") => key.verify_strict(&message, &signature).is_ok(),
            Some("v1") => {
                let digest = Sha512::new().chain_update(&message);
                key.verify_prehashed_strict(digest, None, &signature)
                    .is_ok()
            }
            Some(_) => false,
        }
    }
}

impl FromStr for SecretKey {
    type Err = BadKey;

    /// Reads a seed, or a seed followed by its public key.
    fn from_str(text: &str) -> Result<Self, BadKey> {
        let bytes = BASE64.decode(text).map_err(|_| BadKey)?;
        let (seed, public) = bytes.split_first_chunk().ok_or(BadKey)?;
        let key = Self(SigningKey::from_bytes(seed));
        if !public.is_empty() && public != key.public_key().0 {
            return Err(BadKey);
        }
        Ok(key)
    }
}

impl FromStr for PublicKey {
    type Err = BadKey;

    fn from_str(text: &str) -> Result<Self, BadKey> {
        let bytes = BASE64.decode(text).map_err(|_| BadKey)?;
        bytes.try_into().map(Self).map_err(|_| BadKey)
    }
}

macro_rules! as_text {
    ($key:ident, $bytes:expr) => {
        impl TryFrom<String> for $key {
            type Error = BadKey;

            fn try_from(text: String) -> Result<Self, BadKey> {
                text.parse()
            }
        }

        impl From<$key> for String {
            fn from(key: $key) -> Self {
                BASE64.encode($bytes(key))
            }
        }
    };
}

as_text!(SecretKey, |key: SecretKey| key.0.to_bytes());
as_text!(PublicKey, |key: PublicKey| key.0);

impl fmt::Display for PublicKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&String::from(*self))
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("SecretKey(hidden)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn verifies_what_openssl_signed() {
        let key = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8"
            .parse::<SecretKey>()
            .unwrap()
            .public_key();
        let signature = concat!(
            "PmfO9ZuUX37KNrf5vHhZM2takLRSMfzTaMvXTx_GtdKNiuECr1Z04AaglDTFxniTvM4se_O8JRSn",
            "Hci3PAdLDA.eyJ0IjoiMjAyNi0xMi0yMVQwMzoyMDo0MC41MzY3MjM4MDZaIn0",
        );
        assert_eq!(
            key.to_string(),
            "A6EHv_POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg"
        );
        assert!(key.verify(br#"{"relay_ids":[]}"#, signature, None));
        assert!(!key.verify(b"{}", signature, None));
    }

    #[test]
    fn a_signature_is_good_within_its_window() {
        let key = SecretKey::generate().unwrap();
        let at = |seconds| time::from_seconds(1000.0 + seconds);
        let signature = key.sign(b"", at(0.0));
        let is_good = |now| {
            key.public_key()
                .verify(b"", &signature, Some((at(now), Duration::from_secs(300))))
        };
        assert_eq!(
            [-16.0, -15.0, 300.0, 301.0].map(is_good),
            [false, true, true, false]
        );
    }
}
