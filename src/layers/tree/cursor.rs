//! Another version of a file, to ask what it has at the positions that a walk comes to.
//!
//! A block never moves, so two versions share it exactly if they have it at the same position.

use super::disk::Disk;
use super::walk::Position;
use crate::Result;
use crate::format::pointer::{
    ENTRIES_PER_BLOCK, FANOUT, FileEntry, MAX_HEIGHT, Pointer, Stored, span,
};
use crate::store::{Block, Ino};

pub(crate) struct Cursor {
    file: Result<FileEntry>,
    /// The last block that was read at each level. A walk in file order reads none twice.
    path: [Option<(Position, Result<Block>)>; MAX_HEIGHT as usize + 1],
}

impl Cursor {
    pub fn new(file: FileEntry) -> Cursor {
        Cursor { file: Ok(file), path: Default::default() }
    }

    /// One file of this file table.
    pub fn file(&mut self, disk: &Disk, Ino(ino): Ino) -> Cursor {
        let leaf = self.block(disk, Position { level: 0, first: ino / ENTRIES_PER_BLOCK });
        let file = leaf.and_then(|leaf| FileEntry::at(&leaf, ino % ENTRIES_PER_BLOCK));
        Cursor { file, path: Default::default() }
    }

    /// The block at `position`. Nothing lies under a lost pointer. An error means that nobody knows.
    pub fn stored_at(&mut self, disk: &Disk, position: Position) -> Result<Option<Stored>> {
        let file = self.file.clone()?;
        let pointer = if position.level > file.height || position.first >= span(file.height) {
            Pointer::Hole
        } else if position.level == file.height {
            file.root
        } else {
            let level = position.level + 1;
            let parent = Position { level, first: position.first - position.first % span(level) };
            Pointer::at(&self.block(disk, parent)?, position.first / span(position.level) % FANOUT)?
        };
        Ok(pointer.stored())
    }

    fn block(&mut self, disk: &Disk, position: Position) -> Result<Block> {
        let level = usize::from(position.level);
        if let Some((_, block)) = self.path[level].as_ref().filter(|last| last.0 == position) {
            return block.clone();
        }
        let block = self
            .stored_at(disk, position)
            .and_then(|stored| disk.read(&stored.map_or(Pointer::Hole, Pointer::Stored)));
        self.path[level] = Some((position, block.clone()));
        block
    }
}
