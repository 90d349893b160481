//! Decides which thread serves a request, and which listens for the next.
//!
//! Waking a thread costs more than most requests do. So one *listener* serves them all, and after a
//! reply it polls briefly, to catch the caller's next request awake. The other listeners are parked
//! here, where the kernel does not wake them.
//!
//! - A request that is about to wait for the device calls a parked listener, if there are several callers.
//! - One parked listener looks up every [`TICK`], and joins in if a request is stuck all the same.
//! - Listeners are few, since each has a buffer of 16 MiB. The last free one therefore hands its
//!   requests to *helpers*, which are started as they are needed.
//! - On an idle mount nobody is parked. All sleep in the kernel, where they also see the mount's end.
//!
//! A request that is served by the only listener at work takes no lock here.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::helpers::Helpers;
use super::kernel::is_connected;
use super::polling::Poller;
use crate::os::limits::RequestThreads;
use crate::os::waits;

/// About the longest that a request holds up another, if it did not say that it would wait.
const TICK: Duration = Duration::from_millis(2);
/// After so many ticks without a request, the mount is idle. The next requests then each wake
/// another listener, until all but one are parked again, so a short pause must not count.
const IDLE_TICKS: u32 = 50;
/// Where no core is spare, listeners that begin so many requests in a tick get on best without help.
const STEADY: u64 = 3;
/// Once two requests have overlapped, so many more are taken to come from several callers.
const OVERLAP_LASTS: u64 = 64;

pub(super) struct Workers {
    pub connection: Arc<OwnedFd>,
    pub helpers: Helpers,
    poller: Option<Poller>,
    threads: RequestThreads,
    /// The listeners that are neither parked nor serving, and those that have been called.
    listening: AtomicUsize,
    /// Those that are parked and have not been called. It changes only under `parking`.
    parked: AtomicUsize,
    served: AtomicU64,
    /// How many requests began while no other thread was listening.
    unattended: AtomicU64,
    /// There are several callers until `served` gets here.
    overlap_ends: AtomicU64,
    parking: Mutex<Parking>,
    wake_spare: Condvar,
    wake_watcher: Condvar,
}

#[derive(Default)]
struct Parking {
    /// How many listeners have been called, and have yet to leave.
    called: usize,
    is_watched: bool,
}

impl Workers {
    pub fn new(connection: Arc<OwnedFd>, threads: RequestThreads, polls: bool) -> Arc<Workers> {
        Arc::new(Workers {
            connection,
            helpers: Helpers::new(threads.helpers),
            poller: polls.then(Poller::default),
            threads,
            listening: AtomicUsize::new(threads.listeners),
            parked: AtomicUsize::new(0),
            served: AtomicU64::new(0),
            unattended: AtomicU64::new(0),
            overlap_ends: AtomicU64::new(0),
            parking: Mutex::default(),
            wake_spare: Condvar::new(),
            wake_watcher: Condvar::new(),
        })
    }

    /// For a listener that has read a request. Runs `serve`, and tells it whether it should hand the
    /// request to a helper. Returns when this thread should read the next.
    pub fn take(self: &Arc<Self>, serve: impl FnOnce(bool)) {
        waits::set_hook(|| {
            let workers = self.clone();
            Box::new(move || workers.before_wait())
        });
        self.served.fetch_add(1, SeqCst);
        let listening = self.listening.fetch_sub(1, SeqCst) - 1;
        if listening == 0 {
            self.unattended.fetch_add(1, SeqCst);
        }
        let free = listening + self.parked.load(SeqCst);
        if free + 1 < self.threads.listeners {
            self.note_overlap();
        }
        serve(free == 0);
        if !self.fill_vacancy() {
            self.park();
        } else if let Some(poller) = &self.poller {
            poller.poll(|| self.is_request_waiting());
        }
    }

    fn note_overlap(&self) {
        self.overlap_ends.store(self.served() + OVERLAP_LASTS, SeqCst);
    }

    /// A lone caller sends nothing while it waits, and its next request is caught sooner by polling.
    fn before_wait(&self) {
        if self.listening.load(SeqCst) > 0 {
            return;
        } else if self.served() >= self.overlap_ends.load(SeqCst) {
            if !self.is_request_waiting() {
                return;
            }
            self.note_overlap();
        }
        let mut parking = self.parking.lock();
        if self.call_one(&mut parking) {
            drop(parking);
            let _ = self.wake_spare.notify_one() || self.wake_watcher.notify_one();
        }
    }

    /// Counts one thread as listening, if none is.
    fn fill_vacancy(&self) -> bool {
        self.listening.compare_exchange(0, 1, SeqCst, SeqCst).is_ok()
    }

