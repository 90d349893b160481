//! The store below `tree`, seen through checksums: a block is returned only if it verifies.
//!
//! - [`Disk::verify`] alone judges a block, and [`read_verified_in`] alone reads one again that has failed.
//! - [`Disk::locate`] alone turns an address into an inode of that store. Only the volume's own disk
//!   is written.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::retry::RetryBudget;
use crate::format::Addr;
use crate::format::frames::SLOTS;
use crate::format::layout::is_allocatable;
use crate::format::pointer::{FANOUT, Pointer, Stored};
use crate::format::root::Root;
use crate::store::{Block, DISK, Hint, Ino, Keys, Store, read_verified_in};
use crate::{Error, Result};

pub(crate) struct Disk {
    pub below: Store,
    /// The size of the volume.
    blocks: AtomicU64,
    /// How many of those the image has, if it grows as it fills.
    length: Option<AtomicU64>,
    /// The most that it can come to have.
    pub(super) limit: u64,
    /// The size of each base, by its number.
    bases: Vec<u64>,
    has_frames: bool,
    keys: Option<Keys>,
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
    pub fn next_verified(&mut self, disk: &Disk, stored: &Stored) -> Option<Block> {
        disk.verify(self.0.next()?, stored)
    }
}

impl Disk {
    /// `below` must have an inode for each base of `root`.
    pub fn new(below: Store, root: &Root) -> Disk {
        let (failed, last_warned, retry_budget, prefetches) = Default::default();
        let inodes = (1..=root.bases).rev().map(|depth| Ino(depth.into()));
        Disk {
            blocks: root.blocks.into(),
            length: root.length.map(AtomicU64::new),
            limit: u64::MAX,
            bases: inodes.map(|ino| below.size(ino).unwrap_or(0)).collect(),
            has_frames: root.frames.is_some(),
            keys: root.keys.clone(),
            below,
            failed,
            last_warned,
            retry_budget,
            prefetches,
        }
    }

    /// The size of the volume, as far as its image can grow.
    pub fn blocks(&self) -> u64 {
        self.blocks.load(Relaxed).min(self.limit)
    }

    pub fn set_blocks(&self, blocks: u64) {
        self.blocks.store(blocks, Relaxed);
    }

    /// How many blocks of the volume the image has.
    pub fn extent(&self) -> u64 {
        self.length.as_ref().unwrap_or(&self.blocks).load(Relaxed)
    }

    /// Makes the image have at least so many blocks. The next flush makes that durable.
    pub fn extend(&self, blocks: u64) -> Result<()> {
        if self.below.size(DISK)? < blocks {
            self.while_usable(|| self.below.set_size(DISK, blocks))?;
        }
        self.length.iter().for_each(|length| _ = length.fetch_max(blocks, Relaxed));
        Ok(())
    }

    /// Tries whether the image can grow. If not, and it has `least` blocks, the volume ends with it.
    pub fn probe_limit(&mut self, least: u64) -> Result<()> {
        let size = self.below.size(DISK)?;
        if (least..self.blocks()).contains(&size) && self.below.set_size(DISK, size + 1).is_err() {
            self.limit = size;
        }
        Ok(())
    }

    /// The address of a block of the volume's own disk.
    pub fn own(&self, block: u64) -> Addr {
        Addr::on(self.bases.len() as u8, block)
    }

    /// Every address that its own disk could have.
    pub fn own_addrs(&self) -> Range<u64> {
        self.own(0).0..self.own(Addr::DISK_BLOCKS).0
    }

    pub fn is_own(&self, addr: Addr) -> bool {
        usize::from(addr.disk()) == self.bases.len()
    }

    pub fn is_in_frame(&self, addr: Addr) -> bool {
        self.has_frames && addr.disk() == 0
    }

    /// Whether other pointers may lead to the same block as this one at `level`, wherever they stand.
    pub fn may_repeat(&self, stored: &Stored, level: u8) -> bool {
        level == 0 && stored.copy.is_none() && self.is_in_frame(stored.addr)
    }

