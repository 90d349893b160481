//! Decides which pages of a file's data are worth keeping once they have been read or written.
//!
//! The kernel caches what it reads, so most are never asked for again, and memory that is touched
//! for the first time costs more than the read did. So once the cache holds [`Limits::on_trust`]
//! pages, a page stays only if it is used a second time, and a written stream not at all.

use std::hash::BuildHasher;
use std::ops::Range;

use rustc_hash::FxBuildHasher;

use super::Limits;
use super::state::State;
use crate::store::Ino;
use crate::tree::Change;

/// So many pages of a file in one batch are a bulk write, and if consecutive a stream.
const BULK_PAGES: usize = 64;

/// The pages that were lately used. It may forget one, and rarely makes one up.
#[derive(Default)]
pub(super) struct UsedOnce {
    fingerprints: Vec<u32>,
}

impl UsedOnce {
    /// Notes a page among about `room` others, and tells whether it is new.
    fn insert(&mut self, file: Ino, index: u64, room: u64) -> bool {
        if self.fingerprints.is_empty() {
            self.fingerprints = vec![0; room as usize];
        }
        // Neighbours take neighbouring slots. So a file that would fit is remembered whole, and a
        // much longer one has been forgotten when its next pass comes.
        let slot = FxBuildHasher.hash_one(file).wrapping_add(index) % room;
        let fingerprint = FxBuildHasher.hash_one((file, index)) as u32 | 1;
        std::mem::replace(&mut self.fingerprints[slot as usize], fingerprint) != fingerprint
    }
}

impl State {
    /// Drops those of some pages, now used to their ends, that are unlikely to be wanted again.
    pub fn consumed(&mut self, file: Ino, run: Range<u64>, limits: &Limits) {
        let crowded = self.cached > limits.on_trust();
        for index in run {
            if self.used_once.insert(file, index, limits.capacity) && crowded {
                self.drop_clean(file, index..index + 1);
            }
        }
    }

    /// Drops most of the bulk writes among changes that `tree` has taken. A file's start stays.
    pub fn written(&mut self, changes: &[Change], limits: &Limits) {
        for Change { file, blocks, .. } in
            changes.iter().filter(|change| change.blocks.len() >= BULK_PAGES)
        {
            let run = blocks[0].0..blocks[blocks.len() - 1].0 + 1;
            if run.end - run.start > blocks.len() as u64 {
                for &(index, _) in blocks.iter().filter(|block| block.0 >= limits.on_trust()) {
                    self.consumed(*file, index..index + 1, limits);
                }
            } else if run.start >= limits.on_trust() {
                self.drop_clean(*file, run);
            }
        }
    }
}
