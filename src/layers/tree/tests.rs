use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::*;
use crate::format::Addr;
use crate::format::pointer::{Pointer, span};
use crate::layers::ram::Ram;

const FILE: Ino = Ino(100);

fn numbered(n: u64) -> Block {
    Block::padded(&n.to_le_bytes())
}

fn new_tree(blocks: u64) -> (Arc<Ram>, Tree) {
    let ram = Arc::new(Ram::new(blocks));
    let header = Header::new(uuid::Uuid::from_u128(1), 0, b"").unwrap();
    let tree = Tree::format(ram.clone(), header).unwrap();
    tree.write_header().unwrap();
    (ram, tree)
}

fn free(tree: &Tree) -> u64 {
    tree.sync(FILE).unwrap();
    tree.writer().room().free
}

fn stored(pointer: Pointer) -> Addr {
    let Pointer::Stored(stored) = pointer else { panic!("{pointer:?} is not stored") };
    stored.addr
}

#[test]
fn files_match_a_model_and_deleting_them_returns_every_block() {
    let mut rng = crate::testing::rng();
    let (ram, mut tree) = new_tree(70_000);
    let empty = free(&tree);
    let files = [Ino(0), Ino(17), Ino(18), Ino(70_000), Ino(MAX_FILES - 1)];
    let mut model = BTreeMap::new();
    for step in 1..1500 {
        let file = rng.choice(files).unwrap();
        let start = span(rng.u8(..7)) * rng.u64(..3) + rng.u64(..3);
        let run = start..start + rng.u64(1..200);
        match rng.u8(..10) {
            0 => {
                tree.set_size(file, start).unwrap();
                model.retain(|&(f, index), _| f != file || index < start);
                assert_eq!(tree.size(file).unwrap(), start);
            }
            1 | 2 => {
                tree.discard(file, run.clone()).unwrap();
                model.retain(|&(f, index), _| f != file || !run.contains(&index));
            }
            3 => {
                tree.sync(file).unwrap();
                tree = Tree::open(ram.clone(), true).unwrap();
            }
            4..7 => {
                let blocks: Vec<_> =
                    run.clone().map(|index| numbered(index ^ step << 50)).collect();
                tree.write(file, start, &blocks).unwrap();
                model.extend(run.clone().map(|index| (file, index)).zip(blocks));
            }
            _ => {}
        }
        for (index, block) in run.clone().zip(tree.read(file, run).unwrap()) {
            assert_eq!(&block, model.get(&(file, index)).unwrap_or(&Block::zeros()));
        }
        let count = tree.with_file(file, |entry| Ok(entry.blocks)).unwrap();
        assert_eq!(count, model.range((file, 0)..(file, u64::MAX)).count() as u64);
    }
    files.iter().for_each(|&file| tree.set_size(file, 0).unwrap());
    assert_eq!(free(&tree), empty);
}

#[test]
fn changes_are_invisible_on_disk_until_they_are_committed() {
    let (ram, tree) = new_tree(4096);
    tree.write(FILE, 0, &[numbered(1)]).unwrap();
    tree.sync(FILE).unwrap();
    // Enough rewrites to lap the disk, if freed blocks were reused before a commit.
    while tree.write(FILE, 0, &[numbered(2)]).is_ok() {}
    let crashed = Tree::open(Arc::new(Ram::clone(&ram)), false).unwrap();
    assert_eq!(crashed.read(FILE, 0..1).unwrap(), [numbered(1)]);
    tree.sync(FILE).unwrap();
    tree.write(FILE, 0, &[numbered(3)]).unwrap();
}

#[test]
fn a_freed_block_is_not_reused_while_an_earlier_read_lasts() {
    let (_, tree) = new_tree(4096);
    tree.write(FILE, 0, &[numbered(1)]).unwrap();
    tree.with_file(FILE, |entry| {
        while tree.write(FILE, 0, &[numbered(2)]).and_then(|()| tree.sync(FILE)).is_ok() {}
        assert_eq!(tree.disk.read(&entry.root).unwrap(), numbered(1));
        Ok(())
    })
    .unwrap();
    tree.write(FILE, 0, &[numbered(3)]).unwrap();
}

