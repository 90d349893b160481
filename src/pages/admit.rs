//! Decides whether a transaction's changes fit, in memory and on the volume, and takes them in.
//!
//! Each change gets a *reservation* of the most that its write-back can allocate, so an accepted
//! change always fits. The *reserve* is for changes that need space only until the next commit.

use std::ops::Range;
use std::time::Instant;

use super::limits::PageLimits;
use super::plan::{Edit, SpaceUse, TxnPlan};
use super::radix::Tag;
use super::state::{Page, PageState, Reservation, Trouble};
use crate::format::pointer::FANOUT;
use crate::layers::tree::interface::{Backing, Cost, Room};
use crate::store::Ino;

/// Dirty pages within an aligned run of this length share their pointer blocks.
const NEIGHBOURS: u64 = 64;
/// What the pointer blocks of a growing operation may borrow from the reserve.
const GROWTH_MARGIN: u64 = 168;
/// What the name, the inode and the topmost pointer blocks of a new file may take.
const NEW_FILE: u64 = 32;
/// What a rewrite leaves for removals.
const REMOVAL_RESERVE: u64 = 300;
/// What a removal leaves, for deleting a snapshot and for new roots over the file table.
pub(super) const LAST_RESERVE: u64 = 48;

/// The blocks that no growth may take: 1% of the volume, from 3 to 64 MiB.
pub(super) fn reserve(room: &Room) -> u64 {
    (room.volume / 100).clamp(768, 16_384)
}

#[derive(PartialEq, Eq)]
pub(super) enum Admission {
    Accept,
    ReadOnly,
    /// Too many pages are dirty.
    WriteBackFirst,
    /// It may fit once a commit has ended the reservations of others and the deferred frees.
    CommitFirst,
    /// It does not fit, unless a commit frees more than is known yet.
    Full,
}

impl PageState {
    /// The blocks that growth can still take.
    fn available(&self) -> u64 {
        self.available_with(0)
    }

    /// The same, once `freed` more blocks are free.
    pub fn available_with(&self, freed: u64) -> u64 {
        (self.room.free + self.room.deferred)
            .saturating_add(freed)
            .saturating_sub(reserve(&self.room) + self.reservations.growth)
    }

    /// How much of `available` can be the data of one new file, once it and all that waits have
    /// pointer blocks.
    pub fn for_data(&self, available: u64) -> u64 {
        let pointers = (available + self.reservations.growth).div_ceil(FANOUT);
        available.saturating_sub(pointers + NEW_FILE)
    }

    /// Whether a commit could change anything about the free space.
    pub fn is_settled(&self) -> bool {
        self.changed.is_none() && !self.publishing && self.room.deferred == 0
    }

    pub fn judge(&self, plan: &TxnPlan, limits: &PageLimits) -> Admission {
        let reservation = self.reservation_for(plan);
        let floor = match plan.space {
            SpaceUse::Growth => reserve(&self.room) - GROWTH_MARGIN,
            SpaceUse::Rewrite | SpaceUse::Optional => REMOVAL_RESERVE,
            SpaceUse::Removal | SpaceUse::Replay => LAST_RESERVE,
        };
        let Room { free, deferred, .. } = self.room;
        if matches!(self.trouble, Some(Trouble::Stalled(_))) && plan.space != SpaceUse::Removal {
            Admission::CommitFirst
        } else if reservation.cost + floor > free + deferred
            || (plan.space == SpaceUse::Growth && reservation.growth.max(1) > self.available())
        {
            Admission::Full
        } else if self.reservations.cost + reservation.cost + floor > free {
            Admission::CommitFirst
        } else if self.backlog() + self.writing >= limits.dirty_limit {
            Admission::WriteBackFirst
        } else {
            Admission::Accept
        }
    }

    fn reservation_for(&self, plan: &TxnPlan) -> Reservation {
        let mut reservation = Reservation::default();
        let mut done = 0;
        for edits in plan.edits.chunk_by(|a, b| a.0 == b.0) {
            let first_of_file = !plan.edits[..done].iter().any(|edit| edit.0 == edits[0].0);
            let one = self.reservation_for_run(edits, first_of_file);
            reservation.cost += one.cost;
            reservation.growth += one.growth;
            done += edits.len();
        }
        reservation
    }

