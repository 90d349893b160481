//! Hands changes to `tree`: some of them to free memory, or a whole epoch as a commit.
//!
//! One batch is on its way down at a time. A batch that fails is kept, and goes first next time.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use super::SharedPages;
use super::admit::{LAST_RESERVE, reservation_for_page};
use super::limits::IDLE;
use super::plan::Mark;
use super::radix::Tag;
use super::state::{PageState, Reservation, Trouble};
use crate::error::refuse_if;
use crate::layers::tree::interface::{Backing, Change, Cost, FileWriter, Room};
use crate::store::Ino;
use crate::{Error, Result};

/// The most pages in a batch that is not a commit.
const BATCH_PAGES: u64 = 1024;
/// With this many blocks to discard, the flusher does not wait for the mount to go idle.
const DISCARD_DEBT: u64 = 16_384;

/// Changes that have left the open epoch and are not in `tree` yet.
#[derive(Default)]
pub(super) struct WriteBatch {
    changes: Vec<Change>,
    reservation: Reservation,
}

impl PageState {
    /// Takes about `most` pages, from the files that have been dirty longest.
    fn take_batch(&mut self, most: u64) -> WriteBatch {
        self.torn = true;
        let mut batch = WriteBatch::default();
        while self.writing.max(batch.changes.len() as u64) < most
            && let Some(&ino) = self.dirty_files.front()
        {
            self.take_file(ino, most - self.writing, &mut batch);
        }
        self.frees_pending &= !self.dirty_files.is_empty();
        self.torn = false;
        batch
    }

    /// Takes the files that have new holes, and no others.
    fn take_files_with_holes(&mut self) -> WriteBatch {
        self.torn = true;
        let has_holes = |ino: &Ino| {
            let pending = self.files.get(ino).and_then(|file| file.pending.as_ref());
            pending.is_some_and(|it| it.zeroed.iter().any(|run| *run.1 == Backing::Hole))
        };
        let others: VecDeque<Ino>;
        (self.dirty_files, others) = self.dirty_files.iter().copied().partition(has_holes);
        let batch = self.take_batch(u64::MAX);
        self.dirty_files = others;
        batch
    }

    fn take_file(&mut self, ino: Ino, most: u64, batch: &mut WriteBatch) {
        let file = self.files.entry(ino).or_default();
        let mut pending = file.pending.take().unwrap_or_default();
        let zeroed = std::mem::take(&mut pending.zeroed);
        let survey = std::mem::take(&mut pending.survey);
        let mut change = Change { file: ino, survey, ..Change::default() };
        change.zeroed = zeroed.iter().map(|(run, backing)| (run.clone(), *backing)).collect();
        file.writing = Some(Box::new(zeroed));
        batch.reservation.growth += std::mem::take(&mut pending.preallocated);

        let mut unlogged = false;
        while (change.blocks.len() as u64) < most
            && let Some(index) = [pending.resume, 0]
                .into_iter()
                .find_map(|from| file.pages.next(from, Some(Tag::Dirty)))
        {
            file.pages.retag(index, &[Tag::Writing], |page| {
                unlogged |= std::mem::take(&mut page.sectors) != 0;
                change.blocks.push((index, page.block.clone()));
                let own = reservation_for_page(Cost::of(ino), page.replaced);
                let cost = own.cost.min(pending.cost);
                pending.cost -= cost;
                batch.reservation.cost += cost;
                batch.reservation.growth += own.growth;
            });
            pending.resume = index + 1;
        }
        change.blocks.sort_by_key(|(index, _)| *index);
        self.dirty -= change.blocks.len() as u64;
        self.writing += change.blocks.len() as u64;
        batch.changes.push(change);
        if unlogged {
            self.marks.insert(ino, Mark::Structure);
        }
        if file.pages.next(0, Some(Tag::Dirty)).is_some() {
            file.pending = Some(pending);
        } else {
            batch.reservation.cost += pending.cost;
            self.dirty_files.pop_front();
        }
    }

    /// Freezes the open epoch. Later changes belong to the next.
    fn cut(&mut self) -> WriteBatch {
        let batch = self.take_batch(u64::MAX);
        self.marks = Default::default();
        (self.changed, self.publishing) = (None, true);
        self.cuts += 1;
        batch
    }

    /// Notes that `tree` has the batch.
    fn retire(&mut self, batch: &WriteBatch, room: Room) {
        self.torn = true;
        for change in &batch.changes {
            let file = self.files.entry(change.file).or_default();
            file.writing = None;
            let mut from = 0;
            while let Some(index) = file.pages.next(from, Some(Tag::Writing)) {
                file.pages.retag(index, &[Tag::Clean], |_| ());
                from = index + 1;
            }
            self.outdate(change);
            self.count_change_as_freed(change);
            self.forget_if_idle(change.file);
        }
        self.writing = 0;
        self.reservations.cost -= batch.reservation.cost;
        self.reservations.growth -= batch.reservation.growth;
        self.room = room;
        self.torn = false;
    }

