//! Encrypts every block on its way down, and decrypts it on its way up.
//!
//! - It hides, and does not verify. `tree` does that with tags, for which it asks here for the keys.
//! - It has no lock and no state, so callers work side by side.
//! - What must be read before there is a key stays plain: the header, a span's record, the heartbeat
//!   and the key record. Whatever is written to a block of the key record, that record goes there.
//! - A block that was never written reads as zeros, as on any disk.

#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use crate::Result;
use crate::format::Addr;
use crate::format::heartbeat::{CLAIM, DOOR};
use crate::format::layout::{HEADER, KEY_RECORD, both_copies};
use crate::format::member::COPIES;
use crate::store::{Block, BlockStore, Hint, Ino, Keys, Stats, Store};

/// `below`, with this layer on it if there are `keys`.
pub(crate) fn over(below: Store, keys: Option<Keys>) -> Store {
    match keys {
        Some(keys) => Arc::new(Crypt { below, keys }),
        None => below,
    }
}

struct Crypt {
    below: Store,
    keys: Keys,
}

fn is_key_record(addr: u64) -> bool {
    both_copies(KEY_RECORD).contains(&Addr(addr))
}

fn is_plain(addr: u64) -> bool {
    let mut others = both_copies(HEADER).into_iter().chain([CLAIM, DOOR]).chain(COPIES.map(Addr));
    is_key_record(addr) || others.any(|plain| plain.0 == addr)
}

impl BlockStore for Crypt {
    fn size(&self, ino: Ino) -> Result<u64> {
        self.below.size(ino)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.below.set_size(ino, blocks)
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        let mut blocks = self.below.read(ino, run.clone())?;
        for (addr, block) in run.zip(&mut blocks) {
            if !is_plain(addr) && !block.is_zeros() {
                self.keys.decrypt(addr, block);
            }
        }
        Ok(blocks)
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        let stored = |(nth, block): (u64, &Block)| match start.wrapping_add(nth) {
            addr if is_key_record(addr) => self.keys.record().encode(),
            addr if is_plain(addr) => block.clone(),
            addr => self.keys.encrypt(addr, block),
        };
        self.below.write(ino, start, &(0..).zip(blocks).map(stored).collect::<Vec<_>>())
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.below.discard(ino, run)
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        self.below.hint(ino, run, hint);
    }

    fn keys(&self) -> Option<Keys> {
        Some(self.keys.clone())
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.below.sync(ino)
    }

    fn sync_run(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.below.sync_run(ino, run)
    }

    fn release(&self) -> Result<()> {
        self.below.release()
    }

    fn add_stats(&self, stats: &mut Stats) {
        self.below.add_stats(stats);
    }
}
