//! Decides in which order waiting requests reach the device, and merges neighbours.
//!
//! - The queue has no thread. A request that can start at once is done by its caller, for two
//!   rounds of the lock. Whoever ends a call wakes the caller that is to make the next one.
//! - That caller also serves the neighbours that were merged with its request. If the merged call
//!   fails it tries each alone, so a request fails only for its own reasons.
//! - A panic below becomes an error, or the call would stay in flight for ever.
//! - The lock is never held across I/O. `schedule` has the rules of order.

mod pace;
mod schedule;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::mpsc::{SyncSender, sync_channel};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use pace::Pace;
use schedule::{RequestKind, Schedule, Ticket};

use crate::error::contain_panic;
use crate::os::waits::about_to_wait;
use crate::store::{Block, BlockStore, DISK, Hint, Ino, Keys, Stats, Store};
use crate::{Error, Result};

/// Calls in flight on a real device. At 1 ms each, this allows 64,000 a second.
pub const DEFAULT_DEPTH: usize = 64;

/// Which of the waiting requests goes next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Order {
    /// The nearest in the direction of travel, merged with its neighbours.
    #[default]
    Elevator,
    /// The oldest, never merged.
    Fifo,
}

/// The request queue of one disk.
pub struct Queue {
    below: Store,
    state: Mutex<QueueState>,
    pace: Pace,
}

struct QueueState {
    schedule: Schedule,
    waiters: FxHashMap<Ticket, Waiter>,
}

/// The blocks that a request read, if it is a read.
type RequestResult = Result<Vec<Block>>;

/// A caller that sleeps, with what another needs to serve it.
struct Waiter {
    ticket: Ticket,
    run: Range<u64>,
    to_write: Vec<Block>,
    wake: SyncSender<Turn>,
}

enum Turn {
    /// Make your own call.
    Alone,
    /// Make one call for these neighbours, which are in ascending order and include you.
    Lead(Vec<Waiter>),
    /// A neighbour has made the call.
    Served(RequestResult),
}

impl QueueState {
    fn wake_those_that_can_start(&mut self) {
        while let Some(tickets) = self.schedule.start_next() {
            let group: Vec<_> = tickets.iter().filter_map(|t| self.waiters.remove(t)).collect();
            let leader = group[0].wake.clone();
            // A waiter listens until it gets its one message, so no send fails or blocks.
            let _ = leader.send(if group.len() == 1 { Turn::Alone } else { Turn::Lead(group) });
        }
    }
}

impl Queue {
    /// A queue that keeps at most `depth` transfers in flight, and at least one.
    pub fn new(below: Store, order: Order, depth: usize) -> Queue {
        let schedule = Schedule::new(order, depth.max(1));
        let state = Mutex::new(QueueState { schedule, waiters: FxHashMap::default() });
        Queue { below, state, pace: Pace::default() }
    }

    fn read_below(&self, ino: Ino, run: Range<u64>) -> RequestResult {
        self.pace.measure(run.end.saturating_sub(run.start), || self.below.read(ino, run))
    }

    /// Makes `call` when its turn comes, unless a neighbour does the work.
    fn submit(
        &self,
        kind: RequestKind,
        ino: Ino,
        run: Range<u64>,
        to_write: &[Block],
        call: impl FnOnce() -> RequestResult,
    ) -> RequestResult {
        if self.pace.is_slow() {
            about_to_wait();
        }
        // A request that names no block of this disk, as one for a base, has no place in the order.
        if kind.moves_head() && (ino != DISK || run.is_empty()) {
            return call();
        }
        let mut state = self.state.lock();
        let (ticket, started) = state.schedule.arrive(kind, run.clone());
        let turn = if started {
            drop(state);
            Turn::Alone
        } else {
            let (wake, woken) = sync_channel(1);
            state.waiters.insert(ticket, Waiter { ticket, run, to_write: to_write.to_vec(), wake });
            drop(state);
            about_to_wait();
            woken.recv().map_err(|_| abandoned())?
        };
        match turn {
            Turn::Alone => {
                let outcome = contain_panic("queue", call);
                self.finish(&[ticket]);
                outcome
            }
            Turn::Lead(group) => self.lead(kind, &group),
            Turn::Served(outcome) => outcome,
        }
    }

    /// As `submit`, for a request that carries no blocks and is never merged.
    fn command(
        &self,
        kind: RequestKind,
        ino: Ino,
        run: Range<u64>,
        call: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.submit(kind, ino, run, &[], || call().map(|()| Vec::new())).map(drop)
    }

    /// Serves a group, and returns the outcome of its first member, which is the caller.
    fn lead(&self, kind: RequestKind, group: &[Waiter]) -> RequestResult {
        let outcomes: Vec<RequestResult> = match self.transfer(kind, group) {
            Ok(blocks) => {
                let mut blocks = blocks.into_iter();
                let share = |member: &Waiter| {
                    Ok(blocks.by_ref().take((member.run.end - member.run.start) as usize).collect())
                };
                group.iter().map(share).collect()
            }
            Err(_) => group.chunks(1).map(|alone| self.transfer(kind, alone)).collect(),
        };
        self.finish(&group.iter().map(|member| member.ticket).collect::<Vec<_>>());
        let mut outcomes = outcomes.into_iter();
        let own = outcomes.next().ok_or_else(abandoned)?;
        for (member, outcome) in group[1..].iter().zip(outcomes) {
            let _ = member.wake.send(Turn::Served(outcome));
        }
        own
    }

    fn transfer(&self, kind: RequestKind, group: &[Waiter]) -> RequestResult {
        let run = group[0].run.start..group[group.len() - 1].run.end;
        contain_panic("queue", || {
            if kind == RequestKind::Read {
                return self.read_below(DISK, run);
            }
            let blocks: Vec<_> =
                group.iter().flat_map(|member| &member.to_write).cloned().collect();
            self.below.write(DISK, run.start, &blocks).map(|()| Vec::new())
        })
    }

    fn finish(&self, call: &[Ticket]) {
        let mut state = self.state.lock();
        state.schedule.finish(call);
        state.wake_those_that_can_start();
    }
}

fn abandoned() -> Error {
    Error::Bug("the queue lost a request".into())
}

impl BlockStore for Queue {
    fn inode_count(&self) -> u64 {
        self.below.inode_count()
    }

    fn size(&self, ino: Ino) -> Result<u64> {
        self.below.size(ino)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.command(RequestKind::Exclusive, ino, 0..0, || self.below.set_size(ino, blocks))
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        self.submit(RequestKind::Read, ino, run.clone(), &[], || self.read_below(ino, run))
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        let run = start..start.saturating_add(blocks.len() as u64);
        let call = || self.below.write(ino, start, blocks).map(|()| Vec::new());
        self.submit(RequestKind::Write, ino, run, blocks, call).map(drop)
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.command(RequestKind::Discard, ino, run.clone(), || self.below.discard(ino, run))
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        self.below.hint(ino, run, hint);
    }

    fn is_slow(&self) -> bool {
        self.pace.is_slow()
    }

    fn keys(&self) -> Option<Keys> {
        self.below.keys()
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.command(RequestKind::Flush, ino, 0..0, || self.below.sync(ino))
    }

    fn sync_run(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.command(RequestKind::Flush, ino, 0..0, || self.below.sync_run(ino, run))
    }

    fn release(&self) -> Result<()> {
        self.command(RequestKind::Exclusive, DISK, 0..0, || self.below.release())
    }

    fn add_stats(&self, stats: &mut Stats) {
        stats.queue = self.state.lock().schedule.stats;
        self.below.add_stats(stats);
    }
}
