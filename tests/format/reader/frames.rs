//! "Frames": disk 0 of a compressed image, unpacked whole.

use super::bytes::{BLOCK, int, is_sealed, is_zero};
use super::disk::Disk;

const ENTRIES: usize = 254;

pub struct Frames {
    pub description: Vec<u8>,
    /// The addresses of the region, on the disk that holds it.
    pub region: Vec<u64>,
    /// The bytes of each slot of each frame.
    slots: Vec<Vec<Vec<u8>>>,
}

impl Frames {
    pub fn read(disk: &Disk, description: &[u8]) -> Frames {
        let [count, first, second] = [0, 8, 16].map(|at| int(description, at, 8) as usize);
        let index_blocks = count.div_ceil(ENTRIES);
        assert!((1..=1 << 30).contains(&count) && first + index_blocks <= second);
        let region: Vec<_> =
            (0..(second + index_blocks) as u64).map(|r| r + 32 * (r / 32736 + 1)).collect();
        let bytes = region.iter().map(|&at| disk.block(at)).collect::<Vec<_>>().concat();
        let (stored, index) = bytes.split_at(second * BLOCK);
        assert!(stored[first * BLOCK..].starts_with(index), "the copies of the index differ");
        disk.features.note(&format!("frames made with method {}", description[40]));
        disk.features.note_if(index_blocks > 1, "index of several blocks");
        disk.features.note_if(region.len() > 32736, "frames past the first group");

        let mut entries = (0..).zip(index.chunks(BLOCK)).flat_map(|(number, block)| {
            assert!(is_sealed(block, b"STRAINDX") && int(block, 16, 8) == number);
            block[24..].chunks(16).take(ENTRIES)
        });
        let slots = entries.by_ref().take(count).map(|entry| {
            disk.features.note(&format!("frame of method {}", entry[7]));
            split(&unpack(entry, stored))
        });
        let slots = slots.collect();
        assert!(entries.all(is_zero));
        Frames { description: description.to_vec(), region, slots }
    }

    pub fn block(&self, number: u64) -> Vec<u8> {
        let mut block = self.slots[number as usize / 1024][number as usize % 1024].clone();
        block.resize(BLOCK, 0);
        block
    }
}

fn unpack(entry: &[u8], region: &[u8]) -> Vec<u8> {
    let (stored_length, length) = (int(entry, 8, 4) as usize, int(entry, 12, 4) as usize);
    assert!((1..=length).contains(&stored_length) && length <= 1 << 20);
    let stored = &region[int(entry, 0, 7) as usize..][..stored_length];
    let plain = match entry[7] {
        0 => stored.to_vec(),
        1 => zstd::bulk::decompress(stored, length).unwrap(),
        2 => lz4_flex::block::decompress(stored, length).unwrap(),
        other => panic!("a frame of method {other}"),
    };
    assert_eq!(plain.len(), length);
    plain
}

fn split(frame: &[u8]) -> Vec<Vec<u8>> {
    let count = int(frame, 0, 2) as usize;
    assert!((1..=1024).contains(&count));
    let (lengths, mut rest) = frame[2..].split_at(2 * count);
    let slots = lengths.chunks(2).map(|length| {
        let length = int(length, 0, 2) as usize;
        assert!(length <= BLOCK);
        rest.split_off(..length).unwrap().to_vec()
    });
    let slots = slots.collect();
    assert!(rest.is_empty());
    slots
}
