//! Makes one file durable through the intent log, and replays that log after a crash.
//!
//! A logged page stays dirty, for the next commit. It only loses its `Unlogged` tag.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::plan::{Mark, SpaceUse};
use super::radix::Tag;
use super::state::PageState;
use super::txn::SECTOR_SIZE;
use super::{Pages, SharedPages};
use crate::format::log::{MAX_RECORD_BLOCKS, Patch};
use crate::layers::tree::interface::{Backing, Cost, VolumeChange};
use crate::store::{BLOCK_SIZE, Ino};
use crate::{Error, Result};

/// With more pages than this, a commit is cheaper than writing them twice.
const MAX_LOGGED_PAGES: usize = MAX_RECORD_BLOCKS as usize / 2;

impl Pages {
    /// Makes a file durable. The bytes `record` of the file `table` describe it, and are logged
    /// with its pages. They must lie within one page.
    pub fn sync(&self, file: Ino, data_only: bool, table: Ino, record: Range<u64>) -> Result<()> {
        let shared = &*self.shared;
        if !shared.tree.is_writable() {
            return Ok(());
        }
        let (epoch, is_loggable) = shared.state.read().epoch_of(file);
        if !is_loggable {
            return shared.commit_through(epoch);
        }
        let index = record.start / BLOCK_SIZE as u64;
        let offset = (record.start % BLOCK_SIZE as u64) as usize;
        // A page that was cut is clean but not yet durable, so this waits for a publish in flight.
        let no_cut = shared.epoch.read();
        let (mut state, bytes, _) = shared.resolve(SpaceUse::Optional, &mut |txn| {
            Ok(txn.page(table, index)?[offset..][..(record.end - record.start) as usize].to_vec())
        })?;
        let record = Patch { file: table, index, offset, bytes };
        let outcome = shared.log_file(&mut state, file, data_only, record);
        drop(state);
        // With nothing to add, the file's last record may still be in flight for another caller.
        if outcome != LogOutcome::NeedsCommit && shared.tree.flush_log() {
            shared.logged_syncs.fetch_add(u64::from(outcome == LogOutcome::Logged), Relaxed);
            return Ok(());
        }
        drop(no_cut);
        shared.commit_through(epoch)
    }

    /// Lays the log's changes over the last commit. On a writable volume it then commits them, and
    /// starts a new log if `logging` is wanted.
    pub fn recover(&self, logged: &[Patch], logging: bool) -> Result<()> {
        for Patch { file, index, offset, bytes } in logged {
            let replayed = self.transact(SpaceUse::Replay, |txn| {
                txn.patch(*file, *index, *offset, bytes, Backing::Data)
            });
            match replayed {
                // Whoever spoiled that block could put it back, and it would pass for the synced one.
                Err(error) if self.shared.tree.is_encrypted() => {
                    return Err(Error::Unusable(format!(
                        "cannot replay the intent log: {error}; run fsck-stratafs --repair on a copy"
                    )));
                }
                // The rest of that block is unreadable, with or without these bytes.
                Err(error @ Error::Damaged(_)) => log::error!("inode {file}: {error}"),
                // A commit would drop these bytes for good, and the fault may pass.
                Err(error) if self.is_writable() => {
                    return Err(Error::Unusable(format!(
                        "cannot replay the intent log: {error}; use it read-only, or copy it to a sound disk"
                    )));
                }
                Err(error) => log::error!("inode {file}: {error}"),
                Ok(()) => {}
            }
        }
        self.commit_with_logging(logging)
    }

    /// Whether the files differ from `tree`'s by the log's changes, which it cannot be given.
    pub fn keeps_log_in_memory(&self) -> bool {
        !self.is_writable() && self.shared.state.read().changed.is_some()
    }

    pub(super) fn commit_with_logging(&self, logging: bool) -> Result<()> {
        if !self.is_writable() {
            return Ok(());
        }
        self.shared.commit_with(|writer| writer.change_volume(VolumeChange::Logging(logging)))
    }
}

impl PageState {
    /// The epoch whose commit makes a file durable, and whether the log might do that instead.
    fn epoch_of(&self, file: Ino) -> (u64, bool) {
        match self.marks.get(&file) {
            None if self.publishing => (self.cuts, false),
            mark => (self.cuts + 1, mark != Some(&Mark::Structure)),
        }
    }
}

#[derive(PartialEq, Eq)]
enum LogOutcome {
    Unchanged,
    Logged,
    NeedsCommit,
}

impl SharedPages {
    fn log_file(
        &self,
        state: &mut PageState,
        ino: Ino,
        data_only: bool,
        record: Patch,
    ) -> LogOutcome {
        if state.publishing || state.trouble.is_some() || state.torn {
            return LogOutcome::NeedsCommit;
        }
        match state.marks.get(&ino) {
            Some(Mark::Structure) => return LogOutcome::NeedsCommit,
            Some(Mark::Times) if data_only => return LogOutcome::Unchanged,
            None => return LogOutcome::Unchanged,
            Some(_) => {}
        }
        let pages = state.files.get(&ino).map(|file| &file.pages);
        let unlogged = pages.into_iter().flat_map(|pages| pages.tagged(0, Tag::Unlogged));
        let indexes: Vec<u64> = unlogged.take(MAX_LOGGED_PAGES + 1).collect();
        if indexes.len() > MAX_LOGGED_PAGES {
            return LogOutcome::NeedsCommit;
        }
        let cost = replay_cost(ino, indexes.len() as u64) + replay_cost(record.file, 1);
        let mut patches = vec![record];
        for (index, page) in indexes.iter().filter_map(|&index| Some((index, pages?.get(index)?))) {
            patches.extend(dirty_runs(page.sectors).map(|run| Patch {
                file: ino,
                index,
                offset: run.start,
                bytes: page.block[run].to_vec(),
            }));
        }
        if !self.tree.append_to_log(&patches, cost) {
            return LogOutcome::NeedsCommit;
        }
        if let Some(file) = state.files.get_mut(&ino) {
            for index in indexes {
                file.pages.retag(index, &[Tag::Dirty], |page| page.sectors = 0);
            }
        }
        if data_only {
            state.marks.insert(ino, Mark::Times);
        } else {
            state.marks.remove(&ino);
        }
        LogOutcome::Logged
    }
}

/// The most that replaying `pages` scattered pages of a file allocates.
fn replay_cost(file: Ino, pages: u64) -> u64 {
    let costs = Cost::of(file);
    costs.file() + pages * (costs.path() + costs.block())
}

/// The runs of bytes that some sector bits stand for.
fn dirty_runs(sectors: u8) -> impl Iterator<Item = Range<usize>> {
    let mut rest = u32::from(sectors);
    std::iter::from_fn(move || {
        let first = (rest != 0).then(|| rest.trailing_zeros())?;
        let end = first + (rest >> first).trailing_ones();
        rest = rest >> end << end;
        Some(first as usize * SECTOR_SIZE..end as usize * SECTOR_SIZE)
    })
}