    /// Lets one parked thread go, if none is listening.
    fn call_one(&self, parking: &mut Parking) -> bool {
        let is_called = self.parked.load(SeqCst) > 0 && self.fill_vacancy();
        if is_called {
            self.parked.fetch_sub(1, SeqCst);
            parking.called += 1;
        }
        is_called
    }

    fn call_all(&self, parking: &mut Parking) {
        let parked = self.parked.swap(0, SeqCst);
        self.listening.fetch_add(parked, SeqCst);
        parking.called += parked;
        self.wake_spare.notify_all();
    }

    fn park(&self) {
        let mut parking = self.parking.lock();
        self.parked.fetch_add(1, SeqCst);
        // The thread that was listening may have begun to wait just now, and found none to call.
        self.call_one(&mut parking);
        while parking.called == 0 {
            if parking.is_watched {
                self.wake_spare.wait(&mut parking);
            } else {
                parking.is_watched = true;
                self.keep_watch(&mut parking);
                parking.is_watched = false;
            }
        }
        parking.called -= 1;
        if !parking.is_watched {
            self.wake_spare.notify_one();
        }
    }

    /// Returns once a thread has been called.
    fn keep_watch(&self, parking: &mut MutexGuard<'_, Parking>) {
        let mut quiet_ticks = 0;
        while parking.called == 0 {
            let before = self.served();
            if !self.wake_watcher.wait_for(parking, TICK).timed_out() {
                continue;
            }
            let begun = self.served() - before;
            quiet_ticks = if begun == 0 { quiet_ticks + 1 } else { 0 };
            if quiet_ticks == IDLE_TICKS || (begun == 0 && !is_connected(&self.connection)) {
                self.call_all(parking);
            } else if (begun < STEADY || self.threads.has_spare_cores)
                && self.listening.load(SeqCst) == 0
                && self.is_request_waiting()
            {
                self.call_one(parking);
            }
        }
    }

    /// How many requests have begun.
    pub fn served(&self) -> u64 {
        self.served.load(SeqCst)
    }

    /// Goes up just after moments when every request that has been read has also begun.
    pub fn moments_unattended(&self) -> u64 {
        self.unattended.load(SeqCst)
    }

    /// Whether such a moment has come since the count was `moments`. A listener counts its moment a
    /// little late, so each but the one that has yet to begin may still add an earlier one.
    pub fn was_unattended_since(&self, moments: u64) -> bool {
        self.moments_unattended() - moments >= self.threads.listeners as u64
    }

    /// Also true once the connection has ended, which a read will then report.
    pub fn is_request_waiting(&self) -> bool {
        poll(&mut [PollFd::new(self.connection.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO)
            != Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use std::io::{PipeWriter, Write, pipe};

    use super::*;

    /// One listener, and so many others that pass for parked. A byte in the pipe is a request.
    fn with_parked(parked: usize) -> (Arc<Workers>, PipeWriter) {
        let (connection, kernel) = pipe().unwrap();
        let threads = RequestThreads { listeners: parked + 1, helpers: 0, has_spare_cores: false };
        let workers = Workers::new(Arc::new(connection.into()), threads, false);
        workers.listening.store(1, SeqCst);
        workers.parked.store(parked, SeqCst);
        (workers, kernel)
    }

    #[test]
    fn a_request_that_will_wait_calls_a_listener_unless_its_caller_is_alone() {
        let (workers, mut kernel) = with_parked(2);
        workers.take(|is_for_helper| {
            assert!(!is_for_helper);
            waits::about_to_wait();
            assert_eq!(workers.parking.lock().called, 0);
            kernel.write_all(b"?").unwrap();
            waits::about_to_wait();
            waits::about_to_wait();
            assert_eq!(workers.parking.lock().called, 1);
        });
    }

    #[test]
    fn the_last_listener_hands_its_request_on() {
        let (workers, _kernel) = with_parked(0);
        workers.take(|is_for_helper| assert!(is_for_helper));
    }

    #[test]
    fn moments_that_other_listeners_count_late_prove_nothing() {
        let (workers, _kernel) = with_parked(2);
        workers.unattended.fetch_add(2, SeqCst);
        assert!(!workers.was_unattended_since(0));
        workers.take(|_| ());
        assert!(workers.was_unattended_since(0));
    }

    #[test]
    fn a_lone_listener_takes_no_lock() {
        let (workers, _kernel) = with_parked(1);
        let _held = workers.parking.lock();
        workers.take(|_| waits::about_to_wait());
        assert_eq!((workers.served(), workers.moments_unattended()), (1, 1));
    }
}
