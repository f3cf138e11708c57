//! Reads a condition from JSON.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use serde_json::Value;

use super::release::Release;
use super::{Condition, Node, Test};
use crate::pattern::PathPattern;
use crate::rules::builtin::parse_network;

#[derive(Debug, thiserror::Error)]
enum ParseError {
    #[error("a condition must be an object with an `op`")]
    NoOperator,
    #[error("`{operator}` needs `{key}` to be {expected}")]
    Needs {
        operator: String,
        key: &'static str,
        expected: &'static str,
    },
}

impl TryFrom<Value> for Condition {
    type Error = String;

    fn try_from(json: Value) -> Result<Self, String> {
        let node = node(&json).map_err(|error| error.to_string())?;
        let mut paths = Vec::new();
        node.collect_paths(&mut paths);
        Ok(Self {
            is_supported: node.is_supported(),
            node,
            has_known_roots: paths.iter().all(|path| super::has_known_root(path)),
            paths,
            source: json.to_string().into(),
        })
    }
}

/// The members of one condition.
struct Operands<'a> {
    operator: &'a str,
    json: &'a Value,
}

impl<'a> Operands<'a> {
    fn needs(&self, key: &'static str, expected: &'static str) -> ParseError {
        ParseError::Needs {
            operator: self.operator.to_owned(),
            key,
            expected,
        }
    }

    fn name(&self) -> Result<Box<str>, ParseError> {
        let name = self.json["name"].as_str();
        name.map(Box::from)
            .ok_or_else(|| self.needs("name", "a field path"))
    }

    fn value(&self) -> Result<&'a Value, ParseError> {
        self.json
            .get("value")
            .ok_or_else(|| self.needs("value", "given"))
    }

    fn strings(&self) -> Result<Vec<&'a str>, ParseError> {
        let list = self.json["value"].as_array();
        let strings = list.and_then(|list| list.iter().map(Value::as_str).collect());
        strings.ok_or_else(|| self.needs("value", "a list of strings"))
    }

    fn inner(&self) -> Result<Box<Node>, ParseError> {
        if !self.json["inner"].is_object() {
            return Err(self.needs("inner", "one condition"));
        }
        node(&self.json["inner"]).map(Box::new)
    }

    fn inner_list(&self) -> Result<Vec<Node>, ParseError> {
        let list = self.json["inner"].as_array();
        list.ok_or_else(|| self.needs("inner", "a list"))?
            .iter()
            .map(node)
            .collect()
    }

    fn ignores_case(&self) -> Result<bool, ParseError> {
        let Some(options) = self.json.get("options") else {
            return Ok(false);
        };
        match options.as_object().map(|options| options.get("ignoreCase")) {
            Some(None) => Ok(false),
            Some(Some(&Value::Bool(ignores_case))) => Ok(ignores_case),
            _ => Err(self.needs("options", "like {\"ignoreCase\": true}")),
        }
    }

    fn field(&self, test: Test) -> Result<Node, ParseError> {
        let path = self.name()?;
        if &*path == "event.exceptions" && test != Test::Absent {
            let value = Node::Field("value".into(), test);
            return Ok(Node::Any("event.exception.values".into(), Box::new(value)));
        }
        Ok(Node::Field(path, test))
    }

    fn equality(&self) -> Result<Node, ParseError> {
        let value = self.value()?;
        let ignore_case = self.ignores_case()?;
        let values = match value {
            Value::Null => return self.field(Test::Absent),
            Value::Array(list) => list
                .iter()
                .filter(|value| !value.is_boolean())
                .cloned()
                .collect(),
            value => vec![value.clone()],
        };
        self.field(Test::OneOf {
            values,
            ignore_case,
        })
    }

    fn path_globs(&self) -> Result<Node, ParseError> {
        let compile = if self.ignores_case()? {
            PathPattern::case_insensitive
        } else {
            PathPattern::new
        };
        match self.strings()?.into_iter().map(compile).collect() {
            Ok(patterns) => self.field(Test::PathGlob(patterns)),
            Err(error) => Ok(Node::Unsupported(error.to_string())),
        }
    }

    fn networks(&self) -> Result<Node, ParseError> {
        let parse = |text| parse_network(text).ok_or(text);
        match self.strings()?.into_iter().map(parse).collect() {
            Ok(networks) => self.field(Test::Cidr(networks)),
            Err(text) => Ok(Node::Unsupported(format!(
                "{text:?} is no address or network"
            ))),
        }
    }

    /// A comparison that Baton cannot read is no error, so that it costs only its own rule.
    fn release(&self) -> Result<Node, ParseError> {
        let Some(accepts) = self.json["comparator"].as_str().and_then(accepted_orders) else {
            let problem = self.needs("comparator", "one of eq, gt, gte, lt and lte");
            return Ok(Node::Unsupported(problem.to_string()));
        };
        let Some(release) = self.json["value"].as_str().and_then(Release::parse) else {
            let problem = self.needs("value", "a version in quotes, like \"1.2.0\"");
            return Ok(Node::Unsupported(problem.to_string()));
        };
        self.field(Test::Release { release, accepts })
    }
}

fn accepted_orders(comparator: &str) -> Option<[Ordering; 2]> {
    match comparator {
        "eq" => Some([Equal, Equal]),
        "gt" => Some([Greater, Greater]),
        "gte" => Some([Greater, Equal]),
        "lt" => Some([Less, Less]),
        "lte" => Some([Less, Equal]),
        _ => None,
    }
}

fn node(json: &Value) -> Result<Node, ParseError> {
    let operator = json["op"].as_str().ok_or(ParseError::NoOperator)?;
    let operands = Operands { operator, json };
    match operator {
        "and" => operands.inner_list().map(Node::And),
        "or" => operands.inner_list().map(Node::Or),
        "not" => operands.inner().map(Node::Not),
        "any" => Ok(Node::Any(operands.name()?, operands.inner()?)),
        "all" => Ok(Node::All(operands.name()?, operands.inner()?)),
        "eq" => operands.equality(),
        "glob" => operands.field(Test::Glob(operands.strings()?.into_iter().collect())),
        "pathGlob" => operands.path_globs(),
        "cidr" => operands.networks(),
        "release" => operands.release(),
        _ if let Some(accepts) = accepted_orders(operator) => {
            let value = operands.value()?.clone();
            operands.field(Test::Ordered { value, accepts })
        }
        _ => Ok(Node::Unsupported(format!("unknown operator {operator:?}"))),
    }
}
