//! Rule files and static project configs in the config folder: read at start, and when they change.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use tokio::signal::unix::Signal;

use crate::blocking;
use crate::config::text::{FileError, TextFile};
use crate::config::{LiveConfig, Mode, Setup};
use crate::pattern::PathPattern;
use crate::policy::local::{LocalRules, RuleFile};
use crate::policy::{Global, Policies, Project};

/// What changes when a file is written or replaced: its inode, size and time.
type Stamp = (u64, u64, i64, i64);

const MAX_DEPTH: usize = 12;
const MAX_FILES: usize = 50_000;

fn pattern(text: &str) -> PathPattern {
    PathPattern::case_insensitive(text).expect("the built-in path patterns compile")
}

static RULES: LazyLock<PathPattern> = LazyLock::new(|| pattern("rules/**/*.{yml|yaml|json}"));
/// Example cases for `baton test`, which live beside the rules.
static CASES: LazyLock<PathPattern> = LazyLock::new(|| pattern("rules/**/*.test.{yml|yaml|json}"));
static PROJECTS: LazyLock<PathPattern> = LazyLock::new(|| pattern("projects/*.json"));

#[derive(Debug, Clone)]
pub(crate) struct Files {
    folder: PathBuf,
    mode: Mode,
    scrubs_by_default: bool,
}

/// All that the files say, compiled.
pub(crate) struct Loaded {
    pub rules: LocalRules,
    pub projects: Option<Vec<Arc<Project>>>,
    global: Option<Global>,
}

impl Loaded {
    pub fn install(self, policies: &Policies) {
        policies.set_local(self.rules);
        if let Some(projects) = self.projects {
            policies.set_projects(projects, Instant::now());
        }
        if let Some(global) = self.global {
            policies.set_global(global);
        }
    }
}

impl Files {
    pub fn of(setup: &Setup) -> Self {
        Self {
            folder: setup.folder.clone(),
            mode: setup.config.relay.mode,
            scrubs_by_default: setup.scrubs_by_default(),
        }
    }

    /// The paths below `directory`, sorted. Hidden names are passed over, which takes care of editors'
    /// backups and of the folders behind a Kubernetes ConfigMap's links.
    fn list(
        &self,
        directory: &str,
        depth: usize,
        found: &mut Vec<String>,
    ) -> Result<(), FileError> {
        let path = self.folder.join(directory);
        let error = |problem: String| FileError {
            file: path.clone(),
            line: None,
            key: String::new(),
            problem,
        };
        let entries = match std::fs::read_dir(&path) {
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => return Ok(()),
            entries => entries.map_err(|cause| error(cause.to_string()))?,
        };
        let mut names: Vec<_> = entries
            .flatten()
            .map(|entry| entry.file_name().to_string_lossy().into_owned())
            .collect();
        names.sort();
        for name in names
            .iter()
            .filter(|name| !name.starts_with(['.', '#', '~']))
            .map(|name| format!("{directory}/{name}"))
        {
            match self.folder.join(&name).is_dir() {
                _ if depth == MAX_DEPTH || found.len() == MAX_FILES => {
                    return Err(error(
                        "too deep or too many files; is there a loop of links?".into(),
                    ));
                }
                true => self.list(&name, depth + 1, found)?,
                false => found.push(name),
            }
        }
        Ok(())
    }

    fn matching(&self, pattern: &PathPattern) -> Result<Vec<String>, FileError> {
        let mut found = Vec::new();
        self.list(pattern.common_root_dir(), 0, &mut found)?;
        found.retain(|name| pattern.is_match(name));
        Ok(found)
    }

    pub fn test_cases(&self) -> Result<Vec<PathBuf>, FileError> {
        Ok(self
            .matching(&CASES)?
            .iter()
            .map(|name| self.folder.join(name))
            .collect())
    }

