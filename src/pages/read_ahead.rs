//! Fetches what will be wanted next, on other threads: the pages ahead of a sequential reader, and
//! whatever the layer above foresees.
//!
//! A file's window opens at its second read in a row or, on a slow device, at a read of its start.
//! It grows with each further read, and closes at a read elsewhere. The reader only leaves a job, and drops it if too many wait.
//!
//! While the device is as fast as memory there is no wait to hide. A long stream is then left to
//! its reader, who finds the bytes still in its own processor's cache, unless they must be decrypted.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use lru::LruCache;
use parking_lot::Mutex;

use super::{Pages, SharedPages, SpaceUse};
use crate::Result;
use crate::error::unless_damaged;
use crate::os::pool::Pool;
use crate::store::{BLOCK_SIZE, Block, Ino};

const THREADS: usize = 8;
const MAX_JOBS: usize = 64;
const STREAMS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// The first window, and what each further read multiplies it by.
const QUICK_GROWTH: (u64, u64) = (16, 2);
const SLOW_GROWTH: (u64, u64) = (128, 4);
/// The most pages in one fetch. A reader who catches up with one waits for no more than this.
const FETCH_PAGES: u64 = 128;

pub(super) struct ReadAhead {
    is_allowed: AtomicBool,
    streams: Mutex<LruCache<Ino, Stream>>,
    pool: Pool,
    pub fetched: AtomicU64,
}

impl Default for ReadAhead {
    fn default() -> ReadAhead {
        let (is_allowed, fetched) = Default::default();
        let (streams, pool) = (LruCache::new(STREAMS).into(), Pool::new("read-ahead", THREADS));
        ReadAhead { is_allowed, streams, pool, fetched }
    }
}

impl ReadAhead {
    pub fn allow(&self, is_allowed: bool) {
        self.is_allowed.store(is_allowed, Relaxed);
    }

    pub fn stop(&self) {
        self.allow(false);
        self.pool.stop();
    }
}

#[derive(Default)]
struct Stream {
    /// Where the latest read ended.
    next: u64,
    window: u64,
    /// Everything up to here has been asked for.
    ahead: u64,
}

impl Stream {
    /// Notes a read, and returns the pages to fetch now.
    fn advance(&mut self, read: Range<u64>, (first, factor): (u64, u64), most: u64) -> Range<u64> {
        // The kernel has a few reads of one stream in flight, and they may arrive in any order.
        let slack = if self.window > 0 { 2 * (read.end - read.start) } else { 0 };
        if self.next == 0 || read.start.abs_diff(self.next) > slack {
            *self = Stream { next: read.end, ..Stream::default() };
            return 0..0;
        }
        self.next = self.next.max(read.end);
        self.window = (factor * self.window.max(read.end - read.start)).max(first).min(most);
        let start = self.ahead.max(self.next);
        if start - self.next > self.window / 2 {
            return 0..0;
        }
        self.ahead = self.next + self.window;
        start..self.ahead
    }
}

/// What a job of [`Pages::look_ahead`] can do. Errors are left for a reader to meet. Any but damage
/// ends the job, since a close waits for it and a failing device may be slow to fail.
pub(crate) struct Ahead<'a>(&'a SharedPages);

impl Ahead<'_> {
    /// Has runs of files fetched together, and does not wait for their data. The files are all
    /// live, or all in one snapshot.
    pub fn prefetch(&self, wanted: impl IntoIterator<Item = (Ino, Range<u64>)>) {
        let _ = self.try_prefetch(wanted);
    }

    fn try_prefetch(&self, wanted: impl IntoIterator<Item = (Ino, Range<u64>)>) -> Result<()> {
        let mut missing = Vec::new();
        for (file, run) in wanted {
            missing.extend(
                self.0.state.read().unfetched(file, run).into_iter().map(|run| (file, run)),
            );
        }
        self.0.tree.prefetch(&missing)
    }

    /// Waits for a run of pages.
    pub fn pages(&self, file: Ino, run: Range<u64>) -> Vec<Block> {
        let pages = self.0.resolve(SpaceUse::Optional, &mut |txn| txn.pages(file, run.clone()));
        pages.map(|(_, pages, _)| pages).unwrap_or_default()
    }

    /// Brings pages ahead of a sequential reader into the cache.
    fn fetch_for_stream(&self, file: Ino, run: Range<u64>) -> Result<()> {
        let SharedPages { read_ahead, tree, .. } = self.0;
        // The reader may have got there first, which leaves a run empty or backwards.
        let passed = || read_ahead.streams.lock().peek(&file).map_or(0, |stream| stream.next);
        // The pointers come first, so that the data is asked for only once it is known what is left.
        if tree.is_slow() && unless_damaged(tree.extents(file, run.clone()))?.is_some() {
            self.try_prefetch([(file, run.start.max(passed())..run.end)])?;
        }
        let starts = run.clone().step_by(FETCH_PAGES as usize);
        for start in starts.take_while(|_| read_ahead.is_allowed.load(Relaxed)) {
            let part = start.max(passed())..run.end.min(start + FETCH_PAGES);
            read_ahead.fetched.fetch_add(self.0.fetch_missing(file, part)?, Relaxed);
        }
        Ok(())
    }
}

