//! Hands out free blocks in long runs, and keeps the reuse rule.
//!
//! A freed block is clear in the bitmap at once, for the next commit to record, but it is *deferred*:
//! it is handed out again only when that commit is durable and the reads begun before it have ended.
//! Discards happen under the same lock as allocation, so one never overtakes a later write.
//!
//! Blocks have their numbers on the volume's own disk here. An image that grows is extended only
//! when little of it is free, so its length follows what is in use and not what was ever written.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Weak;
use std::time::{Duration, Instant};

use rangemap::RangeSet;

use super::bitmap::{Bitmap, NodeId};
use super::disk::Disk;
use super::walk::overlap;
use crate::format::layout::{FIXED_BLOCKS, GROUP_BLOCKS, capacity, is_allocatable, length_for};
use crate::format::root::Root;
use crate::store::{DISK, Hint};
use crate::{Error, Result};

/// The run that is worth searching for, and the groups to search before taking any.
const LONG_RUN: u64 = 16;
const GROUPS_TO_SEARCH: u32 = 4;
/// How far second copies lie from the first.
const COPY_DISTANCE: u64 = 8192;
/// An image that grows gets this many free blocks, and an eighth of those that were written to it.
const LEAST_SLACK: u64 = 512;
/// How many groups are searched for a run that must be whole.
const GROUPS_FOR_WHOLE_RUN: usize = 16;
/// How far the search for free blocks goes back after a commit.
const REWIND: u64 = 256;
/// A shorter discard costs the host more than it returns.
const MIN_DISCARD: u64 = 4;
/// How far a discard reaches into the free blocks on each side, which an earlier mount may have left.
const DISCARD_REACH: u64 = 16;
/// The most runs that are remembered for discarding.
const MAX_UNDISCARDED: usize = 1 << 17;
/// How long discards may hold up the writer's other work, unless all are asked for.
const DISCARD_TIME: Duration = Duration::from_millis(5);

/// While commits are held back, this many freed blocks are discarded at once.
const HELD_DISCARD_DEBT: u64 = 16_384;

/// What is known while commits are held back. No durable root reaches a block that was allocated
/// since the last commit, so its reuse need not wait for the next.
#[derive(Default)]
pub(super) struct Uncommitted {
    allocated: RangeSet<u64>,
    /// Those of them that the batch in hand has freed.
    freed: Vec<Range<u64>>,
}

/// The reads that keep what commits have freed from being used again.
pub(crate) struct EarlierReads(Vec<Weak<()>>);

impl EarlierReads {
    pub fn wait(self) {
        while self.0.iter().any(|readers| readers.strong_count() > 0) {
            std::thread::sleep(Duration::from_micros(200));
        }
    }
}

/// Second copies are allocated far from the first, so that one bad stretch cannot take both.
#[derive(Clone, Copy)]
pub(crate) enum Lane {
    First,
    Copy,
}

/// Where the search for a lane's next free run begins.
#[derive(Clone, Copy)]
struct Goal {
    next: u64,
    /// Long runs were not to be had nearby, so the rest of this group is used as it comes.
    any_run: bool,
}

pub(crate) struct Space {
    pub(super) bitmap: Bitmap,
    /// The blocks in use that hold frames.
    region_blocks: u64,
    goals: [Goal; 2],
    deferred: RangeSet<u64>,
    pub(super) deferred_blocks: u64,
    /// Freed since the last commit.
    freed: Vec<Range<u64>>,
    /// Freed by durable commits, each with the token of the readers who may still need them.
    waiting: VecDeque<(Weak<()>, Vec<Range<u64>>)>,
    /// Free, but still taking room on the host.
    undiscarded: RangeSet<u64>,
    /// Blocks that have joined `undiscarded` since it was last emptied.
    discard_debt: u64,
    pub(super) uncommitted: Option<Uncommitted>,
}

impl Space {
    pub fn new(root: &Root) -> Space {
        Space {
            bitmap: Bitmap::new(root.space, root.blocks),
            region_blocks: root.own_frames().map_or(0, |frames| frames.region_blocks()),
            goals: [Goal { next: 0, any_run: false }; 2],
            deferred: RangeSet::new(),
            deferred_blocks: 0,
            freed: Vec::new(),
            waiting: VecDeque::new(),
            undiscarded: RangeSet::new(),
            discard_debt: 0,
            uncommitted: None,
        }
    }

