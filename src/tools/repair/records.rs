//! Mends the inode table: its head, records that make no sense, and files that have none.

use std::time::SystemTime;

use super::files::FileEditor;
use super::outcome::{Action, bytes_of};
use crate::Result;
use crate::format::bucket::Bucket;
use crate::format::inode::{
    FIRST_INO, INODE_TABLE, Inode, Kind, MAX_FILE_SIZE, ORPHANS, RECORD_SIZE, RECORDS_PER_BLOCK,
    ROOT, TableHead,
};
use crate::format::pointer::{FileEntry, MAX_FILES, Pointer, WHOLE_FILE};
use crate::layers::tree::walk;
use crate::os::random_uuid;
use crate::store::{BLOCK_SIZE, Ino};
use crate::tools::check::finding::Field;

/// How many blocks of a file are looked at to tell whether it is a directory.
const SAMPLE: usize = 64;

/// Returns the key of the hash of names.
pub(super) fn mend(files: &mut FileEditor<'_>) -> Result<[u8; 16]> {
    let key = mend_head(files)?;
    clear_nonsense(files)?;
    for ino in [ROOT, ORPHANS] {
        if files.record(ino)?.is_none() {
            files.note(ino, Action::NewRecord);
            files.put(ino, &new_inode(Kind::Directory))?;
        }
    }
    for (index, pointer) in files.leaves(files.table(), WHOLE_FILE)? {
        let leaf = files.txn.disk.read(&pointer)?;
        for (ino, entry) in walk::entries(&leaf, index) {
            let entry = entry?;
            if ino != INODE_TABLE && entry != FileEntry::default() && files.record(ino)?.is_none() {
                revive(files, ino, &entry)?;
                files.apply_if_many()?;
            }
        }
    }
    files.apply().map(|()| key)
}

/// An inode that only the caller can use, since nothing says who else could.
pub(super) fn new_inode(kind: Kind) -> Inode {
    let permissions = if kind == Kind::Directory { 0o700 } else { 0o600 };
    let (uid, gid) = (nix::unistd::getuid().as_raw(), nix::unistd::getgid().as_raw());
    Inode { uid, gid, ..Inode::new(kind, permissions, ROOT, SystemTime::now().into()) }
}

fn mend_head(files: &mut FileEditor<'_>) -> Result<[u8; 16]> {
    let record = files.raw_record(INODE_TABLE)?;
    if let Ok(head) = TableHead::decode(&record) {
        return Ok(head.hash_key);
    }
    // With the old key, if it is there, no name has to move.
    let old_key = record.first_chunk().copied().filter(|key| *key != [0; 16]);
    let hash_key = old_key.map_or_else(|| random_uuid().map(|key| key.into_bytes()), Ok)?;
    let head = TableHead { hash_key, end: FIRST_INO, used: 0, cursor: FIRST_INO, generation: 1 };
    files.note(INODE_TABLE, Action::Rebuilt);
    files.put_raw_record(INODE_TABLE, head.encode())?;
    files.apply().map(|()| hash_key)
}

fn clear_nonsense(files: &mut FileEditor<'_>) -> Result<()> {
    for (index, pointer) in files.leaves(&files.entry(INODE_TABLE)?, WHOLE_FILE)? {
        let (first, block) = (index * RECORDS_PER_BLOCK, files.txn.disk.read(&pointer)?);
        if first >= MAX_FILES || block.is_zeros() {
            files.note(INODE_TABLE, Action::Cleared { bytes: bytes_of(index..index + 1) });
            files.punch(INODE_TABLE, index..index + 1);
            continue;
        }
        for (ino, record) in (first..).map(Ino).zip(block.chunks(RECORD_SIZE)) {
            if ino != INODE_TABLE && Inode::decode_at(ino, record).is_err() {
                files.note(ino, Action::Removed { cause: "its record made no sense" });
                files.put_raw_record(ino, [0; RECORD_SIZE])?;
            }
        }
        files.apply_if_many()?;
    }
    files.apply()
}

/// Gives a record to a file that has none, so that its blocks are kept.
fn revive(files: &mut FileEditor<'_>, ino: Ino, entry: &FileEntry) -> Result<()> {
    let mut stored = files.leaves(entry, 0..MAX_FILE_SIZE / BLOCK_SIZE as u64)?;
    stored.retain(|leaf| leaf.1 != Pointer::Reserved);
    let Some(&(last, _)) = stored.last().filter(|_| ino.0 >= FIRST_INO) else {
        return files.remove(ino, "it had neither a record nor contents");
    };
    let (mut all_buckets, mut has_names) = (true, false);
    for (index, pointer) in stored.iter().take(SAMPLE) {
        match Bucket::decode(*index, files.txn.disk.read(pointer)?) {
            Ok(Some(bucket)) => {
                has_names |= bucket.entries(bucket.positions()).any(|it| it.is_ok())
            }
            _ => all_buckets = false,
        }
    }
    let inode = if all_buckets && has_names {
        new_inode(Kind::Directory)
    } else {
        Inode { size: (last + 1) * BLOCK_SIZE as u64, ..new_inode(Kind::File) }
    };
    files.note(ino, Action::NewRecord);
    files.put(ino, &Inode { blocks: entry.blocks, ..inode })
}

/// Sets each inode's count of blocks, and the head's counts.
pub(super) fn recount(files: &mut FileEditor<'_>) -> Result<()> {
    let old = TableHead::decode(&files.raw_record(INODE_TABLE)?)?;
    let mut head = TableHead { used: 0, ..old };
    files.each_inode(|files, ino, inode| {
        head.used += u64::from(ino.0 >= FIRST_INO);
        head.end = head.end.max(ino.0 + 1);
        head.generation = head.generation.max(inode.generation.saturating_add(1));
        let entry @ FileEntry { blocks, .. } = files.entry(ino)?;
        // Deleting an inode with no blocks leaves its entry alone, so it must have none.
        if blocks == 0 && entry != FileEntry::default() {
            files.punch(ino, WHOLE_FILE);
        }
        files.note_set(ino, Field::InodeBlocks, inode.blocks, blocks);
        files.put(ino, &Inode { blocks, ..inode })
    })?;
    files.note_set(INODE_TABLE, Field::InodesUsed, old.used, head.used);
    files.note_set(INODE_TABLE, Field::InodesEnd, old.end, head.end);
    files.put_raw_record(INODE_TABLE, head.encode())?;
    files.apply()
}
