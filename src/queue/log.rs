//! One stream on disk: an append-only run of segments, and the progress of each reader.
//!
//! Invariants:
//! - Readers see a record only after its append has succeeded, sync included.
//! - After a failed write or sync, the file is never written again: what it then holds is unknown.
//! - A segment is deleted only when every reader has settled all of it.
//! - An offset that a reader has settled is never given to another record.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::disk::{Disk, File, Memory};
use super::listing::{Listing, OpenLogError};
use super::progress::Progress;
use super::segment::{self, FILE_HEADER, FORMAT, Frame, SEGMENT_MAGIC, SegmentReader};
use super::settled::SettledSet;

/// Whether a write must survive a power cut before it counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fsync {
    Yes,
    No,
}

/// Which settled segments a checkpoint deletes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reclaim {
    All,
    /// A small segment that is still appended to stays, because a new file costs more than it frees.
    Worthwhile,
}

pub(super) struct Log {
    disk: Arc<dyn Disk>,
    /// Holds the segments that a full disk could not take.
    memory: Memory,
    name: &'static str,
    segment_size: u64,
    index: Mutex<Index>,
    readers: Mutex<BTreeMap<String, Arc<Progress>>>,
    /// This is held through each write, so it is apart from the index that readers consult.
    writer: Mutex<Writer>,
}

struct Index {
    /// There may be gaps between segments. Every reader counts a gap as settled.
    segments: VecDeque<Segment>,
    end: u64,
}

#[derive(Clone)]
struct Segment {
    offsets: Range<u64>,
    is_in_memory: bool,
}

impl Segment {
    fn size(&self) -> u64 {
        self.offsets.end - self.offsets.start
    }
}

#[derive(Default)]
struct Writer {
    /// The last segment, while it may be appended to.
    active: Option<Box<dyn File>>,
    is_unsynced: bool,
    buffer: Vec<u8>,
}

impl Writer {
    fn sync(&mut self) -> io::Result<()> {
        let was_unsynced = std::mem::take(&mut self.is_unsynced);
        match &self.active {
            Some(file) if was_unsynced => file.sync().inspect_err(|_| self.active = None),
            _ => Ok(()),
        }
    }

    /// Ends the active segment.
    fn retire(&mut self) -> io::Result<()> {
        self.sync()?;
        self.active = None;
        Ok(())
    }
}

impl Log {
    /// Reads the log's state, and changes nothing on disk.
    pub fn open(
        disk: Arc<dyn Disk>,
        name: &'static str,
        segment_size: u64,
        readers: &[String],
    ) -> Result<Self, OpenLogError> {
        let mut listing = Listing::read(&*disk, name)?;
        let stored = listing.segments().map(|offsets| Segment {
            offsets,
            is_in_memory: false,
        });
        let segments: VecDeque<_> = stored.collect();
        let last_stored = segments.back().map_or(0, |last| last.offsets.end);
        let last_settled = listing.settled.values().map(SettledSet::end).max();
        let end = last_stored.max(last_settled.unwrap_or(0));
        let readers = readers.iter().map(|reader| {
            let settled = listing.settled.remove(reader).unwrap_or_default();
            let progress = Progress::new(format!("{name}-{reader}"), settled);
            (reader.clone(), Arc::new(progress))
        });
        let log = Self {
            readers: Mutex::new(readers.collect()),
            disk,
            memory: Memory::default(),
            name,
            segment_size,
            index: Mutex::new(Index { segments, end }),
            writer: Mutex::default(),
        };
        log.settle_gaps();
        Ok(log)
    }

    fn settle_gaps(&self) {
        let index = self.index.lock();
        for progress in self.all_progress() {
            let mut settled = progress.settled();
            let mut previous_end = 0;
            for segment in &index.segments {
                settled.insert(previous_end..segment.offsets.start);
                previous_end = segment.offsets.end;
            }
            settled.insert(previous_end..index.end);
        }
    }

    /// Cuts off what a crash left half written, and returns how many bytes that was.
    pub fn cut_torn_tail(&self) -> io::Result<u64> {
        let Some(last) = self.index.lock().segments.back().cloned() else {
            return Ok(0);
        };
        let Range { start, end } = last.offsets;
        let name = self.segment_name(start);
        let mut reader = SegmentReader::new(self.disk.open(&name)?, start);
        let mut offset = start;
        let mut sound_end = start;
        while offset < end {
            let frame = reader.frame(offset, end)?;
            offset = frame.offsets.end;
            if frame.payload.is_some() {
                sound_end = offset;
            }
        }
        let file = self.disk.open(&name)?;
        if sound_end < end {
            file.truncate(FILE_HEADER + sound_end - start)?;
            self.set_end_of_last_segment(sound_end);
            self.settle_gaps();
        }
        // The last process may have been killed between its write and its sync.
        file.sync()?;
        Ok(end - sound_end)
    }

