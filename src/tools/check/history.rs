//! Checks what the inodes and directories of each snapshot say, from the newest back to the oldest.
//!
//! - If the table after a snapshot is sound, `changes` looks only at what differs between the two.
//!   In any doubt the snapshot is checked whole, and only that gives findings.
//! - A snapshot that has lost part of its structure is passed over: what is missing would show as
//!   faults in all that depends on it, and no repair can bring it back.

use super::finding::{Findings, Subject};
use super::inodes::Inodes;
use super::scan::Scan;
use super::{changes, files, links};
use crate::Result;
use crate::format::inode::{INODE_TABLE, Kind, RECORDS_PER_BLOCK};
use crate::format::pointer::FileEntry;
use crate::format::root::Root;
use crate::format::snapshot::Snapshot;
use crate::layers::tree::disk::Disk;
use crate::layers::tree::walk;
use crate::store::Ino;

/// What is known of the table after the one in hand.
enum Later {
    Sound(FileEntry, Box<Inodes>),
    /// This block of its structure cannot be read.
    Incomplete(Subject, u64),
    Doubtful,
}

/// Shows `faulty` each snapshot that breaks a rule, with findings that speak as of the live files.
/// `live` is what the check of the live files learnt, if they are sound. `disk` should have a
/// cache, because a changed block is compared with both of its neighbours in time.
pub(super) fn check(
    disk: &Disk,
    root: &Root,
    snapshots: &[Snapshot],
    live: Option<Inodes>,
    mut faulty: impl FnMut(&Snapshot, Findings),
) {
    let mut later = live.map_or(Later::Doubtful, |inodes| Later::Sound(root.table, inodes.into()));
    for snapshot in snapshots.iter().rev() {
        let root = &Root { table: snapshot.table, ..root.clone() };
        let is_settled = match &mut later {
            Later::Sound(table, inodes) => {
                changes::check(disk, &std::mem::replace(table, root.table), root, inodes).is_ok()
            }
            Later::Incomplete(subject, index) => lacks(disk, &root.table, *subject, *index),
            Later::Doubtful => false,
        };
        if !is_settled {
            // Never hold the inodes of two tables at once.
            drop(later);
            later = check_whole(disk, root).unwrap_or_else(|findings| {
                faulty(snapshot, findings);
                Later::Doubtful
            });
        }
    }
}

fn check_whole(disk: &Disk, root: &Root) -> Result<Later, Findings> {
    let quiet = &mut |_| {};
    let mut scan = Scan::new(disk, root, true, quiet);
    scan.findings = Findings::above_pointers();
    let mut inodes = files::check(&mut scan);
    if let Some((subject, index)) = scan.lost_structure {
        return Ok(Later::Incomplete(subject, index));
    }
    let mut findings = scan.findings;
    links::check(disk, &mut inodes, &mut findings);
    if !findings.listed.is_empty() {
        return Err(findings);
    }
    Ok(if scan.has_double_use { Later::Doubtful } else { Later::Sound(root.table, inodes.into()) })
}

/// Whether this block of `table`, or of one of its files, is structure and cannot be read.
fn lacks(disk: &Disk, table: &FileEntry, subject: Subject, index: u64) -> bool {
    let read = |file: &FileEntry, index| disk.read(&walk::pointer(disk, file, index)?);
    let read_structure = || -> Result<()> {
        let Subject::File(ino) = subject else { return read(table, index).map(drop) };
        let file = walk::entry(disk, table, Ino(ino))?;
        let inodes = walk::entry(disk, table, INODE_TABLE)?;
        read(&inodes, ino / RECORDS_PER_BLOCK)?;
        // A whole check takes a file with no sound record for data.
        let is_structure = Ino(ino) == INODE_TABLE
            || matches!(walk::inode(disk, &inodes, Ino(ino)), Ok(Some(it)) if it.kind != Kind::File);
        if is_structure || file == FileEntry::LOST { read(&file, index).map(drop) } else { Ok(()) }
    };
    read_structure().is_err()
}
