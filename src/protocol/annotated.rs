//! A payload together with its `_meta`: Sentry's record of what was changed in it, and why.
//!
//! On the wire `_meta` mirrors the payload's shape. Here each note hangs on its value instead, so
//! it follows the value through any reshaping, and the mirror is built afresh at the end.

use std::fmt::Write;

use foldhash::{HashMap, HashSet};

use crate::json::{self, Document, Id, Kind, NewValue, NodeRef};

/// A rejected value is kept in its note up to this size.
const MAX_ORIGINAL_BYTES: usize = 500;
/// A payload with any note seldom has more.
const USUAL_NOTES: usize = 28;

#[derive(Debug, Clone)]
pub(crate) struct Annotated<'a> {
    pub document: Document<'a>,
    pub notes: HashMap<Id, Meta>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Meta {
    pub remarks: Vec<Remark>,
    /// The value's first length, in characters.
    pub length: Option<u64>,
    /// Each as JSON.
    pub errors: Vec<String>,
    /// The value that was rejected, detached from the document's tree. It is scrubbed, and written,
    /// only while `null` stands in its place.
    pub original: Option<Id>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Remark {
    pub rule: String,
    /// `x` removed, `s` substituted, `m` masked, `p` hashed.
    pub kind: char,
    /// The bytes of the new string that it is about; without them, the whole value.
    pub range: Option<(usize, usize)>,
}

impl Remark {
    pub fn removed(rule: &str) -> Self {
        Self {
            rule: rule.to_owned(),
            kind: 'x',
            range: None,
        }
    }

    fn read(value: NodeRef<'_>) -> Option<Self> {
        let mut parts = value.elements();
        let rule = parts.next()?.as_str()?.into_owned();
        let kind = parts.next()?.as_str()?.chars().next()?;
        let mut offset = || parts.next()?.as_u64()?.try_into().ok();
        kind.is_ascii_lowercase().then(|| Self {
            rule,
            kind,
            range: offset().zip(offset()),
        })
    }
}

impl<'a> Annotated<'a> {
    pub fn new(document: Document<'a>) -> Self {
        Self {
            document,
            notes: HashMap::default(),
        }
    }

    pub fn note(&mut self, id: Id) -> &mut Meta {
        if self.notes.capacity() == 0 {
            self.notes.reserve(USUAL_NOTES);
        }
        self.notes.entry(id).or_default()
    }

    /// Whether the value carries a remark that it was removed on purpose.
    pub fn was_removed(&self, id: Id) -> bool {
        self.notes
            .get(&id)
            .is_some_and(|note| note.remarks.iter().any(|remark| remark.kind == 'x'))
    }

    /// Nulls a value that is not what its field takes, and notes it.
    pub fn reject(&mut self, id: Id, expected: &str) {
        let original =
            Some(self.document.value(id).to_json()).filter(|json| json.len() < MAX_ORIGINAL_BYTES);
        let original = original
            .map(String::from)
            .and_then(|json| self.document.add_json(&json).ok());
        self.document.replace(id, NewValue::Null);
        let note = self.note(id);
        note.errors.push(format!(
            r#"["invalid_data",{{"reason":"expected {expected}"}}]"#
        ));
        note.original = original;
    }

    /// Nulls a value that Sentry would discard, and notes the `error`, which is JSON, but not the value.
    pub fn discard(&mut self, id: Id, error: &str) {
        self.document.replace(id, NewValue::Null);
        *self.note(id) = Meta {
            errors: vec![error.to_owned()],
            ..Meta::default()
        };
    }

    /// Takes `_meta` out of the object `root`, and hangs its notes on their values.
    pub fn load_notes(&mut self, root: Id) {
        self.notes.clear();
        if let Some(meta) = self.document.take(root, "_meta") {
            attach(
                self.document.value(meta),
                self.document.value(root),
                &mut self.notes,
            );
        }
    }

    /// Writes the notes on values below `root` back as its `_meta`, which is not to be read again.
    pub fn store_notes(&mut self, root: Id) {
        if self.notes.is_empty() {
            return;
        }
        let mut marked =
            HashSet::with_capacity_and_hasher(self.notes.len() * 8, Default::default());
        for (&id, _) in self
            .notes
            .iter()
            .filter(|(_, note)| **note != Meta::default())
        {
            let mut value = Some(self.document.value(id));
            while let Some(step) = value.filter(|step| marked.insert(step.id())) {
                value = step.parent();
            }
        }
        if marked.contains(&root) {
            let mut meta = String::with_capacity(marked.len() * 48);
            let depth = self.mirror(self.document.value(root), &marked, &mut meta);
            let quotes_json = self
                .notes
                .values()
                .any(|note| !note.errors.is_empty() || note.original.is_some());
            if depth < json::MAX_DEPTH / 2 && !quotes_json {
                self.document.set_sealed(root, "_meta", &meta);
            } else {
                // A mirror too deep for Sentry to read would cost the whole payload, so it is left out.
                let _ = self.document.set_json(root, "_meta", &meta);
            }
        }
        self.notes.clear();
    }

    /// Returns how many levels it wrote.
    fn mirror(&self, value: NodeRef<'_>, marked: &HashSet<Id>, out: &mut String) -> usize {
        let mut below = 0;
        out.push('{');
        let own = self
            .notes
            .get(&value.id())
            .filter(|note| **note != Meta::default());
        if let Some(note) = own {
            out.push_str(r#""":{"#);
            self.write_note(note, value, out);
            close(out, '}');
            out.push(',');
        }
        for (index, child) in value
            .children()
            .enumerate()
            .filter(|(_, child)| marked.contains(&child.id()))
        {
            match value.kind() {
                Kind::Array => out.extend(["\"", itoa::Buffer::new().format(index), "\""]),
                _ if child.key_len() == 0 => continue,
                _ => child.write_key(out),
            }
            out.push(':');
            below = below.max(self.mirror(child, marked, out));
            out.push(',');
        }
        close(out, '}');
        below + 1
    }

    fn write_note(&self, note: &Meta, value: NodeRef<'_>, out: &mut String) {
        if !note.remarks.is_empty() {
            out.push_str(r#""rem":["#);
            for Remark { rule, kind, range } in &note.remarks {
                out.push('[');
                json::quote(rule, out);
                out.push_str(",\"");
                out.push(*kind);
                out.push('"');
                for offset in range.iter().flat_map(|&(start, end)| [start, end]) {
                    out.extend([",", itoa::Buffer::new().format(offset)]);
                }
                out.push_str("],");
            }
            close(out, ']');
            out.push(',');
        }
        if !note.errors.is_empty() {
            let _ = write!(out, r#""err":[{}],"#, note.errors.join(","));
        }
        if let Some(length) = note.length {
            out.extend([r#""len":"#, itoa::Buffer::new().format(length), ","]);
        }
        let original = value
            .of(Kind::Null)
            .and(note.original)
            .map(|id| self.document.value(id));
        if let Some(original) = original.filter(|original| !original.is(Kind::Null)) {
            let _ = write!(out, r#""val":{},"#, original.to_json());
        }
    }
}

/// Ends a container in which every entry was written with a comma after it.
fn close(out: &mut String, bracket: char) {
    if out.ends_with(',') {
        out.pop();
    }
    out.push(bracket);
}

fn attach(meta: NodeRef<'_>, value: NodeRef<'_>, notes: &mut HashMap<Id, Meta>) {
    // Looking each name up in turn would take quadratic time on a wide mirror.
    let is_wide = meta.children().nth(8).is_some();
    let name = |(index, child): (usize, NodeRef<'_>)| {
        if value.is(Kind::Array) {
            index.to_string()
        } else {
            child.key().to_owned()
        }
    };
    let by_name: Option<HashMap<_, _>> = is_wide.then(|| {
        value
            .children()
            .enumerate()
            .map(|pair| (name(pair), pair.1))
            .collect()
    });
    for entry in meta
        .children()
        .filter(|entry| meta.is(Kind::Object) && entry.is(Kind::Object))
    {
        let list = |key| entry.get(key).into_iter().flat_map(NodeRef::elements);
        let child = match (entry.key(), &by_name) {
            ("", _) => {
                let note = Meta {
                    remarks: list("rem").filter_map(Remark::read).collect(),
                    length: entry.get("len").and_then(NodeRef::as_u64),
                    errors: list("err")
                        .map(|error| error.to_json().into_owned())
                        .collect(),
                    original: value.of(Kind::Null).and(entry.get("val")).map(NodeRef::id),
                };
                notes.insert(value.id(), note);
                continue;
            }
            (key, Some(by_name)) => by_name.get(key).copied(),
            (key, None) => value
                .member(key)
                .or_else(|| value.elements().nth(key.parse().ok()?)),
        };
        if let Some(child) = child {
            attach(entry, child, notes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notes_follow_their_values() {
        let sent = br#"{"a":["x"],"n":[1],"_meta":{"a":{"0":{"":{"rem":[["r","s",0,1]],"len":4}}},"gone":{"":{"val":"secret"}}}}"#;
        let mut payload = Annotated::new(Document::parse(sent).unwrap());
        payload.load_notes(Id::ROOT);
        let [a, n] = ["a", "n"].map(|key| payload.document.find(Id::ROOT, key).unwrap());
        payload.document.wrap(a, NewValue::Object, "values");
        payload.reject(n, "a number");
        payload.store_notes(Id::ROOT);
        let want = concat!(
            r#"{"a":{"values":["x"]},"n":null,"_meta":{"a":{"values":{"0":{"":{"rem":[["r","s",0,1]],"len":4}}}},"#,
            r#""n":{"":{"err":[["invalid_data",{"reason":"expected a number"}]],"val":[1]}}}}"#
        );
        assert_eq!(payload.document.to_json(), want);
    }
}
