//! Frees the orphans that nobody uses: a small one at once, a large one in slices on a thread.
//!
//! A slice makes a part of an orphan a hole, in an ordinary transaction. So a crash between two
//! leaves a smaller orphan, with which the next writable open goes on. A slice's pointers are read
//! before it, with no lock, and it is written back before the next, so no commit meets more than one.
//!
//! An error of the device ends the work in hand, and the orphan keeps waiting. It goes on when another
//! joins it, when somebody lacks space or waits for deletions, and at the close.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;

use super::data::PAGE;
use super::table::Node;
use super::{Op, TimeFrom};
use crate::error::contain_panic;
use crate::format::pointer::{FANOUT, WHOLE_FILE, span};
use crate::os::pool::Pool;
use crate::pages::{Mark, Pages, SpaceUse};
use crate::store::Ino;
use crate::{Error, Result};

/// A commit after this many slices bounds the changes to the bitmap that any commit must write.
const SLICES_PER_COMMIT: u64 = 64;

pub(super) struct Reaper {
    shared: Arc<SharedReaper>,
    thread: Pool,
}

struct SharedReaper {
    pages: Arc<Pages>,
    hash_key: [u8; 16],
    /// Held while an orphan is out of the queue for a slice. It comes before every other lock. It
    /// has the orphan that failed last: those after it go first, so that it cannot hold them up.
    turn: Mutex<Ino>,
    /// The waiting orphans, each with the block at which its next slice begins.
    queue: Mutex<BTreeMap<Ino, u64>>,
    slices: AtomicU64,
    is_stopped: AtomicBool,
    is_closing: AtomicBool,
}

impl Node {
    pub fn may_have_pointer_blocks(&self) -> bool {
        self.blocks > 1 || (self.blocks == 1 && self.size > PAGE)
    }

    fn is_short(&self) -> bool {
        self.blocks <= FANOUT && self.size <= FANOUT * PAGE
    }

    /// Whether it may have more pointer blocks than a slice takes.
    fn is_large(&self) -> bool {
        self.blocks > FANOUT && self.blocks.max(self.size / PAGE) > span(2)
    }

    /// The fewest blocks that it can take, with those of its pointers.
    fn least_space(&self) -> u64 {
        let level_above = |&blocks: &u64| (blocks > 1).then(|| blocks.div_ceil(FANOUT));
        std::iter::successors(Some(self.blocks), level_above).sum()
    }
}

impl Op<'_, '_> {
    fn free_orphan(&mut self, node: &Node) -> Result<()> {
        self.remove_orphan(node.ino)?;
        self.free(node)
    }
}

impl Reaper {
    pub fn new(pages: Arc<Pages>, hash_key: [u8; 16]) -> Reaper {
        let (turn, queue, slices, is_stopped, is_closing) = Default::default();
        let shared = SharedReaper { pages, hash_key, turn, queue, slices, is_stopped, is_closing };
        Reaper { shared: Arc::new(shared), thread: Pool::new("reaper", 1) }
    }

    /// Frees an orphan, or begins to. One that cannot be freed stays listed, for the next close or open.
    pub fn free(&self, ino: Ino) {
        if !matches!(attempt(ino, || self.shared.free_unless_large(ino)), Ok(None)) {
            self.enqueue(ino);
        }
    }

    /// Leaves an orphan to the thread. If `pages` has no threads, or the host refuses one, the
    /// caller does the work.
    pub fn enqueue(&self, ino: Ino) {
        self.shared.queue.lock().insert(ino, 0);
        // A job that has yet to begin will find it.
        if self.shared.is_stopped.load(Relaxed) || self.thread.backlog() > 1 {
            return;
        }
        let shared = self.shared.clone();
        let job = move || while shared.step_unless_stopped() {};
        if !(self.shared.pages.has_threads() && self.thread.run(job)) {
            self.finish(None);
        }
    }

    pub fn is_waiting(&self, ino: Ino) -> bool {
        self.shared.queue.lock().contains_key(&ino)
    }

    /// How many slices of waiting orphans have been freed.
    pub fn slices(&self) -> u64 {
        self.shared.slices.load(Relaxed)
    }

    /// Frees a slice on the caller's thread. Returns whether there was one, and the device did not fail.
    pub fn step(&self) -> bool {
        self.shared.step()
    }

    /// Frees all that waits, or as much as there is time for.
    pub fn finish(&self, deadline: Option<Instant>) {
        while deadline.is_none_or(|deadline| Instant::now() < deadline) && self.step() {}
    }

    /// Frees the orphans that wait now, and none that come later.
    pub fn finish_present(&self) {
        let SharedReaper { turn, queue, is_closing, .. } = &*self.shared;
        let present: Vec<Ino> = {
            let _turn = turn.lock();
            queue.lock().keys().copied().collect()
        };
        for ino in present {
            while !is_closing.load(Relaxed) {
                let mut turn = turn.lock();
                let Some(from) = queue.lock().remove(&ino) else { break };
                if !self.shared.take_turn(&mut turn, ino, from) {
                    return;
                }
            }
        }
    }

    /// Runs `replace` between two slices. If it succeeds, the orphans that wait are no more.
    pub fn unless_replaced<T>(&self, replace: impl FnOnce() -> Result<T>) -> Result<T> {
        let _turn = self.shared.turn.lock();
        replace().inspect(|_| self.shared.queue.lock().clear())
    }

