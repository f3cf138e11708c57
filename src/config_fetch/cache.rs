//! The last known configs and registration, kept beside the queue for a restart during an outage.
//!
//! Each file is `{"format": 1, "upstream": …, "value": …}`. One that cannot be read, is newer, or
//! came from another upstream is passed over: it only means that the config is fetched first.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::blocking;
use crate::log_limit::log_rate_limited;
use crate::policy::{Global, Policies, Project};

const FORMAT: u32 = 1;
pub(super) const GLOBAL: &str = "global";
pub(super) const REGISTRATION: &str = "registration";

/// A name, and the JSON text to store under it; `None` removes the name.
pub(super) type Change = (String, Option<String>);

#[derive(Clone)]
pub(crate) struct Cache {
    /// `None` if nothing may be kept on disk.
    folder: Option<PathBuf>,
    /// What is stored holds for the upstream that this names at the time.
    config: crate::config::LiveConfig,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    upstream: String,
    value: Box<RawValue>,
}

impl Cache {
    pub fn new(queue_folder: Option<&Path>, config: crate::config::LiveConfig) -> Self {
        Self {
            folder: queue_folder.map(|folder| folder.join("configs")),
            config,
        }
    }

    fn upstream(&self) -> String {
        self.config.get().relay.upstream.0.to_string()
    }

    /// Returns the JSON that is stored under `name`.
    pub(super) fn get(&self, name: &str) -> Option<Box<RawValue>> {
        let path = self.folder.as_ref()?.join(name).with_extension("json");
        let stored: Stored = serde_json::from_slice(&std::fs::read(path).ok()?).ok()?;
        (stored.format == FORMAT && stored.upstream == self.upstream()).then_some(stored.value)
    }

    fn names(&self) -> Vec<String> {
        let Some(Ok(files)) = self.folder.as_ref().map(std::fs::read_dir) else {
            return Vec::new();
        };
        let name_of = |file: std::fs::DirEntry| {
            Some(file.file_name().to_str()?.strip_suffix(".json")?.to_owned())
        };
        files.flatten().filter_map(name_of).collect()
    }

    pub fn restore_configs(&self, policies: &Policies) {
        if let Some(text) = self.get(GLOBAL)
            && let Ok(source) = serde_json::from_str(text.get())
        {
            policies.set_global(Global::compile(source));
        }
        for name in self.names() {
            if let Ok(key) = name.parse()
                && let Some(text) = self.get(&name)
                && let Ok(project) = Project::compile(text.get())
            {
                policies.set_project(key, Some(Arc::new(project)), None);
            }
        }
    }

    pub(super) async fn update(&self, changes: Vec<Change>) {
        if changes.is_empty() {
            return;
        }
        let cache = self.clone();
        let applied = blocking::spawn(move || {
            changes
                .into_iter()
                .try_for_each(|change| cache.apply(change))
        });
        if let Err(error) = applied.await {
            log_rate_limited!(
                warn,
                "cannot keep configs on disk for the next start: {error}"
            );
        }
    }

    fn apply(&self, (name, text): Change) -> std::io::Result<()> {
        let Some(folder) = &self.folder else {
            return Ok(());
        };
        let path = folder.join(name).with_extension("json");
        let Some(text) = text else {
            return if path.exists() {
                std::fs::remove_file(path)
            } else {
                Ok(())
            };
        };
        let stored = Stored {
            format: FORMAT,
            upstream: self.upstream(),
            value: RawValue::from_string(text)?,
        };
        let content = serde_json::to_vec(&stored)?;
        if std::fs::read(&path).is_ok_and(|old| old == content) {
            return Ok(());
        }
        std::fs::create_dir_all(folder)?;
        crate::config::write_private(&path, &content)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_stays_readable_and_is_tied_to_its_upstream() {
        let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/queue-v1");
        for (upstream, want) in [
            ("https://sentry.example/", Some(42)),
            ("https://other.example/", None),
        ] {
            let policies = Policies::new(true, None);
            Cache::new(
                Some(&fixture),
                crate::config::LiveConfig::new(
                    serde_json::from_value(serde_json::json!({"relay": {"upstream": upstream}}))
                        .unwrap(),
                ),
            )
            .restore_configs(&policies);
            assert_eq!(
                policies
                    .held("a".repeat(32).parse().unwrap())
                    .and_then(|project| project.scoping.project_id),
                want
            );
        }
    }
}
