//! The model, on a volume that has snapshots and is compacted now and then.

use std::collections::{BTreeMap, BTreeSet};

use super::model::{self, Model, noise};
use super::random::take_steps;
use super::*;
use crate::format::frames::Compression;
use crate::format::pointer::{FileEntry, Pointer, Stored};
use crate::layers::tree::{Snapshots, walk};
use crate::store::{BLOCK_SIZE, BlockStore, DISK};
use crate::testing::compact::{LZ4, ZSTD, compacted};
use crate::testing::{rng, rounds};
use crate::volume::stack::disk_of;

/// A file, unless it is the file table, and a level and a first block in it.
type Place = (Option<Ino>, u8, u64);

/// What a compaction must keep of one file table.
#[derive(Debug, PartialEq)]
struct Shape {
    /// The checksum of each block of each file, and so also inode numbers, owners and times.
    leaves: BTreeMap<Place, u64>,
    shared_with_next: BTreeSet<Place>,
}

/// Those of the snapshots, and then that of the live files.
fn shapes(ram: &Arc<Ram>) -> Vec<Shape> {
    let root = root_of(ram);
    let disk = disk_of(ram.clone(), &root);
    let pointers = |table: FileEntry| {
        let mut found = BTreeMap::<Place, Stored>::new();
        walk::walk_table(&table, |file, at, pointer| {
            let stored = pointer.unwrap().stored()?;
            found.insert((file, at.level, at.first), stored);
            Some(disk.read(&Pointer::Stored(stored)).unwrap())
        });
        found
    };
    let snapshots = Snapshots::read(&disk, &root).unwrap();
    let tables: Vec<_> =
        snapshots.iter().map(|it| it.table).chain([root.table]).map(pointers).collect();
    let shape = |(rank, table): (usize, &BTreeMap<Place, Stored>)| {
        let leaves = table.iter().filter(|(place, _)| matches!(place, (Some(_), 0, _)));
        let is_shared =
            |at: &&Place| tables.get(rank + 1).is_some_and(|next| next.get(at) == table.get(at));
        Shape {
            leaves: leaves.map(|(place, stored)| (*place, stored.checksum)).collect(),
            shared_with_next: table.keys().filter(is_shared).copied().collect(),
        }
    };
    tables.iter().enumerate().map(shape).collect()
}

/// Compacts a volume that was closed.
fn faithfully_compacted(old: &Arc<Ram>, compression: Option<Compression>) -> Arc<Ram> {
    let new = compacted(old, compression).unwrap();
    assert_clean(new.clone());
    assert_eq!(shapes(&new), shapes(old));
    assert_eq!(root_of(&new).bases, u8::from(compression.is_some()));
    new
}

pub(super) fn assert_matches(fs: &Fs, model: &Model, saved: &[(String, Model)]) {
    assert_eq!(model::listing(fs, ROOT).unwrap(), model.listing());
    assert_eq!(fs.snapshots().len(), saved.len());
    for (name, model) in saved {
        let top = resolve(fs, &format!(".snapshots/{name}")).unwrap();
        assert_eq!(model::listing(fs, top).unwrap(), model.listing(), "{name}");
    }
}

#[test]
fn the_filesystem_matches_a_model_across_compactions() {
    let mut rng = rng();
    let mut ram = faithfully_compacted(&formatted(1024), Some(ZSTD));
    let (mut model, mut saved) = (Model::default(), Vec::<(String, Model)>::new());
    for round in 0..rounds(16, 1000) {
        let options = Options { cache_size: 1 << rng.u8(21..26), ..quiet() };
        let mut fs = stack::open(ram.clone(), &options).unwrap();
        assert_matches(&fs, &model, &saved);
        for part in 0..3 {
            take_steps(&fs, &mut model, &mut rng, 25, "");
            match (rng.u8(..8), rng.choice(0..saved.len())) {
                (0, Some(rank)) => {
                    saved.truncate(rank + 1);
                    fs.roll_back(saved[rank].0.as_bytes(), true).unwrap();
                    (fs, model) = (open(ram.clone()), saved[rank].1.clone());
                }
                (choice, Some(rank)) if choice == 1 || saved.len() > 3 => {
                    fs.delete_snapshot(saved.remove(rank).0.as_bytes()).unwrap();
                }
                (..6, _) => {
                    saved.push((format!("{round}.{part}"), model.clone()));
                    fs.create_snapshot(format!("{round}.{part}").as_bytes()).unwrap();
                }
                _ => {}
            }
        }
        if model.paths.len() > 40 {
            model.clear(&fs);
        }
        fs.close().unwrap();
        assert_clean(ram.clone());
        if rng.u8(..3) > 0 {
            ram = faithfully_compacted(&ram, [Some(ZSTD), Some(LZ4), None][rng.usize(..3)]);
        }
    }
    assert_matches(&open(ram), &model, &saved);
}

#[test]
fn a_file_stays_shared_as_its_height_changes() {
    let ram = formatted(16);
    let fs = open(ram.clone());
    let ino = new_file(&fs, "file", &noise(BLOCK_SIZE, 0));
    for (rank, index) in [1, 200, 1 << 30, 200, 0].into_iter().enumerate() {
        fs.create_snapshot(rank.to_string().as_bytes()).unwrap();
        let size = Some((index + 1) * BLOCK_SIZE as u64);
        fs.setattr(ino, &crate::fs::SetAttr { size, ..Default::default() }).unwrap();
        if rank < 3 {
            fs.write(ino, index * BLOCK_SIZE as u64, b"taller").unwrap();
        }
    }
    fs.close().unwrap();
    for compression in [Some(ZSTD), None] {
        let new = faithfully_compacted(&ram, compression);
        assert!(shapes(&new)[..5].iter().all(|it| it.shared_with_next.contains(&(
            Some(ino),
            0,
            0
        ))));
        let fs = open(new.clone());
        for name in [b"2", b"0", b"4", b"1", b"3"] {
            fs.delete_snapshot(name).unwrap();
            assert!(contents(&after_crash(&new), ino) == noise(BLOCK_SIZE, 0));
        }
    }
}

#[test]
fn files_that_share_a_block_of_the_base_go_their_own_ways() {
    let (ram, bytes) = (formatted(16), noise(BLOCK_SIZE, 0).repeat(200));
    let fs = open(ram.clone());
    let [first, second] = ["first", "second"].map(|name| new_file(&fs, name, &bytes));
    fs.create_snapshot(b"before").unwrap();
    fs.write(first, 0, &bytes[..BLOCK_SIZE]).unwrap();
    fs.close().unwrap();
    let ram = faithfully_compacted(&ram, Some(ZSTD));
    assert!(ram.size(DISK).unwrap() < 50);

    let fs = open(ram.clone());
    fs.write(first, 5000, b"changed").unwrap();
    fs.delete_snapshot(b"before").unwrap();
    fs.unlink(ROOT, b"first").unwrap();
    fs.close().unwrap();
    assert!(contents(&after_crash(&ram), second) == bytes);
}

#[test]
fn what_only_the_log_holds_is_compacted_too() {
    let ram = compacted(&formatted(16), Some(ZSTD)).unwrap();
    let fs = open(ram.clone());
    let ino = new_file(&fs, "file", &noise(9000, 0));
    fs.commit().unwrap();
    fs.write(ino, 0, &noise(9000, 1)).unwrap();
    fs.fsync(ino, false).unwrap();
    assert_eq!(fs.stats().tree.logged_syncs, 1);
    assert!(contents(&after_crash(&compacted(&ram, Some(LZ4)).unwrap()), ino) == noise(9000, 1));
}