    /// The inode and the blocks of the store below, if a run of addresses lies within one disk.
    pub fn locate(&self, addrs: Range<u64>) -> Option<(Ino, Range<u64>)> {
        let first = Addr(addrs.start);
        let depth = self.bases.len().checked_sub(first.disk().into())?;
        let size = self.bases.get(usize::from(first.disk())).copied().unwrap_or(self.extent());
        let run = first.block()..first.block() + addrs.end.checked_sub(addrs.start)?;
        (run.end <= size).then_some((Ino(depth as u64), run))
    }

    pub fn hint(&self, addrs: Range<u64>, hint: Hint) {
        if let Some((ino, run)) = self.locate(addrs) {
            self.below.hint(ino, run, hint);
        }
    }

    /// Whether a pointer may lead to this address.
    pub fn is_possible(&self, addr: Addr) -> bool {
        self.locate(addr.0..addr.0 + 1).is_some()
            && (self.is_in_frame(addr) || is_allocatable(addr.block(), u64::MAX))
    }

    /// Refuses a pointer that leads outside the blocks that can be allocated.
    pub fn check_bounds(&self, stored: &Stored) -> Result<()> {
        let impossible = stored.addrs().find(|&addr| !self.is_possible(addr));
        impossible.map_or(Ok(()), |addr| Err(self.impossible(addr)))
    }

    fn impossible(&self, addr: Addr) -> Error {
        Error::damaged(format!("a pointer leads to impossible {}", self.describe(addr)))
    }

    fn describe(&self, addr: Addr) -> String {
        match usize::from(addr.disk()) {
            _ if self.is_own(addr) => format!("block {addr}"),
            _ if self.is_in_frame(addr) => {
                format!("block {} of frame {}", addr.0 % SLOTS, addr.0 / SLOTS)
            }
            disk if disk < self.bases.len() => format!("block {addr} of a base"),
            _ => format!("block {}", addr.0),
        }
    }

    pub fn keys(&self) -> Option<&Keys> {
        self.keys.as_ref()
    }

    /// What a pointer to `block` must have on this volume.
    pub fn checksum(&self, block: &Block) -> u64 {
        block.checksum_with(self.keys())
    }

    fn verify(&self, block: Block, stored: &Stored) -> Option<Block> {
        (self.checksum(&block) == stored.checksum).then_some(block)
    }

    /// Reads one copy of a block.
    pub fn read_copy(&self, addr: Addr, stored: &Stored) -> Result<Block> {
        let (ino, run) = self.locate(addr.0..addr.0 + 1).ok_or_else(|| self.impossible(addr))?;
        read_verified_in(&*self.below, ino, run.start, |block| {
            let wrong = || Error::damaged(format!("{} fails its checksum", self.describe(addr)));
            self.verify(block, stored).ok_or_else(wrong)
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
        let blocks = self.locate(addrs).and_then(|(ino, run)| self.below.read(ino, run).ok());
        Run(blocks.unwrap_or_default().into_iter())
    }

    /// Brings the blocks under a pointer block into the cache, with one call for each run.
    pub fn read_children(&self, node: &Block) {
        let children = (0..FANOUT).filter_map(|slot| Pointer::at(node, slot).ok()?.stored());
        self.read_into_cache(children.map(|child| child.addr));
    }

    pub fn read_into_cache(&self, addrs: impl Iterator<Item = Addr>) {
        // A frame is read whole anyway.
        let addrs: Vec<u64> = addrs.filter(|&it| !self.is_in_frame(it)).map(|it| it.0).collect();
        for run in addrs.chunk_by(|a, b| a + 1 == *b) {
            self.read_run(run[0]..run[0] + run.len() as u64);
        }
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
                [Pointer::Stored(first), .., Pointer::Stored(last)] => {
                    let addrs = first.addr.0..last.addr.0 + 1;
                    let together = self.read_run(addrs.clone());
                    self.hint(addrs, Hint::Unneeded);
                    together
                }
                _ => Run::default(),
            };
            for pointer in run {
                let block = match pointer {
                    Pointer::Stored(stored) => together.next_verified(self, stored),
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
            self.hint(addr.0..addr.0 + 1, Hint::Unneeded);
        }
        block
    }

    /// Writes to the volume's own disk, whether or not `start` has that disk's number.
    pub fn write(&self, start: Addr, blocks: &[Block]) -> Result<()> {
        self.while_usable(|| self.below.write(DISK, start.block(), blocks))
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
