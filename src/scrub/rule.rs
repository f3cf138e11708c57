//! Rules: what to find, and what to put in its place. Resolves ids, built-in and custom.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Write;
use std::sync::Arc;

use foldhash::HashMap;
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;

use super::config::{PiiConfig, Redaction, RuleSpec};
use super::detect::{Detector, Expression, Finder};
use super::error::{Problem, ScrubConfigError};

pub(super) const FILTERED: &str = "[Filtered]";
const MAX_NESTING: usize = 32;

#[derive(Debug, Clone)]
pub(super) struct Rule {
    /// The name that remarks carry.
    pub label: Arc<str>,
    pub finder: Finder,
    pub method: Method,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Method {
    Remove,
    Replace(String),
    Mask,
    Hash,
    /// A method that Baton does not know: the match is cut out without a remark.
    Unknown,
}

impl Method {
    /// `None` where the config names no method.
    fn of(redaction: &Redaction) -> Option<Self> {
        Some(match redaction.method.as_deref()? {
            "default" => return None,
            "remove" => Self::Remove,
            "replace" => Self::Replace(redaction.text.clone().unwrap_or(FILTERED.into())),
            "mask" => Self::Mask,
            "hash" => Self::Hash,
            _ => Self::Unknown,
        })
    }
}

/// HMAC-SHA1 with an empty key, in upper-case hex: what Sentry writes, so that hashes agree.
pub(super) fn hash(bytes: &[u8]) -> String {
    let digest = <Hmac<Sha1> as KeyInit>::new(&Default::default())
        .chain_update(bytes)
        .finalize()
        .into_bytes();
    digest.iter().fold(String::new(), |mut hex, byte| {
        let _ = write!(hex, "{byte:02X}");
        hex
    })
}

#[derive(Debug, Clone)]
enum Definition {
    Leaf(Finder, Method),
    /// With `hides`, members take the group's name, and its method if it has one.
    Group {
        members: Vec<String>,
        hides: bool,
        method: Option<Method>,
    },
}

/// Name, detector, the method of the bare name, the text of `:replace`, and whether `:filter` exists.
const BUILT_IN: [(&str, &str, &str, &str, bool); 14] = [
    ("anything", "anything", "replace", FILTERED, true),
    ("bearer", "bearer", "replace", "Bearer [token]", true),
    ("creditcard", "creditcard", "replace", "[creditcard]", true),
    ("email", "email", "replace", "[email]", false),
    ("iban", "iban", "replace", "[iban]", true),
    ("imei", "imei", "replace", "[imei]", false),
    ("ip", "ip", "replace", "[ip]", false),
    ("mac", "mac", "mask", "[mac]", false),
    ("password", "password", "remove", "[password]", true),
    ("pemkey", "pemkey", "replace", "[pemkey]", true),
    ("urlauth", "url_auth", "replace", "[auth]", false),
    ("userpath", "userpath", "replace", "[user]", false),
    ("usssn", "us_ssn", "mask", "[us-ssn]", true),
    ("uuid", "uuid", "mask", "[uuid]", false),
];

fn built_in(id: &str) -> Option<Definition> {
    let group = |ids: &str, hides| Definition::Group {
        members: ids.split(' ').map(String::from).collect(),
        hides,
        method: None,
    };
    match id {
        "@common" => {
            return Some(group(
                "@bearer @creditcard @email @iban @ip @password @pemkey @urlauth @userpath @usssn",
                false,
            ));
        }
        "@common:filter" => {
            let members = "@bearer:filter @creditcard:filter @iban:filter @password:filter @pemkey:filter \
                           @urlauth:legacy @usssn:filter";
            return Some(group(members, false));
        }
        "@urlauth:legacy" => {
            return Some(Definition::Leaf(
                Finder::Known(Detector::UrlPassword),
                Method::Replace(FILTERED.into()),
            ));
        }
        _ => {}
    }
    let (name, suffix) = id
        .strip_prefix('@')
        .map(|id| id.split_once(':').unwrap_or((id, "")))?;
    let &(_, detector, bare, text, has_filter) = BUILT_IN.iter().find(|row| row.0 == name)?;
    let method = match suffix {
        "" => return Some(group(&format!("@{name}:{bare}"), true)),
        "replace" => Method::Replace(text.into()),
        "filter" if has_filter => Method::Replace(FILTERED.into()),
        "mask" if name != "imei" => Method::Mask,
        "hash" | "mask" => Method::Hash,
        "remove" => Method::Remove,
        _ => return None,
    };
    Some(Definition::Leaf(Finder::named(detector)?, method))
}

/// Who wrote a pass's rules.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RuleSource {
    /// They are written out in `piiConfig`.
    PiiConfig,
    /// They are what `datascrubbingSettings` stand for.
    Settings,
}

/// The custom rules of one config, by id. A rule whose pattern does not compile has `None`.
pub(super) struct Catalogue(HashMap<String, Option<Definition>>);

/// A group that lends its name to its members, and its method if it has one.
#[derive(Clone)]
struct Cover {
    label: String,
    method: Option<Method>,
}

