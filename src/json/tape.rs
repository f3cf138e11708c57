//! The nodes of a document, in memory that the next document uses again.
//!
//! The allocator would hand out another block each time, which the CPU's cache does not hold.

use std::cell::Cell;
use std::ops::{Deref, DerefMut, RangeInclusive};

use super::Node;

/// A tape with room for this many nodes is worth keeping.
const KEPT: RangeInclusive<usize> = 256..=1 << 14;

thread_local! {
    static SPARE: Cell<Vec<Node>> = const { Cell::new(Vec::new()) };
}

#[derive(Debug, Clone)]
pub(super) struct Tape(pub Vec<Node>);

impl Tape {
    /// Returns an empty tape with about the room that `text` needs.
    pub fn for_text(text: &str) -> Self {
        let wanted = (text.len() / 12 + 16).min(*KEPT.end());
        let mut nodes = if KEPT.contains(&wanted) {
            SPARE.take()
        } else {
            Vec::new()
        };
        nodes.reserve_exact(wanted);
        Self(nodes)
    }
}

impl Drop for Tape {
    fn drop(&mut self) {
        if KEPT.contains(&self.0.capacity()) {
            self.0.clear();
            // A thread that is ending keeps nothing.
            let _ = SPARE.try_with(|spare| spare.set(std::mem::take(&mut self.0)));
        }
    }
}

impl Deref for Tape {
    type Target = Vec<Node>;

    #[inline(always)]
    fn deref(&self) -> &Vec<Node> {
        &self.0
    }
}

impl DerefMut for Tape {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Vec<Node> {
        &mut self.0
    }
}
