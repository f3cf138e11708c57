//! Finds the parts of a minidump that can hold users' data.

use std::collections::HashSet;
use std::ops::Range;

use minidump::format::MINIDUMP_STREAM_TYPE as StreamType;
use minidump::{
    Endian, Error, Minidump, MinidumpMemory64List, MinidumpMemoryList, MinidumpThreadList,
};

use crate::protocol::schema::{Pii, ValueType};

/// The layout of `MINIDUMP_MODULE` in Microsoft's `minidumpapiset.h`.
const MODULE_SIZE: usize = 108;
const MODULE_NAME_AT: usize = 20;
const MODULE_CODE_VIEW_AT: usize = 76;

/// The kinds of CodeView record that end in a path, each with the size of what comes before it.
const CODE_VIEW_HEADERS: [(&[u8], usize); 2] = [(b"RSDS", 24), (b"NB10", 16)];

/// No real path is longer. The bound keeps the work small if many modules name one large range.
const MAX_PATH_BYTES: usize = 4096;

/// A part of a file, as selectors see it.
pub(super) struct Region {
    pub range: Range<usize>,
    pub key: &'static str,
    pub types: u32,
    pub class: Pii,
}

impl Region {
    fn heap(range: Range<usize>) -> Self {
        Self {
            range,
            key: "heap_memory",
            types: ValueType::Binary.bit() | ValueType::HeapMemory.bit(),
            class: Pii::Always,
        }
    }

    fn stack(range: Range<usize>) -> Self {
        Self {
            range,
            key: "stack_memory",
            types: ValueType::Binary.bit() | ValueType::StackMemory.bit(),
            class: Pii::Named,
        }
    }
}

/// Returns the regions to scrub, or `None` if the file is no minidump or points outside itself.
pub(super) fn regions(data: &[u8]) -> Option<Vec<Region>> {
    let dump = Dump {
        data,
        parsed: Minidump::read(data).ok()?,
    };
    let mut regions = dump.memory().ok()?;
    regions.extend(dump.process_details().ok()?);
    regions.extend(dump.module_folders()?);

    // Regions that overlap could make a small file cost any amount of work.
    let total: usize = regions.iter().map(|region| region.range.len()).sum();
    (total <= 2 * data.len()).then_some(regions)
}

/// Tells a stream that is missing, which is normal, from one that is damaged.
fn optional<T>(stream: Result<T, Error>) -> Result<Option<T>, Error> {
    match stream {
        Ok(stream) => Ok(Some(stream)),
        Err(Error::StreamNotFound) => Ok(None),
        Err(error) => Err(error),
    }
}

struct Dump<'a> {
    data: &'a [u8],
    parsed: Minidump<'a, &'a [u8]>,
}

impl Dump<'_> {
    /// Returns where in the file `part` lies, which must be borrowed from it.
    fn range_of(&self, part: &[u8]) -> Range<usize> {
        let start = part.as_ptr().addr() - self.data.as_ptr().addr();
        start..start + part.len()
    }

    fn memory(&self) -> Result<Vec<Region>, Error> {
        let mut stacks = HashSet::new();
        if let Some(list) = optional(self.parsed.get_stream::<MinidumpThreadList<'_>>())? {
            for thread in &list.threads {
                let location = thread.raw.stack.memory;
                let start = location.rva as usize;
                stacks.insert(start..start + location.data_size as usize);
            }
        }

        let mut regions = Vec::new();
        if let Some(list) = optional(self.parsed.get_stream::<MinidumpMemoryList<'_>>())? {
            for memory in list.iter() {
                let range = self.range_of(memory.bytes);
                if stacks.contains(&range) {
                    regions.push(Region::stack(range));
                } else {
                    regions.push(Region::heap(range));
                }
            }
        }
        if let Some(list) = optional(self.parsed.get_stream::<MinidumpMemory64List<'_>>())? {
            for memory in list.iter() {
                regions.push(Region::heap(self.range_of(memory.bytes)));
            }
        }
        Ok(regions)
    }

    /// Returns the command line and the environment of a Linux process.
    fn process_details(&self) -> Result<Vec<Region>, Error> {
        let mut regions = Vec::new();
        for kind in [StreamType::LinuxCmdLine, StreamType::LinuxEnviron] {
            if let Some(stream) = optional(self.parsed.get_raw_stream(kind.into()))? {
                regions.push(Region {
                    range: self.range_of(stream),
                    key: "",
                    types: ValueType::Binary.bit(),
                    class: Pii::Always,
                });
            }
        }
        Ok(regions)
    }

    /// Returns the folders of each module's code file and debug file.
    ///
    /// The crate's `MinidumpModuleList` is not used, because it copies each module's name and
    /// CodeView record. A small dump whose modules all name one large range would take gigabytes.
    fn module_folders(&self) -> Option<Vec<Region>> {
        let stream = self
            .parsed
            .get_raw_stream(StreamType::ModuleListStream.into());
        let Some(stream) = optional(stream).ok()? else {
            return Some(Vec::new());
        };
        let list_size = self.number(stream, 0)?.checked_mul(MODULE_SIZE)?;
        // Some writers pad the count to eight bytes.
        let header_size = if stream.len() == list_size + 8 { 8 } else { 4 };
        let list = stream.get(header_size..header_size + list_size)?;

        let mut regions = Vec::new();
        for module in list.chunks_exact(MODULE_SIZE) {
            let name_at = self.number(module, MODULE_NAME_AT)?;
            let name_size = self.number(self.data, name_at)?;
            let name = self.data.get(name_at + 4..name_at + 4 + name_size)?;
            regions.push(self.folder(name, 2, "code_file"));

            let record_size = self.number(module, MODULE_CODE_VIEW_AT)?;
            let record_at = self.number(module, MODULE_CODE_VIEW_AT + 4)?;
            let record = self.data.get(record_at..record_at + record_size)?;
            for (magic, header_size) in CODE_VIEW_HEADERS {
                if record.starts_with(magic)
                    && let Some(path) = record.get(header_size..)
                {
                    regions.push(self.folder(path, 1, "debug_file"));
                }
            }
        }
        Some(regions)
    }

    /// Reads a number of 32 bits in the dump's byte order.
    fn number(&self, bytes: &[u8], at: usize) -> Option<usize> {
        let bytes = *bytes.get(at..)?.first_chunk()?;
        let number = match self.parsed.endian {
            Endian::Little => u32::from_le_bytes(bytes),
            Endian::Big => u32::from_be_bytes(bytes),
        };
        Some(number as usize)
    }

    /// Returns `path` up to its last separator. Each of its characters takes `width` bytes.
    fn folder(&self, path: &[u8], width: usize, key: &'static str) -> Region {
        let searched = &path[..path.len().min(MAX_PATH_BYTES)];
        let is_separator = |unit: &[u8]| matches!(unit, [b'/' | b'\\'] | [b'/' | b'\\', 0]);
        let last = searched.chunks_exact(width).rposition(is_separator);
        Region {
            range: self.range_of(&path[..last.unwrap_or(0) * width]),
            key,
            types: ValueType::String.bit(),
            class: Pii::Always,
        }
    }
}