    /// Whether a file may be written in part. What stays behind needs its pointer blocks again.
    fn can_split_a_file(&self) -> bool {
        let costs = Cost::HIGHEST;
        self.reservations.cost + costs.file() + 2 * costs.path() + LAST_RESERVE <= self.room.free
    }
}

impl SharedPages {
    /// Writes back one batch, without a commit, if more than `target` pages wait for it.
    pub(super) fn write_back(&self, target: u64) -> Result<()> {
        self.as_writer(|writer, slot| {
            let mut state = self.state.lock();
            let most = match state.backlog().saturating_sub(target) {
                0 => return Ok(()),
                _ if target == 0 || !state.can_split_a_file() => u64::MAX,
                excess => excess.min(BATCH_PAGES),
            };
            *slot = Some(state.take_batch(most));
            drop(state);
            self.hand_down(writer, slot)
        })
    }

    pub(super) fn write_back_holes(&self) -> Result<()> {
        self.as_writer(|writer, slot| {
            *slot = Some(self.state.lock().take_files_with_holes());
            self.hand_down(writer, slot)
        })
    }

    /// Commits the open epoch, with `extra` done to `tree` when it holds exactly that.
    pub(super) fn commit_with<T>(
        &self,
        extra: impl FnOnce(&mut FileWriter<'_>) -> Result<T>,
    ) -> Result<T> {
        refuse_if(self.holds_commits(), libc::EBUSY)?;
        let _no_logging = self.epoch.write();
        self.as_writer(|writer, slot| {
            *slot = Some(self.state.lock().cut());
            self.hand_down(writer, slot)?;
            let outcome = extra(writer);
            let to_discard = writer.commit()?;
            self.committed(writer.room(), to_discard);
            Ok(outcome)
        })?
    }

    fn committed(&self, room: Room, to_discard: u64) {
        let mut state = self.state.lock();
        (state.publishing, state.durable, state.room) = (false, state.cuts, room);
        if state.trouble.take_if(|trouble| matches!(trouble, Trouble::Stalled(_))).is_some() {
            log::warn!("the device takes writes again");
        }
        let wait = match to_discard {
            0 if state.room.deferred == 0 => return,
            ..DISCARD_DEBT => IDLE,
            _ => Default::default(),
        };
        if state.discard_at.replace(Instant::now() + wait).is_none() || wait.is_zero() {
            self.wake_flusher.notify_one();
        }
    }

    /// Commits, and waits until what that freed can be used.
    pub(super) fn reclaim(&self) -> Result<()> {
        self.commit()?;
        self.release_deferred()
    }

    /// Waits until what the commits so far have freed can be used. Other commits go on meanwhile.
    pub(super) fn release_deferred(&self) -> Result<()> {
        let reads = self.tree.writer().earlier_reads();
        reads.wait();
        self.as_writer(|writer, _| {
            writer.release_deferred();
            self.state.lock().room = writer.room();
            Ok(())
        })
    }

    fn hand_down(&self, writer: &mut FileWriter<'_>, slot: &mut Option<WriteBatch>) -> Result<()> {
        if let Some(batch) = slot {
            batch.changes.sort_by_key(|change| change.file);
            writer.apply(&batch.changes)?;
            let mut state = self.state.lock();
            state.retire(batch, writer.room());
            batch.changes.iter().for_each(|change| state.drop_written(change, &self.limits));
            if self.holds_commits() {
                // Only a sync needs them, and they would grow with the number of files.
                state.marks.clear();
            }
        }
        *slot = None;
        Ok(())
    }

    /// Runs `work` as the only one who changes `tree`, and keeps track of how that goes.
    pub(super) fn as_writer<T>(
        &self,
        work: impl FnOnce(&mut FileWriter<'_>, &mut Option<WriteBatch>) -> Result<T>,
    ) -> Result<T> {
        let mut slot = self.batch.lock();
        if let Some(error) = self.state.lock().broken() {
            return Err(error);
        }
        let result = catch_unwind(AssertUnwindSafe(|| {
            let mut writer = self.tree.writer();
            let result =
                self.hand_down(&mut writer, &mut slot).and_then(|()| work(&mut writer, &mut slot));
            if result.as_ref().is_err_and(|error| error.errno() == libc::ENOSPC) {
                // The host's disk may be full of blocks that we have freed.
                writer.discard(u64::MAX);
            }
            result
        }));
        let result = result.unwrap_or_else(|_| Err(Error::Bug("write-back panicked".into())));
        result.inspect_err(|error| self.note_trouble(error))
    }

    fn note_trouble(&self, error: &Error) {
        let mut state = self.state.lock();
        if matches!(error, Error::Flush { .. } | Error::Bug(_)) {
            log::error!("{error}; the volume is read-only now, and stays at its last commit");
            state.trouble = Some(Trouble::Broken(error.clone()));
        } else if state.trouble.replace(Trouble::Stalled(Instant::now())).is_none() {
            log::error!("{error}; the changes stay in memory, and will be tried again");
            self.wake_flusher.notify_one();
        }
    }
}
