//! A payload together with its `_meta`: Sentry's record of what was changed in it, and why.
//!
//! On the wire `_meta` mirrors the payload's shape. Here each note is keyed by the id of its value
//! instead, so it follows the value through any reshaping, and the mirror is built afresh at the
//! end.

use std::fmt::Write;
use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use crate::json::{self, Document, Id, IdSet, Kind, NewValue, NodeRef, Twin, TwinSet};

/// A rejected value is kept in its note up to this size.
const MAX_ORIGINAL_BYTES: usize = 500;
/// Room for this many notes is reserved with the first one, since few payloads have more.
const USUAL_NOTES: usize = 28;

#[derive(Debug, Clone)]
pub(crate) struct Annotated<'a> {
    pub document: Document<'a>,
    pub notes: HashMap<Id, Meta>,
    /// The attributes of a container, or the data of a transaction's spans, that conform as they are.
    pub conforming: TwinSet,
    /// For each pass of a scrubber, by its serial number, the attributes that it leaves as they are.
    pub spared: Vec<(u64, TwinSet)>,
    /// The values that `_meta` leads to, while it is being written.
    marks: IdSet,
}

/// The remarks on one value. Most values that have any have one.
pub(crate) type Remarks = SmallVec<[Remark; 1]>;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Meta {
    pub remarks: Remarks,
    /// The value's original length, in characters.
    pub length: Option<u64>,
    /// The errors, each as JSON text.
    pub errors: Vec<String>,
    /// The value that was rejected, detached from the document's tree. It is scrubbed, and written,
    /// only while `null` stands in its place.
    pub original: Option<Id>,
}

impl Meta {
    fn is_empty(&self) -> bool {
        self.remarks.is_empty()
            && self.errors.is_empty()
            && self.length.is_none()
            && self.original.is_none()
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Remark {
    pub rule: Arc<str>,
    /// `x` removed, `s` substituted, `m` masked, `p` hashed.
    pub kind: char,
    /// The byte range of the new string that the remark is about, or `None` for the whole value.
    pub range: Option<(usize, usize)>,
}

impl Remark {
    pub fn removed(rule: &str) -> Self {
        Self {
            rule: rule.into(),
            kind: 'x',
            range: None,
        }
    }

    fn read(value: NodeRef<'_>) -> Option<Self> {
        let mut parts = value.elements();
        let rule = parts.next()?.as_str()?.into();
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
            conforming: TwinSet::default(),
            marks: IdSet::default(),
            spared: Vec::new(),
        }
    }

    /// Returns the number that a member shares with its twins, unless notes set it apart.
    #[inline(always)]
    pub fn twin_of(&self, member: NodeRef<'_>) -> Option<Twin> {
        let twin = member.twin()?;
        (self.notes.is_empty() || !self.has_noted_child(member)).then_some(twin)
    }

    #[inline(never)]
    fn has_noted_child(&self, value: NodeRef<'_>) -> bool {
        value
            .children()
            .any(|child| self.notes.contains_key(&child.id()))
    }

    pub fn note(&mut self, id: Id) -> &mut Meta {
        if self.notes.capacity() == 0 {
            self.notes.reserve(USUAL_NOTES);
        }
        self.notes.entry(id).or_default()
    }

    /// Returns whether the value carries a remark that it was removed on purpose.
    pub fn was_removed(&self, id: Id) -> bool {
        self.notes
            .get(&id)
            .is_some_and(|note| note.remarks.iter().any(|remark| remark.kind == 'x'))
    }

    /// Nulls a value that is not what its field takes, and notes it.
    pub fn reject(&mut self, id: Id, expected: &str) {
        let json = self.document.value(id).to_json();
        let original = if json.len() < MAX_ORIGINAL_BYTES {
            let json = json.into_owned();
            self.document.add_json(&json).ok()
        } else {
            None
        };
        self.document.replace(id, NewValue::Null);
        let note = self.note(id);
        note.errors.push(format!(
            r#"["invalid_data",{{"reason":"expected {expected}"}}]"#
        ));
        note.original = original;
    }

    /// Nulls a value that Sentry would discard, and notes `error`, which is JSON text. Unlike
    /// [`Self::reject`], this does not keep the value.
    pub fn discard(&mut self, id: Id, error: &str) {
        self.document.replace(id, NewValue::Null);
        *self.note(id) = Meta {
            errors: vec![error.to_owned()],
            ..Meta::default()
        };
    }

    /// Takes `_meta` out of the object `root`, and attaches its notes to their values.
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
        let marked = self.mark_noted_values();
        if self.marks.contains(root) {
            let mut meta = String::with_capacity(marked.len() * 48);
            let depth = self.mirror(self.document.value(root), &mut meta);
            let quotes_json = self
                .notes
                .values()
                .any(|note| !note.errors.is_empty() || note.original.is_some());
            if depth < json::MAX_DEPTH / 2 && !quotes_json {
                self.document.set_sealed(root, "_meta", &meta);
            } else {
                // A mirror too deep for Sentry to read would lose the whole payload. Parsing
                // refuses such a mirror, so it is left out.
                let _ = self.document.set_json(root, "_meta", &meta);
            }
        }
        for id in marked {
            self.marks.remove(id);
        }
        self.notes.clear();
    }

