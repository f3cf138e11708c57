//! Content encodings. Decoding is capped, and contexts are reused within a thread.

use std::cell::RefCell;
use std::io::{self, Read, Write};

use bytes::Bytes;
use flate2::{bufread, write};
use serde::{Deserialize, Serialize};
use zstd::zstd_safe::{CParameter, ParamSwitch};

use crate::scratch::Scratch;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[repr(u8)]
pub(crate) enum Encoding {
    #[serde(alias = "")]
    Identity = 0,
    Gzip = 1,
    Deflate = 2,
    Br = 3,
    Zstd = 4,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum DecodeError {
    #[error("the body is larger than {0} bytes when decoded")]
    TooLarge(usize),
    #[error("the body is not valid {0}: {1}")]
    Corrupt(&'static str, io::Error),
}

const ZSTD_LEVEL: i32 = 1;
/// A frame may ask for a window of up to 32 MiB, which bounds what a tiny body can allocate.
const ZSTD_MAX_WINDOW_LOG: u32 = 25;

thread_local! {
    static ZSTD: RefCell<Option<zstd::bulk::Compressor<'static>>> = const { RefCell::new(None) };
    static INFLATE: RefCell<libdeflater::Decompressor> = RefCell::default();
}

impl Encoding {
    const ALL: [Self; 5] = [
        Self::Identity,
        Self::Gzip,
        Self::Deflate,
        Self::Br,
        Self::Zstd,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Identity => "identity",
            Self::Gzip => "gzip",
            Self::Deflate => "deflate",
            Self::Br => "br",
            Self::Zstd => "zstd",
        }
    }

    pub fn from_number(number: u8) -> Option<Self> {
        Self::ALL.get(usize::from(number)).copied()
    }

    /// Reads a `Content-Encoding` header. Some clients put a charset there, which encodes nothing.
    pub fn from_header(value: &str) -> Option<Self> {
        let is = |name: &str| value.trim().eq_ignore_ascii_case(name);
        if is("") || is("utf-8") {
            return Some(Self::Identity);
        }
        if is("x-gzip") {
            return Some(Self::Gzip);
        }
        Self::ALL.into_iter().find(|known| is(known.name()))
    }

    /// Decodes at most `limit` bytes, and allocates no more than about twice that.
    pub fn decode(self, body: Bytes, limit: usize) -> Result<Bytes, DecodeError> {
        let decoded = match self {
            Self::Identity => Ok(body),
            Self::Gzip => match inflate_plain_gzip(&body, limit) {
                Some(decoded) => Ok(decoded.into()),
                None => read_capped(self.reader(&body), limit),
            },
            _ => read_capped(self.reader(&body), limit),
        };
        match decoded {
            Ok(decoded) if decoded.len() <= limit => Ok(decoded),
            Ok(_) => Err(DecodeError::TooLarge(limit)),
            Err(error) => Err(DecodeError::Corrupt(self.name(), error)),
        }
    }

    /// Decodes a body whose decoded size is known, and allocates no more than that.
    pub fn decode_measured(self, body: &[u8], size: usize) -> Result<Bytes, DecodeError> {
        let mut decoded = vec![0; size];
        match self
            .reader(body)
            .and_then(|mut reader| reader.read_exact(&mut decoded))
        {
            Ok(()) => Ok(decoded.into()),
            Err(error) => Err(DecodeError::Corrupt(self.name(), error)),
        }
    }

    /// Returns the decoded size without keeping any output. Counting stops just past `limit`.
    pub fn measure(self, body: &[u8], limit: usize) -> Result<usize, DecodeError> {
        let counted = self
            .reader(body)
            .and_then(|reader| io::copy(&mut reader.take(limit as u64 + 1), &mut io::sink()));
        counted
            .map(|size| size as usize)
            .map_err(|error| DecodeError::Corrupt(self.name(), error))
    }

    fn reader(self, body: &[u8]) -> io::Result<Box<dyn Read + '_>> {
        Ok(match self {
            Self::Identity => Box::new(body),
            Self::Gzip => Box::new(bufread::MultiGzDecoder::new(body)),
            Self::Deflate if has_zlib_header(body) => Box::new(bufread::ZlibDecoder::new(body)),
            Self::Deflate => Box::new(bufread::DeflateDecoder::new(body)),
            Self::Br => Box::new(brotli::Decompressor::new(body, 8192)),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(body)?;
                decoder.window_log_max(ZSTD_MAX_WINDOW_LOG)?;
                Box::new(decoder)
            }
        })
    }

    pub fn encode(self, plain: &[u8]) -> io::Result<Vec<u8>> {
        if self != Self::Zstd {
            return self.encode_stream(|out| out.write_all(plain));
        }
        ZSTD.with_borrow_mut(|slot| {
            let compressor = match slot {
                Some(compressor) => compressor,
                None => slot.insert(zstd::bulk::Compressor::new(ZSTD_LEVEL)?),
            };
            compress_zstd(compressor, plain)
        })
    }

    /// Encodes what `produce` writes.
    pub fn encode_stream(
        self,
        produce: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<Vec<u8>> {
        let level = flate2::Compression::new(2);
        let mut out = Vec::new();
        match self {
            Self::Identity => {
                produce(&mut out)?;
                Ok(out)
            }
            Self::Gzip => {
                let mut encoder = write::GzEncoder::new(out, level);
                produce(&mut encoder)?;
                encoder.finish()
            }
            Self::Deflate => {
                let mut encoder = write::ZlibEncoder::new(out, level);
                produce(&mut encoder)?;
                encoder.finish()
            }
            Self::Br => {
                let mut encoder = brotli::CompressorWriter::new(out, 8192, 3, 20);
                produce(&mut encoder)?;
                Ok(encoder.into_inner())
            }
            Self::Zstd => {
                let mut encoder = zstd::Encoder::new(out, ZSTD_LEVEL)?;
                produce(&mut encoder)?;
                encoder.finish()
            }
        }
    }

    /// Changes the encoding of `body`, without holding all of the decoded bytes at once.
    pub fn transcode(self, body: &[u8], target: Self) -> io::Result<Vec<u8>> {
        target.encode_stream(|out| io::copy(&mut self.reader(body)?, out).map(drop))
    }
}

