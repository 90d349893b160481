//! Inodes that have lost their last name, and live on until their last user lets go.
//!
//! Losing the last name and joining the directory of orphans are one transaction, so after a crash
//! the next writable open finds every one.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustc_hash::{FxHashMap, FxHashSet};

use super::table::Node;
use super::{Atime, Fs, Op};
use crate::format::bucket::orphan_name;
use crate::format::inode::{FIRST_INO, ORPHANS};
use crate::os::waits::about_to_wait;
use crate::pages::Mark;
use crate::store::Ino;
use crate::{Error, Result};

// The kernel says that it is done with a file only after `unlink` or `close` has returned, so the
// caller's next request can come first. These are the waits for such news.
const ENOSPC_PATIENCE: Duration = Duration::from_millis(50);
const STATFS_PATIENCE: Duration = Duration::from_millis(10);
/// How long an open or a close spends on freeing orphans.
pub(super) const ORPHAN_TIME: Duration = Duration::from_secs(5);

/// The lookup counts, which tell the inodes that are in use.
pub(super) struct LookupCounts {
    /// How many inodes can be counted.
    most: usize,
    table: Mutex<CountTable>,
    freed: Condvar,
}

#[derive(Default)]
struct CountTable {
    counts: FxHashMap<Ino, u64>,
    /// An inode has gone uncounted, so any that has no count may be in use.
    overflowed: bool,
    /// The counted inodes that are orphans.
    orphans: FxHashSet<Ino>,
    /// The last of them to lose its name, and until when `statfs` waits for it to be forgotten.
    last_unlinked: Option<(Ino, Instant)>,
    /// A ticket for each call that is freeing orphans right now. They may end in any order.
    freeing: BTreeSet<u64>,
    next_ticket: u64,
    freed: u64,
}

impl LookupCounts {
    pub fn new(most: usize) -> LookupCounts {
        LookupCounts { most, table: Mutex::default(), freed: Condvar::new() }
    }

    /// Waits a little for the orphans to be forgotten, and for as long as it takes to free those that
    /// were. Returns how many have ever gone.
    pub fn await_orphans(&self, patience: Duration) -> u64 {
        about_to_wait();
        let mut table = self.table.lock();
        self.freed.wait_while_for(&mut table, |table| !table.orphans.is_empty(), patience);
        let due = table.next_ticket;
        self.freed
            .wait_while(&mut table, |table| table.freeing.first().is_some_and(|&it| it < due));
        table.freed
    }

    /// Waits a little for an inode that has only just lost its name to go, and for those that are
    /// going. One that stays longer is open, and no reason to wait. Returns whether it waited.
    pub fn await_last_unlink(&self) -> bool {
        let for_freeing = Instant::now() + STATFS_PATIENCE;
        let mut table = self.table.lock();
        let (last, mut has_waited) = (table.last_unlinked, false);
        loop {
            let deadline = match last {
                _ if !table.freeing.is_empty() => for_freeing,
                Some((ino, deadline)) if table.orphans.contains(&ino) => deadline,
                _ => return has_waited,
            };
            if Instant::now() >= deadline {
                return has_waited;
            }
            about_to_wait();
            self.freed.wait_until(&mut table, deadline);
            has_waited = true;
        }
    }

    pub fn may_be_in_use(&self, ino: Ino) -> bool {
        let table = self.table.lock();
        table.overflowed || table.counts.contains_key(&ino)
    }

    /// An inode's count, or `u64::MAX` if it has none.
    pub fn count(&self, ino: Ino) -> u64 {
        self.table.lock().counts.get(&ino).copied().unwrap_or(u64::MAX)
    }

    /// The inodes that are in use, unless some have gone uncounted.
    pub fn all(&self) -> Option<Vec<Ino>> {
        let table = self.table.lock();
        (!table.overflowed).then(|| table.counts.keys().copied().collect())
    }

    /// Takes in a rollback, after which each counted inode has a name or is `lost`.
    pub fn start_over(&self, lost: impl Iterator<Item = Ino>) {
        let mut table = self.table.lock();
        lost.for_each(|ino| _ = table.counts.remove(&ino));
        table.orphans.clear();
    }

    /// Notes that an inode has a name, whether or not it was an orphan.
    pub fn adopted(&self, ino: Ino) {
        self.table.lock().orphans.remove(&ino);
    }
}

impl Op<'_, '_> {
    pub fn add_orphan(&mut self, node: &Node) -> Result<()> {
        let mut orphans = self.load_directory(ORPHANS)?;
        self.insert(&mut orphans, &orphan_name(node.ino), node)?;
        self.store(&orphans, Mark::Structure)
    }

