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

#[derive(Deserialize)]
struct Header {
    t: Option<String>,
    a: Option<String>,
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
    /// Whether `signature` is this key's over `body`; with a `window`, also made within it.
    pub fn verify(
        &self,
        body: &[u8],
        signature: &str,
        window: Option<(SystemTime, Duration)>,
    ) -> bool {
        let check = || {
            let (signature, header) = signature.split_once('.')?;
            let signature = Signature::from_slice(&BASE64.decode(signature).ok()?).ok()?;
            let header = BASE64.decode(header).ok()?;
            let Header {
                t: made_at,
                a: algorithm,
            } = serde_json::from_slice(&header).ok()?;
            if let Some((now, max_age)) = window {
                let age = (now + CLOCK_ALLOWANCE)
                    .duration_since(time::parse_zoned(&made_at?)?)
                    .ok()?;
                (age <= max_age + CLOCK_ALLOWANCE).then_some(())?;
            }
            let key = VerifyingKey::from_bytes(&self.0).ok()?;
            let message = message(&header, body);
            match algorithm.as_deref() {
                None | Some("v0") => key.verify_strict(&message, &signature).ok(),
                Some("v1") => key
                    .verify_prehashed_strict(Sha512::new().chain_update(&message), None, &signature)
                    .ok(),
                Some(_) => None,
            }
        };
        check().is_some()
    }
}

impl FromStr for SecretKey {
    type Err = BadKey;

    /// Reads a seed, or a seed followed by its public key.
    fn from_str(text: &str) -> Result<Self, BadKey> {
        let bytes = BASE64.decode(text).map_err(|_| BadKey)?;
        let (seed, public) = bytes.split_first_chunk().ok_or(BadKey)?;
        Some(Self(SigningKey::from_bytes(seed)))
            .filter(|key| public.is_empty() || public == key.public_key().0)
            .ok_or(BadKey)
    }
}

impl FromStr for PublicKey {
    type Err = BadKey;

    fn from_str(text: &str) -> Result<Self, BadKey> {
        BASE64
            .decode(text)
            .ok()
            .and_then(|bytes| bytes.try_into().ok())
            .map(Self)
            .ok_or(BadKey)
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
        let signature = "PmfO9ZuUX37KNrf5vHhZM2takLRSMfzTaMvXTx_GtdKNiuECr1Z04AaglDTFxniTvM4se_O8JRSnHci3PAdLDA.\
                         eyJ0IjoiMjAyNi0xMi0yMVQwMzoyMDo0MC41MzY3MjM4MDZaIn0";
        assert_eq!(
            key.to_string(),
            "A6EHv_POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg"
        );
        assert!(
            key.verify(br#"{"relay_ids":[]}"#, signature, None)
                && !key.verify(b"{}", signature, None)
        );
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
