//! `credentials.json`: the key pair and id with which a relay registers.

use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::protocol::signature::{PublicKey, SecretKey};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Credentials {
    pub secret_key: SecretKey,
    pub public_key: PublicKey,
    pub id: Uuid,
}

/// Credentials as text, of which any may be missing.
#[derive(Debug, Clone, Default, Deserialize, clap::Args)]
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
    /// Each part of `self`, or else that of `other`.
    pub fn or(self, other: Self) -> Self {
        Self {
            secret_key: self.secret_key.or(other.secret_key),
            public_key: self.public_key.or(other.public_key),
            id: self.id.or(other.id),
        }
    }

    pub fn complete(&self) -> Result<Option<Credentials>, String> {
        let (secret_key, public_key, id) = match self {
            Self {
                secret_key: None,
                public_key: None,
                id: None,
            } => return Ok(None),
            Self {
                secret_key: Some(secret),
                public_key: Some(public),
                id: Some(id),
            } => (secret, public, id),
            _ => {
                return Err(
                    "incomplete credentials: give the secret key, the public key and the id".into(),
                );
            }
        };
        let credentials = Credentials {
            secret_key: secret_key
                .trim()
                .parse()
                .map_err(|error| format!("secret_key: {error}"))?,
            public_key: public_key
                .trim()
                .parse()
                .map_err(|error| format!("public_key: {error}"))?,
            id: id.trim().parse().map_err(|error| format!("id: {error}"))?,
        };
        Ok(Some(credentials))
    }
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
        super::write_private(
            &folder.join(Self::FILE),
            format!("{:#}\n", serde_json::json!(self)).as_bytes(),
        )?;
        // The key is about to be registered, so its new name must survive a crash too.
        std::fs::File::open(folder)?.sync_all()
    }
}
