//! `fsync`, `fdatasync` and the intent log.

use std::time::UNIX_EPOCH;

use super::model::noise;
use super::*;
use crate::format::layout::FIXED_BLOCKS;
use crate::fs::SetAttr;
use crate::store::{Block, BlockStore, DISK};
use crate::testing::instruments::{Call, Faults, When};

/// A filesystem with one committed file.
fn with_file(length: usize) -> (Arc<Ram>, Fs, Ino) {
    let ram = formatted(256);
    let fs = open(ram.clone());
    let ino = new_file(&fs, "file", &noise(length, 0));
    fs.commit().unwrap();
    (ram, fs, ino)
}

/// The commits, logged syncs, device writes and flushes that `work` causes.
fn cost(fs: &Fs, work: impl FnOnce()) -> [u64; 4] {
    let counts = || {
        let stats = fs.stats();
        [stats.tree.commits, stats.tree.logged_syncs, stats.device.writes, stats.device.flushes]
    };
    let before = counts();
    work();
    std::array::from_fn(|n| counts()[n] - before[n])
}

#[test]
fn four_small_changes_cost_one_small_write_and_one_flush() {
    let (ram, fs, ino) = with_file(64 << 20);
    for n in 0..50 {
        new_file(&fs, &format!("other-{n}"), &noise(100_000, n));
    }
    let mut expected = noise(64 << 20, 0);
    for offset in [7, 20 << 20, (40 << 20) + 510, (64 << 20) - 5] {
        fs.write(ino, offset as u64, b"12345").unwrap();
        expected[offset..offset + 5].copy_from_slice(b"12345");
    }
    let written = fs.stats().device.bytes_written;
    assert_eq!(cost(&fs, || fs.fsync(ino, true).unwrap()), [0, 1, 1, 1]);
    assert_eq!(fs.stats().device.bytes_written - written, 4096);
    assert!(contents(&after_crash(&ram), ino) == expected);
}

#[test]
fn fdatasync_leaves_the_times_out_and_fsync_does_not() {
    let (ram, fs, ino) = with_file(10);
    let old = fs.getattr(ino).unwrap().mtime;
    fs.write(ino, 10, &noise(5000, 1)).unwrap();
    fs.fsync(ino, true).unwrap();
    fs.setattr(ino, &SetAttr { mtime: Some(UNIX_EPOCH), ..SetAttr::default() }).unwrap();
    assert_eq!(cost(&fs, || fs.fsync(ino, true).unwrap()), [0; 4]);
    let attr = after_crash(&ram).getattr(ino).unwrap();
    assert_eq!((attr.size, attr.mtime), (5010, old));

    assert_eq!(cost(&fs, || fs.fsync(ino, false).unwrap()), [0, 1, 1, 1]);
    assert_eq!(cost(&fs, || fs.fsync(ino, false).unwrap()), [0; 4]);
    assert_eq!(after_crash(&ram).getattr(ino).unwrap().mtime, UNIX_EPOCH);
}

#[test]
fn what_the_log_cannot_hold_commits() {
    let changes: [fn(&Fs, Ino); 4] = [
        |fs, ino| _ = fs.link(ino, ROOT, b"new name").unwrap(),
        |fs, ino| _ = fs.setattr(ino, &SetAttr { size: Some(1), ..SetAttr::default() }).unwrap(),
        |fs, ino| _ = fs.setattr(ino, &SetAttr { uid: Some(1), ..SetAttr::default() }).unwrap(),
        |fs, ino| _ = fs.write(ino, 0, &noise(2 << 20, 1)).unwrap(),
    ];
    for change in changes {
        let (ram, fs, ino) = with_file(10_000);
        change(&fs, ino);
        assert_eq!(cost(&fs, || fs.fsync(ino, true).unwrap())[..2], [1, 0]);
        assert_eq!(
            model::listing(&after_crash(&ram), ROOT).unwrap(),
            model::listing(&fs, ROOT).unwrap()
        );
    }
}

#[test]
fn pages_that_were_written_back_but_not_committed_are_synced_too() {
    let (ram, fs, ino) = with_file(10_000);
    fs.write(ino, 0, b"early").unwrap();
    new_file(&fs, "pressure", &noise(80 << 20, 1));
    fs.fsync(ino, true).unwrap();
    assert!(contents(&after_crash(&ram), ino).starts_with(b"early"));
}

#[test]
fn a_full_log_commits_and_starts_again() {
    let (ram, fs, ino) = with_file(0);
    let bytes = noise(600 * 4096, 1);
    let [commits, logged, ..] = cost(&fs, || {
        for (n, page) in bytes.chunks(4096).enumerate() {
            fs.write(ino, n as u64 * 4096, page).unwrap();
            fs.fsync(ino, true).unwrap();
        }
    });
    assert_eq!((commits, logged), (2, 598));
    assert!(contents(&after_crash(&ram), ino) == bytes);
}

#[test]
fn a_record_never_replays_over_a_later_commit() {
    let (ram, fs, ino) = with_file(5000);
    fs.write(ino, 0, b"logged").unwrap();
    fs.fsync(ino, true).unwrap();
    fs.write(ino, 0, b"commit").unwrap();
    fs.commit().unwrap();
    assert!(contents(&after_crash(&ram), ino).starts_with(b"commit"));
}