    /// Blocks that can be allocated now.
    pub fn free(&self, disk: &Disk) -> u64 {
        capacity(disk.blocks()).saturating_sub(self.bitmap.used() + self.deferred_blocks)
    }

    /// Takes a given run within one group.
    pub fn take(&mut self, disk: &Disk, run: Range<u64>) -> Result<()> {
        self.bitmap.mark(disk, run, true).map(drop)
    }

    /// Takes a run of `length` blocks within one group, near the end of the image.
    pub(super) fn take_whole_run(
        &mut self,
        disk: &Disk,
        length: u64,
    ) -> Result<Option<Range<u64>>> {
        self.keep_slack(disk, 2 * length)?;
        for group in (0..disk.extent().div_ceil(GROUP_BLOCKS)).rev().take(GROUPS_FOR_WHOLE_RUN) {
            let end = disk.extent().min((group + 1) * GROUP_BLOCKS);
            if self.load_group(disk, group)?
                && let Some(run) =
                    self.find(disk, group * GROUP_BLOCKS + FIXED_BLOCKS..end, length..length)?
            {
                self.undiscarded.remove(run.clone());
                return self.take(disk, run.clone()).map(|()| Some(run));
            }
        }
        Ok(None)
    }

    /// The blocks that can be allocated without extending the image.
    fn free_within(&self, disk: &Disk) -> u64 {
        capacity(disk.extent()).saturating_sub(self.bitmap.used() + self.deferred_blocks)
    }

    /// Extends an image that grows, if taking `want` blocks would leave it little room.
    fn keep_slack(&mut self, disk: &Disk, want: u64) -> Result<()> {
        let taken = self.bitmap.used() + self.deferred_blocks;
        let slack = LEAST_SLACK + taken.saturating_sub(self.region_blocks) / 8;
        if disk.extent() < disk.blocks() && self.free_within(disk) < want + slack / 2 {
            disk.extend(length_for(taken + want + slack).min(disk.blocks()))?;
        }
        Ok(())
    }

    /// Takes the next free run, of at least one block and at most `want`.
    pub fn allocate(&mut self, disk: &Disk, lane: Lane, want: u64) -> Result<Range<u64>> {
        // The host's refusal matters only once the image is full.
        let extended = self.keep_slack(disk, want);
        loop {
            match self.allocate_within(disk, lane, want)? {
                Some(run) => return Ok(run),
                None if disk.extent() >= disk.blocks() => return Err(Error::Refused(libc::ENOSPC)),
                // What counts as free may lie in groups whose bitmap is lost.
                None => {
                    extended.clone()?;
                    disk.extend((2 * disk.extent()).min(disk.blocks()))?
                }
            }
        }
    }

    fn allocate_within(
        &mut self,
        disk: &Disk,
        lane: Lane,
        want: u64,
    ) -> Result<Option<Range<u64>>> {
        let blocks = disk.extent();
        let groups = blocks.div_ceil(GROUP_BLOCKS);
        let mut goal = self.goals[lane as usize];
        if let Lane::Copy = lane {
            let first = self.goals[Lane::First as usize].next;
            let room = if blocks < disk.blocks() { self.free_within(disk) } else { blocks };
            let apart = COPY_DISTANCE.min(room / 2);
            if !(apart / 2..apart * 3 / 2).contains(&((goal.next + blocks - first) % blocks)) {
                goal.next = (first + apart) % blocks;
            }
        }
        let mut searched = 0;
        // The first lap passes over crowded groups. The second takes anything.
        for step in 0..=2 * groups {
            let group = goal.next / GROUP_BLOCKS % groups;
            let end = blocks.min((group + 1) * GROUP_BLOCKS);
            let start = group * GROUP_BLOCKS + (goal.next % GROUP_BLOCKS).max(FIXED_BLOCKS);
            let desperate = step > groups;
            if !self.bitmap.is_lost(disk, group)?
                && (step == 0 || self.is_worth_searching(disk, group, desperate)?)
            {
                goal.any_run |= desperate || searched >= GROUPS_TO_SEARCH;
                let least = if goal.any_run { 1 } else { want.min(LONG_RUN) };
                if let Some(run) = self.find(disk, start..end, least..want)? {
                    self.take(disk, run.clone())?;
                    self.undiscarded.remove(run.clone());
                    self.uncommitted.iter_mut().for_each(|it| it.allocated.insert(run.clone()));
                    let any_run = goal.any_run && run.end < end;
                    self.goals[lane as usize] = Goal { next: run.end, any_run };
                    return Ok(Some(run));
                }
                searched += 1;
            }
            goal = Goal { next: (group + 1) * GROUP_BLOCKS, any_run: false };
        }
        Ok(None)
    }

