//! Pointers, checksums and free space.

use super::assert_finds;
use super::image::{DIR, FILE, Image, LINK, Plan, XATTRS, stored};
use crate::format::inode::INODE_TABLE;
use crate::format::layout::{FIXED_BLOCKS, GROUP_BLOCKS, HEADER, ROOTS, both_copies};
use crate::format::pointer::Pointer;
use crate::format::summary::{Home, Summary};
use crate::format::{Addr, Commit};
use crate::layers::tree::bitmap::NodeId;
use crate::tools::check::finding::Problem::*;
use crate::tools::check::finding::{Field, Subject};
use crate::tools::check::{CheckOptions, check};

fn sample() -> Image {
    Plan::sample().build()
}

#[test]
fn a_sound_volume_is_clean() {
    let image = sample();
    let report = image.check();
    assert!(report.is_clean(), "{report}");
    assert_eq!((report.inodes(), report.used_blocks()), (7, image.root().space.used));
}

#[test]
fn a_flipped_bit_in_any_used_block_is_found() {
    let image = sample();
    let root = image.root();
    let bitmap = NodeId::group(0).addrs(&root.space).unwrap();
    let bits = image.read(bitmap[0]);
    let used = (root.log.end..root.blocks).filter(|at| bits[*at as usize / 8] >> (at % 8) & 1 == 1);
    let fixed = [HEADER, ROOTS[0], ROOTS[1]].into_iter().flat_map(both_copies).chain(bitmap);
    let addrs: Vec<Addr> = used.map(Addr).chain(fixed).collect();
    assert!(addrs.len() > 20);
    for addr in addrs {
        image.flip(addr);
        assert!(!image.check().is_clean(), "block {addr}");
        image.flip(addr);
    }
    assert!(image.check().is_clean());
}

#[test]
fn damaged_data_is_named_by_path_and_range() {
    let image = sample();
    (1..3).for_each(|index| image.flip(image.place_of(FILE, index).addr));
    let report = image.check();
    let line = "/dir/file (inode 17): bytes 4096 to 12287 cannot be read";
    assert!(report.to_string().starts_with(line) && report.findings.len() == 1, "{report}");
    let json = serde_json::to_value(&report).unwrap();
    let finding = &json["findings"][0];
    assert_eq!(json["clean"], false);
    assert_eq!(finding["path"], "/dir/file");
    assert_eq!(finding["problem"], "unreadable");
    assert_eq!(finding["inode"], 17);
}

#[test]
fn a_quick_check_reads_structure_but_not_data() {
    let image = sample();
    let quick = || {
        check(image.0.clone(), &CheckOptions { quick: true, ..Default::default() }, |_| {}).unwrap()
    };
    image.flip(image.place_of(FILE, 0).addr);
    assert!(quick().is_clean());
    image.flip(image.place_of(DIR, 0).addr);
    assert!(!quick().is_clean());
}

#[test]
fn one_bad_copy_is_the_only_finding() {
    for which in 0..2 {
        let image = sample();
        let addr = stored(&mut image.entry(INODE_TABLE).root).addrs().nth(which).unwrap();
        image.flip(addr);
        let problems = image.problems();
        assert!(matches!(problems[..], [(_, BadCopy { block, .. })] if block == addr.0));
    }
}

#[test]
fn a_destroyed_root_slot_is_salvage() {
    let image = sample();
    both_copies(ROOTS[0]).into_iter().for_each(|addr| image.flip(addr));
    assert_finds!(image, Subject::Volume, Salvaged { .. });
}

#[test]
fn an_older_copy_of_a_root_is_clean() {
    let image = sample();
    let mut older = image.root();
    older.commit = Commit(1);
    image.write(ROOTS.map(|slot| both_copies(slot)[1]), &older.encode());
    assert!(image.check().is_clean());
}

#[test]
fn lost_and_impossible_pointers_are_unreadable() {
    let changes: [fn(&mut Pointer); 3] = [
        |pointer| *pointer = Pointer::Lost,
        |pointer| stored(pointer).addr = Addr(FIXED_BLOCKS - 1),
        |pointer| stored(pointer).addr = Addr(1 << 40),
    ];
    for change in changes {
        let image = sample();
        image.forge_pointer(FILE, 1, change);
        assert_finds!(image, FILE, Unreadable { blocks: std::ops::Range { start: 1, end: 2 }, .. });
        assert_finds!(image, Subject::FreeSpace, Leaked { count: 1, .. });
    }
}

