//! The fields in which two versions of a payload differ.

use serde::Serialize;
use serde_json::Value;

#[derive(Debug, Clone, PartialEq, Serialize)]
pub(crate) struct Change {
    #[serde(skip)]
    pub(super) item_type: String,
    pub path: String,
    pub before: Value,
    pub after: Value,
}

pub(super) fn between(item_type: &str, before: &str, after: &str) -> Vec<Change> {
    let [before, after] =
        [before, after].map(|text| serde_json::from_str(text).unwrap_or_default());
    let mut changes = Vec::new();
    compare(&before, &after, "", &mut |path, before, after| {
        changes.push(Change {
            item_type: item_type.to_owned(),
            path: path.to_owned(),
            before: before.clone(),
            after: after.clone(),
        });
    });
    changes
}

fn compare(
    before: &Value,
    after: &Value,
    path: &str,
    differs: &mut dyn FnMut(&str, &Value, &Value),
) {
    let below = |name: &str| {
        if path.is_empty() {
            name.to_owned()
        } else {
            format!("{path}.{name}")
        }
    };
    match (before, after) {
        _ if before == after => {}
        (Value::Object(old), Value::Object(new)) => {
            let names = old
                .keys()
                .chain(new.keys().filter(|name| !old.contains_key(*name)));
            for name in names {
                compare(&before[name], &after[name], &below(name), differs);
            }
        }
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            for (index, pair) in old.iter().zip(new).enumerate() {
                match (pair.0.as_array().map(Vec::as_slice), pair.1.get(0)) {
                    (Some([Value::String(name), value]), Some(same)) if same == name => {
                        compare(value, &pair.1[1], &below(name), differs)
                    }
                    _ => compare(pair.0, pair.1, &below(&index.to_string()), differs),
                }
            }
        }
        _ => differs(path, before, after),
    }
}
