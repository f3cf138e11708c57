//! Reads what the files of one stream say, when its log is opened.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use super::disk::{Disk, File};
use super::progress::{self, JOURNAL_FORMAT, JOURNAL_MAGIC};
use super::segment::{self, FILE_HEADER, FORMAT, SEGMENT_MAGIC};
use super::settled::SettledSet;

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenLogError {
    #[error("{file} has format {found}, newer than this Baton reads; upgrade Baton")]
    TooNew { file: String, found: u32 },
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Default)]
pub(super) struct Listing {
    /// The bytes of frames in each segment, by its first offset.
    segment_sizes: BTreeMap<u64, u64>,
    pub settled: BTreeMap<String, SettledSet>,
}

impl Listing {
    pub fn read(disk: &dyn Disk, stream: &str) -> Result<Self, OpenLogError> {
        let mut listing = Self::default();
        for (name, size) in disk.list()? {
            let rest = name
                .strip_prefix(stream)
                .and_then(|rest| rest.strip_prefix('-'));
            let Some((stem, extension)) = rest.and_then(|rest| rest.rsplit_once('.')) else {
                continue;
            };
            let file = match disk.open(&name) {
                // A running Baton may delete a segment while another process lists the folder.
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                file => file?,
            };
            match extension {
                "log" => {
                    check_format(&*file, &name, SEGMENT_MAGIC, FORMAT)?;
                    if let Ok(base) = stem.parse() {
                        let frames = size.saturating_sub(FILE_HEADER);
                        listing.segment_sizes.insert(base, frames);
                    }
                }
                "cursor" => {
                    let cursor = progress::read_cursor(&*file).unwrap_or(0);
                    listing.settled_by(stem).insert(0..cursor);
                }
                "settled" => {
                    check_format(&*file, &name, JOURNAL_MAGIC, JOURNAL_FORMAT)?;
                    progress::read_journal(&*file, size, listing.settled_by(stem));
                }
                _ => {}
            }
        }
        Ok(listing)
    }

    fn settled_by(&mut self, reader: &str) -> &mut SettledSet {
        self.settled.entry(reader.to_owned()).or_default()
    }

    /// A segment ends where the next begins, even if a failed write has left more in its file.
    pub fn segments(&self) -> impl Iterator<Item = Range<u64>> {
        let limits = self.segment_sizes.keys().skip(1).copied().chain([u64::MAX]);
        let sized = self.segment_sizes.iter().zip(limits);
        sized.map(|((&base, size), limit)| base..limit.min(base.saturating_add(*size)))
    }
}

fn check_format(
    file: &dyn File,
    name: &str,
    magic: &[u8; 8],
    known: u32,
) -> Result<(), OpenLogError> {
    match segment::format_of(file, magic) {
        Some(found) if found > known => Err(OpenLogError::TooNew {
            file: name.to_owned(),
            found,
        }),
        _ => Ok(()),
    }
}
