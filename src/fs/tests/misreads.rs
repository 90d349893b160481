//! A disk that is sound, and is read badly: each read in turn, and each block in turn.

use super::model::{Listing, Model, Step, listing, noise};
use super::*;
use crate::format::layout::{GROUP_BLOCKS, both_copies, home};
use crate::format::pointer::Pointer;
use crate::fs::{Allocate, Rename};
use crate::layers::tree::disk::Disk;
use crate::layers::tree::superblock::Superblock;
use crate::layers::tree::walk;
use crate::store::{BLOCK_SIZE, Block, BlockStore, DISK};
use crate::testing::instruments::{Misread, Misreader};

const PAGE: u64 = BLOCK_SIZE as u64;
const KINDS: [Misread; 2] = [Misread::Garbled, Misread::Unreadable];

fn write(path: &str, page: u64, pages: usize) -> Step {
    Step::Write { path: path.into(), offset: page * PAGE, length: pages * BLOCK_SIZE, seed: page }
}

/// A name so long that a few of them split a bucket.
fn entry(n: u32) -> String {
    format!("dir/{n:0250}")
}

fn with_and_without_cache() -> [Options; 2] {
    [quiet(), Options { cache: None, ..quiet() }]
}

/// Sparse files with two levels of pointer blocks, a directory of several buckets, and a snapshot.
fn populated() -> (Ram, Model) {
    let ram = Arc::new(Ram::new(16 << 8));
    let format = FormatOptions { uuid: Some(uuid::Uuid::from_u128(1)), ..Default::default() };
    stack::format(ram.clone(), &format).unwrap();
    let (fs, mut model) = (open(ram.clone()), Model::default());
    let mut steps = vec![Step::Create("dir".into(), Kind::Directory)];
    steps.extend((0..20).map(|n| Step::Create(entry(n), Kind::Fifo)));
    for path in ["long", "cut", "doomed"] {
        steps.extend([
            Step::Create(path.into(), Kind::File),
            write(path, 0, 2),
            write(path, 128, 2),
            Step::Xattr(path.into(), "trusted.a", Some(5000)),
        ]);
    }
    for step in &steps {
        step.run(&fs, ROOT).unwrap();
        model.apply(step).unwrap();
    }
    fs.create_snapshot(b"old").unwrap();
    for step in [write("long", 1, 1), write("doomed", 129, 1)] {
        step.run(&fs, ROOT).unwrap();
        model.apply(&step).unwrap();
    }
    fs.close().unwrap();
    (Ram::clone(&ram), model)
}

/// What a workload leaves behind.
struct Outcome {
    live: Listing,
    snapshot: Listing,
    failures: usize,
}

/// Appends, splits buckets, truncates, deletes, and makes and deletes a snapshot. An operation may
/// fail with `EIO`, but every commit must succeed, and so must all that is done to a new file.
fn work(disk: Store, mut model: Model, options: &Options) -> Outcome {
    let fs = stack::open(disk, options).unwrap();
    let mut failures = 0;
    let mut take = |model: &mut Model, steps: Vec<Step>| {
        for step in steps {
            match step.run(&fs, ROOT).map_err(|error| error.errno()) {
                Err(libc::EIO) => failures += 1,
                result => assert_eq!(result.is_ok(), model.apply(&step).is_ok(), "{step:?}"),
            }
        }
    };
    let punch = Allocate::PunchHole;
    take(&mut model, vec![write("long", 130, 1), write("long", 256, 1), write("long", 0, 1)]);
    take(&mut model, (20..36).map(|n| Step::Create(entry(n), Kind::Fifo)).collect());
    fs.commit().unwrap();
    take(&mut model, vec![Step::Truncate("cut".into(), 128 * PAGE + 9), Step::Unlink(entry(3))]);
    fs.create_snapshot(b"new").unwrap();
    let snapshot = model.listing();
    take(
        &mut model,
        vec![
            Step::Unlink("doomed".into()),
            Step::Rename(entry(4), entry(5), Rename::Replace),
            Step::Fallocate { path: "long".into(), offset: PAGE, length: 128 * PAGE, how: punch },
            Step::Xattr("long".into(), "trusted.b", Some(3000)),
            Step::Truncate("cut".into(), 0),
            write("cut", 0, 3),
        ],
    );
    fs.delete_snapshot(b"old").unwrap();
    for step in [Step::Create("bystander".into(), Kind::File), write("bystander", 0, 3)] {
        step.run(&fs, ROOT).unwrap();
        model.apply(&step).unwrap();
    }
    fs.close().unwrap();
    Outcome { live: model.listing(), snapshot, failures }
}

