//! Tells which values of a document have been written since some moment.

use super::{Document, EDITED, Id, NodeRef};

/// How far a document had grown at one moment. Edits only ever add nodes and text.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Watermark {
    nodes: u32,
    text: u32,
}

impl Watermark {
    /// Returns whether the handle existed at that moment.
    pub fn covers(self, id: Id) -> bool {
        id.0 < self.nodes
    }
}

impl Document<'_> {
    pub fn watermark(&self) -> Watermark {
        Watermark {
            nodes: self.nodes.len() as u32,
            text: self.end(),
        }
    }

    /// Returns the values that have been added or replaced since `mark`.
    pub fn written_since(&self, mark: Watermark) -> Vec<Id> {
        if self.end() == mark.text {
            return Vec::new();
        }
        let all = (0..self.nodes.len() as u32).map(Id);
        all.filter(|id| self.node(id.0).text.start >= mark.text)
            .collect()
    }
}

impl<'d> NodeRef<'d> {
    /// Returns this value, and then each container around it.
    pub fn ancestors(self) -> impl Iterator<Item = NodeRef<'d>> {
        std::iter::successors(Some(self), |value| value.parent())
    }

    /// Returns whether the value, with all that it holds, is still as the source has it.
    pub fn is_as_parsed(self) -> bool {
        let node = self.document.node(self.index);
        node.flags & EDITED == 0 && (node.text.start as usize) < self.document.source.len()
    }

    /// Returns whether the value would be written with the document.
    pub fn is_attached(self) -> bool {
        let mut top = self;
        while let Some(container) = top.parent() {
            // A container that has been replaced has no children, but they still point to it.
            if container.is_leaf() {
                return false;
            }
            top = container;
        }
        top.id() == Id::ROOT
    }
}
