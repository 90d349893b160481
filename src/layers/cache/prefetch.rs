//! Reads in the blocks that were hinted `ReadSoon`, many runs at a time.
//!
//! A hint takes no slot until a thread gets to it, so a reader who comes first does not wait behind
//! the others. A failure is left for that reader to meet.

use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use super::SharedCache;
use crate::layers::queue::DEFAULT_DEPTH;

/// Part of the queue's depth stays free for the reads that somebody waits for.
pub(super) const THREADS: usize = DEFAULT_DEPTH * 3 / 4;
/// The most blocks in one read. A host may serve a longer one in parts, one after another.
const MAX_RUN: u64 = 32;

/// The hinted blocks that no thread has begun to read.
#[derive(Default)]
pub(super) struct Wanted {
    runs: RangeSet<u64>,
    blocks: u64,
    /// How many more the threads are reading. Each of those holds a slot.
    in_flight: u64,
    /// The threads sweep upwards from here, and then start again.
    hand: u64,
    threads: usize,
    /// A thread has been asked for, and has yet to take a run.
    is_starting: bool,
}

impl Wanted {
    /// Adds what fits of `run` under a total of `most` blocks, with those in flight.
    fn add(&mut self, run: Range<u64>, most: u64) {
        self.remove(run.clone());
        let run =
            run.start..run.end.min(run.start + most.saturating_sub(self.blocks + self.in_flight));
        if !run.is_empty() {
            self.blocks += run.end - run.start;
            self.runs.insert(run);
        }
    }

    pub fn remove(&mut self, run: Range<u64>) {
        if self.blocks > 0 && !run.is_empty() {
            let within = |other: &Range<u64>| other.end.min(run.end) - other.start.max(run.start);
            self.blocks -= self.runs.overlapping(&run).map(within).sum::<u64>();
            self.runs.remove(run);
        }
    }

    /// The part of `run` that its reader should read itself, if the rest is left to the threads.
    pub fn readers_share(&self, run: Range<u64>) -> Range<u64> {
        let is_shared = self.threads > 0 && self.runs.contains(&(run.start + MAX_RUN));
        if is_shared { run.start..run.end.min(run.start + MAX_RUN) } else { run }
    }

    fn next(&self) -> Option<Range<u64>> {
        let run = self.runs.overlapping(self.hand..u64::MAX).next().or(self.runs.first())?;
        Some(run.start..run.end.min(run.start + MAX_RUN))
    }
}

impl SharedCache {
    pub(super) fn read_soon(self: &Arc<Self>, run: Range<u64>) {
        let mut slots = self.slots.lock();
        let most = slots.capacity as u64 / 2;
        let (mut start, end) = (run.start, run.end.min(run.start + most));
        while let Some(first) = (start..end).find(|&addr| !slots.contains(addr)) {
            start = (first..end).find(|&addr| slots.contains(addr)).unwrap_or(end);
            slots.wanted.add(first..start, most);
        }
        self.add_thread(&mut slots.wanted);
    }

    /// Each thread calls the next, so that whoever hints pays for one wake-up at most.
    fn add_thread(self: &Arc<Self>, wanted: &mut Wanted) {
        if wanted.blocks > 0 && wanted.threads < THREADS && !wanted.is_starting {
            let shared = self.clone();
            wanted.is_starting = self.prefetchers.run(move || shared.read_wanted());
            wanted.threads += usize::from(wanted.is_starting);
        }
    }

    fn read_wanted(self: &Arc<Self>) {
        let mut slots = self.slots.lock();
        slots.wanted.is_starting = false;
        while let Some(next) = slots.wanted.next() {
            let Ok(run) = slots.begin_read(next.clone()) else {
                // Making room is not worth a write or a wait.
                slots.wanted.remove(next);
                continue;
            };
            slots.wanted.hand = run.end;
            if run.is_empty() {
                slots.wanted.remove(next.start..next.start + 1);
                continue;
            }
            self.add_thread(&mut slots.wanted);
            slots.wanted.in_flight += run.end - run.start;
            let result = self.unlocked(&mut slots, || self.read_below(run.clone()));
            slots.wanted.in_flight -= run.end - run.start;
            slots.stats.read_ahead += run.end - run.start;
            slots.end_read(run, result.as_deref().unwrap_or_default());
        }
        slots.wanted.threads -= 1;
    }

    /// Forgets the hints, and waits for the reads that have begun.
    pub(super) fn stop_prefetching(&self) {
        self.slots.lock().wanted.remove(0..u64::MAX);
        self.prefetchers.stop();
    }
}
