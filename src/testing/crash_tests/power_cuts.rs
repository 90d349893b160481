//! The workloads whose power is cut.

use std::sync::Arc;

use parking_lot::Mutex;

use super::history::{History, Run, recording};
use super::judge::Judge;
use crate::format::layout::ROOTS;
use crate::fs::tests::model::{Model, Step, noise};
use crate::fs::tests::{formatted, new_file, open, quiet};
use crate::fs::{Allocate, Kind, ROOT, Rename};
use crate::layers::ram::Ram;
use crate::store::{Block, checksum};
use crate::testing::instruments::{Event, Tape};
use crate::testing::rounds;
use crate::volume::stack::{self, Options};

pub(super) fn write(path: &str, offset: u64, length: usize) -> Step {
    Step::Write { path: path.into(), offset, length, seed: offset + length as u64 }
}

/// A volume on which `steps` have been taken.
pub(super) fn prepared(steps: &[Step]) -> (Vec<Ram>, Model) {
    let (ram, mut model) = (formatted(16), Model::default());
    let fs = open(ram.clone());
    for step in steps {
        step.run(&fs, ROOT).unwrap();
        model.apply(step).unwrap();
    }
    fs.close().unwrap();
    (vec![Ram::clone(&ram)], model)
}

pub(super) fn small_tree() -> (Vec<Ram>, Model) {
    prepared(&[
        Step::Create("a".into(), Kind::File),
        write("a", 0, 9000),
        Step::Create("d".into(), Kind::Directory),
        Step::Create("d/c".into(), Kind::File),
        write("d/c", 0, 20),
    ])
}

/// Takes `steps` in each round, and then makes, deletes or returns to a snapshot, or grows the volume.
pub(super) fn wander_among_snapshots(
    mut run: Run,
    rng: &mut fastrand::Rng,
    rounds: usize,
    steps: usize,
) -> Run {
    for round in 0..rounds {
        assert_eq!(wander(&mut run, rng, steps, |step| step), 0);
        match (rng.u8(..7), rng.choice(0..run.saved.len())) {
            (0 | 1, Some(position)) => run.delete_snapshot(position),
            (2, Some(position)) => run = run.roll_back(position),
            (3, _) => run.grow(rng.u64(1..64) << rng.u8(20..40)),
            _ => run.create_snapshot(round.to_string()),
        }
    }
    run
}

/// Takes random steps, with syncs between them. Returns how many calls failed with `EIO`.
pub(super) fn wander(
    run: &mut Run,
    rng: &mut fastrand::Rng,
    steps: usize,
    fit: impl Fn(Step) -> Step,
) -> usize {
    let mut failures = 0;
    for _ in 0..steps {
        let step = fit(Step::random(rng, &run.model, 150_000));
        let stepped = run.step(&step);
        let synced = match (rng.u8(..20), &step) {
            (0, _) => run.commit(),
            (..10, Step::Write { path, .. }) => run.fsync(path, rng.bool()),
            (1 | 2, _) => match rng.choice(run.model.paths.keys().cloned().collect::<Vec<_>>()) {
                Some(path) => run.fsync(&path, rng.bool()),
                None => Ok(()),
            },
            _ => Ok(()),
        };
        failures += [stepped, synced]
            .iter()
            .filter(|result| matches!(result, Err(error) if error.errno() == libc::EIO))
            .count();
    }
    failures
}

fn short_steps() -> Vec<Step> {
    let rename = |old: &str, new: &str, how| Step::Rename(old.into(), new.into(), how);
    vec![
        Step::Create("b".into(), Kind::File),
        write("a", 4000, 600),
        write("a", 9000, 5000),
        write("b", 0, 100),
        write("d/c", 10, 300),
        Step::Truncate("a".into(), 100),
        Step::Fallocate {
            path: "a".into(),
            offset: 4096,
            length: 12_000,
            how: Allocate::Zero { keep_size: false },
        },
        Step::Link("a".into(), "b".into()),
        Step::Unlink("a".into()),
        Step::Chmod("a".into(), 0o600),
        rename("a", "b", Rename::Replace),
        rename("d/c", "a", Rename::Replace),
        rename("a", "d", Rename::Exchange),
    ]
}

