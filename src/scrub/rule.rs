//! Rules: what to find, and what to put in its place. Resolves ids, built-in and custom.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Write;
use std::sync::Arc;

use foldhash::HashMap;
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;

use super::config::{PiiConfig, Redaction, RuleSpec};
use super::detect::{Detector, Finder};

pub(super) const FILTERED: &str = "[Filtered]";
const MAX_NESTING: usize = 32;

#[derive(Debug, Clone)]
pub(super) struct Rule {
    /// The name that remarks carry.
    pub label: String,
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

/// The custom rules of one config, by id; `None` for one whose pattern does not compile.
pub(super) struct Catalogue(HashMap<String, Option<Definition>>);

impl Catalogue {
    pub fn new(
        config: &PiiConfig,
        is_from_settings: bool,
        faults: &mut Vec<String>,
    ) -> Result<Self, String> {
        // Sensitive fields are plain words, and a long list of them must not be skipped for its size.
        let size_limit = if is_from_settings {
            16 << 20
        } else {
            256 << 10
        };
        let mut rules = HashMap::default();
        for (id, spec) in &config.rules {
            let mut fault = |text: String| faults.push(format!("rule {id:?}: {text}"));
            if Method::of(&spec.redaction) == Some(Method::Unknown) {
                fault(format!(
                    "unknown method {:?}",
                    spec.redaction.method.as_deref().unwrap_or_default()
                ));
            }
            let definition =
                define(spec, size_limit).map_err(|error| format!("rule {id:?}: {error}"))?;
            rules.insert(
                id.clone(),
                definition.map_err(|error| fault(error.to_string())).ok(),
            );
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
    pub fn resolve(&self, ids: &[String], faults: &mut Vec<String>) -> Vec<Rule> {
        let mut rules = BTreeMap::new();
        let mut seen = HashSet::new();
        // Each entry: an id, how deep it lies, and the group that hides it.
        let mut pending: Vec<_> = ids
            .iter()
            .rev()
            .map(|id| (id.clone(), 0usize, None::<(String, Option<Method>)>))
            .collect();
        while let Some((id, depth, cover)) = pending.pop() {
            if !seen.insert(id.clone()) {
                continue;
            }
            match self.0.get(&id).cloned().or_else(|| built_in(&id).map(Some)) {
                None => faults.push(format!("there is no rule {id:?}{}", self.suggest(&id))),
                Some(None) => {}
                Some(Some(Definition::Leaf(finder, own))) => {
                    let (label, method) = cover.unwrap_or((id.clone(), None));
                    rules.insert(
                        id,
                        Rule {
                            label,
                            finder,
                            method: method.unwrap_or(own),
                        },
                    );
                }
                Some(Some(Definition::Group { .. })) if depth == MAX_NESTING => {
                    faults.push(format!("rule {id:?} is nested too deeply"))
                }
                Some(Some(Definition::Group {
                    members,
                    hides,
                    method,
                })) => {
                    let cover = match cover {
                        Some((label, outer)) => Some((label, outer.or(method.filter(|_| hides)))),
                        None => hides.then_some((id, method)),
                    };
                    pending.extend(
                        members
                            .into_iter()
                            .rev()
                            .map(|member| (member, depth + 1, cover.clone())),
                    );
                }
            }
        }
        rules.into_values().collect()
    }
}

/// The outer error spoils the whole config; the inner one only this rule.
fn define(spec: &RuleSpec, size_limit: usize) -> Result<Result<Definition, regex::Error>, String> {
    let needs = |key| format!("the type {:?} needs `{key}`", spec.rule_type);
    let method = Method::of(&spec.redaction);
    let group = |members| {
        Ok(Ok(Definition::Group {
            members,
            hides: spec.hide_inner,
            method: method.clone(),
        }))
    };
    let compile = |pattern: &String, groups| {
        super::detect::Expression::custom(pattern, groups, size_limit).map(Arc::new)
    };
    let finder = match spec.rule_type.as_str() {
        "multiple" => return group(spec.rules.clone().ok_or_else(|| needs("rules"))?),
        "alias" => return group(vec![spec.rule.clone().ok_or_else(|| needs("rule"))?]),
        "pattern" => {
            let groups = spec.replace_groups.clone().unwrap_or(vec![0]);
            compile(
                spec.pattern.as_ref().ok_or_else(|| needs("pattern"))?,
                groups,
            )
            .map(Finder::Pattern)
        }
        "redact_pair" | "redactPair" => compile(
            spec.key_pattern
                .as_ref()
                .ok_or_else(|| needs("keyPattern"))?,
            vec![0],
        )
        .map(Finder::Pair),
        name => Ok(Finder::named(name).ok_or_else(|| format!("unknown type {name:?}"))?),
    };
    Ok(finder.map(|finder| Definition::Leaf(finder, method.unwrap_or(Method::Remove))))
}
