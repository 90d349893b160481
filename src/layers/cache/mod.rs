//! A bounded cache of one disk's blocks, and of those that are read from its bases.
//!
//! - Inside, a block's *key* is its inode above its address.
//! - One lock guards everything, and is never held across I/O.
//! - A slot that is being read in or written out is *pending*. It is never evicted, and gets no
//!   second I/O, so the writes of one block reach the disk in order.
//! - A thread never waits while it has slots pending, so every wait ends with somebody's I/O.
//! - A block stays dirty until a write of its latest bytes has succeeded, or it is freed.
//! - The helper thread only writes early. Whoever needs a block written does that itself, and so
//!   sees the error.
//! - A bulk write, and a block that is hinted `Unneeded`, do not stay. `pages::retention` says why.

mod policy;
mod prefetch;
mod slots;
#[cfg(test)]
mod tests;
mod write_back;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};

pub use policy::Policy;
use slots::{Lookup, NoRoom, Slots};
use write_back::Helper;

use crate::error::{contain_panic, refuse_if};
use crate::os::pool::Pool;
use crate::os::waits::about_to_wait;
use crate::store::{BULK_BLOCKS, Block, BlockStore, DISK, Hint, Ino, Keys, Stats, Store};
use crate::{Error, Result};

const EVERYTHING: Range<u64> = 0..u64::MAX;
const KEYS_PER_INODE: u64 = 1 << 56;

/// When a written block goes to the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WriteMode {
    /// At a sync, to make room, or behind a long sequential write.
    #[default]
    Back,
    /// Before the write returns.
    Through,
}

/// A bounded cache of one disk's blocks.
pub struct Cache {
    shared: Arc<SharedCache>,
    mode: WriteMode,
    helper: Helper,
}

/// What the callers and the helper thread have in common.
struct SharedCache {
    below: Store,
    slots: Mutex<Slots>,
    io_ended: Condvar,
    prefetchers: Pool,
}

type Locked<'a> = MutexGuard<'a, Slots>;

impl SharedCache {
    fn read_below(&self, keys: Range<u64>) -> Result<Vec<Block>> {
        let start = keys.start % KEYS_PER_INODE;
        self.below.read(Ino(keys.start / KEYS_PER_INODE), start..start + (keys.end - keys.start))
    }

    /// Calls below without the lock. A panic becomes an error, or its slots would stay pending.
    fn unlocked<T>(&self, slots: &mut Locked<'_>, call: impl FnOnce() -> Result<T>) -> Result<T> {
        let result = MutexGuard::unlocked(slots, || contain_panic("cache", call));
        self.io_ended.notify_all();
        result
    }
}

impl Cache {
    /// A cache of at most `slots` blocks, and at least one. Memory is taken as they are used.
    pub fn new(below: Store, slots: usize, policy: Policy, mode: WriteMode) -> Cache {
        let slots = Mutex::new(Slots::new(slots.max(1), policy));
        let prefetchers = Pool::new("prefetch", prefetch::THREADS);
        let shared = Arc::new(SharedCache { below, slots, io_ended: Condvar::new(), prefetchers });
        Cache { helper: Helper::new(shared.clone()), shared, mode }
    }

    /// Refuses a change to anything but blocks of the own disk.
    fn check(&self, ino: Ino, run: &Range<u64>) -> Result<()> {
        refuse_if(self.keys(ino, run)?.start >= KEYS_PER_INODE, libc::EROFS)
    }

    fn keys(&self, ino: Ino, run: &Range<u64>) -> Result<Range<u64>> {
        let end = self.shared.below.size(ino)?.min(KEYS_PER_INODE - 1);
        if let Some(first) = ino.0.checked_mul(KEYS_PER_INODE)
            && run.start <= run.end
            && run.end <= end
        {
            return Ok(first + run.start..first + run.end);
        }
        let what = format!("cache: blocks {run:?} of inode {ino}");
        Err(Error::io(what, io::Error::other("past the end of the disk")))
    }

    /// Takes one step towards a free slot. The lock is let go meanwhile.
    fn make_room(&self, slots: &mut Locked<'_>, obstacle: NoRoom) -> Result<()> {
        match obstacle {
            NoRoom::Dirty(addr) => {
                self.helper.wake(slots);
                self.shared.write_around(slots, addr, EVERYTHING).map(drop)
            }
            NoRoom::AllPending => {
                about_to_wait();
                self.shared.io_ended.wait(slots);
                Ok(())
            }
        }
    }

