//! The one who changes a volume: applies batches of changes, and publishes them as commits.
//!
//! A publish that fails stays as it is and is tried again before anything else changes, because
//! its root may have reached the disk.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MutexGuard;
use rangemap::RangeSet;

use super::change::{Change, Cost};
use super::commit::publish_root;
use super::retry::RetryBudget;
use super::rewrite::Rewrite;
use super::space::Space;
use super::{Room, Tree};
use crate::error::refuse_if;
use crate::format::Addr;
use crate::format::header::Header;
use crate::format::layout::{MAX_VOLUME_BLOCKS, capacity, log_blocks, volume_blocks};
use crate::format::pointer::{MAX_FILE_BLOCKS, MAX_FILES};
use crate::format::root::Root;
use crate::os::random;
use crate::store::{BLOCK_SIZE, Block};
use crate::text::human_size;
use crate::{Error, Result};

pub(super) struct CommitDraft {
    pub header: Header,
    /// The last commit's root, with the changes made since.
    pub root: Root,
    /// Which of the two slots holds the last durable root.
    pub slot: usize,
    pub space: Space,
    pub changed: bool,
    /// Whether the next root opens an intent log.
    pub logging: bool,
    /// The bitmap blocks of a commit that is sealed, but not known to be durable.
    pub unpublished: Option<Vec<(Addr, Block)>>,
    /// The ids of deleted snapshots, under which the layers above may still have pages and inodes.
    pub retired_ids: RangeSet<u64>,
}

/// The right to change a [`Tree`]. Readers never wait for it.
pub(crate) struct Writer<'a> {
    pub(super) tree: &'a Tree,
    pub(super) draft: MutexGuard<'a, CommitDraft>,
}

