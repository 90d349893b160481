//! Snapshots, and the directory `.snapshots` in which they can be read.
//!
//! That directory is on no disk and in no listing. An inode in a snapshot has the snapshot's id
//! above its number, so it is another file to `pages`, and the rest of this layer reads it as any.

use std::time::SystemTime;

use super::table::Node;
use super::{Attr, DirEntry, Fs, Kind, ROOT};
use crate::format::inode::Inode;
use crate::format::snapshot::Snapshot;
use crate::pages::{SpaceUse, VolumeChange};
use crate::store::{BLOCK_SIZE, Ino};
use crate::{Error, Result};

/// The name in the root directory under which the snapshots lie.
pub const SNAPSHOTS_NAME: &[u8] = b".snapshots";
/// The inode of that directory.
pub const SNAPSHOTS: Ino = Ino(3);

/// One snapshot of a volume.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Any name that a file could have.
    pub name: Vec<u8>,
    /// When it was made.
    pub created: SystemTime,
    /// The commit that made it.
    pub commit: u64,
    /// Whether it has been marked as the base of a fork.
    pub is_held: bool,
}

fn root_of(snapshot: &Snapshot) -> Ino {
    ROOT.in_snapshot(snapshot.id)
}

impl Fs {
    /// Saves the state after every operation that has returned. It costs one commit, once the files
    /// that were deleted before it have been freed.
    pub fn create_snapshot(&self, name: &[u8]) -> Result<()> {
        self.await_deletions();
        self.add_snapshot(name, false)
    }

    pub(super) fn add_snapshot(&self, name: &[u8], is_held: bool) -> Result<()> {
        let change = VolumeChange::CreateSnapshot { name, created: self.now(), is_held };
        self.pages.change_volume(change).map(|()| self.note_snapshots_changed())
    }

    /// Deletes a snapshot, and frees the space that it alone holds.
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<()> {
        self.pages.delete_snapshot(name).map(|()| self.note_snapshots_changed())
    }

    /// Whoever caches the listing of `.snapshots` relies on its time to change after it does.
    pub(super) fn note_snapshots_changed(&self) {
        *self.snapshots_changed.lock() = Some(self.now());
    }

    /// Makes the volume what it was in a snapshot, which stays, and closes it. If there are later
    /// snapshots, this is refused unless `delete_later` is set.
    pub fn roll_back(self, name: &[u8], delete_later: bool) -> Result<()> {
        if let Err(error) = self.check_readable(name) {
            return self.close().and(Err(error));
        }
        self.reaper.stop();
        self.pages.roll_back(name, delete_later)
    }

    /// The live files must not be given up for a volume that cannot even be opened.
    pub(super) fn check_readable(&self, name: &[u8]) -> Result<()> {
        let root = self.pages.info().snapshots.iter().find(|one| one.name == name).map(root_of);
        let Some(Err(error)) = root.map(|root| self.getattr(root)) else { return Ok(()) };
        let name = crate::text::escape(name);
        Err(Error::Unusable(format!("snapshot '{name}' cannot be read: {error}; choose another")))
    }

    /// The snapshots, oldest first.
    pub fn snapshots(&self) -> Vec<SnapshotInfo> {
        let info = |one: &Snapshot| SnapshotInfo {
            name: one.name.clone(),
            created: one.created.into(),
            commit: one.commit.0,
            is_held: one.is_held,
        };
        self.pages.info().snapshots.iter().map(info).collect()
    }

    /// The bytes that deleting a snapshot would free, as of the last commit. This reads the pointers
    /// that changed around it.
    pub fn snapshot_size(&self, name: &[u8]) -> Result<u64> {
        Ok(self.pages.snapshot_blocks(name)? * BLOCK_SIZE as u64)
    }

    pub(super) fn snapshots_attr(&self) -> Result<Attr> {
        let root = self.run(ROOT, SpaceUse::Optional, |op| op.load(ROOT))?;
        let all = self.pages.info().snapshots;
        let newest = all.last().map(|newest| newest.created);
        let changed = self.snapshots_changed.lock().or(newest).unwrap_or(root.btime);
        let inode = Inode {
            uid: root.uid,
            gid: root.gid,
            links: 2 + all.len() as u32,
            ..Inode::new(Kind::Directory, 0o555, ROOT, changed)
        };
        Ok(Node { ino: SNAPSHOTS, inode }.attr())
    }

    pub(super) fn lookup_snapshot(&self, name: &[u8]) -> Result<Attr> {
        let found = self.pages.info().snapshots.iter().find(|one| one.name == name).map(root_of);
        self.getattr(match name {
            b"." => SNAPSHOTS,
            b".." => ROOT,
            _ => found.ok_or(Error::Refused(libc::ENOENT))?,
        })
    }

    /// As `readdir`. The offsets follow the commits, which never change.
    pub(super) fn list_snapshots(&self, offset: u64, each: impl FnMut(DirEntry<'_>) -> bool) {
        let all = self.pages.info().snapshots;
        let snapshots = all.iter().map(|one| (2 + one.commit.0, root_of(one), &one.name[..]));
        let entries = [(1, SNAPSHOTS, &b"."[..]), (2, ROOT, b"..")].into_iter().chain(snapshots);
        let entries =
            entries.map(|(next, ino, name)| DirEntry { next, ino, kind: Kind::Directory, name });
        entries.filter(|entry| entry.next > offset).all(each);
    }
}
