//! "Free space": the addresses that the bitmap marks as used.

use super::bytes::int;
use super::disk::Disk;
use std::collections::BTreeSet;

pub const GROUP: u64 = 32768;

pub fn marked(disk: &Disk, volume_blocks: u64, top: &[u8]) -> BTreeSet<u64> {
    let level = (0..=3).find(|&level| GROUP * 256u64.pow(level) >= volume_blocks).unwrap();
    disk.features.note(&format!("free space up to level {level}"));
    under(disk, top, level, 0)
}

fn under(disk: &Disk, summary: &[u8], level: u32, group: u64) -> BTreeSet<u64> {
    let home = match summary[15] {
        0 => {
            assert_eq!(int(summary, 8, 7), 0);
            return BTreeSet::new();
        }
        1 => 8,
        2 => 12,
        other => panic!("home {other}"),
    };
    let address = group * GROUP + home + u64::from(level);
    let block = disk.block(address);
    assert_eq!(disk.checksum(&block), int(summary, 0, 8), "the free-space block at {address}");
    assert!(disk.block(address + 16) == block);

    let marked: BTreeSet<u64> = if level == 0 {
        let bits = (0..GROUP).filter(|bit| block[*bit as usize / 8] >> (bit % 8) & 1 == 1);
        bits.map(|bit| group * GROUP + bit).collect()
    } else {
        let groups = (group..).step_by(256usize.pow(level - 1));
        let slots = block.chunks(16).zip(groups);
        slots.flat_map(|(summary, group)| under(disk, summary, level - 1, group)).collect()
    };
    assert_eq!(marked.len() as u64, int(summary, 8, 7));
    disk.features.note_if(group > 0 && !marked.is_empty(), "block past the first group");
    marked
}
