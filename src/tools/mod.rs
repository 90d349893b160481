//! What works on a whole image, with no mount.

pub(crate) mod assemble;
pub mod check;
pub(crate) mod compact;
pub(crate) mod disktest;
mod links;
pub(crate) mod make;
pub(crate) mod pack;
pub mod repair;
pub(crate) mod unpack;

use crate::format::root::Root;
use crate::layers::compressed;
use crate::layers::tree::disk::Disk;
use crate::store::Store;

/// The blocks of `root` on `store`, for a tool that goes through them once.
pub(crate) fn disk_of(store: Store, root: &Root) -> Disk {
    const FRAME_CACHE_BYTES: u64 = 32 << 20;
    Disk::new(compressed::over(store, root, FRAME_CACHE_BYTES), root)
}
