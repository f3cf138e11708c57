//! Twins: members that have the same key, and the same small object of scalars as their value.
//!
//! A batch of spans or logs repeats most attributes in every entry. The parser copies the nodes of
//! a repeat from the last twin, and gives all twins one number. Whoever has judged one of them can
//! then pass over the others. An edit to a member ends its likeness.

use std::iter::zip;
use std::num::NonZeroU32;

use wide::u8x32;

use super::{Document, EDITED, Id, NONE, Node, NodeRef};

/// An object with more members than this has no twins.
const MAX_MEMBERS: usize = 6;
/// Nor has a longer member.
const MAX_BYTES: u32 = 1024;
/// A shorter text repeats too little.
const MIN_TEXT_BYTES: usize = 2048;
const SLOTS: usize = 256;
/// At most this many members, and this much text, are copied at once.
const MAX_RUN: usize = 64;
const MAX_RUN_BYTES: usize = 2048;
pub(super) const MAX_RUN_NODES: usize = MAX_RUN * (MAX_MEMBERS + 1);

/// The number that twins share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Twin(NonZeroU32);

/// What is known of some of the twins of one document.
#[derive(Debug, Clone)]
pub(crate) struct TwinMap<T>(Vec<Option<T>>);

pub(crate) type TwinSet = TwinMap<()>;

impl<T> Default for TwinMap<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy> TwinMap<T> {
    #[inline(always)]
    pub fn get(&self, twin: Option<Twin>) -> Option<T> {
        *self.0.get(twin?.0.get() as usize)?
    }

    #[inline(always)]
    pub fn contains(&self, twin: Option<Twin>) -> bool {
        self.get(twin).is_some()
    }

    /// Does nothing for a member that can have no twins.
    pub fn insert(&mut self, twin: Option<Twin>, value: T) {
        let Some(Twin(number)) = twin else {
            return;
        };
        let index = number.get() as usize;
        if index >= self.0.len() {
            self.0.resize(2 * index + 128, None);
        }
        self.0[index] = Some(value);
    }
}

/// A member that is in no container. Copies of it can be added to many.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Template(u32);

/// For each slot of key hashes, the last two different members that may get twins.
pub(super) struct RecentMembers(Vec<[u32; 2]>);

impl RecentMembers {
    pub fn for_text(text: &str) -> Self {
        let slots = if text.len() < MIN_TEXT_BYTES {
            0
        } else {
            SLOTS
        };
        Self(vec![[NONE; 2]; slots])
    }

    /// Remembers the member that has just been indexed, if it can have twins.
    #[inline(always)]
    pub fn remember(&mut self, nodes: &mut [Node], member: u32, numbers: &mut u32) {
        let Node {
            key,
            key_hash,
            text,
            ..
        } = nodes[member as usize];
        if let Some(slot) = self.0.get_mut(usize::from(key_hash) % SLOTS)
            && text.end - key.start <= MAX_BYTES
            && give_number(nodes, member, numbers)
        {
            *slot = [member, slot[0]];
        }
    }

    /// Looks for a twin of the last node, a member of which only the key has been read. Puts a copy
    /// in its place, followed by copies of the members that come after both alike. Returns the last.
    ///
    /// `text` is what is being parsed, and `base` is its offset.
    #[inline(always)]
    pub fn copy_run(&self, nodes: &mut Vec<Node>, text: &[u8], base: u32) -> Option<u32> {
        let place = *nodes.last()?;
        let text_from = |offset: u32| text.get((offset - base) as usize..).unwrap_or_default();
        // For a twin, this gives the offset up to which the text from it on recurs.
        let as_twin = |member: u32| {
            let node = &nodes[member as usize];
            if member == NONE || node.key_hash != place.key_hash {
                return None;
            }
            let length = recurring_bytes(text_from(node.key.start), text_from(place.key.start));
            let recurs_until = node.key.start + length as u32;
            (node.text.end <= recurs_until).then_some((member, recurs_until))
        };
        let candidates = *self.0.get(usize::from(place.key_hash) % SLOTS)?;
        let (first, recurs_until) = candidates.into_iter().find_map(as_twin)?;

        let shift = place.key.start - nodes[first as usize].key.start;
        let mut last = first;
        for _ in 1..MAX_RUN {
            let next = nodes[last as usize].next;
            let sibling = &nodes[next as usize];
            if next == NONE || sibling.twin.is_none() || sibling.text.end > recurs_until {
                break;
            }
            last = next;
        }

        nodes.pop();
        let mut copy = nodes.len() as u32;
        let last_copy = last + (copy - first);
        copy_members(nodes, first, last, shift);
        nodes[copy as usize].previous = place.previous;
        nodes[last_copy as usize].next = nodes.len() as u32;
        while copy <= last_copy {
            let node = &mut nodes[copy as usize];
            node.parent = place.parent;
            copy = node.next;
        }
        Some(last_copy)
    }
}

