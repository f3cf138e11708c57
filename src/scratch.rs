//! Buffers for bytes that are needed only for a moment.
//!
//! The allocator would hand out another block each time, which the CPU's cache does not hold.

use std::cell::Cell;

use bytes::Bytes;

/// A larger buffer is not kept.
const MAX_KEPT_BYTES: usize = 256 << 10;

thread_local! {
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// A buffer that is left to the thread's next one when it is dropped.
pub(crate) struct Scratch {
    buffer: Vec<u8>,
    size: usize,
}

impl Scratch {
    /// Returns a buffer that may hold what an earlier one did, so all of it must be overwritten.
    pub fn new(size: usize) -> Self {
        let mut buffer = SPARE.take();
        // A request is charged for its own size, so it must not hold much more.
        if buffer.len() < size || buffer.len() / 4 > size {
            buffer = vec![0; size];
        }
        Self { buffer, size }
    }
}

impl AsRef<[u8]> for Scratch {
    fn as_ref(&self) -> &[u8] {
        &self.buffer[..self.size]
    }
}

impl AsMut<[u8]> for Scratch {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.buffer[..self.size]
    }
}

impl From<Scratch> for Bytes {
    fn from(scratch: Scratch) -> Self {
        Self::from_owner(scratch)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if self.buffer.len() <= MAX_KEPT_BYTES {
            // A thread that is ending keeps nothing.
            let _ = SPARE.try_with(|spare| spare.set(std::mem::take(&mut self.buffer)));
        }
    }
}
