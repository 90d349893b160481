//! Freeing much holds up no commit, and the space counts as free meanwhile.

use std::time::Duration;

use super::model::noise;
use super::space::fill;
use super::*;
use crate::Error;
use crate::fs::{Allocate, Rename, SetAttr};
use crate::testing::instruments::{Call, Faults, When};

/// The bytes under one pointer block of the lowest level.
pub(crate) const STRIDE: u64 = 512 << 10;
const NODES: u64 = 700;

/// A file with `nodes` pointer blocks at the lowest level, and one numbered block under each.
pub(crate) fn scattered(fs: &Fs, name: &str, nodes: u64) -> Ino {
    let ino = new_file(fs, name, b"");
    (0..nodes).rev().for_each(|n| _ = fs.write(ino, n * STRIDE, &n.to_le_bytes()).unwrap());
    ino
}

impl Fs {
    /// From now on, large orphans wait for [`Fs::free_slice`].
    pub(crate) fn stop_reaper(&self) {
        self.reaper.stop();
    }

    pub(crate) fn free_slice(&self) -> bool {
        self.reaper.step()
    }
}

/// A volume with the files `small` and `large`, opened with no block cache so that every read shows.
struct Rig {
    ram: Arc<Ram>,
    disk: Arc<Faults>,
    fs: Fs,
    small: Ino,
    large: Ino,
    /// The free blocks before `large` was made.
    free: u64,
}

impl Rig {
    fn new(background: bool) -> Rig {
        let ram = formatted(32);
        let fs = open(ram.clone());
        let small = new_file(&fs, "small", b"old");
        fs.commit().unwrap();
        let free = fs.usage().unwrap().free_blocks;
        let large = scattered(&fs, "large", NODES);
        fs.close().unwrap();
        let disk = Faults::new(ram.clone());
        let fs =
            stack::open(disk.clone(), &Options { cache: None, background, ..quiet() }).unwrap();
        Rig { ram, disk, fs, small, large, free }
    }

    fn reads(&self, work: impl FnOnce(&Fs)) -> u64 {
        let before = self.disk.calls(Call::Read);
        work(&self.fs);
        self.disk.calls(Call::Read) - before
    }

    fn free_now(&self) -> u64 {
        self.fs.usage().unwrap().free_blocks
    }

    /// Holds up a read in the middle of `work`, and meanwhile commits and does `other`.
    fn interrupt(&self, work: impl FnOnce(&Fs) + Send, other: impl FnOnce(&Fs)) {
        self.disk.hold(Call::Read, When::Nth(NODES / 2));
        std::thread::scope(|scope| {
            scope.spawn(|| work(&self.fs));
            self.disk.wait_until_held(Call::Read);
            self.fs.fsync(new_file(&self.fs, "meanwhile", b"x"), false).unwrap();
            self.fs.unlink(ROOT, b"meanwhile").unwrap();
            other(&self.fs);
            self.fs.commit().unwrap();
            self.disk.resume();
        });
    }

    fn close(self) {
        self.fs.close().unwrap();
        assert_clean(self.ram);
    }
}

fn truncate(fs: &Fs, ino: Ino, size: u64) {
    fs.setattr(ino, &SetAttr { size: Some(size), ..SetAttr::default() }).unwrap();
}

#[test]
fn no_commit_reads_the_pointers_that_it_frees() {
    let ways: [fn(&Fs, Ino); 5] = [
        |fs, _| fs.unlink(ROOT, b"large").unwrap(),
        |fs, _| fs.rename(ROOT, b"small", ROOT, b"large", Rename::Replace).unwrap(),
        |fs, ino| truncate(fs, ino, 0),
        |fs, ino| truncate(fs, ino, 3 * STRIDE + 5),
        |fs, ino| fs.fallocate(ino, STRIDE + 5, (NODES - 3) * STRIDE, Allocate::PunchHole).unwrap(),
    ];
    for (n, way) in ways.into_iter().enumerate() {
        let rig = Rig::new(false);
        rig.interrupt(|fs| way(fs, rig.large), |_| {});
        let reads = rig.reads(|fs| fs.commit().unwrap());
        assert!(reads < 20, "way {n}: {reads} reads");
        assert!(rig.free_now() + 20 > rig.free, "way {n}");
        rig.close();
    }
}

#[test]
fn no_commit_reads_the_pointers_of_many_small_files() {
    let rig = Rig::new(false);
    let names: Vec<String> = (0..100).map(|n| n.to_string()).collect();
    names.iter().for_each(|name| _ = new_file(&rig.fs, name, &[1; 9000]));
    rig.fs.commit().unwrap();
    names.iter().for_each(|name| rig.fs.unlink(ROOT, name.as_bytes()).unwrap());
    assert!(rig.reads(|fs| fs.commit().unwrap()) < 20);
    rig.close();
}

