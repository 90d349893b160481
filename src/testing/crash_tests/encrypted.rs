//! Power cuts and failing calls on an encrypted volume, and while its passphrase is changed.

use std::sync::Arc;

use super::failures::fail_each;
use super::history::Run;
use super::judge::Judge;
use super::power_cuts::{small_tree, wander_among_snapshots};
use crate::format::frames::Compression;
use crate::format::keys::{KeyRecord, MAX_SLOTS};
use crate::format::layout::{FIXED_BLOCKS, KEY_RECORD, both_copies};
use crate::fs::tests::model::Model;
use crate::fs::tests::quiet;
use crate::layers::crypt;
use crate::layers::ram::Ram;
use crate::store::{Block, BlockStore, DISK, Store};
use crate::testing::compact::{ZSTD, compact_onto};
use crate::testing::encrypted::{CHEAP, MASTER, keys_by, new_keys, passphrase};
use crate::testing::instruments::{Call, Moment, Recorder, Tape};
use crate::testing::{rng, rounds};
use crate::tools::passphrase::write_key_record;
use crate::volume::device::read_key_record;

fn encrypted_tree(compression: Option<Compression>) -> (Vec<Ram>, Model) {
    let ((disks, model), ram) = (small_tree(), Arc::new(Ram::new(FIXED_BLOCKS)));
    compact_onto(&disks[0], crypt::over(ram.clone(), Some(new_keys())), compression).unwrap();
    (vec![Ram::clone(&ram)], model)
}

#[test]
fn random_workloads_with_snapshots_survive_encrypted() {
    let mut judge = Judge::new(rounds(3, 12));
    for compression in [None, Some(ZSTD)].into_iter().cycle().take(rounds(2, 100)) {
        let (disks, model) = encrypted_tree(compression);
        let run = Run::start(&disks, &model);
        assert!(run.faults.keys().is_some());
        let run = wander_among_snapshots(run, &mut judge.rng, rounds(2, 30), 8);
        judge.assert_safe(&run.history);
    }
    for call in [Call::Flush, Call::Read, Call::Write].into_iter().take(rounds(0, 3)) {
        assert!(fail_each(&encrypted_tree(None), call, libc::EIO, &quiet(), &mut judge).1 > 0);
    }
}

#[test]
fn a_cut_in_a_change_of_passphrase_leaves_the_old_or_the_new() {
    let (mut rng, keys) = (rng(), new_keys());
    // The last slot lies past the first sector, so a write of it can tear.
    let record_for = |last| {
        let texts = std::iter::repeat_n("other", MAX_SLOTS - 1).chain([last]);
        let slots = texts.map(|text| passphrase(text).wrap(&MASTER, CHEAP).unwrap()).collect();
        keys.record_with(slots)
    };
    let [old, new, stale] = ["old", "new", "stale"].map(|last| record_for(last).encode());
    let bad = Block::padded(b"rot");
    for copies in [[&old, &old], [&bad, &old], [&old, &bad], [&old, &stale]] {
        let (disks, tape) = ([Ram::new(FIXED_BLOCKS)], Tape::default());
        for (addr, block) in both_copies(KEY_RECORD).into_iter().zip(copies) {
            disks[0].write(DISK, addr.0, std::slice::from_ref(block)).unwrap();
        }
        let store: Store = Recorder::new(&disks[0], 0, &tape);
        let (in_use, _) = read_key_record(&store).unwrap();
        write_key_record(&store, in_use, &KeyRecord::decode(&new).unwrap()).unwrap();
        for addr in both_copies(KEY_RECORD) {
            assert_eq!(store.read(DISK, addr.0..addr.0 + 1).unwrap()[0], new);
        }
        let tape = tape.lock();
        let visit = |moment: &Moment| {
            for choice in 0..rounds(40, 5000) {
                let disk = moment.cut(choice, &mut rng).remove(0);
                let [old, new] = ["old", "new"].map(|text| keys_by(text, disk.clone()));
                assert!(new.is_some() || moment.time < tape.len(), "it was not durable at the end");
                assert_eq!(old.xor(new).as_ref(), Some(&keys), "after event {}", moment.time);
            }
            Ok::<(), ()>(())
        };
        Moment::each(&disks, &tape, visit).unwrap();
    }
}
