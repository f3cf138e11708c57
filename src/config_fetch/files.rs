//! Rule files and static project configs in the config folder.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::{Instant, SystemTime};

use crate::config::text::{FileError, TextFile};
use crate::config::{Mode, Setup};
use crate::pattern::PathPattern;
use crate::policy::local::{LocalRules, RuleFile, advice};
use crate::policy::{Global, Policies, Project};

/// What changes when a file is written or replaced: its inode, size and time.
type Stamp = (u64, u64, i64, i64);

/// Changes whenever a file does.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Fingerprint(Vec<(String, Option<Stamp>)>);

const MAX_DEPTH: usize = 12;
const GLOBAL_FILE: &str = "global_config.json";
/// Finding the line of each takes a pass over the file.
const MAX_WARNINGS_PER_FILE: usize = 50;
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
    /// What loads, but will not do what its author meant.
    pub warnings: Vec<String>,
}

impl Loaded {
    /// Says in one line what is taken out of payloads.
    pub fn describe_scrubbing(&self, mode: Mode) -> String {
        let by_projects = match mode {
            Mode::Managed => Some("each project's settings in Sentry apply"),
            Mode::Static => Some("each project's file applies"),
            Mode::Proxy => None,
        };
        match (self.rules.describe_scrubbing(), by_projects) {
            (Some(local), Some(by_projects)) => format!("scrubbing: {local}; then {by_projects}"),
            (Some(local), None) => format!("scrubbing: {local}"),
            (None, Some(by_projects)) => format!("scrubbing: no rule file scrubs; {by_projects}"),
            (None, None) => "scrubbing: nothing is scrubbed, since no rule file has `redact`, `datascrubbingSettings` or `piiConfig`".to_owned(),
        }
    }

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
            if depth == MAX_DEPTH || found.len() == MAX_FILES {
                return Err(error(
                    "too deep or too many files; is there a loop of links?".into(),
                ));
            }
            if self.folder.join(&name).is_dir() {
                self.list(&name, depth + 1, found)?;
            } else {
                found.push(name);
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
        let mut warnings = self.unread_files();
        for name in self
            .matching(&RULES)?
            .iter()
            .filter(|name| !CASES.is_match(name))
        {
            let file = TextFile::read(&self.folder.join(name))?;
            files.push(
                RuleFile::compile(&self.folder, name, &file.value)
                    .map_err(|fault| file.error(&fault.key, fault.problem))?,
            );
            for slip in advice::advise(&file.value, SystemTime::now())
                .into_iter()
                .take(MAX_WARNINGS_PER_FILE)
            {
                warnings.push(file.error(&slip.key, slip.problem).to_string());
            }
        }
        let projects = (self.mode == Mode::Static).then(|| {
            self.matching(&PROJECTS)?
                .iter()
                .map(|name| read_project(&self.folder.join(name)))
                .collect()
        });
        let global =
            (self.mode != Mode::Managed).then(|| read_global(&self.folder.join(GLOBAL_FILE)));
        Ok(Loaded {
            rules: LocalRules::new(files),
            projects: projects.transpose()?,
            global: global.transpose()?,
            warnings,
        })
    }

    /// Warns of the files that are there, but that this mode does not read.
    fn unread_files(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.mode != Mode::Static && !self.matching(&PROJECTS).unwrap_or_default().is_empty() {
            warnings.push(format!(
                "the files in `{}` are not read, and nothing in them is applied; \
                 only `relay.mode: static` reads them",
                self.folder.join("projects").display()
            ));
        }
        let global = self.folder.join(GLOBAL_FILE);
        if self.mode == Mode::Managed && global.exists() {
            warnings.push(format!(
                "{} is not read; in managed mode the global config comes from the upstream",
                global.display()
            ));
        }
        warnings
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let names = [&*RULES, &*PROJECTS]
            .into_iter()
            .flat_map(|pattern| self.matching(pattern).unwrap_or_default());
        let stamp = |name: &str| {
            std::fs::metadata(self.folder.join(name))
                .ok()
                .map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
        };
        let names = names.chain([GLOBAL_FILE, "config.yml"].map(String::from));
        Fingerprint(names.map(|name| (name.clone(), stamp(&name))).collect())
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
    if let Some(problem) = project.faults.first() {
        return Err(file.error(&[], problem));
    }
    if project.scoping.project_id.is_none() {
        return Err(file.error(&[], "name the file `<project id>.json`, or set `projectId`"));
    }
    Ok(Arc::new(project))
}

fn read_global(path: &Path) -> Result<Global, FileError> {
    if !path.exists() {
        return Ok(Global::default());
    }
    let file = TextFile::read(path)?;
    let global = Global::compile(file.value.clone());
    match global.faults.first() {
        Some(problem) => Err(file.error(&[], problem)),
        None => Ok(global),
    }
}