/// Returns whether `body` starts with a zlib header. Some clients send `deflate` without one.
fn has_zlib_header(body: &[u8]) -> bool {
    let [method, flags, ..] = *body else {
        return false;
    };
    method & 0x0f == 8 && u16::from_be_bytes([method, flags]) % 31 == 0
}

fn compress_zstd(compressor: &mut zstd::bulk::Compressor<'_>, plain: &[u8]) -> io::Result<Vec<u8>> {
    // For a small body, a small table, long matches and long strides take up to a fifth less time
    // and add up to a fourteenth to the size. A value of 0 selects the default.
    let is_small = plain.len() < 128 << 10;
    let if_small = |value| if is_small { value } else { 0 };
    compressor.set_parameter(CParameter::HashLog(if_small(12)))?;
    compressor.set_parameter(CParameter::MinMatch(if_small(7)))?;
    compressor.set_parameter(CParameter::TargetLength(if_small(2)))?;
    // A stride would otherwise switch this off, which costs up to a third more bytes.
    compressor.set_parameter(CParameter::LiteralCompressionMode(ParamSwitch::Enable))?;

    // The compressor needs room for all of `plain`, and the result waits for the disk.
    let mut room = Scratch::new(zstd::zstd_safe::compress_bound(plain.len()));
    let size = compressor.compress_to_buffer(plain, room.as_mut())?;
    Ok(room.as_ref()[..size].to_vec())
}

pub(crate) fn read_capped(reader: io::Result<impl Read>, limit: usize) -> io::Result<Bytes> {
    let mut decoded = Vec::with_capacity(limit.min(32 << 10));
    reader?.take(limit as u64 + 1).read_to_end(&mut decoded)?;
    Ok(decoded.into())
}

/// Decodes the gzip that SDKs send, one member with a bare header, in one call into one buffer.
/// Anything else, faults included, is left to the streaming decoder.
fn inflate_plain_gzip(body: &[u8], limit: usize) -> Option<Scratch> {
    let ([0x1f, 0x8b, 8, 0, ..], rest) = body.split_first_chunk::<10>()? else {
        return None;
    };
    let (rest, size) = rest.split_last_chunk::<4>()?;
    let (deflated, checksum) = rest.split_last_chunk::<4>()?;
    let size = u32::from_le_bytes(*size) as usize;
    if size > limit.min(1 << 20) {
        return None;
    }
    // The decoder does not say where it stopped. If the body held two equal members, it would
    // decode the first and match the checksum of the second, so that case is ruled out here.
    if memchr::memmem::find(deflated, checksum).is_some() {
        return None;
    }
    let mut decoded = Scratch::new(size);
    let count = INFLATE
        .with_borrow_mut(|inflate| inflate.deflate_decompress(deflated, decoded.as_mut()))
        .ok()?;
    let is_intact =
        count == size && libdeflater::crc32(decoded.as_ref()) == u32::from_le_bytes(*checksum);
    is_intact.then_some(decoded)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_round_trips_within_its_limit() {
        let plain = b"0123456789".repeat(1000);
        for encoding in Encoding::ALL {
            let encoded = Bytes::from(encoding.encode(&plain).unwrap());
            assert_eq!(
                encoding.decode(encoded.clone(), 10_000).unwrap(),
                plain,
                "{encoding:?}"
            );
            assert_eq!(encoding.measure(&encoded, 10_000).unwrap(), 10_000);
            assert!(
                matches!(
                    encoding.decode(encoded, 9_999),
                    Err(DecodeError::TooLarge(9_999))
                ),
                "{encoding:?}"
            );
        }
    }

    #[test]
    fn a_damaged_body_is_refused() {
        for encoding in &Encoding::ALL[1..] {
            let mut encoded = encoding.encode(&b"0123456789".repeat(1000)).unwrap();
            encoded.truncate(encoded.len() - 6);
            assert!(
                matches!(
                    encoding.decode(encoded.into(), 1 << 20),
                    Err(DecodeError::Corrupt(..))
                ),
                "{encoding:?}"
            );
        }
    }

    #[test]
    fn odd_but_clear_encodings_are_read() {
        assert_eq!(
            [" GZIP", "x-gzip"].map(Encoding::from_header),
            [Some(Encoding::Gzip); 2]
        );
        let zlib = Encoding::Deflate.encode(b"raw").unwrap();
        assert_eq!(
            Encoding::Deflate
                .decode(zlib[2..zlib.len() - 4].to_vec().into(), 9)
                .unwrap(),
            "raw"
        );
        let members = ["one", "two"]
            .map(|text| Encoding::Gzip.encode(text.as_bytes()).unwrap())
            .concat();
        assert_eq!(Encoding::Gzip.decode(members.into(), 9).unwrap(), "onetwo");
        let twins = Encoding::Gzip.encode(b"one").unwrap().repeat(2);
        assert_eq!(Encoding::Gzip.decode(twins.into(), 9).unwrap(), "oneone");
    }
}
