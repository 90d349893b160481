//! What the page cache holds. All of it lies under one lock, and nothing here does I/O.
//!
//! A block of a file is found in the first of these that has it: a cached page, a run that the
//! open epoch has zeroed, a zeroed run on its way down, `tree`.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use super::limits::PageLimits;
use super::plan::Mark;
use super::radix::{Radix, Tag};
use super::retention::{AfterWrite, RecentUses, after_write};
use crate::Error;
use crate::format::pointer::WHOLE_FILE;
use crate::layers::tree::interface::{Backing, Change, Room, Survey, overlap};
use crate::store::{Block, Ino};

pub(super) struct Page {
    pub block: Block,
    /// One bit for each 512 bytes that neither `tree` nor the intent log has.
    pub sectors: u8,
    /// What the page took the place of when it became dirty.
    pub replaced: Backing,
    /// Used since the eviction hand last passed.
    pub referenced: Flag,
    /// Fetched, and not yet given to a reader.
    pub unread: Flag,
}

/// A bit that readers may change under the shared lock. They write it only if it differs, so that
/// their processors can go on sharing its memory.
pub(super) struct Flag(AtomicBool);

impl From<bool> for Flag {
    fn from(raised: bool) -> Flag {
        Flag(raised.into())
    }
}

impl Flag {
    pub fn raise(&self) {
        if !self.0.load(Relaxed) {
            self.0.store(true, Relaxed);
        }
    }

    /// Lowers it, and tells whether it was raised.
    pub fn take(&self) -> bool {
        self.0.load(Relaxed) && self.0.swap(false, Relaxed)
    }
}

/// Runs of a file, and what lies in each.
pub(crate) type Extents = RangeMap<u64, Backing>;

/// Space that accepted changes may need, in blocks.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reservation {
    /// The most that writing them back can allocate.
    pub cost: u64,
    /// The holes that they fill.
    pub growth: u64,
}

/// A file's changes in the open epoch, apart from its dirty pages.
#[derive(Default)]
pub(super) struct Pending {
    /// The runs that have become holes or preallocated.
    pub zeroed: Extents,
    /// What is known of the subtrees that those runs drop.
    pub survey: Survey,
    /// The holes that those runs fill.
    pub preallocated: u64,
    pub cost: u64,
    /// Where the flusher left off.
    pub resume: u64,
}

#[derive(Default)]
pub(super) struct CachedFile {
    pub pages: Radix<Page>,
    /// Present exactly when the file is on the list of dirty files.
    pub pending: Option<Box<Pending>>,
    /// Present while a batch with this file in it is on its way down.
    pub writing: Option<Box<Extents>>,
}

impl CachedFile {
    /// The zeroed runs that hide what `tree` has, oldest first.
    pub fn zeroed(&self) -> impl Iterator<Item = &Extents> {
        self.writing
            .as_deref()
            .into_iter()
            .chain(self.pending.as_ref().map(|pending| &pending.zeroed))
    }

    pub fn is_zeroed(&self, index: u64) -> bool {
        self.zeroed().any(|zeroed| zeroed.contains_key(&index))
    }
}

/// A run that someone has read from `tree`, or is reading. The answer holds until a write-back of
/// that run ends, because until then this cache hides every block in which `tree` can differ.
pub(super) struct FetchWatch {
    pub ticket: u64,
    pub file: Ino,
    pub run: Range<u64>,
    pub stale: bool,
}

/// Why changes are not reaching the disk.
pub(super) enum Trouble {
    /// A write failed at this time, and will be tried again.
    Stalled(Instant),
    /// Nothing will be written again.
    Broken(Error),
}

#[derive(Default)]
pub(super) struct PageState {
    pub files: BTreeMap<Ino, CachedFile>,
    /// Oldest first.
    pub dirty_files: VecDeque<Ino>,
    pub cached: u64,
    pub dirty: u64,
    /// Pages in the batch that is on its way down.
    pub writing: u64,
    /// Where eviction goes on.
    hand: (Ino, u64),
    recent_uses: RecentUses,

    /// What `tree` had when it last changed.
    pub room: Room,
    pub reservations: Reservation,
    /// Whether some hole that has not reached `tree` may free blocks.
    pub frees_pending: bool,
    /// The files that are being freed in slices, and the blocks that each will still give back.
    pub expected: FxHashMap<Ino, u64>,

    /// The gravest kind of change that each file has had since the last cut or logged sync.
    pub marks: FxHashMap<Ino, Mark>,
    /// When the open epoch had its first and its latest change.
    pub changed: Option<Range<Instant>>,
    /// The numbers of the last epoch that was cut, and of the last that is durable.
    pub cuts: u64,
    pub durable: u64,
    /// An epoch was cut, and is not durable yet.
    pub publishing: bool,
    pub trouble: Option<Trouble>,
    /// Set while several fields change together. Found set, it means that a panic came between.
    pub torn: bool,

    pub watches: Vec<FetchWatch>,
    pub next_ticket: u64,
    /// The pages that somebody is reading from `tree` now. No two of these runs overlap.
    pub fetching: Vec<(Ino, Range<u64>)>,
    /// When the flusher should give freed blocks back to the host.
    pub discard_at: Option<Instant>,
    pub stopping: bool,
}

impl PageState {
    pub fn new(room: Room) -> PageState {
        PageState { room, ..PageState::default() }
    }

    /// What waits for write-back, in pages. A file with only zeroed runs weighs as much as one.
    pub fn backlog(&self) -> u64 {
        self.dirty.max(self.dirty_files.len() as u64)
    }

