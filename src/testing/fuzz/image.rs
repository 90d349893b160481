//! A volume whose blocks can be changed at will, and whose checksums can then be made right.
//!
//! Sealing follows the pointers as they now are, and enters each block once. So a shared block is
//! believed by all who point to it, but the pointer that closes a cycle keeps a wrong checksum.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Buf;

use crate::format::layout::{self, HEADER, ROOTS, both_copies};
use crate::format::log::LogRecord;
use crate::format::pointer::{ENTRY_SIZE, FileEntry, POINTER_SIZE, Pointer};
use crate::format::root::Root;
use crate::format::snapshot::SLOT_SIZE;
use crate::format::summary::{self, Home, SUMMARY_SIZE, Summary};
use crate::format::{Addr, seal};
use crate::layers::ram::Ram;
use crate::store::{BLOCK_SIZE, Block, BlockStore, DISK, checksum};

/// A byte of the disk: a block, and an offset in it.
pub(super) type ByteAddr = (Addr, usize);

const ROOT_SUMMARY: usize = 88;
const ROOT_TABLE: usize = 104;
const ROOT_SNAPSHOTS: usize = 168;
const POINTER_CHECKSUM: usize = 16;

#[derive(Clone)]
pub(super) struct ForgedImage {
    pub ram: Ram,
    pub root: Addr,
    /// The blocks of the log that hold records.
    log: Range<u64>,
    /// The second copies of the first sealing, which go on getting every change.
    copies: BTreeMap<Addr, Addr>,
    /// The blocks that the last sealing reached.
    pub used: BTreeSet<Addr>,
    /// Where it found stored pointers.
    pub pointers: Vec<ByteAddr>,
}

/// Corrects the checksum of the log record at the start of `blocks`, if it lies within them.
pub(super) fn seal_record(blocks: &mut [Block]) {
    let length = LogRecord::length(blocks, (&blocks[0][16..]).get_u64_le());
    let Some(record) = length.and_then(|length| blocks.get(..length)) else { return };
    let bytes = record.iter().map(|block| &block[..]).collect::<Vec<_>>().concat();
    blocks[0].make_mut()[8..16].copy_from_slice(&checksum(&bytes[16..]).to_le_bytes());
}

impl ForgedImage {
    /// Takes a sound volume.
    pub fn new(ram: Ram) -> ForgedImage {
        let read = |addr: u64| ram.read(DISK, addr..addr + 1).unwrap().remove(0);
        let roots =
            ROOTS.map(|addr| (addr, Root::decode(&read(addr.0), &Default::default()).unwrap()));
        let (root, Root { log, .. }) = roots.into_iter().max_by_key(|it| it.1.commit).unwrap();
        let log = log.start..log.clone().find(|&addr| read(addr).is_zeros()).unwrap_or(log.end);
        let (copies, used, pointers) = Default::default();
        let mut image = ForgedImage { ram, root, log, copies, used, pointers };
        image.seal();
        let fixed = image.used.iter().filter(|&&addr| !layout::is_allocatable(addr.0, u64::MAX));
        let mut copies: BTreeMap<_, _> = fixed.map(|&addr| both_copies(addr).into()).collect();
        for &(addr, offset) in &image.pointers {
            if let Ok(Pointer::Stored(stored)) = Pointer::decode(&image.get(addr)[offset..]) {
                copies.extend(stored.copy.map(|copy| (stored.addr, copy)));
            }
        }
        ForgedImage { copies, ..image }
    }

    pub fn get(&self, addr: Addr) -> Block {
        let read = self.ram.read(DISK, addr.0..addr.0 + 1);
        read.map_or_else(|_| Block::zeros(), |mut blocks| blocks.remove(0))
    }

    /// Writes as much of `bytes` as fits in the block.
    pub fn put(&mut self, (addr, offset): ByteAddr, bytes: &[u8]) {
        let mut block = self.get(addr);
        let bytes = &bytes[..bytes.len().min(BLOCK_SIZE - offset)];
        if block[offset..].starts_with(bytes) {
            return;
        }
        block.make_mut()[offset..][..bytes.len()].copy_from_slice(bytes);
        for addr in [addr].iter().chain(self.copies.get(&addr)) {
            self.ram.write(DISK, addr.0, std::slice::from_ref(&block)).unwrap();
        }
    }

    /// Makes every checksum right, from the leaves up to the root.
    pub fn seal(&mut self) {
        self.used = self.log.clone().map(Addr).chain([HEADER, self.root]).collect();
        self.pointers.clear();
        for addr in self.log.clone().rev() {
            let mut blocks = self.ram.read(DISK, addr..self.log.end).unwrap();
            seal_record(&mut blocks);
            self.put((Addr(addr), 0), &blocks[0][..]);
        }
        self.seal_file((self.root, ROOT_TABLE), &[ENTRY_SIZE]);
        self.seal_file((self.root, ROOT_SNAPSHOTS), &[SLOT_SIZE, ENTRY_SIZE]);
        let volume_blocks = (&self.get(self.root)[40..]).get_u64_le();
        self.seal_summary((self.root, ROOT_SUMMARY), summary::top_level(volume_blocks), 0);
        for addr in [HEADER, self.root] {
            let block = self.get(addr);
            self.put((addr, 0), &seal(block.first_chunk().unwrap(), &block[16..])[..]);
        }
    }

    /// If the file holds file entries, `strides` begins with their distance, and goes on for them.
    fn seal_file(&mut self, entry: ByteAddr, strides: &[usize]) {
        if let Ok(file) = FileEntry::decode(&self.get(entry.0)[entry.1..]) {
            self.seal_pointer(entry, file.height, strides);
        }
    }

    fn seal_pointer(&mut self, byte: ByteAddr, level: u8, strides: &[usize]) {
        let Ok(Pointer::Stored(stored)) = Pointer::decode(&self.get(byte.0)[byte.1..]) else {
            return;
        };
        let addr = stored.addr;
        self.pointers.push(byte);
        if self.used.insert(addr) {
            if level > 0 {
                for slot in self.slots(addr, POINTER_SIZE) {
                    self.seal_pointer((addr, slot), level - 1, strides);
                }
            } else if let [stride, inner @ ..] = strides {
                for slot in self.slots(addr, *stride) {
                    self.seal_file((addr, slot), inner);
                }
            }
        }
        self.put((byte.0, byte.1 + POINTER_CHECKSUM), &self.get(addr).checksum().to_le_bytes());
    }

    fn seal_summary(&mut self, byte: ByteAddr, level: u8, group: u64) {
        let addr = match Summary::decode(&self.get(byte.0)[byte.1..]).map(|it| it.home) {
            Ok(Home::Untouched) | Err(_) => return,
            Ok(home) => layout::home(group, level, home == Home::Second),
        };
        if self.used.insert(addr) && level > 0 {
            for slot in self.slots(addr, SUMMARY_SIZE) {
                let first = group + (slot / SUMMARY_SIZE) as u64 * summary::groups_under(level - 1);
                self.seal_summary((addr, slot), level - 1, first);
            }
        }
        self.put(byte, &self.get(addr).checksum().to_le_bytes());
    }

    /// The offsets of those slots of a block that are not all zeros.
    pub fn slots(&self, addr: Addr, size: usize) -> Vec<usize> {
        static ZEROS: [u8; BLOCK_SIZE] = [0; BLOCK_SIZE];
        let block = self.get(addr);
        (0..BLOCK_SIZE).step_by(size).filter(|&at| block[at..at + size] != ZEROS[..size]).collect()
    }
}
