//! Undoes gzip, bzip2, xz and zstd, which are told apart by their first bytes.
//!
//! Streams may follow each other, with zeros between and after them, as bsdtar pads what it writes
//! to a pipe. Each is read to its end, so its checksum is verified.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use super::{RECORD, damaged, is_header, unsupported};
use crate::pack::progress::Progress;

const BUFFER_BYTES: usize = 128 << 10;
/// The most history that a decoder may keep is 256 MiB, four times what `xz -9` needs.
const WINDOW_BITS: u32 = 28;
/// What xz needs besides its history, in KiB.
const XZ_OVERHEAD: u32 = 1024;
const LONGEST_MAGIC: usize = 6;

/// The plain bytes of an archive.
pub(super) fn open(file: File, progress: Progress) -> io::Result<Box<dyn BufRead>> {
    let mut input = Input { file, buffer: vec![0; BUFFER_BYTES], start: 0, end: 0, progress };
    let start = input.peek(RECORD)?;
    // The name of a plain archive's first member may look like any magic number.
    if start.first_chunk().is_some_and(is_header) || Format::of(start).is_none() {
        return Ok(Box::new(input));
    }
    let streams = Streams(Decoder::next(input)?);
    Ok(Box::new(BufReader::with_capacity(BUFFER_BYTES, streams)))
}

enum Format {
    Gzip,
    Bzip2,
    Xz,
    Zstd,
}

impl Format {
    fn of(start: &[u8]) -> Option<Format> {
        match start {
            [0x1f, 0x8b, ..] => Some(Format::Gzip),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Some(Format::Bzip2),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Format::Xz),
            // The second is a frame to skip, with which pzstd begins.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                Some(Format::Zstd)
            }
            _ => None,
        }
    }
}

/// Reads one stream, and no byte after it.
enum Decoder {
    Gzip(Box<flate2::bufread::GzDecoder<Input>>),
    Bzip2(bzip2::bufread::BzDecoder<Input>),
    Xz(Box<lzma_rust2::XzReader<Input>>),
    Zstd(zstd::Decoder<'static, Input>),
}

impl Decoder {
    /// The decoder for what comes next, unless that is only zeros.
    fn next(mut input: Input) -> io::Result<Option<Decoder>> {
        while let zeros @ 1.. = input.fill_buf()?.iter().take_while(|&&byte| byte == 0).count() {
            input.consume(zeros);
        }
        let start = input.peek(LONGEST_MAGIC)?;
        Ok(Some(match Format::of(start) {
            Some(Format::Gzip) => Decoder::Gzip(flate2::bufread::GzDecoder::new(input).into()),
            Some(Format::Bzip2) => Decoder::Bzip2(bzip2::bufread::BzDecoder::new(input)),
            Some(Format::Xz) => {
                let kib = (1 << (WINDOW_BITS - 10)) + XZ_OVERHEAD;
                Decoder::Xz(lzma_rust2::XzReader::new_mem_limit(input, false, kib).into())
            }
            Some(Format::Zstd) => {
                let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
                decoder.window_log_max(WINDOW_BITS)?;
                Decoder::Zstd(decoder)
            }
            None if start.is_empty() => return Ok(None),
            None => return Err(damaged("other bytes follow the compressed ones")),
        }))
    }

    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let result = match self {
            Decoder::Gzip(decoder) => decoder.read(buffer),
            Decoder::Bzip2(decoder) => decoder.read(buffer),
            Decoder::Xz(decoder) => decoder.read(buffer),
            Decoder::Zstd(decoder) => decoder.read(buffer),
        };
        result.map_err(|cause| {
            // zstd's errors differ only in their text.
            if cause.kind() == ErrorKind::OutOfMemory || cause.to_string().contains("much memory") {
                return unsupported("needs over 256 MiB to decompress; pipe it in decompressed");
            }
            cause
        })
    }

    fn into_input(self) -> Input {
        match self {
            Decoder::Gzip(decoder) => decoder.into_inner(),
            Decoder::Bzip2(decoder) => decoder.into_inner(),
            Decoder::Xz(decoder) => decoder.into_inner(),
            Decoder::Zstd(decoder) => decoder.finish(),
        }
    }
}

struct Streams(Option<Decoder>);

impl Read for Streams {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(mut decoder) = self.0.take() {
            let length = decoder.read(buffer)?;
            if length > 0 || buffer.is_empty() {
                self.0 = Some(decoder);
                return Ok(length);
            }
            self.0 = Decoder::next(decoder.into_input())?;
        }
        Ok(0)
    }
}

/// A buffered file that can be looked into, however a pipe cuts it up.
struct Input {
    file: File,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    progress: Progress,
}

impl Input {
    /// What comes next: at least `least` bytes, unless the file ends first.
    fn peek(&mut self, least: usize) -> io::Result<&[u8]> {
        while self.end - self.start < least {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            match self.file.read(&mut self.buffer[self.end..]) {
                Ok(0) => break,
                Ok(length) => {
                    self.end += length;
                    self.progress.advance(length as u64);
                }
                Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
                Err(cause) => return Err(cause),
            }
        }
        Ok(&self.buffer[self.start..self.end])
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.peek(1)
    }

    fn consume(&mut self, length: usize) {
        self.start += length;
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}
