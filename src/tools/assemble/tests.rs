//! Where the log and the end of the image come to lie, and volumes that are too small.

use std::sync::Arc;

use super::*;
use crate::format::layout::{AMPLE_VOLUME_BLOCKS, MIN_VOLUME_BLOCKS, log_blocks};
use crate::fs::Allocate;
use crate::fs::tests::model::noise;
use crate::fs::tests::{after_crash, assert_clean, contents, formatted, new_file, open, root_of};
use crate::layers::ram::Ram;
use crate::layers::tree::superblock::Superblock;
use crate::store::BlockStore;
use crate::testing::compact::ZSTD;
use crate::tools::compact::Source;
use crate::tools::repair::tests::repaired;
use crate::volume::stack::disk_of;

fn blank(sizing: Sizing) -> (Arc<Ram>, NewDisk) {
    let ram = Arc::new(Ram::new(FIXED_BLOCKS));
    (ram.clone(), NewDisk::begin(ram, "new", sizing, [0, u64::MAX]).unwrap())
}

/// A compressed copy of `old` whose region is padded to `blocks`.
fn padded(old: Store, blocks: u64) -> Arc<Ram> {
    let Superblock { header, root, .. } = Superblock::load(&old).unwrap();
    let (ram, new) = blank(Sizing::Growing(AMPLE_VOLUME_BLOCKS));
    let mut writer = new.frame_writer(ZSTD);
    let root = copy::copy_tables(&disk_of(old, &root), &root, &mut writer, &|| Ok(())).unwrap();
    let mut frames = writer.finish().unwrap();
    let index = new.region().read_index_copy(Region::index_copies(&frames, 0)[1], 0).unwrap();
    frames.index[1] = blocks - 1;
    new.region().write(blocks - 1, std::slice::from_ref(index.block())).unwrap();
    new.finish_compressed(header, root, frames).unwrap();
    ram
}

#[test]
fn the_region_may_end_anywhere_near_the_end_of_a_group() {
    let old = formatted(16);
    let fs = open(old.clone());
    let ino = new_file(&fs, "file", &noise(9000, 0));
    fs.close().unwrap();
    let (group, log) = (capacity(GROUP_BLOCKS), log_blocks(AMPLE_VOLUME_BLOCKS));
    for blocks in [group - log - 1, group - log, group - log + 1, group - 1, group, group + 1] {
        let ram = padded(old.clone(), blocks);
        assert_clean(ram.clone());
        assert!(ram.size(DISK).unwrap() <= length_for(blocks) + log + FIXED_BLOCKS);

        let damaged = Arc::new(Ram::clone(&ram));
        damaged.write(DISK, FIXED_BLOCKS, &[Block::zeros()]).unwrap();
        assert!(!repaired(&damaged).was_clean());

        let fs = open(ram.clone());
        new_file(&fs, "new", &noise(600_000, 1));
        fs.commit().unwrap();
        fs.write(ino, 0, &noise(9000, 2)).unwrap();
        fs.fsync(ino, false).unwrap();
        assert!(contents(&after_crash(&ram), ino) == noise(9000, 2));
    }
}

#[test]
fn preallocated_blocks_count_towards_the_size() {
    let old = formatted(64);
    let fs = open(old.clone());
    let how = Allocate::Preallocate { keep_size: false };
    fs.fallocate(new_file(&fs, "file", b""), 0, 20 << 20, how).unwrap();
    fs.close().unwrap();
    let source = Source::open(old).unwrap();
    for compression in [Some(ZSTD), None] {
        let copied = |sizing| {
            let (ram, new) = blank(sizing);
            source.copy(&new, compression, &|_| {}, &|| Ok(())).map(|()| ram)
        };
        for sizing in [Sizing::Whole, Sizing::Growing] {
            let error = copied(sizing(MIN_VOLUME_BLOCKS)).err().unwrap().to_string();
            assert!(error.contains("do not fit"), "{error}");
        }
        let whole = copied(Sizing::Whole(8000)).unwrap();
        assert_eq!((whole.size(DISK).unwrap(), root_of(&whole).length), (8000, None));
        assert_clean(whole);
        let ample = copied(Sizing::AtLeast(MIN_VOLUME_BLOCKS)).unwrap();
        assert!(root_of(&ample).blocks > 2 * root_of(&ample).reserved);
        assert_clean(ample);
    }
}
