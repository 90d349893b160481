//! Shows that a file table is sound, from how it differs from one that is known to be.
//!
//! What was learnt about the sound table's inodes is brought up to date: the names in the changed
//! directories are taken back, the changed records are replaced, and the changed files are checked
//! as in a whole check. Only inodes whose record or names have changed are then compared again.
//!
//! An error here is a doubt and no finding. It leaves the inodes in no useful state.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;

use super::inodes::Inodes;
use super::scan::{Leaf, Scan, ScanFile};
use super::{directory, files, links};
use crate::Result;
use crate::error::ensure;
use crate::format::inode::{INODE_TABLE, Inode, Kind, RECORD_SIZE};
use crate::format::pointer::{ENTRY_SIZE, FileEntry, MAX_FILE_BLOCKS, Pointer};
use crate::format::root::Root;
use crate::layers::tree::diff::{Diff, add_changed_slots};
use crate::layers::tree::disk::Disk;
use crate::layers::tree::walk;
use crate::store::{BLOCK_SIZE, Block, Ino};

/// Makes `inodes`, which are those of `sound`, the inodes of the table of `root`.
pub(super) fn check(
    disk: &Disk,
    sound: &FileEntry,
    root: &Root,
    inodes: &mut Inodes,
) -> Result<()> {
    let quiet = &mut |_| {};
    let (mut scan, mut diff) = (Scan::new(disk, root, true, quiet), Diff::new(disk));
    let entries = |ino| -> Result<[FileEntry; 2]> {
        Ok([walk::entry(disk, sound, ino)?, walk::entry(disk, &root.table, ino)?])
    };

    let mut changed = BTreeSet::new();
    compare_structure(&mut diff, [sound, &root.table], &mut |index, _, blocks| {
        add_changed_slots(&mut changed, index, blocks, ENTRY_SIZE)
    })?;
    let mut records = Vec::new();
    compare_structure(&mut diff, entries(INODE_TABLE)?.each_ref(), &mut |index, new, blocks| {
        records.push((index, new));
        add_changed_slots(&mut changed, index, blocks, RECORD_SIZE)
    })?;
    changed.remove(&INODE_TABLE);

    inodes.track_names();
    let mut affected = changed.clone();
    for &ino in &changed {
        let Some(old) = inodes.record(disk, ino, &mut scan.findings) else { continue };
        affected.extend(old.xattr_file);
        match old.kind {
            Kind::Xattrs => _ = affected.insert(old.parent),
            Kind::Directory => directory::uncount(disk, inodes, ino, &entries(ino)?[0])?,
            _ => {}
        }
    }
    for (index, pointer) in records {
        let leaf = match pointer {
            Pointer::Stored(stored) => Some(Leaf { index, stored, block: disk.read(&pointer)? }),
            _ => None,
        };
        inodes.replace_block(index, leaf.as_ref(), &mut scan.findings)?;
    }
    inodes.check_head_again(disk, &mut scan.findings)?;

    for &ino in &changed {
        let [old, entry] = entries(ino)?;
        let file = ScanFile { subject: ino.into(), entry, latest: root.commit };
        match inodes.record(disk, ino, &mut scan.findings) {
            Some(inode) if inode.kind == Kind::File => {
                files::record_of(&mut scan, &inode, &file);
                compare_data(&mut diff, [&old, &entry], &inode)?;
            }
            _ => files::contents(&mut scan, inodes, ino, &file),
        }
    }
    for (ino, was_orphaned) in inodes.take_renamed() {
        let is_orphaned = inodes.get(ino).is_some_and(|seen| seen.orphaned);
        ensure(was_orphaned == is_orphaned || changed.contains(&ino), "its links must change")?;
        affected.insert(ino);
    }
    let mut rooted = FxHashSet::default();
    for ino in affected {
        if links::check_inode(disk, inodes, ino, &mut scan.findings) == Some(Kind::Directory) {
            climb(inodes, ino, &mut rooted)?;
        }
    }
    ensure(scan.findings.listed.is_empty(), "a rule is broken")
}

/// Is shown an index, the new pointer there, and the old and the new block.
type VisitBlocks<'a> = dyn FnMut(u64, Pointer, [Block; 2]) -> Result<()> + 'a;

/// Shows `visit` the changed blocks of a file of structure.
fn compare_structure(
    diff: &mut Diff<'_>,
    files: [&FileEntry; 2],
    visit: &mut VisitBlocks<'_>,
) -> Result<()> {
    let disk = diff.disk;
    compare_counts(diff, files, &mut |index, [old, new]| {
        ensure(new != Pointer::Reserved, "structure is reserved")?;
        visit(index, new, [disk.read(&old)?, disk.read(&new)?])
    })
}

fn compare_data(diff: &mut Diff<'_>, files: [&FileEntry; 2], inode: &Inode) -> Result<()> {
    compare_counts(diff, files, &mut |_, _| Ok(()))?;
    let end = inode.size.div_ceil(BLOCK_SIZE as u64);
    ensure_none_from(diff.disk, files[1], end, |pointer, level| {
        level == 0 && pointer != Pointer::Reserved
    })
}

/// Checks the new entry's length and count of blocks, and shows `visit` the changed pointers.
fn compare_counts(
    diff: &mut Diff<'_>,
    [old, new]: [&FileEntry; 2],
    visit: &mut dyn FnMut(u64, [Pointer; 2]) -> Result<()>,
) -> Result<()> {
    let (mut gone, mut come) = (0, 0);
    diff.leaves([old, new], &mut |index, pointers| {
        ensure(!pointers.contains(&Pointer::Lost), "a block is lost")?;
        gone += u64::from(pointers[0] != Pointer::Hole);
        come += u64::from(pointers[1] != Pointer::Hole);
        visit(index, pointers)
    })?;
    ensure(old.blocks + come == new.blocks + gone, "a count of blocks is wrong")?;
    ensure_none_from(diff.disk, new, new.length, |_, _| true)
}

/// Fails if a pointer that covers only blocks from `first` on is `forbidden` at its level.
fn ensure_none_from(
    disk: &Disk,
    file: &FileEntry,
    first: u64,
    forbidden: impl Fn(Pointer, u8) -> bool,
) -> Result<()> {
    let run = first..MAX_FILE_BLOCKS;
    walk::walk(disk, file, &run, &mut |position, pointer| {
        let is_stray = forbidden(pointer?, position.level) && position.first >= first;
        ensure(!is_stray, "a block lies past the end").map(|()| true)
    })
}

/// Fails if `start` lies in or under a cycle. `rooted` are the directories known not to.
fn climb(inodes: &Inodes, start: Ino, rooted: &mut FxHashSet<Ino>) -> Result<()> {
    let (mut at, mut path) = (start, FxHashSet::default());
    while let Some(seen) = inodes.get(at).filter(|_| !rooted.contains(&at)) {
        ensure(path.insert(at), "a directory lies within itself")?;
        at = seen.directory;
    }
    rooted.extend(path);
    Ok(())
}
