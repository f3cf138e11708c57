//! Splices edits into the original text.

use std::borrow::Cow;

use super::{Document, EDITED, FOLLOWS, KEYED, Kind, NONE, NodeRef, Span, string};

impl Document<'_> {
    /// Returns whether the written text would differ from the source.
    pub fn is_edited(&self) -> bool {
        let root = self.node(0);
        let is_replaced = root.text.start as usize >= self.source.len();
        root.flags & EDITED != 0 || is_replaced
    }

    /// Returns the whole document as text.
    pub fn to_json(&self) -> String {
        let mut out = String::with_capacity(self.text_size() + self.copied_bytes + 256);
        self.write(0, &mut out);
        out
    }

    /// Appends a key as a JSON string. A key that lies in the source has no escapes, so it is
    /// copied together with the quotes around it.
    fn write_key(&self, key: Span, out: &mut String) {
        if (1..self.source.len()).contains(&(key.start as usize)) {
            out.push_str(self.text(Span {
                start: key.start - 1,
                end: key.end + 1,
            }));
        } else {
            string::quote(self.text(key), out);
        }
    }

    fn write(&self, index: u32, out: &mut String) {
        let node = self.node(index);
        if node.flags & EDITED == 0 {
            return out.push_str(self.text(node.text));
        }
        let is_object = node.kind == Kind::Object;
        out.push(if is_object { '{' } else { '[' });
        let mut next = node.first;
        while next != NONE {
            let index = next;
            let child = self.node(next);
            let mut start = child.text.start;
            if is_object && child.flags & (KEYED | EDITED) == KEYED {
                start = child.key.start - 1;
            } else if is_object {
                self.write_key(child.key, out);
                out.push(':');
            }
            next = child.next;
            if child.flags & EDITED == 0 {
                // Copy this child and the untouched siblings after it in one piece.
                let mut end = child.text.end;
                while next != NONE && self.node(next).flags & (EDITED | FOLLOWS) == FOLLOWS {
                    end = self.node(next).text.end;
                    next = self.node(next).next;
                }
                out.push_str(self.text(Span { start, end }));
            } else {
                self.write(index, out);
            }
            if next != NONE {
                out.push(',');
            }
        }
        out.push(if is_object { '}' } else { ']' });
    }
}

impl<'d> NodeRef<'d> {
    /// Appends the name of this member as a JSON string.
    pub fn write_key(self, out: &mut String) {
        self.document
            .write_key(self.document.node(self.index).key, out);
    }

    /// Returns this value as text. The bytes are those that were sent, unless it was edited.
    pub fn to_json(self) -> Cow<'d, str> {
        let node = self.document.node(self.index);
        if node.flags & EDITED == 0 {
            return Cow::Borrowed(self.document.text(node.text));
        }
        let mut out = String::with_capacity((node.text.end - node.text.start) as usize + 256);
        self.document.write(self.index, &mut out);
        Cow::Owned(out)
    }
}
