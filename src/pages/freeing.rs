//! What the layer above needs to free much at once without holding up a commit.

use std::ops::Range;

use super::Pages;
use super::state::PageState;
use crate::Result;
use crate::format::pointer::WHOLE_FILE;
use crate::layers::tree::interface::{Backing, Change, Survey};
use crate::store::Ino;

impl PageState {
    /// Notes that some of what a file was expected to give back now counts as free by itself.
    pub fn count_as_freed(&mut self, file: Ino, blocks: impl FnOnce() -> u64) {
        if let Some(expected) = self.expected.get_mut(&file) {
            *expected = expected.saturating_sub(blocks());
        }
    }

    /// As `count_as_freed`, for a change that `tree` has taken.
    pub fn count_change_as_freed(&mut self, change: &Change) {
        self.count_as_freed(change.file, || {
            match change.zeroed[..] == [(WHOLE_FILE, Backing::Hole)] {
                true => u64::MAX,
                false => change.survey.blocks_returned(),
            }
        });
    }
}

impl Pages {
    /// Reads, with no lock, the pointers that making `runs` holes will drop. A transaction that is
    /// given the result spares write-back those reads.
    pub fn survey(&self, file: Ino, runs: &[Range<u64>]) -> Survey {
        self.shared.tree.survey(file, runs)
    }

    /// A bounded part of a file from page `from` on, or no runs if all that is left is so small.
    pub fn next_slice(&self, file: Ino, from: u64) -> Vec<Range<u64>> {
        self.shared.tree.next_slice(file, from)
    }

    /// Counts `blocks` of a file as available, until its slices have given them back.
    pub fn expect_freed(&self, file: Ino, blocks: u64) {
        self.shared.state.lock().expected.insert(file, blocks);
    }

    pub fn forget_expected(&self, file: Ino) {
        self.shared.state.lock().expected.remove(&file);
    }

    /// Writes back the files that have new holes, so that what those free is known.
    pub fn write_back_holes(&self) -> Result<()> {
        self.shared.write_back_holes()
    }

    pub fn has_threads(&self) -> bool {
        !self.threads.lock().is_empty()
    }
}
