//! One stream on disk: an append-only run of segments, and a cursor for each reader.
//!
//! Invariants:
//! - Readers see a record only after its append has succeeded, sync included.
//! - After a failed write or sync, the file is never written again: what it then holds is unknown.
//! - A segment is deleted only when every cursor has passed it. Cursors are saved without a sync;
//!   losing one repeats records, and cannot skip any.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::disk::{Disk, File};
use super::segment::{self, FILE_HEADER, FORMAT, FRAME_HEADER, Frame, SegmentReader};

/// Frames are gathered up to this size for one write.
const WRITE_BUFFER: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenLogError {
    #[error("{file} has format {found}, newer than this Baton reads; upgrade Baton")]
    TooNew { file: String, found: u32 },
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub(super) struct Log {
    disk: Arc<dyn Disk>,
    name: &'static str,
    segment_size: u64,
    index: Mutex<Index>,
    /// Held through each write, so it is apart from the index that readers consult.
    writer: Mutex<Writer>,
}

struct Index {
    /// The offsets in each segment. There may be gaps between segments.
    segments: VecDeque<Range<u64>>,
    end: u64,
    cursors: BTreeMap<String, u64>,
}

#[derive(Default)]
struct Writer {
    /// The last segment, while it may be appended to.
    active: Option<Box<dyn File>>,
    is_unsynced: bool,
    buffer: Vec<u8>,
    saved_cursors: BTreeMap<String, (Box<dyn File>, u64)>,
}

impl Log {
    /// Reads the log's state. Changes nothing on disk.
    pub fn open(
        disk: Arc<dyn Disk>,
        name: &'static str,
        segment_size: u64,
        readers: &[String],
    ) -> Result<Self, OpenLogError> {
        let mut files = BTreeMap::new();
        let mut saved = BTreeMap::new();
        for (file, size) in disk.list()? {
            match file
                .strip_prefix(name)
                .and_then(|rest| rest.strip_prefix('-')?.rsplit_once('.'))
            {
                Some((base, "log")) => {
                    if let Some(found) =
                        segment::format_of(&*disk.open(&file)?).filter(|&found| found > FORMAT)
                    {
                        return Err(OpenLogError::TooNew { file, found });
                    }
                    files.extend(
                        base.parse::<u64>()
                            .ok()
                            .map(|base| (base, size.saturating_sub(FILE_HEADER))),
                    );
                }
                Some((reader, "cursor")) => {
                    saved.extend(read_cursor(&*disk.open(&file)?).map(|at| (reader.to_owned(), at)))
                }
                _ => {}
            }
        }
        let limits = files.keys().skip(1).copied().chain([u64::MAX]);
        let segments: VecDeque<_> = files
            .iter()
            .zip(limits)
            .map(|((&base, size), limit)| base..limit.min(base + size))
            .collect();
        let end = segments
            .back()
            .map(|last| last.end)
            .into_iter()
            .chain(saved.values().copied())
            .max()
            .unwrap_or(0);
        let cursors = readers
            .iter()
            .map(|reader| (reader.clone(), saved.get(reader).copied().unwrap_or(0)))
            .collect();
        Ok(Self {
            disk,
            name,
            segment_size,
            index: Mutex::new(Index {
                segments,
                end,
                cursors,
            }),
            writer: Mutex::default(),
        })
    }

    /// Cuts off what a crash left half written, and returns how many bytes that was.
    pub fn cut_torn_tail(&self) -> io::Result<u64> {
        let mut index = self.index.lock();
        let Some(last) = index.segments.back_mut() else {
            return Ok(0);
        };
        let name = self.segment_name(last.start);
        let mut reader = SegmentReader::new(self.disk.open(&name)?, last.start);
        let mut at = last.start;
        let mut whole = last.start;
        while at < last.end {
            let frame = reader.frame(at, last.end)?;
            at = frame.offsets.end;
            whole = if frame.payload.is_some() { at } else { whole };
        }
        let file = self.disk.open(&name)?;
        let torn = std::mem::replace(&mut last.end, whole) - whole;
        if torn > 0 {
            file.truncate(FILE_HEADER + whole - last.start)?;
        }
        // The last process may have been killed between its write and its sync.
        file.sync().map(|()| torn)
    }

    fn segment_name(&self, base: u64) -> String {
        format!("{}-{base:020}.log", self.name)
    }

    /// Appends all payloads or none. With `sync`, they survive a crash once this returns.
    pub fn append<'a>(
        &self,
        payloads: impl Iterator<Item = &'a [u8]>,
        timestamp_ms: u64,
        sync: bool,
    ) -> io::Result<()> {
        let writer = &mut *self.writer.lock();
        let (last, end) = {
            let index = self.index.lock();
            (
                index.segments.back().cloned().unwrap_or_default(),
                index.end,
            )
        };
        if last.end - last.start >= self.segment_size {
            writer.retire()?;
        }
        let (file, base) = match writer.active.take() {
            Some(file) => (file, last.start),
            None => (self.start_segment(end)?, end),
        };
        let mut written = end;
        let mut write = |bytes: &[u8]| {
            written += bytes.len() as u64;
            file.write(bytes, FILE_HEADER + written - bytes.len() as u64 - base)
        };
        let outcome = write_frames(payloads, timestamp_ms, end, &mut writer.buffer, &mut write);
        if let Err(error) = outcome.and_then(|()| if sync { file.sync() } else { Ok(()) }) {
            // If this fails too, the next segment's name marks where this one ends.
            let _ = file.truncate(FILE_HEADER + end - base);
            return Err(error);
        }
        writer.active = Some(file);
        writer.is_unsynced = !sync;
        let mut index = self.index.lock();
        index.end = written;
        if let Some(last) = index.segments.back_mut() {
            last.end = written;
        }
        Ok(())
    }

    fn start_segment(&self, base: u64) -> io::Result<Box<dyn File>> {
        let file = self.disk.create(&self.segment_name(base))?;
        let mut index = self.index.lock();
        index.segments.pop_back_if(|last| last.start == base);
        index.segments.push_back(base..base);
        drop(index);
        file.write(&segment::file_header(), 0).map(|()| file)
    }

    /// Makes all earlier appends survive a crash.
    pub fn sync(&self) -> io::Result<()> {
        self.writer.lock().sync()
    }

    /// The first frame at or after `offset`. `reader` keeps the open file between calls.
    pub fn read(
        &self,
        offset: u64,
        reader: &mut Option<SegmentReader>,
    ) -> io::Result<Option<Frame>> {
        let segment = {
            let index = self.index.lock();
            let first = index
                .segments
                .partition_point(|segment| segment.end <= offset);
            index
                .segments
                .range(first..)
                .find(|segment| !segment.is_empty())
                .cloned()
        };
        let Some(segment) = segment else {
            return Ok(None);
        };
        let offset = offset.max(segment.start);
        let frame = (|| match reader
            .as_mut()
            .filter(|reader| reader.base == segment.start)
        {
            Some(reader) => reader.frame(offset, segment.end),
            None => {
                let file = self.disk.open(&self.segment_name(segment.start))?;
                reader
                    .insert(SegmentReader::new(file, segment.start))
                    .frame(offset, segment.end)
            }
        })();
        // A full segment is not kept open, which would hold its space after it is deleted.
        if frame.as_ref().is_ok_and(|frame| {
            frame.offsets.end == segment.end && segment.end - segment.start >= self.segment_size / 4
        }) {
            *reader = None;
        }
        match frame {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof
                ) =>
            {
                Ok(Some(Frame {
                    offsets: offset..segment.end,
                    timestamp_ms: 0,
                    payload: None,
                }))
            }
            frame => frame.map(Some),
        }
    }

    pub fn cursor(&self, reader: &str) -> u64 {
        self.index.lock().cursors.get(reader).copied().unwrap_or(0)
    }

    pub fn commit(&self, reader: &str, offset: u64) {
        if let Some(cursor) = self.index.lock().cursors.get_mut(reader) {
            *cursor = offset.max(*cursor);
        }
    }

    pub fn end(&self) -> u64 {
        self.index.lock().end
    }

    /// The bytes of the records at or after `offset`.
    pub fn size_from(&self, offset: u64) -> u64 {
        self.index
            .lock()
            .segments
            .iter()
            .map(|segment| segment.end.saturating_sub(segment.start.max(offset)))
            .sum()
    }

    /// Moves every cursor past the oldest segments, until at most `size` bytes are left.
    /// Returns whether there were more.
    pub fn shed(&self, size: u64) -> bool {
        let mut excess = self.size_from(0).saturating_sub(size);
        let has_excess = excess > 0;
        let index = &mut *self.index.lock();
        for segment in &index.segments {
            if excess > 0 {
                excess = excess.saturating_sub(segment.end - segment.start);
                for cursor in index.cursors.values_mut() {
                    *cursor = segment.end.max(*cursor);
                }
            }
        }
        has_excess
    }

    /// Deletes drained segments and saves cursors. The active segment goes once it is worth the
    /// cost of a new file, or at any size if `eagerly`.
    pub fn tidy(&self, eagerly: bool) -> io::Result<()> {
        let writer = &mut *self.writer.lock();
        let (cursors, segments) = {
            let index = self.index.lock();
            (index.cursors.clone(), index.segments.clone())
        };
        let slowest = cursors.values().copied().min().unwrap_or(0);
        for (position, segment) in segments
            .iter()
            .enumerate()
            .take_while(|(_, segment)| segment.end <= slowest)
        {
            if position + 1 == segments.len() && writer.active.is_some() {
                if !eagerly && segment.end - segment.start < self.segment_size / 4 {
                    break;
                }
                writer.active = None;
                writer.is_unsynced = false;
            }
            match self.disk.remove(&self.segment_name(segment.start)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => self.index.lock().segments.pop_front(),
            };
        }
        for (reader, offset) in cursors.into_iter().filter(|(_, offset)| *offset > 0) {
            let (file, saved) = match writer.saved_cursors.remove(&reader) {
                Some(known) => known,
                None => {
                    let name = format!("{}-{reader}.cursor", self.name);
                    (
                        self.disk.open(&name).or_else(|_| self.disk.create(&name))?,
                        0,
                    )
                }
            };
            if saved != offset {
                let offset = offset.to_le_bytes();
                file.write(
                    &[&offset[..], &crc32c::crc32c(&offset).to_le_bytes()].concat(),
                    0,
                )?;
            }
            writer.saved_cursors.insert(reader, (file, offset));
        }
        Ok(())
    }
}

