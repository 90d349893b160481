//! Fetches the pages that a sequential reader will want next, on a thread of its own.
//!
//! A file's window opens at its second read in a row, doubles with each further one, and closes at
//! a read elsewhere. The reader only leaves a note, and drops it if the queue is full.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use lru::LruCache;
use parking_lot::{Condvar, Mutex};

use super::txn::{Need, Txn, Want};
use super::{Pages, Shared};
use crate::store::Ino;

const STREAMS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const QUEUE_LENGTH: usize = 64;
const FIRST_WINDOW: u64 = 16;
/// The most pages in one fetch. A reader who catches up with one waits for no more than this.
const FETCH_PAGES: u64 = 128;

pub(super) struct ReadAhead {
    plans: Mutex<Plans>,
    wake: Condvar,
    pub fetched: AtomicU64,
}

struct Plans {
    streams: LruCache<Ino, Stream>,
    queue: VecDeque<(Ino, Range<u64>)>,
    running: bool,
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
    fn advance(&mut self, read: Range<u64>, max_window: u64) -> Range<u64> {
        // The kernel has a few reads of one stream in flight, and they may arrive in any order.
        let slack = if self.window > 0 { 2 * (read.end - read.start) } else { 0 };
        if self.next == 0 || read.start.abs_diff(self.next) > slack {
            *self = Stream { next: read.end, ..Stream::default() };
            return 0..0;
        }
        self.next = self.next.max(read.end);
        self.window =
            (2 * self.window.max(read.end - read.start)).max(FIRST_WINDOW).min(max_window);
        let start = self.ahead.max(self.next);
        if start - self.next > self.window / 2 {
            return 0..0;
        }
        self.ahead = self.next + self.window;
        start..self.ahead
    }
}

impl ReadAhead {
    pub fn new() -> ReadAhead {
        let plans =
            Plans { streams: LruCache::new(STREAMS), queue: VecDeque::new(), running: false };
        ReadAhead { plans: Mutex::new(plans), wake: Condvar::new(), fetched: AtomicU64::new(0) }
    }

    pub fn set_running(&self, running: bool) {
        self.plans.lock().running = running;
        self.wake.notify_all();
    }

    fn next_job(&self) -> Option<(Ino, Range<u64>)> {
        let mut plans = self.plans.lock();
        self.wake.wait_while(&mut plans, |plans| plans.running && plans.queue.is_empty());
        plans.queue.pop_front().filter(|_| plans.running)
    }
}

impl Pages {
    /// Notes that some pages were read, of a file that has `length` pages.
    pub fn note_read(&self, file: Ino, read: Range<u64>, length: u64) {
        let Shared { read_ahead, limits, .. } = &*self.shared;
        if read.is_empty() || read.end >= length {
            return;
        }
        let mut plans = read_ahead.plans.lock();
        if !plans.running {
            return;
        }
        let stream = plans.streams.get_or_insert_mut(file, Stream::default);
        let run = stream.advance(read.clone(), limits.read_ahead);
        let is_stream = stream.window > 0 && read.start >= limits.stream_start();
        let end = run.end.min(length);
        for start in
            (run.start..end).step_by(FETCH_PAGES as usize).take(QUEUE_LENGTH - plans.queue.len())
        {
            plans.queue.push_back((file, start..end.min(start + FETCH_PAGES)));
            read_ahead.wake.notify_one();
        }
        drop(plans);
        if is_stream {
            // The last page may have been read only in part.
            self.shared.state.lock().drop_clean(file, read.start - 1..read.end - 1);
        }
    }
}

impl Shared {
    pub(super) fn run_read_ahead(&self) {
        while let Some((file, run)) = self.read_ahead.next_job() {
            let mut state = self.state.lock();
            let mut txn = Txn::new(&state, &[], Need::Optional);
            // Asking for the pages leaves a list of those that are missing.
            let _ = txn.pages(file, run);
            let missing: Vec<Want> = txn.wants;
            let ticket = state.new_ticket();
            for want in missing {
                // An error is left for the reader to meet, if it comes that far.
                if self.fetch(&mut state, ticket, &want).is_ok() {
                    self.read_ahead.fetched.fetch_add(want.run.end - want.run.start, Relaxed);
                }
            }
            state.unwatch(ticket);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_grows_to_its_limit_and_asks_for_each_page_once() {
        let mut stream = Stream::default();
        let runs = (0..200).map(|n| stream.advance(n * 4..n * 4 + 4, 64));
        let runs: Vec<_> = runs.filter(|run| !run.is_empty()).collect();
        assert_eq!(runs[0], 8..24);
        assert!(runs.windows(2).all(|pair| pair[0].end == pair[1].start));
        assert!((832..=864).contains(&runs.last().unwrap().end));
    }

    #[test]
    fn a_read_elsewhere_closes_the_window() {
        let mut stream = Stream::default();
        (0..10).for_each(|n| _ = stream.advance(n..n + 1, 64));
        for start in [500, 90, 7000, 3, 502] {
            assert!(stream.advance(start..start + 1, 64).is_empty());
        }
    }
}