#[test]
fn every_workload_of_up_to_three_steps_survives() {
    let mut judge = Judge::new(rounds(3, 12));
    let (disks, model) = small_tree();
    let mut workloads = vec![(Vec::new(), model.clone())];
    for _ in 0..3 {
        workloads = workloads
            .iter()
            .flat_map(|(steps, model)| {
                short_steps().into_iter().filter_map(move |step| {
                    let mut model = model.clone();
                    model.apply(&step).ok().map(|()| ([&steps[..], &[step]].concat(), model))
                })
            })
            .collect();
        for (steps, after) in &workloads {
            let files = after
                .paths
                .keys()
                .filter(|path| after.nodes[after.paths[*path]].kind == Kind::File);
            let mut syncs: Vec<_> = files
                .flat_map(|path| [Some((path, false)), Some((path, true))])
                .chain([None])
                .collect();
            // Only the long run tries every sync after each workload of three steps.
            judge.rng.shuffle(&mut syncs);
            syncs.truncate(if steps.len() < 3 { usize::MAX } else { rounds(1, usize::MAX) });
            for sync in syncs {
                let mut run = Run::start(&disks, &model);
                steps.iter().for_each(|step| run.step(step).unwrap());
                match sync {
                    Some((path, data_only)) => run.fsync(path, data_only).unwrap(),
                    None => run.commit().unwrap(),
                }
                judge.assert_safe(&run.history);
            }
        }
    }
}

#[test]
fn long_random_workloads_survive() {
    let mut judge = Judge::new(5);
    let (disks, model) = small_tree();
    for _ in 0..rounds(3, 300) {
        let mut run = Run::start(&disks, &model);
        assert_eq!(wander(&mut run, &mut judge.rng, 250, |step| step), 0);
        run.close().unwrap();
        judge.assert_safe(&run.history);
    }
}

#[test]
fn snapshots_their_deletion_rollback_and_growth_survive() {
    let mut judge = Judge::new(4);
    let (disks, model) = small_tree();
    for _ in 0..rounds(2, 100) {
        let run = Run::start(&disks, &model);
        let run = wander_among_snapshots(run, &mut judge.rng, 30, 5);
        judge.assert_safe(&run.history);
    }
}

#[test]
fn a_log_that_fills_and_starts_again_survives() {
    let mut judge = Judge::new(rounds(4, 40));
    let (disks, model) = small_tree();
    let mut run = Run::start(&disks, &model);
    for _ in 0..150 {
        let path = judge.rng.choice(["a", "d/c"]).unwrap();
        run.step(&write(path, judge.rng.u64(..30_000), judge.rng.usize(1..9000))).unwrap();
        run.fsync(path, judge.rng.bool()).unwrap();
    }
    let counts = run.fs.stats().tree;
    assert!(counts.commits > 3 && counts.logged_syncs > 100, "{counts:?}");
    judge.assert_safe(&run.history);
}

#[test]
fn a_nearly_full_image_that_reuses_its_blocks_survives() {
    let mut judge = Judge::new(3);
    // Reserved blocks fill the volume, and cost no time to check.
    let reserve = Allocate::Preallocate { keep_size: true };
    let ballast =
        Step::Fallocate { path: "ballast".into(), offset: 0, length: 3195 << 12, how: reserve };
    let (disks, model) = prepared(&[Step::Create("ballast".into(), Kind::File), ballast]);
    // Near the limit a longer change is made in parts, which the model does not know.
    let fit = |step| match step {
        _ if format!("{step:?}").contains("ballast") => Step::Create("a".into(), Kind::File),
        Step::Write { path, offset, .. }
        | Step::Fallocate { path, offset, .. }
        | Step::Copy { to: path, to_offset: offset, .. } => write(&path, offset & !4095, 4096),
        step => step,
    };
    for _ in 0..rounds(1, 30) {
        let mut run = Run::start(&disks, &model);
        assert_eq!(wander(&mut run, &mut judge.rng, 900, fit), 0);
        assert!(
            run.history.steps.iter().any(|step| step.contains("Refused(28)")),
            "it never was full"
        );
        judge.assert_safe(&run.history);
    }
}

