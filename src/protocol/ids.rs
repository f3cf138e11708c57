//! Keys and identifiers.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use uuid::Uuid;

/// The public key of a DSN: 32 printable ASCII characters.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct ProjectKey([u8; 32]);

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a DSN key has exactly 32 characters")]
pub(crate) struct BadKey;

impl ProjectKey {
    /// Stands in where a record has no key that can be read.
    pub const NONE: Self = Self([b'0'; 32]);

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, BadKey> {
        // What passes here goes into headers, URLs and file names unquoted.
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
        let key: [u8; 32] = bytes.try_into().map_err(|_| BadKey)?;
        if !key.iter().all(is_plain) {
            return Err(BadKey);
        }
        Ok(Self(key))
    }
}

impl FromStr for ProjectKey {
    type Err = BadKey;

    /// Also reads a key that is written as a UUID with dashes, as some backends show it.
    fn from_str(text: &str) -> Result<Self, BadKey> {
        Self::from_bytes(text.as_bytes()).or_else(|_| {
            let uuid = parse_uuid(text).ok_or(BadKey)?;
            Self::from_bytes(uuid.simple().to_string().as_bytes())
        })
    }
}

impl fmt::Display for ProjectKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.as_str())
    }
}

impl fmt::Debug for ProjectKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl Serialize for ProjectKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for ProjectKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(de::Error::custom)
    }
}

/// Reads an event or trace id, with or without dashes.
pub(crate) fn parse_uuid(text: &str) -> Option<Uuid> {
    Uuid::try_parse(text).ok()
}

/// Returns a version 4 id without a system call. It is unique, but not fit to be a secret.
pub(crate) fn random_uuid() -> Uuid {
    uuid::Builder::from_random_bytes(fastrand::u128(..).to_le_bytes()).into_uuid()
}

/// Reads 16 hex digits that are not all zero.
pub(crate) fn parse_span_id(text: &str) -> Option<u64> {
    // `from_str_radix` would accept a leading plus sign.
    if text.len() != 16 || text.starts_with('+') {
        return None;
    }
    u64::from_str_radix(text, 16).ok().filter(|&id| id != 0)
}
