//! The power is cut at every step of freeing a large file.

use std::sync::Arc;

use super::history::recording;
use crate::fs::tests::freeing::{STRIDE, scattered};
use crate::fs::tests::{assert_clean, formatted, new_file, open, quiet, resolve};
use crate::fs::{Allocate, Fs, ROOT, SetAttr};
use crate::layers::ram::Ram;
use crate::testing::instruments::{Moment, Tape};
use crate::testing::{rng, rounds};
use crate::volume::stack;

const NODES: u64 = 420;

/// The numbered blocks that a file made by `scattered` still has.
fn blocks_left(fs: &Fs, path: &str) -> Option<u64> {
    let (ino, mut bytes) = (resolve(fs, path).ok()?, Vec::new());
    let is_left = |n: &u64| {
        fs.read(ino, n * STRIDE, 8, &mut bytes).unwrap();
        bytes == n.to_le_bytes()
    };
    Some((1..NODES).filter(is_left).count() as u64 + 1)
}

/// Deletes all that these workloads make, and returns the free blocks.
pub(super) fn free_when_emptied(fs: &Fs, names: &[&str]) -> u64 {
    fs.snapshots().iter().for_each(|one| fs.delete_snapshot(&one.name).unwrap());
    names.iter().for_each(|name| _ = fs.unlink(ROOT, name.as_bytes()));
    fs.commit().unwrap();
    fs.usage().unwrap().free_blocks
}

#[test]
fn every_step_of_freeing_survives_and_loses_no_space() {
    let mut rng = rng();
    for has_snapshot in [false, true] {
        let ram = formatted(16);
        let fs = open(ram.clone());
        new_file(&fs, "bystander", &[1; 9000]);
        let empty = free_when_emptied(&fs, &[]);
        let ino = scattered(&fs, "large", NODES);
        if has_snapshot {
            fs.create_snapshot(b"s").unwrap();
            (0..NODES).step_by(5).for_each(|n| _ = fs.write(ino, n * STRIDE + 8, b"x").unwrap());
        }
        let how = Allocate::Preallocate { keep_size: true };
        fs.fallocate(ino, 200 * STRIDE + 4096, 40_000, how).unwrap();
        fs.close().unwrap();

        let (disks, tape) = ([Ram::clone(&ram)], Tape::default());
        let fs = stack::open(recording(&disks, &tape).unwrap(), &quiet()).unwrap();
        fs.stop_reaper();
        fs.setattr(ino, &SetAttr { size: Some(280 * STRIDE), ..SetAttr::default() }).unwrap();
        fs.commit().unwrap();
        fs.unlink(ROOT, b"large").unwrap();
        fs.commit().unwrap();
        let slices = std::iter::from_fn(|| fs.free_slice().then(|| fs.commit().unwrap())).count();
        assert_eq!(slices, if has_snapshot { 4 } else { 3 });
        assert_eq!(free_when_emptied(&fs, &[]), empty);

        let judge = |moment: &Moment| {
            for choice in rounds(1, 0)..rounds(3, 20) {
                let disk = Arc::new(moment.cut(choice, &mut rng).remove(0));
                assert_clean(disk.clone());
                let fs = open(disk.clone());
                assert!(matches!(blocks_left(&fs, "large"), Some(NODES | 280) | None));
                assert!(matches!(blocks_left(&fs, ".snapshots/s/large"), Some(NODES) | None));
                assert_eq!(free_when_emptied(&fs, &["large"]), empty, "at {}", moment.time);
                assert_clean(disk);
            }
            Ok::<(), ()>(())
        };
        Moment::each(&disks, &tape.lock(), judge).unwrap();
    }
}
