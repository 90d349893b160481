//! Makes every pointer of a file table and of its files sound, and recounts their blocks.
//!
//! - A block belongs to the first pointer whose checksum it passes. A pointer with no block of its
//!   own becomes a hole, and one with a bad copy gets new ones.
//! - A replacement keeps the birth of the block that it replaces, so it belongs to the same commits.

use rangemap::RangeSet;

use super::NO_ROOM;
use super::outcome::{Action, Journal, bytes_of};
use crate::Result;
use crate::check::Progress;
use crate::check::finding::{Field, Subject};
use crate::format::layout::is_allocatable;
use crate::format::pointer::{
    ENTRIES_PER_BLOCK, FANOUT, FileEntry, MAX_FILES, Pointer, Stored, is_vital,
};
use crate::format::{Addr, Commit};
use crate::store::{Block, DISK, Ino};
use crate::tree::claims::Claims;
use crate::tree::overhaul::Overhaul;
use crate::tree::walk::Place;

/// Both copies of every block from the table's root down to a file's data.
const PATH_BLOCKS: u64 = 2 * 2 * 8;
const TABLE_BLOCKS: u64 = MAX_FILES / ENTRIES_PER_BLOCK;

/// Returns the files whose entries were lost. If room runs out, the root has what was mended.
pub(super) fn mend(
    volume: &mut Overhaul,
    journal: &mut Journal,
    progress: &mut dyn FnMut(Progress),
) -> Result<RangeSet<u64>> {
    let (mut owned, root) = (Claims::default(), volume.root.clone());
    root.log.for_each(|addr| _ = owned.claim(Addr(addr)));
    progress(Progress { done: 0, total: root.space.used });
    let lost_entries = RangeSet::new();
    let mut pass =
        Pass { volume, journal, progress, owned, lost_entries, reserved: 0, short: false };
    pass.volume.root.table = pass.file(Subject::FileTable, root.table, root.commit)?;
    if pass.short { Err(NO_ROOM) } else { Ok(pass.lost_entries) }
}

struct Pass<'a> {
    volume: &'a mut Overhaul,
    journal: &'a mut Journal,
    progress: &'a mut dyn FnMut(Progress),
    owned: Claims,
    lost_entries: RangeSet<u64>,
    reserved: u64,
    /// Room has run out, and the rest is left as it is.
    short: bool,
}

/// The file in hand.
struct File {
    subject: Subject,
    doubled: bool,
    length: u64,
    blocks: u64,
}

