//! The page cache: for each file a radix tree of pages, tagged with what they still need.
//!
//! The layer above works in transactions. They run in memory, one at a time unless they only read,
//! and take effect whole or not at all, so every cut between two of them is a whole filesystem.
//! Only write-back changes `tree`, and `tree::interface` has all that is asked of it.
//!
//! Lock order: `volume`, `epoch`, `batch`, the writer of `tree`, `group`, `state`. No I/O happens
//! under the last two. A fetch takes only `state`, so a thread that holds the others may wait for one.

mod admit;
mod fetch;
mod flusher;
mod freeing;
mod group_commit;
mod held;
mod limits;
mod lock;
mod plan;
mod radix;
mod read_ahead;
mod retention;
mod state;
mod sync;
#[cfg(test)]
mod tests;
mod txn;
mod volume;
mod writeback;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;

use parking_lot::{Mutex, RwLock};

use self::admit::Admission;
use self::group_commit::GroupCommit;
pub(crate) use self::limits::PageLimits;
#[cfg(test)]
pub(crate) use self::lock::TURNS;
use self::lock::{Signal, StateLock};
pub(crate) use self::plan::{Mark, SpaceUse};
pub(crate) use self::read_ahead::Ahead;
use self::read_ahead::ReadAhead;
pub(crate) use self::state::Extents;
use self::state::PageState;
pub(crate) use self::txn::Txn;
use self::writeback::WriteBatch;
use crate::error::refuse_if;
use crate::format::layout;
use crate::layers::tree::interface::FileStore;
pub(crate) use crate::layers::tree::interface::{Backing, Lease, Survey, VolumeChange, VolumeInfo};
use crate::os::waits::about_to_wait;
use crate::store::Stats;
use crate::{Error, Result};

/// The space of a volume, in blocks.
pub(crate) struct Capacity {
    pub volume: u64,
    /// What files and their metadata can take.
    pub usable: u64,
    /// What they can still take, counting the changes that have no blocks yet.
    pub available: u64,
    /// How much of that can be the data of one file.
    pub for_data: u64,
}

pub(crate) struct Pages {
    shared: Arc<SharedPages>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

struct SharedPages {
    tree: FileStore,
    limits: PageLimits,
    state: StateLock,
    /// Held through a change to the whole volume, and the survey before it.
    volume: Mutex<()>,
    group: GroupCommit,
    /// Held exclusively from a cut until its commit is durable, and shared by logged syncs.
    epoch: RwLock<()>,
    /// Held by whoever writes back. Between two turns it keeps a batch that failed.
    batch: Mutex<Option<WriteBatch>>,
    wake_flusher: Signal,
    /// Wakes those who want a page that another thread was fetching.
    fetch_ended: Signal,
    read_ahead: ReadAhead,
    logged_syncs: AtomicU64,
    /// Optional changes are dropped, and changes to the volume as a whole are refused.
    is_paused: AtomicBool,
    /// Changes are written back, and every commit is refused.
    holds_commits: AtomicBool,
}

impl Pages {
    /// Without [`Pages::start_threads`], callers do all write-back, and commit only when they ask.
    pub fn new(tree: impl Into<FileStore>, limits: PageLimits) -> Pages {
        let tree = tree.into();
        let state = StateLock::new(PageState::new(tree.writer().room()));
        let shared = SharedPages {
            tree,
            limits,
            state,
            volume: Mutex::default(),
            group: GroupCommit::default(),
            epoch: RwLock::default(),
            batch: Mutex::default(),
            wake_flusher: Signal::default(),
            fetch_ended: Signal::default(),
            read_ahead: ReadAhead::default(),
            logged_syncs: AtomicU64::new(0),
            is_paused: AtomicBool::new(false),
            holds_commits: AtomicBool::new(false),
        };
        Pages { shared: Arc::new(shared), threads: Mutex::default() }
    }

    pub fn start_threads(&self) -> Result<()> {
        self.shared.read_ahead.allow(self.shared.limits.read_ahead > 0);
        if self.is_writable() { self.spawn("flusher", SharedPages::run_flusher) } else { Ok(()) }
    }

    fn spawn(&self, name: &str, run: fn(&SharedPages)) -> Result<()> {
        let shared = self.shared.clone();
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || run(&shared));
        self.threads.lock().push(thread.map_err(|cause| Error::io("starting a thread", cause))?);
        Ok(())
    }

