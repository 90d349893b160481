//! Finds the bad copies in the index of frames that have a good copy beside them.
//!
//! Where both are bad, the damage shows in the files that need them. A repair drops those blocks,
//! and the volume is then clean although that part of the index stays lost.

use crate::Error;
use crate::format::Addr;
use crate::format::root::Root;
use crate::layers::compressed::region::Region;
use crate::store::{Block, Store};

/// Each bad copy on the volume's own disk, with what it should hold and what is wrong.
pub(crate) fn bad_copies(store: Store, root: &Root) -> impl Iterator<Item = (Addr, Block, Error)> {
    let (region, frames) = (Region::of(store, root), root.own_frames().unwrap_or_default());
    (0..frames.index_blocks()).filter_map(move |number| {
        let addrs = Region::index_copies(&frames, number);
        match addrs.map(|addr| region.read_index_copy(addr, number)) {
            [Ok(good), Err(error)] => Some((Addr(addrs[1]), good.block().clone(), error)),
            [Err(error), Ok(good)] => Some((Addr(addrs[0]), good.block().clone(), error)),
            _ => None,
        }
    })
}
