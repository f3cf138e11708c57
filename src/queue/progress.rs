//! One reader's progress through a stream, and the two files that keep it across a restart.
//!
//! The cursor file holds the first unsettled offset. The journal holds each range as it is settled,
//! so that a record past the cursor stays settled too. `docs/queue.md` describes the bytes.
//!
//! Neither file is synced. An offset is never used twice, so each journal entry stays true for
//! good, and any mixture of old and new entries that a crash leaves is safe. Losing an entry
//! repeats records, and cannot skip any.

use std::io;
use std::ops::Range;

use crc32c::crc32c;
use parking_lot::{Mutex, MutexGuard};

use super::disk::{Disk, File};
use super::segment::{self, FILE_HEADER};
use super::settled::SettledSet;

pub(super) const JOURNAL_MAGIC: &[u8; 8] = b"BATONSET";
pub(super) const JOURNAL_FORMAT: u32 = 1;
const ENTRY_BYTES: usize = 20;
/// A journal is rewritten once it is larger than this, and twice as large as it needs to be.
const REWRITE_ABOVE: u64 = 2048;

pub(super) struct Progress {
    /// The name of both files, without the extension.
    stem: String,
    settled: Mutex<SettledSet>,
    files: Mutex<Files>,
}

#[derive(Default)]
struct Files {
    cursor: Option<Box<dyn File>>,
    saved_cursor: u64,
    /// This is `None` until the journal is first written, and again after a write has failed.
    journal: Option<Box<dyn File>>,
    journal_size: u64,
    /// The ranges that are settled, and not in the journal yet.
    unsaved: Vec<Range<u64>>,
}

impl Progress {
    pub fn new(stem: String, settled: SettledSet) -> Self {
        Self {
            stem,
            settled: Mutex::new(settled),
            files: Mutex::default(),
        }
    }

    pub fn settled(&self) -> MutexGuard<'_, SettledSet> {
        self.settled.lock()
    }

    /// Marks a range as settled. It outlasts a kill after the next [`Self::flush`].
    pub fn settle(&self, range: Range<u64>) {
        self.settled.lock().insert(range.clone());
        let mut files = self.files.lock();
        if files.journal.is_none() {
            return;
        }
        match files.unsaved.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => files.unsaved.push(range),
        }
    }

    /// Appends what was settled lately to the journal. After a failure, the next
    /// [`Self::checkpoint`] writes the whole journal again.
    pub fn flush(&self) {
        let files = &mut *self.files.lock();
        if files.unsaved.is_empty() {
            return;
        }
        let entries = encode(files.unsaved.drain(..));
        let Some(journal) = &files.journal else {
            return;
        };
        match journal.write(&entries, files.journal_size) {
            Ok(()) => files.journal_size += entries.len() as u64,
            Err(_) => files.journal = None,
        }
    }

    /// Saves the cursor, and shortens the journal if it has grown long.
    pub fn checkpoint(&self, disk: &dyn Disk) -> io::Result<()> {
        self.flush();
        let files = &mut *self.files.lock();
        let needed = (self.settled.lock().range_count() * ENTRY_BYTES) as u64;
        if files.journal.is_none() || files.journal_size > REWRITE_ABOVE.max(2 * needed) {
            self.rewrite_journal(files, disk)?;
        }
        self.save_cursor(files, disk)
    }

    /// Overwrites the journal in place, which works on a full disk too.
    fn rewrite_journal(&self, files: &mut Files, disk: &dyn Disk) -> io::Result<()> {
        let journal = match files.journal.take() {
            Some(journal) => journal,
            None => disk.open_or_create(&format!("{}.settled", self.stem))?,
        };
        let mut bytes = segment::file_header(JOURNAL_MAGIC, JOURNAL_FORMAT);
        bytes.extend(encode(self.settled.lock().iter()));
        journal.write(&bytes, 0)?;
        journal.truncate(bytes.len() as u64)?;
        files.journal = Some(journal);
        files.journal_size = bytes.len() as u64;
        Ok(())
    }

    fn save_cursor(&self, files: &mut Files, disk: &dyn Disk) -> io::Result<()> {
        let cursor = self.settled.lock().cursor();
        if cursor == files.saved_cursor {
            return Ok(());
        }
        let file = match files.cursor.take() {
            Some(file) => file,
            None => disk.open_or_create(&format!("{}.cursor", self.stem))?,
        };
        let offset = cursor.to_le_bytes();
        file.write(&[&offset[..], &crc32c(&offset).to_le_bytes()].concat(), 0)?;
        files.cursor = Some(file);
        files.saved_cursor = cursor;
        Ok(())
    }
}

fn encode(ranges: impl Iterator<Item = Range<u64>>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for range in ranges {
        let entry = bytes.len();
        bytes.extend(range.start.to_le_bytes());
        bytes.extend(range.end.to_le_bytes());
        bytes.extend(crc32c(&bytes[entry..]).to_le_bytes());
    }
    bytes
}

/// Returns the offset in a cursor file, unless the file is damaged.
pub(super) fn read_cursor(file: &dyn File) -> Option<u64> {
    let mut bytes = [0; 12];
    file.read(&mut bytes, 0).ok()?;
    let (offset, checksum) = bytes.split_first_chunk::<8>()?;
    (crc32c(offset).to_le_bytes() == checksum).then_some(u64::from_le_bytes(*offset))
}

/// Adds each sound entry of a journal of `size` bytes to `settled`.
pub(super) fn read_journal(file: &dyn File, size: u64, settled: &mut SettledSet) {
    let mut bytes = vec![0; size.saturating_sub(FILE_HEADER) as usize];
    if file.read(&mut bytes, FILE_HEADER).is_err() {
        return;
    }
    for range in bytes.chunks_exact(ENTRY_BYTES).filter_map(decode) {
        settled.insert(range);
    }
}

fn decode(entry: &[u8]) -> Option<Range<u64>> {
    let (offsets, checksum) = entry.split_last_chunk::<4>()?;
    let start = u64::from_le_bytes(*offsets.first_chunk()?);
    let end = u64::from_le_bytes(*offsets.last_chunk()?);
    (crc32c(offsets).to_le_bytes() == *checksum).then_some(start..end)
}
