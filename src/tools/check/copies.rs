//! Finds the bad copies of blocks that no pointer leads to and no commit changes: those of the index
//! of frames, a fork's record of its base, and the key record. Only one with a good copy beside it is a finding.
//!
//! Where both copies of the index are bad, the damage shows in the files that need them. A repair
//! drops those blocks, and the volume is then clean although that part of the index stays lost.

use crate::error::ensure;
use crate::format::Addr;
use crate::format::base::BaseRecord;
use crate::format::keys::KeyRecord;
use crate::format::layout::{BASE_RECORD, KEY_RECORD, both_copies};
use crate::format::root::Root;
use crate::layers::compressed::region::Region;
use crate::store::{Block, Store, read_verified};
use crate::{Error, Result};

/// Where a bad copy lies, what it should hold, and what is wrong.
type BadCopy = (Addr, Block, Error);

/// Those on the volume's own disk.
pub(crate) fn bad_copies(store: Store, root: &Root) -> impl Iterator<Item = BadCopy> + use<> {
    let read_record = |Addr(addr)| {
        let record = read_verified(&*store, addr, |it| BaseRecord::decode(&it).map(|_| it));
        record.map_err(|error| error.within("the record of its base"))
    };
    let record = root.is_fork().then(|| bad_one(both_copies(BASE_RECORD), read_record)).flatten();
    let keys = root.keys.as_ref().and_then(|keys| {
        let in_use = keys.record().encode();
        let why = "it is not the one in use, as when a change of passphrase is cut off";
        let compare = |copy: Block| {
            KeyRecord::decode(&copy)?;
            ensure(copy == in_use, why).map(|()| copy)
        };
        bad_one(both_copies(KEY_RECORD), |Addr(addr)| {
            read_verified(&*store, addr, compare).map_err(|error| error.within("the key record"))
        })
    });
    let (region, frames) = (Region::of(store, root), root.own_frames().unwrap_or_default());
    record.into_iter().chain(keys).chain((0..frames.index_blocks()).filter_map(move |number| {
        let read = |Addr(addr)| Ok(region.read_index_copy(addr, number)?.block().clone());
        bad_one(Region::index_copies(&frames, number).map(Addr), read)
    }))
}

fn bad_one(addrs: [Addr; 2], read: impl Fn(Addr) -> Result<Block>) -> Option<BadCopy> {
    match addrs.map(read) {
        [Ok(good), Err(error)] => Some((addrs[1], good, error)),
        [Err(error), Ok(good)] => Some((addrs[0], good, error)),
        _ => None,
    }
}
