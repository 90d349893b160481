//! Blocks go in through the writer, and come out through the layer.

use std::time::{Duration, Instant};

use super::writer::{FrameWriter, Stream};
use super::*;
use crate::Error;
use crate::format::Addr;
use crate::format::frames::{Compression, FrameDraft, Method};
use crate::format::layout::{FIXED_BLOCKS, GROUP_BLOCKS, capacity};
use crate::fs::tests::errno;
use crate::fs::tests::model::noise;
use crate::layers::ram::Ram;
use crate::store::{BLOCK_SIZE, CompressedStats, DISK, read_verified_in};
use crate::testing::compact::{LZ4, ZSTD};
use crate::testing::conformance::{self, Subject, stamped};
use crate::testing::instruments::{Call, Faults, When};
use crate::testing::rng;

const BASE: Ino = Ino(1);
const AMPLE_CACHE: u64 = 64 << 20;

/// Frames on a disk, and the blocks that were put in with their addresses.
struct Written {
    ram: Arc<Ram>,
    frames: Frames,
    blocks: Vec<(Block, Addr, Option<Addr>)>,
}

fn region_on(ram: &Arc<Ram>) -> Region {
    Region { store: ram.clone(), ino: DISK, most: u64::MAX }
}

fn root_with(frames: Frames) -> Root {
    Root { bases: 1, frames: Some(frames), ..Root::default() }
}

impl Written {
    fn new(compression: Compression, input: impl IntoIterator<Item = (Stream, Block)>) -> Written {
        let ram = Arc::new(Ram::new(FIXED_BLOCKS));
        let mut writer = FrameWriter::new(region_on(&ram), compression);
        let put = |(stream, block)| {
            let (addr, copy) = writer.put(stream, &block).unwrap();
            (block, addr, copy)
        };
        let blocks = input.into_iter().map(put).collect();
        Written { frames: writer.finish().unwrap(), ram, blocks }
    }

    /// So many different blocks that compress well.
    fn of_stamps(count: u64) -> Written {
        Written::new(ZSTD, stamped(0..count, 1).into_iter().map(|it| (Stream::SmallFiles, it)))
    }

    fn open(&self, cache_bytes: u64) -> (Arc<Faults>, Store) {
        let faults = Faults::new(self.ram.clone());
        (faults.clone(), over(faults, &root_with(self.frames), cache_bytes))
    }

    fn assert_reads_back(&self, store: &Store) {
        for (block, addr, copy) in &self.blocks {
            for &addr in [addr].into_iter().chain(copy) {
                assert!(read(store, addr).unwrap() == *block, "block {addr}");
            }
        }
    }

    fn entry(&self, frame: u64) -> IndexEntry {
        let index = region_on(&self.ram).read_index(
            &self.frames,
            frame / INDEX_ENTRIES,
            &Default::default(),
        );
        index.unwrap().entry(frame, &self.frames).unwrap()
    }

    fn destroy_index_copy(&self, copy: usize) {
        let addr = Region::index_copies(&self.frames, 0)[copy];
        self.ram.write(DISK, addr, &[Block::zeros()]).unwrap();
    }
}

fn read(store: &Store, Addr(addr): Addr) -> Result<Block> {
    store.read(BASE, addr..addr + 1).map(|mut blocks| blocks.remove(0))
}

fn stats(store: &Store) -> CompressedStats {
    let mut stats = Stats::default();
    store.add_stats(&mut stats);
    stats.compressed
}

#[test]
fn its_other_inode_is_the_disk_below() {
    let root = root_with(Frames { count: 1, index: [1, 2], ..Frames::default() });
    conformance::check(Subject::Disk, || over(Arc::new(Ram::new(0)), &root, AMPLE_CACHE));
}

#[test]
fn blocks_of_every_stream_come_back_with_each_method() {
    use Stream::*;
    let mut rng = rng();
    for compression in [ZSTD, LZ4, Compression::default()] {
        let streams = [SmallFiles, LargeFiles, Pointers, Directories, Vital, Tables];
        let input = (0..1500).map(|nth| {
            let length = [0, 1, BLOCK_SIZE, rng.usize(..BLOCK_SIZE)][rng.usize(..4)];
            let bytes = noise(64, rng.u64(..200)).repeat(BLOCK_SIZE / 64);
            (streams[nth % streams.len()], Block::padded(&bytes[..length]))
        });
        let written = Written::new(compression, input);
        written.assert_reads_back(&written.open(AMPLE_CACHE).1);
        for (nth, (_, _, copy)) in written.blocks.iter().enumerate() {
            assert_eq!(copy.is_some(), streams[nth % streams.len()].is_doubled());
        }
        assert!((0..written.frames.count).any(|it| written.entry(it).method == compression.method));
        assert!(written.frames.region_blocks() < 150, "{:?}", written.frames);
    }
}

