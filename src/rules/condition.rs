//! Conditions: the tests in filters, sampling rules, throttles and metric rules.

mod parse;
mod release;
mod schema;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;

use ipnet::IpNet;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;

use self::release::Release;
pub(crate) use self::schema::ConditionSchema;
use super::{FieldValue, Fields, Globs};
use crate::pattern::{PathPattern, lowercase};
use crate::protocol::parse_address;

/// A test of an item's [`Fields`], read from and written as JSON.
///
/// An unknown operator is no error: it never holds, and is written back as it came.
///
/// ```
/// use baton::rules::Condition;
/// use serde_json::json;
///
/// let condition: Condition =
///     serde_json::from_value(json!({"op": "glob", "name": "event.release", "value": ["*-beta"]}))?;
/// assert!(condition.matches(&json!({"event": {"release": "2.0-BETA"}})));
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(try_from = "Value")]
pub struct Condition {
    node: Node,
    /// The paths that it reads from the item itself, and not from the elements of a list.
    paths: Vec<Box<str>>,
    has_known_roots: bool,
    is_supported: bool,
    /// The JSON that it was read from.
    source: Box<str>,
}

#[derive(Debug, Clone, PartialEq)]
enum Node {
    Field(Box<str>, Test),
    And(Vec<Node>),
    Or(Vec<Node>),
    Not(Box<Node>),
    Any(Box<str>, Box<Node>),
    All(Box<str>, Box<Node>),
    Unsupported(String),
}

#[derive(Debug, Clone, PartialEq)]
enum Test {
    Absent,
    OneOf {
        values: Vec<Value>,
        ignore_case: bool,
    },
    Ordered {
        value: Value,
        accepts: [Ordering; 2],
    },
    Glob(Globs),
    PathGlob(Vec<PathPattern>),
    Cidr(Vec<IpNet>),
    Release {
        release: Release,
        accepts: [Ordering; 2],
    },
}

/// A cheap sign that a condition may hold: the field at `path`, in lower case, contains `text`.
#[derive(Debug, PartialEq)]
pub(crate) struct Clue<'a> {
    /// The list in whose elements `path` lies, if any.
    pub list: Option<&'a str>,
    pub path: &'a str,
    pub text: String,
}

impl Condition {
    /// Whether the condition holds for `item`.
    pub fn matches(&self, item: &dyn Fields) -> bool {
        self.node.matches(item)
    }

    /// Whether every operator in it is known.
    pub fn is_supported(&self) -> bool {
        self.is_supported
    }

    pub(crate) fn paths(&self) -> impl Iterator<Item = &str> {
        self.paths.iter().map(|path| &**path)
    }

    /// Returns whether Baton knows what each path starts from. A newer Sentry may know more.
    pub(crate) fn has_known_roots(&self) -> bool {
        self.has_known_roots
    }

    /// Describes the parts that were skipped on reading.
    pub(crate) fn faults(&self) -> Vec<String> {
        let mut faults = Vec::new();
        self.node.visit(&mut |node| match node {
            Node::Unsupported(reason) => faults.push(reason.clone()),
            Node::Field(_, Test::Glob(globs)) => {
                faults.extend(globs.rejected().iter().map(ToString::to_string))
            }
            _ => {}
        });
        faults
    }

    /// Clues of which at least one is true whenever the condition holds, if there are such.
    pub(crate) fn clues(&self) -> Option<Vec<Clue<'_>>> {
        self.node.clues(None)
    }
}

fn has_known_root(path: &str) -> bool {
    let root = path.split('.').next().unwrap_or_default();
    path == "envelope.client_ip"
        || matches!(root, "event" | "span" | "log" | "trace_metric" | "trace")
}

impl Serialize for Condition {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serde_json::from_str::<Value>(&self.source)
            .map_err(serde::ser::Error::custom)?
            .serialize(serializer)
    }
}

impl Node {
    fn matches(&self, item: &dyn Fields) -> bool {
        match self {
            Self::Field(path, test) => item
                .get(path)
                .map_or(*test == Test::Absent, |field| test.holds(&field)),
            Self::And(nodes) => nodes.iter().all(|node| node.matches(item)),
            Self::Or(nodes) => nodes.iter().any(|node| node.matches(item)),
            Self::Not(node) => !node.matches(item),
            Self::Any(path, node) => {
                item.any_element(path, &mut |element| node.matches(element)) == Some(true)
            }
            Self::All(path, node) => {
                item.any_element(path, &mut |element| !node.matches(element)) == Some(false)
            }
            Self::Unsupported(_) => false,
        }
    }

    fn is_supported(&self) -> bool {
        let mut is_supported = true;
        self.visit(&mut |node| is_supported &= !matches!(node, Self::Unsupported(_)));
        is_supported
    }

