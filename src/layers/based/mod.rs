//! A fork's own disk, and behind it the disks of its base, which can only be read.
//!
//! Inode `n + 1` here is inode `n` of the base. So a chain of forks is a chain of these.

#[cfg(test)]
mod tests;

use std::ops::Range;

use crate::Result;
use crate::error::refuse_if;
use crate::store::{Block, BlockStore, DISK, Hint, Ino, Keys, Stats, Store};

pub(crate) struct Based {
    pub own: Store,
    pub base: Store,
}

impl Based {
    fn route(&self, ino: Ino) -> (&Store, Ino) {
        ino.0.checked_sub(1).map_or((&self.own, DISK), |inner| (&self.base, Ino(inner)))
    }

    fn changeable(&self, ino: Ino) -> Result<&Store> {
        refuse_if(ino != DISK, libc::EROFS).map(|()| &self.own)
    }
}

impl BlockStore for Based {
    fn inode_count(&self) -> u64 {
        1 + self.base.inode_count()
    }

    fn size(&self, ino: Ino) -> Result<u64> {
        let (store, ino) = self.route(ino);
        store.size(ino)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.changeable(ino)?.set_size(ino, blocks)
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        let (store, ino) = self.route(ino);
        store.read(ino, run)
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        self.changeable(ino)?.write(ino, start, blocks)
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.changeable(ino)?.discard(ino, run)
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        let (store, ino) = self.route(ino);
        store.hint(ino, run, hint);
    }

    fn keys(&self) -> Option<Keys> {
        self.own.keys()
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.changeable(ino)?.sync(ino)
    }

    fn sync_run(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.changeable(ino)?.sync_run(ino, run)
    }

    fn release(&self) -> Result<()> {
        self.own.release()
    }

    fn add_stats(&self, stats: &mut Stats) {
        let mut of_base = Stats::default();
        self.base.add_stats(&mut of_base);
        self.own.add_stats(stats);
        stats.device.reads += of_base.device.reads;
        stats.device.bytes_read += of_base.device.bytes_read;
    }
}
