//! Where the fixed blocks lie.
//!
//! A volume is a row of groups, each described by one bitmap block. The first 16 blocks of a group
//! have fixed uses, the next 16 are their second copies, and the rest are allocated.

use std::ops::Range;

use super::Addr;
use crate::store::BLOCK_SIZE;

pub(crate) const GROUP_BLOCKS: u64 = BLOCK_SIZE as u64 * 8;
/// The blocks at the start of each group that are never allocated.
pub(crate) const FIXED_BLOCKS: u64 = 32;

pub(crate) const HEADER: Addr = Addr(0);
// Block 1 holds a span's member record, and block 2 is kept for a heartbeat.
/// The two slots that commits alternate between.
pub(crate) const ROOTS: [Addr; 2] = [Addr(3), Addr(4)];
/// Where a fork names its base.
pub(crate) const BASE_RECORD: Addr = Addr(5);
/// Where an encrypted image has its key record.
pub(crate) const KEY_RECORD: Addr = Addr(6);
/// The first block of the second group.
pub(crate) const SPARE: Addr = Addr(GROUP_BLOCKS);
const FIRST_HOME: u64 = 8;

/// 16 MiB.
pub(crate) const MIN_VOLUME_BLOCKS: u64 = 1 << 12;
/// 2 PiB: what three levels of summary cover.
pub(crate) const MAX_VOLUME_BLOCKS: u64 = 1 << 39;

/// The size of a volume whose image grows, if nobody gives one: 1 TiB.
pub(crate) const AMPLE_VOLUME_BLOCKS: u64 = 1 << 28;

/// A fixed block and its second copy.
pub(crate) fn both_copies(addr: Addr) -> [Addr; 2] {
    [addr, Addr(addr.0 + FIXED_BLOCKS / 2)]
}

/// One of the two homes of the free-space block at `level` whose region begins with `group`.
pub(crate) fn home(group: u64, level: u8, second: bool) -> Addr {
    Addr(group * GROUP_BLOCKS + FIRST_HOME + u64::from(second) * 4 + u64::from(level))
}

/// The volume that fits a device: a last group with no room beyond its fixed blocks is left out.
pub(crate) fn volume_blocks(device_blocks: u64) -> u64 {
    match device_blocks % GROUP_BLOCKS {
        tail @ ..=FIXED_BLOCKS => device_blocks - tail,
        _ => device_blocks,
    }
}

/// How many of the blocks below `end` can be allocated.
pub(crate) fn capacity(end: u64) -> u64 {
    end / GROUP_BLOCKS * (GROUP_BLOCKS - FIXED_BLOCKS)
        + (end % GROUP_BLOCKS).saturating_sub(FIXED_BLOCKS)
}

pub(crate) fn is_allocatable(block: u64, volume_blocks: u64) -> bool {
    block < volume_blocks && block % GROUP_BLOCKS >= FIXED_BLOCKS
}

/// The block that has `count` allocatable ones before it.
pub(crate) fn nth_allocatable(count: u64) -> u64 {
    count + (count / (GROUP_BLOCKS - FIXED_BLOCKS) + 1) * FIXED_BLOCKS
}

/// The least length of a disk that has `count` allocatable blocks.
pub(crate) fn length_for(count: u64) -> u64 {
    nth_allocatable(count.max(1) - 1) + 1
}

/// The allocatable blocks with these counts before them, as one run for each group.
pub(crate) fn allocatable_runs(mut counts: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let start = nth_allocatable(counts.start);
        let length =
            counts.end.saturating_sub(counts.start).min(GROUP_BLOCKS - start % GROUP_BLOCKS);
        counts.start += length;
        (length > 0).then_some(start..start + length)
    })
}

/// The length of a volume's intent log: 256 KiB to 4 MiB.
pub(crate) fn log_blocks(volume_blocks: u64) -> u64 {
    (volume_blocks / 128).clamp(64, 1024)
}

/// The first place for a new volume's log that has `used` allocatable blocks before it.
pub(crate) fn new_log(volume_blocks: u64, used: u64) -> Range<u64> {
    let (start, length) = (nth_allocatable(used), log_blocks(volume_blocks));
    let fits = start % GROUP_BLOCKS + length <= GROUP_BLOCKS;
    let start = if fits { start } else { start.next_multiple_of(GROUP_BLOCKS) + FIXED_BLOCKS };
    start..start + length
}