#[test]
fn what_does_not_shrink_is_stored_as_it_is() {
    for compression in [ZSTD, LZ4] {
        let blocks = (0..600).map(|seed| Block::padded(&noise(BLOCK_SIZE, seed)));
        let written = Written::new(compression, blocks.map(|it| (Stream::LargeFiles, it)));
        written.assert_reads_back(&written.open(AMPLE_CACHE).1);
        assert!(written.frames.region_blocks() <= 606, "{:?}", written.frames);
    }
}

#[test]
fn equal_data_is_stored_once_but_structure_is_not() {
    use Stream::*;
    let block = Block::padded(&noise(BLOCK_SIZE, 0));
    let streams = [SmallFiles, SmallFiles, LargeFiles, Pointers, Pointers, Vital, Vital];
    let written = Written::new(ZSTD, streams.map(|stream| (stream, block.clone())));
    written.assert_reads_back(&written.open(AMPLE_CACHE).1);
    let mut addrs: Vec<Addr> =
        written.blocks.iter().flat_map(|it| [it.1].into_iter().chain(it.2)).collect();
    assert_eq!(addrs[..3], [addrs[0]; 3]);
    addrs.sort();
    addrs.dedup();
    assert_eq!((addrs.len(), written.frames.blocks), (7, 9));
}

#[test]
fn a_frame_ends_with_its_slots_and_the_index_can_have_many_blocks() {
    let tiny = |nth: u64| (Stream::Vital, Block::padded(&nth.to_le_bytes()));
    let mut written = Written::new(LZ4, (0..SLOTS * INDEX_ENTRIES / 2 + 1).map(tiny));
    assert_eq!((written.frames.count, written.frames.index_blocks()), (INDEX_ENTRIES + 2, 2));
    written.blocks.retain(|it| [0, SLOTS - 1].contains(&(it.1.0 % SLOTS)));
    let store = written.open(AMPLE_CACHE).1;
    written.assert_reads_back(&store);
    let across = [SLOTS - 1, 0].map(|nth| tiny(nth).1);
    assert_eq!(store.read(BASE, SLOTS - 1..SLOTS + 1).unwrap(), across);
}

#[test]
fn a_frame_passes_over_the_fixed_blocks_of_a_group() {
    let (ram, blocks) = (Arc::new(Ram::new(FIXED_BLOCKS)), stamped(0..4, 1));
    let mut draft = FrameDraft::default();
    blocks.iter().for_each(|block| _ = draft.push(FrameDraft::trim(block)));
    let (frame, first) = (draft.encode(), capacity(GROUP_BLOCKS) - 2);
    let (offset, length) = (first * BLOCK_SIZE as u64 + 100, frame.len() as u32);
    let entry =
        IndexEntry { offset, method: Method::Plain, stored_length: length, plain_length: length };
    let bytes = [vec![0; 100], frame].concat();
    let mut stored: Vec<Block> = bytes.chunks(BLOCK_SIZE).map(Block::padded).collect();
    stored.extend(vec![IndexBlock::encode(0, &[entry]); 2]);
    region_on(&ram).write(first, &stored).unwrap();

    let fixed = ram.read(DISK, GROUP_BLOCKS..GROUP_BLOCKS + FIXED_BLOCKS).unwrap();
    assert!(fixed.iter().all(Block::is_zeros));
    let frames = Frames { count: 1, index: [first + 5, first + 6], ..Frames::default() };
    assert_eq!(over(ram, &root_with(frames), AMPLE_CACHE).read(BASE, 0..4).unwrap(), blocks);
}

#[test]
fn the_base_cannot_be_changed_and_has_an_end() {
    let (_, store) = Written::of_stamps(2).open(AMPLE_CACHE);
    assert_eq!(errno(store.write(BASE, 0, &[Block::zeros()])), libc::EROFS);
    assert_eq!(errno(store.discard(BASE, 0..1)), libc::EROFS);
    assert_eq!(errno(store.set_size(BASE, 0)), libc::EROFS);
    for addr in [2, store.size(BASE).unwrap(), u64::MAX - 1] {
        assert!(matches!(read(&store, Addr(addr)), Err(Error::Damaged(_))));
        for hint in [Hint::ReadSoon, Hint::Unneeded, Hint::Suspect, Hint::Freed] {
            store.hint(BASE, addr..u64::MAX, hint);
        }
    }
}

#[test]
fn the_cache_keeps_to_its_size() {
    const CACHE: u64 = 1 << 20;
    let written = Written::of_stamps(1024);
    let store = written.open(CACHE).1;
    for (block, addr, _) in written.blocks.iter().chain(&written.blocks) {
        assert!(read(&store, *addr).unwrap() == *block);
        assert!((1..=CACHE).contains(&stats(&store).cached_bytes));
    }
    assert_eq!(stats(&store).misses, 2 * written.frames.count);

    // Even with no memory, a frame is not loaded again for each of its blocks.
    let store = written.open(0).1;
    written.assert_reads_back(&store);
    assert_eq!(stats(&store).misses, written.frames.count);
}

