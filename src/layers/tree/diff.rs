//! Finds where two versions of a file differ, and reads none of the pointer blocks that they share.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;

use super::disk::Disk;
use super::walk::{self, Position};
use crate::Result;
use crate::error::ensure;
use crate::format::Addr;
use crate::format::inode::{INODE_TABLE, RECORD_SIZE};
use crate::format::pointer::{ENTRY_SIZE, FANOUT, FileEntry, MAX_FILES, Pointer, WHOLE_FILE};
use crate::store::{BLOCK_SIZE, Block, Ino};

/// Compares the files of two file tables. A pointer block may occur once in each table.
pub(crate) struct Diff<'a> {
    pub disk: &'a Disk,
    /// The pointer blocks read on each side. A forged tree that shares them would take for ever.
    seen: [FxHashSet<Addr>; 2],
}

/// A pointer, and its level. That is below the level of its position above a file's root.
type Subtree = (Pointer, u8);

impl<'a> Diff<'a> {
    pub fn new(disk: &'a Disk) -> Self {
        Diff { disk, seen: Default::default() }
    }

    /// Shows `visit` each index at which the files have different pointers, in order.
    pub fn leaves(
        &mut self,
        files: [&FileEntry; 2],
        visit: &mut dyn FnMut(u64, [Pointer; 2]) -> Result<()>,
    ) -> Result<()> {
        let top = Position { level: files[0].height.max(files[1].height), first: 0 };
        self.step(top, files.map(|file| (file.root, file.height)), visit)
    }

    /// The files whose entries or inodes differ between two file tables, without the inode table.
    pub fn changed_files(&mut self, tables: [&FileEntry; 2]) -> Result<BTreeSet<Ino>> {
        let (disk, mut changed) = (self.disk, BTreeSet::new());
        let inodes = |table| walk::entry(disk, table, INODE_TABLE);
        let inodes = [inodes(tables[0])?, inodes(tables[1])?];
        for (files, size) in [(tables, ENTRY_SIZE), (inodes.each_ref(), RECORD_SIZE)] {
            self.leaves(files, &mut |index, [old, new]| {
                add_changed_slots(&mut changed, index, [disk.read(&old)?, disk.read(&new)?], size)
            })?;
        }
        changed.remove(&INODE_TABLE);
        Ok(changed)
    }

    fn step(
        &mut self,
        position: Position,
        [left, right]: [Subtree; 2],
        visit: &mut dyn FnMut(u64, [Pointer; 2]) -> Result<()>,
    ) -> Result<()> {
        if left == right {
            return Ok(());
        } else if position.level == 0 {
            return visit(position.first, [left.0, right.0]);
        }
        let (left, right) = (self.children(0, position, left)?, self.children(1, position, right)?);
        let mut pairs = (0..).zip(left.into_iter().zip(right));
        pairs.try_for_each(|(slot, pair)| self.step(position.child(slot), pair.into(), visit))
    }

    fn children(&mut self, side: usize, position: Position, tree: Subtree) -> Result<Vec<Subtree>> {
        let mut children = vec![(Pointer::Hole, position.level - 1); FANOUT as usize];
        match tree {
            (Pointer::Hole, _) => {}
            (_, level) if level < position.level => children[0] = tree,
            (pointer, _) => {
                let is_new =
                    matches!(pointer, Pointer::Stored(it) if self.seen[side].insert(it.addr));
                ensure(is_new, "a pointer block is lost, reserved or used twice")?;
                let node = self.disk.read(&pointer)?;
                for (child, (_, pointer)) in
                    children.iter_mut().zip(position.children(&node, &WHOLE_FILE))
                {
                    child.0 = pointer?;
                }
            }
        }
        Ok(children)
    }
}

/// Adds the inodes whose slots of `size` bytes differ between two versions of a table's block.
pub(crate) fn add_changed_slots(
    changed: &mut BTreeSet<Ino>,
    index: u64,
    [old, new]: [Block; 2],
    size: usize,
) -> Result<()> {
    let first = index * (BLOCK_SIZE / size) as u64;
    ensure(first < MAX_FILES, "a table is too long")?;
    let slots = (first..).zip(old.chunks(size).zip(new.chunks(size)));
    changed.extend(slots.filter(|(_, (old, new))| old != new).map(|(ino, _)| Ino(ino)));
    Ok(())
}
