//! A file of numbered slots, for counts that outlast a restart. `docs/queue.md` describes the bytes.
//!
//! A slot is written as soon as its count changes, so a kill loses nothing. The file reaches the disk
//! with the next [`SlotFile::sync`].

use std::fs::{File, OpenOptions};
use std::io::{self, BufReader, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::log_limit::log_rate_limited;

/// The file begins with these bytes. The last is the version of the format.
const MAGIC: [u8; 8] = *b"BATONST\x01";

/// Each slot holds `WORDS` little-endian numbers. One that was never written holds zeros.
pub(super) struct SlotFile<const WORDS: usize> {
    file: File,
    path: PathBuf,
    is_dirty: AtomicBool,
}

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub(crate) struct SlotFileError {
    path: PathBuf,
    cause: io::Error,
}

impl<const WORDS: usize> SlotFile<WORDS> {
    /// Opens or creates the file, and shows `visit` each slot that is in use.
    pub fn open(
        path: &Path,
        visit: impl FnMut(usize, [u64; WORDS]),
    ) -> Result<Self, SlotFileError> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).mode(0o600);
        let opened = options
            .open(path)
            .and_then(|file| Self::read(&file, visit).map(|()| file));
        let path = path.to_owned();
        match opened {
            Ok(file) => Ok(Self {
                file,
                path,
                is_dirty: AtomicBool::new(false),
            }),
            Err(cause) => Err(SlotFileError { path, cause }),
        }
    }

    fn read(file: &File, mut visit: impl FnMut(usize, [u64; WORDS])) -> io::Result<()> {
        let length = file.metadata()?.len() as usize;
        let Some(slot_bytes) = length.checked_sub(MAGIC.len()) else {
            return Ok(());
        };
        let mut reader = BufReader::new(file);
        let mut word = [0; 8];
        reader.read_exact(&mut word)?;
        // A power cut can leave zeros where the first write was to go.
        if word != MAGIC && word != [0; 8] {
            return Err(io::Error::other(
                "it is damaged or of a newer format; delete it to count from zero",
            ));
        }
        for index in 0..slot_bytes / (WORDS * 8) {
            let mut slot = [0; WORDS];
            for number in &mut slot {
                reader.read_exact(&mut word)?;
                *number = u64::from_le_bytes(word);
            }
            if slot != [0; WORDS] {
                visit(index, slot);
            }
        }
        Ok(())
    }

    /// Counting goes on in memory if this fails, as it does on a full disk.
    pub fn write(&self, index: usize, slot: [u64; WORDS]) {
        if !self.is_dirty.swap(true, Relaxed) {
            self.complain(self.file.write_all_at(&MAGIC, 0));
        }
        let offset = MAGIC.len() + index * WORDS * 8;
        self.complain(
            self.file
                .write_all_at(slot.map(u64::to_le_bytes).as_flattened(), offset as u64),
        );
    }

    pub fn needs_sync(&self) -> bool {
        self.is_dirty.load(Relaxed)
    }

    pub fn sync(&self) {
        if self.is_dirty.swap(false, Relaxed) {
            self.complain(self.file.sync_data());
        }
    }

    fn complain(&self, result: io::Result<()>) {
        if let Err(error) = result {
            log_rate_limited!(
                warn,
                "{} cannot be written, so a restart may forget counts: {error}",
                self.path.display()
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Slots 0 and 2 of a file with two words to a slot, in format 1.
    const FORMAT_1: &[u8] = b"BATONST\x01\x07\0\0\0\0\0\0\0\x08\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x09\0\0\0\0\0\0\0\0\x01\0\0\0\0\0\0";

    #[test]
    fn format_1_is_written_and_read() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("slots");
        let file = SlotFile::open(&path, |_, _| panic!("a new file has no slots")).unwrap();
        file.write(2, [9, 256]);
        file.write(0, [7, 8]);
        assert_eq!(std::fs::read(&path).unwrap(), FORMAT_1);

        let mut slots = Vec::new();
        SlotFile::open(&path, |index, slot| slots.push((index, slot))).unwrap();
        assert_eq!(slots, [(0, [7, 8]), (2, [9, 256])]);
    }

    #[test]
    fn a_newer_format_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("slots");
        std::fs::write(&path, b"BATONST\x02").unwrap();
        let error = SlotFile::<2>::open(&path, |_, _| {}).err().unwrap();
        assert!(error.to_string().contains("newer format"), "{error}");
    }
}
