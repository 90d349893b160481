//! Finds the blocks that a root reaches, however damaged it is, and writes a bitmap of them.

use rustc_hash::FxHashSet;

use crate::Result;
use crate::format::Addr;
use crate::format::layout::GROUP_BLOCKS;
use crate::format::pointer::{FileEntry, Pointer};
use crate::format::root::Root;
use crate::format::snapshot;
use crate::format::summary::{SUMMARY_FANOUT, Summary};
use crate::layers::tree::bitmap::NodeId;
use crate::layers::tree::disk::Disk;
use crate::layers::tree::walk::{descend_file, walk_table};
use crate::store::Block;
use crate::tools::check::block_set::BlockSet;

/// What the blocks of a file hold.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Content {
    Snapshots,
    Entries,
    Data,
}

#[derive(Default)]
pub(super) struct Reachable {
    pub blocks: BlockSet,
    /// The reserved pointers of the live files.
    pub reserved: u64,
    /// Pointers to blocks that had been reached before. Such a block may have been taken for
    /// something else the first time, so each distinct pointer is still followed once.
    repeated: FxHashSet<(Addr, Option<Addr>, u64, u8, Content)>,
}

impl Reachable {
    pub fn of(disk: &Disk, root: &Root) -> Reachable {
        let blocks = BlockSet::of_fixtures(disk, root);
        let mut reachable = Reachable { blocks, ..Reachable::default() };
        reachable.add_table(disk, &root.table);
        let reserved = reachable.reserved;
        descend_file(&root.snapshots, |position, pointer| {
            let block = reachable.add(disk, pointer.ok()?, position.level, Content::Snapshots)?;
            if position.level == 0 {
                let snapshots = snapshot::slots(&block, 0).flat_map(|slot| slot.1);
                snapshots.for_each(|snapshot| reachable.add_table(disk, &snapshot.table));
            }
            Some(block)
        });
        Reachable { reserved, ..reachable }
    }

    fn add_table(&mut self, disk: &Disk, table: &FileEntry) {
        walk_table(table, |file, position, pointer| {
            let content = if file.is_some() { Content::Data } else { Content::Entries };
            self.add(disk, pointer.ok()?, position.level, content)
        })
    }

    /// Adds what one pointer leads to. Returns its block, if there is more to find below it.
    fn add(&mut self, disk: &Disk, pointer: Pointer, level: u8, content: Content) -> Option<Block> {
        self.reserved += u64::from(pointer == Pointer::Reserved);
        let Pointer::Stored(stored) = pointer else { return None };
        let copies = || stored.addrs().filter(|&addr| disk.is_possible(addr));
        let is_new = copies().filter(|&addr| self.blocks.insert(addr)).count() > 0;
        let key = (stored.addr, stored.copy, stored.checksum, level, content);
        if (level == 0 && content == Content::Data) || !(is_new || self.repeated.insert(key)) {
            return None;
        }
        copies().find_map(|addr| disk.read_copy(addr, &stored).ok())
    }

    /// Writes the free-space block `id` and those under it. Of the `old` ones it asks only which
    /// homes to spare.
    pub fn write_bitmap(&self, disk: &Disk, id: NodeId, old: Summary) -> Result<Summary> {
        let mut words = self.blocks.own_words(disk, id.region()).peekable();
        if words.peek().is_none() {
            return Ok(Summary::default());
        }
        let (mut block, mut used) = (Block::zeros(), 0);
        if id.level == 0 {
            for (start, bits) in words {
                let at = (start % GROUP_BLOCKS / 8) as usize;
                block.make_mut()[at..at + 8].copy_from_slice(&bits.to_le_bytes());
                used += u64::from(bits.count_ones());
            }
        } else {
            let olds = id.stored(disk, &old).and_then(|stored| disk.read_either(&stored).ok());
            let olds = olds.unwrap_or_else(Block::zeros);
            for slot in 0..SUMMARY_FANOUT {
                let old = Summary::at(&olds, slot).unwrap_or_default();
                let new = self.write_bitmap(disk, id.child(slot), old)?;
                new.put(&mut block, slot);
                used += new.used;
            }
        }
        let new = Summary { checksum: disk.checksum(&block), used, home: old.home.next() };
        disk.write_all(
            id.addrs(&new).into_iter().flatten().map(|at| (at, block.clone())).collect(),
        )?;
        Ok(new)
    }
}