    /// Makes `finish_present` return after the slice in hand, now and from now on.
    pub fn expect_close(&self) {
        self.shared.is_closing.store(true, Relaxed);
    }

    /// Ends the thread for good, after the slice in hand.
    pub fn stop(&self) {
        self.shared.is_stopped.store(true, Relaxed);
        self.thread.stop();
    }
}

impl Drop for Reaper {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Runs a step in freeing an orphan. A failure is logged. It is the last step, unless it is the device's.
fn attempt<T>(ino: Ino, step: impl FnOnce() -> Result<Option<T>>) -> Result<Option<T>> {
    contain_panic("reaper", step).or_else(|error| {
        log::warn!("deleted inode {ino} keeps its space for now: {error}");
        if matches!(error, Error::Io { .. }) { Err(error) } else { Ok(None) }
    })
}

impl SharedReaper {
    /// Returns the orphan if it needs slices.
    fn free_unless_large(&self, ino: Ino) -> Result<Option<Node>> {
        // Where reads are known to be quick, a survey of one pointer block costs more than it saves.
        let is_quick = self.pages.has_threads() && !self.pages.is_device_slow();
        let remaining = self.with_orphan(ino, |op, node| {
            if node.may_have_pointer_blocks() && !(is_quick && node.is_short()) {
                return Ok(Some(node));
            }
            op.free_orphan(&node).map(|()| None)
        })?;
        match &remaining {
            Some(node) if node.is_large() => self.pages.expect_freed(ino, self.known_space(node)),
            Some(_) => return self.free_rest(ino).map(|()| None),
            None => {}
        }
        Ok(remaining)
    }

    fn step_unless_stopped(&self) -> bool {
        !self.is_stopped.load(Relaxed) && self.step()
    }

    fn step(&self) -> bool {
        let mut turn = self.turn.lock();
        let mut queue = self.queue.lock();
        let next = queue.range((Excluded(*turn), Unbounded)).next().or(queue.first_key_value());
        let Some((&ino, &from)) = next else { return false };
        queue.remove(&ino);
        drop(queue);
        self.take_turn(&mut turn, ino, from)
    }

    /// Frees a slice of an orphan that was taken out of the queue. Says no if the device failed.
    fn take_turn(&self, failed_last: &mut Ino, ino: Ino, from: u64) -> bool {
        let Ok(next) = attempt(ino, || self.free_slice(ino, from)) else {
            *failed_last = ino;
            self.queue.lock().insert(ino, from);
            return false;
        };
        // A failure is noted in `pages`, whose flusher tries again.
        let is_written = self.pages.write_back_holes().is_ok();
        match next {
            Some(next) => _ = self.queue.lock().insert(ino, next),
            None => self.pages.forget_expected(ino),
        }
        if (self.slices.fetch_add(1, Relaxed) + 1).is_multiple_of(SLICES_PER_COMMIT) && is_written {
            let _ = self.pages.commit();
        }
        is_written
    }

    /// Frees the slice that begins at block `from`, and the inode with the last one. Returns where
    /// the next begins.
    fn free_slice(&self, ino: Ino, from: u64) -> Result<Option<u64>> {
        let runs = self.pages.next_slice(ino, from);
        match runs.last() {
            Some(last) if self.punch(ino, &runs).is_ok() => Ok(Some(last.end)),
            // Freeing all the rest takes less space than a slice, and damage does not stop it.
            _ => self.free_rest(ino).map(|()| None),
        }
    }

    fn punch(&self, ino: Ino, runs: &[Range<u64>]) -> Result<Option<()>> {
        let survey = self.pages.survey(ino, runs);
        self.with_orphan(ino, |op, mut node| {
            runs.iter().try_for_each(|run| op.punch(&mut node, run.clone()))?;
            op.txn.add_survey(ino, &survey);
            op.store(&node, Mark::Structure).map(Some)
        })
    }

    fn free_rest(&self, ino: Ino) -> Result<()> {
        let survey = self.pages.survey(ino, &[WHOLE_FILE]);
        let freed = self.with_orphan(ino, |op, node| {
            op.txn.add_survey(ino, &survey);
            op.free_orphan(&node).map(Some)
        });
        freed.map(drop)
    }

    /// Runs `work` as a transaction, unless the inode has been given a name again.
    fn with_orphan<T>(
        &self,
        ino: Ino,
        work: impl Fn(&mut Op<'_, '_>, Node) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let (hash_key, now) = (&self.hash_key, SystemTime::now().into());
        self.pages.transact(SpaceUse::Removal, |txn| {
            let mut op = Op { txn, hash_key, time_from: TimeFrom::Clock, now };
            let node = op.load(ino)?;
            if node.links > 0 { Ok(None) } else { work(&mut op, node) }
        })
    }

    /// The blocks that an orphan is known to give back. A snapshot may hold any of an older file,
    /// and a base any at all.
    fn known_space(&self, node: &Node) -> u64 {
        let crate::pages::VolumeInfo { root, snapshots, .. } = self.pages.info();
        let may_be_held =
            root.bases > 0 || snapshots.last().is_some_and(|newest| node.btime <= newest.created);
        if may_be_held { 0 } else { node.least_space() }
    }
}
