//! Checks the intent log, by replaying it in memory.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::finding::Subject;
use crate::Result;
use crate::format::inode::{INODE_TABLE, RECORDS_PER_BLOCK};
use crate::format::log::Patch;
use crate::store::{Block, BlockStore, DISK, Hint, Ino, Keys, Store};
use crate::volume::stack::{self, Options};

/// The volume as the next writable mount would leave it. `device` is not written.
pub(crate) fn replayed(device: Store) -> Result<Store> {
    let size = device.size(DISK)?.into();
    let overlay: Store = Arc::new(Overlay { below: device, size, written: Mutex::default() });
    let options = Options {
        cache: None,
        cache_size: 16 << 20,
        background: false,
        logging: false,
        ..Options::default()
    };
    stack::open(overlay.clone(), &options)?.close()?;
    Ok(overlay)
}

/// The files that `patches` change, and those whose inodes lie in a block that they change.
pub(super) fn changed_files(patches: &[Patch]) -> HashSet<Subject> {
    let files = |&Patch { file, index, .. }: &Patch| match file {
        INODE_TABLE => index * RECORDS_PER_BLOCK..(index + 1) * RECORDS_PER_BLOCK,
        _ => file.0..file.0 + 1,
    };
    patches.iter().flat_map(files).map(Subject::File).collect()
}

/// A disk whose writes stay in memory.
struct Overlay {
    below: Store,
    size: AtomicU64,
    written: Mutex<BTreeMap<u64, Block>>,
}

impl BlockStore for Overlay {
    fn size(&self, ino: Ino) -> Result<u64> {
        if ino == DISK { Ok(self.size.load(Relaxed)) } else { self.below.size(ino) }
    }

    fn set_size(&self, _: Ino, blocks: u64) -> Result<()> {
        self.size.store(blocks, Relaxed);
        Ok(())
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        if ino != DISK || run.end > self.size(ino)? {
            return self.below.read(ino, run);
        }
        let end = self.below.size(ino)?;
        let mut blocks = self.below.read(ino, run.start.min(end)..run.end.min(end))?;
        blocks.resize(run.clone().count(), Block::zeros());
        for (addr, block) in self.written.lock().range(run.clone()) {
            blocks[(addr - run.start) as usize] = block.clone();
        }
        Ok(blocks)
    }

    fn write(&self, _: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        self.written.lock().extend((start..).zip(blocks.iter().cloned()));
        Ok(())
    }

    fn discard(&self, _: Ino, _: Range<u64>) -> Result<()> {
        Ok(())
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        // What the replay frees is still in use below.
        if hint == Hint::Suspect {
            self.below.hint(ino, run, hint);
        }
    }

    fn keys(&self) -> Option<Keys> {
        self.below.keys()
    }

    fn sync(&self, _: Ino) -> Result<()> {
        Ok(())
    }

    fn release(&self) -> Result<()> {
        Ok(())
    }
}
