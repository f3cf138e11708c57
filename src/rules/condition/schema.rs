//! Describes conditions to editors. They are parsed by hand, so no type has their shape.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};

/// Stands in for [`Condition`](super::Condition), whose public interface is to name no schemars.
pub(crate) struct ConditionSchema;

impl JsonSchema for ConditionSchema {
    fn schema_name() -> Cow<'static, str> {
        "Condition".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let condition = generator.subschema_for::<Self>();
        json_schema!({
            "type": "object",
            "description": "A test of an item's fields.",
            "required": ["op"],
            "additionalProperties": false,
            "properties": {
                "op": {"enum": ["eq", "gt", "gte", "lt", "lte", "glob", "pathGlob", "cidr", "release", "and", "or", "not", "any", "all"]},
                "name": {"type": "string", "format": "field-path"},
                "value": {},
                "comparator": {"enum": ["eq", "gt", "gte", "lt", "lte"]},
                "options": {"type": "object", "additionalProperties": false, "properties": {"ignoreCase": {"type": "boolean"}}},
                "inner": {"anyOf": [condition, {"type": "array", "items": condition}]}
            }
        })
    }
}
