//! Makes any disk behave as a slow one with a single head.
//!
//! Transfers take turns. Each costs half the latency, plus a seek that grows with the distance, so
//! that one between random places costs the whole latency on average. Its length costs nothing.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use crate::Result;
use crate::store::{Block, BlockStore, DISK, Hint, Ino, Keys, Stats, Store};

/// The queue depth that suits one head: the rest wait where the elevator can choose among them.
pub(crate) const DEPTH: usize = 1;

pub(crate) struct Slow {
    below: Store,
    latency: Duration,
    /// Held across I/O, since that is what having one head means.
    head: Mutex<u64>,
}

impl Slow {
    pub fn new(below: Store, latency: Duration) -> Slow {
        Slow { below, latency, head: Mutex::new(0) }
    }

    fn visit<T>(&self, run: Range<u64>, call: impl FnOnce() -> Result<T>) -> Result<T> {
        let size = self.below.size(DISK)?.max(1);
        let mut head = self.head.lock();
        let stroke = head.abs_diff(run.start).min(size) as f64 / size as f64;
        // Two random places are a third of the disk apart.
        thread::sleep(self.latency.mul_f64(0.5 + 1.5 * stroke));
        *head = run.end;
        call()
    }
}

impl BlockStore for Slow {
    fn size(&self, ino: Ino) -> Result<u64> {
        self.below.size(ino)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.below.set_size(ino, blocks)
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        self.visit(run.clone(), || self.below.read(ino, run))
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        let run = start..start.saturating_add(blocks.len() as u64);
        self.visit(run, || self.below.write(ino, start, blocks))
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.visit(run.clone(), || self.below.discard(ino, run))
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        self.below.hint(ino, run, hint);
    }

    fn keys(&self) -> Option<Keys> {
        self.below.keys()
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::layers::ram::Ram;
    use crate::testing::conformance::{self, Subject};

    #[test]
    fn the_slow_disk_conforms() {
        conformance::check(Subject::Disk, || {
            Arc::new(Slow::new(Arc::new(Ram::new(0)), Duration::from_micros(1)))
        });
    }
}