#[test]
fn a_file_that_changes_while_it_is_surveyed_is_freed_exactly() {
    for takes_snapshot in [false, true] {
        let rig = Rig::new(false);
        let change = |fs: &Fs| {
            if takes_snapshot {
                fs.create_snapshot(b"s").unwrap();
            }
            fs.write(rig.large, 5 * STRIDE, &noise(9000, 0)).unwrap();
            fs.fallocate(rig.large, 200 * STRIDE, STRIDE, Allocate::PunchHole).unwrap();
        };
        rig.interrupt(|fs| truncate(fs, rig.large, 0), change);
        rig.close();
    }
}

#[test]
fn deleting_returns_before_the_pointers_are_read_and_statfs_counts_the_space() {
    let rig = Rig::new(true);
    let before = rig.free_now();
    rig.disk.hold(Call::Read, When::Nth(NODES / 2));
    rig.fs.unlink(ROOT, b"large").unwrap();
    assert!(rig.free_now() >= before + NODES);
    rig.disk.wait_until_held(Call::Read);
    assert!((before + NODES..=rig.free).contains(&rig.free_now()));
    assert_eq!(errno(rig.fs.link(rig.large, ROOT, b"back")), libc::ESTALE);
    rig.fs.write(rig.small, 0, b"new").unwrap();
    rig.fs.fsync(rig.small, false).unwrap();
    rig.disk.resume();
    while rig.fs.getattr(rig.large).is_ok() {
        std::thread::yield_now();
    }
    rig.fs.await_deletions();
    assert_eq!(rig.free_now(), rig.free);
    rig.close();
}

#[test]
fn each_slice_reads_a_bounded_part() {
    let rig = Rig::new(false);
    rig.fs.stop_reaper();
    rig.fs.unlink(ROOT, b"large").unwrap();
    let mut slices = 0;
    while let reads @ 1.. = rig.reads(|fs| _ = fs.free_slice()) {
        assert!(reads < 400, "{reads}");
        slices += 1;
    }
    assert_eq!((slices, rig.free_now()), (NODES.div_ceil(128), rig.free));
    rig.close();
}

#[test]
fn what_a_snapshot_holds_is_neither_read_nor_counted_as_free() {
    let ways: [fn(&Fs, Ino); 2] =
        [|fs, _| fs.unlink(ROOT, b"large").unwrap(), |fs, ino| truncate(fs, ino, 0)];
    for way in ways {
        let rig = Rig::new(false);
        rig.fs.create_snapshot(b"s").unwrap();
        rig.fs.write(rig.large, 300 * STRIDE, b"changed").unwrap();
        rig.fs.commit().unwrap();
        rig.fs.stop_reaper();
        let before = rig.free_now();
        let reads = rig.reads(|fs| {
            way(fs, rig.large);
            assert!(rig.free_now() < before + 10);
            while fs.free_slice() {}
            fs.commit().unwrap();
        });
        assert!(reads < 60, "{reads}");
        rig.close();
    }
}

#[test]
fn slices_go_round_what_a_snapshot_holds() {
    let rig = Rig::new(false);
    rig.fs.create_snapshot(b"s").unwrap();
    let before = rig.free_now();
    let changed = (0..NODES).filter(|n| n % 30 == 0 && *n < 600);
    changed.for_each(|n| _ = rig.fs.write(rig.large, n * STRIDE, b"changed").unwrap());
    rig.fs.commit().unwrap();
    rig.fs.stop_reaper();
    rig.fs.unlink(ROOT, b"large").unwrap();
    let mut slices = 0;
    let reads = rig.reads(|fs| slices = (0..).take_while(|_| fs.free_slice()).count());
    assert!(slices == 2 && reads < NODES / 2, "{slices} slices, {reads} reads");
    assert!(rig.free_now().abs_diff(before) < 15);
    rig.close();
}

#[test]
fn preallocated_blocks_under_what_a_snapshot_holds_come_back() {
    let rig = Rig::new(false);
    let how = Allocate::Preallocate { keep_size: true };
    rig.fs.fallocate(rig.large, 300 * STRIDE + 4096, 100 << 12, how).unwrap();
    rig.fs.create_snapshot(b"s").unwrap();
    rig.fs.unlink(ROOT, b"large").unwrap();
    rig.fs.delete_snapshot(b"s").unwrap();
    assert_eq!(rig.free_now(), rig.free);
    rig.close();
}

