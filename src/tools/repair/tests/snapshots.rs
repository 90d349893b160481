//! Repair with snapshots present.

use std::collections::BTreeMap;

use super::repaired;
use crate::format::Addr;
use crate::format::inode::INODE_TABLE;
use crate::format::layout::FIXED_BLOCKS;
use crate::format::pointer::Stored;
use crate::fs::tests::model::{self, Model, Step, noise};
use crate::fs::tests::{assert_clean, contents, formatted, new_file, open, quiet, resolve};
use crate::fs::{Fs, ROOT};
use crate::layers::tree::disk::Disk;
use crate::layers::tree::walk;
use crate::store::{BLOCK_SIZE, Ino};
use crate::testing::instruments::{Call, Faults, When};
use crate::testing::{rng, rounds};
use crate::tools::check::CheckOptions;
use crate::tools::check::tests::image::{Image, stored};
use crate::tools::check::tests::snapshots::{FILE, GONE, NAMES, history};
use crate::tools::repair::repair;
use crate::volume::stack;

/// Each block of [`history`] that can be read, by its path and index.
pub(super) fn everything(image: &Image) -> BTreeMap<(String, u64), Vec<u8>> {
    let mut blocks = BTreeMap::new();
    let Ok(fs) = stack::open(image.copy().0, &quiet()) else { return blocks };
    for top in NAMES.map(|name| format!(".snapshots/{name}")).into_iter().chain([String::new()]) {
        for path in ["dir/file", "gone", "still"].map(|name| format!("{top}/{name}")) {
            let Ok(ino) = resolve(&fs, &path) else { continue };
            for index in 0..4 {
                let mut bytes = Vec::new();
                if fs.read(ino, index * BLOCK_SIZE as u64, BLOCK_SIZE, &mut bytes).is_ok() {
                    blocks.insert((path.clone(), index), bytes);
                }
            }
        }
    }
    blocks
}

fn names(fs: &Fs) -> Vec<String> {
    fs.snapshots().into_iter().map(|one| String::from_utf8(one.name).unwrap()).collect()
}

fn root_in(image: &Image, rank: usize, ino: Ino) -> Stored {
    let disk = Disk::new(image.0.clone(), &image.root());
    *stored(&mut walk::entry(&disk, &image.snapshots()[rank].table, ino).unwrap().root)
}

/// Damage in shared data, in a table's copy, and between two snapshots that share what it hides.
pub(super) fn battered_history() -> Image {
    let image = history();
    let (between, copy) = (root_in(&image, 1, FILE), image.place_in(0, INODE_TABLE, 0));
    [image.place_in(0, GONE, 1), image.place_of(FILE, 3), between, copy]
        .into_iter()
        .for_each(|block| image.flip(block.addr));
    image
}

fn assert_deletable(image: &Image, order: [usize; 3]) {
    let image = image.copy();
    for name in order.map(|rank| NAMES[rank]) {
        let fs = open(image.0.clone());
        if names(&fs).iter().any(|other| other == name) {
            fs.delete_snapshot(name.as_bytes()).unwrap();
        }
        fs.close().unwrap();
        assert_clean(image.0.clone());
    }
}

