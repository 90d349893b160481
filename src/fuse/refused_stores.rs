//! Has the kernel drop the pages of a snapshot's file after a store to a shared mapping of it.
//!
//! Without OPEN, nothing can keep a program from such a store. We refuse its write, but the kernel
//! keeps the page, as Linux 7.3 does after a refused `write` too. It drops a file's pages when the
//! size changes, in the thread that learns of it. So an outsider looks the file up, under a secret
//! name in `.snapshots`, and is told a wrong size that may not be cached. Its `fstat` then restores
//! the right one.
//!
//! After a rollback, the same lookup gives the kernel the true size of a live file.

use std::sync::Arc;
use std::thread;

use nix::fcntl::AtFlags;
use nix::sys::stat::fstatat;
use parking_lot::{Condvar, Mutex};
use rustc_hash::{FxHashMap, FxHashSet};

use super::outsider::OwnMount;
use crate::fs::SNAPSHOTS_NAME;
use crate::os::random_uuid;
use crate::store::Ino;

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
            self.with_alias(file, |alias| {
                let path = [SNAPSHOTS_NAME, alias].join(&b'/');
                let look = move |root: &_| fstatat(root, &path[..], AtFlags::empty()).is_ok();
                // The second look finds nothing, which makes the kernel forget the name.
                self.mount.as_ref()?.with_root(move |root| look(root) && look(root))
            });
        }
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
