//! Waits for the tasks that have begun, on whichever thread they end, while more may begin.

use std::convert::Infallible;
use std::sync::mpsc::{Receiver, Sender, channel};

use parking_lot::{Mutex, RwLock};

/// A task lasts until this is dropped.
pub(super) type Task = Sender<Infallible>;

/// Each task has a sender of one channel, which closes when the last of them is dropped.
pub(super) struct Underway {
    next: RwLock<Task>,
    all_ended: Mutex<Receiver<Infallible>>,
}

impl Default for Underway {
    fn default() -> Underway {
        let (next, all_ended) = channel();
        Underway { next: next.into(), all_ended: all_ended.into() }
    }
}

impl Underway {
    pub fn begin(&self) -> Task {
        self.next.read().clone()
    }

    /// Returns once the tasks that have begun by now have ended.
    pub fn wait(&self) {
        let mut all_ended = self.all_ended.lock();
        let (next, later) = channel();
        *self.next.write() = next;
        let _ = std::mem::replace(&mut *all_ended, later).recv();
    }
}