impl Catalogue {
    /// Compiles the rules. One that is only skipped is added to `skipped`.
    pub fn new(
        config: &PiiConfig,
        source: RuleSource,
        skipped: &mut Vec<ScrubConfigError>,
    ) -> Result<Self, ScrubConfigError> {
        let size_limit = match source {
            RuleSource::PiiConfig => 256 << 10,
            // Sensitive fields are plain words. A long list must not be skipped for its size.
            RuleSource::Settings => 16 << 20,
        };
        let mut rules = HashMap::default();
        for (id, spec) in &config.rules {
            if Method::of(&spec.redaction) == Some(Method::Unknown) {
                let method = spec.redaction.method.clone().unwrap_or_default();
                skipped.push(ScrubConfigError::of_rule(
                    id,
                    Problem::UnknownMethod(method),
                ));
            }
            let definition = match define(spec, size_limit) {
                Ok(definition) => Some(definition),
                Err(problem @ Problem::Pattern(_)) => {
                    skipped.push(ScrubConfigError::of_rule(id, problem));
                    None
                }
                Err(problem) => return Err(ScrubConfigError::of_rule(id, problem)),
            };
            rules.insert(id.clone(), definition);
        }
        Ok(Self(rules))
    }

    fn suggest(&self, id: &str) -> String {
        let suffixes = ["", ":replace", ":mask", ":hash", ":remove", ":filter"];
        let names = BUILT_IN
            .iter()
            .map(|row| row.0)
            .chain(["common"])
            .flat_map(|name| suffixes.map(|suffix| format!("@{name}{suffix}")));
        let known: Vec<_> = names
            .filter(|name| built_in(name).is_some())
            .chain(self.0.keys().cloned())
            .collect();
        crate::spelling::suggestion(id, known.iter().map(String::as_str))
    }

    /// Flattens an application's list into rules, in the order of their final ids.
    pub fn resolve(&self, ids: &[String], skipped: &mut Vec<ScrubConfigError>) -> Vec<Rule> {
        let mut rules = BTreeMap::new();
        let mut seen = HashSet::new();
        // Each entry is an id, how deep it lies, and the group that hides it.
        let mut pending: Vec<(String, usize, Option<Cover>)> =
            ids.iter().rev().map(|id| (id.clone(), 0, None)).collect();

        while let Some((id, depth, cover)) = pending.pop() {
            if !seen.insert(id.clone()) {
                continue;
            }
            let definition = match self.0.get(&id) {
                Some(None) => continue,
                Some(Some(custom)) => Some(custom.clone()),
                None => built_in(&id),
            };
            match definition {
                None => {
                    let hint = self.suggest(&id);
                    skipped.push(ScrubConfigError::of_rule(&id, Problem::NoSuchRule { hint }));
                }
                Some(Definition::Leaf(finder, own_method)) => {
                    let cover = cover.unwrap_or(Cover {
                        label: id.clone(),
                        method: None,
                    });
                    let rule = Rule {
                        label: cover.label.into(),
                        finder,
                        method: cover.method.unwrap_or(own_method),
                    };
                    rules.insert(id, rule);
                }
                Some(Definition::Group { .. }) if depth == MAX_NESTING => {
                    skipped.push(ScrubConfigError::of_rule(
                        &id,
                        Problem::TooDeep(MAX_NESTING),
                    ));
                }
                Some(Definition::Group {
                    members,
                    hides,
                    method,
                }) => {
                    let cover = match cover {
                        Some(outer) if hides => Some(Cover {
                            label: outer.label,
                            method: outer.method.or(method),
                        }),
                        None if hides => Some(Cover { label: id, method }),
                        unchanged => unchanged,
                    };
                    for member in members.into_iter().rev() {
                        pending.push((member, depth + 1, cover.clone()));
                    }
                }
            }
        }
        rules.into_values().collect()
    }
}

fn define(spec: &RuleSpec, size_limit: usize) -> Result<Definition, Problem> {
    let missing = |key| Problem::MissingKey {
        rule_type: spec.rule_type.clone(),
        key,
    };
    let method = Method::of(&spec.redaction);
    let group = |members| Definition::Group {
        members,
        hides: spec.hide_inner,
        method: method.clone(),
    };
    let compile =
        |pattern: &str, groups| Expression::custom(pattern, groups, size_limit).map(Arc::new);

    let finder = match spec.rule_type.as_str() {
        "multiple" => {
            let members = spec.rules.clone().ok_or_else(|| missing("rules"))?;
            return Ok(group(members));
        }
        "alias" => {
            let member = spec.rule.clone().ok_or_else(|| missing("rule"))?;
            return Ok(group(vec![member]));
        }
        "pattern" => {
            let pattern = spec.pattern.as_ref().ok_or_else(|| missing("pattern"))?;
            let groups = spec.replace_groups.clone().unwrap_or(vec![0]);
            Finder::Pattern(compile(pattern, groups)?)
        }
        "redact_pair" | "redactPair" => {
            let pattern = spec
                .key_pattern
                .as_ref()
                .ok_or_else(|| missing("keyPattern"))?;
            Finder::Pair(compile(pattern, vec![0])?)
        }
        name => Finder::named(name).ok_or_else(|| Problem::UnknownRuleType(name.to_owned()))?,
    };
    Ok(Definition::Leaf(finder, method.unwrap_or(Method::Remove)))
}
