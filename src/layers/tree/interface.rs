//! All that `pages` may ask of `tree`. It is wider than a `BlockStore`, which has no atomic batch,
//! no holes to ask about, no log and no free space.
//!
//! Any thread may use the [`FileStore`], and none of its reads waits for the one [`FileWriter`].

use std::ops::Range;
use std::sync::Arc;

pub(crate) use super::Room;
pub(crate) use super::change::{Backing, Change, Cost};
pub(crate) use super::lease::Lease;
use super::snapshots::SnapshotSurvey;
use super::space::EarlierReads;
pub(crate) use super::survey::Survey;
pub(crate) use super::walk::overlap;
use super::{Snapshots, Tree, View, Writer, walk};
use crate::Result;
use crate::format::header::Header;
use crate::format::inode::Time;
use crate::format::log::Patch;
use crate::format::pointer::{FileEntry, Pointer};
use crate::format::root::Root;
use crate::store::{Block, BlockStore, Ino, Stats};

pub(crate) struct FileStore(pub(super) Tree);

pub(crate) struct FileWriter<'a>(Writer<'a>);

pub(crate) struct VolumeInfo<'a> {
    pub header: &'a Header,
    /// That of the last commit.
    pub root: Arc<Root>,
    /// Its checksum stands for all the live files.
    pub table: FileEntry,
    pub snapshots: Snapshots,
}

/// A change to the volume as a whole. It must be committed before any file changes.
pub(crate) enum VolumeChange<'a> {
    CreateSnapshot { name: &'a [u8], created: Time, is_held: bool },
    Hold { name: &'a [u8] },
    DeleteSnapshot(SnapshotSurvey),
    RollBack { name: &'a [u8], delete_later: bool },
    Grow { blocks: u64, lengthens_log: bool },
    Logging(bool),
}

impl From<Tree> for FileStore {
    fn from(tree: Tree) -> FileStore {
        FileStore(tree)
    }
}

impl FileStore {
    /// Verified blocks, as the last batch left them. A hole reads as zeros.
    pub fn read(&self, file: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        self.0.read(file, run)
    }

    /// Whether the device is slow enough for [`FileStore::prefetch`] to pay.
    pub fn is_slow(&self) -> bool {
        self.0.disk.is_slow()
    }

    pub fn is_encrypted(&self) -> bool {
        self.0.is_encrypted()
    }

    /// Has runs of files fetched together, for reads to come. The files are all live, or all in one
    /// snapshot. It waits for their pointer blocks, and not for their data. It ends at the first error
    /// that is not damage.
    pub fn prefetch(&self, wanted: &[(Ino, Range<u64>)]) -> Result<()> {
        self.0.prefetch(wanted)
    }

    /// The parts of `run` that are not holes, in order. It reads every pointer block that a change
    /// to `run` would rewrite, those past the file's end too.
    pub fn extents(&self, file: Ino, run: Range<u64>) -> Result<Vec<(Range<u64>, Backing)>> {
        let mut extents: Vec<(Range<u64>, Backing)> = Vec::new();
        self.0.with_file(file, |file| {
            walk::walk(&self.0.disk, file, &run, &mut |position, pointer| {
                let backing = match pointer? {
                    Pointer::Stored(_) if position.level > 0 => return Ok(true),
                    _ if position.first.max(run.start) >= file.length => return Ok(false),
                    Pointer::Stored(_) => Backing::Data,
                    Pointer::Reserved => Backing::Preallocated,
                    lost => return self.0.disk.read(&lost).map(|_| false),
                };
                match extents.last_mut() {
                    Some((last, kind)) if last.end == position.first && *kind == backing => {
                        last.end += 1
                    }
                    _ => extents.push((position.blocks(), backing)),
                }
                Ok(true)
            })
        })?;
        Ok(extents)
    }

    /// Reads what making `runs` holes will drop, for a [`Change`] to carry.
    pub fn survey(&self, file: Ino, runs: &[Range<u64>]) -> Survey {
        self.0.survey(file, runs)
    }

    /// A bounded part of a file from block `from` on, or no runs if all that is left is so small.
    pub fn next_slice(&self, file: Ino, from: u64) -> Vec<Range<u64>> {
        self.0.next_slice(file, from)
    }

    /// Finds what deleting a snapshot will free.
    pub fn survey_snapshot(&self, name: &[u8]) -> Result<SnapshotSurvey> {
        self.0.survey_snapshot(name)
    }

    /// Queues a record whose replay allocates at most `cost` blocks, if the log can take it. No
    /// commit may run from here until [`FileStore::flush_log`] has returned.
    pub fn append_to_log(&self, patches: &[Patch], cost: u64) -> bool {
        self.0.log.append(&self.0.disk, patches, cost)
    }

    /// Makes the queued records durable. If it says no, only a commit can.
    pub fn flush_log(&self) -> bool {
        self.0.log.flush(&self.0.disk) && self.0.disk.check_usable().is_ok()
    }

    pub fn writer(&self) -> FileWriter<'_> {
        FileWriter(self.0.writer())
    }

    pub fn is_writable(&self) -> bool {
        self.0.is_writable()
    }

    pub fn info(&self) -> VolumeInfo<'_> {
        let View { root, table, snapshots, .. } = self.0.view.lock().clone();
        VolumeInfo { header: &self.0.header, root, table, snapshots }
    }

    /// Keeps the last commit readable, until the volume is closed or its space is needed.
    pub fn lease(&self) -> Arc<Lease> {
        self.0.lease()
    }

    /// The blocks that deleting a snapshot would free.
    pub fn snapshot_blocks(&self, name: &[u8]) -> Result<u64> {
        let view = self.0.view.lock().clone();
        let mut blocks = 0;
        let rank = view.snapshots.rank(name)?;
        view.snapshots.own_blocks(&self.0.disk, rank, view.table, |block| {
            blocks += block.addrs().filter(|&addr| self.0.disk.is_own(addr)).count() as u64
        })?;
        Ok(blocks)
    }

    pub fn add_stats(&self, stats: &mut Stats) {
        self.0.add_stats(stats);
    }

    /// The last step in making a volume.
    pub fn write_header(&self) -> Result<()> {
        self.0.write_header()
    }

    /// Commits, and ends the use of every layer below.
    pub fn release(&self) -> Result<()> {
        self.0.release()
    }
}