impl Writer {
    fn sync(&mut self) -> io::Result<()> {
        match self
            .active
            .as_ref()
            .filter(|_| std::mem::take(&mut self.is_unsynced))
        {
            Some(file) => file.sync().inspect_err(|_| self.active = None),
            None => Ok(()),
        }
    }

    /// Ends the active segment.
    fn retire(&mut self) -> io::Result<()> {
        self.sync().map(|()| self.active = None)
    }
}

fn write_frames<'a>(
    payloads: impl Iterator<Item = &'a [u8]>,
    timestamp_ms: u64,
    mut offset: u64,
    buffer: &mut Vec<u8>,
    write: &mut dyn FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    buffer.clear();
    for payload in payloads {
        buffer.extend_from_slice(&segment::frame_header(payload, timestamp_ms, offset));
        offset += (FRAME_HEADER + payload.len()) as u64;
        if buffer.len() + payload.len() <= WRITE_BUFFER {
            buffer.extend_from_slice(payload);
        } else {
            write(buffer).and_then(|()| write(payload))?;
            buffer.clear();
        }
    }
    write(buffer)
}

fn read_cursor(file: &dyn File) -> Option<u64> {
    let mut bytes = [0; 12];
    file.read(&mut bytes, 0).ok()?;
    let (offset, checksum) = bytes.split_first_chunk::<8>()?;
    (crc32c::crc32c(offset).to_le_bytes() == checksum).then_some(u64::from_le_bytes(*offset))
}
