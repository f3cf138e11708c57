//! `logentry`: the text that people read must be in `formatted`, where rules look for it.

use crate::json::{Kind, NodeRef};
use crate::protocol::Annotated;
use crate::protocol::schema::compact_json;

/// A template can name one long parameter many times.
const MAX_RENDERED_BYTES: usize = 64 << 10;

/// Returns the parameters, as JSON, if the text was rendered from them.
pub(super) fn normalize(payload: &mut Annotated<'_>) -> Option<String> {
    let document = &mut payload.document;
    let entry = document.root().get("logentry")?;
    let rendered = entry
        .get("formatted")
        .is_none()
        .then(|| render(entry))
        .flatten();
    let id = entry.id();
    let template = entry.get("message").map(NodeRef::id);
    let parameters = rendered
        .as_ref()
        .and(entry.get("params"))
        .map(|parameters| parameters.to_json().into_owned());
    if let Some(text) = rendered {
        document.set(id, "formatted", &text);
    }
    match (template, document.value(id).str("formatted")) {
        (None, None)
            if !payload.notes.contains_key(
                &document
                    .value(id)
                    .member("formatted")
                    .map_or(id, NodeRef::id),
            ) =>
        {
            document.remove(id)
        }
        (Some(template), formatted)
            if formatted.is_none() || formatted == document.value(template).as_str() =>
        {
            document.move_to(template, id, "formatted");
        }
        _ => {}
    }
    parameters
}

/// Renders the text again if the parameters are no longer what they were. Returns whether it did.
pub(super) fn render_again(payload: &mut Annotated<'_>, parameters: &str) -> bool {
    let Some(entry) = payload.document.root().get("logentry") else {
        return false;
    };
    let is_same = entry
        .get("params")
        .is_some_and(|now| now.to_json() == parameters);
    if is_same {
        return false;
    }
    let Some(formatted) = entry.get("formatted").map(NodeRef::id) else {
        return false;
    };
    let Some(text) = render(entry).or_else(|| entry.str("message").map(String::from)) else {
        return false;
    };
    payload.document.replace(formatted, &text);
    payload.notes.remove(&formatted);
    true
}

/// Fills a Python `%` template, or else a `{}` one. `None` if a parameter is missing.
fn render(entry: NodeRef<'_>) -> Option<String> {
    let template = entry.str("message")?;
    let parameters = entry.get("params")?;
    let list: Vec<_> = parameters.elements().collect();
    let named: foldhash::HashMap<_, _> = parameters
        .of(Kind::Object)
        .into_iter()
        .flat_map(NodeRef::children)
        .map(|p| (p.key(), p))
        .collect();
    let is_python = template.contains('%');
    let mut next = list.iter();
    let mut text = String::new();
    let mut rest = &*template;
    // Reading a parameter can take long and write little, so the reading is what is counted.
    let mut bytes_read = 0;
    while let Some((before, after)) = rest.split_once(if is_python { '%' } else { '{' }) {
        text += before;
        let (name, conversion);
        (name, conversion, rest) = if is_python {
            python_field(after)?
        } else {
            after
                .split_once('}')
                .map(|(name, rest)| (name, "s", rest))?
        };
        if conversion == "%" {
            text.push('%');
            continue;
        }
        let by_position = || list.get(name.parse::<usize>().ok()?);
        let parameter = if name.is_empty() {
            next.next()
        } else {
            named.get(name).or_else(by_position)
        }?;
        bytes_read += parameter.to_json().len();
        if bytes_read > MAX_RENDERED_BYTES {
            return None;
        }
        let precision = conversion.strip_suffix('f').map(|digits| {
            digits
                .rsplit_once('.')
                .and_then(|(_, n)| n.parse().ok())
                .unwrap_or(6usize)
        });
        match (parameter.as_str(), parameter.as_f64().zip(precision)) {
            (Some(plain), _) if conversion != "r" => text += &plain,
            (_, Some((number, precision))) => text += &format!("{number:.*}", precision.min(20)),
            _ => text += &compact_json(*parameter),
        }
        if text.len() > 2 * MAX_RENDERED_BYTES {
            return None;
        }
    }
    Some(text + rest)
}

/// Reads `(name)-5.2f` and the like: the name, the conversion, and what follows.
fn python_field(text: &str) -> Option<(&str, &str, &str)> {
    let (name, text) = text
        .strip_prefix('(')
        .map_or(Some(("", text)), |named| named.split_once(')'))?;
    let end = text.find(|c: char| !c.is_ascii_digit() && !"#+- .lh".contains(c))?;
    text[end..]
        .starts_with(|c| "%cdeEfFgGiorsuxX".contains(c))
        .then(|| (name, &text[..=end], &text[end + 1..]))
}
