//! A sparse set of disk addresses, which takes a bit or two for each block in a run.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::format::Addr;
use crate::format::root::Root;
use crate::layers::tree::disk::Disk;

const CHUNK_WORDS: usize = 8;
const CHUNK_BLOCKS: u64 = CHUNK_WORDS as u64 * 64;

#[derive(Default)]
pub(crate) struct BlockSet {
    chunks: BTreeMap<u64, [u64; CHUNK_WORDS]>,
    count: u64,
}

impl BlockSet {
    /// The blocks that `root` uses although no pointer leads to them.
    pub fn of_fixtures(disk: &Disk, root: &Root) -> BlockSet {
        let mut set = BlockSet::default();
        root.fixtures().flatten().for_each(|block| _ = set.insert(disk.own(block)));
        set
    }

    /// Adds a block, and returns whether it is new.
    pub fn insert(&mut self, Addr(addr): Addr) -> bool {
        let chunk = self.chunks.entry(addr / CHUNK_BLOCKS).or_default();
        let (word, bit) = (&mut chunk[(addr % CHUNK_BLOCKS / 64) as usize], 1 << (addr % 64));
        let new = *word & bit == 0;
        *word |= bit;
        self.count += u64::from(new);
        new
    }

    pub fn contains(&self, Addr(addr): Addr) -> bool {
        let chunk = self.chunks.get(&(addr / CHUNK_BLOCKS));
        chunk
            .is_some_and(|words| words[(addr % CHUNK_BLOCKS / 64) as usize] >> (addr % 64) & 1 == 1)
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// How many lie within whole groups.
    pub fn count_within(&self, addrs: Range<u64>) -> u64 {
        self.words(addrs).map(|(_, bits)| u64::from(bits.count_ones())).sum()
    }

    /// As `words`, for blocks of the own disk of `disk`, and with their numbers on it.
    pub fn own_words(&self, disk: &Disk, blocks: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
        let addrs = disk.own(blocks.start).0..disk.own(blocks.end.min(Addr::DISK_BLOCKS)).0;
        self.words(addrs).map(|(start, bits)| (Addr(start).block(), bits))
    }

    /// The blocks within whole groups, in order: an address, and the 64 bits from there on.
    fn words(&self, blocks: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
        self.chunks
            .range(blocks.start / CHUNK_BLOCKS..blocks.end / CHUNK_BLOCKS)
            .flat_map(|(index, words)| (index * CHUNK_BLOCKS..).step_by(64).zip(*words))
    }
}
