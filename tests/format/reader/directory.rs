//! "Directories": listing one, and looking a name up by its hash.

use super::bytes::{counted, int, is_zero};
use super::inode::Inode;

#[derive(Debug, PartialEq)]
pub struct Entry<'a> {
    position: u64,
    pub inode: u64,
    pub kind: u8,
    pub name: &'a [u8],
}

pub fn list(directory: &Inode) -> Vec<Entry<'_>> {
    let mut all = Vec::new();
    let mut positions_covered = 0u64;
    for (&number, bucket) in &directory.file.stored {
        let depth = u64::from(bucket[1]);
        assert!(depth <= directory.device_or_depth && depth <= 32);
        positions_covered += 1 << (62 - depth);
        for entry in entries(bucket) {
            assert_eq!(block_number(entry.position, depth), number);
            all.push(entry);
        }
    }
    assert_eq!(positions_covered, if all.is_empty() { 0 } else { 1 << 62 });
    assert_eq!(all.len() as u64, directory.size);
    all
}

pub fn look_up<'a>(directory: &'a Inode, key: &[u8; 16], name: &[u8]) -> Option<Entry<'a>> {
    let position = siphasher::sip::SipHasher13::new_with_key(key).hash(name) >> 2 & !0xff;
    let bucket = (0..=directory.device_or_depth)
        .rev()
        .find_map(|depth| directory.file.stored.get(&block_number(position, depth)))?;
    entries(bucket)
        .into_iter()
        .find(|entry| entry.position & !0xff == position && entry.name == name)
}

fn block_number(position: u64, depth: u64) -> u64 {
    (position << 2).reverse_bits() & ((1 << depth) - 1)
}

fn entries(bucket: &[u8]) -> Vec<Entry<'_>> {
    assert_eq!(bucket[0], b'D');
    let (mut rest, unused) = bucket[4..].split_at(int(bucket, 2, 2) as usize);
    assert!(is_zero(unused));
    let mut all = Vec::new();
    while !rest.is_empty() {
        let name = counted(rest, 15);
        all.push(Entry { position: int(rest, 0, 8), inode: int(rest, 8, 6), kind: rest[14], name });
        rest = &rest[16 + name.len()..];
    }
    assert!(all.is_sorted_by(|a, b| a.position < b.position));
    all
}
