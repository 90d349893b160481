//! Each block of a fork and of its base is damaged in turn. Repair mends the fork, and only that.

use std::sync::Arc;

use super::sample::{Fact, Facts, sample};
use super::{repair, run};
use crate::format::layout::{BASE_RECORD, both_copies};
use crate::format::pointer::Pointer;
use crate::fs::tests::model::noise;
use crate::fs::tests::{assert_clean, new_file, open, resolve, root_of};
use crate::layers::ram::Ram;
use crate::layers::tree::walk;
use crate::store::{BlockStore, DISK, Store};
use crate::testing::fork::{changes_of_bases, forked, joined, stacked};
use crate::testing::instruments::{Call, Faults, When};
use crate::testing::{rng, rounds};
use crate::tools::check::{CheckOptions, check};
use crate::volume::stack::disk_of;

/// A fork of the sample, with a snapshot and with changes on both sides of that.
fn sample_fork() -> Vec<Arc<Ram>> {
    let chain = forked(&[sample().0]);
    let fs = open(stacked(&chain));
    fs.write(resolve(&fs, "plain").unwrap(), 5000, b"changed").unwrap();
    fs.create_snapshot(b"saved").unwrap();
    new_file(&fs, "own", &noise(9000, 9));
    fs.close().unwrap();
    chain
}

fn copy(chain: &[Arc<Ram>]) -> Vec<Arc<Ram>> {
    chain.iter().map(|disk| Arc::new(Ram::clone(disk))).collect()
}

fn flip(disk: &Ram, at: u64) {
    let mut blocks = disk.read(DISK, at..at + 1).unwrap();
    blocks[0].make_mut()[100] ^= 1;
    disk.write(DISK, at, &blocks).unwrap();
}

/// Each block of the live files: its place in the chain, its number, and whether it has a copy.
fn blocks(chain: &[Arc<Ram>]) -> Vec<(usize, u64, bool)> {
    let (root, mut found) = (root_of(&chain[0]), Vec::new());
    let disk = disk_of(stacked(chain), &root);
    walk::walk_table(&root.table, |_, _, pointer| {
        let stored = pointer.unwrap().stored()?;
        for addr in stored.addrs() {
            found.push((usize::from(!disk.is_own(addr)), addr.block(), stored.copy.is_some()));
        }
        Some(disk.read(&Pointer::Stored(stored)).unwrap())
    });
    found
}

#[test]
fn damage_to_a_fork_or_its_base_costs_one_file_at_most() {
    let sound = sample_fork();
    let (truth, mut all) = (Facts::of(stacked(&sound)), blocks(&sound));
    assert!(all.iter().any(|it| it.0 == 0) && all.iter().any(|it| it.0 == 1));
    rng().shuffle(&mut all);
    for (which, at, has_copy) in all.into_iter().take(rounds(60, usize::MAX)) {
        println!("block {at} of disk {which}");
        let chain = copy(&sound);
        flip(&chain[which], at);
        let (disk, changes) = (stacked(&chain), changes_of_bases(&chain));
        let before = Facts::of(disk.clone());
        assert!(
            before.facts.iter().all(|(fact, value)| truth.facts[fact] == *value),
            "wrong bytes"
        );
        assert!(before.failed.len() <= usize::from(!has_copy), "{:?}", before.failed);

        let outcome = run(disk.clone());
        assert!(outcome.is_clean() && !outcome.was_clean(), "{outcome}");
        let after = Facts::of(disk.clone());
        assert!(after.failed.is_empty());
        for (key, value) in &before.facts {
            // A link without its target goes, with its name.
            let is_victims_name = matches!(key.1, Fact::Entry(_))
                && before.failed.iter().any(|it| *value == it.0.to_le_bytes());
            assert!(after.facts.get(key) == Some(value) || is_victims_name, "{key:?}: {outcome}");
        }
        let fs = open(disk.clone());
        fs.delete_snapshot(b"saved").and(fs.close()).unwrap();
        assert_clean(disk);
        assert_eq!(changes_of_bases(&chain), changes);
    }
}

#[test]
fn a_base_that_is_away_is_not_taken_for_damage() {
    let chain = sample_fork();
    let truth = Facts::of(stacked(&chain));
    for errno in [libc::EIO, libc::ESTALE] {
        let base = Faults::new(chain[1].clone());
        base.fail(Call::Read, When::Always, errno);
        let disk = joined([chain[0].clone() as Store, base].into_iter());
        assert!(repair(disk, &CheckOptions::default(), |_| {}).is_err());
        assert!(Facts::of(stacked(&chain)) == truth);
    }
}

#[test]
fn a_bad_copy_of_the_base_record_is_reported_and_written_again() {
    let sound = sample_fork();
    for at in both_copies(BASE_RECORD).map(|addr| addr.0) {
        let chain = copy(&sound);
        flip(&chain[0], at);
        let report = check(stacked(&chain), &CheckOptions::default(), |_| {}).unwrap();
        assert!(report.to_string().contains("the record of its base"), "{report}");
        assert!(run(stacked(&chain)).is_clean());
        let [now, then] = [&chain, &sound].map(|it| it[0].read(DISK, at..at + 1).unwrap());
        assert_eq!(now, then);
    }
}

#[test]
fn a_held_snapshot_is_repaired_only_by_force() {
    let base = sample().0;
    let fs = open(base.clone());
    fs.hold(None).and(fs.close()).unwrap();
    let chain = forked(std::slice::from_ref(&base));
    let truth = Facts::of(stacked(&chain));
    let (_, at, _) = blocks(&chain).into_iter().rfind(|it| it.2).unwrap();
    flip(&base, at);
    let commit = root_of(&base).commit;
    let refusal = repair(base.clone(), &CheckOptions::default(), |_| {}).err().unwrap().to_string();
    assert!(refusal.contains("is held as the base of a fork"), "{refusal}");
    assert!(root_of(&base).commit == commit && Facts::of(stacked(&chain)) == truth);
    let force = CheckOptions { force: true, ..Default::default() };
    assert!(repair(base, &force, |_| {}).unwrap().is_clean());
}
