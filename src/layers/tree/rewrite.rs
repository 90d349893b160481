//! Copy-on-write: builds the new versions of some files beside the old ones.
//!
//! Nothing that exists is altered. Until [`Rewrite::run`] succeeds, the work is only a set of
//! allocated blocks that nothing points to, and an error takes it all back.

use std::ops::Range;

use rangemap::RangeSet;

use super::change::{Backing, Change};
use super::disk::Disk;
use super::space::{Lane, Space};
use super::survey::{Kept, Survey};
use super::walk::{self, Position};
use crate::format::pointer::{
    ENTRIES_PER_BLOCK, FANOUT, FileEntry, POINTER_SIZE, Pointer, Stored, WHOLE_FILE, is_vital, span,
};
use crate::format::{Addr, Commit};
use crate::store::Block;
use crate::{Error, Result};

/// New blocks go down the stack this many at a time.
const OUTPUT_BLOCKS: usize = 256;

/// The part of a [`Change`] that falls under one pointer.
#[derive(Clone, Copy)]
struct Edits<'a> {
    zeroed: &'a [(Range<u64>, Backing)],
    blocks: &'a [(u64, Block)],
    survey: &'a Survey,
}

impl Edits<'_> {
    fn within(self, run: Range<u64>) -> Self {
        let zeroed =
            &self.zeroed[self.zeroed.partition_point(|extent| extent.0.end <= run.start)..];
        let blocks = &self.blocks[self.blocks.partition_point(|block| block.0 < run.start)..];
        Edits {
            zeroed: &zeroed[..zeroed.partition_point(|extent| extent.0.start < run.end)],
            blocks: &blocks[..blocks.partition_point(|block| block.0 < run.end)],
            ..self
        }
    }

    fn is_empty(self) -> bool {
        self.zeroed.is_empty() && self.blocks.is_empty()
    }

    fn only_punch(self) -> bool {
        self.blocks.is_empty() && self.zeroed.iter().all(|extent| extent.1 == Backing::Hole)
    }

    fn cover(self, run: Range<u64>) -> bool {
        let extend =
            |end: u64, (extent, _): &(Range<u64>, _)| (extent.start <= end).then_some(extent.end);
        self.zeroed.iter().try_fold(run.start, extend).is_some_and(|end| end >= run.end)
    }
}

pub(crate) struct Rewrite<'a> {
    disk: &'a Disk,
    space: &'a mut Space,
    birth: Commit,
    pub kept: Kept,
    /// The volume's count of reserved blocks.
    pub(super) reserved: u64,
    /// How many blocks in frames have been let go. Nothing of a base is freed.
    pub(super) dropped_from_frames: u64,
    /// About how many more blocks each lane will be asked for.
    expected: [u64; 2],
    /// Allocated, and not used yet.
    unused: [Range<u64>; 2],
    allocated: Vec<Range<u64>>,
    freed: RangeSet<u64>,
    /// The run of freed blocks that is still growing.
    freeing: Range<u64>,
    output: Vec<(Addr, Block)>,
    /// The file in hand.
    file: FileEntry,
    doubled: bool,
}

impl<'a> Rewrite<'a> {
    pub fn new(disk: &'a Disk, space: &'a mut Space, birth: Commit, reserved: u64) -> Self {
        Rewrite {
            disk,
            space,
            birth,
            kept: Kept::default(),
            reserved,
            dropped_from_frames: 0,
            expected: [0; 2],
            unused: [0..0, 0..0],
            allocated: Vec::new(),
            freed: RangeSet::new(),
            freeing: 0..0,
            output: Vec::new(),
            file: FileEntry::default(),
            doubled: false,
        }
    }

    /// Does all of `work` or, on an error, none. Also returns the count of reserved blocks.
    pub fn run<T>(mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, u64)> {
        let done =
            work(&mut self).and_then(|result| self.finish().map(|()| (result, self.reserved)));
        done.or_else(|error| self.abandon().and(Err(error)))
    }

    /// Changes files, given in order and each once, and returns the new file table.
    pub fn table(&mut self, table: FileEntry, changes: &[Change]) -> Result<FileEntry> {
        self.expected[Lane::First as usize] = changes.iter().map(|c| c.blocks.len() as u64).sum();
        let mut leaves = Change::default();
        let leaf_of = |change: &Change| change.file.0 / ENTRIES_PER_BLOCK;
        for neighbours in changes.chunk_by(|a, b| leaf_of(a) == leaf_of(b)) {
            let index = leaf_of(&neighbours[0]);
            let old = self.table_leaf(&table, index)?;
            let mut leaf = old.clone();
            for change in neighbours {
                let slot = change.file.0 % ENTRIES_PER_BLOCK;
                let entry = FileEntry::at(&leaf, slot).unwrap_or(FileEntry::LOST);
                self.file(entry, change, is_vital(change.file))?.put(&mut leaf, slot);
            }
            if leaf != old {
                leaves.push_sparse(index, leaf);
            }
        }
        self.file(table, &leaves, true)
    }

