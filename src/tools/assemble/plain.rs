//! The sink that stores blocks as they are, and the one that only counts them.

use super::Sink;
use crate::Result;
use crate::error::ensure;
use crate::format::Addr;
use crate::format::layout::nth_allocatable;
use crate::layers::compressed::region::Region;
use crate::layers::compressed::writer::Stream;
use crate::store::{Block, Keys};

const WRITE_BLOCKS: usize = 256;

/// Counts the first copies, so that a [`PlainSink`] can put the second ones after them all.
#[derive(Default)]
pub(super) struct CountingSink(pub u64);

impl Sink for CountingSink {
    fn put(&mut self, _: Stream, _: &Block) -> Result<(Addr, Option<Addr>)> {
        self.0 += 1;
        Ok((Addr(self.0), None))
    }

    fn needs_data(&self) -> bool {
        false
    }
}

pub(super) struct PlainSink {
    region: Region,
    keys: Option<Keys>,
    first_copies: u64,
    /// For the first and the second copies: where the blocks that wait will go, and those.
    lanes: [(u64, Vec<Block>); 2],
}

impl PlainSink {
    pub fn new(region: Region, first_copies: u64) -> PlainSink {
        PlainSink {
            keys: region.store.keys(),
            region,
            first_copies,
            lanes: [(0, Vec::new()), (first_copies, Vec::new())],
        }
    }

    fn push(&mut self, lane: usize, block: &Block) -> Result<Addr> {
        let (start, waiting) = &mut self.lanes[lane];
        let addr = Addr(nth_allocatable(*start + waiting.len() as u64));
        waiting.push(block.clone());
        if waiting.len() == WRITE_BLOCKS {
            self.write(lane)?;
        }
        Ok(addr)
    }

    fn write(&mut self, lane: usize) -> Result<()> {
        let (start, waiting) = &mut self.lanes[lane];
        self.region.write(*start, waiting)?;
        *start += waiting.drain(..).count() as u64;
        Ok(())
    }

    /// Returns how many blocks it has used.
    pub fn finish(mut self) -> Result<u64> {
        (0..2).try_for_each(|lane| self.write(lane))?;
        ensure(self.lanes[0].0 == self.first_copies, "it changed while it was read")?;
        Ok(self.lanes[1].0)
    }
}

impl Sink for PlainSink {
    fn keys(&self) -> Option<&Keys> {
        self.keys.as_ref()
    }

    fn put(&mut self, stream: Stream, block: &Block) -> Result<(Addr, Option<Addr>)> {
        Ok((self.push(0, block)?, stream.is_doubled().then(|| self.push(1, block)).transpose()?))
    }
}
