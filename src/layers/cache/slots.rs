//! What the cache holds, and the state of each slot. Nothing here waits or does I/O.

use std::collections::BTreeMap;
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::policy::{Condition, Policy, Replacement};
use super::prefetch::Wanted;
use super::write_back::EarlyWrites;
use crate::store::{Block, CacheStats};

/// The most blocks in one write to the disk: 1 MiB.
const MAX_RUN: usize = 256;

/// The time between the starts of two flushes.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FlushEpoch(u64);

#[derive(Default)]
struct CacheSlot {
    addr: u64,
    /// Absent while it is read in, and once it is forgotten.
    block: Option<Block>,
    /// When it was first changed since a write of it last began.
    changed: Option<FlushEpoch>,
    pending: bool,
    /// Freed while pending, so it goes when its I/O ends.
    forgotten: bool,
}

impl CacheSlot {
    fn condition(&self) -> Condition {
        match self {
            CacheSlot { pending: true, .. } => Condition::Pending,
            CacheSlot { changed: Some(_), .. } => Condition::Dirty,
            CacheSlot { .. } => Condition::Clean,
        }
    }
}

pub(super) enum Lookup {
    Hit(Block),
    Pending,
    Miss,
}

/// Why no slot can be had at once.
pub(super) enum NoRoom {
    /// This block must be written first.
    Dirty(u64),
    AllPending,
}

pub(super) struct Slots {
    pub capacity: usize,
    slots: Vec<CacheSlot>,
    vacant: Vec<usize>,
    index: FxHashMap<u64, usize>,
    policy: Box<dyn Replacement>,
    /// Every block that the disk lacks, those being written too, with its oldest unwritten change.
    dirty: BTreeMap<u64, FlushEpoch>,
    epoch: FlushEpoch,
    pub early_writes: EarlyWrites,
    pub wanted: Wanted,
    pub stats: CacheStats,
}

impl Slots {
    pub fn new(capacity: usize, policy: Policy) -> Slots {
        Slots {
            capacity,
            slots: Vec::new(),
            vacant: Vec::new(),
            index: FxHashMap::default(),
            policy: policy.build(),
            dirty: BTreeMap::new(),
            epoch: FlushEpoch::default(),
            early_writes: EarlyWrites::default(),
            wanted: Wanted::default(),
            stats: CacheStats::default(),
        }
    }

    fn slot(&self, addr: u64) -> Option<&CacheSlot> {
        self.index.get(&addr).map(|&id| &self.slots[id])
    }

    pub fn contains(&self, addr: u64) -> bool {
        self.index.contains_key(&addr)
    }

    pub fn is_pending(&self, addr: u64) -> bool {
        self.slot(addr).is_some_and(|slot| slot.pending)
    }

    pub fn is_forgotten_but_pending(&self, addr: u64) -> bool {
        self.slot(addr).is_some_and(|slot| slot.forgotten)
    }

    pub fn get(&mut self, addr: u64) -> Lookup {
        let Some(&id) = self.index.get(&addr) else { return Lookup::Miss };
        let Some(block) = &self.slots[id].block else { return Lookup::Pending };
        self.policy.touch(id);
        self.stats.read_hits += 1;
        Lookup::Hit(block.clone())
    }

    /// Stores new bytes. A pending slot takes them too, since its I/O has a buffer of its own.
    pub fn put(&mut self, addr: u64, block: &Block) -> Result<(), NoRoom> {
        let id = if let Some(&id) = self.index.get(&addr) {
            self.policy.touch(id);
            self.stats.write_hits += 1;
            id
        } else {
            let id = self.admit(addr)?;
            self.stats.write_misses += 1;
            id
        };
        let slot = &mut self.slots[id];
        slot.block = Some(block.clone());
        slot.forgotten = false;
        if slot.changed.is_none() {
            slot.changed = Some(self.epoch);
            self.dirty.entry(addr).or_insert(self.epoch);
        }
        Ok(())
    }

    fn admit(&mut self, addr: u64) -> Result<usize, NoRoom> {
        let id = match self.vacant.pop() {
            Some(id) => id,
            None if self.slots.len() < self.capacity => {
                self.slots.push(CacheSlot::default());
                self.slots.len() - 1
            }
            None => self.evict()?,
        };
        self.slots[id] = CacheSlot { addr, ..CacheSlot::default() };
        self.index.insert(addr, id);
        self.policy.admit(id);
        Ok(id)
    }

    fn evict(&mut self) -> Result<usize, NoRoom> {
        let mut passed = Vec::new();
        let victim = self.policy.victim(&|id| self.slots[id].condition(), &mut passed);
        for addr in passed.into_iter().map(|id| self.slots[id].addr) {
            self.early_writes.add(addr..addr + 1);
        }
        let id = victim.ok_or(NoRoom::AllPending)?;
        let slot = &self.slots[id];
        if slot.condition() == Condition::Dirty {
            return Err(NoRoom::Dirty(slot.addr));
        }
        self.index.remove(&slot.addr);
        self.stats.evictions += 1;
        Ok(id)
    }