    fn stop_threads(&self) {
        self.shared.state.lock().stopping = true;
        self.shared.wake_flusher.notify_all();
        self.shared.read_ahead.stop();
        for thread in self.threads.lock().drain(..) {
            // A panic has been reported where it happened.
            let _ = thread.join();
        }
    }

    /// Runs one operation. `work` may run several times, and only its last run has any effect.
    pub fn transact<T>(
        &self,
        space: SpaceUse,
        mut work: impl FnMut(&mut Txn<'_>) -> Result<T>,
    ) -> Result<T> {
        let shared = &*self.shared;
        if space == SpaceUse::Optional
            && let Some(result) = shared.try_shared(&mut work)
        {
            return result;
        }
        let mut has_reclaimed = false;
        loop {
            let (mut state, value, plan) = shared.resolve(space, &mut work)?;
            if plan.edits.is_empty() || (plan.space == SpaceUse::Optional && self.is_paused()) {
                return Ok(value);
            }
            let admission = match plan.space {
                SpaceUse::Replay => Admission::Accept,
                _ if !shared.tree.is_writable() || state.broken().is_some() => Admission::ReadOnly,
                _ => state.judge(&plan, &shared.limits),
            };
            match admission {
                Admission::Accept => {
                    let first_change = state.changed.is_none();
                    state.accept(plan);
                    state.evict(shared.limits.capacity);
                    if first_change || state.is_pressing(&shared.limits) {
                        shared.wake_flusher.notify_one();
                    }
                    return Ok(value);
                }
                _ if plan.space == SpaceUse::Optional => return Ok(value),
                Admission::ReadOnly => return Err(Error::Refused(libc::EROFS)),
                Admission::WriteBackFirst => {
                    drop(state);
                    about_to_wait();
                    shared.write_back(shared.limits.dirty_start)?;
                }
                Admission::CommitFirst | Admission::Full if shared.holds_commits() => {
                    refuse_if(has_reclaimed, libc::ENOSPC)?;
                    drop(state);
                    shared.write_back_all()?;
                    has_reclaimed = true;
                }
                Admission::CommitFirst | Admission::Full => {
                    let hopeless = has_reclaimed || state.is_settled();
                    refuse_if(admission == Admission::Full && hopeless, libc::ENOSPC)?;
                    drop(state);
                    about_to_wait();
                    shared.reclaim()?;
                    has_reclaimed = true;
                }
            }
        }
    }

    /// Runs an operation that changes nothing.
    pub fn read<T>(&self, work: impl FnMut(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        self.transact(SpaceUse::Optional, work)
    }

    /// Makes durable every transaction that has returned.
    pub fn commit(&self) -> Result<()> {
        if self.shared.tree.is_writable() { self.shared.commit() } else { Ok(()) }
    }

    /// Commits, and releases the stack.
    pub fn close(&self) -> Result<()> {
        self.stop_threads();
        self.commit_with_logging(false)?;
        self.shared.tree.release()
    }

    /// Keeps the last commit readable, until the volume is closed or its space is needed.
    pub fn lease(&self) -> Arc<Lease> {
        self.shared.tree.lease()
    }

    pub fn is_writable(&self) -> bool {
        self.shared.tree.is_writable()
    }

    pub fn capacity(&self) -> Capacity {
        // What a deletion frees is known only once `tree` has done it. While a file is freed in
        // slices, each of them brings that about.
        let mut state = self.shared.state.lock();
        if state.frees_pending && state.expected.is_empty() {
            drop(state);
            let _ = self.shared.write_back_holes();
            state = self.shared.state.lock();
        }
        let volume = state.room.volume;
        let usable = layout::capacity(volume) - admit::reserve(&state.room);
        let expected = state.expected.values().fold(0, |sum: u64, one| sum.saturating_add(*one));
        let available = state.available_with(expected).min(usable);
        Capacity { volume, usable, available, for_data: state.for_data(available) }
    }

    /// Commits a new volume, and gives it its header.
    pub fn finish_format(&self) -> Result<()> {
        self.commit()?;
        self.shared.tree.write_header()
    }

    pub fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        self.shared.tree.add_stats(&mut stats);
        let state = self.shared.state.read();
        stats.tree.logged_syncs = self.shared.logged_syncs.load(Relaxed);
        stats.pages.read_ahead = self.shared.read_ahead.fetched.load(Relaxed);
        stats.pages.cached = state.cached;
        stats.pages.dirty = state.dirty + state.writing;
        stats
    }
}

/// Dropping the cache without closing it writes nothing, as a crash would.
impl Drop for Pages {
    fn drop(&mut self) {
        self.stop_threads();
    }
}
