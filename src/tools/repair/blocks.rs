//! Makes every pointer of a file table and of its files sound, and recounts their blocks.
//!
//! - A block belongs to the first pointer whose checksum it passes. A pointer with no block of its
//!   own becomes a hole, and one with a bad copy gets new ones.
//! - In a snapshot it becomes a lost pointer instead, because zeros must not pass for what it saved.
//!   The counts over a lost pointer stay, and a snapshot's others are made again only on request.
//! - A table either has the same pointer at the same position as the snapshot before it, or a
//!   block of its own that is born after that snapshot. Freeing relies on this.

use std::collections::BTreeSet;

use rangemap::RangeSet;

use super::outcome::{Action, Journal, bytes_of};
use super::txn::{PATH_BLOCKS, RepairTxn};
use crate::Result;
use crate::format::pointer::{
    ENTRIES_PER_BLOCK, FileEntry, MAX_FILE_BLOCKS, MAX_FILES, Pointer, Stored, WHOLE_FILE,
};
use crate::format::snapshot::{LIST_BLOCKS, SLOTS_PER_BLOCK, Snapshot};
use crate::format::{Addr, Commit};
use crate::layers::tree::cursor::Cursor;
use crate::layers::tree::walk::{self, Position};
use crate::store::Block;
use crate::tools::check::Progress;
use crate::tools::check::block_set::BlockSet;
use crate::tools::check::finding::{Field, Subject};

const TABLE_BLOCKS: u64 = MAX_FILES / ENTRIES_PER_BLOCK;

pub(super) struct Pass<'a> {
    pub txn: &'a mut RepairTxn,
    pub journal: &'a mut Journal,
    progress: &'a mut dyn FnMut(Progress),
    /// The old blocks that stay in use, in any table.
    kept: BlockSet,
    /// The blocks that have been read for the table in hand.
    owned: BlockSet,
    /// The commit of the snapshot before that table.
    floor: Commit,
    /// That table needed a block that an earlier one holds and cannot share with it.
    pub has_copied: bool,
    pub lost_entries: RangeSet<u64>,
    /// The ids of the snapshots whose files are to be counted, as the live ones always are.
    pub recounted: BTreeSet<u64>,
    reserved: u64,
    /// Room has run out, and the rest is left as it is.
    pub short: bool,
}

/// The file in hand.
struct PassFile {
    subject: Subject,
    /// The same file in the snapshot before, which has been mended.
    earlier: Cursor,
    length: u64,
    blocks: u64,
    /// It is followed to its leaves, even where it is shared.
    is_counted: bool,
    has_lost_pointers: bool,
}

impl PassFile {
    fn is_live(&self) -> bool {
        self.subject.snapshot_id() == 0
    }

    /// It can have no block from here on.
    fn limit(&self) -> u64 {
        match self.subject {
            Subject::SnapshotList => LIST_BLOCKS,
            subject if subject.is_table() => TABLE_BLOCKS,
            _ => MAX_FILE_BLOCKS,
        }
    }
}

impl<'a> Pass<'a> {
    pub fn new(
        txn: &'a mut RepairTxn,
        journal: &'a mut Journal,
        progress: &'a mut dyn FnMut(Progress),
    ) -> Self {
        progress(Progress { done: 0, total: txn.root.plain_blocks() });
        Pass {
            txn,
            journal,
            progress,
            kept: BlockSet::default(),
            owned: BlockSet::default(),
            floor: Commit(0),
            has_copied: false,
            lost_entries: RangeSet::new(),
            recounted: BTreeSet::new(),
            reserved: 0,
            short: false,
        }
    }

    pub fn list(&mut self, old: FileEntry, latest: Commit) -> Result<FileEntry> {
        let old = FileEntry { length: old.length.min(LIST_BLOCKS), ..old };
        self.file(Subject::SnapshotList, old, Cursor::new(FileEntry::default()), latest)
    }

    /// Mends the table of `snapshot`, or else the live one, and all its files.
    pub fn table(
        &mut self,
        snapshot: Option<&Snapshot>,
        earlier: Option<&Snapshot>,
    ) -> Result<FileEntry> {
        let (floor, earlier) = earlier.map(|it| (it.commit, it.table)).unwrap_or_default();
        (self.owned, self.floor, self.has_copied) = (BlockSet::default(), floor, false);
        let live = (0, self.txn.root.table, self.txn.root.commit.max(floor.next()));
        let (id, old, latest) = snapshot.map_or(live, |it| (it.id, it.table, it.commit));
        self.file(Subject::table(id), old, Cursor::new(earlier), latest)
    }

