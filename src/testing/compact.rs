//! Turns a volume in memory into a compressed one, or a plain one whose image grows.

use std::sync::Arc;

use crate::Result;
use crate::format::frames::{Compression, Method};
use crate::format::layout::FIXED_BLOCKS;
use crate::layers::ram::Ram;
use crate::layers::tree::superblock::Superblock;
use crate::store::Store;
use crate::tools::assemble::{NewDisk, Sizing};
use crate::tools::compact::Source;

pub(crate) const ZSTD: Compression = Compression { method: Method::Zstd, level: 1 };
pub(crate) const LZ4: Compression = Compression { method: Method::Lz4, level: 0 };

/// A volume of the same size as `old`, on a disk that is as short as it can be.
pub(crate) fn compacted(old: &Ram, compression: Option<Compression>) -> Result<Arc<Ram>> {
    let new = Arc::new(Ram::new(FIXED_BLOCKS));
    compact_onto(old, new.clone(), compression).map(|()| new)
}

/// As [`compacted`], on any disk that has the fixed blocks.
pub(crate) fn compact_onto(old: &Ram, new: Store, compression: Option<Compression>) -> Result<()> {
    let old: Store = Arc::new(old.clone());
    #[cfg(test)]
    let old = super::encrypted::unlocked(old);
    compact_store(old, new, compression)
}

/// As [`compact_onto`], from a store that may have bases.
pub(crate) fn compact_store(
    old: Store,
    new: Store,
    compression: Option<Compression>,
) -> Result<()> {
    let source = Source::open(old.clone())?;
    let sizing = Sizing::Growing(Superblock::load(&old)?.root.blocks);
    let new = NewDisk::begin(new, "new", sizing, [0, u64::MAX])?;
    source.copy(&new, compression, &|_| {}, &|| Ok(()))
}
