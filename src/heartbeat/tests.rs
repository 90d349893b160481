use std::sync::Barrier;

use super::*;
use crate::format::layout::ROOTS;
use crate::instruments::{Call, Faults, When};
use crate::ram::Ram;
use crate::store::conformance::{self, Subject, stamped};

/// For watchers of a claim that is known to stand still.
const QUICK: Duration = Duration::from_millis(10);
/// For a holder that does not beat, and whose lease does not end, within a test.
const NEVER: Duration = Duration::from_secs(3600);

fn volume() -> Store {
    let disk = Arc::new(Ram::new(64));
    disk.write(DISK, 0, &[Block::padded(header::MAGIC)]).unwrap();
    disk
}

fn claim(disk: &Store, beat: Duration) -> Result<Arc<Heartbeat>> {
    guard_at_pace(disk, "disk", Access::Write, true, beat).map(Option::unwrap)
}

fn contents(disk: &Store) -> Vec<Block> {
    disk.read(DISK, 0..64).unwrap()
}

fn beat_of_another(stage: Stage) -> [Block; 1] {
    [Beat { writer: 7, count: 1, process: 42, stage, host: b"far\naway".into() }.encode()]
}

fn dead_writers_volume() -> Store {
    let disk = volume();
    for addr in OWN_BLOCKS {
        disk.write(DISK, addr, &beat_of_another(Stage::Holding)).unwrap();
    }
    disk
}

#[test]
fn the_layer_conforms() {
    conformance::check(Subject::ClaimedDisk, || {
        claim(&(Arc::new(Ram::new(conformance::SIZE)) as Store), BEAT).unwrap()
    });
}

#[test]
fn a_clean_end_leaves_the_disk_as_it_was() {
    let disk = volume();
    let before = contents(&disk);
    let layer = claim(&disk, NEVER).unwrap();
    assert!(Beat::is_in(&contents(&disk)[2]));
    layer.release().unwrap();
    assert_eq!(contents(&disk), before);
    assert!(layer.write(DISK, 40, &stamped(40..41, 1)).is_err());
    drop(claim(&disk, NEVER).unwrap());
    assert_eq!(contents(&disk), before);
}

#[test]
fn a_disk_with_no_volume_is_claimed_at_its_first_change() {
    let disk: Store = Arc::new(Ram::new(64));
    disk.write(DISK, 0, &stamped(0..64, 1)).unwrap();
    let layer = claim(&disk, NEVER).unwrap();
    layer.sync(DISK).unwrap();
    assert_eq!(contents(&disk), stamped(0..64, 1));

    layer.discard(DISK, 0..64).unwrap();
    layer.write(DISK, 0, &stamped(0..64, 2)).unwrap();
    assert!(OWN_BLOCKS.iter().all(|&own| Beat::is_in(&contents(&disk)[own as usize])));
    drop(layer);
    assert_eq!(contents(&disk), stamped(0..64, 2));
}

#[test]
fn a_volume_that_appeared_after_the_opening_is_not_overwritten() {
    let disk: Store = Arc::new(Ram::new(64));
    let late = claim(&disk, NEVER).unwrap();
    claim(&disk, NEVER).unwrap().write(DISK, 0, &[Block::padded(header::MAGIC)]).unwrap();
    assert!(late.write(DISK, 0, &stamped(0..1, 1)).is_err());
    assert_eq!(contents(&disk), contents(&volume()));
}

#[test]
fn a_commit_after_the_opening_is_not_overwritten_though_the_first_header_is_destroyed() {
    let (disk, root): (Store, _) = (Arc::new(Ram::new(64)), ROOTS[0].0);
    let late = claim(&disk, NEVER).unwrap();
    claim(&disk, NEVER).unwrap().write(DISK, root, &stamped(root..root + 1, 1)).unwrap();
    let committed = contents(&disk);
    assert!(late.write(DISK, root, &stamped(root..root + 1, 2)).is_err());
    assert_eq!(contents(&disk), committed);
}

#[test]
fn a_dead_writers_claim_runs_out_for_everybody() {
    let disk = dead_writers_volume();
    guard_at_pace(&disk, "disk", Access::Read, true, QUICK).unwrap();
    assert_eq!(contents(&disk), contents(&dead_writers_volume()));
    assert!(guard_at_pace(&disk, "disk", Access::Write, false, QUICK).unwrap().is_none());
    assert_eq!(contents(&disk), contents(&volume()));
    claim(&dead_writers_volume(), QUICK).unwrap().write(DISK, 40, &stamped(40..41, 1)).unwrap();
}