/// Returns how many bytes both texts begin with alike, up to [`MAX_RUN_BYTES`].
#[inline(always)]
fn recurring_bytes(earlier: &[u8], later: &[u8]) -> usize {
    let later = &later[..later.len().min(MAX_RUN_BYTES)];
    let mut length = 0;
    for (&one, &other) in zip(earlier.as_chunks::<32>().0, later.as_chunks::<32>().0) {
        let agreeing = u8x32::from(one).simd_eq(u8x32::from(other)).to_bitmask();
        if agreeing != u32::MAX {
            return length + agreeing.trailing_ones() as usize;
        }
        length += 32;
    }
    let rest = zip(&earlier[length..], &later[length..]);
    length + rest.take_while(|(one, other)| one == other).count()
}

/// Gives a new number to the last member on the tape, if its value is small and flat.
#[inline(always)]
fn give_number(nodes: &mut [Node], member: u32, numbers: &mut u32) -> bool {
    let children = &nodes[member as usize + 1..];
    if children.len() > MAX_MEMBERS || children.iter().any(|child| child.parent != member) {
        return false;
    }
    *numbers += 1;
    nodes[member as usize].twin = NonZeroU32::new(*numbers).map(Twin);
    true
}

/// Copies the twins from `first` to `last`, with their children, to the end of the tape. The text
/// of the copies lies `shift` bytes further on. Their links to other nodes are left to be set.
#[inline(always)]
fn copy_members(nodes: &mut Vec<Node>, first: u32, last: u32, shift: u32) {
    let last_node = match nodes[last as usize].first {
        NONE => last,
        child => nodes[child as usize].previous,
    };
    let start = nodes.len();
    let distance = start as u32 - first;
    nodes.extend_from_within(first as usize..=last_node as usize);
    for node in &mut nodes[start..] {
        for span in [&mut node.text, &mut node.key] {
            span.start += shift;
            span.end += shift;
        }
        for link in [
            &mut node.parent,
            &mut node.first,
            &mut node.next,
            &mut node.previous,
        ] {
            *link += if *link == NONE { 0 } else { distance };
        }
    }
}

impl Document<'_> {
    /// Makes a template of a member whose value is `json`, a small object of scalars.
    pub fn add_template(&mut self, key: &str, json: &str) -> Option<Template> {
        let add_value = |document: &mut Self| document.add_json(json);
        let member = self.add_member(key, add_value).ok()?.0;
        give_number(&mut self.nodes, member, &mut self.twins).then_some(Template(member))
    }

    /// Adds a copy of a template to an object that is known not to have its key.
    pub fn append_copy(&mut self, object: Id, Template(original): Template) -> Id {
        let copy = self.nodes.len() as u32;
        copy_members(&mut self.nodes, original, original, 0);
        self.link(copy, object.0);
        let Node { key, text, .. } = *self.node(copy);
        self.copied_bytes +=
            (key.end - key.start + text.end - text.start) as usize + r#","":"#.len();
        Id(copy)
    }
}

