//! The intent log: makes a few bytes durable with one write and one flush, between two commits.
//!
//! - Each commit empties the log and gives it a new nonce, so a stale record never replays.
//! - A record starts on a new block, so a torn append cannot harm an earlier one.
//! - Whoever finds no write in flight writes every record that waits, and they share its flush.
//! - The caller keeps appends and commits apart.

use std::ops::Range;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::disk::Disk;
use crate::error::contain_panic;
use crate::format::Addr;
use crate::format::log::{self, LogRecord, MAX_RECORD_BLOCKS, Patch, RecordHead};
use crate::format::root::Root;
use crate::store::{Block, DISK, Hint, read_verified};
use crate::{Error, Result};

/// A record has one short patch, and the rest are whole sectors. This bounds the memory of a replay.
const MAX_PATCHES_PER_BLOCK: usize = 9;

#[derive(Default)]
pub(super) struct Log {
    state: Mutex<LogState>,
    written: Condvar,
}

#[derive(Default)]
struct LogState {
    /// Zero while there is no logging.
    nonce: u64,
    /// The blocks that no record has been given.
    unused: Range<u64>,
    /// What replaying further records may still allocate.
    budget: u64,
    appended: u64,
    flushed: u64,
    /// The blocks of the records that nobody is writing yet. They end where `unused` begins.
    waiting: Vec<Block>,
    writing: bool,
    /// A write failed. Records after the gap would be lost, so there are no more.
    failed: bool,
}

impl Log {
    /// Starts afresh after `root` has become durable with `free` free blocks.
    pub fn restart(&self, root: &Root, free: u64) {
        *self.state.lock() = LogState {
            nonce: root.log_nonce,
            unused: root.log.clone(),
            budget: free,
            ..LogState::default()
        };
    }

    pub fn is_empty(&self) -> bool {
        self.state.lock().appended == 0
    }

    /// Queues a record whose replay allocates at most `cost` blocks, if there is room. No I/O.
    pub fn append(&self, disk: &Disk, patches: &[Patch], cost: u64) -> bool {
        let mut state = self.state.lock();
        if state.nonce == 0 || state.failed || cost > state.budget {
            return false;
        }
        let head =
            RecordHead { nonce: state.nonce, sequence: state.appended + 1, flushed: state.flushed };
        let blocks = log::encode(head, patches, disk.keys());
        if blocks.len() as u64 > MAX_RECORD_BLOCKS.min(state.unused.end - state.unused.start) {
            return false;
        }
        state.unused.start += blocks.len() as u64;
        state.budget -= cost;
        state.appended += 1;
        state.waiting.extend(blocks);
        true
    }

    /// Waits until every record queued so far is durable. If it says no, only a commit can help.
    pub fn flush(&self, disk: &Disk) -> bool {
        let mut state = self.state.lock();
        let wanted = state.appended;
        while state.flushed < wanted && !state.failed {
            if state.writing {
                self.written.wait(&mut state);
                continue;
            }
            let (blocks, last) = (std::mem::take(&mut state.waiting), state.appended);
            let run = state.unused.start - blocks.len() as u64..state.unused.start;
            state.writing = true;
            let write = || disk.write(Addr(run.start), &blocks).and_then(|()| disk.flush_run(run));
            // Those who wait must be woken even if a layer below panics.
            match MutexGuard::unlocked(&mut state, || contain_panic("intent log", write)) {
                Ok(()) => state.flushed = last,
                Err(_) => state.failed = true,
            }
            state.writing = false;
            self.written.notify_all();
        }
        state.flushed >= wanted
    }
}

/// What the log of a root holds.
#[derive(Default)]
pub(crate) struct Logged {
    /// In the order in which they must be applied.
    pub patches: Vec<Patch>,
    /// Set if records that were acknowledged are missing after these.
    pub damage: Option<Error>,
}

/// Reads the records that follow `root`.
pub(crate) fn read(disk: &Disk, root: &Root) -> Logged {
    let mut logged = Logged::default();
    if root.log_nonce == 0 {
        return logged;
    }
    let mut blocks = disk.below.read(DISK, root.log.clone()).unwrap_or_else(|_| {
        root.log.clone().map(|addr| read_block(disk, addr).unwrap_or(Block::zeros())).collect()
    });
    let (mut at, mut next) = (0, 1);
    let mut fault = None;
    loop {
        let find = |blocks: &[Block]| {
            LogRecord::find(&blocks[at..], root.log_nonce, disk.keys())
                .filter(|found| found.head.sequence == next)
        };
        // A record that was misread looks just like the end of the log.
        let Some(record) = find(&blocks).or_else(|| {
            fault = read_again(disk, root, &mut blocks, at).err();
            find(&blocks)
        }) else {
            break;
        };
        match record.patches() {
            Ok(patches) => logged.patches.extend(patches),
            Err(error) => return Logged { damage: Some(error), ..logged },
        }
        if logged.patches.len() > blocks.len() * MAX_PATCHES_PER_BLOCK {
            return Logged {
                damage: Some(Error::damaged("the intent log has too many changes")),
                patches: Vec::new(),
            };
        }
        (at, next) = (at + record.blocks, next + 1);
    }
    // Records that share a flush land in any order, so a gap alone is only a torn tail.
    let mut later = (at..blocks.len())
        .filter_map(|at| LogRecord::find(&blocks[at..], root.log_nonce, disk.keys()));
    if later.any(|later| later.head.flushed >= next) {
        logged.damage =
            Some(Error::damaged(format!("record {next} of the intent log is destroyed")));
    }
    Logged { damage: logged.damage.or(fault), ..logged }
}

fn read_block(disk: &Disk, addr: u64) -> Result<Block> {
    read_verified(&*disk.below, addr, Ok)
}

/// Reads the record that may begin at block `at` of the log into `blocks`, past every cache.
fn read_again(disk: &Disk, root: &Root, blocks: &mut [Block], at: usize) -> Result<()> {
    disk.below.hint(DISK, root.log.clone(), Hint::Suspect);
    let mut index = at;
    while index < blocks.len()
        && index - at < LogRecord::length(&blocks[at..], root.log_nonce).unwrap_or(1)
    {
        blocks[index] = read_block(disk, root.log.start + index as u64)?;
        index += 1;
    }
    Ok(())
}
