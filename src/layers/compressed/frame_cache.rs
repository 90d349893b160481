//! The decompressed frames that are kept, those being loaded and those wanted. Nothing here waits.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use rustc_hash::FxHashSet;

use crate::format::frames::{Frame, SLOTS};
use crate::store::CompressedStats;

/// What a wanted frame is taken to weigh. Those that wait could fill half the cache.
const USUAL_FRAME: usize = 256 << 10;

struct KeptFrame {
    frame: Arc<Frame>,
    /// A bit for each slot that the layers above have taken over, and how many are set.
    taken: [u64; SLOTS as usize / 64],
    taken_count: u64,
}

pub(super) struct FrameCache {
    capacity: usize,
    weight: usize,
    kept: LruCache<u64, KeptFrame>,
    pub loading: FxHashSet<u64>,
    /// Hinted, and not begun. Oldest first.
    pub wanted: VecDeque<u64>,
    /// The threads that load those.
    pub threads: usize,
    pub stats: CompressedStats,
}

impl FrameCache {
    /// It keeps up to `capacity` bytes, and always the latest frame.
    pub fn new(capacity: usize) -> FrameCache {
        let (weight, loading, wanted, threads, stats) = Default::default();
        FrameCache {
            capacity,
            weight,
            kept: LruCache::unbounded(),
            loading,
            wanted,
            threads,
            stats,
        }
    }

    pub fn get(&mut self, number: u64) -> Option<Arc<Frame>> {
        self.kept.get(&number).map(|kept| kept.frame.clone())
    }

    pub fn insert(&mut self, number: u64, frame: Arc<Frame>) {
        self.remove(number);
        self.weight += frame.weight();
        while self.weight > self.capacity
            && let Some((_, oldest)) = self.kept.pop_lru()
        {
            self.weight -= oldest.frame.weight();
        }
        self.kept.put(number, KeptFrame { frame, taken: Default::default(), taken_count: 0 });
    }

    pub fn remove(&mut self, number: u64) {
        self.weight -= self.kept.pop(&number).map_or(0, |kept| kept.frame.weight());
    }

    /// Notes that the layers above have some blocks. The frame goes once they have all.
    pub fn note_taken(&mut self, number: u64, slots: Range<u64>) {
        let Some(kept) = self.kept.peek_mut(&number) else { return };
        for slot in slots.start..slots.end.min(kept.frame.slots()) {
            let (word, bit) = (&mut kept.taken[slot as usize / 64], 1 << (slot % 64));
            kept.taken_count += u64::from(*word & bit == 0);
            *word |= bit;
        }
        if kept.taken_count == kept.frame.slots() {
            self.remove(number);
        }
    }

    /// Adds a frame to the wanted ones, unless it is on hand or too many wait.
    pub fn want(&mut self, number: u64) {
        if self.wanted.len() < (self.capacity / 2 / USUAL_FRAME).min(1024)
            && !self.kept.contains(&number)
            && !self.loading.contains(&number)
            && !self.wanted.contains(&number)
        {
            self.wanted.push_back(number);
        }
    }

    pub fn stats(&self) -> CompressedStats {
        CompressedStats { cached_bytes: self.weight as u64, ..self.stats }
    }
}
