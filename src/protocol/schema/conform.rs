//! Brings a payload into its declared shapes.
//!
//! An alias takes its canonical name, a shorthand its full form, and a value of the wrong type is
//! nulled and noted. What already conforms is not touched, and free-form content is not visited.

use super::{Field, Pairs, Schema, Shape, context_schema, tables, text};
use crate::json::{Document, Id, Kind, NewValue, NodeRef};
use crate::protocol::Annotated;

/// Conforms the object `id` to `schema`.
pub(crate) fn conform(payload: &mut Annotated<'_>, id: Id, schema: &'static Schema) {
    let mut next = payload.document.first_child(id);
    while let Some((member, field)) =
        next.and_then(|from| next_in_doubt(payload.document.value(from), schema))
    {
        next = payload.document.next_sibling(member);
        let Some(field) = field else {
            payload.document.remove(member);
            continue;
        };
        if !field.is_alias || adopt_alias(payload, id, member, field) {
            conform_value(payload, member, field.shape);
        }
    }
}

/// Returns the first member, from `from` on, that does not conform by its key and kind alone.
#[inline(always)]
fn next_in_doubt<'s>(from: NodeRef<'_>, schema: &'s Schema) -> Option<(Id, Option<&'s Field>)> {
    let fields = schema.fields();
    for member in from.with_later_siblings() {
        match fields.of(member) {
            Some(field) if field.plain_kinds & member.kind().bit() != 0 => {}
            None if schema.rest.is_some() => {}
            field => return Some((member.id(), field)),
        }
    }
    None
}

/// Gives an alias its canonical name, or removes it if a name of higher rank is there too. Returns
/// whether the member was kept.
fn adopt_alias(payload: &mut Annotated<'_>, object: Id, member: Id, field: &Field) -> bool {
    let object = payload.document.value(object);
    let own = payload.document.value(member).key();
    let is_outranked = field
        .names
        .split('|')
        .take_while(|name| *name != own)
        .any(|name| object.member(name).is_some());
    match field.names.split('|').next() {
        Some(canonical) if !is_outranked => payload.document.rename(member, canonical),
        _ => payload.document.remove(member),
    }
    !is_outranked
}

fn conform_children(payload: &mut Annotated<'_>, id: Id, shape: Shape) {
    if matches!(shape, Shape::Free) {
        return;
    }
    let mut next = payload.document.first_child(id);
    while let Some(child) = next {
        next = payload.document.next_sibling(child);
        conform_value(payload, child, shape);
    }
}

/// Conforms one value. This is inlined, because most values conform by their kind alone.
#[inline]
fn conform_value(payload: &mut Annotated<'_>, id: Id, shape: Shape) {
    if shape.plain_kinds() & payload.document.value(id).kind().bit() == 0 {
        reshape(payload, id, shape);
    }
}

fn reshape(payload: &mut Annotated<'_>, id: Id, shape: Shape) {
    use {Kind as K, Shape as S};
    let value = payload.document.value(id);
    match (shape, value.kind()) {
        (S::Free, _) => {}
        (S::Address, K::String) if value.as_str().is_some_and(|text| is_address(&text)) => {}
        (S::Address, _) => payload.reject(id, "an ip address"),
        (S::Lenient, K::Number | K::Bool) => {
            let text = lenient_text(value);
            payload.document.replace(id, text.as_deref());
        }
        (S::JsonText, _) => {
            let text = compact_json(value);
            payload.document.replace(id, &text);
        }
        (S::TextOrNothing | S::Message, _) => payload.document.remove(id),
        (S::Path, _) => payload.document.replace(id, NewValue::Null),
        (S::Scalar | S::Text | S::Lenient, _) => payload.reject(id, "a string"),
        (S::Map(inner), K::Object) | (S::Array(inner), K::Array) => {
            conform_children(payload, id, *inner)
        }
        (S::Array(_), _) => payload.reject(id, "an array"),
        (S::Schema(schema), _) if std::ptr::eq(schema, &tables::SPAN_DATA) => {
            conform_span_data(payload, id)
        }
        (S::Schema(schema), _) => conform_object(payload, id, schema),
        (S::List(inner), K::Object | K::Array) => conform_list(payload, id, inner),
        (S::Pairs(pairs), _) => conform_pairs(payload, id, pairs),
        (S::Contexts, K::Object) => conform_contexts(payload, id),
        (S::Image, _) => match value.str("type").and_then(|kind| tables::image(&kind)) {
            Some(schema) => conform(payload, id, schema),
            None => payload.reject(id, "a debug image"),
        },
        (S::Attributes, K::Object) => conform_attributes(payload, id),
        (S::LooseAttributes, K::Object) => {}
        (S::Map(_) | S::List(_) | S::Contexts | S::Attributes | S::LooseAttributes, _) => {
            payload.reject(id, "an object")
        }
    }
}

