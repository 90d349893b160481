//! Snapshots and growth.

use super::model::{Model, Step, noise};
use super::space::fill;
use super::*;
use crate::format::Addr;
use crate::format::inode::INODE_TABLE;
use crate::format::snapshot::MAX_ID;
use crate::fs::{Allocate, Rename, SNAPSHOTS, SetAttr};
use crate::testing::instruments::{Call, Faults, When};
use crate::testing::{rng, rounds};
use crate::tools::check::tests::image::{Image, stored};
use crate::tools::check::tests::snapshots::{FILE, history};
use crate::tools::repair::tests::repaired;

fn free(fs: &Fs) -> u64 {
    fs.commit().unwrap();
    fs.usage().unwrap().free_blocks
}

#[test]
fn snapshots_deletions_rollbacks_and_growth_match_a_model() {
    let mut rng = rng();
    let ram = formatted(100);
    let mut fs = open(ram.clone());
    let (mut model, mut saved) = (Model::default(), Vec::<(String, Model)>::new());
    for round in 0..rounds(120, 5000) {
        for _ in 0..rng.usize(..30) {
            let step = Step::random(&mut rng, &model, 200_000);
            assert_eq!(model.apply(&step).is_ok(), step.run(&fs, ROOT).is_ok(), "{step:?}");
        }
        match (rng.u8(..12), rng.choice(0..saved.len())) {
            (0..4, _) if saved.len() < 8 => {
                fs.create_snapshot(round.to_string().as_bytes()).unwrap();
                saved.push((round.to_string(), model.clone()));
            }
            (..7, Some(chosen)) => fs.delete_snapshot(saved.remove(chosen).0.as_bytes()).unwrap(),
            (7 | 10 | 11, Some(chosen)) => {
                if rng.u8(..3) == 0 {
                    fs.roll_back(saved[chosen].0.as_bytes(), true).unwrap();
                    fs = open(ram.clone());
                } else {
                    super::rollback::roll_back_in_use(&mut fs, &saved[chosen].0);
                }
                saved.truncate(chosen + 1);
                model = saved[chosen].1.clone();
            }
            (8, _) => fs
                .resize(
                    (fs.info().unwrap().size + (rng.u64(1..1 << 16) << rng.u8(20..26)))
                        .min(1 << 50),
                )
                .unwrap(),
            _ if model.paths.len() > 30 => model.clear(&fs),
            _ => fs.commit().unwrap(),
        }
        assert_clean(Arc::new(Ram::clone(&ram)));
        assert_eq!(model::listing(&fs, ROOT).unwrap(), model.listing());
        assert!(children(&fs, SNAPSHOTS).unwrap().iter().eq(saved.iter().map(|one| &one.0)));
        for (name, model) in &saved {
            let top = resolve(&fs, &format!(".snapshots/{name}")).unwrap();
            assert_eq!(model::listing(&fs, top).unwrap(), model.listing(), "{name}");
        }
    }
}

#[test]
fn deleting_a_snapshot_frees_exactly_the_space_that_it_lists() {
    let fs = open(formatted(64));
    let ino = new_file(&fs, "a", &noise(8 << 20, 0));
    for (n, name) in [b"one", b"two", b"six"].into_iter().enumerate() {
        fs.create_snapshot(name).unwrap();
        fs.write(ino, (n as u64) << 20, &noise(2 << 20, 1)).unwrap();
    }
    for name in [b"two", b"one"] {
        let (before, size) = (free(&fs), fs.snapshot_size(name).unwrap());
        assert!(size >= 1 << 20);
        fs.delete_snapshot(name).unwrap();
        assert_eq!(free(&fs) - before, size / 4096);
    }
}

#[test]
fn a_snapshot_can_be_deleted_when_nothing_else_can() {
    let ram = formatted(16);
    let fs = open(ram.clone());
    let names: Vec<String> = (0..4000).map(|n| n.to_string()).collect();
    names.iter().for_each(|name| _ = new_file(&fs, name, b"x"));
    let big = new_file(&fs, "big", b"");
    fill(&fs, big);
    fs.create_snapshot(b"s").unwrap();
    assert!(fs.write(big, 0, &noise(8 << 20, 1)).unwrap() < 8 << 20);
    // Each new snapshot keeps the blocks that the next deletion replaces.
    let refused = names.iter().find_map(|name| {
        fs.create_snapshot(name.as_bytes()).unwrap();
        fs.unlink(ROOT, name.as_bytes()).err()
    });
    assert_eq!(refused.map(|error| error.errno()), Some(libc::ENOSPC));
    fs.snapshots().iter().for_each(|one| fs.delete_snapshot(&one.name).unwrap());
    fs.unlink(ROOT, b"big").unwrap();
    fs.close().unwrap();
    assert_clean(ram);
}