#[test]
fn what_can_be_read_before_a_repair_can_be_read_after_it_whatever_block_is_lost() {
    let (sound, mut damaged) = (history(), 0);
    let (truth, blocks) = (everything(&sound), FIXED_BLOCKS..sound.root().blocks);
    let contents: Vec<_> = blocks.map(|addr| (Addr(addr), sound.read(Addr(addr)))).collect();
    for (addr, block) in contents.iter().filter(|it| !it.1.is_zeros()) {
        // First alone, and then with its second copy.
        let copies = contents.iter().filter(|it| it.0 > *addr && it.1 == *block);
        for copy in [None].into_iter().chain(copies.map(|it| Some(it.0))) {
            let image = sound.copy();
            [*addr].into_iter().chain(copy).for_each(|addr| image.flip(addr));
            let before = everything(&image);
            let outcome = repaired(&image.0);
            damaged += u32::from(!outcome.was_clean());
            let after = everything(&image);
            assert!(before.iter().all(|(key, it)| after.get(key) == Some(it)), "{outcome}");
            let mut saved = after.iter().filter(|it| it.0.0.starts_with(".snapshots"));
            assert!(saved.all(|(key, it)| truth[key] == *it), "{outcome}");
            assert!(copy.is_some() || image.snapshots().len() == 3, "{outcome}");
            assert_deletable(&image, [[0, 1, 2], [1, 2, 0], [2, 0, 1]][addr.0 as usize % 3]);
        }
    }
    assert!(damaged > 50, "only {damaged} blocks were in use");
}

#[test]
fn lost_data_is_a_hole_in_the_live_file_and_an_error_in_each_snapshot() {
    let image = history();
    let (mut expected, used) = (everything(&image), image.root().space.used);
    image.flip(image.place_of(FILE, 3).addr);
    let outcome = repaired(&image.0).to_string();
    for name in NAMES {
        let path = format!(".snapshots/{name}/dir/file");
        let line = format!("repair: /{path} (inode 17): bytes 12288 to 16383 are lost");
        assert!(outcome.contains(&line), "{outcome}");
        expected.remove(&(path, 3));
    }
    expected.insert(("/dir/file".into(), 3), vec![0; BLOCK_SIZE]);
    assert!(everything(&image) == expected);
    assert_eq!(image.root().space.used, used - 1);

    open(image.0.clone()).roll_back(b"one", true).unwrap();
    assert!(repaired(&image.0).to_string().contains("repair: /dir/file (inode 17): bytes 12288"));
}

#[test]
fn a_snapshot_whose_table_is_lost_is_dropped_by_name() {
    let image = history();
    image.destroy(*stored(&mut image.snapshots()[1].table.root.clone()));
    assert!(repaired(&image.0).to_string().contains("snapshot 'two' is dropped"));
    assert_eq!(names(&open(image.0)), ["one", "three"]);
}

#[test]
fn a_lost_block_of_the_list_costs_only_its_eight_snapshots() {
    let image = history();
    let fs = open(image.0.clone());
    (3..10).for_each(|number| fs.create_snapshot(number.to_string().as_bytes()).unwrap());
    fs.close().unwrap();
    let (root, live) = (image.root(), image.view());
    let first = walk::pointer(&Disk::new(image.0.clone(), &root), &root.snapshots, 0);
    image.destroy(*stored(&mut first.unwrap()));
    assert!(open(image.0.clone()).is_read_only());
    assert!(repaired(&image.0).to_string().contains("snapshots in slots 0 to 7 are lost"));
    assert!(image.view() == live);
    assert_eq!(names(&open(image.0)), ["8", "9"]);
}

#[test]
fn a_snapshot_is_dropped_if_there_is_no_room_to_copy_what_its_neighbours_shared() {
    let image = Image(formatted(16));
    let (fs, bytes) = (open(image.0.clone()), noise(10 << 20, 0));
    let ino = new_file(&fs, "big", &bytes);
    for name in NAMES {
        fs.create_snapshot(name.as_bytes()).unwrap();
        fs.write(ino, 0, &bytes[..1]).unwrap();
    }
    fs.close().unwrap();
    image.flip(root_in(&image, 1, ino).addr);
    assert!(repaired(&image.0).to_string().contains("snapshot 'two' is dropped"));
    let fs = open(image.0);
    for path in ["big", ".snapshots/one/big", ".snapshots/three/big"] {
        assert!(contents(&fs, resolve(&fs, path).unwrap()) == bytes);
    }
}

