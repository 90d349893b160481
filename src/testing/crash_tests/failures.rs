//! Each read, write and flush of a workload fails in turn.

use super::history::Run;
use super::judge::Judge;
use super::power_cuts::{small_tree, wander};
use crate::fs::ROOT;
use crate::fs::tests::model::{self, Model};
use crate::fs::tests::quiet;
use crate::layers::ram::Ram;
use crate::testing::instruments::{Call, When};
use crate::testing::rounds;
use crate::volume::stack::Options;

/// Runs one workload again and again, with the next `call` failing each time. Returns how many of
/// the runs showed the caller an error, and how many there were.
pub(super) fn fail_each(
    (disks, model): &(Vec<Ram>, Model),
    call: Call,
    errno: i32,
    options: &Options,
    judge: &mut Judge,
) -> (u64, u64) {
    let workload = judge.rng.fork();
    let mut noticed = 0;
    for n in 1.. {
        let mut run = Run::start_with(disks, model, options);
        let before = run.faults.calls(call);
        run.faults.fail(call, When::Nth(n), errno);
        let mut failures = wander(&mut run, &mut workload.clone(), 30, |step| step);
        failures += usize::from(run.commit().is_err());
        if run.faults.calls(call) - before < n {
            return (noticed, n - 1);
        }
        noticed += u64::from(failures > 0);

        run.faults.heal();
        assert_eq!(model::listing(&run.fs, ROOT).unwrap(), run.model.listing(), "{call:?} {n}");
        let is_final = matches!((call, errno), (Call::Flush, libc::EIO));
        assert_eq!(run.close().is_err(), is_final, "{call:?} {n}");
        judge.assert_safe(&run.history);
    }
    unreachable!()
}

#[test]
fn a_failing_call_loses_nothing_and_no_sync_lies() {
    let (mut judge, start) = (Judge::new(1), small_tree());
    for _ in 0..rounds(1, 20) {
        for options in [Options { cache: None, ..quiet() }, quiet()] {
            let (noticed, runs) = fail_each(&start, Call::Flush, libc::EIO, &options, &mut judge);
            assert!(runs > 0 && noticed == runs);
            // A second copy, a second try or a commit can make up for these.
            for (call, errno) in
                [(Call::Read, libc::EIO), (Call::Write, libc::EIO), (Call::Flush, libc::ENOSPC)]
            {
                assert!(fail_each(&start, call, errno, &options, &mut judge).1 > 0);
            }
        }
    }
}