#[test]
fn a_change_that_does_not_fit_leaves_no_trace() {
    let (_, tree) = new_tree(4096);
    let before = free(&tree);
    let error = tree.write(FILE, 0, &vec![numbered(1); 5000]).unwrap_err();
    assert_eq!(error.errno(), libc::ENOSPC);
    assert_eq!((free(&tree), tree.size(FILE).unwrap()), (before, 0));
}

#[test]
fn damage_is_reported_and_does_not_stop_writing_or_deleting() {
    let (ram, tree) = new_tree(4096);
    tree.write(FILE, 0, &vec![numbered(1); 10]).unwrap();
    let root = tree.with_file(FILE, |entry| Ok(entry.root)).unwrap();
    ram.write(DISK, stored(root).0, &[numbered(7)]).unwrap();
    assert!(matches!(tree.read(FILE, 0..1), Err(Error::Damaged(_))));

    tree.write(FILE, 3, &[numbered(2)]).unwrap();
    assert_eq!(tree.read(FILE, 3..4).unwrap(), [numbered(2)]);
    assert!(matches!(tree.read(FILE, 4..5), Err(Error::Damaged(_))));
    tree.set_size(FILE, 0).unwrap();
    assert_eq!(tree.read(FILE, 4..5).unwrap(), [Block::zeros()]);
}

#[test]
fn the_file_table_is_read_from_its_second_copy() {
    let (ram, tree) = new_tree(4096);
    tree.write(FILE, 0, &[numbered(1)]).unwrap();
    let table = tree.view.lock().table;
    ram.write(DISK, stored(table.root).0, &[numbered(7)]).unwrap();
    assert_eq!(tree.read(FILE, 0..1).unwrap(), [numbered(1)]);
}

#[test]
fn a_volume_whose_newest_root_is_destroyed_opens_read_only() {
    let (ram, tree) = new_tree(4096);
    tree.write(FILE, 0, &[numbered(1)]).unwrap();
    tree.sync(FILE).unwrap();
    let [first, second] = layout::both_copies(ROOTS[tree.draft.lock().slot]);
    ram.write(DISK, first.0, &[Block::zeros()]).unwrap();
    let reopened = Tree::open(ram.clone(), true).unwrap();
    assert!(reopened.is_writable());
    assert_eq!(reopened.read(FILE, 0..1).unwrap(), [numbered(1)]);
    ram.write(DISK, second.0, &[Block::zeros()]).unwrap();
    assert!(!Tree::open(ram, true).unwrap().is_writable());
}

#[test]
fn a_huge_volume_costs_no_more_to_make_than_a_small_one() {
    let written = |blocks| {
        let mut stats = Stats::default();
        new_tree(blocks).1.add_stats(&mut stats);
        stats.device.bytes_written
    };
    assert!(written(MAX_VOLUME_BLOCKS) < 2 * written(MIN_VOLUME_BLOCKS));
}

#[test]
fn a_file_conforms_as_a_block_store() {
    use crate::testing::conformance::{Subject, check};
    for file in [Ino(3), FILE] {
        // A long run writes every block of the disk in turn, so all of it comes to take memory.
        check(Subject::File(file), || Arc::new(new_tree(70_000).1));
    }
}

#[test]
fn small_commits_go_round_a_few_blocks() {
    let (_, tree) = new_tree(70_000);
    let mut homes = BTreeSet::new();
    for n in 0..200 {
        tree.write(FILE, 0, &[numbered(n)]).unwrap();
        tree.sync(FILE).unwrap();
        let Pointer::Stored(table) = tree.writer().draft.root.table.root else { panic!() };
        homes.extend([table.addr, table.copy.unwrap()]);
    }
    assert!(homes.len() <= 12, "the file table went to {homes:?}");
}

#[test]
fn small_commits_leave_a_long_free_run_whole() {
    let (_, tree) = new_tree(70_000);
    tree.write(FILE, 0, &vec![numbered(1); 8000]).unwrap();
    tree.sync(FILE).unwrap();
    tree.set_size(FILE, 0).unwrap();
    tree.sync(FILE).unwrap();
    let mut homes = BTreeSet::new();
    for n in 0..20 {
        let file = Ino(FILE.0 + n);
        tree.write(file, 0, &[numbered(n)]).unwrap();
        tree.sync(file).unwrap();
        homes.insert(stored(tree.with_file(file, |entry| Ok(entry.root)).unwrap()).0);
    }
    assert!(homes.last().unwrap() - homes.first().unwrap() < 512, "the files went to {homes:?}");
}
