//! Rolls back a filesystem that stays open, and tells its user what it has cached that is now wrong.
//!
//! The cost follows the change. Only the inodes that differ and are in use are compared, and of a
//! directory only the blocks that differ. What damage hides counts as changed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::table::Node;
use super::{Atime, Fs, Kind, ROOT, TimeFrom};
use crate::error::ensure;
use crate::format::bucket::Bucket;
use crate::format::inode::{FIRST_INO, ORPHANS};
use crate::format::snapshot::Snapshot;
use crate::pages::SpaceUse;
use crate::store::Ino;
use crate::{Error, Result};

/// What the user of a filesystem has cached, beyond what its lookup counts tell.
#[derive(Default)]
pub(crate) struct Cached {
    /// It takes no new size, mtime or ctime for a regular file. One that changes must be given up.
    pub keeps_sizes: bool,
    /// The files of which it may have bytes that we lack.
    pub doubted: BTreeSet<Ino>,
}

/// What a rollback does to an inode that is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    /// Only its attributes may have changed.
    Attributes,
    /// Its contents may have too.
    Contents { is_resized: bool },
    /// Its number no longer means what it did, and its lookups no longer count. There were so many
    /// of them, or `u64::MAX` if that is not known.
    Lost { lookups: u64 },
}

/// What a rollback has changed of the inodes that are in use.
#[derive(Debug, Default)]
pub(crate) struct Outdated {
    pub inodes: BTreeMap<Ino, Fate>,
    /// The names that have come, gone or got another inode, each with its directory.
    pub names: Vec<(Ino, Vec<u8>)>,
    /// The directories that live on under another name.
    pub moved: BTreeSet<Ino>,
    /// Why the commit is not durable yet. The files are the snapshot's all the same.
    pub failure: Option<Error>,
}

type Entries = BTreeMap<Vec<u8>, (Ino, Kind)>;

/// Passes over what cannot be read, but not over a device that is away.
fn readable<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_outage() => Err(error),
        result => Ok(result.ok()),
    }
}

impl Fs {
    /// As [`Fs::roll_back`], but it stays open. On an error, nothing has changed.
    pub(crate) fn roll_back_live(
        &mut self,
        name: &[u8],
        delete_later: bool,
        cached: &Cached,
    ) -> Result<Outdated> {
        self.check_readable(name)?;
        let outdated = self.reaper.unless_replaced(|| {
            let snapshot = self.pages.prepare_rollback(name)?;
            let changed = readable(self.pages.files_changed_since(&snapshot))?;
            let mut outdated = self.compare(&snapshot, changed.as_ref(), cached)?;
            outdated.failure = self.pages.roll_back_live(name, delete_later, changed.as_ref())?;
            Ok(outdated)
        })?;
        let lost = outdated.inodes.iter().filter(|(_, fate)| matches!(fate, Fate::Lost { .. }));
        self.lookups.start_over(lost.map(|(ino, _)| *ino));
        self.note_snapshots_changed();
        self.free_all_orphans(self.deadline(Duration::ZERO));
        Ok(outdated)
    }

    fn compare(
        &self,
        snapshot: &Snapshot,
        changed: Option<&BTreeSet<Ino>>,
        cached: &Cached,
    ) -> Result<Outdated> {
        let (mut outdated, mut directories) = (Outdated::default(), Vec::new());
        for ino in self.suspects(snapshot, changed, cached)? {
            let load = |ino| {
                readable(self.transact(SpaceUse::Optional, TimeFrom::Clock, |op| op.load(ino)))
            };
            let (live, saved) = (load(ino)?, load(ino.in_snapshot(snapshot.id))?);
            let fate = match (&live, &saved) {
                _ if ino == ROOT => Some(Fate::Contents { is_resized: false }),
                (Some(live), Some(saved)) => self.fate(snapshot, live, saved, cached)?,
                _ => None,
            };
            if ino == ROOT || live.as_ref().is_some_and(|live| live.kind == Kind::Directory) {
                directories.push((ino, live.as_ref().map(|live| live.parent), fate.is_some()));
                let parents = live.zip(saved).map(|(live, saved)| (live.parent, saved.parent));
                let is_moved = parents.is_some_and(|(live, saved)| live != saved.in_snapshot(0));
                outdated.moved.extend((is_moved && ino != ROOT).then_some(ino));
            }
            let lost = || Fate::Lost { lookups: self.lookups.count(ino) };
            outdated.inodes.insert(ino, fate.unwrap_or_else(lost));
        }
        let Outdated { inodes, names, moved, .. } = &mut outdated;
        let is_lost = |ino: &Ino| matches!(inodes.get(ino), Some(Fate::Lost { .. }));
        for (dir, parent, lives_on) in directories {
            // Its parent has the same number in the snapshot, but is another directory there.
            moved.extend((dir != ROOT && parent.as_ref().is_some_and(is_lost)).then_some(dir));
            let blocks = readable(self.pages.blocks_changed_since(snapshot, dir))?;
            let entries = |dir| self.entries(dir, blocks.as_deref());
            let live = entries(dir)?;
            let saved =
                if lives_on { entries(dir.in_snapshot(snapshot.id))? } else { Entries::new() };
            for name in live.keys().chain(saved.keys().filter(|name| !live.contains_key(*name))) {
                let (old, new) = (live.get(name), saved.get(name));
                if old != new || old.is_some_and(|(ino, _)| is_lost(ino)) {
                    names.push((dir, name.clone()));
                    moved.extend(new.filter(|new| new.1 == Kind::Directory).map(|new| new.0));
                }
            }
        }
        moved.retain(|dir| !is_lost(dir) && self.lookups.may_be_in_use(*dir));
        Ok(outdated)
    }