    fn collect_paths(&self, paths: &mut Vec<Box<str>>) {
        match self {
            Self::Field(path, _) | Self::Any(path, _) | Self::All(path, _) => {
                paths.push(path.clone())
            }
            Self::And(nodes) | Self::Or(nodes) => {
                for node in nodes {
                    node.collect_paths(paths);
                }
            }
            Self::Not(node) => node.collect_paths(paths),
            Self::Unsupported(_) => {}
        }
    }

    fn visit(&self, visitor: &mut dyn FnMut(&Self)) {
        visitor(self);
        match self {
            Self::And(nodes) | Self::Or(nodes) => {
                for node in nodes {
                    node.visit(visitor);
                }
            }
            Self::Not(node) | Self::Any(_, node) | Self::All(_, node) => node.visit(visitor),
            Self::Field(..) | Self::Unsupported(_) => {}
        }
    }

    fn clues<'a>(&'a self, list: Option<&'a str>) -> Option<Vec<Clue<'a>>> {
        let clue = |path, text: &str| {
            (!text.is_empty()).then(|| Clue {
                list,
                path,
                text: lowercase(text).into(),
            })
        };
        match self {
            Self::Field(path, Test::Glob(globs)) => globs
                .iter()
                .map(|glob| clue(path, glob.required_literal()?))
                .collect(),
            // Case folding makes `ss` equal `ß`, which lower-casing does not; so `ignoreCase` gives no clue.
            Self::Field(
                path,
                Test::OneOf {
                    values,
                    ignore_case: false,
                },
            ) => values
                .iter()
                .map(|value| clue(path, value.as_str()?))
                .collect(),
            Self::And(nodes) => nodes
                .iter()
                .filter_map(|node| node.clues(list))
                .max_by_key(|clues| clues.iter().map(|clue| clue.text.len()).min()),
            Self::Or(nodes) => Some(
                nodes
                    .iter()
                    .map(|node| node.clues(list))
                    .collect::<Option<Vec<_>>>()?
                    .into_iter()
                    .flatten()
                    .collect(),
            ),
            Self::Any(path, node) if list.is_none() => node.clues(Some(path)),
            _ => None,
        }
    }
}

impl Test {
    fn holds(&self, field: &FieldValue<'_>) -> bool {
        match (self, field) {
            (
                Self::OneOf {
                    values,
                    ignore_case,
                },
                _,
            ) => values
                .iter()
                .any(|value| equals(field, value, *ignore_case)),
            (Self::Ordered { value, accepts }, _) => {
                compare(field, value).is_some_and(|order| accepts.contains(&order))
            }
            (Self::Release { release, accepts }, FieldValue::Str(text)) => {
                let order = Release::parse(text).and_then(|own| own.compare(release));
                order.is_some_and(|order| accepts.contains(&order))
            }
            (Self::Glob(globs), FieldValue::Str(text)) => globs.is_match(text),
            (Self::PathGlob(patterns), FieldValue::Str(path)) => {
                patterns.iter().any(|pattern| pattern.is_match(path))
            }
            (Self::Cidr(networks), FieldValue::Str(text)) => parse_address(text)
                .is_some_and(|address| networks.iter().any(|network| network.contains(&address))),
            _ => false,
        }
    }
}

fn equals(field: &FieldValue<'_>, value: &Value, ignore_case: bool) -> bool {
    // Through upper case and back, which folds `ß` and `ς` too.
    let folded = |text: &str| {
        text.chars()
            .flat_map(char::to_uppercase)
            .flat_map(char::to_lowercase)
            .collect::<String>()
    };
    match (field, value) {
        (FieldValue::Str(a), Value::String(b)) if !ignore_case => a == b,
        (FieldValue::Str(a), Value::String(b)) if a.is_ascii() && b.is_ascii() => {
            a.eq_ignore_ascii_case(b)
        }
        (FieldValue::Str(a), Value::String(b)) => folded(a) == folded(b),
        (FieldValue::Id(a), Value::String(b)) => a.eq_ignore_ascii_case(b),
        (FieldValue::Bool(a), Value::Bool(b)) => a == b,
        _ => compare(field, value) == Some(Ordering::Equal),
    }
}

fn compare(field: &FieldValue<'_>, value: &Value) -> Option<Ordering> {
    match (field, FieldValue::of_tree(value)?) {
        (FieldValue::Str(a), FieldValue::Str(b)) => Some(a.cmp(&b)),
        (FieldValue::Integer(a), FieldValue::Integer(b)) => Some(a.cmp(&b)),
        (a, b) => a.as_f64()?.partial_cmp(&b.as_f64()?),
    }
}
