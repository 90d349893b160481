//! The free-space bitmap and the summaries over it, read on demand.
//!
//! Each block has two fixed homes. A changed block goes to the one that the last root does not
//! name, so writing the bitmap allocates nothing and overwrites nothing that a commit can reach.

use std::collections::BTreeSet;
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::disk::Disk;
use crate::error::ensure;
use crate::format::layout::{self, FIXED_BLOCKS, GROUP_BLOCKS};
use crate::format::pointer::Stored;
use crate::format::summary::{Home, SUMMARY_FANOUT, Summary, groups_under, top_level};
use crate::format::{Addr, Commit};
use crate::store::Block;
use crate::{Error, Result};

/// How many unchanged blocks stay in memory after a commit.
const KEPT_NODES: usize = 256;

/// A bitmap block or a summary block. They sort with children before parents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId {
    pub level: u8,
    /// Counts the blocks of this level from the start of the volume.
    pub index: u64,
}

impl NodeId {
    pub fn group(index: u64) -> NodeId {
        NodeId { level: 0, index }
    }

    /// The one block that covers a whole volume.
    pub fn top(volume_blocks: u64) -> NodeId {
        NodeId { level: top_level(volume_blocks), index: 0 }
    }

    pub fn child(self, slot: u64) -> NodeId {
        NodeId { level: self.level - 1, index: self.index * SUMMARY_FANOUT + slot }
    }

    /// The addresses that it covers.
    pub fn region(self) -> Range<u64> {
        let size = groups_under(self.level) * GROUP_BLOCKS;
        self.index * size..(self.index + 1) * size
    }

    fn parent(self) -> NodeId {
        NodeId { level: self.level + 1, index: self.index / SUMMARY_FANOUT }
    }

    /// Both copies of the block that `summary` names, unless it was never written.
    pub fn addrs(self, summary: &Summary) -> Option<[Addr; 2]> {
        let group = self.index * groups_under(self.level);
        let home = layout::home(group, self.level, summary.home == Home::Second);
        (summary.home != Home::Untouched).then(|| layout::both_copies(home))
    }

    /// The same as a pointer, to read it by. It has no birth.
    pub fn stored(self, disk: &Disk, summary: &Summary) -> Option<Stored> {
        let [addr, copy] = self.addrs(summary)?.map(|addr| disk.own(addr.0));
        Some(Stored { addr, copy: Some(copy), checksum: summary.checksum, birth: Commit(0) })
    }
}

pub(super) struct Bitmap {
    top: Summary,
    top_level: u8,
    /// A node's ancestors are here whenever it is.
    nodes: FxHashMap<NodeId, Block>,
    changed: BTreeSet<NodeId>,
    /// Summary blocks that are lost in both copies. The groups under them are left alone.
    lost: FxHashMap<NodeId, Error>,
}

impl Bitmap {
    pub fn new(top: Summary, volume_blocks: u64) -> Bitmap {
        let top_level = top_level(volume_blocks);
        let (nodes, changed, lost) = Default::default();
        Bitmap { top, top_level, nodes, changed, lost }
    }

    /// Reads the topmost block, without which nothing could be allocated.
    pub fn check_top(&mut self, disk: &Disk) -> Result<()> {
        let id = NodeId { level: self.top_level, index: 0 };
        read(disk, id, &self.top).map(|block| drop(self.nodes.insert(id, block)))
    }

    /// Whether a group lies under a lost summary, so that its blocks cannot be taken or freed.
    pub fn is_lost(&mut self, disk: &Disk, group: u64) -> Result<bool> {
        match self.summary(disk, NodeId::group(group)) {
            Err(Error::Damaged(_)) => Ok(true),
            other => other.map(|_| false),
        }
    }

    /// Puts new summaries on top, until they cover a larger volume.
    pub fn grow(&mut self, volume_blocks: u64) {
        while self.top_level < top_level(volume_blocks) {
            self.top_level += 1;
            let (id, mut block) = (NodeId { level: self.top_level, index: 0 }, Block::zeros());
            self.top.put(&mut block, 0);
            self.nodes.insert(id, block);
            self.changed.insert(id);
            self.top.home = Home::First;
        }
    }

    pub fn used(&self) -> u64 {
        self.top.used
    }

    pub fn summary(&mut self, disk: &Disk, id: NodeId) -> Result<Summary> {
        if id.level == self.top_level {
            return Ok(self.top);
        }
        Summary::at(self.load(disk, id.parent())?, id.index % SUMMARY_FANOUT)
    }