    /// Marks the values that have notes, and their ancestors. Returns all of them.
    fn mark_noted_values(&mut self) -> Vec<Id> {
        let mut marked = Vec::with_capacity(self.notes.len() * 8);
        for (&id, note) in &self.notes {
            if note.is_empty() {
                continue;
            }
            let mut next = Some(self.document.value(id));
            // If a value is already marked, so are all its ancestors.
            while let Some(value) = next
                && self.marks.insert(value.id())
            {
                marked.push(value.id());
                next = value.parent();
            }
        }
        marked
    }

    /// Writes the `_meta` of `value` and of its marked descendants. Returns how many levels deep it
    /// is.
    fn mirror(&self, value: NodeRef<'_>, out: &mut String) -> usize {
        let mut below = 0;
        out.push('{');
        let own = self.notes.get(&value.id()).filter(|note| !note.is_empty());
        if let Some(note) = own {
            out.push_str(r#""":{"#);
            self.write_note(note, value, out);
            close(out, '}');
            out.push(',');
        }
        for (index, child) in value.children().enumerate() {
            if !self.marks.contains(child.id()) {
                continue;
            }
            match value.kind() {
                Kind::Array => out.extend(["\"", itoa::Buffer::new().format(index), "\""]),
                // The empty key is taken by the container's own note.
                _ if child.key_len() == 0 => continue,
                _ => child.write_key(out),
            }
            out.push(':');
            below = below.max(self.mirror(child, out));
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
                if let Some((start, end)) = *range {
                    out.extend([",", itoa::Buffer::new().format(start)]);
                    out.extend([",", itoa::Buffer::new().format(end)]);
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
        if value.is(Kind::Null)
            && let Some(original) = note.original
        {
            let original = self.document.value(original);
            if !original.is(Kind::Null) {
                let _ = write!(out, r#""val":{},"#, original.to_json());
            }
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

/// Walks the mirror `meta` alongside `value`, and collects the notes of the values that exist.
fn attach(meta: NodeRef<'_>, value: NodeRef<'_>, notes: &mut HashMap<Id, Meta>) {
    if !meta.is(Kind::Object) {
        return;
    }
    // Looking each name up in turn would take quadratic time on a wide mirror.
    let is_wide = meta.children().nth(8).is_some();
    let by_name = is_wide.then(|| children_by_name(value));
    for entry in meta.children().filter(|entry| entry.is(Kind::Object)) {
        let key = entry.key();
        if key.is_empty() {
            notes.insert(value.id(), read_note(entry, value));
            continue;
        }
        let child = match &by_name {
            Some(by_name) => by_name.get(key).copied(),
            None => value
                .member(key)
                .or_else(|| value.elements().nth(key.parse().ok()?)),
        };
        if let Some(child) = child {
            attach(entry, child, notes);
        }
    }
}

/// Maps the keys of an object, or the indices of an array, to its children.
fn children_by_name(value: NodeRef<'_>) -> HashMap<String, NodeRef<'_>> {
    let mut by_name = HashMap::default();
    for (index, child) in value.children().enumerate() {
        let name = if value.is(Kind::Array) {
            index.to_string()
        } else {
            child.key().to_owned()
        };
        by_name.insert(name, child);
    }
    by_name
}

fn read_note(entry: NodeRef<'_>, value: NodeRef<'_>) -> Meta {
    let list = |key| entry.get(key).into_iter().flat_map(NodeRef::elements);
    let original = if value.is(Kind::Null) {
        entry.get("val")
    } else {
        None
    };
    Meta {
        remarks: list("rem").filter_map(Remark::read).collect(),
        length: entry.get("len").and_then(NodeRef::as_u64),
        errors: list("err")
            .map(|error| error.to_json().into_owned())
            .collect(),
        original: original.map(NodeRef::id),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notes_follow_their_values() {
        let sent = concat!(
            r#"{"a":["x"],"n":[1],"_meta":{"a":{"0":{"":{"rem":[["r","s",0,1]],"len":4}}},"#,
            r#""gone":{"":{"val":"secret"}}}}"#
        );
        let mut payload = Annotated::new(Document::parse(sent.as_bytes()).unwrap());
        payload.load_notes(Id::ROOT);
        let a = payload.document.find(Id::ROOT, "a").unwrap();
        let n = payload.document.find(Id::ROOT, "n").unwrap();
        payload.document.wrap(a, NewValue::Object, "values");
        payload.reject(n, "a number");
        payload.store_notes(Id::ROOT);
        let want = concat!(
            r#"{"a":{"values":["x"]},"n":null,"#,
            r#""_meta":{"a":{"values":{"0":{"":{"rem":[["r","s",0,1]],"len":4}}}},"#,
            r#""n":{"":{"err":[["invalid_data",{"reason":"expected a number"}]],"val":[1]}}}}"#
        );
        assert_eq!(payload.document.to_json(), want);
    }
}
