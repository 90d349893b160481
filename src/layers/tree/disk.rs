//! The store below `tree`, seen through checksums: a block is returned only if it verifies.
//!
//! [`verify`] alone judges a block, and [`read_verified`] alone reads one again that has failed.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::retry::RetryBudget;
use crate::format::Addr;
use crate::format::layout::is_allocatable;
use crate::format::pointer::{Pointer, Stored};
use crate::store::{Block, DISK, Hint, Store, read_verified};
use crate::{Error, Result};

pub(crate) struct Disk {
    pub below: Store,
    /// The size of the volume.
    blocks: AtomicU64,
    /// The flush that failed. After it nothing is written, and no flush succeeds.
    failed: OnceLock<Error>,
    last_warned: AtomicU64,
    /// Without it, a read error is never taken for damage.
    pub(super) retry_budget: Option<RetryBudget>,
    /// Whether blocks may be asked for ahead of their reading, which brings in other threads.
    pub prefetches: bool,
}

/// Neighbouring blocks that were read with one call, and have not been verified yet.
#[derive(Default)]
pub(crate) struct Run(std::vec::IntoIter<Block>);

impl Run {
    /// The next block, if it verifies. If not, read it alone, for its second copy or its error.
    pub fn next_verified(&mut self, stored: &Stored) -> Option<Block> {
        verify(self.0.next()?, stored)
    }
}

fn verify(block: Block, stored: &Stored) -> Option<Block> {
    (block.checksum() == stored.checksum).then_some(block)
}

impl Disk {
    pub fn new(below: Store, blocks: u64) -> Disk {
        let (failed, last_warned, retry_budget, prefetches) = Default::default();
        Disk { below, blocks: blocks.into(), failed, last_warned, retry_budget, prefetches }
    }

    pub fn blocks(&self) -> u64 {
        self.blocks.load(Relaxed)
    }

    pub fn set_blocks(&self, blocks: u64) {
        self.blocks.store(blocks, Relaxed);
    }

    /// Refuses a pointer that leads outside the blocks that can be allocated.
    pub fn check_bounds(&self, stored: &Stored) -> Result<()> {
        match stored.addrs().find(|&addr| !is_allocatable(addr, self.blocks())) {
            Some(addr) => {
                Err(Error::damaged(format!("a pointer leads to impossible block {addr}")))
            }
            None => Ok(()),
        }
    }

    /// Reads one copy of a block.
    pub fn read_copy(&self, addr: Addr, stored: &Stored) -> Result<Block> {
        read_verified(&*self.below, addr.0, |block| {
            verify(block, stored)
                .ok_or_else(|| Error::damaged(format!("block {addr} fails its checksum")))
        })
    }

    /// Reads the first good copy of a block.
    pub fn read_either(&self, stored: &Stored) -> Result<Block> {
        let Stored { addr, copy, .. } = *stored;
        let first = self.read_copy(addr, stored);
        let (Err(error), Some(copy)) = (&first, copy) else { return first };
        if self.last_warned.swap(addr.0, Relaxed) != addr.0 {
            log::warn!("{error}; trying its second copy (fsck-stratafs mends this)");
        }
        match self.read_copy(copy, stored) {
            // The block counts as lost only if both copies could be read.
            Err(Error::Damaged(_)) => first,
            Err(_) if error.is_outage() => first,
            second => second,
        }
    }

    /// Reads what a pointer leads to.
    pub fn read(&self, pointer: &Pointer) -> Result<Block> {
        match pointer {
            Pointer::Hole | Pointer::Reserved => Ok(Block::zeros()),
            Pointer::Lost => Err(Error::damaged("the pointer to this block was lost")),
            Pointer::Stored(stored) => {
                self.check_bounds(stored)?;
                self.read_either(stored)
            }
        }
    }

    /// Reads neighbours with one call. An error shows again when its block is read alone.
    pub fn read_run(&self, addrs: Range<u64>) -> Run {
        Run(self.below.read(DISK, addrs).unwrap_or_default().into_iter())
    }

    /// Reads what many pointers lead to, with one call for each run of neighbours. The caller is to
    /// keep what it needs again, so that the cache stays free for pointer blocks.
    pub fn read_all(&self, pointers: &[Pointer]) -> Result<Vec<Block>> {
        self.will_read(pointers.iter().copied());
        let mut blocks = Vec::with_capacity(pointers.len());
        for run in pointers.chunk_by(|a, b| match (a, b) {
            (Pointer::Stored(a), Pointer::Stored(b)) => a.addr.0 + 1 == b.addr.0,
            _ => false,
        }) {
            let mut together = match run {
                [Pointer::Stored(first), .., Pointer::Stored(last)]
                    if last.addr.0 < self.blocks() =>
                {
                    let addrs = first.addr.0..last.addr.0 + 1;
                    let together = self.read_run(addrs.clone());
                    self.below.hint(DISK, addrs, Hint::Unneeded);
                    together
                }
                _ => Run::default(),
            };
            for pointer in run {
                let block = match pointer {
                    Pointer::Stored(stored) => together.next_verified(stored),
                    _ => None,
                };
                blocks.push(block.map_or_else(|| self.read_without_keeping(pointer), Ok)?);
            }
        }
        Ok(blocks)
    }

    fn read_without_keeping(&self, pointer: &Pointer) -> Result<Block> {
        let block = self.read(pointer);
        if let Pointer::Stored(Stored { addr, .. }) = pointer {
            self.below.hint(DISK, addr.0..addr.0 + 1, Hint::Unneeded);
        }
        block
    }

    pub fn write(&self, start: Addr, blocks: &[Block]) -> Result<()> {
        self.while_usable(|| self.below.write(DISK, start.0, blocks))
    }

    /// Writes blocks in any order, with one call for each run of neighbours.
    pub fn write_all(&self, mut blocks: Vec<(Addr, Block)>) -> Result<()> {
        blocks.sort_by_key(|(addr, _)| *addr);
        let (addrs, blocks): (Vec<Addr>, Vec<Block>) = blocks.into_iter().unzip();
        let mut done = 0;
        for run in addrs.chunk_by(|a, b| a.0 + 1 == b.0) {
            self.write(run[0], &blocks[done..done + run.len()])?;
            done += run.len();
        }
        Ok(())
    }

    pub fn flush(&self) -> Result<()> {
        self.while_usable(|| self.below.sync(DISK))
    }

    pub fn flush_run(&self, run: Range<u64>) -> Result<()> {
        self.while_usable(|| self.below.sync_run(DISK, run))
    }

    /// Fails once a flush has.
    pub fn check_usable(&self) -> Result<()> {
        self.failed.get().map_or(Ok(()), |error| Err(error.clone()))
    }

    /// Makes a change unless a flush has failed, and notes if one fails in it.
    fn while_usable(&self, change: impl FnOnce() -> Result<()>) -> Result<()> {
        self.check_usable()?;
        let result = change();
        if let Err(error @ Error::Flush { .. }) = &result {
            self.failed.get_or_init(|| error.clone());
        }
        result
    }
}
