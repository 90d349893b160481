//! Keeps a mount busy while the kernel has writes queued for it.
//!
//! A plain `umount` or `fusermount3 -u` tells the daemon nothing, and drops the queue. On a busy
//! mount it fails instead, and a lazy one takes effect when the queue is empty.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use nix::fcntl::{OFlag, open, openat};
use nix::sys::stat::Mode;
use parking_lot::{Mutex, RwLock};

use super::kernel::is_connected;
use super::workers::Workers;

/// Such an open sends no request to the filesystem that it ends in.
const HANDLE: OFlag = OFlag::O_PATH.union(OFlag::O_NOFOLLOW).union(OFlag::O_CLOEXEC);
const LOOK_AGAIN: Duration = Duration::from_millis(10);

pub(super) struct Pin {
    workers: Arc<Workers>,
    /// The mount point, as a name in a directory that cannot lie in our own mount.
    point: RwLock<Option<(OwnedFd, OsString)>>,
    state: Mutex<PinState>,
    /// Requests were waiting behind a write from the kernel's cache, and still are. It changes only
    /// under `state`.
    is_wanted: AtomicBool,
}

#[derive(Default)]
struct PinState {
    /// After a lazy unmount this is some other directory, and keeps nothing busy.
    root: Option<OwnedFd>,
    is_watched: bool,
}

impl Pin {
    /// With no `point`, it does nothing.
    pub fn new(workers: Arc<Workers>, point: Option<&Path>) -> Arc<Pin> {
        let point = point.and_then(|point| {
            Some((open(point.parent()?, HANDLE, Mode::empty()).ok()?, point.file_name()?.into()))
        });
        Arc::new(Pin {
            workers,
            point: RwLock::new(point),
            state: Mutex::default(),
            is_wanted: AtomicBool::new(false),
        })
    }

    /// For each write from the kernel's cache: any request behind it may be another.
    pub fn hold_if_more_wait(self: &Arc<Self>) {
        let Some((parent, name)) = &*self.point.read() else { return };
        if self.is_wanted() || !self.workers.is_request_waiting() {
            return;
        }
        // This can be slow on shared storage, so it happens outside the lock that replies may take.
        let root = openat(parent, name.as_os_str(), HANDLE, Mode::empty()).ok();
        let mut state = self.state.lock();
        // From here on a reply waits for the lock, and so cannot overtake the look at the queue.
        let was_wanted = self.is_wanted.swap(true, SeqCst);
        // Meanwhile the queue may have run empty, and a lazy unmount may have taken effect.
        if !self.workers.is_request_waiting() || !is_connected(&self.workers.connection) {
            drop(root);
            return self.is_wanted.store(was_wanted, SeqCst);
        }
        state.root = root;
        if !state.is_watched {
            let pin = Arc::downgrade(self);
            state.is_watched = thread::Builder::new().spawn(move || watch(&pin)).is_ok();
        }
    }

    /// For each request, before its reply, so that its caller finds the mount free.
    pub fn release_if_none_wait(&self) {
        if self.is_wanted() {
            self.release_if_none_wait_in(&mut self.state.lock());
        }
    }

    fn release_if_none_wait_in(&self, state: &mut PinState) {
        // A connection that has ended seems to have a request waiting.
        if !self.workers.is_request_waiting() {
            self.release_in(state);
        }
    }

    pub fn release(&self) {
        self.release_in(&mut self.state.lock());
    }

    fn release_in(&self, state: &mut PinState) {
        // A reply that finds the pin unwanted does not wait for the lock, so the root goes first.
        state.root = None;
        self.is_wanted.store(false, SeqCst);
    }

    fn is_wanted(&self) -> bool {
        self.is_wanted.load(SeqCst)
    }

    /// Lets go of the parent directory too, whose filesystem may be the next to be unmounted.
    /// Returns whether the connection ended while requests waited behind such a write.
    pub fn close(&self) -> bool {
        self.point.write().take();
        let was_cut_off = self.is_wanted() && !is_connected(&self.workers.connection);
        self.release();
        was_cut_off
    }
}

/// The last request in the queue may be one that fuser answers by itself.
fn watch(pin: &Weak<Pin>) {
    loop {
        thread::sleep(LOOK_AGAIN);
        let Some(pin) = pin.upgrade() else { return };
        pin.release_if_none_wait();
        let mut state = pin.state.lock();
        if !pin.is_wanted() {
            state.is_watched = false;
            return;
        }
    }
}
