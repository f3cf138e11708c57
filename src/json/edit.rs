//! Edits. Each takes constant time, apart from finding a key and copying new text.

use std::convert::Infallible;
use std::fmt::Write;

use super::{
    Document, EDITED, ESCAPED, Error, FOLLOWS, Id, KEYED, Kind, NONE, Node, Span, Tape, hash_key,
    string,
};

/// A value to put into a document.
#[derive(Debug, Clone, Copy)]
pub(crate) enum NewValue<'t> {
    Null,
    Bool(bool),
    Unsigned(u64),
    /// Written as `null` unless it is finite.
    Float(f64),
    Str(&'t str),
    /// An empty array.
    Array,
    /// An empty object.
    Object,
}

impl<'t> From<&'t str> for NewValue<'t> {
    fn from(text: &'t str) -> Self {
        Self::Str(text)
    }
}

impl<'t> From<&'t String> for NewValue<'t> {
    fn from(text: &'t String) -> Self {
        Self::Str(text)
    }
}

impl<'t, T: Into<NewValue<'t>>> From<Option<T>> for NewValue<'t> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl Document<'static> {
    /// Returns a document that holds `{}`.
    pub fn object() -> Self {
        let root = Node {
            kind: Kind::Object,
            text: Span { start: 0, end: 2 },
            ..Node::DETACHED
        };
        Self::new("{}", Tape(vec![root]))
    }
}

