//! Walks pointer trees, and file tables with all the files in them.
//!
//! [`descend`] is the one descent. Under [`walk`] it reads verified blocks, and under [`walk_table`]
//! the caller reads. Code that builds a new tree on its way back up takes the same two steps,
//! [`Position::children`] and [`entries`].

use std::ops::Range;

use rustc_hash::FxHashSet;

use super::disk::Disk;
use crate::format::inode::{Inode, RECORD_SIZE, RECORDS_PER_BLOCK};
use crate::format::pointer::{ENTRIES_PER_BLOCK, FANOUT, FileEntry, Pointer, WHOLE_FILE, span};
use crate::store::{Block, Ino};
use crate::{Error, Result};

/// Where a pointer stands in the pointer tree of its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub level: u8,
    /// The first block under it.
    pub first: u64,
}

impl Position {
    pub fn root_of(file: &FileEntry) -> Position {
        Position { level: file.height, first: 0 }
    }

    pub fn blocks(self) -> Range<u64> {
        self.first..self.first + span(self.level)
    }

    pub fn child(self, slot: u64) -> Position {
        Position { level: self.level - 1, first: self.first + slot * span(self.level - 1) }
    }

    /// The pointers over `run` in `node`, which is the pointer block at this position.
    pub fn children(
        self,
        node: &Block,
        run: &Range<u64>,
    ) -> impl Iterator<Item = (Position, Result<Pointer>)> {
        let each = span(self.level - 1);
        let first = run.start.saturating_sub(self.first) / each;
        let end = (run.end - self.first).div_ceil(each).min(FANOUT);
        (first..end).map(move |slot| (self.child(slot), Pointer::at(node, slot)))
    }

    /// Refuses a pointer that cannot stand here.
    pub fn validate(self, pointer: Result<Pointer>) -> Result<Pointer> {
        match pointer {
            Ok(Pointer::Reserved) if self.level > 0 => {
                Err(Error::damaged("a pointer block is marked as reserved"))
            }
            other => other,
        }
    }
}

/// The files in `leaf`, which is block `index` of a file table.
pub(crate) fn entries(leaf: &Block, index: u64) -> impl Iterator<Item = (Ino, Result<FileEntry>)> {
    (0..ENTRIES_PER_BLOCK)
        .map(move |slot| (Ino(index * ENTRIES_PER_BLOCK + slot), FileEntry::at(leaf, slot)))
}

/// Shows `open` each pointer over `run` that is not a hole, parents first and in file order. To go
/// below a pointer, `open` returns its block.
fn descend(
    (position, pointer): (Position, Result<Pointer>),
    run: &Range<u64>,
    open: &mut impl FnMut(Position, Result<Pointer>) -> Result<Option<Block>>,
) -> Result<()> {
    if !matches!(pointer, Ok(Pointer::Hole))
        && let (Some(node), 1..) = (open(position, pointer)?, position.level)
    {
        position.children(&node, run).try_for_each(|child| descend(child, run, open))?;
    }
    Ok(())
}

/// Descends a whole file. `open` must itself stop at a block that it has met before.
pub(crate) fn descend_file(
    file: &FileEntry,
    mut open: impl FnMut(Position, Result<Pointer>) -> Option<Block>,
) {
    let root = (Position::root_of(file), Ok(file.root));
    // Only `open` could fail.
    let _ = descend(root, &WHOLE_FILE, &mut |position, pointer| Ok(open(position, pointer)));
}

/// Descends a file table, and the files in each of its leaves that `open` returns. `open` is also
/// told the file, unless that is the table. An entry that makes no sense comes as an error.
pub(crate) fn walk_table(
    table: &FileEntry,
    mut open: impl FnMut(Option<Ino>, Position, Result<Pointer>) -> Option<Block>,
) {
    descend_file(table, |position, pointer| {
        let block = open(None, position, pointer)?;
        if position.level == 0 {
            for (ino, entry) in entries(&block, position.first) {
                match entry {
                    Ok(file) => descend_file(&file, |at, pointer| open(Some(ino), at, pointer)),
                    Err(error) => _ = open(Some(ino), Position { level: 0, first: 0 }, Err(error)),
                }
            }
        }
        Some(block)
    })
}

/// Shows `visit` each pointer over `run` that is not a hole, parents first and in file order.
///
/// `visit` answers whether to go below a pointer. It gets an error instead of a pointer that makes
/// no sense, and after one whose block cannot be read. The walk ends if it returns one.
pub(crate) fn walk(
    disk: &Disk,
    file: &FileEntry,
    run: &Range<u64>,
    visit: &mut impl FnMut(Position, Result<Pointer>) -> Result<bool>,
) -> Result<()> {
    /// A walk this short is not worth remembering.
    const UNCHECKED_NODES: u64 = 16;
    let top = Position::root_of(file);
    if run.is_empty() || run.start >= top.blocks().end {
        return Ok(());
    }
    // A forged tree that shares its pointer blocks would take for ever to walk.
    let (mut nodes, mut seen) = (0, FxHashSet::default());
    descend((top, Ok(file.root)), run, &mut |position, pointer| {
        let pointer = position.validate(pointer);
        let go_below = visit(position, pointer.clone())?;
        let (true, 1.., Ok(Pointer::Stored(stored))) = (go_below, position.level, pointer) else {
            return Ok(None);
        };
        nodes += 1;
        let node = if nodes > UNCHECKED_NODES && !seen.insert(stored.addr) {
            Err(Error::damaged(format!("block {} is used twice", stored.addr)))
        } else {
            disk.read(&Pointer::Stored(stored))
        };
        node.iter().for_each(|node| disk.will_descend(position, node, run));
        node.map(Some).or_else(|error| visit(position, Err(error)).map(|_| None))
    })
}

/// The pointers to the blocks of `run`.
pub(crate) fn pointers(disk: &Disk, file: &FileEntry, run: Range<u64>) -> Result<Vec<Pointer>> {
    let mut found = vec![Pointer::Hole; run.end.saturating_sub(run.start) as usize];
    let within = run.start..run.end.min(file.length);
    walk(disk, file, &within, &mut |position, pointer| {
        match pointer? {
            Pointer::Stored(_) if position.level > 0 => {}
            pointer => {
                let blocks = overlap(&position.blocks(), &within);
                found[(blocks.start - run.start) as usize..(blocks.end - run.start) as usize]
                    .fill(pointer);
            }
        }
        Ok(true)
    })?;
    Ok(found)
}

/// The pointer to one block.
pub(crate) fn pointer(disk: &Disk, file: &FileEntry, index: u64) -> Result<Pointer> {
    Ok(pointers(disk, file, index..index + 1)?[0])
}

/// The entry of `file` in a file table.
pub(crate) fn entry(disk: &Disk, table: &FileEntry, file: Ino) -> Result<FileEntry> {
    let leaf = disk.read(&pointer(disk, table, file.0 / ENTRIES_PER_BLOCK)?)?;
    FileEntry::at(&leaf, file.0 % ENTRIES_PER_BLOCK)
}

/// The record of `ino` in an inode table, unless it is free.
pub(crate) fn inode(disk: &Disk, inodes: &FileEntry, Ino(ino): Ino) -> Result<Option<Inode>> {
    let records = disk.read(&pointer(disk, inodes, ino / RECORDS_PER_BLOCK)?)?;
    Inode::decode(&records[(ino % RECORDS_PER_BLOCK) as usize * RECORD_SIZE..])
}

/// What two runs have in common. It is empty, and may be backwards, if that is nothing.
pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}