    /// Brings a block into memory, where it stays until the next commit is durable.
    pub fn load(&mut self, disk: &Disk, id: NodeId) -> Result<&mut Block> {
        if !self.nodes.contains_key(&id) {
            if let Some(error) = self.lost.get(&id) {
                return Err(error.clone());
            }
            let summary = self.summary(disk, id)?;
            let near = disk.own(id.addrs(&summary).map_or(0, |[addr, _]| addr.0));
            match disk.retry(near, || read(disk, id, &summary)) {
                Ok(block) => drop(self.nodes.insert(id, block)),
                Err(error @ Error::Damaged(_)) => {
                    log::error!(
                        "the free-space bitmap: {error}; run fsck-stratafs to get its space back"
                    );
                    if id.level > 0 {
                        self.lost.insert(id, error.clone());
                        return Err(error);
                    }
                    self.take_as_full(disk, id, summary.used)?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(self.nodes.entry(id).or_insert_with(Block::zeros))
    }

    /// Replaces a group's lost bitmap with the only safe one.
    fn take_as_full(&mut self, disk: &Disk, id: NodeId, counted: u64) -> Result<()> {
        let start = id.index * GROUP_BLOCKS;
        self.nodes.insert(id, Block::zeros());
        self.recount(disk, id, |used| used - counted)?;
        self.mark(disk, start + FIXED_BLOCKS..disk.blocks().min(start + GROUP_BLOCKS), true)
            .map(drop)
    }

    /// Marks a run within one group, and returns how many of its bits changed.
    pub fn mark(&mut self, disk: &Disk, run: Range<u64>, used: bool) -> Result<u64> {
        let id = NodeId::group(run.start / GROUP_BLOCKS);
        let bits = self.load(disk, id)?.make_mut();
        let mut flipped = 0;
        for bit in run.map(|addr| (addr % GROUP_BLOCKS) as usize) {
            let (byte, mask) = (&mut bits[bit / 8], 1 << (bit % 8));
            if (*byte & mask != 0) != used {
                *byte ^= mask;
                flipped += 1;
            }
        }
        self.recount(disk, id, |count| if used { count + flipped } else { count - flipped })?;
        Ok(flipped)
    }

    /// Notes that a block has changed, in the summaries of it and of all its ancestors.
    fn recount(&mut self, disk: &Disk, mut id: NodeId, new: impl Fn(u64) -> u64) -> Result<()> {
        while id.level <= self.top_level {
            let mut summary = self.summary(disk, id)?;
            summary.used = new(summary.used);
            if self.changed.insert(id) {
                summary.home = summary.home.next();
            }
            self.set_summary(disk, id, summary)?;
            id = id.parent();
        }
        Ok(())
    }

    fn set_summary(&mut self, disk: &Disk, id: NodeId, summary: Summary) -> Result<()> {
        if id.level == self.top_level {
            self.top = summary;
        } else {
            summary.put(self.load(disk, id.parent())?, id.index % SUMMARY_FANOUT);
        }
        Ok(())
    }

    /// The first run of clear bits within `range`, which lies in one group, up to `most` long.
    pub fn free_run(&mut self, disk: &Disk, range: Range<u64>, most: u64) -> Result<Range<u64>> {
        let bits = self.load(disk, NodeId::group(range.start / GROUP_BLOCKS))?;
        let start = next_bit(bits, range.clone(), false);
        Ok(start..next_bit(bits, start..range.end.min(start.saturating_add(most)), true))
    }

    /// The blocks that a commit must write, and the summary that its root must hold.
    pub fn seal(&mut self, disk: &Disk) -> Result<(Vec<(Addr, Block)>, Summary)> {
        let mut blocks = Vec::new();
        for id in std::mem::take(&mut self.changed) {
            let block = self.load(disk, id)?.clone();
            let summary = Summary { checksum: disk.checksum(&block), ..self.summary(disk, id)? };
            self.set_summary(disk, id, summary)?;
            blocks.extend(id.addrs(&summary).into_iter().flatten().map(|at| (at, block.clone())));
        }
        Ok((blocks, self.top))
    }

    /// Gives back memory, once everything that was sealed is on the disk.
    pub fn shed(&mut self) {
        if self.changed.is_empty() && self.nodes.len() > KEPT_NODES {
            self.nodes.retain(|id, _| id.level == self.top_level);
        }
    }
}

fn read(disk: &Disk, id: NodeId, summary: &Summary) -> Result<Block> {
    let Some(stored) = id.stored(disk, summary) else { return Ok(Block::zeros()) };
    let block = disk.read_either(&stored)?;
    let used = match id.level {
        0 => block
            .as_chunks()
            .0
            .iter()
            .map(|word| u64::from(u64::from_le_bytes(*word).count_ones()))
            .sum(),
        _ => (0..SUMMARY_FANOUT)
            .map(|slot| Summary::at(&block, slot).map(|child| child.used))
            .sum::<Result<u64>>()?,
    };
    ensure(used == summary.used, "a block disagrees with its summary").map(|()| block)
}

/// The first block in `range` whose bit is `set`, or the end of the range.
fn next_bit(bits: &Block, range: Range<u64>, set: bool) -> u64 {
    let (words, _) = bits.as_chunks::<8>();
    let mut at = range.start;
    while at < range.end {
        let word = u64::from_le_bytes(words[(at % GROUP_BLOCKS / 64) as usize]);
        match (if set { word } else { !word }) >> (at % 64) {
            0 => at = (at | 63) + 1,
            rest => return range.end.min(at + u64::from(rest.trailing_zeros())),
        }
    }
    range.end
}