#[test]
fn blocks_that_are_freed_and_written_again_survive() {
    let mut judge = Judge::new(rounds(3, 30));
    let (disks, model) = small_tree();
    let mut run = Run::start(&disks, &model);
    // This goes twice round the disk, with no commit but those that a lack of space brings.
    for n in 0..140 {
        run.step(&write("a", n as u64 % 4 * 250_000, 250_000 + n)).unwrap();
        run.step(&Step::Truncate("d/c".into(), n as u64)).unwrap();
    }
    assert!(run.fs.stats().device.bytes_written > 16 << 20);
    judge.assert_safe(&run.history);
}

#[test]
fn concurrent_syncs_survive() {
    const VERSIONS: u64 = 40;
    let mut judge = Judge::new(4);
    let version = |file: u64, number: u64| noise(5000 + 10 * number as usize, file << 32 | number);
    let ram = formatted(16);
    let fs = open(ram.clone());
    let files = [0, 1, 2].map(|file| (file, new_file(&fs, &file.to_string(), &version(file, 0))));
    fs.close().unwrap();
    let disks = [Ram::clone(&ram)];
    for _ in 0..rounds(2, 100) {
        let (tape, acknowledged) = (Tape::default(), Arc::new(Mutex::new(Vec::new())));
        let options = Options {
            commit_interval: std::time::Duration::from_millis(1),
            background: true,
            ..quiet()
        };
        let fs = stack::open(recording(&disks, &tape).unwrap(), &options).unwrap();
        std::thread::scope(|scope| {
            for (file, ino) in files {
                let (fs, tape, acknowledged) = (&fs, &tape, &acknowledged);
                scope.spawn(move || {
                    for number in 1..VERSIONS {
                        fs.write(ino, 0, &version(file, number)).unwrap();
                        // Either of two syncs of one file may be the one that logs it.
                        let sync = || {
                            fs.fsync(ino, number % 2 == 0).unwrap();
                            acknowledged.lock().push((tape.lock().len(), file, number));
                        };
                        std::thread::scope(|scope| {
                            scope.spawn(sync);
                            sync();
                        });
                    }
                });
            }
        });
        drop(fs);
        let acknowledged = acknowledged.lock();
        let verdict = judge.judge(&disks, &tape.lock(), |time, found| {
            files.iter().all(|&(file, _)| {
                let least = acknowledged
                    .iter()
                    .filter(|ack| ack.0 <= time && ack.1 == file)
                    .map(|ack| ack.2)
                    .max();
                (least.unwrap_or(0)..VERSIONS).any(|number| {
                    found[&file.to_string()].checksum == checksum(&version(file, number))
                })
            })
        });
        verdict.unwrap();
    }
}

/// Whether the judge finds a fault once `spoil` has tampered with the tape of a few commits.
/// `spoil` gets the place of each commit's first flush, and of its second.
fn is_caught(spoil: fn(&mut [(usize, Event)], usize, usize)) -> bool {
    let (disks, model) = small_tree();
    let mut run = Run::start(&disks, &model);
    // The cuts are random, so it takes many commits to be sure of meeting a fault.
    for length in 9001..9025 {
        run.step(&write("a", 0, length)).unwrap();
        run.commit().unwrap();
    }
    let History { tape, .. } = &run.history;
    let mut tape = tape.lock().clone();
    let flushes: Vec<usize> =
        (0..tape.len()).filter(|&at| matches!(tape[at].1, Event::Flush)).collect();
    for pair in flushes.windows(2) {
        if matches!(tape[pair[0] + 1].1, Event::Write(addr, _) if ROOTS.iter().any(|root| root.0 == addr))
        {
            spoil(&mut tape, pair[0], pair[1]);
        }
    }
    Judge::new(30).judge(&disks, &tape, |time, found| run.history.allows(time, found)).is_err()
}

#[test]
fn the_judge_catches_a_missing_flush_and_an_early_reuse() {
    const NOTHING: Event = Event::Freed(0..0);
    assert!(!is_caught(|_, _, _| {}));
    assert!(is_caught(|tape, first, _| tape[first].1 = NOTHING));
    assert!(is_caught(|tape, _, second| tape[second].1 = NOTHING));
    // A block that this commit frees is overwritten just before its root is durable.
    assert!(is_caught(|tape, _, second| {
        if let Some((_, Event::Freed(run))) = tape.get(second + 1).cloned() {
            tape[second].1 = Event::Write(run.start, Block::padded(b"reused"));
            tape[second + 1].1 = Event::Flush;
        }
    }));
}
