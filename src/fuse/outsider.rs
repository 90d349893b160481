//! Lets the daemon wait for its own mount, in the one way that a kill can end.
//!
//! No signal ends the wait for a FUSE reply. The end of the connection does, and that comes when its
//! last descriptor is closed. So whoever waits must have no such descriptor. Any path may lead into
//! our own mount, so while a mount is served, only an outsider resolves one.

use std::fs::File;
use std::os::fd::RawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::sync::mpsc::{Sender, channel};

use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::SigSet;
use nix::unistd::close;

use super::procfs;
use super::table::MountEntry;
use crate::{Result, os};

/// A thread with descriptors of its own, none of which is a connection. It ends with its last handle.
#[derive(Clone)]
pub(crate) struct Outsider(Sender<Box<dyn FnOnce() + Send>>);

impl Outsider {
    /// Starts one that has copies of the descriptors that it is to `keep`.
    ///
    /// No image may be open yet. On some filesystems, closing a copy of its descriptor would take
    /// the report of a failed write away from the next flush.
    pub fn start(keep: impl Fn(RawFd) -> bool + Send + 'static) -> Result<Outsider> {
        procfs::open();
        let (jobs, queue) = channel::<Box<dyn FnOnce() + Send>>();
        os::spawn("outsider", move || queue.iter().for_each(|job| job()))?;
        let outsider = Outsider(jobs);
        outsider.run(move || {
            let _ = SigSet::all().thread_block();
            if unshare(CloneFlags::CLONE_FILES).is_ok() {
                let mut unwanted = procfs::numbers("thread-self/fd").unwrap_or_default();
                unwanted.retain(|&fd| !keep(fd) || is_connection(fd));
                unwanted.into_iter().for_each(|fd| _ = close(fd));
            }
        });
        Ok(outsider)
    }

    /// Has it do `work` soon.
    pub fn post(&self, work: impl FnOnce() + Send + 'static) {
        let _ = self.0.send(Box::new(work));
    }

    /// Has it do `work`, which cannot return a descriptor. A request must not call this, as it would
    /// keep its own reply waiting.
    pub fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let (done, result) = channel();
        self.post(move || drop(done.send(work())));
        result.recv().expect("the outsider ends only by a panic")
    }
}

/// It goes by the name, because `fstat` of a file in a mount would be a request.
fn is_connection(fd: RawFd) -> bool {
    procfs::read_link(&format!("thread-self/fd/{fd}")).is_some_and(|name| name == *"/dev/fuse")
}

/// A mount that we have attached, and so can use as any other program would.
#[derive(Clone)]
pub(super) struct OwnMount {
    pub entry: MountEntry,
    pub outsider: Outsider,
}

impl OwnMount {
    /// Has the outsider do `work` on the root, if the mount point still leads there.
    pub fn with_root<T: Send + 'static>(
        &self,
        work: impl FnOnce(&File) -> T + Send + 'static,
    ) -> Option<T> {
        let MountEntry { point, device, .. } = self.entry.clone();
        self.outsider.run(move || {
            let flags = libc::O_DIRECTORY | libc::O_NOFOLLOW;
            let root = File::options().read(true).custom_flags(flags).open(point).ok()?;
            let found = root.metadata().ok()?.dev();
            let found = format!("{}:{}", libc::major(found), libc::minor(found));
            (found == device).then(|| work(&root))
        })
    }
}
