//! The one interface of every layer from `tree` down.
//!
//! A store is an array of inodes, each an array of blocks. A layer holds the layer below and gives
//! inode numbers its own meaning: files to `tree`, and whole disks to the layers under it. There,
//! [`DISK`] is the volume's own, and each higher number is the read-only *base* of the one before.
//!
//! - Methods are called from several threads, and no layer makes a reader wait behind a lock that
//!   is held across device I/O.
//! - A disk refuses blocks past its end. A store of files reads them as zeros, and grows on a write.
//! - A write is durable only after a later `sync` has succeeded. No other failure may undo it.
//! - [`Error::Flush`](crate::Error::Flush) is final. Any other failure may be tried again.

pub(crate) mod access;
mod block;
mod buffers;
pub(crate) mod direct;
pub(crate) mod pins;
pub(crate) mod resend;
mod stats;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

pub(crate) use access::Access;
pub(crate) use block::checksum;
pub use block::{BLOCK_SIZE, Block};
pub use stats::{
    CacheStats, CompressedStats, DeviceStats, PageStats, QueueStats, Stats, TreeStats,
};

use crate::Result;
pub use crate::keys::Keys;

/// The number of an inode in a store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl fmt::Display for Ino {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The inode of a store that is a volume's own disk. Most stores have no other.
pub const DISK: Ino = Ino(0);

/// A write of so many blocks is taken for file data, which a cache above holds too.
pub(crate) const BULK_BLOCKS: usize = 64;

/// A layer, as the one above holds it.
pub type Store = Arc<dyn BlockStore>;

/// What the caller expects of some blocks. A layer passes it on, and need do no more unless it caches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hint {
    /// They will be read soon.
    ReadSoon,
    /// A layer above has taken them over, so a cache may drop those that are clean.
    Unneeded,
    /// They will be written before they are read again, so a cache may drop them, dirty or not.
    Freed,
    /// They came back wrong or not at all, so every cache must drop those that are clean. The next
    /// read then goes to the device.
    Suspect,
}

/// An array of inodes, each an array of blocks.
pub trait BlockStore: Send + Sync {
    /// How many inodes there are.
    fn inode_count(&self) -> u64 {
        1
    }

    /// The length of an inode, in blocks.
    fn size(&self, ino: Ino) -> Result<u64>;

    /// Changes the length of an inode. New blocks read as zeros.
    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()>;

    /// Reads a run of blocks.
    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>>;

    /// Writes a run of blocks. After a failure, each holds its old bytes, its new ones or a mix.
    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()>;

    /// Gives back the space of a run. Its contents are undefined until it is written again.
    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()>;

    /// Passes on an expectation, without waiting for any I/O.
    fn hint(&self, _ino: Ino, _run: Range<u64>, _hint: Hint) {}

    /// Whether reads have lately had to wait, so that [`Hint::ReadSoon`] is worth sending. The
    /// request queue measures this, and only the layers above it need to pass it on.
    fn is_slow(&self) -> bool {
        false
    }

    /// The keys, if a layer below decrypts the blocks. `tree` needs them for its checksums, so each
    /// layer above that one must pass them on.
    fn keys(&self) -> Option<Keys> {
        None
    }

    /// Makes durable every change to the inode that had returned before this call began.
    fn sync(&self, ino: Ino) -> Result<()>;

    /// As `sync`, but a cache may hold back what lies outside `run`.
    fn sync_run(&self, ino: Ino, _run: Range<u64>) -> Result<()> {
        self.sync(ino)
    }

    /// Makes every change durable, here and below, and ends the use of the store. A store that was
    /// not changed since its last sync does no I/O. Dropping a store writes nothing.
    fn release(&self) -> Result<()>;

    /// Adds the counters of this layer and of those below.
    fn add_stats(&self, _stats: &mut Stats) {}
}

/// Reads one block of a disk, and lets `verify` judge it. A block that fails is read once more,
/// past every cache, and is not left in one.
pub(crate) fn read_verified<T>(
    disk: &dyn BlockStore,
    addr: u64,
    verify: impl Fn(Block) -> Result<T>,
) -> Result<T> {
    read_verified_in(disk, DISK, addr, verify)
}

/// As [`read_verified`], for any inode.
pub(crate) fn read_verified_in<T>(
    store: &dyn BlockStore,
    ino: Ino,
    index: u64,
    verify: impl Fn(Block) -> Result<T>,
) -> Result<T> {
    let attempt = || {
        let block = direct::read_one_in(store, ino, index);
        block.and_then(&verify).inspect_err(|_| store.hint(ino, index..index + 1, Hint::Suspect))
    };
    attempt().or_else(|_| attempt())
}
