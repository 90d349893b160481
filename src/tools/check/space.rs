//! Compares the free-space bitmap and its summaries with the blocks that were reached.
//!
//! A region that was never written is not visited, so an empty volume costs the same at any size.

use std::ops::Range;

use super::block_set::BlockSet;
use super::finding::{Findings, Problem, Subject, cause};
use super::scan::read_copies;
use crate::Result;
use crate::error::ensure;
use crate::format::root::Root;
use crate::format::summary::{SUMMARY_FANOUT, Summary};
use crate::layers::tree::bitmap::NodeId;
use crate::layers::tree::disk::Disk;
use crate::store::Block;

pub(super) fn check(disk: &Disk, root: &Root, reached: &BlockSet, findings: &mut Findings) {
    let (leaked, free) = Default::default();
    let mut space = SpaceCheck { disk, root, reached, findings, leaked, free };
    space.node(NodeId::top(root.blocks), Ok(root.space));
    let SpaceCheck { leaked, free, .. } = space;
    if let Some(first) = free.first {
        findings.add(Subject::FreeSpace, Problem::MarkedFree { first, count: free.count });
    }
    if let Some(first) = leaked.first {
        findings.add(Subject::FreeSpace, Problem::Leaked { first, count: leaked.count });
    }
}

/// Blocks whose bits are wrong in the same way.
#[derive(Default)]
struct WrongBits {
    first: Option<u64>,
    count: u64,
}

impl WrongBits {
    fn add(&mut self, start: u64, bits: u64) {
        if bits != 0 {
            self.first.get_or_insert(start + u64::from(bits.trailing_zeros()));
            self.count += u64::from(bits.count_ones());
        }
    }
}

struct SpaceCheck<'a> {
    disk: &'a Disk,
    root: &'a Root,
    reached: &'a BlockSet,
    findings: &'a mut Findings,
    leaked: WrongBits,
    free: WrongBits,
}

impl SpaceCheck<'_> {
    fn node(&mut self, id: NodeId, summary: Result<Summary>) {
        if let Err(error) = summary.and_then(|summary| self.compare(id, &summary)) {
            let NodeId { level, index } = id;
            let problem = Problem::BadSpaceBlock { level, index, cause: cause(&error) };
            self.findings.add(Subject::FreeSpace, problem);
        }
    }

    fn compare(&mut self, id: NodeId, summary: &Summary) -> Result<()> {
        let NodeId { level, index } = id;
        let region = id.region();
        let Some(stored) = id.stored(self.disk, summary) else {
            self.reached
                .own_words(self.disk, region)
                .for_each(|(start, bits)| self.free.add(start, bits));
            return Ok(());
        };
        ensure(region.start < self.root.blocks, "it lies past the end of the volume")?;
        let block = read_copies(self.disk, &stored, Subject::FreeSpace, self.findings)?;
        let actual =
            if level == 0 { self.bitmap(region, &block) } else { self.children(id, &block) };
        if actual != summary.used {
            let problem = Problem::WrongSummary { level, index, stored: summary.used, actual };
            self.findings.add(Subject::FreeSpace, problem);
        }
        Ok(())
    }

    /// Returns how many blocks the children say are in use.
    fn children(&mut self, id: NodeId, block: &Block) -> u64 {
        let mut used = 0;
        for slot in 0..SUMMARY_FANOUT {
            let child = Summary::at(block, slot);
            used += child.as_ref().map_or(0, |child| child.used);
            self.node(id.child(slot), child);
        }
        used
    }

    /// Returns how many bits are set.
    fn bitmap(&mut self, group: Range<u64>, block: &Block) -> u64 {
        let mut words = self.reached.own_words(self.disk, group.clone()).peekable();
        let mut used = 0;
        for (start, word) in group.step_by(64).zip(block.as_chunks::<8>().0) {
            let marked = u64::from_le_bytes(*word);
            let reached = words.next_if(|next| next.0 == start).map_or(0, |next| next.1);
            self.leaked.add(start, marked & !reached);
            self.free.add(start, reached & !marked);
            used += u64::from(marked.count_ones());
        }
        used
    }
}