impl Writer<'_> {
    /// Makes changes to files, given in order and each once: all of them or, on an error, none.
    pub fn apply(&mut self, changes: &[Change]) -> Result<()> {
        for change in changes {
            refuse_if(change.file.0 >= MAX_FILES, libc::EINVAL)?;
            refuse_if(change.length_after(0) > MAX_FILE_BLOCKS, libc::EFBIG)?;
        }
        self.rewrite(|rewrite, root| {
            root.table = rewrite.table(root.table, changes)?;
            Ok(())
        })
    }

    /// Lets `work` build a new root beside the old one, and takes it if all goes well.
    pub(super) fn rewrite(
        &mut self,
        work: impl FnOnce(&mut Rewrite<'_>, &mut Root) -> Result<()>,
    ) -> Result<()> {
        refuse_if(!self.tree.writable, libc::EROFS)?;
        self.publish()?;
        let CommitDraft { root, space, changed, .. } = &mut *self.draft;
        space.release_deferred(&self.tree.disk);
        let mut new = root.clone();
        let mut rewrite = Rewrite::new(&self.tree.disk, space, root.commit.next(), root.reserved);
        rewrite.kept = self.tree.kept();
        let work = |rewrite: &mut Rewrite<'_>| {
            work(rewrite, &mut new).map(|()| rewrite.dropped_from_frames)
        };
        let (dropped, reserved) = rewrite.run(work)?;
        new.reserved = reserved;
        new.frames.iter_mut().for_each(|it| it.dropped = it.dropped.saturating_add(dropped));
        *changed |= new != *root;
        self.tree.view.lock().table = new.table;
        *root = new;
        if space.uncommitted.is_some() {
            let earlier_readers =
                Arc::downgrade(&std::mem::take(&mut self.tree.view.lock().readers));
            space.recycle(&self.tree.disk, earlier_readers);
        }
        Ok(())
    }

    /// Makes the volume as large as a device of `device_blocks` allows, and the device if need be.
    /// An image that grows as it fills keeps its length. Returns how many free blocks it has gained.
    pub fn grow(&mut self, device_blocks: u64) -> Result<u64> {
        self.publish()?;
        let (disk, draft) = (&self.tree.disk, &mut *self.draft);
        let blocks = volume_blocks(device_blocks);
        if blocks < draft.root.blocks {
            let size = human_size(draft.root.blocks * BLOCK_SIZE as u64);
            return Err(Error::Unusable(format!(
                "it has {size} and cannot shrink in place; use `stratafs compact --size`"
            )));
        } else if blocks > MAX_VOLUME_BLOCKS {
            return Err(Error::Unusable("a volume has at most 2 PiB".into()));
        }
        if draft.root.length.is_none() {
            disk.extend(device_blocks)?;
        }
        let old = capacity(disk.blocks());
        disk.set_blocks(blocks);
        draft.space.bitmap.grow(blocks);
        draft.changed |= draft.root.blocks != blocks;
        draft.root.blocks = blocks;
        Ok(capacity(disk.blocks()) - old)
    }

    /// Moves the log to a run as long as a new volume of this size would get, or to the longest
    /// fraction of that for which there is room. It takes no more than the `spare` blocks, which no
    /// operation has been promised. The caller must commit before anything is logged.
    pub fn lengthen_log(&mut self, spare: u64) -> Result<()> {
        self.publish()?;
        let (disk, CommitDraft { root, space, changed, .. }) = (&self.tree.disk, &mut *self.draft);
        let old = root.log.clone();
        let lengths =
            std::iter::successors(Some(log_blocks(root.blocks)), |length| Some(length / 2));
        for length in lengths.take_while(|&length| length > old.end - old.start) {
            if length <= spare
                && let Some(new) = space.take_whole_run(disk, length)?
            {
                if let Err(error) = space.free_all(disk, &[old].into_iter().collect()) {
                    return space.give_back(disk, new).and(Err(error));
                }
                (root.log, *changed) = (new, true);
                break;
            }
        }
        Ok(())
    }

    /// Makes every applied change durable.
    pub fn commit(&mut self) -> Result<()> {
        self.publish()?;
        if self.draft.changed || !self.tree.log.is_empty() {
            self.seal()?;
            self.publish()?;
        }
        self.tree.disk.check_usable()
    }

    fn seal(&mut self) -> Result<()> {
        let draft = &mut *self.draft;
        if draft.logging {
            self.tree.disk.extend(draft.root.log.end)?;
        }
        draft.root.length = draft.root.length.map(|_| self.tree.disk.extent());
        draft.root.log_nonce = if draft.logging { random()?.max(1) } else { 0 };
        let (bitmap, summary) = draft.space.bitmap.seal(&self.tree.disk)?;
        draft.root.space = summary;
        draft.root.commit = draft.root.commit.next();
        (draft.unpublished, draft.changed) = (Some(bitmap), false);
        Ok(())
    }

    fn publish(&mut self) -> Result<()> {
        let Some(bitmap) = &self.draft.unpublished else { return Ok(()) };
        let (disk, header) = (&self.tree.disk, &self.draft.header);
        disk.write_all(bitmap.clone())?;
        self.draft.slot = publish_root(disk, header, &self.draft.root, self.draft.slot)?;
        self.draft.unpublished = None;
        self.published();
        Ok(())
    }

    fn published(&mut self) {
        let mut view = self.tree.view.lock();
        view.root = self.draft.root.clone().into();
        let earlier_readers = Arc::downgrade(&std::mem::take(&mut view.readers));
        drop(view);
        self.draft.space.committed(earlier_readers);
        self.draft.space.release_deferred(&self.tree.disk);
        let Room { free, deferred, .. } = self.room();
        self.tree
            .log
            .restart(&self.draft.root, (free + deferred).saturating_sub(Cost::TALLER_TABLE));
        self.tree.disk.retry_budget.iter().for_each(RetryBudget::renew);
        self.tree.commits.fetch_add(1, Relaxed);
    }

    /// Waits for the reads that keep committed frees from being reused.
    pub fn reclaim(&mut self) {
        self.draft.space.earlier_reads().wait();
        self.release_deferred();
    }

    /// Makes usable the committed frees that no read can notice any more.
    pub fn release_deferred(&mut self) {
        self.draft.space.release_deferred(&self.tree.disk);
    }

    pub fn room(&self) -> Room {
        let CommitDraft { root, space, .. } = &*self.draft;
        Room {
            free: space.free(&self.tree.disk).saturating_sub(root.reserved),
            deferred: space.deferred_blocks,
            volume: self.tree.disk.blocks(),
        }
    }

    /// Gives about `most` free blocks back to the host. Returns whether that was the last of them.
    pub fn discard(&mut self, most: u64) -> bool {
        let disk = &self.tree.disk;
        self.draft.space.release_deferred(disk);
        disk.check_usable().is_err() || self.draft.space.discard(disk, most)
    }
}