    fn table_leaf(&self, table: &FileEntry, index: u64) -> Result<Block> {
        let read = || self.disk.read(&walk::pointer(self.disk, table, index)?);
        let near = if let Pointer::Stored(top) = table.root { top.addr } else { self.disk.own(0) };
        match self.disk.retry(near, read) {
            Err(error @ Error::Damaged(_)) => {
                log::error!("the file table: {error}; run fsck-stratafs");
                let mut leaf = Block::zeros();
                (0..ENTRIES_PER_BLOCK).for_each(|slot| FileEntry::LOST.put(&mut leaf, slot));
                Ok(leaf)
            }
            result => result,
        }
    }

    /// Changes one file, and returns its new entry.
    pub fn file(&mut self, old: FileEntry, change: &Change, doubled: bool) -> Result<FileEntry> {
        (self.file, self.doubled) = (old, doubled);
        self.grow(change.end())?;
        let position = Position::root_of(&self.file);
        let edits =
            Edits { zeroed: &change.zeroed, blocks: &change.blocks, survey: &change.survey };
        self.file.root = self.subtree(self.file.root, position, edits.within(position.blocks()))?;
        if !change.zeroed.is_empty() {
            self.shrink()?;
        }
        Ok(FileEntry { length: change.length_after(old.length), ..self.file })
    }

    /// Puts new roots over the file until it has room for the blocks below `end`.
    fn grow(&mut self, end: u64) -> Result<()> {
        while span(self.file.height) < end {
            if self.file.root != Pointer::Hole {
                let mut node = Block::zeros();
                self.file.root.put(&mut node, 0);
                self.file.root = self.store(node)?;
            }
            self.file.height += 1;
        }
        Ok(())
    }

    /// Takes off roots that have only their first pointer.
    fn shrink(&mut self) -> Result<()> {
        while let (1.., Pointer::Stored(root)) = (self.file.height, self.file.root) {
            let Ok(node) = self.read(root) else { break };
            let alone = node[POINTER_SIZE..].iter().all(|&byte| byte == 0);
            let (true, Ok(first)) = (alone, Pointer::at(&node, 0)) else { break };
            self.free(root);
            (self.file.root, self.file.height) = (first, self.file.height - 1);
        }
        if self.file.root == Pointer::Hole {
            self.file = FileEntry::default();
        }
        Ok(())
    }

    /// The pointer that replaces `old`.
    fn subtree(&mut self, mut old: Pointer, at: Position, edits: Edits<'_>) -> Result<Pointer> {
        if edits.is_empty() {
            return Ok(old);
        }
        if edits.cover(at.blocks()) {
            self.drop_subtree(std::mem::take(&mut old), at, edits.survey)?;
        }
        if old == Pointer::Hole && edits.only_punch() {
            return Ok(Pointer::Hole);
        }
        if at.level == 0 {
            self.drop_pointer(old, 0);
            self.file.blocks += 1;
            let Some((_, block)) = edits.blocks.first() else {
                self.reserved += 1;
                return Ok(Pointer::Reserved);
            };
            return self.store(block.clone());
        }
        let mut node = self.open_node(old, at)?;
        for slot in 0..FANOUT {
            let edits = edits.within(at.child(slot).blocks());
            if !edits.is_empty() {
                let child = Pointer::at(&node, slot).unwrap_or(Pointer::Lost);
                self.subtree(child, at.child(slot), edits)?.put(&mut node, slot);
            }
        }
        self.drop_pointer(old, at.level);
        if node.is_zeros() { Ok(Pointer::Hole) } else { self.store(node) }
    }

    /// Reads a pointer block in order to change it. Damage must not stop a commit, so what lay
    /// under a damaged one is marked as lost, and its blocks are left for fsck.
    fn open_node(&self, pointer: Pointer, position: Position) -> Result<Block> {
        match pointer {
            Pointer::Hole => return Ok(Block::zeros()),
            Pointer::Stored(stored) => match self.disk.retry(stored.addr, || self.read(stored)) {
                Err(error @ Error::Damaged(_)) => log::error!("{error}; run fsck-stratafs"),
                result => return result,
            },
            Pointer::Reserved | Pointer::Lost => {}
        }
        let mut node = Block::zeros();
        for slot in (0..FANOUT).filter(|&slot| position.child(slot).first < self.file.length) {
            Pointer::Lost.put(&mut node, slot);
        }
        Ok(node)
    }

    fn read(&self, stored: Stored) -> Result<Block> {
        match self.output.iter().rfind(|(addr, _)| *addr == stored.addr) {
            Some((_, block)) => Ok(block.clone()),
            None => self.disk.read(&Pointer::Stored(stored)),
        }
    }