    /// Whether a group has half the volume's share of free blocks or, if `desperate`, any.
    fn is_worth_searching(&mut self, disk: &Disk, group: u64, desperate: bool) -> Result<bool> {
        let size = capacity((disk.extent() - group * GROUP_BLOCKS).min(GROUP_BLOCKS));
        let free = size.saturating_sub(self.bitmap.summary(disk, NodeId::group(group))?.used);
        let share = self.free_within(disk) * size / capacity(disk.extent());
        Ok(free > 0 && (desperate || free * 2 >= share))
    }

    /// The first run within `range` that is neither used nor deferred, from `length.start` to
    /// `length.end` blocks long.
    fn find(
        &mut self,
        disk: &Disk,
        mut range: Range<u64>,
        length: Range<u64>,
    ) -> Result<Option<Range<u64>>> {
        while !range.is_empty() {
            let mut run = self.bitmap.free_run(disk, range.clone(), length.end)?;
            if run.is_empty() {
                break;
            }
            range.start = run.end;
            if let Some(deferred) = self.deferred.overlapping(&run).next() {
                (run.end, range.start) = (deferred.start.max(run.start), deferred.end);
            }
            if run.end - run.start >= length.start {
                return Ok(Some(run));
            }
        }
        Ok(None)
    }

    /// Takes back blocks that were allocated and that nothing points to.
    pub(super) fn give_back(&mut self, disk: &Disk, run: Range<u64>) -> Result<()> {
        if run.is_empty() {
            return Ok(());
        }
        for goal in self.goals.iter_mut().filter(|goal| goal.next == run.end) {
            goal.next = run.start;
        }
        disk.below.hint(DISK, run.clone(), Hint::Freed);
        self.undiscarded.insert(run.clone());
        self.bitmap.mark(disk, run, false).map(drop)
    }

    /// Frees runs that each lie in one group: all of them or, on an error, none.
    pub(super) fn free_all(&mut self, disk: &Disk, runs: &RangeSet<u64>) -> Result<()> {
        let mut known = Vec::new();
        for run in runs.iter() {
            if self.load_group(disk, run.start / GROUP_BLOCKS)? {
                known.push(run);
            }
        }
        for run in known {
            if self.bitmap.mark(disk, run.clone(), false)? != run.end - run.start {
                log::error!("blocks {run:?} were in use but marked free; run fsck-stratafs");
            }
            self.deferred.insert(run.clone());
            self.deferred_blocks += run.end - run.start;
            match &mut self.uncommitted {
                Some(Uncommitted { allocated, freed }) => {
                    self.freed.extend(allocated.gaps(run));
                    freed.extend(allocated.overlapping(run).map(|it| overlap(it, run)));
                }
                None => self.freed.push(run.clone()),
            }
        }
        Ok(())
    }

    /// Brings a group's bitmap into memory. Returns whether it has one that can be used.
    pub(super) fn load_group(&mut self, disk: &Disk, group: u64) -> Result<bool> {
        if self.bitmap.is_lost(disk, group)? {
            return Ok(false);
        }
        self.bitmap.load(disk, NodeId::group(group)).map(|_| true)
    }

    pub(super) fn earlier_reads(&self) -> EarlierReads {
        EarlierReads(self.waiting.iter().map(|(readers, _)| readers.clone()).collect())
    }

    /// Notes that a commit is durable. `readers` lives as long as a read from before it.
    pub(super) fn committed(&mut self, readers: Weak<()>) {
        self.waiting.push_back((readers, std::mem::take(&mut self.freed)));
        self.bitmap.shed();
    }