#[test]
fn a_snapshot_is_unlisted_unchangeable_and_has_numbers_of_its_own() {
    let fs = open(formatted(16));
    let live = new_file(&fs, "a", b"old");
    fs.create_snapshot(b"s").unwrap();
    fs.write(live, 0, b"new").unwrap();
    let (top, old) =
        (resolve(&fs, ".snapshots/s").unwrap(), resolve(&fs, ".snapshots/s/a").unwrap());
    assert_ne!(old, live);
    assert_eq!(
        (contents(&fs, old), children(&fs, ROOT).unwrap()),
        (b"old".to_vec(), vec!["a".to_string()])
    );
    assert_eq!(resolve(&fs, ".snapshots/s/..").unwrap(), SNAPSHOTS);
    assert_eq!(errno(fs.write(old, 0, b"x")), libc::EROFS);
    assert_eq!(errno(fs.unlink(top, b"a")), libc::EROFS);
    assert_eq!(errno(fs.rename(top, b"a", ROOT, b"b", Rename::Replace)), libc::EROFS);
    assert_eq!(errno(fs.link(old, ROOT, b"b")), libc::EXDEV);
    for dir in [top, SNAPSHOTS] {
        assert_eq!(errno(fs.create(dir, b"b", &NewInode::new(Kind::File, 0))), libc::EROFS);
        assert_eq!(errno(fs.setattr(dir, &SetAttr::default())), libc::EROFS);
    }
    assert_eq!(errno(fs.create(ROOT, b".snapshots", &NewInode::new(Kind::File, 0))), libc::EEXIST);
    fs.fsync(old, false).unwrap();
}

#[test]
fn a_rollback_past_later_snapshots_must_be_asked_for() {
    let ram = formatted(16);
    let fs = open(ram.clone());
    fs.create_snapshot(b"empty").unwrap();
    new_file(&fs, "a", b"x");
    fs.create_snapshot(b"later").unwrap();
    assert!(fs.create_snapshot(b"later").is_err() && fs.create_snapshot(b"a/b").is_err());
    assert!(fs.roll_back(b"empty", false).unwrap_err().to_string().contains("later"));
    let alone =
        stack::open(ram.clone(), &Options { snapshot: Some(b"empty".into()), ..quiet() }).unwrap();
    assert!(alone.is_read_only() && children(&alone, ROOT).unwrap().is_empty());
    assert_eq!(children(&open(ram), ROOT).unwrap(), ["a"]);
}

#[test]
fn a_thousand_snapshots_add_nothing_to_what_a_write_or_a_snapshot_costs() {
    let fs = open(formatted(64));
    let ino = new_file(&fs, "a", &noise(1 << 20, 0));
    let cost = |name: &str| {
        let before = fs.stats();
        fs.write(ino, 0, name.as_bytes()).unwrap();
        fs.create_snapshot(name.as_bytes()).unwrap();
        assert_eq!(fs.stats().tree.commits, before.tree.commits + 1);
        fs.stats().device.bytes_written - before.device.bytes_written
    };
    let costs: Vec<u64> = (0..1000).map(|n| cost(&n.to_string())).collect();
    assert_eq!(costs[999], costs[20]);
}

#[test]
fn a_full_volume_grows_by_any_factor_and_never_shrinks() {
    let ram = formatted(16);
    let fs = open(ram.clone());
    let ino = new_file(&fs, "a", b"");
    let accepted = fill(&fs, ino);
    assert!(fs.resize(15 << 20).unwrap_err().to_string().contains("shrink"));
    fs.resize(1 << 50).unwrap();
    new_file(&fs, "b", &noise(20 << 20, 0));
    fs.close().unwrap();
    assert!(contents(&after_crash(&ram), ino) == accepted);
}

#[test]
fn deleting_a_snapshot_reads_what_it_frees_and_not_what_was_written_since() {
    let reads = [1, 400].map(|pieces| {
        let ram = formatted(64);
        let fs = open(ram.clone());
        fs.create_snapshot(b"s").unwrap();
        let ino = new_file(&fs, "a", b"");
        (1..=pieces).for_each(|piece| _ = fs.write(ino, piece << 20, b"x").unwrap());
        fs.close().unwrap();
        let fs = open(ram);
        let before = fs.stats().device.reads;
        fs.delete_snapshot(b"s").unwrap();
        fs.stats().device.reads - before
    });
    assert_eq!(reads[0], reads[1]);
}

#[test]
fn damage_in_a_later_file_neither_stops_a_deletion_nor_frees_what_it_hides() {
    let image = history();
    let (shared, hiding) = (image.place_of(FILE, 3), stored(&mut image.entry(FILE).root).addr);
    image.flip(hiding);
    let fs = open(image.0.clone());
    fs.snapshots().iter().for_each(|one| fs.delete_snapshot(&one.name).unwrap());
    fs.close().unwrap();
    image.flip(hiding);
    let report = image.check().to_string();
    assert!(!report.contains("marked as free"), "{report}");
    assert_eq!(image.read(shared.addr).checksum(), shared.checksum);
}

