//! Random operations against the model.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::freeing::{STRIDE, scattered};
use super::model::{self, Model, Step, noise};
use super::*;
use crate::fs::SetAttr;
use crate::layers::cache::{Policy, WriteMode};
use crate::layers::queue::Order;
use crate::layers::slow::Slow;
use crate::testing::{rng, rounds};

/// Takes random steps in both, and checks that they agree on which ones are refused.
pub(super) fn take_steps(
    fs: &Fs,
    model: &mut Model,
    rng: &mut fastrand::Rng,
    steps: usize,
    top: &str,
) {
    for _ in 0..steps {
        let step = Step::random(rng, model, 400_000);
        let (expected, outcome) = (model.apply(&step), step.run(fs, resolve(fs, top).unwrap()));
        assert_eq!(expected.is_ok(), outcome.is_ok(), "{step:?}: {expected:?}, {outcome:?}");
        assert_ne!(outcome.map_err(|error| error.errno()), Err(libc::EIO), "{step:?}");
        if let (0, Step::Write { path, .. }) = (rng.u8(..8), &step)
            && let Ok(ino) = resolve(fs, &format!("{top}/{path}"))
        {
            fs.fsync(ino, rng.bool()).unwrap();
        }
    }
}

#[test]
fn the_filesystem_matches_a_model_across_remounts() {
    let mut rng = rng();
    let ram = formatted(64);
    let mut model = Model::default();
    for _ in 0..rounds(30, 3000) {
        let options = Options { cache_size: 1 << rng.u8(21..26), ..quiet() };
        let fs = stack::open(ram.clone(), &options).unwrap();
        assert_eq!(model::listing(&fs, ROOT).unwrap(), model.listing());
        take_steps(&fs, &mut model, &mut rng, 150, "");
        assert_eq!(model::listing(&fs, ROOT).unwrap(), model.listing());
        fs.close().unwrap();
        assert_clean(ram.clone());
        if model.paths.len() > 40 {
            model.clear(&open(ram.clone()));
        }
    }
}

#[test]
fn threads_match_their_models_on_every_stack_with_a_tiny_cache() {
    let mut rng = rng();
    for cache in [Some(Policy::Clock), Some(Policy::Lru), None] {
        for write_mode in [WriteMode::Back, WriteMode::Through] {
            for queue in [Order::Elevator, Order::Fifo] {
                let commit_interval = Duration::from_millis(20);
                let options = Options {
                    cache,
                    write_mode,
                    queue,
                    // Shallow, so that requests wait and the order matters.
                    queue_depth: rng.usize(1..=2),
                    commit_interval,
                    cache_size: 2 << 20,
                    ..Options::default()
                };
                run_threads(&options, Duration::ZERO, &mut rng);
            }
        }
    }
}

#[test]
fn threads_match_their_models_on_a_slow_disk() {
    let commit_interval = Duration::from_millis(20);
    let options = Options { commit_interval, cache_size: 2 << 20, ..Options::default() };
    run_threads(&options, Duration::from_micros(100), &mut rng());
}

/// Makes, reads, truncates and deletes files of several slices, and snapshots, until `is_done`.
fn churn(fs: &Fs, mut rng: fastrand::Rng, is_done: &AtomicBool) {
    while !is_done.load(Relaxed) {
        let nodes = rng.u64(130..300);
        let ino = scattered(fs, "churn", nodes);
        let is_held = rng.bool();
        if is_held {
            fs.create_snapshot(b"churn").unwrap();
        }
        let kept = rng.u64(..nodes);
        if rng.bool() {
            fs.setattr(ino, &SetAttr { size: Some(kept * STRIDE), ..SetAttr::default() }).unwrap();
        }
        let old = resolve(fs, ".snapshots/churn/churn");
        fs.unlink(ROOT, b"churn").unwrap();
        if is_held {
            let mut bytes = Vec::new();
            fs.read(old.unwrap(), kept * STRIDE, 8, &mut bytes).unwrap();
            assert_eq!(bytes, kept.to_le_bytes());
            fs.delete_snapshot(b"churn").unwrap();
        }
    }
}

/// Reads a file that never changes, in order so that it is read ahead, until `is_done`.
fn reread(fs: &Fs, ino: Ino, expected: &[u8], is_done: &AtomicBool) {
    let mut bytes = Vec::new();
    for (n, part) in expected.chunks(1 << 16).enumerate().cycle() {
        fs.read(ino, (n as u64) << 16, part.len(), &mut bytes).unwrap();
        assert!(bytes == part);
        let usage = fs.usage().unwrap();
        assert!(usage.free_blocks <= usage.blocks);
        if is_done.load(Relaxed) {
            return;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn run_threads(options: &Options, latency: Duration, rng: &mut fastrand::Rng) {
    let ram = formatted(256);
    let disk: Store =
        if latency.is_zero() { ram.clone() } else { Arc::new(Slow::new(ram.clone(), latency)) };
    let fs = &stack::open(disk, options).unwrap();
    let steady = noise(3 << 20, 0);
    let (steady_ino, is_done) = (new_file(fs, "steady", &steady), &AtomicBool::new(false));
    let work = |top: &str, mut rng| {
        let dir =
            fs.create(ROOT, top.as_bytes(), &NewInode::new(Kind::Directory, 0o755)).unwrap().ino;
        let mut model = Model::default();
        for _ in 0..rounds(6, 100) {
            take_steps(fs, &mut model, &mut rng, 50, top);
            assert_eq!(model::listing(fs, dir).unwrap(), model.listing(), "{options:?}");
        }
        (dir, model)
    };
    let models = std::thread::scope(|scope| {
        let churn_rng = rng.fork();
        scope.spawn(move || churn(fs, churn_rng, is_done));
        for _ in 0..2 {
            scope.spawn(|| reread(fs, steady_ino, &steady, is_done));
        }
        let threads = ["w", "x", "y", "z"].map(|top| (top, rng.fork()));
        let threads = threads.map(|(top, rng)| scope.spawn(move || work(top, rng)));
        let models = threads.map(|thread| thread.join());
        is_done.store(true, Relaxed);
        models.map(|model| model.unwrap())
    });
    fs.close().unwrap();
    let fs = after_crash(&ram);
    for (dir, model) in models {
        assert_eq!(model::listing(&fs, dir).unwrap(), model.listing(), "{options:?}");
    }
}
