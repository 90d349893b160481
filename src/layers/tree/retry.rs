//! Decides when write-back gives up a block that it cannot read.
//!
//! Giving up loses for good what lay under the block, and waiting holds up every file's commit. So
//! write-back waits a while, and gives up only on a device that still answers for other blocks.
//! It never gives up for an error that blames the way to the device.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::disk::Disk;
use crate::format::Addr;
use crate::format::layout::{HEADER, both_copies};
use crate::store::{Hint, read_verified_in};
use crate::{Error, Result};

/// Beyond a bad stretch of a disk, and nearly always on the same member of a span.
const NEARBY: u64 = 1024;

/// How long one commit waits for blocks that give read errors.
pub(super) struct RetryBudget {
    each_commit: Duration,
    left: Mutex<Duration>,
}

impl RetryBudget {
    pub fn new(each_commit: Duration) -> RetryBudget {
        RetryBudget { each_commit, left: Mutex::new(each_commit) }
    }

    pub fn renew(&self) {
        *self.left.lock() = self.each_commit;
    }

    /// Sleeps for up to `pause`, and charges the time since `began`. False if none was left.
    fn wait(&self, began: Instant, pause: Duration) -> bool {
        let left = *self.left.lock();
        std::thread::sleep(pause.min(left));
        *self.left.lock() = left.saturating_sub(began.elapsed());
        !left.is_zero()
    }
}

impl Disk {
    /// Runs `read`, of blocks `near` an address, for a caller that gives up whatever is damaged. A
    /// read error that lasts comes back as damage.
    pub(super) fn retry<T>(&self, near: Addr, read: impl Fn() -> Result<T>) -> Result<T> {
        let Some(retry_budget) = &self.retry_budget else { return read() };
        let (mut result, mut pause) = (read(), Duration::from_millis(1));
        loop {
            let began = Instant::now();
            result = result.or_else(|_| read());
            let Err(error @ Error::Io { .. }) = &result else { return result };
            if error.is_outage() || !self.answers(near) {
                return result;
            } else if !retry_budget.wait(began, pause) {
                // The device may have come back only just now.
                return read().map_err(|last| match last.is_outage() {
                    true => last,
                    false => Error::damaged(error.to_string()),
                });
            }
            pause *= 2;
        }
    }

    /// Whether the device can be read at its start and `near` an address.
    pub(super) fn answers(&self, near: Addr) -> bool {
        // Where a frame lies is not known here. Some blocks of its image must do.
        let near = if self.is_in_frame(near) { Addr::on(1, 0) } else { near };
        let read = |block: u64| {
            let addr = Addr::on(near.disk(), block).0;
            let (ino, run) = self.locate(addr..addr + 1)?;
            self.below.hint(ino, run, Hint::Suspect);
            Some(read_verified_in(&*self.below, ino, block, Ok).is_ok())
        };
        let around = [near.block().checked_sub(NEARBY), Some(near.block() + NEARBY)];
        let mut around = around.into_iter().flatten().filter_map(read).peekable();
        // An image that grows may be too short to have such blocks.
        both_copies(HEADER).into_iter().any(|header| read(header.0) == Some(true))
            && (around.peek().is_none() || around.any(|is_readable| is_readable))
    }
}
