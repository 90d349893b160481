//! Finds the blocks that a root reaches, however damaged it is, and writes a bitmap of them.

use rustc_hash::FxHashSet;

use super::bitmap::NodeId;
use super::claims::Claims;
use super::disk::Disk;
use crate::Result;
use crate::format::Addr;
use crate::format::layout::{GROUP_BLOCKS, is_allocatable};
use crate::format::pointer::{ENTRIES_PER_BLOCK, FANOUT, FileEntry, Pointer};
use crate::format::root::Root;
use crate::format::snapshot::{self, Snapshot};
use crate::format::summary::{Home, SUMMARY_FANOUT, Summary, groups_under};
use crate::store::Block;

/// What the blocks of a file hold.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Holds {
    Snapshots,
    Entries,
    Data,
}

#[derive(Default)]
pub(super) struct Survey {
    pub reached: Claims,
    /// The reserved pointers of the live files.
    pub reserved: u64,
    /// Pointers to blocks that had been reached before. Such a block may have been taken for
    /// something else the first time, so each distinct pointer is still followed once.
    repeated: FxHashSet<(Addr, Option<Addr>, u64, u8, Holds)>,
}

impl Survey {
    pub fn of(disk: &Disk, root: &Root) -> Survey {
        let mut survey = Survey::default();
        root.log.clone().for_each(|addr| _ = survey.reached.claim(Addr(addr)));
        survey.follow(disk, root.table.root, root.table.height, Holds::Entries);
        let reserved = survey.reserved;
        survey.follow(disk, root.snapshots.root, root.snapshots.height, Holds::Snapshots);
        Survey { reserved, ..survey }
    }

    fn follow(&mut self, disk: &Disk, pointer: Pointer, level: u8, holds: Holds) {
        self.reserved += u64::from(pointer == Pointer::Reserved);
        let Pointer::Stored(stored) = pointer else { return };
        let addrs = stored.addrs().filter(|&addr| is_allocatable(addr, disk.blocks()));
        let is_new = addrs.filter(|&addr| self.reached.claim(addr)).count() > 0;
        let key = (stored.addr, stored.copy, stored.checksum, level, holds);
        if (level == 0 && holds == Holds::Data) || !(is_new || self.repeated.insert(key)) {
            return;
        }
        let mut copies = stored.addrs().filter(|&addr| is_allocatable(addr, disk.blocks()));
        let Some(block) = copies.find_map(|addr| disk.read_copy(addr, stored.checksum).ok()) else {
            return;
        };
        if level > 0 {
            for child in (0..FANOUT).flat_map(|slot| Pointer::at(&block, slot)) {
                self.follow(disk, child, level - 1, holds);
            }
        } else if holds == Holds::Snapshots {
            for Snapshot { table, .. } in snapshot::slots(&block, 0).flat_map(|slot| slot.1) {
                self.follow(disk, table.root, table.height, Holds::Entries);
            }
        } else {
            for file in (0..ENTRIES_PER_BLOCK).flat_map(|slot| FileEntry::at(&block, slot)) {
                self.follow(disk, file.root, file.height, Holds::Data);
            }
        }
    }

    /// Writes the free-space block `id` and those under it. Of the `old` ones it asks only which
    /// homes to spare.
    pub fn write_bitmap(&self, disk: &Disk, id: NodeId, old: Summary) -> Result<Summary> {
        let size = groups_under(id.level) * GROUP_BLOCKS;
        let mut words = self.reached.words(id.index * size..(id.index + 1) * size).peekable();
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
            let read =
                |[addr, copy]: [Addr; 2]| disk.read_either(addr, Some(copy), old.checksum).ok();
            let olds = id.addrs(&old).and_then(read).unwrap_or_else(Block::zeros);
            for slot in 0..SUMMARY_FANOUT {
                let child = NodeId { level: id.level - 1, index: id.index * SUMMARY_FANOUT + slot };
                let new =
                    self.write_bitmap(disk, child, Summary::at(&olds, slot).unwrap_or_default())?;
                new.put(&mut block, slot);
                used += new.used;
            }
        }
        let home = if old.home == Home::First { Home::Second } else { Home::First };
        let new = Summary { checksum: block.checksum(), used, home };
        disk.write_all(
            id.addrs(&new).into_iter().flatten().map(|at| (at, block.clone())).collect(),
        )?;
        Ok(new)
    }
}
