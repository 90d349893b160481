//! Snapshots: file tables of the past, whose blocks are not freed.
//!
//! There are no reference counts. A block belongs to every table from its birth until some commit
//! replaces it, so those that one snapshot alone holds were born after the snapshot before it, and
//! are absent from the table after it. Finding them reads only their own paths in that table.

use std::collections::BTreeSet;
use std::sync::Arc;

use rangemap::RangeSet;
use rustc_hash::FxHashSet;

use super::commit::write_header;
use super::cursor::Cursor;
use super::disk::Disk;
use super::survey::Kept;
use super::walk::{self, Position};
use super::{Change, Tree, View, Writer};
use crate::error::ensure;
use crate::error::refuse_if;
use crate::format::header::Features;
use crate::format::inode::Time;
use crate::format::pointer::{FileEntry, Pointer, Stored};
use crate::format::root::Root;
use crate::format::snapshot::{
    self, LIST_BLOCKS, MAX_ID, MAX_SNAPSHOTS, SLOTS_PER_BLOCK, Sifted, Snapshot,
};
use crate::format::{Addr, Commit, bucket};
use crate::store::{Block, Ino};
use crate::text::escape;
use crate::{Error, Result};

/// The snapshots of a volume, oldest first.
#[derive(Clone, Default)]
pub(crate) struct Snapshots(Arc<Vec<Snapshot>>);

impl std::ops::Deref for Snapshots {
    type Target = [Snapshot];

    fn deref(&self) -> &[Snapshot] {
        &self.0
    }
}

impl Snapshots {
    pub fn read(disk: &Disk, root: &Root) -> Result<Snapshots> {
        let (all, mut bad) = read_list(disk, root)?;
        bad.pop().map_or(Ok(Snapshots(Arc::new(all))), |(_, error)| Err(error))
    }

    /// How many snapshots are older than the one called `name`.
    pub fn rank(&self, name: &[u8]) -> Result<usize> {
        let rank = self.iter().position(|snapshot| snapshot.name == name);
        rank.ok_or_else(|| Snapshots::missing(name))
    }

    pub fn missing(name: &[u8]) -> Error {
        let name = escape(name);
        Error::Unusable(format!(
            "there is no snapshot '{name}'; `stratafs snapshot list` shows them"
        ))
    }

    /// Shows `found` each block that only the snapshot at `rank` holds.
    pub fn own_blocks(
        &self,
        disk: &Disk,
        rank: usize,
        live: FileEntry,
        found: impl FnMut(Stored),
    ) -> Result<()> {
        let next = self.get(rank + 1).map_or(live, |next| next.table);
        dropped_blocks(disk, &self[rank].table, next, self.commit_before(rank), found)
    }

    fn commit_before(&self, rank: usize) -> Commit {
        rank.checked_sub(1).map_or(Commit(0), |before| self[before].commit)
    }
}

/// Shows `found` each block of `table` that was born after `before`, and that a later table lacks.
fn dropped_blocks(
    disk: &Disk,
    table: &FileEntry,
    later: FileEntry,
    before: Commit,
    mut found: impl FnMut(Stored),
) -> Result<()> {
    let mut next_table = Cursor::new(later);
    let mut next_file: Option<(Ino, Cursor)> = None;
    each_block(disk, table, |file, position, block| {
        if block.birth <= before {
            return Ok(false);
        }
        let next = match file {
            None => &mut next_table,
            Some(ino) => {
                next_file.take_if(|last| last.0 != ino);
                &mut next_file.get_or_insert_with(|| (ino, next_table.file(disk, ino))).1
            }
        };
        // What damage hides in the next table may be in use there.
        let is_dropped = readable(disk, block.addr, next.stored_at(disk, position))?
            .is_some_and(|next| next.is_none_or(|next| next.addr != block.addr));
        Ok(is_dropped.then(|| found(block)).is_some())
    })
}

/// The blocks that only one snapshot holds, found with no lock so that it can be deleted.
pub(crate) struct SnapshotSurvey {
    /// The state that it is true of. Until this is dropped, no block of that state is reused.
    view: View,
    rank: usize,
    own: RangeSet<u64>,
}

impl SnapshotSurvey {
    fn take(tree: &Tree, name: &[u8]) -> Result<SnapshotSurvey> {
        let view = tree.view.lock().clone();
        let (rank, mut own) = (view.snapshots.rank(name)?, RangeSet::new());
        view.snapshots
            .own_blocks(&tree.disk, rank, view.table, |block| add(&tree.disk, &mut own, block))?;
        Ok(SnapshotSurvey { view, rank, own })
    }

