//! Rollbacks of a filesystem that stays open.

use std::collections::BTreeMap;

use super::freeing::scattered;
use super::model::{Item, noise};
use super::*;
use crate::format::snapshot::MAX_ID;
use crate::fs::{Attr, Cached, Fate, Outdated};
use crate::testing::instruments::{Call, Faults, When};
use crate::tools::check::tests::image::{Image, stored};

fn roll_back(fs: &mut Fs, name: &str) -> Outdated {
    let outdated = fs.roll_back_live(name.as_bytes(), true, &Cached::default()).unwrap();
    assert!(outdated.failure.is_none());
    outdated
}

type Names = BTreeMap<(Ino, Vec<u8>), Ino>;

/// All that a kernel could have cached.
fn everything(fs: &Fs) -> (BTreeMap<Ino, (Attr, Item)>, Names) {
    let (mut inodes, mut names, mut todo) = (BTreeMap::new(), Names::new(), vec![ROOT]);
    while let Some(ino) = todo.pop() {
        let item = model::item(fs, ino).unwrap();
        if item.kind == Kind::Directory {
            for name in children(fs, ino).unwrap() {
                todo.push(fs.lookup(ino, name.as_bytes()).unwrap().ino);
                names.insert((ino, name.into_bytes()), todo[todo.len() - 1]);
            }
        }
        inodes.insert(ino, (fs.getattr(ino).unwrap(), item));
    }
    (inodes, names)
}

/// Rolls back with every inode in use, and checks that all that has changed is reported.
pub(super) fn roll_back_in_use(fs: &mut Fs, name: &str) {
    let (old, old_names) = everything(fs);
    old.keys().for_each(|&ino| fs.remember(ino));
    let commits = fs.stats().tree.commits;
    let outdated = roll_back(fs, name);
    assert!(fs.stats().tree.commits <= commits + 1);
    let attrs: BTreeMap<_, _> = old.keys().map(|&ino| (ino, fs.getattr(ino).ok())).collect();
    let (new, new_names) = everything(fs);
    let is_lost = |ino: &Ino| outdated.inodes.get(ino) == Some(&Fate::Lost { lookups: 1 });
    for (ino, (attr, item)) in &old {
        let same = new.get(ino).filter(|(new, _)| new.btime == attr.btime);
        assert_eq!((is_lost(ino), fs.is_remembered(*ino)), (same.is_none(), same.is_some()));
        match outdated.inodes.get(ino) {
            None => assert_eq!((attrs[ino], &new[ino].1), (Some(*attr), item)),
            Some(Fate::Attributes) => assert_eq!(new[ino].1.checksum, item.checksum),
            Some(_) => {}
        }
        fs.forget(*ino, 1);
    }
    for key in old_names.keys().chain(new_names.keys()) {
        let (before, after) = (old_names.get(key), new_names.get(key));
        if old.contains_key(&key.0) && !is_lost(&key.0) {
            let differs = before != after || before.is_some_and(is_lost);
            assert_eq!(outdated.names.contains(key), differs, "{key:?}");
        }
    }
}

#[test]
fn orphans_in_use_are_lost_or_get_their_names_back_and_no_space_leaks() {
    let ram = formatted(64);
    let mut fs = open(ram.clone());
    let [early, late] = ["early", "late"].map(|name| new_file(&fs, name, &noise(9000, 0)));
    [early, late].into_iter().for_each(|ino| fs.remember(ino));
    fs.unlink(ROOT, b"early").unwrap();
    fs.create_snapshot(b"s").unwrap();
    fs.unlink(ROOT, b"late").unwrap();
    let unnamed = fs.create_unnamed(ROOT, &NewInode::new(Kind::File, 0)).unwrap().ino;
    let outdated = roll_back(&mut fs, "s");
    for ino in [early, unnamed] {
        assert_eq!(outdated.inodes[&ino], Fate::Lost { lookups: 1 });
        assert_eq!(errno(fs.getattr(ino)), libc::ESTALE);
    }
    fs.forget(late, 1);
    assert!(contents(&fs, resolve(&fs, "late").unwrap()) == noise(9000, 0));
    fs.delete_snapshot(b"s").unwrap();
    fs.close().unwrap();
    assert_clean(ram);
}