    /// Fails if any file has a fault, so that the rules swap in as one or not at all.
    pub fn load(&self) -> Result<Loaded, FileError> {
        let mut files = Vec::from_iter(self.scrubs_by_default.then(RuleFile::default_scrubbing));
        for name in self
            .matching(&RULES)?
            .iter()
            .filter(|name| !CASES.is_match(name))
        {
            let file = TextFile::read(&self.folder.join(name))?;
            files.push(
                RuleFile::compile(name, &file.value)
                    .map_err(|fault| file.error(&fault.key, fault.problem))?,
            );
        }
        let projects = (self.mode == Mode::Static).then(|| {
            self.matching(&PROJECTS)?
                .iter()
                .map(|name| read_project(&self.folder.join(name)))
                .collect()
        });
        let global = (self.mode != Mode::Managed)
            .then(|| read_global(&self.folder.join("global_config.json")));
        Ok(Loaded {
            rules: LocalRules::new(files),
            projects: projects.transpose()?,
            global: global.transpose()?,
        })
    }

    /// Changes whenever a file does.
    fn fingerprint(&self) -> Vec<(String, Option<Stamp>)> {
        let names = [&*RULES, &*PROJECTS]
            .into_iter()
            .flat_map(|pattern| self.matching(pattern).unwrap_or_default());
        let stamp = |name: &str| {
            std::fs::metadata(self.folder.join(name))
                .ok()
                .map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
        };
        names
            .chain(["global_config.json".to_owned()])
            .map(|name| (name.clone(), stamp(&name)))
            .collect()
    }

    /// Loads the files now, and returns the task that reloads them on a change or on `hangup`.
    pub fn follow(
        self,
        config: LiveConfig,
        policies: Arc<Policies>,
        mut hangup: Signal,
    ) -> Result<impl Future<Output = ()>, FileError> {
        let mut seen = self.fingerprint();
        self.load()?.install(&policies);
        Ok(async move {
            let interval = config
                .get()
                .cache
                .file_interval
                .get()
                .max(Duration::from_secs(1));
            loop {
                let is_asked = tokio::time::timeout(interval, hangup.recv()).await.is_ok();
                let files = self.clone();
                let before = seen.clone();
                let reload = move || {
                    let now = files.fingerprint();
                    (is_asked || now != before).then_some(())?;
                    // A file that is being written in place is empty or cut short for a moment.
                    std::thread::sleep(Duration::from_millis(200));
                    Some((files.load(), files.fingerprint())).filter(|(_, after)| *after == now)
                };
                let Some((loaded, fingerprint)) = blocking::spawn(reload).await else {
                    continue;
                };
                seen = fingerprint;
                match loaded {
                    Ok(loaded) => {
                        tracing::info!(files = loaded.rules.files.len(), "reloaded the rules");
                        loaded.install(&policies);
                    }
                    Err(error) => tracing::error!(
                        "the rules stay as they were: {}",
                        error.to_string().replace(char::is_control, " ")
                    ),
                }
            }
        })
    }
}

fn read_project(path: &Path) -> Result<Arc<Project>, FileError> {
    let mut file = TextFile::read(path)?;
    let id_in_name = path
        .file_stem()
        .and_then(|stem| stem.to_str()?.parse::<u64>().ok());
    if let Some(project) = file.value.as_object_mut() {
        project.entry("projectId").or_insert(id_in_name.into());
    }
    let project =
        Project::compile(&file.value.to_string()).map_err(|problem| file.error(&[], problem))?;
    let missing = project
        .scoping
        .project_id
        .is_none()
        .then(|| "name the file `<project id>.json`, or set `projectId`".to_owned());
    project
        .faults
        .first()
        .cloned()
        .or(missing)
        .map_or(Ok(Arc::new(project)), |problem| {
            Err(file.error(&[], problem))
        })
}

fn read_global(path: &Path) -> Result<Global, FileError> {
    if !path.exists() {
        return Ok(Global::default());
    }
    let file = TextFile::read(path)?;
    let global = Global::compile(file.value.clone());
    global
        .faults
        .first()
        .cloned()
        .map_or(Ok(global), |problem| Err(file.error(&[], problem)))
}
