//! Decides which request threads listen to the kernel, and how.
//!
//! Waking a thread costs more than most requests do. So one thread serves them all, and after a
//! reply it polls briefly, to catch the caller's next request awake. The others are parked here,
//! where the kernel does not wake them. While the mount is in use, one of them looks up every
//! [`TICK`], and joins in if a request is waiting behind slow ones. An idle mount does neither.

use std::cell::OnceCell;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread::available_parallelism;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::polling::Poller;

/// About the longest that a slow request holds up another.
const TICK: Duration = Duration::from_millis(2);

pub(super) struct Workers {
    pub connection: Arc<OwnedFd>,
    poller: Option<Poller>,
    /// Threads that begin this many requests in a tick get through them best alone.
    few_requests: u64,
    state: Mutex<WorkersState>,
    wake: Condvar,
}

struct WorkersState {
    /// The threads that have yet to serve a request. They listen, but their end would go unseen.
    unknown: usize,
    /// The other threads that are not parked. When the mount is idle, there is one.
    awake: usize,
    /// Those of them that are serving a request.
    busy: usize,
    served: u64,
    /// How many requests began while no other thread was listening.
    unattended: u64,
    watch: Standby,
    ended: bool,
}

#[derive(PartialEq, Eq)]
enum Standby {
    /// The mount is idle.
    Off,
    Wanted,
    Kept,
}

/// Frees the parked threads when a listening one ends, which is how a session's end shows.
struct EndOnExit(Arc<Workers>);

impl Drop for EndOnExit {
    fn drop(&mut self) {
        self.0.state.lock().ended = true;
        self.0.wake.notify_all();
    }
}

impl Workers {
    pub fn new(connection: Arc<OwnedFd>, threads: usize, polls: bool) -> Arc<Workers> {
        let state = WorkersState {
            unknown: threads,
            awake: 0,
            busy: 0,
            served: 0,
            unattended: 0,
            watch: Standby::Off,
            ended: false,
        };
        // With two cores the caller needs the other one, so only a thread that sleeps wants help.
        let has_spare_cores = available_parallelism().is_ok_and(|cores| cores.get() > 2);
        let few_requests = if has_spare_cores { 8 } else { 3 };
        Arc::new(Workers {
            connection,
            poller: polls.then(Poller::default),
            few_requests,
            state: Mutex::new(state),
            wake: Condvar::new(),
        })
    }

    /// Runs `serve`, and returns when this thread should read the next request.
    pub fn take(self: &Arc<Self>, serve: impl FnOnce()) {
        let mut state = self.run(serve);
        if state.unknown + state.awake - state.busy > 1 {
            return self.park(&mut state);
        }
        drop(state);
        self.await_request();
    }

    fn run(self: &Arc<Self>, serve: impl FnOnce()) -> MutexGuard<'_, WorkersState> {
        thread_local!(static ON_EXIT: OnceCell<EndOnExit> = const { OnceCell::new() });
        let mut state = self.state.lock();
        ON_EXIT.with(|guard| {
            guard.get_or_init(|| {
                (state.unknown, state.awake) = (state.unknown.saturating_sub(1), state.awake + 1);
                EndOnExit(self.clone())
            });
        });
        (state.busy, state.served) = (state.busy + 1, state.served + 1);
        state.unattended += u64::from(state.unknown + state.awake == state.busy);
        if state.watch == Standby::Off {
            state.watch = Standby::Wanted;
            self.wake.notify_one();
        }
        MutexGuard::unlocked(&mut state, serve);
        state.busy -= 1;
        state
    }

    fn park(&self, state: &mut MutexGuard<'_, WorkersState>) {
        state.awake -= 1;
        while !state.ended {
            if state.watch != Standby::Wanted {
                self.wake.wait(state);
            } else if self.keep_watch(state) {
                break;
            }
        }
        state.awake += 1;
    }

    /// Returns true when a request needs this thread, and false when the mount has gone idle.
    fn keep_watch(&self, state: &mut MutexGuard<'_, WorkersState>) -> bool {
        state.watch = Standby::Kept;
        while !state.ended {
            let served = state.served;
            self.wake.wait_for(state, TICK);
            let is_slow = state.busy == state.awake && state.served - served < self.few_requests;
            if is_slow
                && (state.awake == 0 || MutexGuard::unlocked(state, || self.is_request_waiting()))
            {
                state.watch = Standby::Wanted;
                self.wake.notify_one();
                return true;
            }
            if state.busy == 0 && state.served == served {
                break;
            }
        }
        state.watch = Standby::Off;
        false
    }

    fn await_request(&self) {
        if let Some(poller) = &self.poller {
            poller.poll(|| self.is_request_waiting());
        }
    }

    /// How many requests have begun.
    pub fn served(&self) -> u64 {
        self.state.lock().served
    }

    /// Goes up at moments when every request that has been read has also begun.
    pub fn moments_unattended(&self) -> u64 {
        self.state.lock().unattended
    }

    /// Also true once the connection has ended, which a read will then report.
    pub fn is_request_waiting(&self) -> bool {
        poll(&mut [PollFd::new(self.connection.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO)
            != Ok(0)
    }
}
