use std::thread;

use super::*;
use crate::layers::based::Based;
use crate::layers::ram::Ram;
use crate::testing::conformance::{self, Subject, stamped};
use crate::testing::instruments::{Call, Faults, When};

const POLICIES: [Policy; 2] = [Policy::Clock, Policy::Lru];
const BLOCKS: u64 = 4000;

struct Rig {
    cache: Cache,
    faults: Arc<Faults>,
    disk: Arc<Ram>,
}

impl Rig {
    fn new(slots: usize, policy: Policy, mode: WriteMode) -> Rig {
        let disk = Arc::new(Ram::new(BLOCKS));
        let faults = Faults::new(disk.clone());
        Rig { cache: Cache::new(faults.clone(), slots, policy, mode), faults, disk }
    }

    fn write_back(slots: usize) -> Rig {
        Rig::new(slots, Policy::Clock, WriteMode::Back)
    }

    fn write(&self, run: Range<u64>, version: u64) {
        self.cache.write(DISK, run.start, &stamped(run, version)).unwrap();
    }

    fn read(&self, run: Range<u64>) -> Vec<Block> {
        self.cache.read(DISK, run).unwrap()
    }

    fn sync(&self) {
        self.cache.sync(DISK).unwrap();
    }

    #[track_caller]
    fn assert_on_disk(&self, run: Range<u64>, version: u64) {
        assert_eq!(self.disk.read(DISK, run.clone()).unwrap(), stamped(run, version));
    }

    fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        self.cache.add_stats(&mut stats);
        stats
    }

    /// Runs `during` while the first `call` that `work` causes is held.
    fn overlap<T: Send>(&self, call: Call, work: impl Fn() -> T + Send, during: impl Fn()) -> T {
        self.faults.hold(call, When::Nth(1));
        thread::scope(|scope| {
            let worker = scope.spawn(work);
            self.faults.wait_until_held(call);
            during();
            self.faults.resume();
            worker.join().unwrap()
        })
    }
}

#[test]
fn every_policy_and_write_mode_conforms() {
    for policy in POLICIES {
        for mode in [WriteMode::Back, WriteMode::Through] {
            for slots in [1, 7, 300, usize::MAX] {
                println!("{policy:?}, {mode:?}, {slots} slots");
                conformance::check(Subject::Disk, || {
                    Arc::new(Cache::new(Arc::new(Ram::new(0)), slots, policy, mode))
                });
            }
        }
    }
}

#[test]
fn hits_misses_and_evictions_are_counted() {
    for policy in POLICIES {
        let rig = Rig::new(8, policy, WriteMode::Back);
        rig.read(0..6);
        rig.read(2..6);
        rig.write(5..8, 1);
        rig.read(20..21);
        let seen = rig.stats().cache;
        assert_eq!((seen.read_hits, seen.read_misses), (4, 7));
        assert_eq!((seen.write_hits, seen.write_misses, seen.evictions), (1, 2, 1));
        assert_eq!(rig.faults.calls(Call::Read), 2);
    }
}

#[test]
fn a_quarter_sized_cache_hits_a_quarter_of_uniform_reads_and_most_hot_ones() {
    for policy in POLICIES {
        for (hot_percent, expected) in [(0, 23..=27), (90, 85..=93)] {
            let rig = Rig::new(BLOCKS as usize / 4, policy, WriteMode::Back);
            let mut rng = fastrand::Rng::with_seed(1);
            for _ in 0..50_000 {
                let among = if rng.u8(..100) < hot_percent { BLOCKS / 10 } else { BLOCKS };
                let addr = rng.u64(..among);
                rig.read(addr..addr + 1);
            }
            let percent = rig.stats().cache.read_hits / 500;
            assert!(expected.contains(&percent), "{policy:?}, seed 1: {percent}%");
        }
    }
}

#[test]
fn scattered_writes_leave_as_long_runs() {
    let rig = Rig::write_back(1024);
    (0..512).rev().for_each(|addr| rig.write(addr..addr + 1, 1));
    assert_eq!(rig.faults.calls(Call::Write), 0);
    rig.sync();
    assert_eq!((rig.faults.calls(Call::Write), rig.faults.calls(Call::Flush)), (2, 1));
    rig.assert_on_disk(0..512, 1);
}

#[test]
fn a_stream_is_written_behind_the_caller() {
    let rig = Rig::write_back(1024);
    rig.faults.hold(Call::Write, When::Always);
    (0..16).for_each(|i| rig.write(i * 32..(i + 1) * 32, 1));
    rig.faults.wait_until_held(Call::Write);
    rig.faults.resume();
    rig.sync();
    assert_eq!(rig.stats().device.bytes_written, 512 * 4096);
}