#[test]
fn a_read_only_open_sees_the_log_without_writing() {
    let (ram, fs, ino) = with_file(5000);
    fs.write(ino, 5000, b"logged").unwrap();
    fs.fsync(ino, true).unwrap();
    let writes = fs.stats().device.writes;
    let reader = stack::open(ram, &Options { read_only: true, ..quiet() }).unwrap();
    assert!(contents(&reader, ino).ends_with(b"logged"));
    reader.close().unwrap();
    assert_eq!(reader.stats().device.writes, writes);
}

#[test]
fn a_destroyed_record_is_damage_only_if_a_later_one_vouches_for_it() {
    for (destroyed, is_damage) in [(0, true), (1, false)] {
        let (ram, fs, ino) = with_file(5000);
        for text in [b"one", b"two"] {
            fs.write(ino, 0, text).unwrap();
            fs.fsync(ino, true).unwrap();
        }
        ram.write(DISK, FIXED_BLOCKS + destroyed, &[Block::zeros()]).unwrap();
        let report = check::check(ram.clone(), &CheckOptions::default(), |_| {}).unwrap();
        assert_eq!((!report.is_clean(), open(ram).is_read_only()), (is_damage, is_damage));
    }
}

#[test]
fn syncs_that_wait_together_share_a_flush() {
    let ram = formatted(64);
    let faults = Faults::new(ram.clone());
    let fs = open(faults.clone());
    let files: Vec<Ino> = (0..5).map(|n| new_file(&fs, &n.to_string(), b"old")).collect();
    fs.commit().unwrap();
    files.iter().for_each(|&ino| _ = fs.write(ino, 0, b"new").unwrap());
    faults.hold(Call::Flush, When::Nth(1));
    let counts = cost(&fs, || {
        std::thread::scope(|scope| {
            scope.spawn(|| fs.fsync(files[0], false).unwrap());
            faults.wait_until_held(Call::Flush);
            for ino in &files[1..] {
                scope.spawn(|| fs.fsync(*ino, false).unwrap());
            }
            while files.iter().any(|&ino| fs.pages.is_marked(ino)) {
                std::thread::yield_now();
            }
            faults.resume();
        })
    });
    assert_eq!(counts, [0, 5, 2, 2]);
    let crashed = after_crash(&ram);
    assert!(files.iter().all(|&ino| contents(&crashed, ino) == b"new"));
}

#[test]
fn a_failed_append_falls_back_on_a_commit() {
    let ram = formatted(64);
    let faults = Faults::new(ram.clone());
    let fs = open(faults.clone());
    let ino = new_file(&fs, "file", b"old");
    fs.commit().unwrap();
    fs.write(ino, 0, b"new").unwrap();
    faults.fail(Call::Write, When::Always, libc::ENOSPC);
    assert_eq!(errno(fs.fsync(ino, true)), libc::ENOSPC);
    assert_eq!(errno(fs.fsync(ino, true)), libc::ENOSPC);
    faults.heal();
    fs.fsync(ino, true).unwrap();
    assert_eq!(contents(&after_crash(&ram), ino), b"new");
}

#[test]
fn syncs_that_need_a_commit_share_one_though_other_changes_keep_coming() {
    let ram = formatted(64);
    let faults = Faults::new(ram.clone());
    let fs = &open(faults.clone());
    let files: Vec<Ino> = (0..16).map(|n| new_file(fs, &n.to_string(), b"new")).collect();
    faults.hold(Call::Flush, When::Nth(1));
    let [commits, ..] = cost(fs, || {
        std::thread::scope(|scope| {
            scope.spawn(|| fs.fsync(files[0], false).unwrap());
            faults.wait_until_held(Call::Flush);
            // Half of them are covered by the commit under way, and half need the next.
            files[8..].iter().for_each(|&ino| _ = fs.link(ino, ROOT, format!("{ino}b").as_bytes()));
            for &ino in &files[1..] {
                let ram = &ram;
                scope.spawn(move || {
                    fs.fsync(ino, false).unwrap();
                    let crashed = open(Arc::new(Ram::clone(ram)));
                    assert_eq!(crashed.getattr(ino).unwrap().links, fs.getattr(ino).unwrap().links);
                });
            }
            while fs.pages.commit_followers() < 15 {
                std::thread::yield_now();
            }
            faults.resume();
        })
    });
    assert_eq!(commits, 2);
}

#[test]
fn a_sync_that_the_commit_under_way_covers_makes_no_other() {
    let faults = Faults::new(formatted(64));
    let fs = open(faults.clone());
    let ino = new_file(&fs, "file", b"new");
    faults.hold(Call::Flush, When::Nth(1));
    let [commits, ..] = cost(&fs, || {
        std::thread::scope(|scope| {
            scope.spawn(|| fs.commit().unwrap());
            faults.wait_until_held(Call::Flush);
            scope.spawn(|| fs.commit().unwrap());
            scope.spawn(|| fs.fsync(ino, false).unwrap());
            while fs.pages.commit_followers() < 2 {
                std::thread::yield_now();
            }
            new_file(&fs, "later", b"");
            faults.resume();
        })
    });
    assert_eq!(commits, 1);
}