    /// Ends the deferral of the freed blocks that no commit has had, once `readers` is gone.
    pub(super) fn recycle(&mut self, disk: &Disk, readers: Weak<()>) {
        let freed = self.uncommitted.as_mut().map(|it| std::mem::take(&mut it.freed));
        self.waiting.push_back((readers, freed.unwrap_or_default()));
        self.release_deferred(disk);
        if self.discard_debt() >= HELD_DISCARD_DEBT {
            self.discard(disk, u64::MAX);
        }
    }

    /// Gives the host back all that was written while commits were held back. None may follow.
    pub(super) fn discard_uncommitted(&self, disk: &Disk) -> Result<()> {
        let mut runs = self.uncommitted.iter().flat_map(|it| it.allocated.iter());
        runs.try_for_each(|run| disk.below.discard(DISK, run.clone()))
    }

    /// Completes the frees that no read can notice any more.
    pub(super) fn release_deferred(&mut self, disk: &Disk) {
        while let Some((_, runs)) =
            self.waiting.pop_front_if(|(readers, _)| readers.strong_count() == 0)
        {
            for run in runs {
                disk.below.hint(DISK, run.clone(), Hint::Freed);
                self.deferred.remove(run.clone());
                self.deferred_blocks -= run.end - run.start;
                self.discard_debt += run.end - run.start;
                self.undiscarded.insert(run);
            }
            self.rewind();
        }
    }

    /// Moves each goal back to the free blocks close behind it that the host still stores.
    /// Small commits then go round a few blocks, and a flush need not wait for the host to allocate.
    fn rewind(&mut self) {
        for goal in &mut self.goals {
            let behind = goal.next.saturating_sub(REWIND)..goal.next;
            // A run that begins further back is left whole, for a long write.
            let mut runs = self.undiscarded.overlapping(&behind);
            if let Some(run) = runs.find(|run| run.start >= behind.start) {
                goal.next = run.start;
            }
        }
    }

    /// The free blocks that the host has not been given back, roughly. It is the highest number if
    /// so many runs wait that they should be discarded for the memory's sake.
    pub(super) fn discard_debt(&self) -> u64 {
        if self.undiscarded.len() > MAX_UNDISCARDED { u64::MAX } else { self.discard_debt }
    }

    /// A free run, with those of its neighbours that could be allocated now.
    fn widen(&mut self, disk: &Disk, run: Range<u64>) -> Range<u64> {
        let mut is_free = |&addr: &u64| {
            is_allocatable(addr, disk.extent())
                && self.find(disk, addr..addr + 1, 1..1).is_ok_and(|found| found.is_some())
        };
        let before = (run.start.saturating_sub(DISCARD_REACH)..run.start).rev();
        let start = before.take_while(&mut is_free).last().unwrap_or(run.start);
        let after = (run.end..run.end + DISCARD_REACH).take_while(is_free).count();
        start..run.end + after as u64
    }

    /// Gives free runs back to the host, until about `most` blocks are done. Returns whether none
    /// is left. Short runs wait for their neighbours to be freed, or until all is asked for.
    pub(super) fn discard(&mut self, disk: &Disk, most: u64) -> bool {
        let mut total = 0;
        let is_long = |run: &Range<u64>| run.end - run.start >= MIN_DISCARD;
        let due = self.undiscarded.iter().filter(|run| is_long(run) || most == u64::MAX);
        let batch: Vec<Range<u64>> = due
            .cloned()
            .take_while(|run| {
                let room = total < most;
                total += (run.end - run.start).max(LONG_RUN);
                room
            })
            .collect();
        let mut wide = RangeSet::new();
        batch.into_iter().for_each(|run| wide.insert(self.widen(disk, run)));
        let began = Instant::now();
        for run in wide.into_iter().filter(is_long) {
            if let Err(error) = disk.below.discard(DISK, run.clone()) {
                log::warn!("{error}; the host keeps the space of these free blocks");
            }
            self.undiscarded.remove(run);
            if most != u64::MAX && began.elapsed() > DISCARD_TIME {
                return false;
            }
        }
        if total >= most {
            return false;
        }
        if self.undiscarded.len() > MAX_UNDISCARDED / 2 {
            self.undiscarded.clear();
        }
        self.discard_debt = 0;
        true
    }
}
