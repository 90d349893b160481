//! A seeded sample of each fuzz target.

use std::sync::Arc;

use super::edit::{EDIT_SIZE, SAMPLE, edited};
use super::frames::{self, SAMPLES};
use super::sample;
use crate::format::base::BaseRecord;
use crate::format::frames::MAX_FRAME_BYTES;
use crate::format::header::Features;
use crate::format::inode::FIRST_INO;
use crate::format::layout::{FIXED_BLOCKS, GROUP_BLOCKS};
use crate::format::pointer::{ENTRY_SIZE, FileEntry};
use crate::format::root::Root;
use crate::fs::tests::assert_clean;
use crate::layers::ram::Ram;
use crate::testing::{rng, rounds};
use crate::tools::check::{CheckOptions, check};
use crate::tools::repair::repair;

#[test]
fn the_unedited_sample_is_clean() {
    assert_clean(Arc::new(edited(&[])));
    super::image(&[]);
}

#[test]
fn nonsense_under_right_checksums_is_survived() {
    let mut rng = rng();
    for _ in 0..rounds(500, 100_000) {
        let mut input = vec![0; EDIT_SIZE * rng.usize(1..5)];
        rng.fill(&mut input);
        println!("{input:?}");
        super::image(&input);
    }
}

/// The sample with `new` written `skip` bytes after each place that holds `old`.
fn forged(old: &[u8], skip: usize, new: &[u8]) -> Ram {
    let mut image = SAMPLE.clone();
    for &addr in &SAMPLE.used {
        let block = SAMPLE.get(addr);
        for (at, _) in block.windows(old.len()).enumerate().filter(|(_, bytes)| *bytes == old) {
            image.put((addr, at + skip), new);
        }
    }
    image.seal();
    image.ram
}

#[test]
fn a_malformed_acl_is_reported_and_repaired() {
    let ram = Arc::new(forged(&sample::acl(), 4, &[0xff]));
    let report = check(ram.clone(), &CheckOptions::default(), |_| {}).unwrap().to_string();
    // Three inodes have theirs inline, and one in a holder.
    let lines = || report.lines().filter(|line| line.contains("an ACL is malformed"));
    assert_eq!(lines().filter(|line| !line.starts_with("/.snapshots")).count(), 4, "{report}");
    assert_eq!(lines().filter(|line| line.starts_with("/.snapshots/early")).count(), 1, "{report}");
    repair(ram.clone(), &CheckOptions::default(), |_| {}).unwrap();
    assert_clean(ram);
}

#[test]
fn a_log_that_leaves_bytes_past_the_end_of_a_file_is_reported_and_repaired() {
    // The log makes /plain 9010 bytes long.
    let ram = Arc::new(forged(&9010u64.to_le_bytes(), 0, &9005u64.to_le_bytes()));
    let report = check(ram.clone(), &CheckOptions::default(), |_| {}).unwrap().to_string();
    assert!(report.contains("/plain (inode 17): the bytes past its end are not zeros"), "{report}");
    repair(ram.clone(), &CheckOptions::default(), |_| {}).unwrap();
    assert_clean(ram);
    super::image(&[221, 98, 147, 161, 176, 243, 163, 49]);
}

#[test]
fn a_lost_bucket_does_not_hide_that_a_snapshot_has_no_record_for_its_directory() {
    let lose_bucket = [87, 72, 109, 102, 165, 245, 248, 33];
    let spoil_record = [172, 83, 73, 190, 200, 128, 216, 77];
    let free_record = [151, 47, 231, 241, 206, 92, 143, 111];
    super::image(&[spoil_record, lose_bucket].concat());
    super::image(&[free_record, lose_bucket].concat());
}

#[test]
fn an_entry_with_a_length_and_no_blocks_is_reported_and_repaired() {
    // The pointers are listed from the top: the table's root, its first leaf, and then file 0.
    let (mut image, (leaf, _)) = (SAMPLE.clone(), SAMPLE.pointers[2]);
    let mut entry = [0; ENTRY_SIZE];
    FileEntry { length: 1, ..FileEntry::default() }.encode(&mut entry);
    image.put((leaf, FIRST_INO as usize * ENTRY_SIZE), &entry);
    image.seal();
    let ram = Arc::new(image.ram);
    let report = check(ram.clone(), &CheckOptions::default(), |_| {}).unwrap().to_string();
    assert!(report.contains("it counts no blocks"), "{report}");
    repair(ram.clone(), &CheckOptions::default(), |_| {}).unwrap();
    assert_clean(ram);
}

#[test]
fn the_unedited_compressed_samples_are_clean() {
    for choice in 0..2 {
        assert_clean(Arc::new(frames::edited(&[choice])));
        super::frames(&[choice]);
    }
}

#[test]
fn forged_frames_are_survived() {
    let mut rng = rng();
    for _ in 0..rounds(40, 50_000) {
        let mut input = vec![0; 1 + EDIT_SIZE * rng.usize(1..5)];
        rng.fill(&mut input);
        println!("{input:?}");
        super::frames(&input);
    }
}

#[test]
fn a_frame_gets_no_more_memory_than_the_index_may_give_it() {
    let most = MAX_FRAME_BYTES as u32;
    for (length, cause) in [(most, "cannot be decompressed"), (64 << 20, "impossible length")] {
        let mut image = SAMPLES[0].clone();
        image.plant_bomb(0, length);
        let report = check(Arc::new(image.seal()), &CheckOptions::default(), |_| {}).unwrap();
        assert!(report.to_string().contains(cause), "{report}");
    }
}

#[test]
fn a_log_whose_bitmap_would_lie_past_the_end_of_the_image_is_refused() {
    let log = GROUP_BLOCKS + FIXED_BLOCKS..GROUP_BLOCKS + 64;
    let features =
        Features { required: Features::GROWS | Features::COMPRESSED, ..Features::default() };
    for length in [GROUP_BLOCKS, log.start - 1, log.start] {
        let root = Root { log: log.clone(), length: Some(length), ..SAMPLES[0].root.clone() };
        assert_eq!(Root::decode(&root.encode(), &features).is_ok(), length == log.start);
    }
}

#[test]
fn edits_of_a_base_record_are_survived() {
    let (mut rng, images) = (rng(), vec![["../a".into(), "/a".into()]; 2]);
    let record = BaseRecord { depth: 1, snapshot: b"name".into(), images, ..Default::default() };
    assert_eq!(BaseRecord::decode(&record.encode().unwrap()).unwrap(), record);
    for _ in 0..rounds(2000, 1_000_000) {
        let mut input = [&[16], &record.encode().unwrap()[16..]].concat();
        (0..rng.u8(1..4)).for_each(|_| input[rng.usize(1..128)] = rng.u8(..) >> rng.u8(..8));
        super::decoders(&input);
    }
}
