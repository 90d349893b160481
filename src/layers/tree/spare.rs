//! Keeps the spare, from which a repair starts when the first blocks of the disk are destroyed.
//!
//! - It is written with each root, between the same two flushes, so what it names is durable.
//! - It lies in a fixed block, where no file's data can pass for it.
//! - The first release leaves it as it is. So a spare may be missing, old, or of an earlier volume,
//!   and none of that is damage.

use super::disk::Disk;
use crate::Result;
use crate::format::layout::SPARE;
use crate::format::pointer::{FileEntry, Pointer};
use crate::format::root::Root;
use crate::format::spare::Spare;
use crate::store::{Block, DISK, Store, read_verified};

pub(crate) fn read(disk: &Store) -> Option<Spare> {
    has_room(disk).ok().filter(|&has_room| has_room)?;
    read_verified(&**disk, SPARE.0, |block| Spare::open(&block, disk.keys().as_ref())).ok()
}

/// Durably clears the spare's block, whatever it holds.
pub(crate) fn erase(disk: &Store) -> Result<()> {
    if has_room(disk)? {
        disk.write(DISK, SPARE.0, &[Block::zeros()])?;
        disk.sync(DISK)?;
    }
    Ok(())
}

fn has_room(disk: &Store) -> Result<bool> {
    Ok(SPARE.0 < disk.size(DISK)?)
}

/// Whether the top of the file table, or of the list of snapshots, is still as `root` knew it.
pub(super) fn leads_to_files(disk: &Store, root: &Root) -> bool {
    let disk = Disk::new(disk.clone(), root);
    let is_there = |file: &FileEntry| match file.root {
        Pointer::Hole => false,
        // A base never changes.
        Pointer::Stored(top) if top.addr.disk() < root.bases => true,
        top => disk.read(&top).is_ok(),
    };
    is_there(&root.table) || is_there(&root.snapshots)
}