    /// Makes it true of the present state. Returns about how many blocks that had to look at.
    fn catch_up(&mut self, tree: &Tree) -> Result<u64> {
        let (old, new) = (self.view.clone(), tree.view.lock().clone());
        let snapshot = &old.snapshots[self.rank];
        if !Arc::ptr_eq(&old.snapshots.0, &new.snapshots.0) {
            *self = SnapshotSurvey::take(tree, &snapshot.name)?;
            return Ok(u64::MAX);
        }
        let mut blocks = 0;
        // Only the newest snapshot comes to hold more alone: what the live files have dropped.
        if self.rank + 1 == old.snapshots.len() {
            let before = old.snapshots.commit_before(self.rank);
            dropped_blocks(&tree.disk, &old.table, new.table, before, |block| {
                blocks += 1;
                if block.birth <= snapshot.commit {
                    add(&tree.disk, &mut self.own, block);
                }
            })?;
        }
        self.view = new;
        Ok(blocks)
    }
}

fn add(disk: &Disk, blocks: &mut RangeSet<u64>, block: Stored) {
    if disk.check_bounds(&block).is_ok() {
        block.addrs().for_each(|Addr(addr)| blocks.insert(addr..addr + 1));
    }
}

/// The snapshots that can be used, oldest first, and the slots that cannot.
pub(crate) fn read_list(disk: &Disk, root: &Root) -> Result<Sifted> {
    let length = root.snapshots.length;
    ensure(length <= LIST_BLOCKS, "the list of snapshots is too long")?;
    let blocks = disk.read_all(&walk::pointers(disk, &root.snapshots, 0..length)?)?;
    let slots = (0..).zip(&blocks).flat_map(|(index, block)| snapshot::slots(block, index));
    Ok(snapshot::sift(slots.collect(), root))
}

/// The change to the list's file that makes the blocks with `slots` agree with `all`.
pub(crate) fn list_change(all: &[Snapshot], slots: &[u64]) -> Change {
    let mut change = Change::default();
    for index in slots.iter().map(|slot| slot / SLOTS_PER_BLOCK).collect::<BTreeSet<_>>() {
        let mut block = Block::zeros();
        let within = all.iter().filter(|one| one.slot / SLOTS_PER_BLOCK == index);
        within.for_each(|one| one.put(&mut block));
        change.push_sparse(index, block);
    }
    change
}

/// Passes over damage `near` an address, but not over a device that is away.
fn readable<T>(disk: &Disk, near: Addr, result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error @ Error::Io { .. }) if error.is_outage() || !disk.answers(near) => Err(error),
        _ => Ok(result
            .inspect_err(|error| log::error!("{error}; fsck-stratafs frees the blocks under it"))
            .ok()),
    }
}

/// Shows `visit` the readable blocks of a file table and of its files, parents first, each with its
/// file unless that is the table. It answers whether to go below a block.
fn each_block(
    disk: &Disk,
    table: &FileEntry,
    mut visit: impl FnMut(Option<Ino>, Position, Stored) -> Result<bool>,
) -> Result<()> {
    let (mut seen, mut outcome) = (FxHashSet::default(), Ok(()));
    let mut open = |file: Option<Ino>, position: Position, pointer| {
        let pointer = readable(disk, Addr(0), position.validate(pointer))?;
        let Some(pointer @ Pointer::Stored(block)) = pointer else { return Ok(None) };
        let is_data = file.is_some() && position.level == 0;
        let go_below = visit(file, position, block)? && !is_data && seen.insert(block.addr);
        if go_below { readable(disk, block.addr, disk.read(&pointer)) } else { Ok(None) }
    };
    walk::walk_table(table, |file, position, pointer| {
        outcome.as_ref().ok()?;
        open(file, position, pointer).map_err(|error| outcome = Err(error)).ok()?
    });
    outcome
}

impl Tree {
    pub fn snapshots(&self) -> Snapshots {
        self.view.lock().snapshots.clone()
    }

    /// Prepares to delete a snapshot. What changes meanwhile is looked at again, until that is little.
    pub fn survey_snapshot(&self, name: &[u8]) -> Result<SnapshotSurvey> {
        const ROUNDS: usize = 8;
        const FEW_BLOCKS: u64 = 128;
        let mut survey = SnapshotSurvey::take(self, name)?;
        self.load_bitmaps(survey.own.iter());
        for _ in 0..ROUNDS {
            if survey.catch_up(self)? <= FEW_BLOCKS {
                break;
            }
        }
        Ok(survey)
    }

    /// Makes a tree that was opened read-only show one snapshot as its files.
    pub fn show_snapshot(&mut self, name: &[u8]) -> Result<()> {
        let view = self.view.get_mut();
        view.table = view.snapshots[view.snapshots.rank(name)?].table;
        (view.snapshots, self.logged) = Default::default();
        Ok(())
    }
}

