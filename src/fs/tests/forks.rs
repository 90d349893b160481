//! The model, on a volume that is forked again and again, and holds.

use super::compaction::assert_matches;
use super::model::{Model, noise};
use super::random::take_steps;
use super::*;
use crate::format::base::MAX_DEPTH;
use crate::format::layout::FIXED_BLOCKS;
use crate::fuse::control::list_snapshots;
use crate::testing::compact::{LZ4, ZSTD, compact_store};
use crate::testing::fork::{changes_of_bases, forked, stacked};
use crate::testing::instruments::{Call, Faults, When};
use crate::testing::{rng, rounds};

#[test]
fn the_filesystem_matches_a_model_across_forks() {
    let mut rng = rng();
    let mut chain = vec![formatted(1024)];
    let (mut model, mut saved) = (Model::default(), Vec::<(String, Model)>::new());
    for round in 0..rounds(20, 1000) {
        let options = Options { cache_size: 1 << rng.u8(21..26), ..quiet() };
        let (disk, before) = (stacked(&chain), changes_of_bases(&chain));
        let mut fs = stack::open(disk.clone(), &options).unwrap();
        assert_matches(&fs, &model, &saved);
        for part in 0..3 {
            take_steps(&fs, &mut model, &mut rng, 20, "");
            match (rng.u8(..6), rng.choice(0..saved.len())) {
                (0, Some(rank)) => {
                    saved.truncate(rank + 1);
                    fs.roll_back(saved[rank].0.as_bytes(), true).unwrap();
                    (fs, model) = (open(disk.clone()), saved[rank].1.clone());
                }
                (1 | 2, Some(rank)) => fs.delete_snapshot(saved.remove(rank).0.as_bytes()).unwrap(),
                _ => {
                    saved.push((format!("{round}.{part}"), model.clone()));
                    fs.create_snapshot(format!("{round}.{part}").as_bytes()).unwrap();
                }
            }
        }
        assert_matches(&fs, &model, &saved);
        if model.paths.len() > 40 {
            model.clear(&fs);
        }
        fs.close().unwrap();
        assert_clean(disk.clone());
        assert_eq!(changes_of_bases(&chain), before);
        if round % 8 == 3 || chain.len() > MAX_DEPTH.into() {
            chain = vec![Arc::new(Ram::new(FIXED_BLOCKS))];
            let compression = [Some(ZSTD), Some(LZ4), None][rng.usize(..3)];
            compact_store(disk, chain[0].clone(), compression).unwrap();
            assert_matches(&after_crash(&chain[0]), &model, &saved);
        }
        if rng.u8(..4) > 0 {
            (chain, saved) = (forked(&chain), Vec::new());
        }
    }
}

#[test]
fn a_fork_keeps_its_files_while_its_base_reuses_all_other_blocks() {
    let (mut rng, base) = (rng(), formatted(16));
    let (fs, mut model) = (open(base.clone()), Model::default());
    take_steps(&fs, &mut model, &mut rng, 60, "");
    let name = fs.hold(None).unwrap();
    assert_eq!(fs.hold(None).unwrap(), name);
    let fork = stacked(&forked(&[base]));
    model.clone().clear(&fs);
    let churn = new_file(&fs, "churn", b"");
    for seed in 0..20 {
        fs.write(churn, 0, &noise(1 << 20, seed)).and(fs.commit()).unwrap();
    }
    assert_ne!(fs.hold(None).unwrap(), name);
    assert!(fs.guard_deletion(&name, false).is_err() && fs.guard_later(&name, false).is_err());
    assert_matches(&open(fork.clone()), &model, &[]);
    assert_clean(fork);
}

#[test]
fn a_hold_that_fails_leaves_a_sound_volume() {
    for nth in 1.. {
        let ram = formatted(16);
        let faults = Faults::new(ram.clone());
        let fs = stack::open(faults.clone(), &Options { cache: None, ..quiet() }).unwrap();
        let ino = new_file(&fs, "file", &noise(9000, 0));
        fs.commit().unwrap();
        let before = faults.calls(Call::Write);
        faults.fail(Call::Write, When::Nth(nth), libc::ENOSPC);
        let held = fs.hold(None);
        let was_reached = faults.calls(Call::Write) - before >= nth;
        faults.heal();
        for seed in 1..3 {
            fs.write(ino, 0, &noise(9000, seed)).and(fs.commit()).unwrap();
        }
        assert!(held.is_err() || fs.snapshots()[0].is_held);
        fs.close().unwrap();
        println!("write {nth}");
        assert_clean(ram);
        if !was_reached {
            assert!(nth > 2 && held.is_ok());
            break;
        }
    }
}

/// Runs `ask` on many threads while a hold is made. The name that each gets must be on the disk.
fn is_answered_from_the_disk(ask: impl Fn(&Fs) -> Vec<u8> + Sync) {
    let ram = formatted(16);
    let faults = Faults::new(ram.clone());
    let fs = open(faults.clone());
    let ino = new_file(&fs, "file", b"");
    fs.hold(None).unwrap();
    for round in 0..rounds(100, 300) {
        fs.write(ino, 0, &noise(100, round as u64)).unwrap();
        // The callers queue behind one commit, and the first to go on makes the snapshot.
        faults.hold(Call::Flush, When::Always);
        std::thread::scope(|scope| {
            scope.spawn(|| fs.hold(None).unwrap());
            for _ in 0..16 {
                scope.spawn(|| {
                    let name = ask(&fs);
                    let saved = open(Arc::new(Ram::clone(&ram))).snapshots();
                    assert!(saved.iter().any(|one| one.name == name && one.is_held));
                });
            }
            faults.wait_until_held(Call::Flush);
            faults.resume();
        });
    }
}

#[test]
fn a_shared_hold_is_on_the_disk_before_any_caller_has_its_name() {
    is_answered_from_the_disk(|fs| fs.hold(None).unwrap());
}

#[test]
fn a_listed_snapshot_is_on_the_disk() {
    is_answered_from_the_disk(|fs| list_snapshots(fs).pop().unwrap().name);
}
