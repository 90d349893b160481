//! "Pointers", "Files" and "Sharing": every block under a file entry, verified.

use super::bases::{self, Disks};
use super::bytes::{BLOCK, int, is_zero};
use super::space::GROUP;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

#[derive(Default)]
pub struct File {
    pub stored: BTreeMap<u64, Vec<u8>>,
    pub reserved: BTreeSet<u64>,
    pub lost: Vec<Range<u64>>,
}

impl File {
    /// The slots of `size` bytes that are not all zeros, with their numbers.
    pub fn slots(&self, size: usize) -> impl Iterator<Item = (u64, &[u8])> {
        assert!(self.reserved.is_empty() && self.lost.is_empty());
        let per_block = (BLOCK / size) as u64;
        self.stored
            .iter()
            .flat_map(move |(index, block)| (index * per_block..).zip(block.chunks(size)))
            .filter(|(_, slot)| !is_zero(slot))
    }

    pub fn blocks(&self) -> u64 {
        (self.stored.len() + self.reserved.len()) as u64
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    SnapshotList,
    Table,
    File(u64),
}

/// An owner, a level, and the first block covered.
type Place = (Owner, u32, u64);

/// Reads the tables in their row, and remembers what they use.
pub struct Walker<'a> {
    pub disks: &'a Disks,
    /// Blocks of the own disk.
    pub used: BTreeSet<u64>,
    /// Addresses in bases, which no bitmap has.
    borrowed: BTreeSet<u64>,
    /// Of the own disk, in blocks.
    length: u64,
    pointers: BTreeMap<Place, Vec<u8>>,
    /// The commit and the pointers of the snapshot before the present table.
    before: (u64, BTreeMap<Place, Vec<u8>>),
}

impl<'a> Walker<'a> {
    pub fn new(disks: &'a Disks, length: u64) -> Self {
        let (used, borrowed, pointers, before) = Default::default();
        Walker { disks, used, borrowed, length, pointers, before }
    }

    pub fn take(&mut self, block: u64) {
        assert!(block % GROUP >= 32, "block {block} is fixed");
        assert!(self.used.insert(block), "block {block} is used twice");
    }

    fn take_address(&mut self, address: u64) {
        let (number, block) = bases::split(address);
        if number == self.disks.bases() {
            assert!(block < self.length, "block {block} is past the end");
            self.take(block);
        } else {
            assert!(self.borrowed.insert(address), "address {address:#x} is used twice");
        }
    }

    pub fn end_snapshot(&mut self, commit: u64) {
        self.before = (commit, std::mem::take(&mut self.pointers));
    }

    /// `latest` is the limit on the birth of its root pointer.
    pub fn file(&mut self, owner: Owner, entry: &[u8], latest: u64) -> File {
        let (length, count, height) = (int(entry, 32, 8), int(entry, 40, 8), entry[48]);
        assert!(length <= 1 << 49 && height <= 7 && is_zero(&entry[49..64]));
        let mut file = File::default();
        self.descend((owner, height.into(), 0), &entry[..32], latest, &mut file);

        assert!(file.stored.keys().chain(&file.reserved).all(|&index| index < length));
        if file.lost.is_empty() {
            assert_eq!(file.blocks(), count, "the blocks of {owner:?}");
            assert!(count > 0 || is_zero(&entry[..64]));
        }
        self.disks.own().features.note(&format!("file of height {height}"));
        file
    }

    fn descend(&mut self, place: Place, pointer: &[u8], latest: u64, file: &mut File) {
        let (owner, level, first) = place;
        let kind = pointer[6];
        assert!(kind == 1 || is_zero(&pointer[..6]) && is_zero(&pointer[7..]));
        match (kind, level) {
            (0, _) => {}
            (1, 0) => {
                file.stored.insert(first, self.follow(place, pointer, latest));
            }
            (1, _) => {
                let block = self.follow(place, pointer, latest);
                for (slot, child) in (0..).zip(block.chunks(32)) {
                    let below = (owner, level - 1, first + slot * 128u64.pow(level - 1));
                    self.descend(below, child, int(pointer, 24, 8), file);
                }
            }
            (2, 0) => {
                self.disks.own().features.note("reserved block");
                file.reserved.insert(first);
            }
            (3, _) => {
                self.disks.own().features.note("lost block");
                file.lost.push(first..first + 128u64.pow(level));
            }
            _ => panic!("a pointer of kind {kind} at {place:?}"),
        }
    }

    fn follow(&mut self, place: Place, pointer: &[u8], latest: u64) -> Vec<u8> {
        let (address, copy, birth) = (int(pointer, 0, 6), int(pointer, 8, 6), int(pointer, 24, 8));
        assert!(pointer[7] == 0 && is_zero(&pointer[14..16]));
        assert!((1..=latest).contains(&birth), "the birth at {place:?}");
        assert_eq!(copy != 0, !matches!(place.0, Owner::File(16..)), "the copy at {place:?}");

        let block = self.disks.block(address);
        assert_eq!(
            self.disks.own().checksum(&block),
            int(pointer, 16, 8),
            "the checksum at {place:?}"
        );
        assert!(copy == 0 || self.disks.block(copy) == block);

        if self.disks.is_in_frame(address) && copy != 0 {
            assert!(self.disks.is_in_frame(copy) && copy / 1024 != address / 1024);
            self.disks.own().features.note("second copy in a frame");
        }

        if self.disks.is_in_frame(address) && place.1 == 0 && copy == 0 {
            let is_shared = self.before.1.get(&place).is_some_and(|before| before == pointer);
            let is_repeated = !self.borrowed.insert(address) && !is_shared;
            self.disks.own().features.note_if(is_repeated, "equal blocks in one slot");
        } else if birth <= self.before.0 {
            assert_eq!(self.before.1[&place], pointer, "the sharing at {place:?}");
            self.disks.own().features.note("shared block");
        } else {
            self.take_address(address);
            if copy != 0 {
                self.take_address(copy);
            }
        }
        self.pointers.insert(place, pointer.to_vec());
        block
    }
}
