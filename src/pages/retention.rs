//! The one rule for what the caches keep: **data that the cache above has too stays only on a
//! sign that it will be used again.** The kernel is above the page cache, and that is above the
//! block cache. Memory that is touched for the first time costs more than reading the data did.
//!
//! The page cache asks here. The signs are a second use, unless that is a stream being written,
//! and a write too short to be bulk. It needs no sign within its [allowance](PageLimits::allowance).
//!
//! The block cache cannot tell data from pointers. It drops what `tree` has read for `pages`, on
//! `Hint::Unneeded`, and any bulk write. What either cache keeps is still subject to eviction.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rustc_hash::FxBuildHasher;

use super::limits::PageLimits;
use crate::store::{BULK_BLOCKS, Block, Ino};

impl PageLimits {
    /// Data that is read stays while no more pages than this are cached. So do writes that begin
    /// within this many pages of a file's start.
    pub(super) fn allowance(&self) -> u64 {
        self.capacity / 16
    }
}

/// What becomes of the pages of one file in a batch that has been written back.
pub(super) enum AfterWrite<'a> {
    Keep,
    /// These count as used once, as if they had been read.
    AsIfRead(&'a [(u64, Block)]),
    Drop(Range<u64>),
}

pub(super) fn after_write<'a>(blocks: &'a [(u64, Block)], limits: &PageLimits) -> AfterWrite<'a> {
    if blocks.len() < BULK_BLOCKS {
        return AfterWrite::Keep;
    }
    let run = blocks[0].0..blocks[blocks.len() - 1].0 + 1;
    let is_stream = run.end - run.start == blocks.len() as u64;
    match blocks.partition_point(|block| block.0 < limits.allowance()) {
        allowed if !is_stream => AfterWrite::AsIfRead(&blocks[allowed..]),
        0 => AfterWrite::Drop(run),
        _ => AfterWrite::Keep,
    }
}

/// The pages that were lately used. It may forget one, and rarely makes one up.
#[derive(Default)]
pub(super) struct RecentUses {
    fingerprints: OnceLock<Vec<AtomicU32>>,
}

impl RecentUses {
    /// Notes a use of a page while `cached` are in memory, and tells whether the page stays.
    pub fn keeps(&self, file: Ino, index: u64, cached: u64, limits: &PageLimits) -> bool {
        let blank = || (0..limits.capacity).map(|_| AtomicU32::new(0)).collect();
        // Neighbours take neighbouring slots. So a file that would fit is remembered whole, and a
        // much longer one has been forgotten when its next pass comes.
        let slot = FxBuildHasher.hash_one(file).wrapping_add(index) % limits.capacity;
        let fingerprint = FxBuildHasher.hash_one((file, index)) as u32 | 1;
        let slot = &self.fingerprints.get_or_init(blank)[slot as usize];
        let is_second_use = slot.load(Relaxed) == fingerprint;
        if !is_second_use {
            slot.store(fingerprint, Relaxed);
        }
        is_second_use || cached <= limits.allowance()
    }
}
