//! The blocks that hold the frames and their index: the allocatable ones, from the start of a disk.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::error::refuse_if;
use crate::format::frames::{Frames, IndexBlock};
use crate::format::layout::{allocatable_runs, length_for, nth_allocatable};
use crate::format::root::Root;
use crate::store::{BLOCK_SIZE, Block, Hint, Ino, Store, read_verified_in};
use crate::{Error, Result};

const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;

#[derive(Clone)]
pub(crate) struct Region {
    pub store: Store,
    /// The disk of `store` on which it lies.
    pub ino: Ino,
    /// A write may make that disk up to this long.
    pub most: u64,
}

fn runs_of(bytes: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
    allocatable_runs(bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES))
}

impl Region {
    /// That of a volume that has frames, for reading.
    pub fn of(store: Store, root: &Root) -> Region {
        Region { store, ino: Ino(root.bases.saturating_sub(1).into()), most: 0 }
    }

    pub(super) fn read(&self, bytes: Range<u64>) -> Result<Vec<u8>> {
        let length = (bytes.end - bytes.start) as usize;
        let (mut out, mut skip) = (Vec::with_capacity(length), bytes.start as usize % BLOCK_SIZE);
        for run in runs_of(&bytes) {
            for block in self.store.read(self.ino, run)? {
                let part = &block[std::mem::take(&mut skip)..];
                out.extend_from_slice(&part[..part.len().min(length - out.len())]);
            }
        }
        Ok(out)
    }

    pub(super) fn hint(&self, bytes: Range<u64>, hint: Hint) {
        runs_of(&bytes).for_each(|run| self.store.hint(self.ino, run, hint));
    }

    /// Writes blocks from the `first` of the region on.
    pub fn write(&self, first: u64, mut blocks: &[Block]) -> Result<()> {
        let end = length_for(first + blocks.len() as u64);
        refuse_if(end > self.most, libc::ENOSPC)?;
        if self.store.size(self.ino)? < end {
            self.store.set_size(self.ino, self.most.min(end + end / 4))?;
        }
        for run in allocatable_runs(first..first + blocks.len() as u64) {
            let (now, rest) = blocks.split_at((run.end - run.start) as usize);
            self.store.write(self.ino, run.start, now)?;
            blocks = rest;
        }
        Ok(())
    }

    /// The addresses of both copies of block `number` of the index.
    pub fn index_copies(frames: &Frames, number: u64) -> [u64; 2] {
        frames.index.map(|first| nth_allocatable(first + number))
    }

    /// Reads the copy at `addr` of block `number` of the index.
    pub fn read_index_copy(&self, addr: u64, number: u64) -> Result<IndexBlock> {
        read_verified_in(&*self.store, self.ino, addr, |block| IndexBlock::decode(block, number))
            .map_err(|error| error.within(format_args!("block {number} of the index of frames")))
    }

    /// Reads the first good copy.
    pub(super) fn read_index(
        &self,
        frames: &Frames,
        number: u64,
        has_warned: &AtomicBool,
    ) -> Result<IndexBlock> {
        let [first, second] = Region::index_copies(frames, number);
        self.read_index_copy(first, number).or_else(|error| {
            if !has_warned.swap(true, Relaxed) {
                log::warn!("{error}; trying its second copy (fsck-stratafs mends this)");
            }
            match self.read_index_copy(second, number) {
                // The block counts as lost only if both copies could be read.
                Err(Error::Damaged(why)) if matches!(error, Error::Damaged(_)) => {
                    Err(Error::damaged(format!("{why} in both copies; run fsck-stratafs")))
                }
                Err(Error::Damaged(_)) => Err(error),
                second => second,
            }
        })
    }
}
