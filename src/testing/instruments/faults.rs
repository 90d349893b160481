//! A layer that fails chosen calls, or holds them until the test lets them go.
//!
//! A call is held first and failed afterwards. One that fails does not reach the layer below.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::store::{Block, BlockStore, Hint, Ino, Keys, Stats, Store};
use crate::{Error, Result};

/// Turns a test that would hang into one that fails.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Call {
    Read,
    Write,
    /// `sync`, `sync_run` or `release`. Its failure is an [`Error::Flush`], except for `ENOSPC`.
    Flush,
    /// `set_size`.
    Resize,
}

/// Which calls, counting the next one as 1.
#[derive(Clone, Copy, Debug)]
pub(crate) enum When {
    Nth(u64),
    /// That call and the next, which for a read is its second try.
    TwiceFrom(u64),
    Always,
}

#[derive(Default)]
struct FaultPlan {
    calls: u64,
    fail: Range<u64>,
    errno: i32,
    hold: Range<u64>,
    held: usize,
}

impl FaultPlan {
    fn numbers(&self, when: When) -> Range<u64> {
        match when {
            When::Nth(n) => self.calls + n..self.calls + n + 1,
            When::TwiceFrom(n) => self.calls + n..self.calls + n + 2,
            When::Always => self.calls + 1..u64::MAX,
        }
    }
}

pub(crate) struct Faults {
    below: Store,
    plans: Mutex<[FaultPlan; 4]>,
    changed: Condvar,
}

impl Faults {
    pub fn new(below: Store) -> Arc<Faults> {
        Arc::new(Faults { below, plans: Mutex::default(), changed: Condvar::new() })
    }

    pub fn fail(&self, call: Call, when: When, errno: i32) {
        let plan = &mut self.plans.lock()[call as usize];
        (plan.fail, plan.errno) = (plan.numbers(when), errno);
    }

    /// Ends all failures.
    pub fn heal(&self) {
        self.plans.lock().iter_mut().for_each(|plan| plan.fail = 0..0);
    }

    pub fn hold(&self, call: Call, when: When) {
        let plan = &mut self.plans.lock()[call as usize];
        plan.hold = plan.numbers(when);
    }

    /// Waits until such a call is being held.
    pub fn wait_until_held(&self, call: Call) {
        let mut plans = self.plans.lock();
        let wait =
            self.changed.wait_while_for(&mut plans, |p| p[call as usize].held == 0, PATIENCE);
        assert!(!wait.timed_out(), "no {call:?} arrived");
    }

    /// Lets held calls go on, and holds no more.
    pub fn resume(&self) {
        self.plans.lock().iter_mut().for_each(|plan| plan.hold = 0..0);
        self.changed.notify_all();
    }

    /// How many such calls have arrived, those that failed too.
    pub fn calls(&self, call: Call) -> u64 {
        self.plans.lock()[call as usize].calls
    }

    fn arrive(&self, call: Call) -> Result<()> {
        let kind = call as usize;
        let mut plans = self.plans.lock();
        plans[kind].calls += 1;
        let number = plans[kind].calls;
        if plans[kind].hold.contains(&number) {
            plans[kind].held += 1;
            self.changed.notify_all();
            let wait = self.changed.wait_while_for(
                &mut plans,
                |p| p[kind].hold.contains(&number),
                PATIENCE,
            );
            assert!(!wait.timed_out(), "a held {call:?} was never resumed");
            plans[kind].held -= 1;
        }
        if !plans[kind].fail.contains(&number) {
            return Ok(());
        }
        let cause = io::Error::from_raw_os_error(plans[kind].errno);
        Err(match call {
            Call::Flush if plans[kind].errno != libc::ENOSPC => Error::flush("faulty disk", cause),
            _ => Error::io(format!("faulty disk: {call:?} {number}"), cause),
        })
    }
}

impl BlockStore for Faults {
    fn inode_count(&self) -> u64 {
        self.below.inode_count()
    }

    fn keys(&self) -> Option<Keys> {
        self.below.keys()
    }

    fn size(&self, ino: Ino) -> Result<u64> {
        self.below.size(ino)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.arrive(Call::Resize)?;
        self.below.set_size(ino, blocks)
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        self.arrive(Call::Read)?;
        self.below.read(ino, run)
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        self.arrive(Call::Write)?;
        self.below.write(ino, start, blocks)
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.below.discard(ino, run)
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        self.below.hint(ino, run, hint);
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.arrive(Call::Flush)?;
        self.below.sync(ino)
    }

    fn sync_run(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.arrive(Call::Flush)?;
        self.below.sync_run(ino, run)
    }

    fn release(&self) -> Result<()> {
        self.arrive(Call::Flush)?;
        self.below.release()
    }

    fn add_stats(&self, stats: &mut Stats) {
        self.below.add_stats(stats);
    }
}
