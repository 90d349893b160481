//! Forks volumes in memory. A *chain* is the disk of a volume, then that of its base, and so on.

use std::sync::Arc;

use crate::Result;
use crate::format::base::BaseRecord;
use crate::format::header::Features;
use crate::format::layout::FIXED_BLOCKS;
use crate::layers::based::Based;
use crate::layers::ram::Ram;
use crate::layers::tree::superblock::{Superblock, first_header};
use crate::store::{BlockStore, Stats, Store};
use crate::tools::assemble::{NewDisk, Sizing};
use crate::tools::fork::assemble;

pub(crate) fn is_fork(disk: &Store) -> bool {
    first_header(disk).is_some_and(|header| header.features.requires(Features::FORK))
}

/// The one store that a chain makes.
pub(crate) fn joined(chain: impl DoubleEndedIterator<Item = Store>) -> Store {
    chain.rev().reduce(|base, own| Arc::new(Based { own, base })).unwrap()
}

pub(crate) fn stacked(chain: &[Arc<Ram>]) -> Store {
    joined(chain.iter().map(|disk| disk.clone() as Store))
}

/// The chain of a new fork of the last commit of `chain`. It has the same size.
pub(crate) fn forked(chain: &[Arc<Ram>]) -> Vec<Arc<Ram>> {
    let new = Arc::new(Ram::new(FIXED_BLOCKS));
    fork_onto(chain, new.clone()).unwrap();
    [&[new], chain].concat()
}

/// As [`forked`], on any disk.
pub(crate) fn fork_onto(chain: &[Arc<Ram>], new: Store) -> Result<()> {
    let Superblock { header, root, .. } = Superblock::load(&stacked(chain))?;
    let record = BaseRecord {
        uuid: header.uuid,
        table: root.table,
        depth: chain.len() as u8,
        snapshot: Vec::new(),
        images: vec![["base".into(), "/base".into()]],
    };
    let new = NewDisk::begin(new, "new", Sizing::Growing(root.blocks), [0, u64::MAX])?;
    assemble(&new, &header, &root, Some(&record))
}

/// How often the bases of a chain have been written or flushed.
pub(crate) fn changes_of_bases(chain: &[Arc<Ram>]) -> u64 {
    let changes = |disk: &Arc<Ram>| {
        let mut stats = Stats::default();
        disk.add_stats(&mut stats);
        stats.device.bytes_written + stats.device.flushes
    };
    chain[1..].iter().map(changes).sum()
}