impl Pass<'_> {
    /// Mends a file, or a file table and all its files. Nothing in it is born after `latest`.
    fn file(&mut self, subject: Subject, old: FileEntry, latest: Commit) -> Result<FileEntry> {
        let doubled = !matches!(subject, Subject::File(ino) if !is_vital(Ino(ino)));
        let mut file = File { subject, doubled, length: old.length, blocks: 0 };
        let root = self.pointer(&mut file, Place::root_of(&old), old.root, latest)?;
        if self.short {
            return Ok(FileEntry { root, ..old });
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

    /// The pointer that takes the place of `old`.
    fn pointer(
        &mut self,
        file: &mut File,
        place: Place,
        old: Pointer,
        latest: Commit,
    ) -> Result<Pointer> {
        if old == Pointer::Hole {
            return Ok(old);
        }
        self.short |= self.volume.free() < PATH_BLOCKS;
        if self.short {
            return Ok(old);
        }
        let is_stray = file.subject == Subject::FileTable && place.first >= TABLE_BLOCKS;
        let new = match old {
            Pointer::Stored(stored) if !is_stray => self.stored(file, place, stored, latest)?,
            Pointer::Reserved
                if place.level == 0 && !file.doubled && self.reserved < self.volume.root.blocks =>
            {
                self.reserved += 1;
                old
            }
            _ => self.lose(file, place),
        };
        if new != Pointer::Hole {
            file.length = file.length.max(place.first + 1);
            file.blocks += u64::from(place.level == 0);
        }
        Ok(new)
    }

    fn lose(&mut self, file: &File, place: Place) -> Pointer {
        let blocks = place.first..place.blocks().end.min(file.length.max(place.first + 1));
        if file.subject == Subject::FileTable {
            self.lost_entries
                .insert(blocks.start * ENTRIES_PER_BLOCK..blocks.end * ENTRIES_PER_BLOCK);
        }
        self.journal.note(file.subject, Action::Lost { bytes: bytes_of(blocks) });
        Pointer::Hole
    }

    fn stored(
        &mut self,
        file: &mut File,
        place: Place,
        old: Stored,
        latest: Commit,
    ) -> Result<Pointer> {
        let copies: Vec<Block> =
            old.addrs().filter_map(|addr| self.own(addr, old.checksum)).collect();
        let Some(block) = copies.first() else { return Ok(self.lose(file, place)) };
        let birth = old.birth.min(latest).max(Commit(1));
        let is_whole = copies.len() == old.addrs().count() && old.copy.is_some() == file.doubled;
        if !is_whole || birth != old.birth {
            self.journal.note(file.subject, Action::Refreshed { block: old.addr.0 });
        }
        let new = match (place.level, file.subject) {
            (1.., _) => self.node(file, place, block, birth)?,
            (0, Subject::FileTable) => self.entries(place.first, block, birth)?,
            (0, _) => block.clone(),
        };
        Ok(if place.level > 0 && new.is_zeros() {
            Pointer::Hole
        } else if is_whole && new == *block {
            Pointer::Stored(Stored { birth, ..old })
        } else {
            Pointer::Stored(self.volume.store(&new, file.doubled, birth)?)
        })
    }

    /// Reads one copy of a block, if it is good and nobody else's.
    fn own(&mut self, addr: Addr, checksum: u64) -> Option<Block> {
        let Overhaul { disk, root, .. } = &*self.volume;
        let block =
            is_allocatable(addr, root.blocks).then(|| disk.read_copy(addr, checksum).ok())??;
        if self.owned.count().is_multiple_of(1024) {
            let total = root.space.used;
            (self.progress)(Progress { done: self.owned.count().min(total), total });
        }
        self.owned.claim(addr).then_some(block)
    }

    fn node(&mut self, file: &mut File, place: Place, old: &Block, birth: Commit) -> Result<Block> {
        let children = (0..FANOUT).map(|slot| Pointer::at(old, slot).unwrap_or(Pointer::Lost));
        if place.level == 1 && !self.short {
            self.read_ahead(children.clone());
        }
        let mut new = old.clone();
        for (slot, child) in (0..).zip(children) {
            let mended = self.pointer(file, place.child(slot), child, birth)?;
            if mended != child {
                mended.put(&mut new, slot);
            }
        }
        Ok(new)
    }

    /// Brings blocks into the cache, with one call for each run of neighbours.
    fn read_ahead(&self, pointers: impl Iterator<Item = Pointer>) {
        let disk = &self.volume.disk;
        let addr = |pointer| match pointer {
            Pointer::Stored(stored) if disk.check_bounds(&stored).is_ok() => Some(stored.addr.0),
            _ => None,
        };
        for run in pointers.filter_map(addr).collect::<Vec<_>>().chunk_by(|a, b| a + 1 == *b) {
            // An error shows again when its block is read alone.
            let _ = disk.below.read(DISK, run[0]..run[0] + run.len() as u64);
        }
    }

    fn entries(&mut self, index: u64, old: &Block, birth: Commit) -> Result<Block> {
        let mut new = old.clone();
        for slot in 0..ENTRIES_PER_BLOCK {
            let ino = index * ENTRIES_PER_BLOCK + slot;
            if let Ok(entry) = FileEntry::at(old, slot) {
                let mended = self.file(Subject::File(ino), entry, birth)?;
                if mended != entry {
                    mended.put(&mut new, slot);
                }
            } else {
                self.lost_entries.insert(ino..ino + 1);
                self.journal.note(Ino(ino), Action::Set { field: Field::EntryBlocks, value: 0 });
                FileEntry::default().put(&mut new, slot);
            }
        }
        Ok(new)
    }
}
