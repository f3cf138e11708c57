//! The binary's allocator: mimalloc, behind a few blocks of each size that a thread has just freed.
//!
//! An envelope makes a few hundred small allocations, on which the C library's allocator spends a tenth of the CPU.
//! mimalloc is quicker, but hands out all other free blocks of a page before one that was just freed, so many of them
//! would miss the CPU's cache. Here the last block freed is the next one used.
//!
//! Invariant: a block for a layout that has a [`Pii`] is allocated with that class's layout, whoever asks for it, and
//! a block on a shelf belongs to that shelf alone.

#![allow(unsafe_code, reason = "an allocator; docs/performance.md has the gain")]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::{self, NonNull};

use mimalloc::MiMalloc;

const ALIGN: usize = 16;
const MAX_SIZE: usize = 128 << 10;
const CLASSES: usize = 48;
/// A shelf takes blocks until it has this many bytes, so a thread keeps 2 MiB at most.
const SHELF_BYTES: usize = 16 << 10;

pub struct Recycler;

/// Sizes in steps of 16 bytes up to 128, then four steps to each doubling, as mimalloc has them.
#[derive(Debug, Clone, Copy, PartialEq)]
struct Pii {
    index: usize,
    size: usize,
}

impl Pii {
    #[inline(always)]
    fn of(size: usize, align: usize) -> Option<Self> {
        let last = size.wrapping_sub(1);
        (last < MAX_SIZE && align <= ALIGN).then(|| {
            let step = (last | 64).ilog2() as usize - 2;
            Self {
                index: (step - 4) * 4 + (last >> step),
                size: ((last >> step) + 1) << step,
            }
        })
    }

    #[inline(always)]
    fn layout(self) -> Layout {
        // SAFETY: `ALIGN` is a power of two, and the size is at most `MAX_SIZE`.
        unsafe { Layout::from_size_align_unchecked(self.size, ALIGN) }
    }
}

/// A stack of free blocks of one class. Each holds the link to the next.
struct Shelf {
    top: Cell<Link>,
    bytes: Cell<usize>,
}

type Link = Option<NonNull<u8>>;

impl Shelf {
    #[inline(always)]
    fn pop(&self, class: Pii) -> Link {
        let block = self.top.get()?;
        // SAFETY: `push` wrote a link there, and nobody else has the block.
        self.top.set(unsafe { block.cast::<Link>().read() });
        self.bytes.set(self.bytes.get() - class.size);
        Some(block)
    }

    /// Returns whether it took the block.
    ///
    /// # Safety
    /// The block is of this shelf's `class`, and nobody uses it any more.
    #[inline(always)]
    unsafe fn push(&self, block: *mut u8, class: Pii) -> bool {
        let has_room = self.bytes.get() < SHELF_BYTES;
        if has_room {
            // SAFETY: every class is large and aligned enough for a link.
            unsafe {
                block
                    .cast::<Link>()
                    .write(self.top.replace(NonNull::new(block)))
            };
            self.bytes.set(self.bytes.get() + class.size);
        }
        has_room
    }
}

struct Shelves([Shelf; CLASSES]);

impl Drop for Shelves {
    fn drop(&mut self) {
        let mut next = Pii::of(1, 1);
        while let Some(class) = next {
            while let Some(block) = self.0[class.index].pop(class) {
                // SAFETY: it came from mimalloc with this layout.
                unsafe { MiMalloc.dealloc(block.as_ptr(), class.layout()) };
            }
            next = Pii::of(class.size + 1, 1);
        }
    }
}

thread_local! {
    /// Once a thread that ends has dropped them, its blocks go straight to mimalloc.
    static SHELVES: Shelves = const { Shelves([const { Shelf { top: Cell::new(None), bytes: Cell::new(0) } }; CLASSES]) };
}

