//! The `redact` section of a rule file.

use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Redactor;
use super::replace::Replacement;

/// A shorter key could be guessed, and with it every pseudonym.
const MIN_KEY_BYTES: usize = 32;

/// A kind of thing that redaction finds.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Detector {
    Secret,
    Email,
    Iban,
    Card,
    Ssn,
    Phone,
    Ip,
}

impl Detector {
    pub const ALL: [Self; 7] = [
        Self::Secret,
        Self::Email,
        Self::Iban,
        Self::Card,
        Self::Ssn,
        Self::Phone,
        Self::Ip,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Secret => "secret",
            Self::Email => "email",
            Self::Iban => "iban",
            Self::Card => "card",
            Self::Ssn => "ssn",
            Self::Phone => "phone",
            Self::Ip => "ip",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct DetectorSet(u8);

impl DetectorSet {
    pub const ALL: Self = Self(u8::MAX);

    pub fn has(self, detector: Detector) -> bool {
        self.0 & 1 << detector as u8 != 0
    }

    /// Returns the set with no other detector than this one.
    pub fn only(self, detector: Detector) -> Self {
        Self(self.0 & 1 << detector as u8)
    }
}

/// Removes personal data and secrets from every item, by what they look like.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct RedactConfig {
    /// `all`, or some of: email, ip, card, iban, ssn, phone and secret.
    #[serde(default)]
    find: Wanted,
    #[serde(default)]
    replace_with: ReplaceWith,
    /// The file in the config folder that holds the key for pseudonyms.
    key_file: Option<PathBuf>,
    /// The paths to spare, such as `user.email`.
    #[serde(default)]
    except: Vec<String>,
    #[serde(default)]
    unreadable: Unreadable,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected `all`, or a list of detectors")]
enum Wanted {
    /// One name, or several with commas between them.
    Text(String),
    List(Vec<String>),
}

impl Default for Wanted {
    fn default() -> Self {
        Self::Text("all".to_owned())
    }
}

#[derive(Debug, Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum ReplaceWith {
    #[default]
    Label,
    Pseudonym,
}

/// What becomes of images, archives, dumps, and of what does not parse.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Unreadable {
    #[default]
    Drop,
    Pass,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum RedactConfigError {
    #[error(
        "there is no detector `{name}`{hint}; they are email, ip, card, iban, ssn, phone and secret"
    )]
    UnknownDetector { name: String, hint: String },
    #[error("the list is empty; write `all`, or name a detector")]
    NoDetector,
    #[error("pseudonyms need `keyFile`; make one with `openssl rand -hex 32 > pseudonym.key`")]
    NoKey,
    #[error("cannot read the key {path}: {source}")]
    KeyUnreadable {
        path: PathBuf,
        source: std::io::Error,
    },
    #[error(
        "the key {0} is shorter than {MIN_KEY_BYTES} bytes; make one with `openssl rand -hex 32`"
    )]
    KeyTooShort(PathBuf),
    #[error("an empty path would spare everything")]
    EmptyException,
}

impl RedactConfigError {
    /// Returns the key of the section that is wrong.
    pub fn key(&self) -> &'static str {
        match self {
            Self::UnknownDetector { .. } | Self::NoDetector => "find",
            Self::NoKey => "replaceWith",
            Self::KeyUnreadable { .. } | Self::KeyTooShort(_) => "keyFile",
            Self::EmptyException => "except",
        }
    }
}

impl RedactConfig {
    /// `folder` is the config folder.
    pub fn compile(&self, folder: &Path) -> Result<Redactor, RedactConfigError> {
        let replacement = match self.replace_with {
            ReplaceWith::Label => Replacement::Label,
            ReplaceWith::Pseudonym => Replacement::pseudonyms(&self.read_key(folder)?),
        };
        Ok(Redactor {
            detectors: self.detectors()?,
            replacement,
            exceptions: Exceptions::new(&self.except)?,
            unreadable: self.unreadable,
        })
    }

    fn detectors(&self) -> Result<DetectorSet, RedactConfigError> {
        let names: Vec<&str> = match &self.find {
            Wanted::Text(text) => text.split(',').map(str::trim).collect(),
            Wanted::List(names) => names.iter().map(String::as_str).collect(),
        };
        let mut set = DetectorSet(0);
        for name in names {
            match Detector::ALL
                .into_iter()
                .find(|detector| detector.name() == name)
            {
                Some(detector) => set.0 |= DetectorSet::ALL.only(detector).0,
                None if name == "all" => set = DetectorSet::ALL,
                None => {
                    let hint = crate::spelling::suggestion(name, Detector::ALL.map(Detector::name));
                    return Err(RedactConfigError::UnknownDetector {
                        name: name.to_owned(),
                        hint,
                    });
                }
            }
        }
        if set.0 == 0 {
            Err(RedactConfigError::NoDetector)
        } else {
            Ok(set)
        }
    }

    /// White space around the key is no part of it, so that an editor's last line break changes nothing.
    fn read_key(&self, folder: &Path) -> Result<Vec<u8>, RedactConfigError> {
        let path = folder.join(self.key_file.as_ref().ok_or(RedactConfigError::NoKey)?);
        match std::fs::read(&path) {
            Ok(bytes) if bytes.trim_ascii().len() >= MIN_KEY_BYTES => {
                Ok(bytes.trim_ascii().to_vec())
            }
            Ok(_) => Err(RedactConfigError::KeyTooShort(path)),
            Err(source) => Err(RedactConfigError::KeyUnreadable { path, source }),
        }
    }
}

/// The paths that are spared, each as the names between its dots.
#[derive(Debug, Default)]
pub(super) struct Exceptions(Vec<Vec<String>>);

fn is_index(name: &str) -> bool {
    name.bytes().all(|byte| byte.is_ascii_digit())
}

impl Exceptions {
    fn new(paths: &[String]) -> Result<Self, RedactConfigError> {
        let mut exceptions = Vec::new();
        for path in paths {
            let names: Vec<_> = path
                .split('.')
                .filter(|name| !is_index(name))
                .map(String::from)
                .collect();
            if names.is_empty() {
                return Err(RedactConfigError::EmptyException);
            }
            exceptions.push(names);
        }
        Ok(Self(exceptions))
    }

    /// Returns whether `path` lies at or below an exception. A key may hold dots itself.
    pub fn spare(&self, path: &super::Path<'_>) -> bool {
        let starts_with = |path: &super::Path<'_>, wanted: &[String]| {
            let mut names = path
                .iter()
                .flat_map(|key| key.split('.'))
                .filter(|name| !is_index(name));
            wanted.iter().all(|wanted| {
                names
                    .next()
                    .is_some_and(|name| wanted == "*" || wanted.eq_ignore_ascii_case(name))
            })
        };
        // The entries of a container may be named without the list that holds them.
        let in_entry = path
            .split_first()
            .filter(|(first, _)| *first == "items")
            .map(|(_, rest)| rest);
        self.0.iter().any(|wanted| {
            starts_with(path, wanted) || in_entry.is_some_and(|path| starts_with(path, wanted))
        })
    }
}