    fn drop_subtree(&mut self, root: Pointer, position: Position, survey: &Survey) -> Result<()> {
        let disk = self.disk;
        // A file that goes whole needs no count of its blocks.
        let is_whole = position.level == self.file.height;
        if position.level > 0
            && matches!(root, Pointer::Stored(stored) if self.output.iter().any(|new| new.0 == stored.addr))
        {
            self.write_output()?;
        }
        let mut last = disk.own(0);
        let subtree = FileEntry { root, height: position.level, ..FileEntry::default() };
        walk::walk(disk, &subtree, &WHOLE_FILE, &mut |position, pointer| {
            if let Ok(Pointer::Stored(stored)) = pointer {
                last = stored.addr;
                if position.level > 0 && self.drop_unread(&stored, position.level, survey, is_whole)
                {
                    return Ok(false);
                }
            }
            match pointer {
                Ok(pointer) => self.drop_pointer(pointer, position.level),
                Err(error @ Error::Io { .. }) if error.is_outage() || !disk.answers(last) => {
                    return Err(error);
                }
                Err(error) => log::error!("{error}; fsck-stratafs frees the blocks under it"),
            }
            Ok(true)
        })?;
        if is_whole {
            self.file.blocks = 0;
        }
        Ok(())
    }

    /// Drops the subtree under a pointer block, if that can be done without reading it.
    fn drop_unread(&mut self, top: &Stored, level: u8, survey: &Survey, is_whole: bool) -> bool {
        let surveyed = survey.find(top, level, self.kept);
        let Some(subtree) = surveyed.filter(|subtree| is_whole || subtree.blocks.is_some()) else {
            return is_whole && self.kept.covers(top);
        };
        subtree.freed.iter().for_each(|run| self.free_run(run.clone()));
        self.reserved = self.reserved.saturating_sub(subtree.reserved);
        self.file.blocks = self.file.blocks.saturating_sub(subtree.blocks.unwrap_or(0));
        true
    }

    fn drop_pointer(&mut self, pointer: Pointer, level: u8) {
        match pointer {
            Pointer::Hole | Pointer::Lost => return,
            Pointer::Reserved => self.reserved = self.reserved.saturating_sub(1),
            Pointer::Stored(stored) => self.free(stored),
        }
        if level == 0 {
            self.file.blocks = self.file.blocks.saturating_sub(1);
        }
    }

    pub(super) fn free(&mut self, stored: Stored) {
        if self.kept.is_freed(self.disk, &stored) {
            stored.addrs().for_each(|Addr(addr)| self.free_run(addr..addr + 1));
        }
    }

    /// Frees a run of addresses, unless they lie in a base.
    pub(super) fn free_run(&mut self, addrs: Range<u64>) {
        let (first, length) = (Addr(addrs.start), addrs.end - addrs.start);
        if !self.disk.is_own(first) {
            self.dropped_from_frames += if self.disk.is_in_frame(first) { length } else { 0 };
            return;
        }
        let run = first.block()..first.block() + length;
        if run.start != self.freeing.end {
            self.end_freed_run();
            self.freeing.start = run.start;
        }
        self.freeing.end = run.end;
    }

    fn end_freed_run(&mut self) {
        if !self.freeing.is_empty() {
            self.freed.insert(self.freeing.clone());
        }
    }

    fn store(&mut self, block: Block) -> Result<Pointer> {
        let stored = Stored {
            addr: self.allocate(Lane::First)?,
            copy: self.doubled.then(|| self.allocate(Lane::Copy)).transpose()?,
            checksum: self.disk.checksum(&block),
            birth: self.birth,
        };
        self.output.extend(stored.copy.map(|copy| (copy, block.clone())));
        self.output.push((stored.addr, block));
        if self.output.len() >= OUTPUT_BLOCKS {
            self.write_output()?;
        }
        Ok(Pointer::Stored(stored))
    }

    fn allocate(&mut self, lane: Lane) -> Result<Addr> {
        /// A guess at the pointer blocks that come with the data.
        const EXTRA: u64 = 8;
        let (own, expected) = (lane as usize, &mut self.expected[lane as usize]);
        if self.unused[own].is_empty() {
            let run = match self.space.allocate(self.disk, lane, *expected + EXTRA) {
                Ok(run) => run,
                // The last free blocks may be in the other lane's hands.
                Err(error) => {
                    return self.unused[1 - own].next().map(|it| self.disk.own(it)).ok_or(error);
                }
            };
            self.allocated.push(run.clone());
            self.unused[own] = run;
        }
        *expected = expected.saturating_sub(1);
        self.unused[own].start += 1;
        Ok(self.disk.own(self.unused[own].start - 1))
    }

    fn write_output(&mut self) -> Result<()> {
        self.disk.write_all(std::mem::take(&mut self.output))
    }

    /// Writes the last new blocks and frees the old ones.
    fn finish(&mut self) -> Result<()> {
        self.write_output()?;
        self.end_freed_run();
        self.space.free_all(self.disk, &self.freed)?;
        for unused in self.unused.clone() {
            self.space.give_back(self.disk, unused)?;
        }
        Ok(())
    }

    fn abandon(self) -> Result<()> {
        self.allocated.into_iter().rev().try_for_each(|run| self.space.give_back(self.disk, run))
    }
}
