//! Has the kernel drop the pages of a snapshot's file after a store to a shared mapping of it.
//!
//! Without OPEN, nothing can keep a program from such a store. We refuse its write, but the kernel
//! keeps the page, as Linux 7.3 does after a refused `write` too. It drops a file's pages when the
//! size changes, in the thread that learns of it. So an outsider looks the file up, under a secret
//! name in `.snapshots`, and is told a wrong size that may not be cached. Its `fstat` then restores
//! the right one. The kernel ignores a reply's attributes if it has had others since it asked, so
//! the outsider tries until it sees the size change.
//!
//! After a rollback, the same lookup gives the kernel the true size of a live file.

use std::fs::File;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags, fstat, openat, statx};

use super::outsider::OwnMount;
use super::version::Linux;
use crate::fs::SNAPSHOTS_NAME;
use crate::os::random_uuid;
use crate::store::Ino;

/// How long we try for one file. An unmount waits for that.
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct RefusedStores(Arc<Cleaner>);

struct Cleaner {
    mount: Option<OwnMount>,
    work: Mutex<Cleaning>,
    finished: Condvar,
}

#[derive(Default)]
struct Cleaning {
    files: FxHashSet<Ino>,
    is_running: bool,
    /// The secret names of the files that are being looked up. Each works once.
    aliases: FxHashMap<Vec<u8>, Ino>,
}

impl RefusedStores {
    pub fn new(mount: Option<&OwnMount>) -> RefusedStores {
        let (work, finished) = Default::default();
        RefusedStores(Arc::new(Cleaner { mount: mount.cloned(), work, finished }))
    }

    /// Soon looks this file up. A request may call this.
    pub fn add(&self, file: Ino) {
        let (cleaner, mut work) = (self.0.clone(), self.0.work.lock());
        work.files.insert(file);
        work.is_running =
            work.is_running || thread::Builder::new().spawn(move || cleaner.run()).is_ok();
    }

    /// The file that has this secret name.
    pub fn take_alias(&self, name: &[u8]) -> Option<Ino> {
        self.0.work.lock().aliases.remove(name)
    }

    /// Gives a file a secret name in `.snapshots`, for `look` to use.
    pub fn with_alias<T>(&self, file: Ino, look: impl FnOnce(&[u8]) -> Option<T>) -> Option<T> {
        self.0.with_alias(file, look)
    }

    /// Waits while we use the mount ourselves.
    pub fn wait(&self) {
        self.0.finished.wait_while(&mut self.0.work.lock(), |work| work.is_running);
    }
}

impl Cleaner {
    fn run(&self) {
        while let Some(file) = self.next_file() {
            let deadline = Instant::now() + PATIENCE;
            while self.try_once(file) == Some(false) {
                if Instant::now() > deadline {
                    log::warn!("inode {file}: the kernel may go on showing a refused write");
                    break;
                }
            }
        }
    }

    /// As [`drop_pages`].
    fn try_once(&self, file: Ino) -> Option<bool> {
        self.with_alias(file, |alias| {
            let path = [SNAPSHOTS_NAME, alias].join(&b'/');
            self.mount.as_ref()?.with_root(move |root| drop_pages(root, &path))?
        })
    }

    fn next_file(&self) -> Option<Ino> {
        let mut work = self.work.lock();
        let file = work.files.extract_if(|_| true).next();
        work.is_running = file.is_some();
        self.finished.notify_all();
        file
    }

    fn with_alias<T>(&self, file: Ino, look: impl FnOnce(&[u8]) -> Option<T>) -> Option<T> {
        let secret =
            random_uuid().inspect_err(|error| log::warn!("cannot drop stale pages: {error}"));
        let alias = secret.ok()?.to_string().into_bytes();
        self.work.lock().aliases.insert(alias.clone(), file);
        let result = look(&alias);
        self.work.lock().aliases.remove(&alias);
        result
    }
}

/// Looks up a secret name. Returns whether the kernel is known to have dropped the file's pages, or
/// `None` if another try could not tell either.
fn drop_pages(root: &File, path: &[u8]) -> Option<bool> {
    let look = || openat(root, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok();
    let file = look()?;
    let cached_size = || {
        Linux::running().tells_cached_attributes().then_some(())?;
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        statx(&file, "", flags, StatxFlags::SIZE).ok().map(|it| it.stx_size)
    };
    let before = cached_size();
    let is_empty = fstat(&file).map(|it| it.st_size == 0);
    let after = cached_size();
    // This finds nothing, which makes the kernel forget the name.
    look();
    Some(is_empty.ok()? || before? != after?)
}
