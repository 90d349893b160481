//! The frames of a compressed base, their index, and what the root says of them.
//!
//! Frames lie back to back in a *region*: the allocatable blocks of a disk from its start, taken as
//! one run of bytes. A frame has no checksum, since a pointer's covers each block that comes out.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use bytes::{Buf, BufMut};

use super::{seal, unseal};
use crate::error::ensure;
use crate::store::{BLOCK_SIZE, Block};
use crate::{Error, Result};

const INDEX_MAGIC: &[u8; 8] = b"STRAINDX";
pub(crate) const INDEX_ENTRIES: u64 = 254;
const INDEX_ENTRY_SIZE: usize = 16;

/// The most blocks in a frame. Block `slot` of frame `n` has the address `n * SLOTS + slot`.
pub(crate) const SLOTS: u64 = 1024;
pub(crate) const MAX_FRAMES: u64 = 1 << 30;
/// The most bytes in a frame, before and after compression.
pub(crate) const MAX_FRAME_BYTES: usize = 1 << 20;
pub(crate) const FRAMES_SIZE: usize = 42;

/// How a frame is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Method {
    #[default]
    Plain = 0,
    Zstd = 1,
    Lz4 = 2,
}

impl Method {
    fn decode(code: u8) -> Result<Method> {
        let mut all = [Method::Plain, Method::Zstd, Method::Lz4].into_iter();
        all.find(|&method| method as u8 == code)
            .ok_or_else(|| Error::damaged("its compression is of no known kind"))
    }
}

/// What frames are compressed with. As text, it is `zstd`, `zstd:LEVEL` or `lz4`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Compression {
    pub method: Method,
    /// Only zstd has levels.
    pub level: u8,
}

impl Default for Compression {
    fn default() -> Compression {
        Compression { method: Method::Zstd, level: 9 }
    }
}

impl FromStr for Compression {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Compression, &'static str> {
        match (text, text.strip_prefix("zstd:").map(str::parse)) {
            ("zstd", _) => Ok(Compression::default()),
            ("lz4", _) => Ok(Compression { method: Method::Lz4, level: 0 }),
            (_, Some(Ok(level @ 1..=22))) => Ok(Compression { method: Method::Zstd, level }),
            _ => Err("give zstd, zstd:LEVEL with a level from 1 to 22, or lz4"),
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.method {
            Method::Plain => f.write_str("none"),
            Method::Zstd => write!(f, "zstd:{}", self.level),
            Method::Lz4 => f.write_str("lz4"),
        }
    }
}

/// The root's description of a compressed base.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Frames {
    pub count: u64,
    /// The block of the region at which each copy of the index begins. The second ends the region.
    pub index: [u64; 2],
    /// How many blocks were put in, counting equal ones each time.
    pub blocks: u64,
    /// About how many of those no file and no snapshot has any more.
    pub dropped: u64,
    /// What they were made with. Each frame says for itself how to read it.
    pub compression: Compression,
}

impl Frames {
    /// The length of one copy of the index.
    pub fn index_blocks(&self) -> u64 {
        self.count.div_ceil(INDEX_ENTRIES)
    }

    pub fn region_blocks(&self) -> u64 {
        self.index[1] + self.index_blocks()
    }

    pub fn encode(&self, out: &mut impl BufMut) {
        for word in [self.count, self.index[0], self.index[1], self.blocks, self.dropped] {
            out.put_u64_le(word);
        }
        out.put_slice(&[self.compression.method as u8, self.compression.level]);
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Frames> {
        let [count, first, second, blocks, dropped] = [(); 5].map(|()| bytes.get_u64_le());
        let compression = Compression { method: Method::decode(bytes[0])?, level: bytes[1] };
        let frames = Frames { count, index: [first, second], blocks, dropped, compression };
        ensure(
            (1..=MAX_FRAMES).contains(&count)
                && second < 1 << 39
                && first.saturating_add(frames.index_blocks()) <= second,
            "impossible place for the index of frames",
        )
        .map(|()| frames)
    }
}

/// Where a frame lies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct IndexEntry {
    /// In bytes, within the region.
    pub offset: u64,
    pub method: Method,
    pub stored_length: u32,
    pub plain_length: u32,
}

impl IndexEntry {
    pub fn bytes(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.stored_length)
    }
}

/// One block of the index.
#[derive(Clone)]
pub(crate) struct IndexBlock(Block);