fn assert_holds(ram: Arc<Ram>, outcome: &Outcome) {
    let fs = stack::open(ram, &Options { read_only: true, ..quiet() }).unwrap();
    assert_eq!(listing(&fs, ROOT).unwrap(), outcome.live);
    assert_eq!(listing(&fs, resolve(&fs, ".snapshots/new").unwrap()).unwrap(), outcome.snapshot);
}

#[test]
fn one_bad_read_of_anything_changes_nothing() {
    let (ram, mut model) = populated();
    // The workload begins after a crash, with records in the log.
    let ram = Arc::new(ram);
    let fs = open(ram.clone());
    for step in [write("long", 129, 1), write("cut", 1, 2)] {
        step.run(&fs, ROOT).unwrap();
        model.apply(&step).unwrap();
        let Step::Write { path, .. } = step else { unreachable!() };
        fs.fsync(resolve(&fs, &path).unwrap(), false).unwrap();
    }
    assert_eq!(fs.stats().tree.logged_syncs, 2);
    for (options, kind) in with_and_without_cache().iter().flat_map(|o| KINDS.map(|k| (o, k))) {
        for bad in 1.. {
            println!("{:?}: read {bad} is {kind:?}", options.cache);
            let ram = Arc::new(Ram::clone(&ram));
            let disk = Misreader::new(ram.clone());
            disk.follow(move |read, _| (read == bad).then_some(kind));
            let outcome = work(disk.clone(), model.clone(), options);
            assert_eq!(outcome.failures, 0);
            assert_clean(ram.clone());
            assert_holds(ram, &outcome);
            if disk.seen().0 < bad {
                break;
            }
        }
    }
}

#[test]
fn a_block_that_stays_bad_fails_only_the_operations_that_need_it() {
    let (ram, model) = populated();
    for (options, kind) in with_and_without_cache().iter().flat_map(|o| KINDS.map(|k| (o, k))) {
        let disk = Misreader::new(Arc::new(ram.clone()));
        work(disk.clone(), model.clone(), options);
        let mut failures = 0;
        for bad in disk.seen().1 {
            println!("{:?}: block {bad} is {kind:?}", options.cache);
            let ram = Arc::new(ram.clone());
            let disk = Misreader::new(ram.clone());
            disk.follow(move |_, addr| (addr == bad).then_some(kind));
            let outcome = work(disk, model.clone(), options);
            failures += outcome.failures;
            // Read well, the disk has all that was accepted, what lay under that block too.
            assert_holds(ram, &outcome);
        }
        assert!(failures > 0);
    }
}

/// A file of 10 blocks with one more accepted, and a change to another file. Nothing is cached.
/// Returns the address of the pointer block that the commit must rewrite.
fn about_to_commit(patience: Duration) -> (Arc<Ram>, Arc<Misreader>, Fs, u64) {
    let ram = formatted(16);
    let disk = Misreader::new(ram.clone());
    let fs = stack::open(disk.clone(), &Options { cache: None, patience, ..quiet() }).unwrap();
    let ino = new_file(&fs, "file", &noise(10 * BLOCK_SIZE, 0));
    fs.commit().unwrap();
    let root = Superblock::load(&(ram.clone() as Store)).unwrap().root;
    let entry = walk::entry(&Disk::new(ram.clone(), &root), &root.table, ino).unwrap();
    let Pointer::Stored(top) = entry.root else { panic!("{entry:?}") };
    fs.write(ino, 10 * PAGE, &[1; BLOCK_SIZE]).unwrap();
    new_file(&fs, "other", &noise(9000, 1));
    (ram, disk, fs, top.addr.0)
}