    /// The failure that has ended all writing, if one has.
    pub fn broken(&self) -> Option<Error> {
        match &self.trouble {
            Some(Trouble::Broken(error)) => Some(error.clone()),
            _ => self.torn.then(|| Error::Bug("the page cache was left half changed".into())),
        }
    }

    /// Caches blocks that were read from `tree`, except where it has something newer.
    pub fn add_clean(&mut self, ino: Ino, start: u64, blocks: &[Block]) {
        let file = self.files.entry(ino).or_default();
        for (index, block) in (start..).zip(blocks) {
            if file.pages.get(index).is_none() && !file.is_zeroed(index) {
                let page = Page {
                    block: block.clone(),
                    sectors: 0,
                    replaced: Backing::Data,
                    referenced: true.into(),
                    unread: true.into(),
                };
                file.pages.insert(index, page, &[Tag::Clean]);
                self.cached += 1;
            }
        }
        self.forget_if_idle(ino);
    }

    pub fn forget_if_idle(&mut self, ino: Ino) {
        let idle = |file: &CachedFile| {
            file.pages.is_empty() && file.pending.is_none() && file.writing.is_none()
        };
        if self.files.get(&ino).is_some_and(idle) {
            self.files.remove(&ino);
        }
    }

    /// Evicts clean pages, by second chance, until at most `capacity` pages are cached. Some
    /// clean ones always stay, or each search for one would pass over all the rest.
    pub fn evict(&mut self, capacity: u64) {
        let capacity = capacity.max(self.dirty + self.writing + capacity / 16);
        // The first full lap may only clear reference bits.
        let mut laps = 0;
        while self.cached > capacity && laps < 3 {
            let Some((&ino, file)) = self.files.range_mut(self.hand.0..).next() else {
                (self.hand, laps) = ((Ino(0), 0), laps + 1);
                continue;
            };
            let mut from = if ino == self.hand.0 { self.hand.1 } else { 0 };
            self.hand = (Ino(ino.0 + 1), 0);
            while let Some(index) = file.pages.next(from, Some(Tag::Clean)) {
                if self.cached <= capacity {
                    self.hand = (ino, index);
                    break;
                }
                if !file.pages.get(index).is_some_and(|page| page.referenced.take()) {
                    file.pages.remove(index);
                    self.cached -= 1;
                }
                from = index + 1;
            }
            self.forget_if_idle(ino);
        }
    }

    /// Notes that a run was read. Returns whether any of it had to be fetched for that.
    pub fn take_unread(&self, file: Ino, run: Range<u64>) -> bool {
        let Some(file) = self.files.get(&file) else { return true };
        run.filter(|&at| file.pages.get(at).is_none_or(|page| page.unread.take())).count() > 0
    }

    /// Notes that some pages were used to their ends, and returns those not worth keeping.
    pub fn note_use(&self, file: Ino, run: Range<u64>, limits: &PageLimits) -> Vec<Range<u64>> {
        let mut unwanted: Vec<Range<u64>> = Vec::new();
        for index in run.filter(|&at| !self.recent_uses.keeps(file, at, self.cached, limits)) {
            match unwanted.last_mut() {
                Some(last) if last.end == index => last.end += 1,
                _ => unwanted.push(index..index + 1),
            }
        }
        unwanted
    }

    /// Drops the pages of a change that `tree` has taken, unless they are worth keeping.
    pub fn drop_written(&mut self, Change { file, blocks, .. }: &Change, limits: &PageLimits) {
        match after_write(blocks, limits) {
            AfterWrite::Keep => {}
            AfterWrite::AsIfRead(blocks) => {
                for &(at, _) in blocks {
                    if !self.recent_uses.keeps(*file, at, self.cached, limits) {
                        self.drop_clean(*file, at..at + 1);
                    }
                }
            }
            AfterWrite::Drop(run) => self.drop_clean(*file, run),
        }
    }

    /// Evicts the clean pages of a run.
    pub fn drop_clean(&mut self, ino: Ino, run: Range<u64>) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        while let Some(index) =
            file.pages.next(run.start, Some(Tag::Clean)).filter(|&at| at < run.end)
        {
            file.pages.remove(index);
            self.cached -= 1;
        }
        self.forget_if_idle(ino);
    }

    /// Takes in that `tree` has other versions of these files, of which no page is dirty. No fetch
    /// that is under way counts, and nothing is being freed any more.
    pub fn start_over(&mut self, files: Vec<Ino>) {
        files.into_iter().for_each(|file| self.drop_clean(file, WHOLE_FILE));
        self.watches.iter_mut().for_each(|watch| watch.stale = true);
        self.expected.clear();
    }

    pub fn new_ticket(&mut self) -> u64 {
        self.next_ticket += 1;
        self.next_ticket
    }

    pub fn is_stale(&self, ticket: u64) -> bool {
        self.watches.iter().any(|watch| watch.ticket == ticket && watch.stale)
    }

    pub fn unwatch(&mut self, ticket: u64) {
        self.watches.retain(|watch| watch.ticket != ticket);
    }

    /// Tells the watchers of a file that `tree` has taken this change.
    pub fn outdate(&mut self, Change { file, zeroed, blocks, .. }: &Change) {
        for watch in self.watches.iter_mut().filter(|watch| watch.file == *file) {
            let first = blocks.partition_point(|block| block.0 < watch.run.start);
            watch.stale |= blocks.get(first).is_some_and(|block| block.0 < watch.run.end)
                || zeroed.iter().any(|extent| !overlap(&extent.0, &watch.run).is_empty());
        }
    }
}
