//! Repair of real volumes. The checker's tests also repair each image that they forge.

mod cases;
mod faults;
mod forks;
mod frames;
mod misreads;
mod sample;
mod snapshots;
mod spare;
mod sweep;

use std::sync::Arc;

use super::{Outcome, repair};
use crate::fs::tests::{assert_clean, open};
use crate::layers::ram::Ram;
use crate::store::Store;
use crate::testing::encrypted::unlocked;
use crate::tools::check::CheckOptions;
use crate::tools::check::finding::Subject;

fn run(disk: Store) -> Outcome {
    repair(disk, &CheckOptions::default(), |_| {}).unwrap()
}

/// Repairs a volume, and asserts that it is then clean, needs no second repair and can be written.
pub(crate) fn repaired(ram: &Arc<Ram>) -> Outcome {
    let outcome = run(unlocked(ram.clone()));
    assert!(outcome.is_clean(), "{outcome}");
    let rounds = outcome.changes.iter().filter(|it| it.subject == Subject::FreeSpace);
    assert!(rounds.count() <= 1, "one whole round was not enough: {outcome}");
    assert!(run(unlocked(ram.clone())).was_clean());
    let copy = unlocked(Arc::new(Ram::clone(ram)));
    let fs = open(copy.clone());
    assert!(!fs.is_read_only());
    fs.close().unwrap();
    assert_clean(copy);
    outcome
}
