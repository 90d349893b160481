//! Keeps the kernel's caches true where snapshots change things behind its back.
//!
//! The kernel may need requests answered before it obeys. So nothing here that tells it something
//! may run in a request, or under the lock on the filesystem.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;
use std::sync::mpsc::{Sender, channel};
use std::{io, thread};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::fs::SNAPSHOTS;
use crate::{Error, Result};

#[derive(Default)]
pub(super) struct KernelCache {
    link: OnceLock<Link>,
    /// How often each file is open for writing. It is known only with `writeback_cache`.
    writers: Mutex<FxHashMap<INodeNo, u64>>,
}

struct Link {
    notifier: Notifier,
    spoiled: Sender<INodeNo>,
}

/// Has the kernel write a file's dirty pages, wait for the answers, and drop all its pages.
fn empty(notifier: &Notifier, file: INodeNo) -> io::Result<()> {
    notifier.inval_inode(file, 0, 0)
}

impl KernelCache {
    /// Until this is called, there is no kernel to tell.
    pub fn connect(&self, notifier: Notifier) -> io::Result<()> {
        let (spoiled, files) = channel();
        let _ = self.link.set(Link { notifier: notifier.clone(), spoiled });
        let clean = move || files.iter().for_each(|file| drop(empty(&notifier, file)));
        thread::Builder::new().name("invalidate".into()).spawn(clean).map(drop)
    }

    fn tell(&self, news: impl FnOnce(&Notifier) -> io::Result<()>) -> Result<()> {
        let told = self.link.get().map_or(Ok(()), |link| news(&link.notifier));
        told.map_err(|cause| Error::io("updating the kernel's cache", cause))
    }

    pub fn writer_came(&self, file: INodeNo) {
        *self.writers.lock().entry(file).or_default() += 1;
    }

    pub fn writer_left(&self, file: INodeNo) {
        let mut writers = self.writers.lock();
        if let Some(count @ 2..) = writers.remove(&file) {
            writers.insert(file, count - 1);
        }
    }

    /// Returns once the writes that the kernel has gathered so far have been served. `close` sends
    /// a file's, but `syncfs` on FUSE neither sends all of them nor waits.
    pub fn collect_writes(&self) -> Result<()> {
        let files: Vec<INodeNo> = self.writers.lock().keys().copied().collect();
        self.tell(|notifier| files.into_iter().try_for_each(|file| empty(notifier, file)))
    }

    /// Drops what the kernel knows of one name in `.snapshots`, its listing and its attributes.
    pub fn snapshot_changed(&self, name: &[u8]) -> Result<()> {
        let directory = INodeNo(SNAPSHOTS.0);
        self.tell(|notifier| {
            notifier.inval_entry(directory, OsStr::from_bytes(name))?;
            empty(notifier, directory)
        })
    }

    /// Soon drops a file's pages, which hold a change that was refused. A request may call this.
    pub fn spoiled(&self, file: INodeNo) {
        if let Some(link) = self.link.get() {
            let _ = link.spoiled.send(file);
        }
    }
}
