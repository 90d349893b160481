//! A layer that reads a sound disk badly.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::store::{Block, BlockStore, Ino, Keys, Store};
use crate::{Error, Result};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Misread {
    /// A bit of each block is flipped.
    Garbled,
    /// The read fails.
    Unreadable,
    /// The read fails, because the server of this block is away.
    Unreachable,
}

/// Is shown the number of a read, from 1 on, and an address in it. Says how that block comes back.
type Rule = Box<dyn FnMut(u64, u64) -> Option<Misread> + Send>;

pub(crate) struct Misreader {
    below: Store,
    reads: Mutex<Reads>,
}

struct Reads {
    rule: Rule,
    count: u64,
    addrs: BTreeSet<u64>,
}

impl Misreader {
    pub fn new(below: Store) -> Arc<Misreader> {
        let reads = Reads { rule: Box::new(|_, _| None), count: 0, addrs: BTreeSet::new() };
        Arc::new(Misreader { below, reads: Mutex::new(reads) })
    }

    pub fn follow(&self, rule: impl FnMut(u64, u64) -> Option<Misread> + Send + 'static) {
        self.reads.lock().rule = Box::new(rule);
    }

    /// How many reads have come, and the blocks that they asked for.
    pub fn seen(&self) -> (u64, BTreeSet<u64>) {
        let reads = self.reads.lock();
        (reads.count, reads.addrs.clone())
    }
}

impl BlockStore for Misreader {
    fn keys(&self) -> Option<Keys> {
        self.below.keys()
    }

    fn size(&self, ino: Ino) -> Result<u64> {
        self.below.size(ino)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.below.set_size(ino, blocks)
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        let mut blocks = self.below.read(ino, run.clone())?;
        let Reads { rule, count, addrs } = &mut *self.reads.lock();
        *count += 1;
        addrs.extend(run.clone());
        for (addr, block) in run.zip(&mut blocks) {
            match rule(*count, addr) {
                Some(Misread::Garbled) => block.make_mut()[40] ^= 1,
                Some(how @ (Misread::Unreadable | Misread::Unreachable)) => {
                    let is_away = matches!(how, Misread::Unreachable);
                    let cause = io::Error::from_raw_os_error(if is_away {
                        libc::ESHUTDOWN
                    } else {
                        libc::EIO
                    });
                    return Err(Error::io(format!("faulty disk: block {addr}"), cause));
                }
                None => {}
            }
        }
        Ok(blocks)
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        self.below.write(ino, start, blocks)
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.below.discard(ino, run)
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.below.sync(ino)
    }

    fn release(&self) -> Result<()> {
        self.below.release()
    }
}
