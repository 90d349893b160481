//! Reads a fuzzer's bytes as edits to a compressed volume: to its index, its frames and its root.

use std::sync::{Arc, LazyLock};

use bytes::Buf;

use super::edit::{EDIT_SIZE, MAX_EDITS, near_a_power, small};
use super::sample;
use crate::Result;
use crate::format::Addr;
use crate::format::frames::{Compression, Frames, IndexBlock, IndexEntry, Method, SLOTS};
use crate::format::layout::{ROOTS, both_copies, nth_allocatable};
use crate::format::pointer::Pointer;
use crate::format::root::Root;
use crate::fs::ROOT;
use crate::layers::compressed::region::Region;
use crate::layers::ram::Ram;
use crate::layers::tree::superblock::Superblock;
use crate::store::{BLOCK_SIZE, Block, BlockStore, DISK, Store};
use crate::testing::compact::{LZ4, ZSTD, compacted};
use crate::volume::stack;

const METHODS: [Method; 3] = [Method::Plain, Method::Zstd, Method::Lz4];

/// One as it was compacted, and one that has been written to since.
pub(super) static SAMPLES: LazyLock<[ForgedFrames; 2]> = LazyLock::new(|| {
    [(ZSTD, false), (LZ4, true)].map(|(how, is_used)| ForgedFrames::new(how, is_used).unwrap())
});

/// A few bytes of zstd that stand for 64 MiB.
static BOMB: LazyLock<Vec<u8>> =
    LazyLock::new(|| zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap());

/// A compressed volume whose root and index can be changed at will, and then sealed.
#[derive(Clone)]
pub(super) struct ForgedFrames {
    ram: Ram,
    slot: usize,
    pub root: Root,
    /// The first copy, which is the one that is read.
    pub index: Vec<IndexEntry>,
    /// As they were before any edit.
    sound: (Frames, Vec<IndexEntry>),
}

impl ForgedFrames {
    fn new(compression: Compression, is_used: bool) -> Result<ForgedFrames> {
        let ram = compacted(&sample::populated()?, Some(compression))?;
        if is_used {
            let fs = stack::open(ram.clone(), &sample::options())?;
            let plain = fs.lookup(ROOT, b"plain")?.ino;
            fs.write(plain, 100, b"committed")?;
            fs.commit()?;
            fs.write(plain, 5000, b"logged")?;
            fs.fsync(plain, false)?;
        }
        let Superblock { root, slot, .. } = Superblock::load(&(ram.clone() as Store))?;
        let (frames, region) = (root.frames.unwrap_or_default(), Region::of(ram.clone(), &root));
        let block = region.read_index_copy(Region::index_copies(&frames, 0)[0], 0)?;
        let index: Vec<_> =
            (0..frames.count).map(|it| block.entry(it, &frames)).collect::<Result<_>>()?;
        let ram = Arc::unwrap_or_clone(ram);
        Ok(ForgedFrames { ram, slot, root, sound: (frames, index.clone()), index })
    }

    pub fn seal(self) -> Ram {
        let index = Region::index_copies(&self.sound.0, 0)[0];
        self.ram.write(DISK, index, &[IndexBlock::encode(0, &self.index)]).unwrap();
        for Addr(addr) in both_copies(ROOTS[self.slot]) {
            self.ram.write(DISK, addr, &[self.root.encode()]).unwrap();
        }
        self.ram
    }

    /// Writes as much of `bytes` as fits in the region.
    fn put(&self, offset: u64, bytes: &[u8]) {
        let size = BLOCK_SIZE as u64;
        for (at, &byte) in (offset..self.sound.0.index[1] * size).zip(bytes) {
            let addr = nth_allocatable(at / size);
            let mut blocks: Vec<Block> = self.ram.read(DISK, addr..addr + 1).unwrap();
            blocks[0].make_mut()[(at % size) as usize] = byte;
            self.ram.write(DISK, addr, &blocks).unwrap();
        }
    }

    /// Puts other bytes in a frame's place, and perhaps over those after it.
    fn replace(&mut self, frame: usize, method: Method, stored: &[u8], plain_length: u32) {
        let (offset, stored_length) = (self.sound.1[frame].offset, stored.len() as u32);
        self.put(offset, stored);
        self.index[frame] = IndexEntry { offset, method, stored_length, plain_length };
    }