    /// Nothing in the file is born after `latest`.
    fn file(
        &mut self,
        subject: Subject,
        old: FileEntry,
        earlier: Cursor,
        latest: Commit,
    ) -> Result<FileEntry> {
        let id = subject.snapshot_id();
        let is_counted = id == 0 || self.recounted.contains(&id);
        let (length, has_lost_pointers) = (old.length, false);
        let mut file =
            PassFile { subject, earlier, length, blocks: 0, is_counted, has_lost_pointers };
        let root = self.pointer(&mut file, Position::root_of(&old), old.root, latest)?;
        if self.short || !file.is_counted {
            return Ok(FileEntry { root, ..old });
        } else if file.has_lost_pointers {
            file.blocks = old.blocks;
        }
        if file.length != old.length {
            self.journal
                .note(subject, Action::Set { field: Field::EntryLength, value: file.length });
        }
        if file.blocks != old.blocks && root == old.root {
            self.journal
                .note(subject, Action::Set { field: Field::EntryBlocks, value: file.blocks });
        }
        Ok(FileEntry { root, length: file.length, blocks: file.blocks, ..old })
    }

    /// The pointer that replaces `old`.
    fn pointer(
        &mut self,
        file: &mut PassFile,
        position: Position,
        old: Pointer,
        latest: Commit,
    ) -> Result<Pointer> {
        if old == Pointer::Hole {
            return Ok(old);
        }
        self.short |= self.txn.free() < PATH_BLOCKS;
        if self.short {
            return Ok(old);
        }
        let may_reserve = position.level == 0 && !file.subject.is_doubled();
        let new = match old {
            Pointer::Stored(stored) if position.first < file.limit() => {
                self.stored(file, position, stored, latest)?
            }
            Pointer::Lost if !file.is_live() => old,
            Pointer::Reserved if may_reserve && !file.is_live() => old,
            Pointer::Reserved if may_reserve && self.reserved < self.txn.root.blocks => {
                self.reserved += 1;
                old
            }
            _ => self.lose(file, position),
        };
        file.has_lost_pointers |= new == Pointer::Lost;
        if new != Pointer::Hole {
            file.length = file.length.max(position.first + 1);
            file.blocks += u64::from(position.level == 0);
        }
        Ok(new)
    }

    fn lose(&mut self, file: &PassFile, position: Position) -> Pointer {
        let blocks = position.first..position.blocks().end.min(file.length.max(position.first + 1));
        if file.subject == Subject::FileTable {
            self.lost_entries
                .insert(blocks.start * ENTRIES_PER_BLOCK..blocks.end * ENTRIES_PER_BLOCK);
        }
        let slots = blocks.start * SLOTS_PER_BLOCK..blocks.end * SLOTS_PER_BLOCK;
        let (action, new) = match file.subject {
            Subject::SnapshotList => (Action::SlotsLost { slots }, Pointer::Hole),
            _ if file.is_live() => (Action::Lost { bytes: bytes_of(blocks) }, Pointer::Hole),
            _ => (Action::LostInSnapshot { bytes: bytes_of(blocks) }, Pointer::Lost),
        };
        self.journal.note(file.subject, action);
        new
    }

