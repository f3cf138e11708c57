//! `baton credentials`.

use anyhow::{Context, anyhow, ensure};

use super::{Folder, ask, confirm, say};
use crate::config::text::TextFile;
use crate::config::{CredentialParts, Credentials};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Make a new key pair and id
    Generate {
        /// Replace existing credentials
        #[arg(long)]
        overwrite: bool,
        /// Print them as JSON, and write nothing
        #[arg(long)]
        stdout: bool,
    },
    /// Print the id and the public key
    Show,
    /// Replace parts of the credentials; the id may be `random`
    Set(CredentialParts),
    /// Delete the credentials
    Remove {
        /// Do not ask
        #[arg(long)]
        yes: bool,
    },
}

impl Command {
    pub fn run(self, folder: &Folder) -> anyhow::Result<()> {
        let path = folder.path().join(Credentials::FILE);
        let save = |credentials: Credentials| {
            credentials
                .save(&folder.path())
                .with_context(|| path.display().to_string())
                .and_then(|()| show(&credentials))
        };
        match self {
            Self::Generate { stdout: true, .. } => {
                say!("{}", serde_json::json!(Credentials::generate()?))
            }
            Self::Generate { overwrite, .. } => {
                ensure!(
                    overwrite || !path.exists(),
                    "{} exists; `--overwrite` replaces it",
                    path.display()
                );
                save(Credentials::generate()?)?;
            }
            Self::Show => {
                let configured = if folder.path().join("config.yml").exists() || !path.exists() {
                    folder.load()?.credentials
                } else {
                    None
                };
                let stored = || stored(&path)?.complete().map_err(|error| anyhow!(error));
                show(
                    &configured
                        .map_or_else(stored, |own| Ok(Some(own)))?
                        .context(
                            "there are no credentials; `baton credentials generate` makes them",
                        )?,
                )?;
            }
            Self::Set(mut parts) => {
                parts.id = parts.id.map(|id| {
                    if id == "random" {
                        uuid::Uuid::new_v4().to_string()
                    } else {
                        id
                    }
                });
                let mut parts = parts.or(stored(&path)?);
                for (name, part) in [
                    ("Secret key", &mut parts.secret_key),
                    ("Public key", &mut parts.public_key),
                    ("Id", &mut parts.id),
                ] {
                    *part = Some(part.take().map_or_else(|| ask(name, ""), Ok)?);
                }
                parts
                    .complete()
                    .map_err(|error| anyhow!(error))?
                    .map(save)
                    .transpose()?;
            }
            Self::Remove { yes } => {
                confirm("Delete the credentials?", yes)?;
                std::fs::remove_file(&path).with_context(|| path.display().to_string())?;
            }
        }
        Ok(())
    }
}

fn stored(path: &std::path::Path) -> anyhow::Result<CredentialParts> {
    Ok(if path.exists() {
        serde_json::from_value(TextFile::read(path)?.value)?
    } else {
        CredentialParts::default()
    })
}

pub(super) fn show(credentials: &Credentials) -> anyhow::Result<()> {
    say!("Credentials:");
    say!("  relay id: {}", credentials.id);
    say!("  public key: {}", credentials.public_key);
    Ok(())
}