#[test]
fn write_through_reaches_the_disk_at_once_and_keeps_a_copy() {
    let rig = Rig::new(8, Policy::Clock, WriteMode::Through);
    rig.write(0..4, 1);
    rig.assert_on_disk(0..4, 1);
    assert_eq!(rig.read(0..4), stamped(0..4, 1));
    assert_eq!(rig.faults.calls(Call::Read), 0);
    rig.faults.fail(Call::Write, When::Always, libc::EIO);
    assert!(rig.cache.write(DISK, 0, &stamped(0..1, 2)).is_err());
}

#[test]
fn syncing_a_run_writes_nothing_else() {
    let rig = Rig::write_back(64);
    rig.write(0..20, 1);
    rig.cache.sync_run(DISK, 5..8).unwrap();
    let device = rig.stats().device;
    assert_eq!((device.writes, device.bytes_written, device.flushes), (1, 3 * 4096, 1));
    rig.assert_on_disk(5..8, 1);
    rig.cache.release().unwrap();
    rig.assert_on_disk(0..20, 1);
}

#[test]
fn freed_blocks_are_never_written() {
    let rig = Rig::write_back(64);
    rig.write(0..20, 1);
    rig.cache.hint(DISK, 0..5, Hint::Freed);
    rig.cache.discard(DISK, 5..10).unwrap();
    rig.cache.hint(DISK, 15..u64::MAX, Hint::Freed);
    rig.cache.set_size(DISK, 12).unwrap();
    rig.sync();
    assert_eq!(rig.stats().device.bytes_written, 2 * 4096);
    rig.assert_on_disk(10..12, 1);
}

#[test]
fn dropping_writes_nothing_and_lets_go_of_the_disk() {
    let rig = Rig::write_back(1024);
    rig.write(0..256, 1);
    rig.sync();
    rig.write(0..4, 2);
    drop(rig.cache);
    assert_eq!(Arc::strong_count(&rig.faults), 1);
    assert_eq!(rig.disk.read(DISK, 0..4).unwrap(), stamped(0..4, 1));
}

#[test]
fn two_misses_on_one_block_cause_one_read_and_a_failure_wakes_the_waiter() {
    for fails in [false, true] {
        let rig = Rig::write_back(8);
        if fails {
            rig.faults.fail(Call::Read, When::Nth(1), libc::EIO);
        }
        rig.faults.hold(Call::Read, When::Nth(1));
        rig.write(0..1, 1);
        thread::scope(|scope| {
            let first = scope.spawn(|| rig.cache.read(DISK, 1..2));
            rig.faults.wait_until_held(Call::Read);
            let second = scope.spawn(|| rig.cache.read(DISK, 0..2));
            // Its hit on block 0 shows only once it has let go of the lock to wait for block 1.
            while rig.stats().cache.read_hits == 0 {
                thread::yield_now();
            }
            rig.faults.resume();
            assert_eq!(first.join().unwrap().is_err(), fails);
            assert!(second.join().unwrap().is_ok());
        });
        assert_eq!(rig.faults.calls(Call::Read), 1 + u64::from(fails));
    }
}

#[test]
fn a_write_during_a_read_is_not_undone_by_it() {
    let rig = Rig::write_back(8);
    rig.overlap(Call::Read, || rig.read(0..2), || rig.write(0..1, 1));
    assert_eq!(rig.read(0..1), stamped(0..1, 1));
    rig.sync();
    rig.assert_on_disk(0..1, 1);
}

#[test]
fn changes_during_a_sync_stay_dirty_for_the_next() {
    let rig = Rig::write_back(8);
    rig.write(0..2, 1);
    let change = || {
        assert_eq!(rig.read(0..2), stamped(0..2, 1));
        rig.cache.hint(DISK, 1..2, Hint::Freed);
        rig.write(0..6, 2);
    };
    rig.overlap(Call::Write, || rig.sync(), change);
    assert_eq!(rig.faults.calls(Call::Write), 1);
    rig.assert_on_disk(0..2, 1);
    rig.sync();
    rig.assert_on_disk(0..6, 2);
}

#[test]
fn a_block_freed_during_its_failing_write_is_not_tried_again() {
    let rig = Rig::write_back(8);
    rig.write(0..2, 1);
    rig.faults.fail(Call::Write, When::Always, libc::EIO);
    let free = || rig.cache.hint(DISK, 0..2, Hint::Freed);
    assert!(rig.overlap(Call::Write, || rig.cache.sync(DISK), free).is_err());
    rig.sync();
}

