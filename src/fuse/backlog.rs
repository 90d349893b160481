//! The writes that the kernel has queued for us and that nobody waits for.
//!
//! `syncfs` leaves such writes, and before Linux 6.16 so does `munmap`. An unmount drops them. The
//! kernel does not say how many there are, but it queues them in order, and holds some back only
//! while more are out than we ever serve at once. So once no request is on offer, our threads have
//! read them all.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::thread::sleep;
use std::time::Duration;

use parking_lot::Mutex;

use super::underway::{Task, Underway};
use super::workers::Workers;
use super::{kernel, procfs};

const LOOK_AGAIN: Duration = Duration::from_micros(500);
/// What a thread is given to begin its request, where there is no `/proc` to show that it has.
const BLIND_WAIT: Duration = Duration::from_millis(200);
/// A queued write would have had its turn among this many requests.
const WHOLE_QUEUE: u64 = 1 << 14;

pub(super) struct QueuedWrites {
    workers: Arc<Workers>,
    /// The writes from the kernel's cache that have begun.
    writing: Underway,
    /// One wait at a time, so that no thread sleeps on `writing` and passes for idle.
    waiting: Mutex<()>,
    /// The bytes of all such writes so far.
    bytes: AtomicU64,
}

impl QueuedWrites {
    pub fn new(workers: Arc<Workers>) -> QueuedWrites {
        let (writing, waiting, bytes) = Default::default();
        QueuedWrites { workers, writing, waiting, bytes }
    }

    /// The first step of a write from the kernel's cache, which lasts until the guard is dropped.
    pub fn begin_write(&self, length: usize) -> Task {
        self.bytes.fetch_add(length as u64, Relaxed);
        self.writing.begin()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Returns once the writes that are queued now have been served. A request must not call this.
    pub fn wait(&self) {
        let _alone = self.waiting.lock();
        self.await_reading();
        self.await_beginning();
        self.writing.wait();
    }

    /// Waits until our threads have read those writes. A busy mount may never run out of requests,
    /// so it is also enough that the writes stop, or exceed what the kernel lets a mount have dirty.
    fn await_reading(&self) {
        let (first, mut served) = (self.bytes.load(Relaxed), self.workers.served());
        let mut latest = first;
        while self.workers.is_request_waiting() && kernel::is_connected(&self.workers.connection) {
            sleep(LOOK_AGAIN);
            let (now_served, bytes) = (self.workers.served(), self.bytes.load(Relaxed));
            if bytes != latest {
                (latest, served) = (bytes, self.workers.served());
            } else if now_served - served > WHOLE_QUEUE {
                return;
            }
            if latest - first > most_dirty() {
                return;
            }
        }
    }

    /// Waits until no thread is between reading a request and beginning it. A thread that is asleep
    /// is not. Nor is any, at a moment when none was listening.
    fn await_beginning(&self) {
        let moments = self.workers.moments_unattended();
        let Some(mut threads) = procfs::numbers("self/task") else { return sleep(BLIND_WAIT) };
        loop {
            self.workers.helpers.between_replies(|| threads.retain(is_running_listener));
            if threads.is_empty() || self.workers.was_unattended_since(moments) {
                return;
            }
            sleep(LOOK_AGAIN);
        }
    }
}

/// The machine's memory, in bytes.
pub(super) fn memory() -> u64 {
    static MEMORY: LazyLock<u64> =
        LazyLock::new(|| nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |info| info.ram_total()));
    *MEMORY
}

/// The most bytes that the kernel lets a FUSE mount have dirty.
pub(super) fn most_dirty() -> u64 {
    memory() / 100
}

fn is_running_listener(thread: &i32) -> bool {
    let status = procfs::read(&format!("self/task/{thread}/stat")).unwrap_or_default();
    status.split_once(" (fuser-").is_some_and(|(_, rest)| !rest.contains(") S "))
}