fn assert_nothing_lost(ram: &Ram) {
    let fs = after_crash(ram);
    let whole = [noise(10 * BLOCK_SIZE, 0), vec![1; BLOCK_SIZE]].concat();
    assert!(contents(&fs, resolve(&fs, "file").unwrap()) == whole);
    assert!(contents(&fs, resolve(&fs, "other").unwrap()) == noise(9000, 1));
}

#[test]
fn a_commit_waits_for_a_pointer_block_that_comes_back() {
    let (ram, disk, fs, top) = about_to_commit(Duration::from_secs(60));
    let mut tries = 0;
    disk.follow(move |_, addr| {
        tries += u32::from(addr == top);
        (addr == top && tries < 12).then_some(Misread::Unreadable)
    });
    fs.close().unwrap();
    assert_nothing_lost(&ram);
}

#[test]
fn nothing_is_given_up_while_the_whole_device_is_away() {
    let (ram, disk, fs, top) = about_to_commit(Duration::ZERO);
    let mut is_away = false;
    disk.follow(move |_, addr| {
        is_away |= addr == top;
        is_away.then_some(Misread::Unreadable)
    });
    assert_eq!(errno(fs.commit()), libc::EIO);
    disk.follow(|_, _| None);
    fs.close().unwrap();
    assert_nothing_lost(&ram);
}

#[test]
fn nothing_is_given_up_while_the_server_of_one_stripe_is_away() {
    let (ram, disk, fs, top) = about_to_commit(Duration::ZERO);
    disk.follow(move |_, addr| (addr == top).then_some(Misread::Unreachable));
    assert_eq!(errno(fs.commit()), libc::EIO);
    disk.follow(|_, _| None);
    fs.close().unwrap();
    assert_nothing_lost(&ram);
}

#[test]
fn a_pointer_block_that_goes_bad_after_a_write_was_accepted_does_not_stop_the_commit() {
    let (ram, disk, fs, top) = about_to_commit(Duration::from_millis(5));
    disk.follow(move |_, addr| (addr == top).then_some(Misread::Unreadable));
    fs.close().unwrap();
    let fs = open(ram);
    let (file, mut bytes) = (resolve(&fs, "file").unwrap(), Vec::new());
    assert!(contents(&fs, resolve(&fs, "other").unwrap()) == noise(9000, 1));
    assert_eq!(errno(fs.read(file, 0, 1, &mut bytes)), libc::EIO);
    fs.read(file, 10 * PAGE, BLOCK_SIZE, &mut bytes).unwrap();
    assert!(bytes == [1; BLOCK_SIZE]);
}

#[test]
fn free_space_blocks_that_are_lost_stop_no_commit() {
    // A bitmap, and a summary, that are not the topmost block.
    for (groups, level) in [(2, 0), (257, 1)] {
        let ram = formatted((groups * GROUP_BLOCKS) >> 8);
        let fs = open(ram.clone());
        new_file(&fs, "doomed", &noise(9000, 0));
        fs.close().unwrap();
        let lost = [false, true].map(|second| both_copies(home(0, level, second)).map(|at| at.0));
        let disk = Misreader::new(ram.clone());
        disk.follow(move |_, at| lost.as_flattened().contains(&at).then_some(Misread::Unreadable));
        let fs = open(disk);
        fs.unlink(ROOT, b"doomed").unwrap();
        let other = new_file(&fs, "other", &noise(9000, 1));
        fs.close().unwrap();
        assert!(contents(&open(ram), other) == noise(9000, 1));
    }
}

#[test]
fn a_volume_with_no_known_free_space_accepts_no_change() {
    let ram = formatted(16);
    for addr in [false, true].into_iter().flat_map(|second| both_copies(home(0, 0, second))) {
        ram.write(DISK, addr.0, &[Block::padded(b"junk")]).unwrap();
    }
    assert!(open(ram).is_read_only());
}
