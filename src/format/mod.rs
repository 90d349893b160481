//! The structures on disk, as `docs/internals/format.md` describes them. Nothing here does I/O.
//!
//! Integers are little-endian. Every decoder validates, and reports nonsense as damage.

pub(crate) mod base;
pub(crate) mod bucket;
pub(crate) mod frames;
pub(crate) mod header;
pub(crate) mod heartbeat;
pub(crate) mod inode;
pub(crate) mod keys;
pub(crate) mod layout;
pub(crate) mod log;
pub(crate) mod member;
pub(crate) mod pointer;
pub(crate) mod root;
pub(crate) mod snapshot;
pub(crate) mod spare;
pub(crate) mod summary;
pub(crate) mod xattr;

use std::fmt;

use crate::Result;
use crate::error::ensure;
use crate::store::{Block, checksum};

/// The address of a block: the number of a disk, above the block's number on that disk.
///
/// A volume's own disk has the highest number, and its bases the lower ones. With no base it is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Addr(pub u64);

impl Addr {
    /// No disk has more blocks.
    pub const DISK_BLOCKS: u64 = 1 << 40;

    pub fn on(disk: u8, block: u64) -> Addr {
        Addr(u64::from(disk) * Addr::DISK_BLOCKS + block)
    }

    pub fn disk(self) -> u8 {
        (self.0 / Addr::DISK_BLOCKS) as u8
    }

    pub fn block(self) -> u64 {
        self.0 % Addr::DISK_BLOCKS
    }
}

impl fmt::Display for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.block().fmt(f)
    }
}

/// The number of a commit. They count up from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Commit(pub u64);

impl Commit {
    pub fn next(self) -> Commit {
        Commit(self.0 + 1)
    }
}

/// Makes a block that no pointer leads to: a magic number, its own checksum, then `body`.
///
/// A body of up to 496 bytes lies in the first sector, so a torn write leaves it old or new.
pub(crate) fn seal(magic: &[u8; 8], body: &[u8]) -> Block {
    let mut block = Block::padded(&[magic, &[0; 8], body].concat());
    let sum = checksum(&block[16..]);
    block.make_mut()[8..16].copy_from_slice(&sum.to_le_bytes());
    block
}

/// The body of a block made by [`seal`], padded with zeros.
pub(crate) fn unseal<'a>(magic: &[u8; 8], block: &'a Block) -> Result<&'a [u8]> {
    ensure(block.starts_with(magic), "wrong magic number")?;
    ensure(block[8..16] == checksum(&block[16..]).to_le_bytes(), "wrong checksum")?;
    Ok(&block[16..])
}
