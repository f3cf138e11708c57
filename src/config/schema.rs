//! The JSON Schema of `config.yml`, for editors.

use std::borrow::Cow;

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Value, json};

use super::units::{Millis, Seconds, Size};
use super::{Config, KnownRelay, Network, Secret, UpstreamUrl};
use crate::protocol::ProjectKey;
use crate::protocol::auth::Dsn;
use crate::protocol::encoding::Encoding;

/// Gives a schema to types that are read by code of their own.
macro_rules! schemas {
    ($($type:ty => $schema:tt,)*) => {$(
        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                stringify!($type).into()
            }

            fn inline_schema() -> bool {
                true
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    )*};
}

schemas! {
    Size => {"type": "integer", "description": "A number of bytes, or a size such as 1.5GiB."},
    Seconds => {"type": "integer", "description": "A number of seconds, or a time such as 5m."},
    Millis => {"type": "integer", "description": "A number of milliseconds, or a time such as 2s."},
    Secret => {"type": "string"},
    UpstreamUrl => {"type": "string"},
    Network => {"type": "string"},
    Dsn => {"type": "string"},
    ProjectKey => {"type": "string"},
    Encoding => {"enum": ["identity", "gzip", "deflate", "br", "zstd"]},
    KnownRelay => {"type": "object", "properties": {"public_key": {"type": "string"}, "internal": {"type": "boolean"}}},
}

/// Any value may be left empty, or be a reference such as `${PORT}`.
fn allow_references(schema: &mut Schema) {
    if schema.get("pattern").is_some() {
        return;
    }
    if let Some(choices) = schema.remove("enum") {
        schema.insert("anyOf".into(), json!([{"enum": choices, "pattern": ""}, {"type": ["string", "boolean"], "pattern": "^\\$\\{.+\\}$"}]));
        schema.remove("type");
    }
    let mut types = match schema.get("type") {
        Some(Value::Array(types)) => types.clone(),
        Some(only) => vec![only.clone()],
        None => return,
    };
    for also in ["string", "null"].map(Value::from) {
        if !types.contains(&also) {
            types.push(also);
        }
    }
    schema.insert("type".into(), types.into());
}

pub(crate) fn schema() -> Value {
    let settings =
        SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true);
    let generator = settings
        .with_transform(RecursiveTransform(allow_references))
        .into_generator();
    generator.into_root_schema_for::<Config>().to_value()
}
