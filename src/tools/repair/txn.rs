//! One commit on a volume whose bitmap cannot be trusted.
//!
//! It allocates only blocks that the last root does not reach, and reuses none that it frees. The
//! new bitmap is worked out from the new root, so the caller may drop a pointer without freeing it.

use super::reachable::Reachable;
use crate::Result;
use crate::format::Commit;
use crate::format::layout::{HEADER, ROOTS, both_copies, length_for};
use crate::format::pointer::{FileEntry, Stored};
use crate::format::root::Root;
use crate::format::snapshot::{Sifted, Snapshot};
use crate::format::summary::Summary;
use crate::layers::tree::bitmap::NodeId;
use crate::layers::tree::disk::Disk;
use crate::layers::tree::rebuild::{Lane, Rewrite, Space, list_change, publish_root, read_list};
use crate::layers::tree::superblock::Superblock;
use crate::layers::tree::survey::Kept;
use crate::store::{Block, Store};
use crate::volume::stack::disk_of;

/// Both copies of every block from the table's root down to a file's data.
pub(super) const PATH_BLOCKS: u64 = 2 * 2 * 8;

pub(super) struct RepairTxn {
    pub disk: Disk,
    /// The last commit's root, with the changes made since.
    pub root: Root,
    superblock: Superblock,
    space: Space,
}

impl RepairTxn {
    pub fn begin(store: Store) -> Result<RepairTxn> {
        let superblock = Superblock::load_with_spare(&store)?;
        superblock.header.check_supported(true)?;
        let (mut disk, root) = (disk_of(store, &superblock.root), superblock.root.clone());
        // A killed daemon's last root may lie only in the host's cache.
        disk.flush()?;
        // With less room no round could do anything, and the device's refusal says more.
        disk.probe_limit(length_for(root.space.used + PATH_BLOCKS))?;
        let mut space = Space::new(&Root { space: Summary::default(), ..root.clone() });
        for (start, mut bits) in Reachable::of(&disk, &root).blocks.own_words(&disk, 0..u64::MAX) {
            while bits != 0 {
                let first = bits.trailing_zeros();
                let end = first + (bits >> first).trailing_ones();
                space.take(&disk, start + u64::from(first)..start + u64::from(end))?;
                bits &= u64::MAX.unbounded_shl(end);
            }
        }
        Ok(RepairTxn { disk, root, superblock, space })
    }

    /// The blocks that can still be allocated, with every reserve.
    pub fn free(&self) -> u64 {
        self.space.free(&self.disk)
    }

    /// Writes a block to a new address, or to two.
    pub fn store(&mut self, block: &Block, doubled: bool, birth: Commit) -> Result<Stored> {
        let mut write = |lane| {
            let addr = self.disk.own(self.space.allocate(&self.disk, lane, 1)?.start);
            self.disk.write(addr, std::slice::from_ref(block)).map(|()| addr)
        };
        let (addr, copy) = (write(Lane::First)?, doubled.then(|| write(Lane::Copy)).transpose()?);
        Ok(Stored { addr, copy, checksum: self.disk.checksum(block), birth })
    }

    /// The number of reserved pointers under a file table.
    pub fn reserved_under(&self, table: FileEntry) -> u64 {
        let alone = Root { table, snapshots: FileEntry::default(), ..self.root.clone() };
        Reachable::of(&self.disk, &alone).reserved.min(alone.blocks)
    }

    /// Reads the list of snapshots, whose pointers must be sound.
    pub fn snapshots(&self) -> Result<Sifted> {
        read_list(&self.disk, &self.root)
    }

    /// Makes `slots` of that list agree with `all`.
    pub fn change_snapshots(&mut self, all: &[Snapshot], slots: &[u64]) -> Result<()> {
        let (old, change) = (self.root.snapshots, list_change(all, slots));
        self.root.snapshots =
            self.rewrite(self.root.commit.next(), |rewrite| rewrite.file(old, &change, true))?;
        Ok(())
    }

    /// Changes files whose pointers are sound: all of `work` or none. Returns the new entry.
    pub fn rewrite(
        &mut self,
        birth: Commit,
        work: impl FnOnce(&mut Rewrite<'_>) -> Result<FileEntry>,
    ) -> Result<FileEntry> {
        let mut rewrite = Rewrite::new(&self.disk, &mut self.space, birth, 0);
        // Several tables may each let go of one block, and the new bitmap needs no frees.
        rewrite.kept = Kept::through(Commit(u64::MAX));
        rewrite.run(work).map(|(new, _)| new)
    }

    /// Publishes the root with a new bitmap, and then rewrites the bad copies of fixed blocks.
    pub fn commit(self) -> Result<()> {
        let RepairTxn { disk, mut root, superblock, .. } = self;
        let reachable = Reachable::of(&disk, &root);
        root.space = reachable.write_bitmap(&disk, NodeId::top(root.blocks), root.space)?;
        (root.reserved, root.commit) = (reachable.reserved.min(root.blocks), root.commit.next());
        root.length = root.length.map(|_| disk.extent());
        // A forged commit number may have no successor.
        Root::decode(&root.encode(), &superblock.header.features)?;
        let slot = publish_root(&disk, &superblock.header, &root, superblock.slot)?;

        let written = both_copies(ROOTS[slot]);
        let Superblock { header, root: last, bad_copies, .. } = superblock;
        for (addr, _) in bad_copies.into_iter().filter(|bad| !written.contains(&bad.0)) {
            let is_header = both_copies(HEADER).contains(&addr);
            disk.write(addr, &[if is_header { header.encode() } else { last.sign(&header) }])?;
        }
        disk.flush()
    }
}