impl Pages {
    /// Whether reads have lately had to wait for the device, and may be made ahead of time.
    pub fn is_device_slow(&self) -> bool {
        self.shared.tree.is_slow()
    }

    /// The most pages that one step of reading ahead should ask for.
    pub fn read_ahead_limit(&self) -> u64 {
        self.shared.limits.read_ahead
    }

    /// Has another thread do `job`, unless too many wait.
    pub fn look_ahead(&self, job: impl FnOnce(&Ahead<'_>) + Send + 'static) {
        let (shared, ReadAhead { is_allowed, pool, .. }) =
            (self.shared.clone(), &self.shared.read_ahead);
        if is_allowed.load(Relaxed) && pool.backlog() < MAX_JOBS {
            pool.run(move || job(&Ahead(&shared)));
        }
    }

    /// Notes that some bytes were read, of a file that has `size`: fetches those that will be
    /// wanted next, and drops those that will not be wanted again. Returns whether any were new to
    /// the cache. If none were, this takes no exclusive lock.
    pub fn note_read(&self, file: Ino, bytes: &Range<u64>, size: u64) -> bool {
        const PAGE: u64 = BLOCK_SIZE as u64;
        let SharedPages { limits, state, .. } = &*self.shared;
        let (read, length) = (bytes.start / PAGE..bytes.end.div_ceil(PAGE), size.div_ceil(PAGE));
        if bytes.is_empty() {
            return false;
        }
        let used = read.start..if bytes.end == size { length } else { bytes.end / PAGE };
        let (is_new, unwanted) = {
            let state = state.read();
            (state.take_unread(file, read.clone()), state.note_use(file, used, limits))
        };
        if is_new && read.end < length {
            self.follow(file, read, length);
        }
        if !unwanted.is_empty() {
            let mut state = state.lock();
            unwanted.into_iter().for_each(|run| state.drop_clean(file, run));
        }
        is_new
    }

    fn follow(&self, file: Ino, read: Range<u64>, length: u64) {
        let SharedPages { limits, read_ahead, .. } = &*self.shared;
        let is_slow = self.is_device_slow();
        if !is_slow && !self.shared.tree.is_encrypted() && read.start > limits.allowance() {
            return;
        }
        let growth = if is_slow { SLOW_GROWTH } else { QUICK_GROWTH };
        let mut streams = read_ahead.streams.lock();
        let stream = streams.get_or_insert_mut(file, Stream::default);
        if is_slow && read.start == 0 {
            *stream = Stream { next: read.end, window: 1, ahead: 0 };
        }
        let run = stream.advance(read, growth, limits.read_ahead);
        drop(streams);
        let run = run.start..run.end.min(length);
        if !run.is_empty() {
            self.look_ahead(move |ahead| _ = ahead.fetch_for_stream(file, run));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_grows_to_its_limit_and_asks_for_each_page_once() {
        let mut stream = Stream::default();
        let runs = (0..200).map(|n| stream.advance(n * 4..n * 4 + 4, QUICK_GROWTH, 64));
        let runs: Vec<_> = runs.filter(|run| !run.is_empty()).collect();
        assert_eq!(runs[0], 8..24);
        assert!(runs.windows(2).all(|pair| pair[0].end == pair[1].start));
        assert!((832..=864).contains(&runs.last().unwrap().end));
    }

    #[test]
    fn a_read_elsewhere_closes_the_window() {
        let mut stream = Stream::default();
        (0..10).for_each(|n| _ = stream.advance(n..n + 1, QUICK_GROWTH, 64));
        for start in [500, 90, 7000, 3, 502] {
            assert!(stream.advance(start..start + 1, QUICK_GROWTH, 64).is_empty());
        }
    }
}