/// Many spans of a transaction have the same data.
fn conform_span_data(payload: &mut Annotated<'_>, id: Id) {
    if !payload
        .conforming
        .contains(payload.document.value(id).twin())
    {
        conform_object(payload, id, &tables::SPAN_DATA);
        // If it had to be changed, it has no twins any more.
        payload
            .conforming
            .insert(payload.document.value(id).twin(), ());
    }
}

fn conform_contexts(payload: &mut Annotated<'_>, id: Id) {
    for context in payload.document.child_ids(id) {
        if let Some(kind) = payload.document.value(context).member("type")
            && kind.as_str().is_none_or(|name| name.is_empty())
        {
            payload.document.remove(kind.id());
        }
        let shape = match context_schema(payload.document.value(context)) {
            Some(schema) => Shape::Schema(schema),
            None => Shape::Map(&Shape::Free),
        };
        conform_value(payload, context, shape);
    }
}

fn is_address(text: &str) -> bool {
    text == "{{auto}}" || text.parse::<std::net::IpAddr>().is_ok()
}

/// Returns the text that a string, boolean or number stands for in a lenient field.
fn lenient_text(value: NodeRef<'_>) -> Option<String> {
    match value.kind() {
        Kind::String => value.as_str().map(String::from),
        Kind::Bool => {
            let text = if value.as_bool()? { "True" } else { "False" };
            Some(text.to_owned())
        }
        _ => integer_text(value),
    }
}

/// Writes a number without its fraction. Returns `None` for a float too large to be exact.
fn integer_text(value: NodeRef<'_>) -> Option<String> {
    if let Some(unsigned) = value.as_u64() {
        return Some(unsigned.to_string());
    }
    if let Some(signed) = value.as_i64() {
        return Some(signed.to_string());
    }
    let float = value.as_f64()?;
    let is_exact = float.abs() < 2f64.powi(53);
    is_exact.then(|| (float as i64).to_string())
}

/// Writes a value as JSON with sorted keys and without spaces or needless escapes, so that
/// detectors read plain text.
pub(crate) fn compact_json(value: NodeRef<'_>) -> String {
    let Ok(mut tree) = serde_json::from_str::<serde_json::Value>(&value.to_json()) else {
        return String::new();
    };
    tree.sort_all_objects();
    tree.to_string()
}

/// Expands the shorthands that some schemas allow, and then conforms the object's members.
fn conform_object(payload: &mut Annotated<'_>, mut id: Id, schema: &'static Schema) {
    let document = &mut payload.document;
    let is = |other: &Schema| std::ptr::eq(schema, other);
    match document.value(id).kind() {
        Kind::Object => {}
        _ if is(&tables::LOG_ENTRY) => {
            if !document.value(id).is(Kind::String) {
                let text = compact_json(document.value(id));
                document.replace(id, &text);
            }
            id = document.wrap(id, NewValue::Object, "formatted");
        }
        Kind::String if is(&tables::ROUTE) => id = document.wrap(id, NewValue::Object, "name"),
        _ => return payload.reject(id, "an object"),
    }
    if is(&tables::FRAME)
        && let Some(vars) = document.find(id, "vars")
        && document.value(vars).is(Kind::Array)
    {
        array_to_object(document, vars);
    }
    if is(&tables::ROUTE)
        && let Some(params) = document.find(id, "params")
        && !document.value(params).is(Kind::Object)
    {
        document.remove(params);
    }
    if is(&tables::MECHANISM)
        && document.value(id).get("type").is_none()
        && !document.value(id).is_leaf()
    {
        id = upgrade_legacy_mechanism(document, id);
    }
    if is(&tables::LOG_ENTRY)
        && let Some(params) = document.find(id, "params")
        && !matches!(document.value(params).kind(), Kind::Array | Kind::Object)
    {
        payload.reject(params, "message parameters");
    }
    conform(payload, id, schema);
}

/// Replaces an array with an object whose keys are the indices of the elements.
fn array_to_object(document: &mut Document<'_>, array: Id) {
    let object = document.wrap(array, NewValue::Object, "");
    document.remove(array);
    for (index, element) in document.child_ids(array).into_iter().enumerate() {
        document.move_to_end(element, object, &index.to_string());
    }
}

/// Makes a mechanism without a `type` the `data` of a generic one, and returns the new mechanism.
/// Its signal and Mach exception move to `meta`.
fn upgrade_legacy_mechanism(document: &mut Document<'_>, legacy: Id) -> Id {
    let mechanism = document.wrap(legacy, NewValue::Object, "data");
    document.append(mechanism, "type", "generic");
    for (old, new) in [
        ("posix_signal", "signal"),
        ("mach_exception", "mach_exception"),
    ] {
        let Some(native) = document.find(legacy, old) else {
            continue;
        };
        let meta = document.container(mechanism, "meta", NewValue::Object);
        document.move_to(native, meta, new);
        for (old, new) in [("signal", "number"), ("exception_name", "name")] {
            if let Some(member) = document.find(native, old) {
                document.move_to(member, native, new);
            }
        }
    }
    mechanism
}

