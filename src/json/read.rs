//! Reads values through the tape.

use std::borrow::Cow;

use super::{Document, ESCAPED, Id, Kind, NONE, Node, hash_key, is_same_key, string};

/// A view of one value in a document.
#[derive(Clone, Copy)]
pub(crate) struct NodeRef<'d> {
    pub(super) document: &'d Document<'d>,
    pub(super) index: u32,
}

impl<'a> Document<'a> {
    #[inline(always)]
    fn siblings_from(
        &'a self,
        mut next: u32,
    ) -> impl Iterator<Item = NodeRef<'a>> + Clone + use<'a> {
        std::iter::from_fn(move || {
            let id = link(next)?;
            next = self.node(next).next;
            Some(self.value(id))
        })
    }

    #[inline]
    pub fn root(&self) -> NodeRef<'_> {
        self.value(Id::ROOT)
    }

    #[inline]
    pub fn value(&self, id: Id) -> NodeRef<'_> {
        NodeRef {
            document: self,
            index: id.0,
        }
    }

    /// Returns the handle of `object[key]`, unless that is missing or `null`.
    #[inline(always)]
    pub fn find(&self, object: Id, key: &str) -> Option<Id> {
        self.value(object).get(key).map(NodeRef::id)
    }

    /// Returns a container's first child. Together with [`Self::next_sibling`], this walks a
    /// container while it is being edited.
    #[inline]
    pub fn first_child(&self, id: Id) -> Option<Id> {
        link(self.node(id.0).first)
    }

    #[inline]
    pub fn next_sibling(&self, id: Id) -> Option<Id> {
        link(self.node(id.0).next)
    }

    /// Returns the first member, from `index` on, whose key has this hash.
    #[inline(always)]
    fn next_with_hash(&self, mut index: u32, hash: u16) -> Option<NodeRef<'_>> {
        while index != NONE && self.node(index).key_hash != hash {
            index = self.node(index).next;
        }
        link(index).map(|id| self.value(id))
    }

    /// Returns the handles of a container's children, as they are now.
    pub fn child_ids(&self, id: Id) -> Vec<Id> {
        let children = self.value(id).children();
        let mut ids = Vec::with_capacity(children.clone().count());
        ids.extend(children.map(NodeRef::id));
        ids
    }
}

#[inline]
fn link(index: u32) -> Option<Id> {
    (index != NONE).then_some(Id(index))
}