    fn vacate(&mut self, id: usize) {
        let slot = std::mem::take(&mut self.slots[id]);
        self.index.remove(&slot.addr);
        self.vacant.push(id);
    }

    pub fn drop_clean(&mut self, run: Range<u64>) {
        for addr in run {
            if let Some(&id) = self.index.get(&addr)
                && self.slots[id].condition() == Condition::Clean
            {
                self.vacate(id);
                self.stats.evictions += 1;
            }
        }
    }

    /// Drops the blocks of `run`, dirty or not. Returns those that must wait for their I/O to end.
    pub fn forget(&mut self, run: Range<u64>) -> Vec<u64> {
        let ids: Vec<usize> = if run.end.saturating_sub(run.start) <= self.slots.len() as u64 {
            run.filter_map(|addr| self.index.get(&addr).copied()).collect()
        } else {
            self.index.iter().filter(|(addr, _)| run.contains(addr)).map(|(_, &id)| id).collect()
        };
        let mut pending = Vec::new();
        for id in ids {
            let slot = &mut self.slots[id];
            if slot.condition() != Condition::Clean {
                self.dirty.remove(&slot.addr);
            }
            if slot.pending {
                (slot.block, slot.changed, slot.forgotten) = (None, None, true);
                pending.push(slot.addr);
            } else {
                self.vacate(id);
            }
        }
        pending
    }

    /// Gives pending slots to as many leading misses of `run` as there is room for.
    pub fn begin_read(&mut self, run: Range<u64>) -> Result<Range<u64>, NoRoom> {
        let mut end = run.start;
        while end < run.end && !self.contains(end) {
            match self.admit(end) {
                Ok(id) => self.slots[id].pending = true,
                Err(obstacle) if end == run.start => return Err(obstacle),
                Err(_) => break,
            }
            end += 1;
        }
        self.stats.read_misses += end - run.start;
        self.wanted.remove(run.start..end);
        Ok(run.start..end)
    }

    /// `blocks` is empty if the read failed.
    pub fn end_read(&mut self, run: Range<u64>, blocks: &[Block]) {
        for (position, addr) in run.enumerate() {
            let id = self.index[&addr];
            let slot = &mut self.slots[id];
            slot.pending = false;
            if slot.block.is_none() {
                match blocks.get(position) {
                    Some(block) if !slot.forgotten => slot.block = Some(block.clone()),
                    _ => self.vacate(id),
                }
            }
        }
    }

    /// Ends the current epoch, and returns it.
    pub fn end_epoch(&mut self) -> FlushEpoch {
        let next = FlushEpoch(self.epoch.0 + 1);
        std::mem::replace(&mut self.epoch, next)
    }

    /// The first block of `run` with an unwritten change from `epoch` or before.
    pub fn first_dirty_since(&self, epoch: FlushEpoch, run: Range<u64>) -> Option<u64> {
        let mut dirty = self.dirty.range(run.start..run.end.max(run.start));
        dirty.find(|&(_, &since)| since <= epoch).map(|(&addr, _)| addr)
    }

    /// The first block of `run` whose write can begin now.
    pub fn first_writable(&self, run: Range<u64>) -> Option<u64> {
        self.dirty.range(run).map(|(&addr, _)| addr).find(|&addr| !self.is_pending(addr))
    }

    /// Makes pending the dirty block `addr` and its dirty neighbours within `bounds`. Returns where
    /// they start, and their bytes.
    pub fn begin_write(&mut self, addr: u64, bounds: Range<u64>) -> (u64, Vec<Block>) {
        let after: Vec<_> =
            (addr..bounds.end).map_while(|a| self.take_dirty(a)).take(MAX_RUN).collect();
        let before = (bounds.start..addr).rev().map_while(|a| self.take_dirty(a));
        let mut blocks: Vec<_> = before.take(MAX_RUN - after.len()).collect();
        let start = addr - blocks.len() as u64;
        blocks.reverse();
        blocks.extend(after);
        (start, blocks)
    }

    fn take_dirty(&mut self, addr: u64) -> Option<Block> {
        let slot = &mut self.slots[*self.index.get(&addr)?];
        if slot.condition() != Condition::Dirty {
            return None;
        }
        (slot.pending, slot.changed) = (true, None);
        slot.block.clone()
    }

    pub fn end_write(&mut self, run: Range<u64>, written: bool) {
        for addr in run {
            let id = self.index[&addr];
            let slot = &mut self.slots[id];
            slot.pending = false;
            if slot.forgotten {
                self.vacate(id);
            } else if !written {
                slot.changed = self.dirty.get(&addr).copied();
            } else if let Some(epoch) = slot.changed {
                self.dirty.insert(addr, epoch);
            } else {
                self.dirty.remove(&addr);
            }
        }
    }
}
