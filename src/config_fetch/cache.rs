//! The last known configs and registration, kept beside the queue for a restart during an outage.
//!
//! Each file is `{"format": 1, "upstream": …, "value": …}`. One that cannot be read, is newer, or
//! came from another upstream is passed over: it only means that the config is fetched first.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::intake::Intake;
use crate::ledger::log_rate_limited;
use crate::policy::{Global, Project};

const FORMAT: u32 = 1;
pub(super) const GLOBAL: &str = "global";
pub(super) const REGISTRATION: &str = "registration";

/// A name, and the JSON text to store under it; `None` removes the name.
pub(super) type Change = (String, Option<String>);

#[derive(Clone)]
pub(crate) struct Cache {
    /// `None` if nothing may be kept on disk.
    folder: Option<PathBuf>,
    upstream: String,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    upstream: String,
    value: Box<RawValue>,
}

impl Cache {
    pub fn new(queue_folder: Option<&Path>, upstream: &url::Url) -> Self {
        Self {
            folder: queue_folder.map(|folder| folder.join("configs")),
            upstream: upstream.to_string(),
        }
    }

    /// Each name with its JSON.
    pub fn entries(&self) -> Vec<(String, Box<RawValue>)> {
        let files = self
            .folder
            .iter()
            .filter_map(|folder| std::fs::read_dir(folder).ok())
            .flatten()
            .flatten();
        let read = |file: std::fs::DirEntry| {
            let name = file.file_name().to_str()?.strip_suffix(".json")?.to_owned();
            let stored: Stored = serde_json::from_slice(&std::fs::read(file.path()).ok()?).ok()?;
            (stored.format == FORMAT && stored.upstream == self.upstream)
                .then_some((name, stored.value))
        };
        files.filter_map(read).collect()
    }

    pub fn restore_configs(&self, policies: &crate::policy::Policies) {
        for (name, value) in self.entries() {
            match name.parse() {
                Ok(key) if let Ok(project) = Project::compile(value.get()) => {
                    policies.set_project(key, Some(Arc::new(project)), None)
                }
                Err(_)
                    if name == GLOBAL
                        && let Ok(source) = serde_json::from_str(value.get()) =>
                {
                    policies.set_global(Global::compile(source))
                }
                _ => {}
            }
        }
    }

    /// Restores the configs, and counts as registered if these credentials last were.
    pub fn restore(&self, intake: &Intake) {
        self.restore_configs(&intake.policies);
        let stored = self.folder.as_ref().and_then(|folder| {
            std::fs::read(folder.join(REGISTRATION).with_extension("json")).ok()
        });
        let stored = stored.and_then(|bytes| serde_json::from_slice::<Stored>(&bytes).ok());
        if stored.is_some_and(|stored| {
            stored.upstream == self.upstream
                && stored.value.get() == super::registration::identity(&intake.upstream)
        }) {
            intake.upstream.is_registered.send_replace(true);
        }
    }

    pub(super) async fn update(&self, changes: Vec<Change>) {
        let (Some(folder), upstream) = (
            self.folder.clone().filter(|_| !changes.is_empty()),
            self.upstream.clone(),
        ) else {
            return;
        };
        let apply = move |(name, text): Change| -> std::io::Result<()> {
            let path = folder.join(name).with_extension("json");
            let Some(text) = text else {
                return if path.exists() {
                    std::fs::remove_file(path)
                } else {
                    Ok(())
                };
            };
            let content = serde_json::to_vec(&Stored {
                format: FORMAT,
                upstream: upstream.clone(),
                value: RawValue::from_string(text)?,
            })?;
            if std::fs::read(&path).is_ok_and(|old| old == content) {
                return Ok(());
            }
            std::fs::create_dir_all(&folder)
                .and_then(|()| crate::config::write_private(&path, &content))
        };
        if let Err(error) =
            crate::intake::blocking(move || changes.into_iter().try_for_each(apply)).await
        {
            log_rate_limited!(
                warn,
                "cannot keep configs on disk for the next start: {error}"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Policies;

    #[test]
    fn format_1_stays_readable_and_is_tied_to_its_upstream() {
        let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/queue-v1");
        for (upstream, want) in [
            ("https://sentry.example/", Some(42)),
            ("https://other.example/", None),
        ] {
            let policies = Policies::new(true, None);
            Cache::new(Some(&fixture), &upstream.parse().unwrap()).restore_configs(&policies);
            assert_eq!(
                policies
                    .held("a".repeat(32).parse().unwrap())
                    .and_then(|project| project.scoping.project_id),
                want
            );
        }
    }
}