impl FileWriter<'_> {
    /// Changes files, given in order and each once: all of them or, on an error, none.
    pub fn apply(&mut self, changes: &[Change]) -> Result<()> {
        self.0.apply(changes)
    }

    pub fn change_volume(&mut self, change: VolumeChange<'_>) -> Result<()> {
        match change {
            VolumeChange::CreateSnapshot { name, created, is_held } => {
                self.0.create_snapshot(name, created)?;
                if is_held { self.0.hold_snapshot(name) } else { Ok(()) }
            }
            VolumeChange::Hold { name } => self.0.hold_snapshot(name),
            VolumeChange::DeleteSnapshot(survey) => self.0.delete_snapshot(survey),
            VolumeChange::RollBack { name, delete_later } => self.0.roll_back(name, delete_later),
            VolumeChange::Grow { blocks, lengthens_log } => {
                let gained = self.0.grow(blocks)?;
                // A short log serves too, and the growth must be committed whatever happens here.
                if lengthens_log && let Err(error) = self.0.lengthen_log(gained) {
                    log::warn!("the intent log keeps its size: {error}");
                }
                Ok(())
            }
            // Whether commits open an intent log from now on. The next one ends the old log.
            VolumeChange::Logging(logging) => {
                self.0.draft.logging = logging;
                self.0.draft.changed |= logging || self.0.draft.root.log_nonce != 0;
                Ok(())
            }
        }
    }

    /// Makes every change so far durable. Returns about how many free blocks await a discard.
    pub fn commit(&mut self) -> Result<u64> {
        self.0.commit().map(|()| self.0.draft.space.discard_debt())
    }

    /// Says, right after a commit, that the next is far off, or else that it is about to come.
    /// Between the two, blocks that are written and freed again can be reused.
    pub fn hold_commits(&mut self, held: bool) {
        self.0.draft.space.uncommitted = held.then(Default::default);
    }

    /// Gives the host back what was written while commits were held. No commit may follow.
    pub fn discard_uncommitted(&mut self) -> Result<()> {
        self.0.draft.space.discard_uncommitted(&self.0.tree.disk)
    }

    pub fn room(&self) -> Room {
        self.0.room()
    }

    /// The reads that defer what the commits so far have freed. Wait for them with no lock held.
    /// Leases could last for ever, so they are revoked.
    pub fn earlier_reads(&self) -> EarlierReads {
        self.0.tree.leases.revoke();
        self.0.draft.space.earlier_reads()
    }

    /// Lets the deferred frees whose reads have ended be allocated.
    pub fn release_deferred(&mut self) {
        self.0.release_deferred();
    }

    /// Gives about `most` free blocks back to the host. Returns whether that was the last of them.
    pub fn discard(&mut self, most: u64) -> bool {
        self.0.discard(most)
    }
}