impl Writer<'_> {
    /// Saves the files as they are now. The caller must commit before it changes any.
    pub fn create_snapshot(&mut self, name: &[u8], created: Time) -> Result<()> {
        let mut all = self.tree.snapshots().to_vec();
        let refuse =
            |why: String| Err(Error::Unusable(format!("snapshot '{}': {why}", escape(name))));
        if !bucket::is_valid_name(name) {
            return refuse("a name has 1 to 255 bytes and no '/', and is not '.' or '..'".into());
        } else if all.iter().any(|other| other.name == name) {
            return refuse("it exists already; delete it, or choose another name".into());
        }
        let slots: FxHashSet<u64> = all.iter().map(|other| other.slot).collect();
        let Some(slot) = (0..MAX_SNAPSHOTS).find(|slot| !slots.contains(slot)) else {
            return refuse(format!("a volume has at most {MAX_SNAPSHOTS}; delete one first"));
        };
        let Root { commit, reserved, table, last_snapshot_id, .. } = self.draft.root;
        let taken: FxHashSet<u64> = all.iter().map(|other| other.id).collect();
        let mut ids = (0..MAX_ID).map(|step| (last_snapshot_id % MAX_ID + step) % MAX_ID + 1);
        let Some(id) = ids.find(|id| !taken.contains(id) && !self.draft.retired_ids.contains(id))
        else {
            return refuse(format!("one mount can make at most {MAX_ID}; mount the image again"));
        };
        all.push(Snapshot {
            slot,
            id,
            commit: commit.next(),
            reserved,
            created,
            table,
            name: name.to_vec(),
            is_held: false,
        });
        self.change_snapshots(all, vec![slot], |_, root| {
            root.last_snapshot_id = id;
            Ok(())
        })
    }

    /// Marks a snapshot as held. First the header must keep out the writers that know no holds.
    pub fn hold_snapshot(&mut self, name: &[u8]) -> Result<()> {
        let (old, mut header) = (self.tree.snapshots(), self.draft.header.clone());
        let (rank, mut all) = (old.rank(name)?, old.to_vec());
        refuse_if(!self.tree.writable, libc::EROFS)?;
        if !header.features.requires(Features::OF_ROOT) {
            header.features.safe_to_read |= Features::HOLDS;
        }
        if header != self.draft.header {
            write_header(&self.tree.disk, &header)?;
            self.draft.header = header;
        }
        all[rank].is_held = true;
        self.change_snapshots(all, vec![old[rank].slot], |_, _| Ok(()))
    }

    pub fn delete_snapshot(&mut self, mut survey: SnapshotSurvey) -> Result<()> {
        self.check_sharing_known()?;
        survey.catch_up(self.tree)?;
        let mut all = survey.view.snapshots.to_vec();
        let Snapshot { slot, id, .. } = all.remove(survey.rank);
        self.draft.retired_ids.insert(id..id + 1);
        self.change_snapshots(all, vec![slot], |rewrite, _| {
            survey.own.iter().for_each(|run| rewrite.free_run(run.clone()));
            Ok(())
        })
    }

    /// Makes a snapshot's files the live ones. Later snapshots must go, if there are any.
    pub fn roll_back(&mut self, name: &[u8], delete_later: bool) -> Result<()> {
        let (old, disk) = (self.tree.snapshots(), &self.tree.disk);
        let (kept, later) = old.split_at(old.rank(name)? + 1);
        self.check_sharing_known()?;
        let target = &kept[kept.len() - 1];
        if let (Some(next), false) = (later.first(), delete_later) {
            return Err(Error::Unusable(format!(
                "snapshot '{}' is later than '{}'; delete the later ones first, or give --delete-later",
                escape(&next.name),
                escape(name)
            )));
        }
        let slots = later.iter().map(|one| one.slot).collect();
        self.draft.retired_ids.extend(later.iter().map(|one| one.id..one.id + 1));
        self.change_snapshots(kept.to_vec(), slots, |rewrite, root| {
            let mut born_after = target.commit;
            let dropped = later.iter().map(|one| (one.table, one.commit));
            for (table, commit) in dropped.chain([(root.table, root.commit)]) {
                each_block(disk, &table, |_, _, block| {
                    Ok((block.birth > born_after).then(|| rewrite.free(block)).is_some())
                })?;
                born_after = commit;
            }
            (root.table, rewrite.reserved) = (target.table, target.reserved);
            Ok(())
        })
    }

    fn check_sharing_known(&self) -> Result<()> {
        if self.draft.root.half_repaired {
            let why = "the last repair did not finish; run fsck-stratafs --repair again first";
            return Err(Error::Unusable(why.into()));
        }
        Ok(())
    }

    /// Replaces the list, in which `slots` have changed, in one step with `work`.
    fn change_snapshots(
        &mut self,
        all: Vec<Snapshot>,
        slots: Vec<u64>,
        work: impl FnOnce(&mut super::rewrite::Rewrite<'_>, &mut Root) -> Result<()>,
    ) -> Result<()> {
        let all = Snapshots(Arc::new(all));
        self.rewrite(|rewrite, root| {
            // No snapshot holds the list, and `work` knows what it may free.
            rewrite.kept = Kept::default();
            root.snapshots = rewrite.file(root.snapshots, &list_change(&all, &slots), true)?;
            work(rewrite, root)
        })?;
        self.tree.view.lock().snapshots = all;
        Ok(())
    }
}