#[test]
fn space_that_is_on_its_way_back_can_be_written() {
    let rig = Rig::new(false);
    fill(&rig.fs, new_file(&rig.fs, "ballast", b""));
    rig.fs.stop_reaper();
    rig.fs.unlink(ROOT, b"large").unwrap();
    new_file(&rig.fs, "new", &noise(NODES as usize * 7000, 0));
    rig.close();
}

#[test]
fn a_write_waits_for_a_file_that_is_slow_to_free() {
    let rig = Rig::new(false);
    let (fs, medium) = (&rig.fs, scattered(&rig.fs, "medium", 100));
    fill(fs, new_file(fs, "ballast", b""));
    fs.remember(medium);
    fs.unlink(ROOT, b"medium").unwrap();
    fs.commit().unwrap();
    rig.disk.hold(Call::Read, When::Nth(50));
    std::thread::scope(|scope| {
        scope.spawn(|| fs.forget(medium, 1));
        rig.disk.wait_until_held(Call::Read);
        scope.spawn(|| assert_eq!(fs.write(rig.small, 0, &[1; 400_000]).unwrap(), 400_000));
        // Longer than a write waits for news of a file that is still open.
        std::thread::sleep(Duration::from_millis(200));
        rig.disk.resume();
    });
    rig.close();
}

#[test]
fn a_wait_covers_a_whole_batch_though_a_later_file_goes_first() {
    let rig = Rig::new(false);
    let fs = &rig.fs;
    let [first, second] = ["first", "second"].map(|name| scattered(fs, name, 100));
    let later = new_file(fs, "later", b"");
    for (ino, name) in [(first, "first"), (second, "second"), (later, "later")] {
        fs.remember(ino);
        fs.unlink(ROOT, name.as_bytes()).unwrap();
    }
    fs.commit().unwrap();
    rig.disk.hold(Call::Read, When::Nth(50));
    std::thread::scope(|scope| {
        scope.spawn(|| fs.forget_many([(first, 1), (second, 1)]));
        rig.disk.wait_until_held(Call::Read);
        assert!(!fs.is_remembered(second));
        scope.spawn(|| assert_eq!(fs.lookups.await_orphans(Duration::ZERO), 3));
        std::thread::sleep(Duration::from_millis(100));
        fs.forget(later, 1);
        std::thread::sleep(Duration::from_millis(100));
        rig.disk.resume();
    });
    rig.close();
}

#[test]
fn orphans_that_cannot_be_fetched_are_freed_once_the_device_is_back() {
    let ram = formatted(32);
    let disk = Faults::new(ram.clone());
    let options = Options { cache: None, cache_size: stack::MIN_CACHE_SIZE, ..quiet() };
    let fs = stack::open(disk.clone(), &options).unwrap();
    let (small, large) = (new_file(&fs, "small", b"x"), scattered(&fs, "large", NODES));
    fs.stop_reaper();
    fs.remember(small);
    ["small", "large"].iter().for_each(|name| fs.unlink(ROOT, name.as_bytes()).unwrap());
    // These push the orphans' pages out of the cache.
    (0..2000).for_each(|n| _ = new_file(&fs, &n.to_string(), &[1; 4096]));
    fs.commit().unwrap();
    disk.fail(Call::Read, When::Always, libc::EIO);
    fs.forget(small, 1);
    assert!(!fs.free_slice() && !fs.free_slice());
    disk.heal();
    assert!(fs.getattr(small).is_ok() && fs.getattr(large).is_ok());
    fs.await_deletions();
    assert!(fs.getattr(small).is_err() && fs.getattr(large).is_err());
    fs.close().unwrap();
    assert_clean(ram);
}

#[test]
fn slices_pause_while_they_cannot_be_written_back() {
    let rig = Rig::new(false);
    rig.fs.stop_reaper();
    rig.fs.unlink(ROOT, b"large").unwrap();
    rig.disk.fail(Call::Write, When::Always, libc::EIO);
    rig.fs.reaper.finish(None);
    assert_eq!(rig.fs.reaper.slices(), 1);
    rig.disk.heal();
    rig.fs.await_deletions();
    assert_eq!(rig.free_now(), rig.free);
    rig.close();
}