    /// Reads the first blocks of `run`, which begins with a miss. May only make room, and read none.
    fn read_in(&self, slots: &mut Locked<'_>, run: Range<u64>) -> Result<Vec<Block>> {
        let (shared, run) = (&*self.shared, slots.wanted.readers_share(run));
        match slots.begin_read(run.clone()) {
            Ok(run) => {
                let result = shared.unlocked(slots, || shared.read_below(run.clone()));
                slots.end_read(run, result.as_deref().unwrap_or_default());
                result
            }
            Err(obstacle) => {
                if self.make_room(slots, obstacle).is_ok() {
                    return Ok(Vec::new());
                }
                // A disk that takes no writes can still be read, without a slot.
                let end = run.clone().find(|&addr| slots.contains(addr)).unwrap_or(run.end);
                slots.stats.read_misses += end - run.start;
                shared.unlocked(slots, || shared.read_below(run.start..end))
            }
        }
    }

    /// Drops `run`, and waits until none of it is on its way to or from the disk.
    fn forget_and_wait(&self, run: Range<u64>) {
        let mut slots = self.shared.slots.lock();
        for addr in slots.forget(run) {
            while slots.is_forgotten_but_pending(addr) {
                self.shared.io_ended.wait(&mut slots);
            }
        }
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.shared.stop_prefetching();
    }
}

impl BlockStore for Cache {
    fn inode_count(&self) -> u64 {
        self.shared.below.inode_count()
    }

    fn size(&self, ino: Ino) -> Result<u64> {
        self.shared.below.size(ino)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.check(ino, &(0..0))?;
        self.forget_and_wait(blocks..KEYS_PER_INODE);
        self.shared.below.set_size(ino, blocks)?;
        // A read may have brought some of it back meanwhile.
        self.forget_and_wait(blocks..KEYS_PER_INODE);
        Ok(())
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        let run = self.keys(ino, &run)?;
        let mut blocks = Vec::with_capacity((run.end - run.start) as usize);
        let mut slots = self.shared.slots.lock();
        while let addr = run.start + blocks.len() as u64
            && addr < run.end
        {
            match slots.get(addr) {
                Lookup::Hit(block) => blocks.push(block),
                Lookup::Pending => {
                    about_to_wait();
                    self.shared.io_ended.wait(&mut slots);
                }
                Lookup::Miss => blocks.extend(self.read_in(&mut slots, addr..run.end)?),
            }
        }
        self.helper.wake(&slots);
        Ok(blocks)
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        let run = start..start.saturating_add(blocks.len() as u64);
        self.check(ino, &run)?;
        let mut slots = self.shared.slots.lock();
        for (addr, block) in run.clone().zip(blocks) {
            while let Err(obstacle) = slots.put(addr, block) {
                self.make_room(&mut slots, obstacle)?;
            }
        }
        match self.mode {
            mode if blocks.len() >= BULK_BLOCKS => {
                let written = self.shared.write_dirty(&mut slots, run.clone());
                slots.drop_clean(run);
                // What failed stays dirty, for the next sync to report.
                if mode == WriteMode::Through { written } else { Ok(()) }
            }
            WriteMode::Through => self.shared.write_dirty(&mut slots, run),
            WriteMode::Back => {
                slots.early_writes.note_write(run);
                self.helper.wake(&slots);
                Ok(())
            }
        }
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.check(ino, &run)?;
        self.forget_and_wait(run.clone());
        self.shared.below.discard(ino, run)
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        match (hint, self.keys(ino, &run).ok()) {
            (Hint::ReadSoon, Some(keys)) => return self.shared.read_soon(keys),
            (Hint::Freed, _) if ino == DISK => drop(self.shared.slots.lock().forget(run.clone())),
            (Hint::Unneeded | Hint::Suspect, Some(keys)) => {
                self.shared.slots.lock().drop_clean(keys)
            }
            _ => {}
        }
        self.shared.below.hint(ino, run, hint);
    }

    fn is_slow(&self) -> bool {
        self.shared.below.is_slow()
    }

    fn keys(&self) -> Option<Keys> {
        self.shared.below.keys()
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.shared.write_dirty(&mut self.shared.slots.lock(), EVERYTHING)?;
        self.shared.below.sync(ino)
    }

    fn sync_run(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.shared.write_dirty(&mut self.shared.slots.lock(), run.clone())?;
        self.shared.below.sync_run(ino, run)
    }

    fn release(&self) -> Result<()> {
        self.shared.stop_prefetching();
        self.shared.write_dirty(&mut self.shared.slots.lock(), EVERYTHING)?;
        self.shared.below.release()
    }

    fn add_stats(&self, stats: &mut Stats) {
        stats.cache = self.shared.slots.lock().stats;
        self.shared.below.add_stats(stats);
    }
}
