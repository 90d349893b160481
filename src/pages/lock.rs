//! The lock over the page cache. Transactions that find all they need and change nothing share it.

use std::ops::{Deref, DerefMut};
use std::time::Instant;

use parking_lot::{Condvar, Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::state::PageState;
use crate::os::waits::about_to_wait;

pub(super) struct StateLock(RwLock<PageState>);

/// The lock, held exclusively.
pub(super) struct StateGuard<'a> {
    state: RwLockWriteGuard<'a, PageState>,
    turn: Option<Turn>,
}

impl StateLock {
    pub fn new(state: PageState) -> StateLock {
        StateLock(RwLock::new(state))
    }

    pub fn lock(&self) -> StateGuard<'_> {
        StateGuard { state: self.0.write(), turn: Some(Turn::begin()) }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, PageState> {
        self.0.read()
    }
}

impl StateGuard<'_> {
    /// Lets go of the lock while `work` runs.
    pub fn unlocked<T>(&mut self, work: impl FnOnce() -> T) -> T {
        self.turn = None;
        let result = RwLockWriteGuard::unlocked(&mut self.state, work);
        self.turn = Some(Turn::begin());
        result
    }
}

impl Deref for StateGuard<'_> {
    type Target = PageState;

    fn deref(&self) -> &PageState {
        &self.state
    }
}

impl DerefMut for StateGuard<'_> {
    fn deref_mut(&mut self) -> &mut PageState {
        &mut self.state
    }
}

/// A condition variable for a [`StateGuard`].
#[derive(Default)]
pub(super) struct Signal {
    /// A waiter takes this before it lets go of the state, so no notice falls in between.
    entry: Mutex<()>,
    waiters: Condvar,
}

impl Signal {
    pub fn wait(&self, state: &mut StateGuard<'_>) {
        let mut entry = self.entry.lock();
        state.unlocked(move || {
            about_to_wait();
            self.waiters.wait(&mut entry)
        });
    }

    pub fn wait_until(&self, state: &mut StateGuard<'_>, deadline: Instant) {
        let mut entry = self.entry.lock();
        state.unlocked(move || self.waiters.wait_until(&mut entry, deadline));
    }

    pub fn notify_one(&self) {
        drop(self.entry.lock());
        self.waiters.notify_one();
    }

    pub fn notify_all(&self) {
        drop(self.entry.lock());
        self.waiters.notify_all();
    }
}

/// One exclusive hold of the lock. Only tests count and time them.
struct Turn(#[cfg(test)] Instant);

impl Turn {
    fn begin() -> Turn {
        Turn(
            #[cfg(test)]
            Instant::now(),
        )
    }
}

#[cfg(test)]
thread_local! {
    /// How often this thread has held the lock exclusively, and for how long in all.
    pub(crate) static TURNS: std::cell::Cell<(u32, std::time::Duration)> = Default::default();
}

#[cfg(test)]
impl Drop for Turn {
    fn drop(&mut self) {
        let (count, time) = TURNS.get();
        TURNS.set((count.wrapping_add(1), time + self.0.elapsed()));
    }
}