    /// The inodes in use that may change. The snapshot's orphans do, as they are about to be freed.
    fn suspects(
        &self,
        snapshot: &Snapshot,
        changed: Option<&BTreeSet<Ino>>,
        cached: &Cached,
    ) -> Result<BTreeSet<Ino>> {
        let mut suspects = match changed {
            Some(changed) => changed.clone(),
            None => self.inodes_in_use()?,
        };
        let orphans = self.entries(ORPHANS.in_snapshot(snapshot.id), None)?;
        suspects.extend(orphans.values().map(|(ino, _)| ino).chain(&cached.doubted));
        let is_live = |ino: Ino| ino.0 >= FIRST_INO && ino.snapshot_id() == 0;
        suspects.retain(|&ino| ino == ROOT || (is_live(ino) && self.lookups.may_be_in_use(ino)));
        Ok(suspects)
    }

    /// The root, and every inode that has a lookup count.
    pub(crate) fn inodes_in_use(&self) -> Result<BTreeSet<Ino>> {
        let why = "too many files are in use to roll it back here; unmount it, and name its image";
        let counted = self.lookups.all().ok_or_else(|| Error::Unusable(why.into()))?;
        Ok(counted.into_iter().chain([ROOT]).collect())
    }

    /// What becomes of `live`, unless it is lost.
    fn fate(
        &self,
        snapshot: &Snapshot,
        live: &Node,
        saved: &Node,
        cached: &Cached,
    ) -> Result<Option<Fate>> {
        // Generations start again from the snapshot's count, so the time of birth counts too.
        let identity = |node: &Node| (node.kind, node.generation, node.btime);
        // A kernel never again lets a directory that it has removed have entries.
        let was_removed = live.kind == Kind::Directory && live.links == 0;
        if identity(live) != identity(saved) || saved.links == 0 || was_removed {
            return Ok(None);
        } else if live.kind != Kind::File {
            return Ok(Some(Fate::Contents { is_resized: false }));
        }
        let is_resized = live.size != saved.size;
        let has_same_bytes = !is_resized
            && live.inline_data == saved.inline_data
            && !cached.doubted.contains(&live.ino)
            && readable(self.pages.has_blocks_of(snapshot, live.ino))? == Some(true);
        let has_same_times = (live.mtime, live.ctime) == (saved.mtime, saved.ctime);
        let fate = if has_same_bytes { Fate::Attributes } else { Fate::Contents { is_resized } };
        Ok((!cached.keeps_sizes || (has_same_bytes && has_same_times)).then_some(fate))
    }

    /// The readable entries in some `blocks` of a directory, or in all, with live inodes' numbers.
    fn entries(&self, dir: Ino, blocks: Option<&[u64]>) -> Result<Entries> {
        let mut entries = Entries::new();
        let Some(blocks) = blocks else {
            readable(self.list(dir, super::names::DOTS, Atime::Never, |entry| {
                entries.insert(entry.name.into(), (entry.ino.in_snapshot(0), entry.kind));
                true
            }))?;
            return Ok(entries);
        };
        for &index in blocks {
            let bucket = self.pages.read(|txn| Bucket::decode(index, txn.page(dir, index)?));
            let Some(bucket) = readable(bucket)?.flatten() else { continue };
            for entry in bucket.entries(bucket.positions()).map_while(Result::ok) {
                entries.insert(entry.name.into(), (entry.ino, entry.kind));
            }
        }
        Ok(entries)
    }

    /// The names that lead from the root to a directory. It searches each directory on the way.
    pub(crate) fn names_to(&self, mut dir: Ino) -> Result<Vec<Vec<u8>>> {
        let (mut names, mut seen) = (Vec::new(), BTreeSet::new());
        while dir != ROOT {
            ensure(seen.insert(dir), "a directory lies within itself")?;
            let (parent, mut name) = (self.lookup(dir, b"..")?.ino, None);
            self.list(parent, super::names::DOTS, Atime::Never, |entry| {
                name = (entry.ino == dir).then(|| entry.name.to_vec());
                name.is_none()
            })?;
            names.push(name.ok_or(Error::Refused(libc::ENOENT))?);
            dir = parent;
        }
        names.reverse();
        Ok(names)
    }
}