    /// The reservation for some edits to one file.
    fn reservation_for_run(&self, edits: &[(Ino, Edit)], first_of_file: bool) -> Reservation {
        let (file, costs) = (self.files.get(&edits[0].0), Cost::of(edits[0].0));
        let next_dirty = |from| file.and_then(|file| file.pages.next(from, Some(Tag::Dirty)));
        let mut reservation = Reservation::default();
        if first_of_file && file.is_none_or(|file| file.pending.is_none()) {
            reservation.cost += costs.file();
        }
        let mut paid_for = None;
        for (_, edit) in edits {
            match edit {
                Edit::ZeroRun { run, backing, growth } => {
                    reservation.cost += costs.zero_run(run, *backing);
                    reservation.growth += growth;
                }
                Edit::Write { index, replaced, .. } if next_dirty(*index) != Some(*index) => {
                    let group = index / NEIGHBOURS;
                    if paid_for.replace(group) != Some(group)
                        && next_dirty(group * NEIGHBOURS).is_none_or(|at| at / NEIGHBOURS != group)
                    {
                        reservation.cost += costs.path();
                    }
                    let own = reservation_for_page(costs, *replaced);
                    reservation.cost += own.cost;
                    reservation.growth += own.growth;
                }
                Edit::Write { .. } => {}
            }
        }
        reservation
    }

    /// Makes a plan's changes, all at once.
    pub fn accept(&mut self, plan: TxnPlan) {
        self.torn = true;
        let mut edits = plan.edits.into_iter().peekable();
        let mut run = Vec::new();
        while let Some(edit) = edits.next() {
            let ino = edit.0;
            run.push(edit);
            if edits.peek().is_none_or(|next| next.0 != ino) {
                self.accept_run(ino, &mut run);
            }
        }
        for (ino, survey) in plan.surveys {
            if let Some(pending) = self.files.get_mut(&ino).and_then(|file| file.pending.as_mut()) {
                pending.survey.merge(survey);
            }
        }
        for (ino, mark) in plan.marks {
            self.marks.entry(ino).and_modify(|old| *old = mark.max(*old)).or_insert(mark);
        }
        let now = Instant::now();
        self.changed.get_or_insert(now..now).end = now;
        self.torn = false;
    }

    fn accept_run(&mut self, ino: Ino, edits: &mut Vec<(Ino, Edit)>) {
        let cost = self.reservation_for_run(edits, true).cost;
        self.reservations.cost += cost;
        let file = self.files.entry(ino).or_default();
        let pending = file.pending.get_or_insert_with(|| {
            self.dirty_files.push_back(ino);
            Box::default()
        });
        pending.cost += cost;
        let growth_of = |replaced| reservation_for_page(Cost::of(ino), replaced).growth;
        let mut unreserved = 0;
        for (_, edit) in edits.drain(..) {
            match edit {
                Edit::Write { index, block, mut sectors, mut replaced } => {
                    if let Some(dirty) = file.pages.get_tagged(index, Tag::Dirty) {
                        (sectors, replaced) = (sectors | dirty.sectors, dirty.replaced);
                    } else {
                        self.dirty += 1;
                        self.reservations.growth += growth_of(replaced);
                    }
                    let (referenced, unread) = (true.into(), false.into());
                    let page = Page { block, sectors, replaced, referenced, unread };
                    let old = file.pages.insert(index, page, &[Tag::Dirty, Tag::Unlogged]);
                    self.cached += u64::from(old.is_none());
                }
                Edit::ZeroRun { run: Range { start, end }, backing, growth } => {
                    while let Some(index) = file.pages.next(start, None).filter(|&at| at < end) {
                        if let Some(dirty) = file.pages.get_tagged(index, Tag::Dirty) {
                            self.dirty -= 1;
                            unreserved += growth_of(dirty.replaced);
                        }
                        file.pages.remove(index);
                        self.cached -= 1;
                    }
                    pending.zeroed.insert(start..end, backing);
                    pending.preallocated += growth;
                    self.reservations.growth += growth;
                    self.frees_pending |= backing == Backing::Hole;
                }
            }
        }
        self.reservations.growth -= unreserved;
        self.count_as_freed(ino, || unreserved);
    }
}

/// The reservation for one dirty page, without its pointer blocks.
pub(super) fn reservation_for_page(costs: Cost, replaced: Backing) -> Reservation {
    match replaced {
        Backing::Hole => Reservation { cost: costs.block(), growth: costs.block() },
        Backing::Data => Reservation { cost: costs.block(), growth: 0 },
        Backing::Preallocated => Reservation::default(),
    }
}
