//! `credentials.json`: the key pair and id with which a relay registers.

use std::fmt::Display;
use std::io;
use std::path::Path;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::protocol::signature::{PublicKey, SecretKey};

#[derive(Debug, thiserror::Error)]
pub(crate) enum CredentialsError {
    #[error("incomplete credentials: give the secret key, the public key and the id")]
    Incomplete,
    #[error("{part}: {reason}")]
    Malformed { part: &'static str, reason: String },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Credentials {
    pub secret_key: SecretKey,
    pub public_key: PublicKey,
    pub id: Uuid,
}

/// Credentials as text, of which any may be missing.
#[derive(Debug, Clone, PartialEq, Default, Deserialize, clap::Args)]
pub(crate) struct CredentialParts {
    /// The relay's secret key
    #[arg(short, long, value_name = "KEY")]
    pub secret_key: Option<String>,
    /// The relay's public key
    #[arg(short, long, value_name = "KEY")]
    pub public_key: Option<String>,
    /// The relay's id
    #[arg(short, long)]
    pub id: Option<String>,
}

impl CredentialParts {
    /// Fills in the parts that `self` lacks from `other`.
    pub fn or(self, other: Self) -> Self {
        Self {
            secret_key: self.secret_key.or(other.secret_key),
            public_key: self.public_key.or(other.public_key),
            id: self.id.or(other.id),
        }
    }

    /// Parses the parts. Returns `None` if none is given, and an error if only some are.
    pub fn complete(&self) -> Result<Option<Credentials>, CredentialsError> {
        match (&self.secret_key, &self.public_key, &self.id) {
            (None, None, None) => Ok(None),
            (Some(secret_key), Some(public_key), Some(id)) => Ok(Some(Credentials {
                secret_key: parse_part("secret_key", secret_key)?,
                public_key: parse_part("public_key", public_key)?,
                id: parse_part("id", id)?,
            })),
            _ => Err(CredentialsError::Incomplete),
        }
    }
}

fn parse_part<T: FromStr<Err: Display>>(
    part: &'static str,
    text: &str,
) -> Result<T, CredentialsError> {
    T::from_str(text.trim()).map_err(|error| CredentialsError::Malformed {
        part,
        reason: error.to_string(),
    })
}

impl Credentials {
    pub const FILE: &str = "credentials.json";

    pub fn generate() -> io::Result<Self> {
        let secret_key = SecretKey::generate()?;
        Ok(Self {
            public_key: secret_key.public_key(),
            secret_key,
            id: Uuid::new_v4(),
        })
    }

    pub fn save(&self, folder: &Path) -> io::Result<()> {
        std::fs::create_dir_all(folder)?;
        let text = format!("{:#}\n", serde_json::json!(self));
        super::write_private(&folder.join(Self::FILE), text.as_bytes())?;
        // The key is about to be registered, so its new name must survive a crash too.
        std::fs::File::open(folder)?.sync_all()
    }
}