#[test]
fn a_wait_for_deletions_leaves_out_later_ones_and_gives_way_to_a_close() {
    for is_closing in [false, true] {
        let rig = Rig::new(false);
        let later = scattered(&rig.fs, "later", 200);
        rig.fs.commit().unwrap();
        rig.fs.stop_reaper();
        rig.fs.unlink(ROOT, b"large").unwrap();
        rig.interrupt(Fs::await_deletions, |fs| {
            fs.unlink(ROOT, b"later").unwrap();
            if is_closing {
                fs.expect_close();
            }
        });
        assert!(rig.fs.reaper.is_waiting(later));
        assert_eq!(rig.fs.reaper.is_waiting(rig.large), is_closing);
        rig.close();
    }
}

#[test]
fn an_outage_fails_the_deletion_of_a_snapshot_and_leaks_nothing() {
    let rig = Rig::new(false);
    rig.fs.create_snapshot(b"s").unwrap();
    rig.fs.unlink(ROOT, b"large").unwrap();
    rig.fs.commit().unwrap();
    for (when, errno) in [(When::TwiceFrom(NODES / 2), libc::ETIMEDOUT), (When::Always, libc::EIO)]
    {
        rig.disk.fail(Call::Read, when, errno);
        assert!(matches!(rig.fs.delete_snapshot(b"s"), Err(Error::Io { .. })));
    }
    rig.disk.heal();
    rig.fs.delete_snapshot(b"s").unwrap();
    assert_eq!(rig.free_now(), rig.free);
    rig.close();
}

#[test]
fn an_outage_fails_a_rollback_and_leaks_nothing() {
    let Rig { ram, disk, fs, .. } = Rig::new(false);
    fs.create_snapshot(b"s").unwrap();
    scattered(&fs, "later", 100);
    fs.commit().unwrap();
    disk.fail(Call::Read, When::TwiceFrom(50), libc::ETIMEDOUT);
    assert!(matches!(fs.roll_back(b"s", false), Err(Error::Io { .. })));
    assert_clean(ram.clone());
    assert!(resolve(&open(ram), "later").is_ok());
}

#[test]
fn a_close_leaves_what_it_has_no_time_for_to_the_next_open() {
    let rig = Rig::new(true);
    rig.fs.remember(rig.large);
    rig.fs.unlink(ROOT, b"large").unwrap();
    assert!(rig.reads(|fs| fs.close_within(Duration::ZERO).unwrap()) < 20);
    assert_clean(rig.ram.clone());

    rig.disk.hold(Call::Read, When::Nth(NODES / 2));
    let fs = stack::open(rig.disk.clone(), &Options { background: true, ..quiet() }).unwrap();
    rig.disk.wait_until_held(Call::Read);
    rig.disk.resume();
    fs.await_deletions();
    assert_eq!(fs.usage().unwrap().free_blocks, rig.free);
}

#[test]
fn a_snapshot_does_not_keep_a_file_that_was_deleted_before_it() {
    let rig = Rig::new(false);
    rig.fs.stop_reaper();
    rig.fs.unlink(ROOT, b"large").unwrap();
    rig.fs.create_snapshot(b"s").unwrap();
    assert!(!rig.fs.free_slice() && rig.free_now() + 10 > rig.free);
}

#[test]
fn commits_go_on_while_a_snapshot_is_deleted_and_what_they_drop_is_freed_with_it() {
    let rig = Rig::new(false);
    let other = scattered(&rig.fs, "other", 5);
    rig.fs.create_snapshot(b"s").unwrap();
    rig.fs.unlink(ROOT, b"large").unwrap();
    rig.interrupt(
        |fs| fs.delete_snapshot(b"s").unwrap(),
        |fs| {
            fs.write(other, STRIDE, b"changed").unwrap();
            truncate(fs, other, 3 * STRIDE);
        },
    );
    assert_clean(Arc::new(Ram::clone(&rig.ram)));
    rig.fs.unlink(ROOT, b"other").unwrap();
    assert_eq!(rig.free_now(), rig.free);
}

#[test]
fn statfs_writes_back_no_data() {
    let rig = Rig::new(false);
    new_file(&rig.fs, "dirty", &noise(1 << 20, 0));
    truncate(&rig.fs, rig.large, 0);
    assert!(rig.free_now() + 260 > rig.free);
    assert!(rig.fs.stats().pages.dirty >= 256);
}

#[test]
fn statfs_does_not_wait_for_a_deleted_file_that_stays_open() {
    let rig = Rig::new(false);
    rig.fs.create_unnamed(ROOT, &NewInode::new(Kind::File, 0)).unwrap();
    assert!(!rig.fs.lookups.await_last_unlink());
    rig.fs.remember(rig.small);
    rig.fs.unlink(ROOT, b"small").unwrap();
    rig.free_now();
    assert!(!rig.fs.lookups.await_last_unlink());
}