#[test]
fn a_file_that_is_being_freed_comes_back_whole() {
    let ram = formatted(64);
    let mut fs = stack::open(ram.clone(), &Options::default()).unwrap();
    let large = scattered(&fs, "large", 600);
    let blocks = fs.getattr(large).unwrap().blocks;
    fs.create_snapshot(b"s").unwrap();
    for _ in 0..10 {
        fs.unlink(ROOT, b"large").unwrap();
        roll_back(&mut fs, "s");
        fs.await_deletions();
        assert_eq!(fs.lookup(ROOT, b"large").unwrap().blocks, blocks);
    }
    fs.close().unwrap();
    assert_clean(ram);
}

#[test]
fn what_a_rollback_reads_and_reports_follows_the_change() {
    let ram = formatted(64);
    let fs = open(ram.clone());
    let files: Vec<Ino> = (0..20_000).map(|n| new_file(&fs, &n.to_string(), b"x")).collect();
    fs.create_snapshot(b"s").unwrap();
    fs.close().unwrap();
    let mut fs = open(ram);
    files.iter().for_each(|&ino| fs.remember(ino));
    fs.write(files[7], 0, b"y").unwrap();
    new_file(&fs, "new", b"");
    let before = fs.stats();
    let outdated = roll_back(&mut fs, "s");
    assert!(outdated.inodes.keys().eq(&[ROOT, files[7]]));
    assert_eq!(outdated.names, [(ROOT, b"new".to_vec())]);
    assert!(fs.stats().device.bytes_read - before.device.bytes_read < 40 << 12);
    assert_eq!(fs.stats().tree.commits, before.tree.commits + 1);
}

#[test]
fn damage_in_the_live_files_makes_all_that_is_in_use_suspect() {
    let image = Image(formatted(16));
    let fs = open(image.0.clone());
    let files: Vec<Ino> = (0..100).map(|n| new_file(&fs, &n.to_string(), b"old")).collect();
    fs.create_snapshot(b"s").unwrap();
    fs.write(files[99], 0, b"new").unwrap();
    fs.close().unwrap();
    let mut fs = stack::open(image.0.clone(), &Options { cache: None, ..quiet() }).unwrap();
    [files[0], files[99]].into_iter().for_each(|ino| fs.remember(ino));
    assert_eq!(contents(&fs, files[99]), b"new");
    fs.commit().unwrap();
    image.destroy(stored(&mut image.entry(crate::format::inode::INODE_TABLE).root).to_owned());
    let outdated = roll_back(&mut fs, "s");
    assert!(outdated.inodes.keys().eq(&[ROOT, files[0], files[99]]));
    assert_eq!(contents(&fs, files[99]), b"old");
}

#[test]
fn a_failed_commit_is_told_and_the_files_are_of_one_state() {
    for nth in 1..12 {
        let ram = formatted(16);
        let disk = Faults::new(ram.clone());
        let mut fs = stack::open(disk.clone(), &Options { cache: None, ..quiet() }).unwrap();
        let ino = new_file(&fs, "a", &noise(9000, 0));
        fs.create_snapshot(b"s").unwrap();
        fs.write(ino, 0, &noise(9000, 1)).unwrap();
        disk.fail(Call::Write, When::Nth(nth), libc::ENOSPC);
        let expected =
            noise(9000, fs.roll_back_live(b"s", false, &Cached::default()).is_err().into());
        disk.heal();
        assert!(contents(&fs, ino) == expected);
        fs.fsync(ino, false).unwrap();
        assert!(contents(&after_crash(&ram), ino) == expected);
    }
}

#[test]
fn the_id_of_a_later_snapshot_is_not_used_again() {
    let image = Image(formatted(16));
    let fs = open(image.0.clone());
    fs.create_snapshot(b"first").unwrap();
    fs.create_snapshot(b"later").unwrap();
    fs.close().unwrap();
    image.forge_root(|root| root.last_snapshot_id = MAX_ID);
    let mut fs = open(image.0.clone());
    let old = resolve(&fs, ".snapshots/later").unwrap();
    roll_back(&mut fs, "first");
    fs.create_snapshot(b"new").unwrap();
    assert_ne!(resolve(&fs, ".snapshots/new").unwrap(), old);
}
