//! A layer over a disk whose filesystem is not finished.
//!
//! The header is kept off the disk until all else is durable, so after a failure, a kill or a power
//! cut there is no filesystem rather than part of one. That leaves the commits before the end
//! nothing to protect, and their flushes are put off until then.

use std::ops::Range;

use crate::Result;
use crate::format::layout::{HEADER, both_copies};
use crate::store::{Block, BlockStore, DISK, Ino, Keys, Store};

pub(super) struct Unfinished {
    below: Store,
    header: Vec<Block>,
}

impl Unfinished {
    /// Takes a disk that has just been formatted.
    pub fn begin(below: Store) -> Result<Unfinished> {
        let header = below.read(DISK, HEADER.0..HEADER.0 + 1)?;
        Ok(Unfinished { below, header })
    }

    /// Takes the header away. The layers above must have read it, and written nothing yet.
    pub fn hide(&self) -> Result<()> {
        self.put_header(&[Block::zeros()])
    }

    /// Makes all durable and then, unless `allow` fails, gives the disk its header and releases it.
    pub fn finish(&self, allow: impl FnOnce() -> Result<()>) -> Result<()> {
        self.below.sync(DISK)?;
        allow()?;
        let finished = self.put_header(&self.header).and_then(|()| self.below.release());
        // What is reported as a failure must not look like a success later.
        finished.inspect_err(|_| drop(self.hide()))
    }

    fn put_header(&self, header: &[Block]) -> Result<()> {
        for addr in both_copies(HEADER) {
            self.below.write(DISK, addr.0, header)?;
        }
        self.below.sync(DISK)
    }
}

impl BlockStore for Unfinished {
    fn size(&self, ino: Ino) -> Result<u64> {
        self.below.size(ino)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.below.set_size(ino, blocks)
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        self.below.read(ino, run)
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        self.below.write(ino, start, blocks)
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.below.discard(ino, run)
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
