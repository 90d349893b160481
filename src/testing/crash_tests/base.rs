//! Power cuts and failing calls on a volume with a base, whose image grows, and while one is made.

use std::sync::Arc;

use super::failures::fail_each;
use super::history::{Run, observe};
use super::judge::Judge;
use super::power_cuts::{small_tree, wander_among_snapshots, write};
use crate::format::layout::{FIXED_BLOCKS, HEADER, both_copies};
use crate::fs::tests::model::{Listing, Model};
use crate::fs::tests::{open, quiet};
use crate::layers::ram::Ram;
use crate::layers::tree::superblock::Superblock;
use crate::store::Store;
use crate::testing::compact::{ZSTD, compact_onto, compacted};
use crate::testing::instruments::{Call, Event, Faults, Moment, Recorder, Tape, When};
use crate::testing::{rng, rounds};
use crate::tools::check::finding::Problem;
use crate::tools::check::{CheckOptions, check};
use crate::volume::stack;

fn compressed_tree() -> (Vec<Ram>, Model) {
    let (disks, model) = small_tree();
    (vec![Ram::clone(&compacted(&disks[0], Some(ZSTD)).unwrap())], model)
}

#[test]
fn an_image_that_grows_and_a_log_that_moves_survive() {
    let mut judge = Judge::new(rounds(3, 30));
    for (disks, model) in [compressed_tree(), small_tree()] {
        let mut run = Run::start(&disks, &model);
        let log = |run: &Run| Superblock::load(&(run.faults.clone() as Store)).unwrap().root.log;
        for round in 1..3 {
            run.step(&write("d/c", 0, round << 20)).unwrap();
            run.commit().unwrap();
            let old = log(&run);
            for _ in 0..2 {
                run.step(&write("a", judge.rng.u64(..9000), 700)).unwrap();
                run.fsync("a", judge.rng.bool()).unwrap();
                if log(&run) == old {
                    run.grow(64 << 20 << (2 * round));
                }
            }
            assert!(log(&run).count() > old.count());
        }
        assert_eq!(run.fs.stats().tree.logged_syncs, 4);
        let is_resize = |event: &&(usize, Event)| matches!(event.1, Event::Resize(_));
        assert!(run.history.tape.lock().iter().filter(is_resize).count() >= 2);
        judge.assert_safe(&run.history);
    }
}

#[test]
fn random_workloads_with_snapshots_survive_on_a_base() {
    let mut judge = Judge::new(3);
    let (disks, model) = compressed_tree();
    for _ in 0..rounds(1, 100) {
        let run = Run::start(&disks, &model);
        let run = wander_among_snapshots(run, &mut judge.rng, rounds(6, 30), 8);
        judge.assert_safe(&run.history);
    }
}

#[test]
fn a_failing_call_loses_nothing_on_a_base() {
    let (mut judge, start) = (Judge::new(1), compressed_tree());
    for _ in 0..rounds(1, 20) {
        for call in [Call::Resize, Call::Read, Call::Write].into_iter().take(rounds(1, 3)) {
            assert!(fail_each(&start, call, libc::EIO, &quiet(), &mut judge).1 > 0);
        }
    }
}

/// Whether `disk` has a filesystem. If so it holds `expected`, and lacks at most a header's copy.
fn is_made(disk: Ram, expected: &Listing) -> bool {
    let disk = Arc::new(disk);
    let report = match check(disk.clone(), &CheckOptions::default(), |_| {}) {
        Ok(report) => report,
        Err(error) => {
            assert!(error.to_string().contains("not a stratafs image"), "{error}");
            assert!(stack::open(disk, &quiet()).is_err());
            return false;
        }
    };
    let is_harmless = |problem: &Problem| matches!(problem, Problem::BadCopy { block, .. } if *block == both_copies(HEADER)[1].0);
    assert!(report.findings.iter().all(|it| is_harmless(&it.problem)), "{report}");
    assert_eq!(observe(&open(disk)).unwrap(), *expected);
    true
}

/// A volume with a snapshot, and what it holds.
fn source() -> (Arc<Ram>, Listing) {
    let ram = Arc::new(small_tree().0.remove(0));
    let fs = open(ram.clone());
    fs.create_snapshot(b"saved").unwrap();
    write("a", 5000, 1_200_000).run(&fs, crate::fs::ROOT).unwrap();
    let listing = observe(&fs).unwrap();
    fs.close().unwrap();
    (ram, listing)
}

#[test]
fn a_cut_during_assembly_leaves_no_filesystem_or_a_whole_one() {
    let (mut rng, (old, listing)) = (rng(), source());
    for compression in [Some(ZSTD), None] {
        let (blank, tape) = ([Ram::new(FIXED_BLOCKS)], Tape::default());
        compact_onto(&old, Recorder::new(&blank[0], 0, &tape), compression).unwrap();
        let tape = tape.lock();
        let visit = |moment: &Moment| {
            for choice in 0..rounds(8, 200) {
                let is_made = is_made(moment.cut(choice, &mut rng).remove(0), &listing);
                assert!(is_made || moment.time < tape.len(), "it was not durable at the end");
            }
            Ok::<(), ()>(())
        };
        Moment::each(&blank, &tape, visit).unwrap();
    }
}

#[test]
fn a_failing_call_during_assembly_is_reported_and_leaves_no_part_of_a_filesystem() {
    let (old, listing) = source();
    for compression in [Some(ZSTD), None] {
        for call in [Call::Write, Call::Flush, Call::Resize] {
            for nth in 1.. {
                let new = Arc::new(Ram::new(FIXED_BLOCKS));
                let faults = Faults::new(new.clone());
                faults.fail(call, When::Nth(nth), libc::EIO);
                let result = compact_onto(&old, faults.clone(), compression);
                assert_eq!(result.is_ok(), faults.calls(call) < nth, "{call:?} {nth}");
                assert!(is_made(Ram::clone(&new), &listing) || result.is_err());
                if result.is_ok() {
                    assert!(nth > 1);
                    break;
                }
            }
        }
    }
}
