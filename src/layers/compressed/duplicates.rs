//! Finds the blocks that frames have already, by a cryptographic hash and in bounded memory.
//!
//! There are two generations of keys. When the young one is full the old one is forgotten, and a
//! key that is found becomes young again. So two equal blocks are stored once if fewer than
//! [`GENERATION`] different ones came between them, which is 3.5 GiB of whole blocks.

use rustc_hash::FxHashMap;

use crate::format::Addr;

/// The most that a table of 2^20 slots takes before it grows. That is 33 MiB.
const GENERATION: usize = 7 << 17;
/// Compression makes less of a shorter block than its key would take in memory.
const LEAST_BYTES: usize = 128;

/// 192 bits of BLAKE3.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct BlockKey([u8; 24]);

#[derive(Default)]
pub(super) struct Duplicates {
    young: FxHashMap<BlockKey, Addr>,
    old: FxHashMap<BlockKey, Addr>,
}

impl Duplicates {
    /// The key of a trimmed block, if it `may_repeat` and is worth looking for.
    pub fn key(bytes: &[u8], may_repeat: bool) -> Option<BlockKey> {
        let hash = (may_repeat && bytes.len() >= LEAST_BYTES).then(|| blake3::hash(bytes))?;
        hash.as_bytes().first_chunk().copied().map(BlockKey)
    }

    pub fn find(&mut self, key: BlockKey) -> Option<Addr> {
        self.young.get(&key).copied().or_else(|| {
            let addr = *self.old.get(&key)?;
            self.insert(key, addr);
            Some(addr)
        })
    }

    pub fn insert(&mut self, key: BlockKey, addr: Addr) {
        if self.young.len() == GENERATION {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.young.insert(key, addr);
    }
}