#[test]
fn a_damaged_heartbeat_runs_out_too() {
    let disk = volume();
    let [mut damaged] = beat_of_another(Stage::Holding);
    damaged.make_mut()[100] ^= 1;
    disk.write(DISK, CLAIM.0, &[damaged]).unwrap();
    claim(&disk, QUICK).unwrap();
    assert_eq!(contents(&disk), contents(&volume()));
}

#[test]
fn of_writers_that_race_one_wins_and_the_others_hear_its_name() {
    let (disk, start) = (volume(), Barrier::new(4));
    let results: Vec<_> = thread::scope(|scope| {
        let race = || {
            start.wait();
            claim(&disk, BEAT)
        };
        [(); 4].map(|()| scope.spawn(race)).into_iter().map(|racer| racer.join().unwrap()).collect()
    });
    let refusals: Vec<_> = results.iter().filter_map(|result| result.as_ref().err()).collect();
    assert_eq!(refusals.len(), 3);
    let holder = format!("in use by process {} on host ", std::process::id());
    assert!(refusals.iter().all(|error| error.to_string().contains(&holder)), "{refusals:?}");
}

#[test]
fn a_claimer_that_stalls_at_any_step_does_not_win_beside_another() {
    let steps = [(Call::Write, 1), (Call::Read, 3), (Call::Write, 2)];
    let stall_at = |(call, nth)| {
        let disk = volume();
        let stalling = Faults::new(disk.clone());
        stalling.hold(call, When::Nth(nth));
        let slow_disk: Store = stalling.clone();
        let slow = thread::spawn(move || claim(&slow_disk, BEAT));
        stalling.wait_until_held(call);
        let fast = claim(&disk, BEAT).unwrap();
        stalling.resume();
        assert!(slow.join().unwrap().is_err(), "step {nth}");
        fast.write(DISK, 40, &stamped(40..41, 1)).unwrap();
    };
    thread::scope(|scope| steps.map(|step| scope.spawn(move || stall_at(step))).map(drop));
}

#[test]
fn a_writer_that_was_cut_off_past_its_claim_writes_nothing_more() {
    for (call, is_freed) in [(Call::Read, false), (Call::Read, true), (Call::Write, false)] {
        let disk = volume();
        let link = Faults::new(disk.clone());
        let old = claim(&(link.clone() as Store), QUICK).unwrap();
        link.hold(call, When::Always);
        link.wait_until_held(call);
        let new = claim(&disk, QUICK).unwrap();
        if is_freed {
            new.release().unwrap();
        }
        link.resume();
        assert!(matches!(old.write(DISK, 40, &stamped(40..41, 1)), Err(Error::Flush { .. })));
        let writes = link.calls(Call::Write);
        assert!(old.discard(DISK, 0..64).is_err() && old.sync(DISK).is_err());
        assert!(old.read(DISK, 0..1).is_err() && old.release().is_err());
        drop(old);
        assert_eq!(link.calls(Call::Write), writes);
        assert!(contents(&disk)[40].is_zeros());
    }
}

#[test]
fn a_writer_that_was_cut_off_goes_on_if_nobody_came() {
    let link = Faults::new(volume());
    let layer = claim(&(link.clone() as Store), QUICK).unwrap();
    link.fail(Call::Read, When::Always, libc::EIO);
    while layer.write(DISK, 40, &stamped(40..41, 1)).is_ok() {}
    link.heal();
    layer.write(DISK, 40, &stamped(40..41, 2)).unwrap();
}

#[test]
fn within_its_lease_a_holder_overrules_only_one_who_asks() {
    for (stage, is_kept) in [(Stage::Asking, true), (Stage::Holding, false)] {
        let disk = volume();
        let layer = claim(&disk, NEVER).unwrap();
        OWN_BLOCKS.iter().for_each(|&own| disk.write(DISK, own, &beat_of_another(stage)).unwrap());
        layer.shared.renew(&mut layer.shared.claimant.lock()).unwrap();
        assert_eq!(contents(&disk)[2..3] != beat_of_another(stage), is_kept);
        let refusal = layer.sync(DISK).err().map(|error| error.to_string());
        assert_eq!(refusal.is_none(), is_kept);
        assert!(refusal.is_none_or(|said| said.contains("process 42 on host far\\naway")));
    }
}

#[test]
fn a_holder_that_is_finishing_is_waited_for() {
    let disk = volume();
    let first = claim(&disk, BEAT).unwrap();
    first.finishing();
    thread::scope(|scope| {
        let second = scope.spawn(|| claim(&disk, BEAT).map(drop));
        while Beat::decode(&contents(&disk)[2]).unwrap().count < 6 {
            thread::sleep(QUICK);
        }
        first.release().unwrap();
        second.join().unwrap().unwrap();
    });
}
