//! Snapshots and growth.

use super::model::{Model, Step, noise};
use super::space::fill;
use super::*;
use crate::fs::{Rename, SNAPSHOTS, SetAttr};
use crate::testing::{rng, rounds};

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
        match (rng.u8(..10), rng.choice(0..saved.len())) {
            (0..4, _) if saved.len() < 8 => {
                fs.create_snapshot(round.to_string().as_bytes()).unwrap();
                saved.push((round.to_string(), model.clone()));
            }
            (..7, Some(chosen)) => fs.delete_snapshot(saved.remove(chosen).0.as_bytes()).unwrap(),
            (7, Some(chosen)) => {
                fs.roll_back(saved[chosen].0.as_bytes(), true).unwrap();
                fs = open(ram.clone());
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
