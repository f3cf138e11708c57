//! The archive that Unreal Engine's crash reporter uploads, as attachments.
//!
//! Inflated, it is a header and then numbered files. Numbers are 32 bits, little-endian; names and
//! contents are a length and bytes.

use bytes::Bytes;

use crate::json::NewValue;
use crate::protocol::{Item, content_type};

const MAX_FILES: usize = 1000;

struct Reader(Bytes);

impl Reader {
    fn bytes(&mut self, length: usize) -> Option<Bytes> {
        (length <= self.0.len()).then(|| self.0.split_to(length))
    }

    fn number(&mut self) -> Option<usize> {
        Some(u32::from_le_bytes(*self.bytes(4)?.first_chunk()?) as usize)
    }

    fn block(&mut self) -> Option<Bytes> {
        let length = self.number()?;
        self.bytes(length)
    }

    /// Reads a header, and returns the number of files that it states.
    fn header(&mut self) -> Option<usize> {
        let _folder_name = self.block()?;
        let _archive_name = self.block()?;
        let _archive_size = self.number()?;
        self.number()
    }

    fn file(&mut self) -> Option<Item> {
        let _index = self.number()?;
        let name = self.block()?;
        let content = self.block()?;
        Some(attachment(&name, content))
    }
}

/// Makes an attachment of each file. Returns `None` if the archive is malformed or empty.
pub(crate) fn attachments(archive: Bytes) -> Option<Vec<Item>> {
    let is_marked = archive.starts_with(b"CR1");
    let mut reader = Reader(archive.slice(if is_marked { 3 } else { 0 }..));
    let stated = reader.header()?;
    // Older engines leave the count at zero, and repeat the header at the end with the real one.
    let count = if is_marked {
        stated
    } else {
        Reader(archive.slice(reader.0.len()..))
            .header()
            .unwrap_or(stated)
    };
    if !(1..=MAX_FILES).contains(&count) {
        return None;
    }
    (0..count).map(|_| reader.file()).collect()
}

fn attachment(padded_name: &[u8], content: Bytes) -> Item {
    let name = padded_name.split(|&byte| byte == 0).next();
    let name = String::from_utf8_lossy(name.unwrap_or_default());
    let (kind, media_type) = match &*name {
        _ if content.starts_with(b"MDMP") => ("event.minidump", "application/x-dmp"),
        _ if content.starts_with(b"Incident Identifier:") => {
            ("event.applecrashreport", "text/plain")
        }
        "CrashContext.runtime-xml" => ("unreal.context", "text/xml"),
        "__sentry-event" => ("event.payload", "application/x-msgpack"),
        "__sentry-breadcrumb1" | "__sentry-breadcrumb2" => {
            ("event.breadcrumbs", "application/x-msgpack")
        }
        name if name.ends_with(".log") => ("unreal.logs", "text/plain"),
        _ => ("event.attachment", content_type::BINARY),
    };
    Item::new("attachment", content)
        .with_header("attachment_type", kind)
        .with_header("content_type", media_type)
        .with_header("filename", &*name)
        .with_header("unreal_expanded", NewValue::Bool(true))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(bytes: &[u8]) -> Vec<u8> {
        [&(bytes.len() as u32).to_le_bytes()[..], bytes].concat()
    }

    #[test]
    fn both_layouts_are_read_and_no_prefix_of_them_panics() {
        let header = |count: u8| {
            [
                block(b"dir\0"),
                block(b"all\0"),
                vec![0, 0, 0, 0, count, 0, 0, 0],
            ]
            .concat()
        };
        let file = [vec![0; 4], block(b"game.log\0\0"), block(b"hello")].concat();
        for archive in [
            [b"CR1".to_vec(), header(1), file.clone()],
            [header(0), file, header(1)],
        ] {
            let archive = Bytes::from(archive.concat());
            let items = attachments(archive.clone()).unwrap();
            assert_eq!(items[0].header("filename").as_deref(), Some("\"game.log\""));
            assert_eq!(items[0].payload(), "hello");
            for end in 0..archive.len() {
                attachments(archive.slice(..end));
            }
        }
    }
}
