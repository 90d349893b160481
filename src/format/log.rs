//! A record of the intent log: bytes to lay over the files of the commit that it follows.

use bytes::{Buf, BufMut};

use super::pointer::{MAX_FILE_BLOCKS, MAX_FILES};
use crate::Result;
use crate::error::ensure;
use crate::keys::record_checksum;
use crate::store::{BLOCK_SIZE, Block, Ino, Keys};

const MAGIC: &[u8; 8] = b"STRALOG1";
const HEAD_SIZE: usize = 48;
const PATCH_HEAD_SIZE: usize = 20;
pub(crate) const MAX_RECORD_BLOCKS: u64 = 256;

/// New bytes within one block of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Patch {
    pub file: Ino,
    pub index: u64,
    pub offset: usize,
    pub bytes: Vec<u8>,
}

/// Where a record stands among the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RecordHead {
    /// The value in the root that the record follows.
    pub nonce: u64,
    /// Counts from 1 after each commit.
    pub sequence: u64,
    /// The highest record that was durable when this one was made.
    pub flushed: u64,
}

/// The blocks of a record.
pub(crate) fn encode(head: RecordHead, patches: &[Patch], keys: Option<&Keys>) -> Vec<Block> {
    let size =
        HEAD_SIZE + patches.iter().map(|patch| PATCH_HEAD_SIZE + patch.bytes.len()).sum::<usize>();
    let blocks = size.div_ceil(BLOCK_SIZE);
    let mut out = Vec::with_capacity(blocks * BLOCK_SIZE);
    out.put_slice(MAGIC);
    for word in [0, head.nonce, head.sequence, head.flushed] {
        out.put_u64_le(word);
    }
    out.put_u32_le(blocks as u32);
    out.put_u32_le(patches.len() as u32);
    for patch in patches {
        out.put_u64_le(patch.file.0);
        out.put_u64_le(patch.index);
        out.put_u16_le(patch.offset as u16);
        out.put_u16_le(patch.bytes.len() as u16);
        out.put_slice(&patch.bytes);
    }
    out.resize(blocks * BLOCK_SIZE, 0);
    let sum = record_checksum(keys, &out[16..]);
    out[8..16].copy_from_slice(&sum.to_le_bytes());
    out.chunks(BLOCK_SIZE).map(Block::padded).collect()
}

/// A record whose checksum is right.
pub(crate) struct LogRecord {
    pub head: RecordHead,
    pub blocks: usize,
    bytes: Vec<u8>,
}

impl LogRecord {
    /// The blocks that a record with this `nonce` at the start of `blocks` says it has.
    pub fn length(blocks: &[Block], nonce: u64) -> Option<usize> {
        let first = blocks.first().filter(|block| block.starts_with(MAGIC))?;
        let count = u64::from((&first[40..]).get_u32_le());
        ((&first[16..]).get_u64_le() == nonce && (1..=MAX_RECORD_BLOCKS).contains(&count))
            .then_some(count as usize)
    }

    /// The whole record with this `nonce` at the start of `blocks`, if there is one.
    pub fn find(blocks: &[Block], nonce: u64, keys: Option<&Keys>) -> Option<LogRecord> {
        let blocks = blocks.get(..LogRecord::length(blocks, nonce)?)?;
        let bytes = blocks.iter().map(|block| &block[..]).collect::<Vec<_>>().concat();
        let [sum, _, sequence, flushed] = [8, 16, 24, 32].map(|at| (&bytes[at..]).get_u64_le());
        let head = RecordHead { nonce, sequence, flushed };
        (record_checksum(keys, &bytes[16..]) == sum).then_some(LogRecord {
            head,
            blocks: blocks.len(),
            bytes,
        })
    }

    pub fn patches(&self) -> Result<Vec<Patch>> {
        let mut rest = &self.bytes[HEAD_SIZE - 4..];
        let mut patches = Vec::new();
        for _ in 0..rest.get_u32_le() {
            ensure(rest.len() >= PATCH_HEAD_SIZE, "a log record is cut off")?;
            let (file, index) = (Ino(rest.get_u64_le()), rest.get_u64_le());
            let (offset, length) = (usize::from(rest.get_u16_le()), usize::from(rest.get_u16_le()));
            ensure(
                file.0 < MAX_FILES
                    && index < MAX_FILE_BLOCKS
                    && offset + length <= BLOCK_SIZE
                    && (1..=rest.len()).contains(&length),
                "a log record changes an impossible place",
            )?;
            patches.push(Patch { file, index, offset, bytes: rest[..length].to_vec() });
            rest.advance(length);
        }
        Ok(patches)
    }
}
