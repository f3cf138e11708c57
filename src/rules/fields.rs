//! What a condition can read of an item.

use std::borrow::Cow;

/// An item, as conditions see it.
pub trait Fields {
    /// The value at a path such as `event.release`; `None` if it is missing or `null`.
    fn get(&self, path: &str) -> Option<FieldValue<'_>>;

    /// Whether `test` holds for some element of the list at `path`; `None` if there is no list.
    fn any_element(&self, path: &str, test: &mut dyn FnMut(&dyn Fields) -> bool) -> Option<bool> {
        let _ = (path, test);
        None
    }
}

/// The value of a field.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum FieldValue<'a> {
    /// Text.
    Str(Cow<'a, str>),
    /// True or false.
    Bool(bool),
    /// A whole number.
    Integer(i128),
    /// Any other number.
    Float(f64),
    /// The hex digits of an identifier. It equals them in either case, and has no order.
    Id(String),
    /// An array or object, which is present but equals nothing.
    Container,
}

impl<'a> FieldValue<'a> {
    pub(crate) fn as_str(&self) -> Option<&str> {
        match self {
            Self::Str(text) => Some(text),
            _ => None,
        }
    }

    pub(crate) fn as_f64(&self) -> Option<f64> {
        match *self {
            Self::Integer(number) => Some(number as f64),
            Self::Float(number) => Some(number),
            _ => None,
        }
    }

    pub(crate) fn text(text: impl Into<Cow<'a, str>>) -> Self {
        Self::Str(text.into())
    }

    pub(crate) fn of_tree(value: &'a serde_json::Value) -> Option<Self> {
        use serde_json::Value;
        Some(match value {
            Value::Null => return None,
            Value::Bool(value) => Self::Bool(*value),
            Value::Number(n) => n
                .as_i128()
                .map(Self::Integer)
                .or_else(|| n.as_f64().map(Self::Float))?,
            Value::String(text) => Self::text(text),
            Value::Array(_) | Value::Object(_) => Self::Container,
        })
    }
}

/// Each dot descends into an object, so the tree holds the root too: `{"event": {…}}`.
impl Fields for serde_json::Value {
    fn get(&self, path: &str) -> Option<FieldValue<'_>> {
        FieldValue::of_tree(descend(self, path)?)
    }

    fn any_element(&self, path: &str, test: &mut dyn FnMut(&dyn Fields) -> bool) -> Option<bool> {
        Some(
            descend(self, path)?
                .as_array()?
                .iter()
                .any(|element| !element.is_null() && test(element)),
        )
    }
}

fn descend<'a>(tree: &'a serde_json::Value, path: &str) -> Option<&'a serde_json::Value> {
    path.split_terminator('.')
        .try_fold(tree, |value, key| value.as_object()?.get(key))
}