// SAFETY: each block comes from mimalloc, is at least as large and as aligned as asked, has one owner at a time, and goes
// back with the layout that it came with. Nothing here allocates or unwinds.
unsafe impl GlobalAlloc for Recycler {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let class = Pii::of(layout.size(), layout.align());
        match class.and_then(|class| {
            SHELVES
                .try_with(|shelves| shelves.0[class.index].pop(class))
                .ok()?
        }) {
            Some(block) => block.as_ptr(),
            // SAFETY: neither layout is empty.
            None => unsafe { MiMalloc.alloc(class.map_or(layout, Pii::layout)) },
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let class = Pii::of(layout.size(), layout.align());
        // SAFETY: the caller gives up a block that was allocated for this layout, and so for this class.
        unsafe {
            let shelve =
                |class: Pii| SHELVES.try_with(|shelves| shelves.0[class.index].push(block, class));
            if class.map(shelve) != Some(Ok(true)) {
                MiMalloc.dealloc(block, class.map_or(layout, Pii::layout));
            }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises hold for both calls, and the block has room for the zeros.
        unsafe {
            if Pii::of(layout.size(), layout.align()).is_none() {
                return MiMalloc.alloc_zeroed(layout);
            }
            let block = self.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises a live block of `layout`, and a `size` that is valid with its alignment.
        unsafe {
            match [layout.size(), size].map(|size| Pii::of(size, layout.align())) {
                [None, None] => MiMalloc.realloc(block, layout, size),
                [old, new] if old == new => block,
                _ => {
                    let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                    if !moved.is_null() {
                        ptr::copy_nonoverlapping(block, moved, layout.size().min(size));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_has_the_smallest_class_that_holds_it() {
        let mut class = Pii { index: 0, size: 16 };
        for size in 1..=MAX_SIZE {
            let next = Pii::of(size, 8).unwrap();
            assert_eq!(
                next.index,
                class.index + usize::from(size > class.size),
                "{size}"
            );
            assert!(next.index > class.index || next == class, "{size}");
            assert!(
                next.size >= size
                    && next.size <= size + size / 4 + 15
                    && next.size.is_multiple_of(ALIGN)
            );
            class = next;
        }
        assert_eq!(
            class,
            Pii {
                index: CLASSES - 1,
                size: MAX_SIZE
            }
        );
        assert_eq!(
            [Pii::of(0, 1), Pii::of(MAX_SIZE + 1, 1), Pii::of(64, 32)],
            [None; 3]
        );
    }

    #[test]
    fn the_last_block_freed_is_the_next_one_used_and_is_zeroed_on_demand() {
        let first = std::hint::black_box(vec![7u8; 1000]);
        let address = first.as_ptr();
        drop(first);
        let second = std::hint::black_box(vec![0u8; 990]);
        assert!(second.as_ptr() == address && second.iter().all(|&byte| byte == 0));
    }

    #[test]
    fn a_shelf_is_bounded() {
        drop(std::hint::black_box(vec![vec![1u8; 100]; 10_000]));
        let class = Pii::of(100, 1).unwrap();
        let held = SHELVES.with(|shelves| shelves.0[class.index].bytes.get());
        assert!(
            (SHELF_BYTES..SHELF_BYTES + class.size).contains(&held),
            "{held}"
        );
    }

    #[test]
    fn blocks_keep_their_content_through_resizing_and_from_thread_to_thread() {
        let mut blocks = vec![Vec::new(); 200];
        for seed in 0..20 {
            let churn = move || {
                let mut random = fastrand::Rng::with_seed(seed);
                for _ in 0..500 {
                    let mark = random.u8(..200);
                    let bits = random.u32(..19);
                    let block: &mut Vec<u8> = &mut blocks[usize::from(mark)];
                    assert!(*block == vec![mark; block.len()]);
                    block.resize(random.usize(..1 << bits), mark);
                    block.shrink_to_fit();
                }
                blocks
            };
            blocks = std::thread::spawn(churn).join().unwrap();
        }
    }
}
