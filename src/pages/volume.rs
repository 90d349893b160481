//! Changes to the volume as a whole. Each is one commit, and comes after every transaction that
//! has returned.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use super::Pages;
use super::admit::LAST_RESERVE;
use crate::error::refuse_if;
use crate::format::inode::INODE_TABLE;
use crate::format::snapshot::Snapshot;
use crate::layers::tree::interface::{VolumeChange, VolumeInfo};
use crate::store::Ino;
use crate::{Error, Result};

impl Pages {
    pub fn change_volume(&self, change: VolumeChange<'_>) -> Result<()> {
        self.prepare_and_change(|| Ok(change))
    }

    /// Deletes a snapshot. Other commits go on while its blocks are found.
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<()> {
        self.prepare_and_change(|| {
            // What `tree` does not have yet would have to be looked at in the commit. A failure
            // shows again there.
            let _ = self.shared.write_back_holes();
            self.shared.tree.survey_snapshot(name).map(VolumeChange::DeleteSnapshot)
        })
    }

    fn prepare_and_change<'a>(
        &self,
        prepare: impl FnOnce() -> Result<VolumeChange<'a>>,
    ) -> Result<()> {
        let _alone = self.shared.volume.lock();
        refuse_if(!self.is_writable() || self.is_paused(), libc::EROFS)?;
        let change = prepare()?;
        // A pause may have begun meanwhile.
        refuse_if(self.is_paused(), libc::EROFS)?;
        self.shared.commit_with(|writer| {
            // Deleting a new snapshot again must always be possible.
            let is_snapshot = matches!(change, VolumeChange::CreateSnapshot { .. });
            refuse_if(is_snapshot && writer.room().free < 2 * LAST_RESERVE, libc::ENOSPC)?;
            writer.change_volume(change)
        })
    }

    pub(super) fn is_paused(&self) -> bool {
        self.shared.is_paused.load(Relaxed)
    }

    pub fn set_paused(&self, paused: bool) {
        self.shared.is_paused.store(paused, Relaxed);
    }

    /// Commits. During a pause it also ends the log and returns freed blocks to the host, as a close
    /// would. After one it starts a new log.
    pub fn settle(&self) -> Result<()> {
        self.commit_with_logging(!self.is_paused())?;
        if !self.is_writable() || !self.is_paused() {
            return Ok(());
        }
        self.shared.release_deferred()?;
        self.shared.as_writer(|writer, _| {
            writer.discard(u64::MAX);
            Ok(())
        })
    }

    pub fn info(&self) -> VolumeInfo<'_> {
        self.shared.tree.info()
    }

    /// The blocks that deleting a snapshot would free, as of the last write-back.
    pub fn snapshot_blocks(&self, name: &[u8]) -> Result<u64> {
        self.shared.tree.snapshot_blocks(name)
    }

    /// Ends the use of the cache, whose pages this makes wrong.
    pub fn roll_back(&self, name: &[u8], delete_later: bool) -> Result<()> {
        self.stop_threads();
        let rolled_back = self.change_volume(VolumeChange::RollBack { name, delete_later });
        rolled_back.and(self.close())
    }

    /// Hands every change to `tree`, where it can be compared with the snapshot that this returns.
    /// No transaction may change anything from here until [`Pages::roll_back_live`] has returned.
    pub fn prepare_rollback(&self, name: &[u8]) -> Result<Snapshot> {
        refuse_if(!self.is_writable() || self.is_paused(), libc::EROFS)?;
        let all = self.info().snapshots;
        let snapshot = all[all.rank(name)?].clone();
        self.shared.write_back(0).map(|()| snapshot)
    }

    pub fn files_changed_since(&self, snapshot: &Snapshot) -> Result<BTreeSet<Ino>> {
        self.shared.tree.files_changed_since(snapshot)
    }

    pub fn has_blocks_of(&self, snapshot: &Snapshot, file: Ino) -> Result<bool> {
        self.shared.tree.has_blocks_of(snapshot, file)
    }

    pub fn blocks_changed_since(&self, snapshot: &Snapshot, file: Ino) -> Result<Vec<u64>> {
        self.shared.tree.blocks_changed_since(snapshot, file)
    }

    /// Rolls back, and drops the pages of the files that have `changed`, or of all. On an error the
    /// files are as they were. If only the commit fails, they are not, and that failure is returned.
    pub fn roll_back_live(
        &self,
        name: &[u8],
        delete_later: bool,
        changed: Option<&BTreeSet<Ino>>,
    ) -> Result<Option<Error>> {
        let _alone = self.shared.volume.lock();
        let mut has_happened = false;
        let committed = self.shared.commit_with(|writer| {
            writer.change_volume(VolumeChange::RollBack { name, delete_later })?;
            has_happened = true;
            let mut state = self.shared.state.lock();
            let files: Vec<Ino> = match changed {
                Some(changed) => changed.iter().copied().chain([INODE_TABLE]).collect(),
                None => state.files.keys().copied().collect(),
            };
            state.start_over(files);
            Ok(())
        });
        if has_happened { Ok(committed.err()) } else { committed.map(|()| None) }
    }
}
