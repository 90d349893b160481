//! What a disk offers so that machines which share it can see each other's blocks.

use std::time::Duration;

use super::{Block, BlockStore, DISK, Hint, Ino};
use crate::{Error, Result};

/// A disk on which single blocks can be read and written past this machine's caches.
///
/// A block that is written this way must not be written in any other. The methods that are provided
/// are right for any disk, but their write waits for a flush of all that is unflushed.
pub(crate) trait Direct: BlockStore {
    /// Opens now what the other methods would open at their first call.
    fn prepare(&self) {}

    /// From now on, a call that is held up for this long changes nothing more, and ends with an
    /// [interruption](Error::is_interruption). A disk that changes at once need do nothing.
    fn limit_pauses(&self, _longest: Duration) {}

    /// Reads a block as the storage has it now.
    fn read_direct(&self, addr: u64) -> Result<Block> {
        read_uncached(self, addr)
    }

    /// Writes a block, which every machine can read once this returns.
    fn write_direct(&self, addr: u64, block: Block) -> Result<()> {
        self.write(DISK, addr, &[block])?;
        self.sync(DISK)
    }

    /// Forgets all that this machine has cached of the disk, which another may have written, and
    /// which may never have received what an earlier writer left in that cache.
    fn revalidate(&self) -> Result<()> {
        self.size(DISK).map(|blocks| self.hint(DISK, 0..blocks, Hint::Suspect))
    }

    /// Whether a write can still be on its way, unseen, when the process that made it has ended.
    fn writes_outlive_the_process(&self) -> bool {
        false
    }
}

pub(crate) fn read_one(disk: &(impl BlockStore + ?Sized), addr: u64) -> Result<Block> {
    read_one_in(disk, DISK, addr)
}

pub(super) fn read_one_in(store: &(impl BlockStore + ?Sized), ino: Ino, at: u64) -> Result<Block> {
    let block = store.read(ino, at..at + 1)?.pop();
    block.ok_or_else(|| Error::Bug("a store returned no block".into()))
}

pub(crate) fn read_uncached(disk: &(impl BlockStore + ?Sized), addr: u64) -> Result<Block> {
    disk.hint(DISK, addr..addr + 1, Hint::Suspect);
    read_one(disk, addr)
}