#[test]
fn a_destroyed_table_is_not_taken_for_an_empty_one() {
    let image = sample();
    image.place_of(INODE_TABLE, 1).addrs().for_each(|addr| image.flip(addr));
    assert!(matches!(image.problems()[..], [(Subject::File(0), Unreadable { .. })]));
    stored(&mut image.root().table.root).addrs().for_each(|addr| image.flip(addr));
    assert_finds!(image, Subject::FileTable, Unreadable { .. });
    image.forge_root(|root| root.table = Default::default());
    assert_finds!(image, INODE_TABLE, BadRecord { .. });
}

#[test]
fn a_block_belongs_to_one_file_and_not_to_the_log() {
    for addr in [sample().place_of(FILE, 0).addr, Addr(FIXED_BLOCKS)] {
        let image = sample();
        image.forge_entry(XATTRS, |entry| stored(&mut entry.root).addr = addr);
        assert_finds!(image, XATTRS, UsedTwice { .. });
    }
}

#[test]
fn a_block_is_born_no_later_than_its_parent() {
    let image = sample();
    image.forge_entry(FILE, |entry| stored(&mut entry.root).birth = Commit(2));
    assert_finds!(image, FILE, WrongBirth { level: 0, birth: 3, latest: 2, .. });
    for birth in [0, 4] {
        image.forge_entry(LINK, |entry| stored(&mut entry.root).birth = Commit(birth));
        assert_finds!(image, LINK, WrongBirth { latest: 3, .. });
    }
}

#[test]
fn only_vital_files_have_two_copies() {
    let image = sample();
    image.forge_pointer(INODE_TABLE, 0, |pointer| stored(pointer).copy = None);
    image.forge_pointer(FILE, 0, |pointer| stored(pointer).copy = Some(Addr(4000)));
    assert_finds!(image, INODE_TABLE, WrongCopies { wanted: 2, .. });
    assert_finds!(image, FILE, WrongCopies { wanted: 1, .. });
}

#[test]
fn wrong_counts_of_blocks_are_found() {
    let image = sample();
    image.forge_entry(FILE, |entry| (entry.blocks, entry.length) = (9, 5));
    image.forge_entry(LINK, |entry| entry.height = 8);
    assert_finds!(image, FILE, Wrong { field: Field::EntryBlocks, stored: 9, actual: 4 });
    assert_finds!(image, FILE, Wrong { field: Field::InodeBlocks, stored: 4, actual: 9 });
    assert_finds!(image, FILE, Wrong { field: Field::EntryLength, stored: 5, actual: 6 });
    assert_finds!(image, LINK, BadFileEntry { .. });

    let image = sample();
    image.forge_root(|root| root.reserved = 0);
    assert_finds!(image, Subject::Volume, Wrong { field: Field::Reserved, stored: 0, actual: 1 });
}

#[test]
fn the_bitmap_must_match_what_is_reached() {
    let image = sample();
    image.forge_space(0, |bits| bits.make_mut()[4] = 0xfc);
    assert_finds!(image, Subject::FreeSpace, MarkedFree { first: 32, count: 2 });
    assert_finds!(image, Subject::FreeSpace, WrongSummary { level: 0, .. });
    image.forge_space(0, |bits| bits.make_mut()[0] = 2);
    assert_finds!(image, Subject::FreeSpace, Leaked { first: 1, count: 1 });
    image.forge_root(|root| root.space.checksum ^= 1);
    assert_finds!(image, Subject::FreeSpace, BadSpaceBlock { .. });
    image.forge_root(|root| root.space = Summary::default());
    assert_finds!(image, Subject::FreeSpace, MarkedFree { first: 32, .. });
}

#[test]
fn a_summary_has_no_child_past_the_volume() {
    let image = Plan::sample().build_on(2 * GROUP_BLOCKS);
    image.forge_space(1, |node| Summary { checksum: 0, used: 1, home: Home::First }.put(node, 2));
    assert_finds!(image, Subject::FreeSpace, BadSpaceBlock { level: 0, index: 2, .. });
    assert_finds!(image, Subject::FreeSpace, WrongSummary { level: 1, .. });
}
