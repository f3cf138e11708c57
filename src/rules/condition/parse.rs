//! Reads a condition from JSON.

use std::cmp::Ordering::{Equal, Greater, Less};

use serde_json::Value;

use super::{Condition, Node, Test};
use crate::pattern::PathPattern;
use crate::rules::builtin::parse_network;

impl TryFrom<Value> for Condition {
    type Error = String;

    fn try_from(json: Value) -> Result<Self, String> {
        Ok(Self {
            node: node(&json)?,
            source: json.to_string().into(),
        })
    }
}

fn node(json: &Value) -> Result<Node, String> {
    let op = json["op"]
        .as_str()
        .ok_or("a condition must be an object with an `op`")?;
    let needs = |key, what| format!("`{op}` needs `{key}` to be {what}");
    let name = || {
        json["name"]
            .as_str()
            .map(Box::<str>::from)
            .ok_or_else(|| needs("name", "a field path"))
    };
    let value = || json.get("value").ok_or_else(|| needs("value", "given"));
    let inner = || {
        if json["inner"].is_object() {
            node(&json["inner"]).map(Box::new)
        } else {
            Err(needs("inner", "one condition"))
        }
    };
    let inners = || {
        json["inner"]
            .as_array()
            .ok_or_else(|| needs("inner", "a list"))?
            .iter()
            .map(node)
            .collect::<Result<_, _>>()
    };
    let strings = || {
        let list = json["value"]
            .as_array()
            .and_then(|list| list.iter().map(Value::as_str).collect::<Option<Vec<_>>>());
        list.ok_or_else(|| needs("value", "a list of strings"))
    };
    let ignore_case = || match json
        .get("options")
        .map(|options| options.as_object().map(|o| o.get("ignoreCase")))
    {
        None | Some(Some(None)) => Ok(false),
        Some(Some(Some(&Value::Bool(ignore_case)))) => Ok(ignore_case),
        _ => Err(needs("options", "like {\"ignoreCase\": true}")),
    };
    let ordered = |accepts| {
        value().map(|value| Test::Ordered {
            value: value.clone(),
            accepts,
        })
    };

    let test = match op {
        "and" => return inners().map(Node::And),
        "or" => return inners().map(Node::Or),
        "not" => return inner().map(Node::Not),
        "any" => return Ok(Node::Any(name()?, inner()?)),
        "all" => return Ok(Node::All(name()?, inner()?)),
        "eq" => match (value()?, ignore_case()?) {
            (Value::Null, _) => Test::Absent,
            (Value::Array(list), ignore_case) => Test::OneOf {
                values: list
                    .iter()
                    .filter(|value| !value.is_boolean())
                    .cloned()
                    .collect(),
                ignore_case,
            },
            (value, ignore_case) => Test::OneOf {
                values: vec![value.clone()],
                ignore_case,
            },
        },
        "gt" => ordered([Greater, Greater])?,
        "gte" => ordered([Greater, Equal])?,
        "lt" => ordered([Less, Less])?,
        "lte" => ordered([Less, Equal])?,
        "glob" => Test::Glob(strings()?.into_iter().collect()),
        "pathGlob" => {
            let compile = if ignore_case()? {
                PathPattern::case_insensitive
            } else {
                PathPattern::new
            };
            match strings()?.into_iter().map(compile).collect() {
                Ok(patterns) => Test::PathGlob(patterns),
                Err(error) => return Ok(Node::Unsupported(error.to_string())),
            }
        }
        "cidr" => match strings()?
            .into_iter()
            .map(|text| parse_network(text).ok_or(text))
            .collect()
        {
            Ok(networks) => Test::Cidr(networks),
            Err(text) => {
                return Ok(Node::Unsupported(format!(
                    "{text:?} is no address or network"
                )));
            }
        },
        _ => return Ok(Node::Unsupported(format!("unknown operator {op:?}"))),
    };
    Ok(match name()? {
        path if &*path == "event.exceptions" && test != Test::Absent => Node::Any(
            "event.exception.values".into(),
            Box::new(Node::Field("value".into(), test)),
        ),
        path => Node::Field(path, test),
    })
}