impl<'d> NodeRef<'d> {
    #[inline]
    fn node(self) -> &'d Node {
        self.document.node(self.index)
    }

    #[inline]
    pub fn id(self) -> Id {
        Id(self.index)
    }

    #[inline]
    pub fn kind(self) -> Kind {
        self.node().kind
    }

    #[inline]
    pub fn is(self, kind: Kind) -> bool {
        self.kind() == kind
    }

    /// Returns this value if it is of that kind.
    #[inline]
    pub fn of(self, kind: Kind) -> Option<Self> {
        self.is(kind).then_some(self)
    }

    /// Returns the name under which the parent holds this value. It is empty in an array.
    #[inline]
    pub fn key(self) -> &'d str {
        self.document.text(self.node().key)
    }

    /// Returns the length of [`Self::key`] in bytes, without reading the key.
    #[inline]
    pub fn key_len(self) -> usize {
        (self.node().key.end - self.node().key.start) as usize
    }

    /// Returns the stored hash of [`Self::key`].
    #[inline]
    pub fn key_hash(self) -> u16 {
        self.node().key_hash
    }

    /// Returns the container that holds this value. The root and removed values have none.
    pub fn parent(self) -> Option<Self> {
        let is_linked = self.node().previous != NONE;
        is_linked.then(|| self.document.value(Id(self.node().parent)))
    }

    /// Returns the elements of an array or the members of an object. A scalar has none.
    #[inline]
    pub fn children(self) -> impl Iterator<Item = NodeRef<'d>> + Clone + use<'d> {
        self.document.siblings_from(self.node().first)
    }

    /// Returns this child of a container, and those after it.
    #[inline]
    pub fn with_later_siblings(self) -> impl Iterator<Item = NodeRef<'d>> + use<'d> {
        self.document.siblings_from(self.index)
    }

    /// Returns the elements of an array. Any other value has none.
    pub fn elements(self) -> impl Iterator<Item = NodeRef<'d>> + Clone + use<'d> {
        self.of(Kind::Array).into_iter().flat_map(Self::children)
    }

    /// Works like [`Self::elements`], but begins with the last.
    pub fn elements_backwards(self) -> impl Iterator<Item = NodeRef<'d>> + use<'d> {
        let first = self.elements().next();
        let before = |element: Self| element.document.value(Id(element.node().previous));
        std::iter::successors(first.map(before), move |&element| {
            (element.index != self.node().first).then(|| before(element))
        })
    }

    /// Returns whether this is a scalar or a container without children.
    pub fn is_leaf(self) -> bool {
        self.node().first == NONE
    }

    /// Returns the member of that name, even if it is `null`. This is inlined so that a literal
    /// name is hashed at compile time.
    #[inline(always)]
    pub fn member(self, key: &str) -> Option<Self> {
        let hash = hash_key(key.as_bytes());
        let first = self.of(Kind::Object)?.node().first;
        let mut candidate = self.document.next_with_hash(first, hash)?;
        while !candidate.has_key(key) {
            candidate = self.document.next_with_hash(candidate.node().next, hash)?;
        }
        Some(candidate)
    }

    #[inline(always)]
    pub fn has_key(self, key: &str) -> bool {
        is_same_key(self.document.bytes(self.node().key), key.as_bytes())
    }

    /// Returns the member of that name, unless it is `null`.
    #[inline(always)]
    pub fn get(self, key: &str) -> Option<Self> {
        self.member(key).filter(|member| !member.is(Kind::Null))
    }

    /// Follows a path of member names.
    #[inline(always)]
    pub fn at(mut self, path: &[&str]) -> Option<Self> {
        for key in path {
            self = self.get(key)?;
        }
        Some(self)
    }

    /// Returns the member of that name if it is a string.
    #[inline(always)]
    pub fn str(self, key: &str) -> Option<Cow<'d, str>> {
        self.get(key)?.as_str()
    }

    #[inline(always)]
    pub fn as_str(self) -> Option<Cow<'d, str>> {
        let Node { text, flags, .. } = *self.of(Kind::String)?.node();
        let inner = self.document.text(super::Span {
            start: text.start + 1,
            end: text.end - 1,
        });
        Some(if flags & ESCAPED == 0 {
            Cow::Borrowed(inner)
        } else {
            Cow::Owned(string::unescape(inner))
        })
    }

    /// Returns the decoded length of a string in bytes. Only a string with escapes has to be read.
    #[inline]
    pub fn str_len(self) -> Option<usize> {
        let Node { text, flags, .. } = *self.of(Kind::String)?.node();
        Some(if flags & ESCAPED == 0 {
            (text.end - text.start - 2) as usize
        } else {
            self.as_str()?.len()
        })
    }

    pub fn as_bool(self) -> Option<bool> {
        Some(self.of(Kind::Bool)?.scalar_text() == "true")
    }

    pub fn as_f64(self) -> Option<f64> {
        self.of(Kind::Number)?.scalar_text().parse().ok()
    }

    pub fn as_u64(self) -> Option<u64> {
        self.of(Kind::Number)?.scalar_text().parse().ok()
    }

    pub fn as_i64(self) -> Option<i64> {
        self.of(Kind::Number)?.scalar_text().parse().ok()
    }

    #[inline]
    fn scalar_text(self) -> &'d str {
        self.document.text(self.node().text)
    }
}

impl std::fmt::Debug for NodeRef<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.to_json())
    }
}
