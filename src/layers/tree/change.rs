//! What the layer above asks `tree` to do to a file, and the most space that it can take.

use std::ops::Range;

use super::survey::Survey;
use crate::format::pointer::{FANOUT, MAX_FILE_BLOCKS, MAX_HEIGHT, is_vital};
use crate::store::{Block, Ino};

/// What lies at a block of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Backing {
    Hole,
    /// Zeros, with space set aside for the first write.
    Preallocated,
    Data,
}

/// Changes to one file. Doing them twice gives the same file as doing them once.
#[derive(Debug, Default)]
pub(crate) struct Change {
    pub file: Ino,
    /// Runs that become holes or preallocated, in order and apart. A hole that reaches
    /// [`MAX_FILE_BLOCKS`] cuts the file's length.
    pub zeroed: Vec<(Range<u64>, Backing)>,
    /// Written over the zeroed runs, in order.
    pub blocks: Vec<(u64, Block)>,
    pub least_length: u64,
    /// What is known of the subtrees that the zeroed runs drop.
    pub survey: Survey,
}

impl Change {
    /// Adds a block after all those so far, or a hole if it holds only zeros.
    pub(super) fn push_sparse(&mut self, index: u64, block: Block) {
        if block.is_zeros() {
            self.zeroed.push((index..index + 1, Backing::Hole));
        } else {
            self.blocks.push((index, block));
        }
    }

    /// One past the last block that is given a pointer.
    pub(super) fn end(&self) -> u64 {
        let preallocated = self.zeroed.iter().rfind(|extent| extent.1 != Backing::Hole);
        let written = self.blocks.last().map_or(0, |(index, _)| index + 1);
        written.max(preallocated.map_or(0, |(run, _)| run.end))
    }

    pub(super) fn length_after(&self, before: u64) -> u64 {
        let kept = match self.zeroed.last() {
            Some((run, Backing::Hole)) if run.end >= MAX_FILE_BLOCKS => before.min(run.start),
            _ => before,
        };
        kept.max(self.end()).max(self.least_length)
    }
}

/// Upper bounds on the blocks that the parts of a [`Change`] to one file allocate.
#[derive(Clone, Copy)]
pub(crate) struct Cost {
    copies: u64,
}

impl Cost {
    /// Both copies of a leaf of the file table, and of the five levels that can lie above it.
    const TABLE_PATH: u64 = 2 * 6;

    /// Both copies of the new roots that a whole batch can put over the file table.
    pub const TALLER_TABLE: u64 = 2 * 5;

    /// The bounds that hold for any file.
    pub const HIGHEST: Cost = Cost { copies: 2 };

    pub fn of(file: Ino) -> Cost {
        Cost { copies: if is_vital(file) { 2 } else { 1 } }
    }

    /// For changing the file at all: its entry, and new roots if it grows taller.
    pub fn file(self) -> u64 {
        Self::TABLE_PATH + self.path()
    }

    /// The pointer blocks over one block, which its neighbours share.
    pub fn path(self) -> u64 {
        self.copies * u64::from(MAX_HEIGHT)
    }

    pub fn block(self) -> u64 {
        self.copies
    }

    pub fn zero_run(self, run: &Range<u64>, backing: Backing) -> u64 {
        let edges = u64::from(run.start > 0) + u64::from(run.end < MAX_FILE_BLOCKS);
        let length = run.end - run.start;
        match backing {
            Backing::Hole => edges * self.path(),
            _ => 2 * self.path() + self.copies * (length + length / (FANOUT - 1)),
        }
    }
}
