//! Finds the parts of a minidump that can hold users' data. Offsets follow Microsoft's `minidumpapiset.h`.

use std::collections::HashSet;
use std::ops::Range;

use super::binary::Region;
use crate::protocol::schema::{Pii, ValueType};

const THREAD_LIST: usize = 3;
const MODULE_LIST: usize = 4;
const MEMORY_LIST: usize = 5;
const MEMORY_64_LIST: usize = 9;
const LINUX_COMMAND_LINE: usize = 0x4767_0006;
const LINUX_ENVIRONMENT: usize = 0x4767_0007;

struct Dump<'a> {
    data: &'a [u8],
    is_little_endian: bool,
}

/// `None` if the file is no minidump, or points outside itself.
pub(super) fn regions(data: &[u8]) -> Option<Vec<Region>> {
    let dump = Dump {
        data,
        is_little_endian: data.starts_with(b"MDMP"),
    };
    (dump.is_little_endian || data.starts_with(b"PMDM")).then_some(())?;
    let directory = dump.within(dump.number(12, 4)?, dump.number(8, 4)?.checked_mul(12)?)?;
    let stream = |kind| {
        let entry = directory
            .clone()
            .step_by(12)
            .find(|&entry| dump.number(entry, 4) == Some(kind));
        entry.map_or(Some(0..0), |entry| dump.location(entry + 4))
    };
    let binary = |range, key, own: u32, class| Region {
        range,
        key,
        types: ValueType::Binary.bit() | own,
        class,
    };
    let heap = |range| {
        binary(
            range,
            "heap_memory",
            ValueType::HeapMemory.bit(),
            Pii::Always,
        )
    };
    let mut regions = Vec::new();

    let stacks: HashSet<_> = dump
        .list(stream(THREAD_LIST)?, 48)?
        .filter_map(|thread| dump.location(thread + 32))
        .collect();
    for entry in dump.list(stream(MEMORY_LIST)?, 16)? {
        let range = dump.location(entry + 8)?;
        let stack = binary(
            range.clone(),
            "stack_memory",
            ValueType::StackMemory.bit(),
            Pii::Named,
        );
        regions.push(if stacks.contains(&range) {
            stack
        } else {
            heap(range)
        });
    }
    if let Some(list) = Some(stream(MEMORY_64_LIST)?).filter(|list| !list.is_empty()) {
        let mut at = dump.number(list.start + 8, 8)?;
        for entry in dump
            .within(
                list.start + 16,
                dump.number(list.start, 8)?.checked_mul(16)?,
            )?
            .step_by(16)
        {
            let range = dump.within(at, dump.number(entry + 8, 8)?)?;
            at = range.end;
            regions.push(heap(range));
        }
    }
    for kind in [LINUX_COMMAND_LINE, LINUX_ENVIRONMENT] {
        regions.push(binary(stream(kind)?, "", 0, Pii::Always));
    }
    for module in dump.list(stream(MODULE_LIST)?, 108)? {
        let name = dump.number(module + 20, 4)?;
        regions.push(dump.folder(
            dump.within(name + 4, dump.number(name, 4)?)?,
            2,
            "code_file",
        ));
        let schema = dump.location(module + 76)?;
        let header = [(b"RSDS", 24), (b"NB10", 16)]
            .into_iter()
            .find(|(magic, _)| data[schema.clone()].starts_with(*magic));
        regions.extend(header.map(|(_, size)| {
            dump.folder(
                (schema.start + size).min(schema.end)..schema.end,
                1,
                "debug_file",
            )
        }));
    }
    // Regions that overlap could make a small file cost any amount of work.
    (regions
        .iter()
        .map(|region| region.range.len())
        .sum::<usize>()
        <= 2 * data.len())
    .then_some(regions)
}

impl Dump<'_> {
    fn number(&self, at: usize, size: usize) -> Option<usize> {
        let bytes = self.data.get(self.within(at, size)?)?.iter();
        let join = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
        if self.is_little_endian {
            bytes.rev().fold(0, join)
        } else {
            bytes.fold(0, join)
        }
        .try_into()
        .ok()
    }

    fn within(&self, start: usize, size: usize) -> Option<Range<usize>> {
        start
            .checked_add(size)
            .filter(|&end| end <= self.data.len())
            .map(|end| start..end)
    }

    /// Reads a size and an offset.
    fn location(&self, at: usize) -> Option<Range<usize>> {
        self.within(self.number(at + 4, 4)?, self.number(at, 4)?)
    }

    /// The offsets of a counted list's entries. Some writers pad the count to eight bytes.
    fn list(
        &self,
        stream: Range<usize>,
        entry_size: usize,
    ) -> Option<impl Iterator<Item = usize> + use<>> {
        let size = if stream.is_empty() {
            0
        } else {
            self.number(stream.start, 4)?.checked_mul(entry_size)?
        };
        let header = if stream.len() == size + 8 { 8 } else { 4 };
        Some(
            self.within(stream.start + header, size)?
                .step_by(entry_size),
        )
    }

    /// A path up to its last separator, in characters of `width` bytes.
    fn folder(&self, path: Range<usize>, width: usize, key: &'static str) -> Region {
        // No real path is longer, and the search stays short if many modules name one large range.
        let text = &self.data[path.start..path.end.min(path.start + 4096)];
        let last = text
            .chunks_exact(width)
            .rposition(|unit| matches!(unit, [b'/' | b'\\'] | [b'/' | b'\\', 0]));
        let range = path.start..path.start + last.unwrap_or(0) * width;
        Region {
            range,
            key,
            types: ValueType::String.bit(),
            class: Pii::Always,
        }
    }
}
