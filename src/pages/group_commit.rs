//! Lets the callers who want a commit at the same time share one.
//!
//! Epochs are numbered. A caller notes the one that holds its changes, and is done as soon as that
//! is durable, whoever committed it. One of those who are not done makes the next commit.

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::SharedPages;
use super::state::PageState;
use crate::Result;
use crate::os::waits::about_to_wait;

#[derive(Default)]
pub(super) struct GroupCommit {
    pub callers: Mutex<Callers>,
    ended: Condvar,
}

#[derive(Default)]
pub(super) struct Callers {
    has_leader: bool,
    /// How many wait for the leader.
    pub followers: usize,
}

impl PageState {
    /// The epoch whose commit makes every change so far durable.
    pub fn epoch_of_all_changes(&self) -> u64 {
        self.cuts + u64::from(self.changed.is_some() || !self.publishing)
    }
}

impl SharedPages {
    /// Makes durable every change that was accepted before this call.
    pub(super) fn commit(&self) -> Result<()> {
        let epoch = self.state.read().epoch_of_all_changes();
        self.commit_through(epoch)
    }

    /// Makes `epoch` durable, unless another caller does.
    pub(super) fn commit_through(&self, epoch: u64) -> Result<()> {
        let mut callers = self.group.callers.lock();
        while self.state.read().durable < epoch {
            if !std::mem::replace(&mut callers.has_leader, true) {
                let result = MutexGuard::unlocked(&mut callers, || self.commit_with(|_| Ok(())));
                callers.has_leader = false;
                if callers.followers > 0 {
                    self.group.ended.notify_all();
                }
                return result;
            }
            about_to_wait();
            callers.followers += 1;
            self.group.ended.wait(&mut callers);
            callers.followers -= 1;
        }
        Ok(())
    }
}