impl IndexBlock {
    /// Block `number` of the index, which has up to [`INDEX_ENTRIES`].
    pub fn encode(number: u64, entries: &[IndexEntry]) -> Block {
        let mut body = number.to_le_bytes().to_vec();
        for entry in entries {
            body.put_u64_le(entry.offset | (entry.method as u64) << 56);
            body.put_u32_le(entry.stored_length);
            body.put_u32_le(entry.plain_length);
        }
        seal(INDEX_MAGIC, &body)
    }

    pub fn decode(block: Block, number: u64) -> Result<IndexBlock> {
        let is_in_place = unseal(INDEX_MAGIC, &block)?.get_u64_le() == number;
        ensure(is_in_place, "it is another block of the index").map(|()| IndexBlock(block))
    }

    pub fn block(&self) -> &Block {
        &self.0
    }

    /// The entry of `frame`. Its lengths are safe to allocate.
    pub fn entry(&self, frame: u64, frames: &Frames) -> Result<IndexEntry> {
        let mut bytes = &self.0[24 + (frame % INDEX_ENTRIES) as usize * INDEX_ENTRY_SIZE..];
        let first = bytes.get_u64_le();
        let entry = IndexEntry {
            offset: first & ((1 << 56) - 1),
            method: Method::decode((first >> 56) as u8)?,
            stored_length: bytes.get_u32_le(),
            plain_length: bytes.get_u32_le(),
        };
        ensure(
            (1..=entry.plain_length).contains(&entry.stored_length)
                && entry.plain_length as usize <= MAX_FRAME_BYTES
                && entry.bytes().end <= frames.index[1] * BLOCK_SIZE as u64,
            "the index gives it an impossible length or place",
        )
        .map(|()| entry)
    }
}

/// A frame that is being filled.
#[derive(Default)]
pub(crate) struct FrameDraft {
    lengths: Vec<u16>,
    bytes: Vec<u8>,
}

impl FrameDraft {
    /// The part of a block that a frame holds: all but its trailing zeros.
    pub fn trim(block: &Block) -> &[u8] {
        let words = block.as_chunks::<8>().0.iter().rposition(|word| *word != [0; 8]);
        let part = &block[..words.map_or(0, |last| 8 * last + 8)];
        &part[..part.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
    }

    /// Adds a trimmed block, and returns its slot.
    pub fn push(&mut self, trimmed: &[u8]) -> u64 {
        self.lengths.push(trimmed.len() as u16);
        self.bytes.extend_from_slice(trimmed);
        self.lengths.len() as u64 - 1
    }

    /// Whether it has all its slots, or `enough` bytes, which may be up to half the limit.
    pub fn is_full(&self, enough: usize) -> bool {
        self.lengths.len() as u64 == SLOTS || self.bytes.len() >= enough
    }

    pub fn encode(self) -> Vec<u8> {
        let mut out = Vec::with_capacity(2 + 2 * self.lengths.len() + self.bytes.len());
        out.put_u16_le(self.lengths.len() as u16);
        self.lengths.iter().for_each(|&length| out.put_u16_le(length));
        out.put_slice(&self.bytes);
        out
    }
}

/// A frame after decompression.
pub(crate) struct Frame {
    bytes: Vec<u8>,
    /// Where each block begins in `bytes`, and where the last ends.
    edges: Vec<u32>,
}

impl Frame {
    pub fn decode(bytes: Vec<u8>) -> Result<Frame> {
        let mut words = bytes.as_chunks().0.iter().map(|word| u32::from(u16::from_le_bytes(*word)));
        let count = words.next().unwrap_or(0);
        ensure((1..=SLOTS).contains(&count.into()), "it has an impossible number of blocks")?;
        let mut edges = vec![2 + 2 * count];
        for length in words.take(count as usize) {
            ensure(length as usize <= BLOCK_SIZE, "a block in it is too long")?;
            edges.push(edges[edges.len() - 1] + length);
        }
        let is_exact = edges.get(count as usize).is_some_and(|&end| end as usize == bytes.len());
        ensure(is_exact, "its blocks do not add up to its length").map(|()| Frame { bytes, edges })
    }

    pub fn slots(&self) -> u64 {
        self.edges.len() as u64 - 1
    }

    /// The memory that it takes.
    pub fn weight(&self) -> usize {
        self.bytes.capacity() + 4 * self.edges.capacity()
    }

    pub fn block(&self, slot: u64) -> Result<Block> {
        ensure(slot < self.slots(), "it has too few blocks")?;
        let [start, end] = [0, 1].map(|step| self.edges[slot as usize + step] as usize);
        Ok(Block::padded(&self.bytes[start..end]))
    }
}
