//! A read-only disk that is kept as compressed frames, within a disk of the store below.
//!
//! It adds one inode to that store, and passes every call for another inode on.
//!
//! - A frame is loaded by one thread at a time, with no lock held. Others who want it wait.
//! - Nothing that comes out is verified here. A frame whose block turns out wrong is hinted
//!   `Suspect`, and loaded anew.
//! - A frame stays until the layers above have taken all its blocks over, or memory is needed.

mod codec;
mod duplicates;
mod frame_cache;
pub(crate) mod region;
#[cfg(test)]
mod tests;
pub(crate) mod writer;

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use lru::LruCache;
use parking_lot::{Condvar, Mutex, MutexGuard};

use self::frame_cache::FrameCache;
use self::region::Region;
use crate::Result;
use crate::error::{contain_panic, ensure, refuse_if};
use crate::format::frames::{Frame, Frames, INDEX_ENTRIES, IndexBlock, IndexEntry, SLOTS};
use crate::format::root::Root;
use crate::os::cores;
use crate::os::pool::Pool;
use crate::os::waits::about_to_wait;
use crate::store::{Block, BlockStore, Hint, Ino, Keys, Stats, Store};

/// The most frames that are loaded ahead at once. A quick device needs only a thread for each core.
const THREADS: usize = 16;
const INDEX_BLOCKS: NonZeroUsize = NonZeroUsize::new(128).unwrap();
/// After a frame was loaded, the store counts as slow for so many reads of its other disks.
const SLOW_FOR: u32 = 256;

/// `below`, with the frames of `root` as one more inode if it has any.
pub(crate) fn over(below: Store, root: &Root, cache_bytes: u64) -> Store {
    let Some(frames) = root.frames else { return below };
    let ino = Ino(root.bases.into());
    Arc::new(Compressed(Arc::new(SharedFrames {
        region: Region::of(below, root),
        ino,
        frames,
        index: LruCache::new(INDEX_BLOCKS).into(),
        cache: FrameCache::new(cache_bytes as usize).into(),
        loaded: Condvar::new(),
        loaders: Pool::new("decompress", THREADS),
        cores: cores().min(THREADS),
        slow_for: AtomicU32::new(0),
        has_warned: AtomicBool::new(false),
    })))
}

struct Compressed(Arc<SharedFrames>);

struct SharedFrames {
    region: Region,
    /// The inode that this layer adds.
    ino: Ino,
    frames: Frames,
    index: Mutex<LruCache<u64, IndexBlock>>,
    cache: Mutex<FrameCache>,
    loaded: Condvar,
    loaders: Pool,
    cores: usize,
    slow_for: AtomicU32,
    /// Of a bad copy in the index.
    has_warned: AtomicBool,
}

impl SharedFrames {
    fn size(&self) -> u64 {
        self.frames.count * SLOTS
    }

