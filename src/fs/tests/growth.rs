//! Images that grow as they fill, with a base and without, and the log that follows a volume's size.

use super::model::noise;
use super::space::fill;
use super::*;
use crate::format::layout::{GROUP_BLOCKS, log_blocks};
use crate::fs::Allocate;
use crate::store::{BLOCK_SIZE, Block, BlockStore, DISK};
use crate::testing::compact::{ZSTD, compacted};
use crate::testing::instruments::{Call, Faults, When};
use crate::tools::repair::repair;

/// A compressed volume of `mebibytes` with one file, `old`.
fn with_base(mebibytes: u64) -> Arc<Ram> {
    let ram = formatted(mebibytes);
    let fs = open(ram.clone());
    new_file(&fs, "old", &noise(100_000, 0));
    fs.close().unwrap();
    compacted(&ram, Some(ZSTD)).unwrap()
}

fn open_within(disk: Store, most_blocks: u64) -> Fs {
    stack::open(disk, &Options { most_blocks, ..quiet() }).unwrap()
}

#[test]
fn an_image_follows_what_is_in_use_and_not_what_was_written() {
    let ram = with_base(1024);
    assert!(ram.size(DISK).unwrap() < 80);
    let fs = open(ram.clone());
    let (ino, bytes) = (new_file(&fs, "new", b""), noise(1 << 20, 1));
    for _ in 0..30 {
        fs.write(ino, 0, &bytes).unwrap();
        fs.commit().unwrap();
    }
    fs.close().unwrap();
    assert!(ram.size(DISK).unwrap() < 2600, "{:?}", root_of(&ram));
    assert!(contents(&after_crash(&ram), ino) == bytes);
}

#[test]
fn a_copy_that_lacks_its_last_block_is_refused() {
    let ram = with_base(16);
    for _ in 0..2 {
        let short = Arc::new(Ram::clone(&ram));
        short.set_size(DISK, ram.size(DISK).unwrap() - 1).unwrap();
        let error = stack::open(short, &quiet()).err().unwrap().to_string();
        assert!(error.contains("cut off"), "{error}");
        let fs = open(ram.clone());
        fs.write(resolve(&fs, "old").unwrap(), 0, b"longer").unwrap();
        fs.close().unwrap();
    }
}

#[test]
fn dropping_blocks_of_the_base_frees_nothing_and_is_counted() {
    let ram = with_base(16);
    let before = root_of(&ram);
    let fs = open(ram.clone());
    fs.create_snapshot(b"held").unwrap();
    fs.unlink(ROOT, b"old").unwrap();
    fs.commit().unwrap();
    assert_eq!(root_of(&ram).frames.unwrap().dropped, 0);
    assert_eq!(fs.snapshot_size(b"held").unwrap(), 0);
    fs.delete_snapshot(b"held").unwrap();
    fs.close().unwrap();
    assert_clean(ram.clone());
    assert!(root_of(&ram).frames.unwrap().dropped > 25);
    assert!(root_of(&ram).space.used >= before.space.used);
    let shorter = root_of(&compacted(&ram, Some(ZSTD)).unwrap());
    assert!(shorter.extent() + 24 <= before.extent());
}

#[test]
fn an_image_that_meets_its_limit_is_full_and_not_broken() {
    const LIMIT: u64 = 3000;
    let ram = with_base(1024);
    let fs = open_within(ram.clone(), LIMIT);
    let ino = new_file(&fs, "big", b"");
    let accepted = fill(&fs, ino);
    fs.close().unwrap();
    assert!(accepted.len() > 4 << 20 && ram.size(DISK).unwrap() <= LIMIT);

    let fs = open_within(ram.clone(), LIMIT);
    assert!(contents(&fs, ino) == accepted);
    fs.unlink(ROOT, b"big").unwrap();
    assert!(fill(&fs, new_file(&fs, "again", b"")).len() >= accepted.len() - 16_384);
    fs.close().unwrap();
    assert_clean(ram);
}

#[test]
fn an_image_with_no_room_for_its_log_is_read_only() {
    let ram = with_base(1024);
    let length = ram.size(DISK).unwrap();
    let fs = open_within(ram.clone(), length + 100);
    assert!(fs.is_read_only());
    assert!(contents(&fs, resolve(&fs, "old").unwrap()) == noise(100_000, 0));
    fs.close().unwrap();
    assert_eq!(ram.size(DISK).unwrap(), length);
}

#[test]
fn an_image_with_no_room_for_what_was_preallocated_is_read_only() {
    let ram = with_base(1024);
    let fs = open(ram.clone());
    let how = Allocate::Preallocate { keep_size: false };
    fs.fallocate(new_file(&fs, "promised", b""), 0, 5000 * BLOCK_SIZE as u64, how).unwrap();
    fs.close().unwrap();
    // It could not even delete that file.
    assert!(open_within(ram.clone(), 5000).is_read_only());
    open_within(ram, 7000).unlink(ROOT, b"promised").unwrap();
}

#[test]
fn a_disk_as_long_as_the_volume_is_no_limit() {
    let ram = formatted(16);
    let fs = open(ram.clone());
    fill(&fs, new_file(&fs, "big", b""));
    fs.close().unwrap();
    let ram = compacted(&ram, None).unwrap();
    let fs = open_within(ram.clone(), root_of(&ram).blocks);
    fs.unlink(ROOT, b"big").unwrap();
    fs.close().unwrap();
    assert_clean(ram);
}

#[test]
fn a_repair_makes_do_with_a_disk_that_cannot_grow() {
    let ram = with_base(1024);
    let root = root_of(&ram);
    // Less than an image is extended by at once.
    ram.set_size(DISK, root.log.end + 200).unwrap();
    let last_frames = root.extent() - 2;
    ram.write(DISK, last_frames, &[Block::zeros()]).unwrap();
    let fixed = Faults::new(ram.clone());
    fixed.fail(Call::Resize, When::Always, libc::EINVAL);
    let outcome = repair(fixed, &CheckOptions::default(), |_| {}).unwrap();
    assert!(!outcome.was_clean() && outcome.is_clean(), "{outcome}");
}

#[test]
fn the_log_follows_the_size_of_the_volume() {
    for ram in [formatted(16), with_base(16)] {
        let fs = open(ram.clone());
        let ino = new_file(&fs, "synced", &noise(9000, 0));
        for blocks in [GROUP_BLOCKS, GROUP_BLOCKS * 8] {
            fs.resize(blocks * BLOCK_SIZE as u64).unwrap();
            assert_eq!(root_of(&ram).log.count() as u64, log_blocks(blocks));
            let logged = fs.stats().tree.logged_syncs;
            fs.write(ino, 0, &noise(9000, blocks)).unwrap();
            fs.fsync(ino, false).unwrap();
            assert_eq!(fs.stats().tree.logged_syncs, logged + 1);
            assert!(contents(&after_crash(&ram), ino) == noise(9000, blocks));
        }
    }
}
