//! Power cuts and failing calls on a fork, while one is made, and while its base gets a hold.

use std::sync::Arc;

use super::failures::fail_each;
use super::history::{Run, observe};
use super::judge::Judge;
use super::power_cuts::{small_tree, wander_among_snapshots};
use crate::format::header::{Features, Header};
use crate::format::layout::{FIXED_BLOCKS, HEADER, both_copies};
use crate::fs::tests::model::Model;
use crate::fs::tests::{assert_clean, open, quiet};
use crate::layers::ram::Ram;
use crate::store::{BlockStore, DISK};
use crate::testing::compact::{ZSTD, compacted};
use crate::testing::fork::{fork_onto, forked, stacked};
use crate::testing::instruments::{Call, Moment, Recorder, Tape};
use crate::testing::{rng, rounds};
use crate::tools::check::finding::Problem;
use crate::tools::check::{CheckOptions, check};
use crate::volume::stack::Options;

/// A fork of a plain volume, and a fork of a fork of a compressed one.
fn chains() -> [(Vec<Ram>, Model); 2] {
    let (mut disks, model) = small_tree();
    let deep = forked(&forked(&[compacted(&disks[0], Some(ZSTD)).unwrap()]));
    [forked(&[Arc::new(disks.remove(0))]), deep]
        .map(|chain| (chain.iter().map(|disk| Ram::clone(disk)).collect(), model.clone()))
}

#[test]
fn random_workloads_with_snapshots_survive_on_a_fork() {
    let mut judge = Judge::new(3);
    for (disks, model) in chains().iter().cycle().take(rounds(2, 100)) {
        let run = Run::start(disks, model);
        let run = wander_among_snapshots(run, &mut judge.rng, rounds(5, 30), 8);
        assert!(run.history.tape.lock().iter().all(|(disk, _)| *disk == 0), "a base was changed");
        judge.assert_safe(&run.history);
    }
}

#[test]
fn a_failing_call_on_a_fork_or_its_base_loses_nothing() {
    let (mut judge, options) = (Judge::new(1), Options { cache: None, ..quiet() });
    for start in chains().iter().cycle().take(rounds(1, 20)) {
        assert!(fail_each(start, Call::Read, libc::EIO, &quiet(), &mut judge).1 > 0);
        for call in [Call::Read, Call::Write, Call::Resize].into_iter().take(rounds(0, 3)) {
            assert!(fail_each(start, call, libc::EIO, &options, &mut judge).1 > 0);
        }
    }
}

#[test]
fn a_cut_while_forking_leaves_no_filesystem_or_a_whole_one() {
    let (mut rng, base) = (rng(), Arc::new(small_tree().0.remove(0)));
    let listing = observe(&open(Arc::new(Ram::clone(&base)))).unwrap();
    let (blank, tape) = ([Ram::new(FIXED_BLOCKS)], Tape::default());
    fork_onto(std::slice::from_ref(&base), Recorder::new(&blank[0], 0, &tape)).unwrap();
    let tape = tape.lock();
    let is_harmless = |problem: &Problem| matches!(problem, Problem::BadCopy { block, .. } if *block == both_copies(HEADER)[1].0);
    let visit = |moment: &Moment| {
        for choice in 0..rounds(8, 200) {
            let disk = stacked(&[Arc::new(moment.cut(choice, &mut rng).remove(0)), base.clone()]);
            match check(disk.clone(), &CheckOptions::default(), |_| {}) {
                Ok(report) => {
                    assert!(report.findings.iter().all(|it| is_harmless(&it.problem)), "{report}");
                    assert_eq!(observe(&open(disk)).unwrap(), listing);
                }
                Err(error) if moment.time < tape.len() => {
                    assert!(error.to_string().contains("not a stratafs image"), "{error}")
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    };
    Moment::each(&blank, &tape, visit).unwrap();
}

#[test]
fn no_cut_leaves_a_hold_that_a_header_does_not_announce() {
    let (mut rng, (disks, _), tape) = (rng(), small_tree(), Tape::default());
    open(Recorder::new(&disks[0], 0, &tape)).hold(None).unwrap();
    let tape = tape.lock();
    let visit = |moment: &Moment| {
        for choice in 0..rounds(12, 200) {
            let disk = Arc::new(moment.cut(choice, &mut rng).remove(0));
            assert_clean(disk.clone());
            let announces = |at| {
                let header = Header::decode(&disk.read(DISK, at..at + 1).unwrap()[0]).unwrap();
                header.features.safe_to_read == Features::HOLDS
            };
            let is_announced = both_copies(HEADER).iter().all(|addr| announces(addr.0));
            let is_held = open(disk).snapshots().iter().any(|one| one.is_held);
            assert!(if is_held { is_announced } else { moment.time < tape.len() });
        }
        Ok::<(), ()>(())
    };
    Moment::each(&disks, &tape, visit).unwrap();
}