impl NodeRef<'_> {
    /// Returns the number that this member shares with its twins, if it may have any.
    #[inline]
    pub fn twin(self) -> Option<Twin> {
        let node = self.document.node(self.index);
        node.twin.filter(|_| node.flags & EDITED == 0)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;

    /// Returns a list of `entries` that is long enough to be searched for twins.
    fn padded(entries: &str) -> String {
        format!(r#"[{entries},"{}"]"#, "-".repeat(MIN_TEXT_BYTES))
    }

    fn first_members(document: &Document<'_>) -> Vec<Id> {
        let entries = document.child_ids(Id::ROOT).into_iter();
        entries.filter_map(|id| document.first_child(id)).collect()
    }

    #[test]
    fn only_members_of_the_same_key_and_text_are_twins() {
        let text = padded(
            r#"{"a":{"v":1}},{"a":{"v":2}},{"a":{"v":1}},{"b":{"v":1}},{"a":{"v":1,"w":1}}"#,
        );
        let document = Document::parse(text.as_bytes()).unwrap();
        let members = first_members(&document);
        let twin = |&id: &Id| document.value(id).twin().unwrap();
        let are_twins: Vec<_> = members
            .iter()
            .map(|id| twin(id) == twin(&members[0]))
            .collect();
        assert_eq!(are_twins, [true, false, true, false, false]);
    }

    #[test]
    fn any_edit_ends_the_likeness_and_changes_no_twin() {
        let text = padded(&[r#"{"a":{"v":1}}"#; 5].join(","));
        let mut document = Document::parse(text.as_bytes()).unwrap();
        let members = first_members(&document);
        document.set(members[0], "v", "x");
        document.rename(members[1], "b");
        document.replace(members[2], "y");
        document
            .replace_with_json(members[3], r#"{"v":2}"#)
            .unwrap();

        let have_twins = members
            .iter()
            .map(|&id| document.value(id).twin().is_some());
        assert_eq!(
            Vec::from_iter(have_twins),
            [false, false, false, false, true]
        );
        let want = r#"{"a":{"v":"x"}},{"b":{"v":1}},{"a":"y"},{"a":{"v":2}},{"a":{"v":1}}"#;
        assert_eq!(document.to_json(), padded(want));
    }

    #[test]
    fn copies_of_a_template_are_edited_apart() {
        let mut document = Document::parse(br#"[{},{"a":1}]"#).unwrap();
        let template = document.add_template("t", r#"{"v":1,"w":2}"#).unwrap();
        let copies: Vec<_> = (document.child_ids(Id::ROOT).into_iter())
            .map(|entry| document.append_copy(entry, template))
            .collect();
        document.take(copies[0], "v");
        assert_eq!(
            document.to_json(),
            r#"[{"t":{"w":2}},{"a":1,"t":{"v":1,"w":2}}]"#
        );
    }

    /// Builds a tree from the tape alone, so that a wrong link or offset shows.
    fn tree(value: NodeRef<'_>) -> Value {
        use crate::json::Kind;
        assert!(
            value
                .children()
                .all(|child| child.parent().unwrap().id() == value.id())
        );
        match value.kind() {
            Kind::Object => value.children().map(|one| (one.key(), tree(one))).collect(),
            Kind::Array => value.children().map(tree).collect(),
            _ => serde_json::from_str(&value.to_json()).unwrap(),
        }
    }

    proptest! {
        #[test]
        fn a_text_full_of_repeats_reads_as_any_other(
            entries in prop::collection::vec(
                r#"\{("(a|b|\\u0061)": ?\{("[vw]":(1|"\\n"|\[\]|\[2\]),){0,1}"[vx]":(1|\{\})\},){0,4}"z":\{\}\}"#,
                1..20,
            )
        ) {
            let text = padded(&entries.join(","));
            let document = Document::parse(text.as_bytes()).unwrap();
            let want: Value = serde_json::from_str(&text).unwrap();
            prop_assert_eq!(&tree(document.root()), &want);
            prop_assert_eq!(serde_json::from_str::<Value>(&document.to_json()).unwrap(), want);
        }
    }
}