#[test]
fn many_readers_share_one_load_that_holds_up_nobody_else() {
    let written = Written::of_stamps(256);
    let (faults, store) = written.open(AMPLE_CACHE);
    let assert_read = |nth: usize| {
        assert!(read(&store, written.blocks[nth].1).unwrap() == written.blocks[nth].0);
    };
    faults.hold(Call::Read, When::Nth(1));
    std::thread::scope(|scope| {
        (0..8).for_each(|nth| _ = scope.spawn(move || assert_read(nth)));
        faults.wait_until_held(Call::Read);
        assert_read(255);
        faults.resume();
    });
    assert_eq!((stats(&store).misses, stats(&store).hits), (2, 7));
}

#[test]
fn hinted_frames_are_loaded_ahead() {
    let written = Written::of_stamps(256);
    let (faults, store) = written.open(AMPLE_CACHE);
    store.hint(BASE, 0..store.size(BASE).unwrap(), Hint::ReadSoon);
    let began = Instant::now();
    while stats(&store).read_ahead < written.frames.count {
        assert!(began.elapsed() < Duration::from_secs(60), "nothing was read ahead");
        std::thread::sleep(Duration::from_millis(1));
    }
    faults.fail(Call::Read, When::Always, libc::EIO);
    written.assert_reads_back(&store);
}

#[test]
fn a_frame_goes_once_all_its_blocks_are_unneeded() {
    let written = Written::of_stamps(3);
    let store = written.open(AMPLE_CACHE).1;
    written.assert_reads_back(&store);
    for run in [0..2, 1..2] {
        store.hint(BASE, run, Hint::Unneeded);
        assert!(stats(&store).cached_bytes > 0);
    }
    store.hint(BASE, 2..3, Hint::Unneeded);
    assert_eq!(stats(&store).cached_bytes, 0);
    written.assert_reads_back(&store);
}

#[test]
fn a_frame_that_was_misread_is_loaded_anew() {
    let block = Block::padded(&noise(BLOCK_SIZE, 0));
    let written = Written::new(ZSTD, [(Stream::SmallFiles, block.clone())]);
    let addr = FIXED_BLOCKS + written.entry(0).offset / BLOCK_SIZE as u64;
    let sound = written.ram.read(DISK, addr..addr + 1).unwrap();
    let mut wrong = sound[0].clone();
    wrong.make_mut()[100] ^= 1;
    written.ram.write(DISK, addr, &[wrong]).unwrap();
    let store = written.open(AMPLE_CACHE).1;
    assert!(read(&store, Addr(0)).unwrap() != block);

    written.ram.write(DISK, addr, &sound).unwrap();
    read_verified_in(&*store, BASE, 0, |found| ensure(found == block, "wrong")).unwrap();
}

#[test]
fn one_copy_of_the_index_is_enough() {
    for copy in 0..2 {
        let written = Written::of_stamps(64);
        written.destroy_index_copy(copy);
        written.assert_reads_back(&written.open(AMPLE_CACHE).1);
        written.destroy_index_copy(1 - copy);
        let error = read(&written.open(AMPLE_CACHE).1, Addr(0)).unwrap_err();
        assert!(matches!(&error, Error::Damaged(what) if what.contains("index")), "{error}");
    }
}

#[test]
fn a_failing_device_is_not_taken_for_damage_and_may_come_back() {
    let written = Written::of_stamps(64);
    written.destroy_index_copy(0);
    let (faults, store) = written.open(AMPLE_CACHE);
    // The first round fails in the index, and the second in a frame.
    for (block, addr, _) in [&written.blocks[0], &written.blocks[63]] {
        faults.fail(Call::Read, When::Always, libc::EIO);
        store.hint(BASE, addr.0..addr.0 + 1, Hint::ReadSoon);
        assert!(matches!(read(&store, *addr), Err(Error::Io { .. })));
        faults.heal();
        assert!(read(&store, *addr).unwrap() == *block);
    }
}

#[test]
fn a_writer_keeps_within_its_room() {
    let ram = Arc::new(Ram::new(FIXED_BLOCKS));
    let mut writer = FrameWriter::new(Region { most: 40, ..region_on(&ram) }, ZSTD);
    for seed in 0..8 {
        writer.put(Stream::SmallFiles, &Block::padded(&noise(BLOCK_SIZE, seed))).unwrap();
    }
    assert_eq!(errno(writer.finish()), libc::ENOSPC);
    assert!(ram.size(DISK).unwrap() <= 40);
}