    fn stored(
        &mut self,
        file: &mut PassFile,
        position: Position,
        old: Stored,
        latest: Commit,
    ) -> Result<Pointer> {
        let (is_table, doubled) = (file.subject.is_table(), file.subject.is_doubled());
        let earlier = match old.birth <= self.floor {
            true => file.earlier.stored_at(&self.txn.disk, position)?,
            false => None,
        };
        let shared = earlier.filter(|it| *it == Stored { birth: it.birth, ..old });
        // The live files are followed to their leaves, to be counted and to get holes.
        if let Some(shared) =
            shared.filter(|_| !file.is_counted || (position.level == 0 && !is_table))
        {
            return Ok(Pointer::Stored(shared));
        }
        let may_repeat = !doubled && self.txn.disk.may_repeat(&old, position.level);
        let copies: Vec<_> =
            old.addrs().filter_map(|addr| self.own(addr, &old, may_repeat)).collect();
        let Some(block) = copies.first() else { return Ok(self.lose(file, position)) };
        let is_whole = copies.len() == old.addrs().count() && old.copy.is_some() == doubled;
        let is_taken = !may_repeat && old.addrs().any(|addr| self.kept.contains(addr));
        self.has_copied |= is_taken && shared.is_none();
        let birth = old.birth.min(latest).max(self.floor.next());
        let new = match position.level {
            1.. => self.node(file, position, block, birth)?,
            0 if is_table => self.entries(file, position.first, block, birth)?,
            0 => block.clone(),
        };
        if let Some(same) = earlier.filter(|it| it.checksum == self.txn.disk.checksum(&new)) {
            return Ok(Pointer::Stored(same));
        } else if !is_whole || !(Commit(1)..=latest).contains(&old.birth) {
            self.journal.note(file.subject, Action::Refreshed { block: old.addr.block() });
        } else if is_taken || birth != old.birth {
            self.journal.note_quietly();
        }
        Ok(if position.level > 0 && new.is_zeros() {
            Pointer::Hole
        } else if is_whole && !is_taken && new == *block {
            old.addrs().for_each(|addr| _ = self.kept.insert(addr));
            Pointer::Stored(Stored { birth, ..old })
        } else {
            Pointer::Stored(self.txn.store(&new, doubled, birth)?)
        })
    }

    /// Reads one copy of a block, if it is good and either `may_repeat` or no other pointer of this
    /// table has had it.
    fn own(&mut self, addr: Addr, stored: &Stored, may_repeat: bool) -> Option<Block> {
        let RepairTxn { disk, root, .. } = &*self.txn;
        let is_possible =
            disk.is_possible(addr) && !(disk.is_own(addr) && root.is_fixture(addr.block()));
        let block = is_possible.then(|| disk.read_copy(addr, stored).ok())??;
        if self.owned.count() % 1024 == 1023 {
            let total = root.plain_blocks();
            (self.progress)(Progress { done: self.kept.count().min(total), total });
        }
        (self.owned.insert(addr) || may_repeat).then_some(block)
    }

    fn node(
        &mut self,
        file: &mut PassFile,
        at: Position,
        old: &Block,
        birth: Commit,
    ) -> Result<Block> {
        let children = || at.children(old, &WHOLE_FILE);
        if at.level == 1 && !self.short {
            self.read_ahead(children().flat_map(|(_, child)| child));
        }
        let mut new = old.clone();
        for (slot, (at, child)) in (0..).zip(children()) {
            let child = child.ok();
            let mended = match child {
                None if self.short => continue,
                None => self.lose(file, at),
                Some(child) => self.pointer(file, at, child, birth)?,
            };
            if Some(mended) != child {
                mended.put(&mut new, slot);
            }
        }
        Ok(new)
    }

    /// Brings blocks into the cache, with one call for each run of neighbours.
    fn read_ahead(&self, pointers: impl Iterator<Item = Pointer>) {
        let unshared = pointers.filter_map(Pointer::stored).filter(|it| it.birth > self.floor);
        self.txn.disk.read_into_cache(unshared.map(|it| it.addr));
    }

    fn entries(
        &mut self,
        table: &mut PassFile,
        index: u64,
        old: &Block,
        birth: Commit,
    ) -> Result<Block> {
        let mut new = old.clone();
        for (slot, (ino, entry)) in (0..).zip(walk::entries(old, index)) {
            let subject = ino.in_snapshot(table.subject.snapshot_id()).into();
            let entry = entry.ok();
            let mended = match entry {
                Some(entry) if entry == FileEntry::default() => continue,
                Some(entry) => {
                    let earlier = table.earlier.file(&self.txn.disk, ino);
                    self.file(subject, entry, earlier, birth)?
                }
                None if table.is_live() => {
                    self.lost_entries.insert(ino.0..ino.0 + 1);
                    self.journal.note(ino, Action::Set { field: Field::EntryBlocks, value: 0 });
                    FileEntry::default()
                }
                None => {
                    self.journal
                        .note(subject, Action::LostInSnapshot { bytes: bytes_of(WHOLE_FILE) });
                    FileEntry::LOST
                }
            };
            if Some(mended) != entry {
                mended.put(&mut new, slot);
            }
        }
        Ok(new)
    }
}