    fn set_end_of_last_segment(&self, end: u64) {
        let mut index = self.index.lock();
        index.end = index.end.max(end);
        if let Some(last) = index.segments.back_mut() {
            last.offsets.end = end;
        }
    }

    fn segment_name(&self, base: u64) -> String {
        format!("{}-{base:020}.log", self.name)
    }

    fn medium_of(&self, segment: &Segment) -> &dyn Disk {
        if segment.is_in_memory {
            &self.memory
        } else {
            &*self.disk
        }
    }

    /// Appends all payloads or none.
    pub fn append<'a>(
        &self,
        payloads: impl Iterator<Item = &'a [u8]>,
        timestamp_ms: u64,
        fsync: Fsync,
    ) -> io::Result<()> {
        let writer = &mut *self.writer.lock();
        let start = self.end();
        let last = self.index.lock().segments.back().cloned();
        let mut base = last.map_or(start, |last| last.offsets.start);
        if start - base >= self.segment_size {
            writer.retire()?;
        }
        let file = match writer.active.take() {
            Some(file) => file,
            None => {
                base = start;
                self.start_segment(Segment {
                    offsets: start..start,
                    is_in_memory: false,
                })?
            }
        };
        let frames = segment::write_frames(
            &*file,
            base,
            start,
            payloads,
            timestamp_ms,
            &mut writer.buffer,
        );
        let synced = frames.and_then(|end| match fsync {
            Fsync::Yes => file.sync().map(|()| end),
            Fsync::No => Ok(end),
        });
        let end = synced.inspect_err(|_| {
            // If this fails too, the next segment's name marks where this one ends.
            let _ = file.truncate(FILE_HEADER + start - base);
        })?;
        writer.active = Some(file);
        writer.is_unsynced = fsync == Fsync::No;
        self.set_end_of_last_segment(end);
        Ok(())
    }

    /// Appends payloads as a segment that lives only in memory, and returns their offsets.
    pub fn append_in_memory<'a>(
        &self,
        payloads: impl Iterator<Item = &'a [u8]>,
        timestamp_ms: u64,
    ) -> io::Result<Range<u64>> {
        let writer = &mut *self.writer.lock();
        // A failed sync ends the segment too.
        let _ = writer.retire();
        let start = self.end();
        let file = self.start_segment(Segment {
            offsets: start..start,
            is_in_memory: true,
        })?;
        let end = segment::write_frames(
            &*file,
            start,
            start,
            payloads,
            timestamp_ms,
            &mut writer.buffer,
        )?;
        self.set_end_of_last_segment(end);
        Ok(start..end)
    }

    fn start_segment(&self, segment: Segment) -> io::Result<Box<dyn File>> {
        let base = segment.offsets.start;
        let name = self.segment_name(base);
        let mut index = self.index.lock();
        let left_empty = index
            .segments
            .pop_back_if(|last| last.offsets.start == base);
        drop(index);
        if let Some(empty) = left_empty {
            let _ = self.medium_of(&empty).remove(&name);
        }
        let file = self.medium_of(&segment).create(&name)?;
        self.index.lock().segments.push_back(segment);
        file.write(&segment::file_header(SEGMENT_MAGIC, FORMAT), 0)?;
        Ok(file)
    }

    /// Makes all earlier appends survive a crash.
    pub fn sync(&self) -> io::Result<()> {
        self.writer.lock().sync()
    }

    /// Returns the first frame at or after `offset`. `open` keeps the file open between calls.
    pub fn read(&self, offset: u64, open: &mut Option<SegmentReader>) -> io::Result<Option<Frame>> {
        let Some(segment) = self.segment_at(offset) else {
            return Ok(None);
        };
        let offsets = offset.max(segment.offsets.start)..segment.offsets.end;
        match self.read_in(&segment, offsets.start, open) {
            Err(error) if is_missing(&error) => Ok(Some(Frame::damaged(offsets))),
            frame => frame.map(Some),
        }
    }

    fn segment_at(&self, offset: u64) -> Option<Segment> {
        let segments = &self.index.lock().segments;
        let first = segments.partition_point(|segment| segment.offsets.end <= offset);
        let mut later = segments.range(first..);
        later.find(|segment| segment.size() > 0).cloned()
    }

    fn read_in(
        &self,
        segment: &Segment,
        offset: u64,
        open: &mut Option<SegmentReader>,
    ) -> io::Result<Frame> {
        let Range { start, end } = segment.offsets;
        let reader = match open {
            Some(reader) if reader.base == start => reader,
            _ => {
                let file = self.medium_of(segment).open(&self.segment_name(start))?;
                open.insert(SegmentReader::new(file, start))
            }
        };
        reader.frame(offset, end)
    }

    /// Returns the progress of `reader`. A name that is no reader of this log has settled all.
    pub fn progress(&self, reader: &str) -> Arc<Progress> {
        let known = self.readers.lock().get(reader).cloned();
        known.unwrap_or_else(|| {
            let mut settled = SettledSet::default();
            settled.insert(0..self.end());
            Arc::new(Progress::new(format!("{}-{reader}", self.name), settled))
        })
    }

    /// Forgets the readers that are not named, and lets each new one begin at the end.
    pub fn set_readers(&self, names: &[String]) {
        let end = self.end();
        let mut readers = self.readers.lock();
        readers.retain(|name, _| names.contains(name));
        for reader in names {
            readers.entry(reader.clone()).or_insert_with(|| {
                let progress = Progress::new(format!("{}-{reader}", self.name), Default::default());
                progress.settle(0..end);
                Arc::new(progress)
            });
        }
    }

    fn all_progress(&self) -> Vec<Arc<Progress>> {
        self.readers.lock().values().cloned().collect()
    }

    /// Returns whether every reader has settled `offsets`.
    pub fn is_settled(&self, offsets: &Range<u64>) -> bool {
        let readers = self.all_progress();
        readers.iter().all(|one| one.settled().contains(offsets))
    }

    /// Returns the offset after the last record.
    pub fn end(&self) -> u64 {
        self.index.lock().end
    }

    /// Returns the bytes of all records that the log holds, settled or not.
    pub fn size(&self) -> u64 {
        self.index.lock().segments.iter().map(Segment::size).sum()
    }

    /// Returns the bytes that `reader` has yet to settle.
    pub fn backlog(&self, reader: &str) -> u64 {
        let settled = self.progress(reader).settled().total();
        self.end().saturating_sub(settled)
    }

    /// Returns the segments that `reader` keeps from being deleted, though it has settled most of
    /// each.
    pub fn sparse_segments(&self, reader: &str) -> Vec<Range<u64>> {
        let progress = self.progress(reader);
        let segments = self.index.lock().segments.clone();
        let is_sparse = |segment: &Segment| {
            let unsettled = progress.settled().unsettled_in(&segment.offsets);
            let settled = segment.size() - unsettled;
            unsettled > 0 && settled > unsettled.max(self.segment_size / 4)
        };
        let sparse = segments.into_iter().filter(is_sparse);
        sparse.map(|segment| segment.offsets).collect()
    }

    /// Settles the oldest segments for every reader, until at most `size` bytes are left. Returns
    /// whether there were more.
    pub fn shed(&self, size: u64) -> bool {
        let mut excess = self.size().saturating_sub(size);
        let has_excess = excess > 0;
        let segments = self.index.lock().segments.clone();
        for segment in segments {
            if excess == 0 {
                break;
            }
            excess = excess.saturating_sub(segment.size());
            for progress in self.all_progress() {
                progress.settle(segment.offsets.clone());
            }
        }
        has_excess
    }

    /// Deletes the segments that are settled, and then saves each reader's progress. In this order
    /// it needs no room on the disk before it has freed some.
    pub fn checkpoint(&self, reclaim: Reclaim) -> io::Result<()> {
        let writer = &mut *self.writer.lock();
        let segments = self.index.lock().segments.clone();
        for (position, segment) in segments.iter().enumerate() {
            if !self.is_settled(&segment.offsets) {
                continue;
            }
            let is_active = position + 1 == segments.len() && writer.active.is_some();
            if is_active {
                if reclaim == Reclaim::Worthwhile && segment.size() < self.segment_size / 4 {
                    break;
                }
                writer.active = None;
                writer.is_unsynced = false;
            }
            self.delete(segment)?;
        }
        for progress in self.all_progress() {
            progress.checkpoint(&*self.disk)?;
        }
        Ok(())
    }

    fn delete(&self, segment: &Segment) -> io::Result<()> {
        let medium = self.medium_of(segment);
        let name = self.segment_name(segment.offsets.start);
        let file = medium.open(&name);
        match medium.remove(&name) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let is_other = |other: &Segment| other.offsets.start != segment.offsets.start;
        self.index.lock().segments.retain(is_other);
        // A reader may still have the file open, which would keep its space taken.
        let _ = file.and_then(|file| file.truncate(0));
        Ok(())
    }
}

fn is_missing(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof
    )
}