/// A full volume with a damaged block that 150 snapshots share. Its repair takes several commits.
fn full_of_shared_damage() -> Image {
    let image = Image(formatted(16));
    let fs = open(image.0.clone());
    let ino = new_file(&fs, "a", &noise(1 << 20, 0));
    for number in 0..150 {
        fs.create_snapshot(number.to_string().as_bytes()).unwrap();
        fs.write(ino, 0, &[number]).unwrap();
    }
    let filler = new_file(&fs, "filler", b"");
    while fs.write(filler, fs.getattr(filler).unwrap().size, &[1; 1 << 16]).is_ok() {}
    fs.close().unwrap();
    image.flip(image.place_of(ino, 200).addr);
    image
}

#[test]
fn snapshots_cannot_be_deleted_or_rolled_back_to_until_a_stopped_repair_has_finished() {
    let image = full_of_shared_damage();
    let (disk, before) = (Faults::new(image.0.clone()), image.root().commit);
    let stop_after_one_commit = |_| {
        if image.root().commit > before {
            disk.fail(Call::Write, When::Always, libc::EIO);
        }
    };
    repair(disk.clone(), &CheckOptions::default(), stop_after_one_commit).unwrap_err();
    assert_eq!(image.root().commit, before.next());
    // The second refusal also shows that the commits of a mount keep the mark.
    let fs = open(image.0.clone());
    let deleted = fs.delete_snapshot(b"0");
    fs.close().unwrap();
    for refused in [deleted, open(image.0.clone()).roll_back(b"149", false)] {
        assert!(refused.unwrap_err().to_string().contains("run fsck-stratafs --repair again"));
    }
    assert!(repaired(&image.0).to_string().contains("the last repair did not finish"));
    let fs = open(image.0.clone());
    fs.delete_snapshot(b"0").unwrap();
    fs.close().unwrap();
    assert_clean(image.0);
}

#[test]
fn damage_that_many_snapshots_share_is_repaired_on_a_full_volume_and_stays_shared() {
    let image = full_of_shared_damage();
    let before = image.root();
    repaired(&image.0);
    assert!(image.root().commit.0 > before.commit.0 + 1, "the reserve was enough for one commit");
    assert_eq!((image.snapshots().len(), image.root().space.used), (150, before.space.used));
}

#[test]
fn scattered_damage_in_a_random_history_is_repaired_and_spares_the_snapshots_that_it_missed() {
    let mut rng = rng();
    let listing =
        |fs: &Fs, name: &str| model::listing(fs, resolve(fs, &format!(".snapshots/{name}"))?);
    for _ in 0..rounds(10, 1000) {
        let (image, mut model) = (Image(formatted(32)), Model::default());
        let fs = open(image.0.clone());
        for number in 0..6 {
            fs.create_snapshot(&[b'a' + number]).unwrap();
            for _ in 0..rng.usize(..25) {
                let step = Step::random(&mut rng, &model, 50_000);
                assert_eq!(model.apply(&step).is_ok(), step.run(&fs, ROOT).is_ok(), "{step:?}");
            }
        }
        fs.close().unwrap();
        let root = image.root();
        let written =
            (root.log.end..root.blocks).map(Addr).filter(|&at| !image.read(at).is_zeros());
        let written: Vec<Addr> = written.collect();
        (0..rng.usize(1..20)).for_each(|_| image.flip(*rng.choice(&written).unwrap()));
        let before = stack::open(image.copy().0, &quiet());
        let outcome = repaired(&image.0);
        let fs = open(image.0.clone());
        for (before, name) in
            before.iter().flat_map(|fs| names(fs).into_iter().map(move |it| (fs, it)))
        {
            if let Ok(whole) = listing(before, &name) {
                assert!(listing(&fs, &name).unwrap() == whole, "{name}: {outcome}");
            }
        }
        let mut left = names(&fs);
        rng.shuffle(&mut left);
        for name in left {
            fs.delete_snapshot(name.as_bytes()).unwrap();
            assert_clean(image.copy().0);
        }
    }
}