fn conform_list(payload: &mut Annotated<'_>, id: Id, element: &'static Shape) {
    let value = payload.document.value(id);
    let values = match value.member("values") {
        Some(values) => values.id(),
        None if value.is(Kind::Object) && value.is_leaf() => return,
        None => {
            let list = if value.is(Kind::Array) {
                id
            } else {
                payload.document.wrap(id, NewValue::Array, "")
            };
            payload.document.wrap(list, NewValue::Object, "values");
            list
        }
    };
    conform_value(payload, values, Shape::Array(element));
}

fn conform_pairs(payload: &mut Annotated<'_>, id: Id, pairs: Pairs) {
    let value = payload.document.value(id);
    match (pairs, value.as_str().map(String::from)) {
        (Pairs::Query, Some(query)) => {
            return text::write_pairs(&mut payload.document, id, text::query_pairs(&query));
        }
        (Pairs::Cookies, Some(header)) => {
            return text::write_pairs(&mut payload.document, id, text::cookies(&header).flatten());
        }
        _ if !matches!(value.kind(), Kind::Object | Kind::Array) => {
            return payload.reject(id, "an object");
        }
        _ => {}
    }
    let is_map = value.is(Kind::Object);
    let mut next = payload.document.first_child(id);
    while let Some(entry) = next {
        next = payload.document.next_sibling(entry);
        if is_map {
            conform_pair_value(payload, entry, pairs);
            continue;
        }
        match payload.document.child_ids(entry)[..] {
            [name, value] if payload.document.value(entry).is(Kind::Array) => {
                conform_value(payload, name, Shape::Lenient);
                conform_pair_value(payload, value, pairs);
            }
            _ if payload.document.value(entry).is(Kind::Null) => {}
            _ => payload.reject(entry, "a tuple"),
        }
    }
}

fn conform_pair_value(payload: &mut Annotated<'_>, id: Id, pairs: Pairs) {
    let value = payload.document.value(id);
    match pairs {
        Pairs::Headers if value.is(Kind::Array) => {
            let joined = value
                .children()
                .filter_map(lenient_text)
                .collect::<Vec<_>>()
                .join(",");
            payload.document.replace(id, &joined);
        }
        Pairs::Tags if let Some(text) = value.as_str() => {
            let trimmed = text.trim();
            if trimmed.contains('\n') {
                let error = r#"["invalid_data",{"reason":"invalid character '\\n'"}]"#;
                payload.reject(id, "one line");
                payload.note(id).errors = vec![error.to_owned()];
            } else if trimmed.len() < text.len() {
                let trimmed = trimmed.to_owned();
                payload.document.replace(id, &trimmed);
            }
        }
        Pairs::Headers | Pairs::Tags => conform_value(payload, id, Shape::Lenient),
        Pairs::Cookies => conform_value(payload, id, Shape::Text),
        Pairs::Query => conform_value(payload, id, Shape::JsonText),
    }
}

fn conform_attributes(payload: &mut Annotated<'_>, id: Id) {
    let mut next = payload.document.first_child(id);
    while let Some(entry) = next {
        next = payload.document.next_sibling(entry);
        let attribute = payload.document.value(entry);
        if payload.conforming.contains(attribute.twin()) {
            continue;
        }
        if fits_declared_type(attribute) {
            payload.conforming.insert(attribute.twin(), ());
        } else {
            payload.reject(entry, "an attribute whose value fits its type");
            payload.note(entry).errors = vec![r#""invalid_data""#.to_owned()];
        }
    }
}

#[inline]
fn fits_declared_type(attribute: NodeRef<'_>) -> bool {
    match (attribute.str("type").as_deref(), attribute.get("value")) {
        // Scrubbing by an earlier relay leaves the type without a value.
        (Some(_), None) => true,
        (Some("string"), Some(value)) => value.is(Kind::String),
        (Some("boolean"), Some(value)) => value.is(Kind::Bool),
        (Some("integer"), Some(value)) => value.as_i64().is_some() || value.as_u64().is_some(),
        (Some("double"), Some(value)) => value.is(Kind::Number),
        (Some("array"), Some(value)) => is_uniform_array(value),
        _ => attribute.is(Kind::Null),
    }
}

/// Returns whether `value` is an array of scalars that, apart from nulls, are all of one kind.
fn is_uniform_array(value: NodeRef<'_>) -> bool {
    if !value.is(Kind::Array) {
        return false;
    }
    let mut kinds = value
        .children()
        .map(NodeRef::kind)
        .filter(|kind| *kind != Kind::Null);
    match kinds.next() {
        None => true,
        Some(Kind::Array | Kind::Object) => false,
        Some(first) => kinds.all(|kind| kind == first),
    }
}
