//! The writes and flushes that make a root the volume's, for a mount and for a repair alike.

use super::disk::Disk;
use crate::Result;
use crate::format::header::Header;
use crate::format::layout::{HEADER, ROOTS, SPARE, both_copies};
use crate::format::root::Root;
use crate::format::spare::Spare;

/// Makes `root` durable in the slot that is not `last_slot`, and returns that one. All the blocks
/// that it reaches must have been written.
pub(crate) fn publish_root(
    disk: &Disk,
    header: &Header,
    root: &Root,
    last_slot: usize,
) -> Result<usize> {
    let (slot, record) = (1 - last_slot, root.sign(header));
    let copies = both_copies(ROOTS[slot]).map(|addr| (addr, record.clone()));
    let spare = (SPARE.0 < root.extent()).then(|| (SPARE, Spare::encode(header, root)));

    // A root must never be durable before the blocks that it points to.
    disk.flush()?;
    disk.write_all(copies.into_iter().chain(spare).collect())?;
    disk.flush().map(|()| slot)
}

/// Writes both copies of the header, one after the other.
pub(super) fn write_header(disk: &Disk, header: &Header) -> Result<()> {
    both_copies(HEADER).into_iter().try_for_each(|addr| {
        disk.write(addr, &[header.encode()])?;
        disk.flush()
    })
}