impl Document<'_> {
    /// Puts a new value in the place of `id`, which then stands for the new one.
    pub fn replace<'t>(&mut self, id: Id, new: impl Into<NewValue<'t>>) {
        let start = self.end();
        self.reserve_for_edits();
        let out = &mut self.added;
        let mut flags = 0;
        let kind = match new.into() {
            NewValue::Bool(value) => {
                out.push_str(if value { "true" } else { "false" });
                Kind::Bool
            }
            NewValue::Array => {
                out.push_str("[]");
                Kind::Array
            }
            NewValue::Object => {
                out.push_str("{}");
                Kind::Object
            }
            NewValue::Unsigned(number) => {
                out.push_str(itoa::Buffer::new().format(number));
                Kind::Number
            }
            NewValue::Float(number) if number.is_finite() => {
                let _ = write!(out, "{number:?}");
                Kind::Number
            }
            NewValue::Null | NewValue::Float(_) => {
                out.push_str("null");
                Kind::Null
            }
            NewValue::Str(text) => {
                let has_escapes = string::quote(text, out);
                if has_escapes {
                    flags = ESCAPED;
                }
                Kind::String
            }
        };
        let text = Span {
            start,
            end: self.end(),
        };
        self.mark_edited(id.0);
        let node = self.node_mut(id.0);
        node.text = text;
        node.kind = kind;
        node.flags = flags;
        node.first = NONE;
        node.twin = None;
    }

    /// Puts the value of a JSON text in the place of `id`. On an error nothing changes.
    pub fn replace_with_json(&mut self, id: Id, json: &str) -> Result<(), Error> {
        let parsed = self.add_json(json)?;
        let Node {
            text,
            kind,
            flags,
            first,
            ..
        } = *self.node(parsed.0);
        for child in self.child_ids(parsed) {
            self.node_mut(child.0).parent = id.0;
        }
        self.mark_edited(id.0);
        let node = self.node_mut(id.0);
        node.text = text;
        node.kind = kind;
        node.flags = flags;
        node.first = first;
        node.twin = None;
        Ok(())
    }

    /// Sets `object[key]`.
    pub fn set<'t>(&mut self, object: Id, key: &str, new: impl Into<NewValue<'t>>) -> Id {
        match self.value(object).member(key).map(|member| member.id()) {
            Some(member) => {
                self.replace(member, new);
                member
            }
            None => self.append(object, key, new),
        }
    }

    /// Sets `object[key]` to the value of a JSON text.
    pub fn set_json(&mut self, object: Id, key: &str, json: &str) -> Result<Id, Error> {
        let value = self.add_json(json)?;
        self.move_to(value, object, key);
        Ok(value)
    }

    /// Sets `object[key]` to `json`, which must be a valid JSON object. The text is not indexed: it
    /// is written out, but a reader finds no members in it.
    pub fn set_sealed(&mut self, object: Id, key: &str, json: &str) {
        let member = self.set(object, key, NewValue::Object);
        let text = self.add_text(json);
        let node = self.node_mut(member.0);
        node.text = text;
        node.flags &= !KEYED;
    }

    /// Adds a member under a name that `object` is known not to have.
    pub fn append<'t>(&mut self, object: Id, key: &str, new: impl Into<NewValue<'t>>) -> Id {
        let add_value = |document: &mut Self| Ok::<_, Infallible>(document.add(new.into()));
        let Ok(member) = self.add_member(key, add_value);
        self.link(member.0, object.0);
        member
    }

    /// Adds an element to the end of an array.
    pub fn push<'t>(&mut self, array: Id, new: impl Into<NewValue<'t>>) -> Id {
        let element = self.add(new.into());
        self.link(element.0, array.0);
        element
    }

    /// Returns `object[key]`. If that is missing or not of the same kind as `empty`, it is set to
    /// `empty` first.
    pub fn container(&mut self, object: Id, key: &str, empty: NewValue<'_>) -> Id {
        let kind = if matches!(empty, NewValue::Array) {
            Kind::Array
        } else {
            Kind::Object
        };
        match self.value(object).member(key) {
            Some(member) if member.is(kind) => member.id(),
            _ => self.set(object, key, empty),
        }
    }

    /// Takes a value out of its container. It can still be read, or moved elsewhere.
    pub fn remove(&mut self, id: Id) {
        let Node {
            parent,
            previous,
            next,
            ..
        } = *self.node(id.0);
        if previous == NONE {
            return;
        }
        self.mark_edited(id.0);
        let first = self.node(parent).first;
        if first == id.0 {
            self.node_mut(parent).first = next;
        } else {
            self.node_mut(previous).next = next;
        }
        // The first child's `previous` link points to the last child.
        let following = if next == NONE { first } else { next };
        self.node_mut(following).previous = previous;
        let node = self.node_mut(id.0);
        node.previous = NONE;
        node.next = NONE;
    }

    /// Removes `object[key]`, and returns it if it was there.
    pub fn take(&mut self, object: Id, key: &str) -> Option<Id> {
        let member = self.value(object).member(key)?.id();
        self.remove(member);
        Some(member)
    }

    /// Moves a value to `object[key]`, displacing what was there.
    pub fn move_to(&mut self, id: Id, object: Id, key: &str) {
        self.remove(id);
        self.take(object, key);
        self.move_to_end(id, object, key);
    }

    /// Moves a value to the end of a container. An object must not have `key` yet; an array ignores
    /// it.
    pub fn move_to_end(&mut self, id: Id, container: Id, key: &str) {
        self.remove(id);
        self.set_key(id.0, key);
        self.link(id.0, container.0);
    }

    /// Gives a member a name that its object does not have yet.
    pub fn rename(&mut self, id: Id, key: &str) {
        self.mark_edited(id.0);
        self.set_key(id.0, key);
    }

    /// Puts an empty container in the place of the child `id`, and moves `id` into it under `key`.
    /// Returns the new container.
    pub fn wrap(&mut self, id: Id, empty: NewValue<'_>, key: &str) -> Id {
        let wrapper = self.add(empty);
        let inner = *self.node(id.0);
        self.mark_edited(id.0);

        let Node { text, kind, .. } = *self.node(wrapper.0);
        *self.node_mut(wrapper.0) = Node {
            text,
            kind,
            first: NONE,
            twin: None,
            flags: 0,
            ..inner
        };
        if self.node(inner.parent).first == id.0 {
            self.node_mut(inner.parent).first = wrapper.0;
        } else {
            self.node_mut(inner.previous).next = wrapper.0;
        }
        let after = if inner.next == NONE {
            self.node(inner.parent).first
        } else {
            inner.next
        };
        self.node_mut(after).previous = wrapper.0;

        self.node_mut(id.0).previous = NONE;
        self.move_to_end(id, wrapper, key);
        wrapper
    }

    fn add(&mut self, new: NewValue<'_>) -> Id {
        let id = Id(self.nodes.len() as u32);
        self.nodes.push(Node::DETACHED);
        self.replace(id, new);
        id
    }

    /// Indexes a JSON text as a value that no container holds.
    pub fn add_json(&mut self, json: &str) -> Result<Id, Error> {
        let json = json.trim_ascii();
        let id = Id(self.nodes.len() as u32);
        let base = self.add_text(json).start;
        match self.index_value(json, base, NewValue::Null) {
            Ok(end) if end == json.len() => Ok(id),
            outcome => {
                self.nodes.truncate(id.0 as usize);
                let offset = outcome?;
                Err(Error {
                    problem: super::Problem::Expected("the end of the text"),
                    offset,
                })
            }
        }
    }

    pub(super) fn set_key(&mut self, index: u32, key: &str) {
        let span = self.add_text(key);
        let node = self.node_mut(index);
        node.key = span;
        node.flags &= !KEYED;
        node.twin = None;
        node.key_hash = hash_key(key.as_bytes());
    }

    /// Adds a member that no object holds, with the value that `add_value` makes. Its text comes
    /// right after that of the key, so that both can be written in one piece.
    pub(super) fn add_member<E>(
        &mut self,
        key: &str,
        add_value: impl FnOnce(&mut Self) -> Result<Id, E>,
    ) -> Result<Id, E> {
        self.reserve_for_edits();
        let start = self.end() + 1;
        let has_escapes = string::quote(key, &mut self.added);
        let end = self.end() - 1;
        self.added.push(':');
        let member = add_value(self)?;
        let node = self.node_mut(member.0);
        // A value that has been repaired lies further on.
        if has_escapes || node.text.start != end + 2 {
            self.set_key(member.0, key);
        } else {
            node.key = Span { start, end };
            node.key_hash = hash_key(key.as_bytes());
            node.flags |= KEYED;
        }
        Ok(member)
    }

    fn reserve_for_edits(&mut self) {
        if self.added.capacity() == 0 {
            self.added.reserve(512 + self.source.len().min(1 << 16) / 4);
        }
    }

    /// Makes a detached node the last child of `parent`.
    pub(super) fn link(&mut self, index: u32, parent: u32) {
        let mut previous = index;
        match self.node(parent).first {
            NONE => self.node_mut(parent).first = index,
            first => {
                previous = std::mem::replace(&mut self.node_mut(first).previous, index);
                self.node_mut(previous).next = index;
            }
        }
        let node = self.node_mut(index);
        node.parent = parent;
        node.previous = previous;
        node.next = NONE;
        self.mark_edited(index);
    }

    /// Records that this node has changed or moved, so that the writer copies neither its ancestors
    /// nor a run of siblings across it from the source.
    fn mark_edited(&mut self, mut index: u32) {
        self.node_mut(index).flags &= !FOLLOWS;
        let next = self.node(index).next;
        if next != NONE {
            self.node_mut(next).flags &= !FOLLOWS;
        }
        while self.node(index).previous != NONE {
            index = self.node(index).parent;
            let flags = &mut self.node_mut(index).flags;
            if *flags & EDITED != 0 {
                break;
            }
            *flags |= EDITED;
        }
    }
}