    /// The frames that `run` touches, each with its slots.
    fn split(&self, run: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> + use<> {
        let end = run.end.min(self.size());
        let numbers = if run.start < end { run.start / SLOTS..end.div_ceil(SLOTS) } else { 0..0 };
        numbers.map(move |number| {
            let first = number * SLOTS;
            (number, run.start.saturating_sub(first)..SLOTS.min(end - first))
        })
    }

    fn frame(&self, number: u64) -> Result<Arc<Frame>> {
        let mut cache = self.cache.lock();
        loop {
            if let Some(frame) = cache.get(number) {
                cache.stats.hits += 1;
                return Ok(frame);
            }
            about_to_wait();
            if !cache.loading.contains(&number) {
                cache.wanted.retain(|&other| other != number);
                return self.load(&mut cache, number);
            }
            self.loaded.wait(&mut cache);
        }
    }

    /// Nobody else may be loading the frame. The lock is let go meanwhile.
    fn load(&self, cache: &mut MutexGuard<'_, FrameCache>, number: u64) -> Result<Arc<Frame>> {
        self.slow_for.store(SLOW_FOR, Relaxed);
        cache.loading.insert(number);
        let read = || contain_panic("compressed layer", || self.read_frame(number));
        let result = MutexGuard::unlocked(cache, read);
        cache.loading.remove(&number);
        self.loaded.notify_all();
        let (entry, frame) = result?;
        cache.stats.misses += 1;
        cache.stats.stored_bytes += u64::from(entry.stored_length);
        cache.stats.plain_bytes += u64::from(entry.plain_length);
        cache.insert(number, frame.clone());
        Ok(frame)
    }

    fn read_frame(&self, number: u64) -> Result<(IndexEntry, Arc<Frame>)> {
        let entry = self.entry(number)?;
        let stored = self.region.read(entry.bytes())?;
        self.region.hint(entry.bytes(), Hint::Unneeded);
        Ok((entry, Frame::decode(codec::decompress(stored, &entry)?)?.into()))
    }

    fn entry(&self, frame: u64) -> Result<IndexEntry> {
        self.known_entry(frame).unwrap_or_else(|| {
            let block =
                self.region.read_index(&self.frames, frame / INDEX_ENTRIES, &self.has_warned)?;
            self.index.lock().put(frame / INDEX_ENTRIES, block.clone());
            block.entry(frame, &self.frames)
        })
    }

    fn known_entry(&self, frame: u64) -> Option<Result<IndexEntry>> {
        Some(self.index.lock().get(&(frame / INDEX_ENTRIES))?.entry(frame, &self.frames))
    }

    fn read_soon(self: &Arc<Self>, run: Range<u64>) {
        let most = if self.region.store.is_slow() { THREADS } else { self.cores };
        let mut cache = self.cache.lock();
        self.split(run).take(SLOTS as usize).for_each(|(number, _)| cache.want(number));
        while cache.threads < most.min(cache.wanted.len()) {
            let shared = self.clone();
            if !self.loaders.run(move || shared.load_wanted()) {
                break;
            }
            cache.threads += 1;
        }
    }

    fn load_wanted(&self) {
        let mut cache = self.cache.lock();
        while let Some(number) = cache.wanted.pop_front() {
            // A failure is left for the reader to meet, and the others would probably fail too.
            match self.load(&mut cache, number) {
                Ok(_) => cache.stats.read_ahead += 1,
                Err(_) => cache.wanted.clear(),
            }
        }
        cache.threads -= 1;
    }

    fn suspect(&self, number: u64) {
        self.cache.lock().remove(number);
        if let Some(Ok(entry)) = self.known_entry(number) {
            self.region.hint(entry.bytes(), Hint::Suspect);
        }
    }

    fn stop(&self) {
        self.cache.lock().wanted.clear();
        self.loaders.stop();
    }
}

impl Compressed {
    /// The store below, for a change to one of its inodes.
    fn changeable(&self, ino: Ino) -> Result<&Store> {
        refuse_if(ino == self.0.ino, libc::EROFS).map(|()| self.below())
    }

    fn below(&self) -> &Store {
        &self.0.region.store
    }
}

impl Drop for Compressed {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl BlockStore for Compressed {
    fn inode_count(&self) -> u64 {
        self.0.ino.0 + 1
    }

    fn size(&self, ino: Ino) -> Result<u64> {
        if ino == self.0.ino { Ok(self.0.size()) } else { self.below().size(ino) }
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.changeable(ino)?.set_size(ino, blocks)
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        let shared = &*self.0;
        if ino != shared.ino {
            // An update that is lost to another thread's does no harm.
            if let left @ 1.. = shared.slow_for.load(Relaxed) {
                shared.slow_for.store(left - 1, Relaxed);
            }
            return self.below().read(ino, run);
        }
        ensure(run.end <= shared.size(), "there is no such frame")?;
        let mut blocks = Vec::new();
        for (number, mut slots) in shared.split(run) {
            let copy = |frame: Arc<Frame>| {
                slots.try_for_each(|slot| frame.block(slot).map(|block| blocks.push(block)))
            };
            let copied = shared.frame(number).and_then(copy);
            copied.map_err(|error| error.within(format_args!("frame {number}")))?;
        }
        Ok(blocks)
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        self.changeable(ino)?.write(ino, start, blocks)
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.changeable(ino)?.discard(ino, run)
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        let shared = &self.0;
        match hint {
            _ if ino != shared.ino => self.below().hint(ino, run, hint),
            Hint::ReadSoon => shared.read_soon(run),
            Hint::Unneeded => {
                let mut cache = shared.cache.lock();
                shared.split(run).for_each(|(number, slots)| cache.note_taken(number, slots));
            }
            Hint::Suspect => shared.split(run).for_each(|(number, _)| shared.suspect(number)),
            Hint::Freed => {}
        }
    }

    /// Decompressing is a wait that other threads can hide, as a slow device's is.
    fn is_slow(&self) -> bool {
        self.0.slow_for.load(Relaxed) > 0 || self.below().is_slow()
    }

    fn keys(&self) -> Option<Keys> {
        self.below().keys()
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        if ino == self.0.ino { Ok(()) } else { self.below().sync(ino) }
    }

    fn sync_run(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        if ino == self.0.ino { Ok(()) } else { self.below().sync_run(ino, run) }
    }

    fn release(&self) -> Result<()> {
        self.0.stop();
        self.below().release()
    }

    fn add_stats(&self, stats: &mut Stats) {
        stats.compressed = self.0.cache.lock().stats();
        self.below().add_stats(stats);
    }
}