#[test]
fn a_read_that_fails_once_makes_no_deletion_or_rollback_leak() {
    let sound = history();
    for nth in 1..30 {
        for rolls_back in [false, true] {
            let image = sound.copy();
            let disk = Faults::new(image.0.clone());
            let fs = stack::open(disk.clone(), &Options { cache: None, ..quiet() }).unwrap();
            disk.fail(Call::Read, When::Nth(nth), libc::EIO);
            let _ =
                if rolls_back { fs.roll_back(b"one", true) } else { fs.delete_snapshot(b"two") };
            assert_clean(image.0);
        }
    }
}

#[test]
fn a_rollback_to_a_snapshot_whose_root_is_lost_is_refused() {
    let image = history();
    let fs = open(image.0.clone());
    new_file(&fs, "new", b"kept");
    fs.close().unwrap();
    image.destroy(image.place_in(2, INODE_TABLE, 0));
    repaired(&image.0);
    let refusal = open(image.0.clone()).roll_back(b"three", false).unwrap_err().to_string();
    assert!(refusal.contains("snapshot 'three' cannot be read"), "{refusal}");
    assert!(resolve(&after_crash(&image.0), "new").is_ok());
}

#[test]
fn an_id_is_not_used_again_while_its_inodes_may_be_cached() {
    let image = history();
    image.forge_root(|root| root.last_snapshot_id = MAX_ID);
    let fs = open(image.0.clone());
    let old = resolve(&fs, ".snapshots/one").unwrap();
    assert!(resolve(&fs, ".snapshots/one/gone").is_ok());
    fs.delete_snapshot(b"one").unwrap();
    fs.create_snapshot(b"new").unwrap();
    assert_eq!(errno(resolve(&fs, ".snapshots/new/gone")), libc::ENOENT);
    assert_ne!(resolve(&fs, ".snapshots/new").unwrap(), old);
}

#[test]
fn a_rollback_brings_back_reserved_blocks_frees_orphans_and_forgets_the_log() {
    let image = Image(formatted(16));
    let fs = open(image.0.clone());
    let (kept, orphan) = (new_file(&fs, "kept", &[1; 5000]), new_file(&fs, "orphan", &[2; 9000]));
    fs.fallocate(kept, 1 << 20, 1 << 20, Allocate::Preallocate { keep_size: true }).unwrap();
    fs.remember(orphan);
    fs.unlink(ROOT, b"orphan").unwrap();
    fs.create_snapshot(b"s").unwrap();
    fs.write(kept, 1 << 20, &[3; 9000]).unwrap();
    fs.commit().unwrap();
    fs.write(kept, 0, b"logged").unwrap();
    fs.fsync(kept, false).unwrap();
    assert_eq!(fs.stats().tree.logged_syncs, 1);
    drop(fs);
    open(image.0.clone()).roll_back(b"s", false).unwrap();
    assert_eq!(image.root().reserved, 256);
    let fs = open(image.0.clone());
    assert!(contents(&fs, kept) == [1; 5000] && fs.getattr(orphan).is_err());
    fs.delete_snapshot(b"s").unwrap();
    fs.close().unwrap();
    assert_clean(image.0);
}

#[test]
fn a_read_in_flight_keeps_the_blocks_of_a_deleted_snapshot() {
    let disk = Faults::new(formatted(16));
    let fs = stack::open(disk.clone(), &Options { cache: None, ..quiet() }).unwrap();
    new_file(&fs, "a", &noise(1 << 16, 0));
    fs.create_snapshot(b"s").unwrap();
    fs.unlink(ROOT, b"a").unwrap();
    let old = resolve(&fs, ".snapshots/s/a").unwrap();
    disk.hold(Call::Read, When::Nth(1));
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| contents(&fs, old));
        disk.wait_until_held(Call::Read);
        fs.delete_snapshot(b"s").unwrap();
        new_file(&fs, "b", &noise(1 << 20, 1));
        fs.commit().unwrap();
        disk.resume();
        assert!(reader.join().unwrap() == noise(1 << 16, 0));
    });
}

#[test]
fn space_that_was_freed_in_slivers_over_several_mounts_goes_back_to_the_host() {
    let image = Image(formatted(16));
    let fs = open(image.0.clone());
    let ino = new_file(&fs, "a", &noise(4 << 20, 0));
    fs.create_snapshot(b"s").unwrap();
    (0..512).for_each(|pair| fs.fallocate(ino, pair << 13, 4096, Allocate::PunchHole).unwrap());
    fs.delete_snapshot(b"s").unwrap();
    fs.close().unwrap();
    let fs = open(image.0.clone());
    fs.unlink(ROOT, b"a").unwrap();
    fs.close().unwrap();
    let kept = (0..4096).filter(|&addr| !image.read(Addr(addr)).is_zeros()).count();
    assert!(kept < 64, "the host still has {kept} blocks");
    assert_clean(image.0);
}