    pub fn remove_orphan(&mut self, ino: Ino) -> Result<()> {
        let mut orphans = self.load_directory(ORPHANS)?;
        let found = self.find(&orphans, &orphan_name(ino))?;
        self.remove(&mut orphans, found.ok_or_else(|| Error::damaged("an orphan is not listed"))?)?;
        self.store(&orphans, Mark::Structure)
    }
}

impl Fs {
    /// Adds one to an inode's lookup count. While that is above zero it lives, even with no name.
    pub fn remember(&self, ino: Ino) {
        let CountTable { counts, overflowed, .. } = &mut *self.lookups.table.lock();
        if let Some(count) = counts.get_mut(&ino) {
            *count += 1;
        } else if !*overflowed && counts.len() < self.lookups.most {
            counts.insert(ino, 1);
        } else if !std::mem::replace(overflowed, true) && !self.is_read_only() {
            log::warn!(
                "too many files are in use for this limit on the address space; \
                 deleted files may keep their space until the unmount"
            );
        }
    }

    pub(crate) fn is_remembered(&self, ino: Ino) -> bool {
        self.lookups.table.lock().counts.contains_key(&ino)
    }

    /// Takes `count` off an inode's lookup count.
    pub fn forget(&self, ino: Ino, count: u64) {
        self.forget_many([(ino, count)]);
    }

    /// As `forget`. Whoever waits for one of the orphans among them waits for all.
    pub(crate) fn forget_many(&self, counts: impl IntoIterator<Item = (Ino, u64)>) {
        let mut table = self.lookups.table.lock();
        let mut unused = Vec::new();
        for (ino, count) in counts {
            let Entry::Occupied(mut entry) = table.counts.entry(ino) else { continue };
            if *entry.get() > count {
                *entry.get_mut() -= count;
            } else {
                entry.remove();
                unused.extend(table.orphans.take(&ino));
            }
        }
        if unused.is_empty() {
            return;
        }
        let ticket = table.next_ticket;
        table.next_ticket += 1;
        table.freeing.insert(ticket);
        for ino in unused {
            MutexGuard::unlocked(&mut table, || self.reaper.free(ino));
            table.freed += 1;
        }
        table.freeing.remove(&ticket);
        self.lookups.freed.notify_all();
    }

    /// Waits a moment for the files that were just deleted to be forgotten, and then until they
    /// have given up their space, the device fails or a close is expected.
    pub(crate) fn await_deletions(&self) {
        self.lookups.await_orphans(STATFS_PATIENCE);
        self.reaper.finish_present();
    }

    /// Cuts short the waits for deletions, which would hold up a close.
    pub(crate) fn expect_close(&self) {
        self.reaper.expect_close();
    }

    /// Frees a new orphan now, or when it is forgotten.
    pub(super) fn orphaned(&self, orphan: Option<Ino>) {
        let Some(ino) = orphan else { return };
        let mut table = self.lookups.table.lock();
        if table.counts.contains_key(&ino) {
            table.orphans.insert(ino);
            table.last_unlinked = Some((ino, Instant::now() + STATFS_PATIENCE));
        } else if !table.overflowed {
            drop(table);
            self.reaper.free(ino);
        }
    }

    /// Counts the first lookup of an inode that was made with no name.
    pub(super) fn remember_unnamed(&self, ino: Ino) {
        self.remember(ino);
        let mut table = self.lookups.table.lock();
        if table.counts.contains_key(&ino) {
            table.orphans.insert(ino);
        }
    }

    /// When work that may take `time` must end. With no threads to leave it to, it has no limit.
    pub(super) fn deadline(&self, time: Duration) -> Option<Instant> {
        self.pages.has_threads().then(|| Instant::now() + time)
    }

    /// Frees the small orphans until `deadline`, and leaves all others to the reaper.
    pub(super) fn free_all_orphans(&self, deadline: Option<Instant>) {
        if self.is_read_only() {
            return;
        }
        let listed = self.list(ORPHANS, 0, Atime::Never, |entry| {
            match entry.ino {
                ino if ino.0 < FIRST_INO || self.reaper.is_waiting(ino) => {}
                ino if deadline.is_some_and(|at| at <= Instant::now()) => self.reaper.enqueue(ino),
                ino => self.reaper.free(ino),
            }
            true
        });
        if let Err(error) = listed {
            log::error!("the list of deleted files: {error}; run fsck-stratafs");
        }
    }

    /// Runs `work`, and again for as long as it lacks space and orphans give some back.
    pub(super) fn retry_after_orphans<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let mut freed = Some(self.lookups.table.lock().freed);
        loop {
            let slices = self.reaper.slices();
            let result = work();
            let may_fit_now = matches!(result, Err(Error::Refused(libc::ENOSPC)))
                && (self.reaper.step()
                    || self.reaper.slices() > slices
                    || freed
                        .take()
                        .is_some_and(|old| self.lookups.await_orphans(ENOSPC_PATIENCE) > old));
            if !may_fit_now {
                return result;
            }
        }
    }
}
