//! Mounts an image with a layer of its own at the bottom of the stack. The layer counts the blocks
//! that are written, and the count is printed after the unmount.
//!
//! ```text
//! cargo run --example custom_layer IMAGE MOUNTPOINT
//! ```

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use stratafs::fuse::{Mount, Options};
use stratafs::store::{Block, BlockStore, Hint, Ino, Stats, Store};
use stratafs::{Error, Images, Result};

struct Counter {
    below: Store,
    written: Arc<AtomicUsize>,
}

impl BlockStore for Counter {
    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        self.written.fetch_add(blocks.len(), Relaxed);
        self.below.write(ino, start, blocks)
    }

    // The rest is passed down as it comes.

    fn size(&self, ino: Ino) -> Result<u64> {
        self.below.size(ino)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.below.set_size(ino, blocks)
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        self.below.read(ino, run)
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.below.discard(ino, run)
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        self.below.hint(ino, run, hint);
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.below.sync(ino)
    }

    fn release(&self) -> Result<()> {
        self.below.release()
    }

    fn add_stats(&self, stats: &mut Stats) {
        self.below.add_stats(stats);
    }
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [image, point] = &arguments[..] else {
        return Err(Error::Unusable("usage: custom_layer IMAGE MOUNTPOINT".into()));
    };

    let written = Arc::new(AtomicUsize::new(0));
    let layer = |below| Arc::new(Counter { below, written: written.clone() }) as Store;
    Mount::with_layer(&Images::new([image]), point.as_ref(), &Options::default(), layer)?.wait()?;
    println!("{} blocks written", written.load(Relaxed));
    Ok(())
}