    pub fn plant_bomb(&mut self, frame: usize, stated_length: u32) {
        self.replace(frame, Method::Zstd, &BOMB, stated_length);
    }

    /// A frame that decompresses well, to a table of `count` blocks of `length` bytes and `extra`.
    fn plant_table(&mut self, frame: usize, [count, length, extra]: [u16; 3]) {
        let mut plain = [count.to_le_bytes().into(), length.to_le_bytes().repeat(count.into())];
        let data = (usize::from(count) * usize::from(length)).min(1 << 20) + usize::from(extra);
        plain[1].extend(vec![1; data]);
        let plain: Vec<u8> = plain.concat();
        let stored = zstd::bulk::compress(&plain, 1).unwrap();
        self.replace(frame, Method::Zstd, &stored, plain.len() as u32);
    }

    fn apply(&mut self, mut edit: &[u8]) {
        let (kind, choice, within) = (edit.get_u8(), edit.get_u16_le(), edit.get_u8());
        let value = edit.get_u32_le();
        let changed = |old: u64| match within % 3 {
            0 => old.wrapping_add_signed(small(value)),
            1 => near_a_power(value),
            _ => u64::from(value % 2048),
        };
        let frame = usize::from(choice) % self.index.len();
        let (entry, sound) = (&mut self.index[frame], self.sound.1[frame]);
        match kind % 12 {
            0 => entry.offset = changed(entry.offset),
            1 => entry.method = METHODS[value as usize % 3],
            2 => entry.stored_length = changed(entry.stored_length.into()) as u32,
            3 => entry.plain_length = changed(entry.plain_length.into()) as u32,
            4 => *entry = self.sound.1[value as usize % self.sound.1.len()],
            5 => self.put(sound.offset + u64::from(value % sound.stored_length), &[within]),
            // A frame's own header is at its start.
            6 => self.put(sound.offset + u64::from(within % 16), &value.to_le_bytes()),
            7 => self.plant_bomb(frame, changed(1 << 20) as u32),
            8 => {
                let pick = |among: [u16; 5], bits: u32| among[bits as usize % 5];
                let count = pick([0, 1, 255, 1024, 1025], value);
                let length = pick([0, 1, 1000, 4096, 4097], value >> 8);
                self.plant_table(frame, [count, length, u16::from(within % 2)]);
            }
            9 => self.change_top(choice, changed),
            _ => self.change_root(choice, changed),
        }
    }

    /// Makes the top pointer of the file table or of the list of snapshots lead elsewhere.
    fn change_top(&mut self, choice: u16, changed: impl Fn(u64) -> u64) {
        let Root { table, snapshots, .. } = &mut self.root;
        let file = if choice.is_multiple_of(2) { table } else { snapshots };
        let Pointer::Stored(top) = &mut file.root else { return };
        let Addr(addr) = match &mut top.copy {
            Some(copy) if choice & 2 == 0 => copy,
            _ => &mut top.addr,
        };
        let unit = [1, SLOTS, Addr::DISK_BLOCKS][usize::from(choice / 4) % 3];
        *addr = changed(*addr / unit).wrapping_mul(unit).wrapping_add(*addr % unit) % (1 << 48);
    }

    fn change_root(&mut self, choice: u16, changed: impl Fn(u64) -> u64) {
        let Root { frames: Some(frames), length: Some(length), bases, log, blocks, .. } =
            &mut self.root
        else {
            return;
        };
        let Frames { count, index: [first, second], blocks: put, dropped, compression } = frames;
        match choice % 11 {
            0 => *bases = changed((*bases).into()) as u8,
            1 => compression.level = changed(compression.level.into()) as u8,
            2 => compression.method = METHODS[changed(0) as usize % 3],
            3 => *log = changed(log.start)..changed(log.start).wrapping_add(64),
            other => {
                let words = [count, first, second, put, dropped, length, blocks];
                let word = words.into_iter().nth(usize::from(other) - 4);
                word.into_iter().for_each(|word| *word = changed(*word));
            }
        }
    }
}

/// The first byte chooses a sample.
pub(super) fn edited(input: &[u8]) -> Ram {
    let (choice, edits) = input.split_first().unwrap_or((&0, &[]));
    let mut image = SAMPLES[usize::from(choice % 2)].clone();
    edits.chunks_exact(EDIT_SIZE).take(MAX_EDITS).for_each(|edit| image.apply(edit));
    image.seal()
}