#[test]
fn a_disk_that_takes_no_writes_fails_writers_serves_readers_and_loses_nothing() {
    for policy in POLICIES {
        let rig = Rig::new(200, policy, WriteMode::Back);
        rig.disk.write(DISK, 200, &stamped(200..900, 1)).unwrap();
        rig.faults.fail(Call::Write, When::Always, libc::ENOSPC);
        rig.write(0..200, 1);
        let refused = rig.cache.write(DISK, 1000, &stamped(1000..1001, 1));
        assert_eq!(refused.unwrap_err().errno(), libc::ENOSPC);
        assert_eq!(rig.read(0..900), stamped(0..900, 1));
        assert_eq!(rig.cache.sync(DISK).unwrap_err().errno(), libc::ENOSPC);
        assert_eq!(rig.faults.calls(Call::Flush), 0);
        assert!(rig.faults.calls(Call::Write) < 10);
        rig.faults.heal();
        rig.sync();
        rig.assert_on_disk(0..900, 1);
    }
}

#[test]
fn a_failed_flush_reaches_the_caller() {
    let rig = Rig::write_back(8);
    rig.faults.fail(Call::Flush, When::Nth(1), libc::EIO);
    assert!(matches!(rig.cache.sync(DISK), Err(Error::Flush { .. })));
}

#[test]
fn a_sync_leaves_earlier_writes_on_the_disk_whatever_other_threads_do() {
    for policy in POLICIES {
        let rig = &Rig::new(24, policy, WriteMode::Back);
        thread::scope(|scope| {
            for seed in 0..4 {
                scope.spawn(move || {
                    println!("{policy:?}, seed {seed}");
                    let mut rng = fastrand::Rng::with_seed(seed);
                    let run = seed * 10..(seed + 1) * 10;
                    for version in 0..1000 {
                        rig.write(run.clone(), version);
                        if rng.bool() {
                            rig.sync();
                            rig.assert_on_disk(run.clone(), version);
                        }
                    }
                });
            }
        });
    }
}

#[test]
fn when_every_slot_is_pending_a_caller_waits_and_evicts_none() {
    for policy in POLICIES {
        let rig = Rig::new(2, policy, WriteMode::Back);
        rig.disk.write(DISK, 0, &stamped(0..8, 1)).unwrap();
        rig.faults.hold(Call::Read, When::Nth(1));
        thread::scope(|scope| {
            let first = scope.spawn(|| rig.read(0..2));
            rig.faults.wait_until_held(Call::Read);
            let second = scope.spawn(|| rig.read(5..6));
            // True once there was a sleeper to wake. It finds no room, and sleeps again.
            while !rig.cache.shared.io_ended.notify_one() {
                thread::yield_now();
            }
            assert_eq!((rig.faults.calls(Call::Read), rig.stats().cache.evictions), (1, 0));
            rig.faults.resume();
            assert_eq!(first.join().unwrap(), stamped(0..2, 1));
            assert_eq!(second.join().unwrap(), stamped(5..6, 1));
        });
    }
}

#[test]
fn a_block_that_was_used_again_outlives_one_that_was_not() {
    for policy in POLICIES {
        let rig = Rig::new(3, policy, WriteMode::Back);
        [0..3, 0..1, 9..10, 0..1, 2..3].into_iter().for_each(|run| drop(rig.read(run)));
        assert_eq!(rig.faults.calls(Call::Read), 2);
        rig.read(1..2);
        assert_eq!(rig.faults.calls(Call::Read), 3);
    }
}

#[test]
fn clock_starts_the_write_of_a_dirty_block_and_takes_a_clean_one() {
    let rig = Rig::write_back(2);
    rig.write(0..1, 1);
    rig.read(5..6);
    rig.faults.hold(Call::Write, When::Always);
    rig.read(9..10);
    rig.faults.wait_until_held(Call::Write);
    assert_eq!(rig.read(0..1), stamped(0..1, 1));
    assert_eq!((rig.stats().cache.evictions, rig.faults.calls(Call::Read)), (1, 2));
    rig.faults.resume();
}

#[test]
fn lru_writes_a_dirty_block_before_reusing_its_slot() {
    let rig = Rig::new(2, Policy::Lru, WriteMode::Back);
    rig.write(0..1, 1);
    rig.read(5..6);
    rig.read(9..10);
    rig.assert_on_disk(0..1, 1);
    rig.read(5..6);
    assert_eq!(rig.faults.calls(Call::Read), 2);
}

