//! Changes to the volume as a whole. Each is one commit, and comes after every transaction that
//! has returned.

use std::sync::atomic::Ordering::Relaxed;

use super::Pages;
use super::admit::LAST_RESERVE;
use crate::Result;
use crate::error::refuse_if;
use crate::layers::tree::interface::{VolumeChange, VolumeInfo};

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
}
