//! Has the kernel drop the pages of a snapshot's file after a store to a shared mapping of it.
//!
//! Without OPEN, nothing can keep a program from such a store. We refuse its write, but the kernel
//! keeps the page, as Linux 7.3 does after a refused `write` too. It drops a file's pages when the
//! size changes, in the thread that learns of it. So an outsider looks the file up, under a secret
//! name in `.snapshots`, and is told a wrong size that may not be cached. Its `fstat` then restores
//! the right one.
//!
//! After a rollback, the same lookup gives the kernel the true size of a live file.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::thread;

use nix::sys::stat::fstatat;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashSet;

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
    /// The secret name of the file whose turn it is. It works once.
    alias: Option<(String, Ino)>,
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
        let alias = self.0.work.lock().alias.take_if(|(alias, _)| alias.as_bytes() == name);
        alias.map(|(_, file)| file)
    }

    /// Waits while we use the mount ourselves.
    pub fn wait(&self) {
        self.0.finished.wait_while(&mut self.0.work.lock(), |work| work.is_running);
    }
}

impl Cleaner {
    fn run(&self) {
        while let Some(alias) = self.next_alias() {
            let path = Path::new(OsStr::from_bytes(SNAPSHOTS_NAME)).join(alias);
            let look = move |root: &_| fstatat(root, &path, nix::fcntl::AtFlags::empty()).is_ok();
            // The second look finds nothing, which makes the kernel forget the name.
            self.mount
                .as_ref()
                .and_then(|mount| mount.with_root(move |root| _ = look(root) && look(root)));
        }
    }

    fn next_alias(&self) -> Option<String> {
        // With no secret to be had, the files wait until the next one is added.
        let secret =
            random_uuid().inspect_err(|error| log::warn!("cannot drop stale pages: {error}"));
        let mut work = self.work.lock();
        work.alias = secret
            .ok()
            .and_then(|secret| Some((secret.to_string(), work.files.extract_if(|_| true).next()?)));
        work.is_running = work.alias.is_some();
        self.finished.notify_all();
        work.alias.as_ref().map(|(alias, _)| alias.clone())
    }
}
