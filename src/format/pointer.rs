//! Pointers, the blocks made of them, and the entries of the file table.

use std::ops::Range;

use bytes::{Buf, BufMut};

use super::{Addr, Commit};
use crate::error::ensure;
use crate::store::{BLOCK_SIZE, Block, Ino};
use crate::{Error, Result};

pub(crate) const POINTER_SIZE: usize = 32;
pub(crate) const FANOUT: u64 = (BLOCK_SIZE / POINTER_SIZE) as u64;
pub(crate) const MAX_HEIGHT: u8 = 7;
/// No file has a block at or past this index.
pub(crate) const MAX_FILE_BLOCKS: u64 = span(MAX_HEIGHT);
/// Every block that a file can have.
pub(crate) const WHOLE_FILE: Range<u64> = 0..MAX_FILE_BLOCKS;

pub(crate) const ENTRY_SIZE: usize = 64;
pub(crate) const ENTRIES_PER_BLOCK: u64 = (BLOCK_SIZE / ENTRY_SIZE) as u64;
pub(crate) const MAX_FILES: u64 = 1 << 40;
/// Everything hangs on the files below this number, so each of their blocks is stored twice.
pub(crate) const VITAL_FILES: u64 = 16;

/// The blocks of a file that lie under one pointer at `level`. Level 0 points to data.
pub(crate) const fn span(level: u8) -> u64 {
    FANOUT.pow(level as u32)
}

pub(crate) fn is_vital(file: Ino) -> bool {
    file.0 < VITAL_FILES
}

/// In memory, the file of a snapshot has the snapshot's id above its number. Zero stands for the
/// live files.
impl Ino {
    pub(crate) fn snapshot_id(self) -> u64 {
        self.0 / MAX_FILES
    }

    /// The file of the same number in another snapshot.
    pub(crate) fn in_snapshot(self, id: u64) -> Ino {
        Ino(self.0 % MAX_FILES + id * MAX_FILES)
    }

    /// The file of this number in the same snapshot as `other`.
    pub(crate) fn beside(self, other: Ino) -> Ino {
        self.in_snapshot(other.snapshot_id())
    }
}

/// Where a block lies, and how to know it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stored {
    pub addr: Addr,
    pub copy: Option<Addr>,
    pub checksum: u64,
    pub birth: Commit,
}

impl Stored {
    pub fn addrs(&self) -> impl Iterator<Item = Addr> + use<> {
        [self.addr].into_iter().chain(self.copy)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Pointer {
    #[default]
    Hole,
    Stored(Stored),
    /// Reads as zeros, and one free block is set aside for its first write. Level 0 only.
    Reserved,
    /// What lay here was under a damaged pointer block that had to be rewritten. Reads fail.
    Lost,
}

impl Pointer {
    pub fn stored(self) -> Option<Stored> {
        if let Pointer::Stored(stored) = self { Some(stored) } else { None }
    }

    pub fn encode(&self, mut out: &mut [u8]) {
        let blank = Stored { addr: Addr(0), copy: None, checksum: 0, birth: Commit(0) };
        let (kind, stored) = match *self {
            Pointer::Hole => (0, blank),
            Pointer::Stored(stored) => (1, stored),
            Pointer::Reserved => (2, blank),
            Pointer::Lost => (3, blank),
        };
        out.put_u64_le(stored.addr.0 | kind << 48);
        out.put_u64_le(stored.copy.map_or(0, |copy| copy.0));
        out.put_u64_le(stored.checksum);
        out.put_u64_le(stored.birth.0);
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Pointer> {
        let [first, copy, checksum, birth] = [(); 4].map(|()| bytes.get_u64_le());
        ensure(first >> 56 == 0 && copy >> 48 == 0, "a pointer has unknown bits set")?;
        let addr = Addr(first & ((1 << 48) - 1));
        let copy = (copy != 0).then_some(Addr(copy));
        let blank = addr.0 == 0 && copy.is_none() && checksum == 0 && birth == 0;
        match (first >> 48, blank) {
            (0, true) => Ok(Pointer::Hole),
            (1, false) => {
                Ok(Pointer::Stored(Stored { addr, copy, checksum, birth: Commit(birth) }))
            }
            (2, true) => Ok(Pointer::Reserved),
            (3, true) => Ok(Pointer::Lost),
            _ => Err(Error::damaged("a pointer is of no known kind")),
        }
    }

    /// The pointer in `slot` of a pointer block.
    pub fn at(node: &Block, slot: u64) -> Result<Pointer> {
        Pointer::decode(&node[slot as usize * POINTER_SIZE..])
    }

    pub fn put(&self, node: &mut Block, slot: u64) {
        self.encode(&mut node.make_mut()[slot as usize * POINTER_SIZE..]);
    }
}

/// A file, as `tree` knows it. The default is a file that does not exist.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct FileEntry {
    pub root: Pointer,
    /// The level of `root`. Blocks past its span are holes.
    pub height: u8,
    /// In blocks. Nothing but holes lies at or past it.
    pub length: u64,
    /// Stored and reserved data blocks.
    pub blocks: u64,
}

impl FileEntry {
    /// A file whose entry cannot be read.
    pub const LOST: FileEntry =
        FileEntry { root: Pointer::Lost, height: MAX_HEIGHT, length: MAX_FILE_BLOCKS, blocks: 0 };

    pub fn encode(&self, out: &mut [u8]) {
        self.root.encode(out);
        let mut out = &mut out[POINTER_SIZE..ENTRY_SIZE];
        out.put_u64_le(self.length);
        out.put_u64_le(self.blocks);
        out.put_u8(self.height);
        out.fill(0);
    }

    pub fn decode(bytes: &[u8]) -> Result<FileEntry> {
        let root = Pointer::decode(bytes)?;
        let mut rest = &bytes[POINTER_SIZE..];
        let (length, blocks, height) = (rest.get_u64_le(), rest.get_u64_le(), rest.get_u8());
        ensure(height <= MAX_HEIGHT, "a file is too tall")?;
        ensure(length <= MAX_FILE_BLOCKS && blocks <= MAX_FILE_BLOCKS, "a file is too long")?;
        Ok(FileEntry { root, height, length, blocks })
    }

    /// The entry in `slot` of a block of the file table.
    pub fn at(leaf: &Block, slot: u64) -> Result<FileEntry> {
        FileEntry::decode(&leaf[slot as usize * ENTRY_SIZE..])
    }

    pub fn put(&self, leaf: &mut Block, slot: u64) {
        self.encode(&mut leaf.make_mut()[slot as usize * ENTRY_SIZE..]);
    }
}
