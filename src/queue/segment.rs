//! The bytes of a segment file; `docs/queue.md` describes them.
//!
//! A frame's header has a checksum of its own, which covers the frame's offset. So after damage the
//! next frame can be found by searching, and a stray copy of a frame is not mistaken for one.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use crc32c::{crc32c, crc32c_append};

use super::disk::File;

pub(super) const FORMAT: u32 = 1;
pub(super) const FILE_HEADER: u64 = 16;
pub(super) const FRAME_HEADER: usize = 24;
pub(super) const SEGMENT_MAGIC: &[u8; 8] = b"BATONLOG";
const FRAME_MAGIC: &[u8; 4] = b"\xb7REC";
const READ_AHEAD: u64 = 64 << 10;
/// Frames are gathered up to this size for one write.
const WRITE_BUFFER: usize = 1 << 20;

/// Returns the first bytes of a file of that kind and format.
pub(super) fn file_header(magic: &[u8; 8], format: u32) -> Vec<u8> {
    let mut header = [&magic[..], &format.to_le_bytes()].concat();
    header.extend(crc32c(&header).to_le_bytes());
    header
}

/// Returns the format that a file declares, unless its header is torn or damaged.
pub(super) fn format_of(file: &dyn File, magic: &[u8; 8]) -> Option<u32> {
    let mut header = [0; FILE_HEADER as usize];
    file.read(&mut header, 0).ok()?;
    let is_sound = header.starts_with(magic) && crc32c(&header[..12]) == word(&header, 12);
    is_sound.then(|| word(&header, 8))
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn header_checksum(header: &[u8], offset: u64) -> u32 {
    crc32c_append(crc32c(&offset.to_le_bytes()), &header[..20])
}

/// Returns the header for `payload` at `offset` of the log.
fn frame_header(payload: &[u8], timestamp_ms: u64, offset: u64) -> [u8; FRAME_HEADER] {
    let mut header = [0; FRAME_HEADER];
    header[..4].copy_from_slice(FRAME_MAGIC);
    header[4..8].copy_from_slice(&(payload.len() as u32).to_le_bytes());
    header[8..16].copy_from_slice(&timestamp_ms.to_le_bytes());
    header[16..20].copy_from_slice(&crc32c(payload).to_le_bytes());
    let checksum = header_checksum(&header, offset);
    header[20..].copy_from_slice(&checksum.to_le_bytes());
    header
}

/// Writes a frame for each payload from the offset `start` on, into the segment that begins at
/// `base`. Returns the offset after the last frame.
pub(super) fn write_frames<'a>(
    file: &dyn File,
    base: u64,
    start: u64,
    payloads: impl Iterator<Item = &'a [u8]>,
    timestamp_ms: u64,
    buffer: &mut Vec<u8>,
) -> io::Result<u64> {
    let mut position = FILE_HEADER + start - base;
    let mut write = |bytes: &[u8]| {
        file.write(bytes, position)?;
        position += bytes.len() as u64;
        io::Result::Ok(())
    };
    let mut offset = start;
    buffer.clear();
    for payload in payloads {
        buffer.extend_from_slice(&frame_header(payload, timestamp_ms, offset));
        offset += (FRAME_HEADER + payload.len()) as u64;
        if buffer.len() + payload.len() <= WRITE_BUFFER {
            buffer.extend_from_slice(payload);
        } else {
            write(buffer)?;
            write(payload)?;
            buffer.clear();
        }
    }
    write(buffer)?;
    Ok(offset)
}

/// A stretch of a log.
#[derive(Debug)]
pub(crate) struct Frame {
    pub offsets: Range<u64>,
    pub timestamp_ms: u64,
    /// This is `None` if the stretch is damaged.
    pub payload: Option<Bytes>,
}

impl Frame {
    pub(super) fn damaged(offsets: Range<u64>) -> Self {
        Self {
            offsets,
            timestamp_ms: 0,
            payload: None,
        }
    }
}

/// Reads one segment, a large piece at a time.
pub(super) struct SegmentReader {
    file: Box<dyn File>,
    /// The log offset of the first frame.
    pub base: u64,
    buffer: Bytes,
    buffer_offset: u64,
}

impl SegmentReader {
    pub fn new(file: Box<dyn File>, base: u64) -> Self {
        Self {
            file,
            base,
            buffer: Bytes::new(),
            buffer_offset: 0,
        }
    }

    /// Returns at least `size` bytes from `offset`, or all that there are before `end`.
    fn bytes(&mut self, offset: u64, size: usize, end: u64) -> io::Result<Bytes> {
        let needed_end = end.min(offset + size as u64);
        if offset < self.buffer_offset || needed_end > self.buffer_offset + self.buffer.len() as u64
        {
            let mut buffer =
                vec![0; (end.min(offset + READ_AHEAD).max(needed_end) - offset) as usize];
            self.file
                .read(&mut buffer, FILE_HEADER + offset - self.base)?;
            self.buffer = buffer.into();
            self.buffer_offset = offset;
        }
        Ok(self.buffer.slice((offset - self.buffer_offset) as usize..))
    }

    /// Returns the frame at `offset`, which must be before `end`, the end of the segment.
    pub fn frame(&mut self, offset: u64, end: u64) -> io::Result<Frame> {
        let header = self.bytes(offset, FRAME_HEADER, end)?;
        if !is_header(&header, offset) {
            let next_header = self.find_header(offset + 1, end)?;
            return Ok(Frame::damaged(offset..next_header));
        }
        let size = FRAME_HEADER + word(&header, 4) as usize;
        let timestamp_ms = u64::from(word(&header, 8)) | u64::from(word(&header, 12)) << 32;
        let bytes = self.bytes(offset, size, end)?;
        let payload = (bytes.len() >= size).then(|| bytes.slice(FRAME_HEADER..size));
        if size as u64 > READ_AHEAD {
            self.buffer = Bytes::new();
        }
        let payload = payload.filter(|payload| crc32c(payload) == word(&header, 16));
        Ok(Frame {
            offsets: offset..end.min(offset + size as u64),
            timestamp_ms,
            payload,
        })
    }

    fn find_header(&mut self, mut offset: u64, end: u64) -> io::Result<u64> {
        while offset + FRAME_HEADER as u64 <= end {
            let bytes = self.bytes(offset, FRAME_HEADER, end)?;
            let mut candidates = memchr::memmem::find_iter(&bytes, FRAME_MAGIC);
            if let Some(at) = candidates.find(|&at| is_header(&bytes[at..], offset + at as u64)) {
                return Ok(offset + at as u64);
            }
            offset += (bytes.len() - FRAME_HEADER + 1) as u64;
        }
        Ok(end)
    }
}

fn is_header(bytes: &[u8], offset: u64) -> bool {
    bytes.len() >= FRAME_HEADER
        && bytes.starts_with(FRAME_MAGIC)
        && header_checksum(bytes, offset) == word(bytes, 20)
}
