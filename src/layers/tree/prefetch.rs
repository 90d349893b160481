//! Asks a slow device for blocks before they are read, so that many waits overlap.
//!
//! Nothing here returns a block. A read verifies as ever, and meets any damage that was passed over.

use std::ops::Range;

use super::Tree;
use super::disk::Disk;
use super::walk::{self, Position};
use crate::Result;
use crate::error::unless_damaged;
use crate::format::Addr;
use crate::format::pointer::{ENTRIES_PER_BLOCK, FileEntry, Pointer};
use crate::store::{Block, Hint, Ino};

/// Runs this close together are cheaper to read as one.
const MAX_GAP: u64 = 8;
/// A longer run comes sooner in parts that are read side by side.
const LONG_RUN: usize = 48;

impl Disk {
    /// Whether asking ahead is allowed, and worth its cost.
    pub fn is_slow(&self) -> bool {
        self.prefetches && self.below.is_slow()
    }

    /// Hints some runs of addresses, which may come in any order.
    fn read_soon(&self, mut runs: Vec<Range<u64>>) {
        runs.sort_unstable_by_key(|run| run.start);
        runs.dedup_by(|next, run| {
            let joins = next.start <= run.end + MAX_GAP;
            run.end = if joins { run.end.max(next.end) } else { run.end };
            joins
        });
        runs.into_iter().for_each(|run| self.hint(run, Hint::ReadSoon));
    }

    /// Asks for blocks that the caller is about to read one after another.
    pub fn will_read(&self, pointers: impl Iterator<Item = Pointer>) {
        if self.is_slow() {
            let runs: Vec<_> = pointers.filter_map(|pointer| run_of(&pointer)).collect();
            if runs.len() > LONG_RUN || runs.windows(2).any(|pair| pair[0].end != pair[1].start) {
                self.read_soon(runs);
            }
        }
    }

    /// As `will_read`, for the pointer blocks over `run` that `node` leads to.
    pub fn will_descend(&self, position: Position, node: &Block, run: &Range<u64>) {
        if position.level > 1 {
            self.will_read(position.children(node, run).filter_map(|(_, child)| child.ok()));
        }
    }

    /// Reads a short file's data and its pointer block with one call, before a read of `run`.
    pub(super) fn read_short_file(&self, file: &FileEntry, run: &Range<u64>) {
        if self.is_slow()
            && let Some(addrs) = guess_whole(self, file, run)
        {
            self.read_run(addrs);
        }
    }
}

fn run_of(pointer: &Pointer) -> Option<Range<u64>> {
    let Pointer::Stored(stored) = pointer else { return None };
    Some(stored.addr.0..stored.addr.0 + 1)
}

/// Where a file probably lies that has one pointer block, if `run` is all of it: a file that was
/// written at once has its data right before that block.
fn guess_whole(disk: &Disk, file: &FileEntry, run: &Range<u64>) -> Option<Range<u64>> {
    let is_whole = file.height == 1 && run.start == 0 && file.length <= run.end;
    let top = run_of(&file.root).filter(|top| is_whole && !disk.is_in_frame(Addr(top.start)))?;
    Some(top.start.saturating_sub(file.length)..top.end)
}

/// Asks for runs of several files, one level of all their pointer trees at a time.
fn descend_together(disk: &Disk, files: &[(FileEntry, Range<u64>)]) -> Result<()> {
    let mut level = Vec::new();
    let mut addrs: Vec<_> =
        files.iter().filter_map(|(file, run)| guess_whole(disk, file, run)).collect();
    for (file, run) in files {
        let (top, run) = (Position::root_of(file), run.start..run.end.min(file.length));
        if !run.is_empty() && run.start < top.blocks().end {
            level.push((top, file.root, run));
        }
    }
    while !level.is_empty() {
        addrs.extend(level.iter().filter_map(|(_, pointer, _)| run_of(pointer)));
        disk.read_soon(std::mem::take(&mut addrs));
        for (position, pointer, run) in std::mem::take(&mut level) {
            if let (1.., Pointer::Stored(_)) = (position.level, pointer)
                && let Some(node) = unless_damaged(disk.read(&pointer))?
            {
                let children = position.children(&node, &run);
                level.extend(children.filter_map(|(at, to)| Some((at, to.ok()?, run.clone()))));
            }
        }
    }
    Ok(())
}

impl Tree {
    /// Asks for runs of files that are all live, or all in one snapshot. It waits for their
    /// pointer blocks, and not for their data.
    pub(super) fn prefetch(&self, wanted: &[(Ino, Range<u64>)]) -> Result<()> {
        let Some(&(any, _)) = wanted.first() else { return Ok(()) };
        self.with_table(any, |table| {
            let leaf_of = |file: Ino| file.in_snapshot(0).0 / ENTRIES_PER_BLOCK;
            let mut leaves: Vec<_> = wanted.iter().map(|(file, _)| leaf_of(*file)).collect();
            leaves.dedup();
            let leaves: Vec<_> = leaves.into_iter().map(|leaf| (*table, leaf..leaf + 1)).collect();
            descend_together(&self.disk, &leaves)?;
            let mut files = Vec::new();
            for (file, run) in wanted {
                let entry = unless_damaged(walk::entry(&self.disk, table, file.in_snapshot(0)))?;
                files.extend(entry.map(|entry| (entry, run.clone())));
            }
            descend_together(&self.disk, &files)
        })
    }
}