#[test]
fn a_failed_write_wakes_its_waiter_which_writes_the_block_itself() {
    for policy in POLICIES {
        let rig = Rig::new(8, policy, WriteMode::Back);
        rig.write(0..2, 1);
        rig.faults.fail(Call::Write, When::Nth(1), libc::EIO);
        rig.faults.hold(Call::Write, When::Nth(1));
        thread::scope(|scope| {
            let first = scope.spawn(|| rig.cache.sync(DISK));
            rig.faults.wait_until_held(Call::Write);
            scope.spawn(|| rig.sync());
            while !rig.cache.shared.io_ended.notify_one() {
                thread::yield_now();
            }
            rig.faults.resume();
            assert!(first.join().unwrap().is_err());
        });
        rig.assert_on_disk(0..2, 1);
    }
}

#[test]
fn hinted_blocks_hold_at_most_half_of_the_slots() {
    let rig = Rig::write_back(64);
    rig.faults.hold(Call::Read, When::Always);
    rig.cache.hint(DISK, 0..32, Hint::ReadSoon);
    rig.faults.wait_until_held(Call::Read);
    rig.cache.hint(DISK, 100..132, Hint::ReadSoon);
    rig.faults.resume();
    while rig.cache.shared.prefetchers.backlog() > 0 {
        thread::yield_now();
    }
    assert_eq!(rig.stats().cache.read_ahead, 32);
}

/// A cache over a disk and two bases, whose blocks are stamped with their inode.
fn over_bases(slots: usize, policy: Policy, mode: WriteMode) -> (Cache, [Arc<Ram>; 3]) {
    let disks = [0, 1, 2].map(|ino| {
        let ram = Arc::new(Ram::new(50));
        ram.write(DISK, 0, &stamped(0..50, ino)).map(|()| ram).unwrap()
    });
    let below = crate::testing::fork::stacked(&disks);
    (Cache::new(below, slots, policy, mode), disks)
}

#[test]
fn one_address_in_several_inodes_is_several_blocks() {
    let mut rng = crate::testing::rng();
    for (policy, mode) in POLICIES.into_iter().zip([WriteMode::Back, WriteMode::Through]) {
        let (cache, disks) = over_bases(64, policy, mode);
        let mut model = [0, 1, 2].map(|ino| stamped(0..50, ino));
        for version in 3..3000 {
            let (ino, start) = (rng.usize(..3), rng.u64(..50));
            let run = start..rng.u64(start..=50);
            let part = run.start as usize..run.end as usize;
            match rng.u8(..4) {
                0 => {
                    cache.write(DISK, start, &stamped(run.clone(), version)).unwrap();
                    model[0][part].clone_from_slice(&stamped(run, version));
                }
                1 => {
                    let hint = rng.choice([Hint::ReadSoon, Hint::Unneeded, Hint::Suspect]);
                    cache.hint(Ino(ino as u64), run, hint.unwrap());
                }
                _ => assert_eq!(cache.read(Ino(ino as u64), run).unwrap(), model[ino][part]),
            }
        }
        cache.sync(DISK).unwrap();
        assert_eq!(disks.map(|disk| disk.read(DISK, 0..50).unwrap()), model);
    }
}

#[test]
fn a_base_is_cached_and_nothing_changes_it_or_takes_it_for_the_disk() {
    let (cache, disks) = over_bases(200, Policy::Clock, WriteMode::Back);
    cache.read(Ino(1), 0..50).unwrap();
    cache.write(DISK, 0, &stamped(0..10, 7)).unwrap();
    let changes = [
        cache.write(Ino(1), 0, &stamped(0..1, 7)),
        cache.discard(Ino(1), 0..1),
        cache.set_size(Ino(1), 1),
    ];
    assert_eq!(changes.map(|it| it.unwrap_err().errno()), [libc::EROFS; 3]);
    assert!(cache.read(Ino(1), 49..51).is_err() && cache.read(Ino(3), 0..1).is_err());
    cache.hint(Ino(1), 0..50, Hint::Freed);
    cache.set_size(DISK, 10).unwrap();
    assert_eq!(cache.read(DISK, 0..10).unwrap(), stamped(0..10, 7));

    disks[1].write(DISK, 0, &stamped(0..50, 9)).unwrap();
    assert_eq!(cache.read(Ino(1), 0..50).unwrap(), stamped(0..50, 1));
    cache.hint(Ino(1), 0..50, Hint::Suspect);
    assert_eq!(cache.read(Ino(1), 0..50).unwrap(), stamped(0..50, 9));
}

#[test]
fn a_cache_over_a_base_conforms() {
    conformance::check(Subject::Disk, || {
        let below = Based { own: Arc::new(Ram::new(0)), base: Arc::new(Ram::new(9)) };
        Arc::new(Cache::new(Arc::new(below), 100, Policy::Clock, WriteMode::Back))
    });
}
